"""Undo the sums at the end of a log density, so that each cell of what is left depends on few effects."""

import math
from collections.abc import Collection

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, Arrays
from ppl_em.graph.degrees import degrees, is_linear_in
from ppl_em.graph.nodes import Function, Node, ancestry, rewritten, substitute
from ppl_em.graph.recording import apply, transform

_SUMS = {"dot_general", "reduce_sum"}


def curved_summands(log_prob: Node, names: Collection[str]) -> list[Node]:
    """Find arrays whose cells add up to a function with the same Hessian, in the named inputs, as the log density."""
    log_prob = rewritten(log_prob, lambda _, node: _as_sum(node, names), lambda node: node.sources.isdisjoint(names))
    degree = degrees(log_prob, names)
    curved = [node for node in degree if degree[node] > 1 and node.dtype.kind == "f"]
    # A node is opened if it is linear in its curved inputs, and some sum of curved cells lies that way.
    opened: set[Node] = set()
    for node in curved:
        varying = {index for index, each in enumerate(node.inputs) if degree[each] and each.dtype.kind == "f"}
        if is_linear_in(node, varying) and (node.kind in _SUMS or opened.intersection(node.inputs)):
            opened.add(node)
    if log_prob not in opened:
        return [log_prob] if degree[log_prob] > 1 else []
    reached = set(ancestry([log_prob], lambda node: node not in opened))
    return _weighted(log_prob, [node for node in curved if node in reached and node not in opened])


def _weighted(log_prob: Node, parts: list[Node]) -> list[Node]:
    """Multiply each of the parts, in which the log density is linear, by its coefficient."""
    by_name = {f"#part{index}": part for index, part in enumerate(parts)}
    inputs = {part: Node(part.shape, part.dtype, name=name) for name, part in by_name.items()}
    linear = rewritten(log_prob, lambda old, new: inputs.get(old, new), lambda node: node in inputs or not node.sources)

    def products(function: Function, feed: Arrays) -> list[Array]:
        weights = jax.grad(lambda own: function(feed | own).sum())({name: feed[name] for name in by_name})
        return [weights[name] * feed[name] for name in by_name]

    return substitute(transform(products, linear), by_name)


def _as_sum(node: Node, names: Collection[str]) -> Node:
    """Write an inner product of two vectors that both depend on the inputs as a sum of their cells' products."""
    if node.kind != "dot_general" or any(each.sources.isdisjoint(names) for each in node.inputs):
        return node
    summed, batch = node.params["dimension_numbers"]
    if math.prod(node.shape[len(batch[0]) :]) > 1:
        return node

    def as_rows(factor: Array, side: int) -> Array:
        axes = [*batch[side], *summed[side]]
        return jnp.moveaxis(factor, axes, range(len(axes))).reshape(math.prod(node.shape), -1)

    return apply(lambda left, right: (as_rows(left, 0) * as_rows(right, 1)).sum(1).reshape(node.shape), *node.inputs)
