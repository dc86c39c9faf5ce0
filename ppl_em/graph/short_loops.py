"""Write out the short loops of numerical methods, such as `expm`, so that they can be cut to one row."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax

from ppl_em.backend import Array, private
from ppl_em.graph.loop_bodies import LoopBody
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
    body = LoopBody.of(node)
    if node.result >= body.num_carried:
        return node

    def run(*inputs: Array) -> Any:
        shared, carry, xs = body.split(inputs)
        steps = range(body.length)
        for step in reversed(steps) if body.is_reversed else steps:
            carry, _ = body.step(shared, carry, [each[step] for each in xs])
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
