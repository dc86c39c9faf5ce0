"""A carry that holds the last few states in one array, and shifts them along in each step."""

import numpy as np

from ppl_em.graph.axes import VIEWS
from ppl_em.graph.nodes import Node, ancestry, constant, fold, inputs_of, substitute

# These operations only move the entries of their inputs.
_MOVES = {*VIEWS, "concatenate", "convert_element_type", "rev", "slice", "split", "stack", "transpose", "unstack"}
# These move the entries of the inputs at the given positions. Their other inputs are indices.
_INDEXINGS = {
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
}
_LONGEST_WINDOW = 16  # A carry that remembers more steps than this is not taken for a window.


def window_length(name: str, node: Node) -> int | None:
    """The number of steps after which all of a carry's first entries have dropped out.

    `name` is the carry's input, and `node` is its value after one step. The result is None if a step does more than
    move the entries, or if some of them stay.
    """
    for each in ancestry([node], lambda each: name not in each.sources):
        if name in each.sources and not (_only_moves(each) or each.name):
            return None
    zeros = {source: full_like(each, 0) for source, each in inputs_of(node).items()}

    def stepped(carry: Node) -> Node:
        return constant(fold(substitute(node, zeros | {name: carry})))

    # Two different first values agree once all their entries have dropped out.
    from_zeros = full_like(node, 0)
    from_ones = full_like(node, 1)
    for length in range(1, _LONGEST_WINDOW + 1):
        from_zeros = stepped(from_zeros)
        from_ones = stepped(from_ones)
        if np.array_equal(fold(from_zeros), fold(from_ones), equal_nan=True):
            return length
    return None


def full_like(like: Node, value: int) -> Node:
    return constant(np.full(like.shape, value, like.dtype))


def _only_moves(node: Node) -> bool:
    """Whether the operation only moves entries, to places that are known."""
    if node.kind not in _INDEXINGS:
        return node.kind in _MOVES
    indices = [parent for position, parent in enumerate(node.inputs) if position not in _INDEXINGS[node.kind]]
    return not any(index.sources for index in indices)
