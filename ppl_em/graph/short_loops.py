"""Write out the short loops of numerical methods, such as `expm`, so that they can be cut to one row."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax

from ppl_em.backend import Array, private
from ppl_em.graph.nodes import Node, rewritten
from ppl_em.graph.recording import apply

T = TypeVar("T")

_LONGEST = 32  # A loop of more steps than this stays a loop.


def written_out(tree: T) -> T:
    """Write out each short loop where its final carry is used.

    A result with a value for every step is left as a loop, since that is taken to run over time.
    """
    return rewritten(tree, lambda _, node: _written_out(node), lambda node: not node.sources)


def with_searches_written_out(tree: T) -> T:
    """Write out only the loops that give an index, such as the one in `searchsorted`, `digitize` and `interp`."""

    def change(_: Node, node: Node) -> Node:
        is_search = node.kind in ("call_hi_primitive", "scan") and node.dtype.kind in "iu"
        return _written_out(node) if is_search and node.sources else node

    return rewritten(tree, change, lambda node: not node.sources)


def _written_out(node: Node) -> Node:
    if node.kind == "call_hi_primitive" and node.dtype.kind in "iu":  # It has no derivative of its own to lose.
        return _expanded(node)
    if node.kind != "scan" or node.params["length"] > _LONGEST:
        return node
    closed = node.params["jaxpr"]
    body = getattr(closed, "jaxpr", closed)
    # JAX's releases differ in how they mark what is carried. What has a value for each step has one more axis.
    results = apply(lambda *inputs: node.op.bind(*inputs, **node.params), *node.inputs)
    num_carried = sum(len(each.shape) == var.aval.ndim for each, var in zip(results, body.outvars, strict=True))
    num_unscanned = sum(len(each.shape) == var.aval.ndim for each, var in zip(node.inputs, body.invars, strict=True))
    if node.result >= num_carried:
        return node

    def run(*inputs: Array) -> Any:
        num_shared = num_unscanned - num_carried
        shared = inputs[:num_shared]
        carry = inputs[num_shared:num_unscanned]
        steps = range(node.params["length"])
        for step in reversed(steps) if node.params["reverse"] else steps:
            xs = [each[step] for each in inputs[num_unscanned:]]
            outputs = private.EVAL_JAXPR.get()(body, getattr(closed, "consts", []), *shared, *carry, *xs)
            carry = tuple(outputs[:num_carried])
        return carry[node.result]

    return _replaced(node, run)


def _expanded(node: Node) -> Node:
    """Open up a function, such as `searchsorted`, that JAX 0.12 and later record as one operation."""
    whole = private.WHOLE_OPERATION.of(node.params)

    def expand(*inputs: Array) -> Array:
        results = whole.expand(*whole.in_tree.unflatten(inputs))
        return jax.tree.leaves(results)[node.result]

    return _replaced(node, expand)


def _replaced(node: Node, function: Callable[..., Array]) -> Node:
    """Compute a node as `function` of its inputs, with any short loops in that written out too."""
    found = written_out(apply(function, *node.inputs))
    return replace(found, piecewise=True) if node.piecewise and found.op else found
