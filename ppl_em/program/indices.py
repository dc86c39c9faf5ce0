"""JAX takes an index past the end as the last one, so a group coded from 1 would silently join another."""

from collections.abc import Iterator

import numpy as np
from jax.lax import GatherScatterMode

from ppl_em.errors import DataError, quoted
from ppl_em.program.graph import Node, ancestry
from ppl_em.program.tables import Table

_LAYOUT_ONLY = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}


def check_indices(table: Table) -> None:
    known = table.columns | table.choices
    for piece in table.pieces:
        for name, operand, length in _lookups(piece.log_prob):
            if name not in known or not (outside := (known[name] >= length) | (known[name] < -length)).any():
                continue
            where = np.unravel_index(outside.argmax(), outside.shape)
            found = f"The assignment {name!r} can be" if name in table.choices else f"Row {where[0]} has the index"
            target = f"a value made from {quoted(operand.sources)}" if operand.sources else "an array"
            raise DataError(
                f"{found} {known[name][where]}, but site {piece.site!r} uses it on {target} that has only {length}"
                " entries there. Number groups from 0, by subtracting 1 if they start at 1, and make the sizes agree."
            )


def _lookups(output: Node) -> Iterator[tuple[str | None, Node, int]]:
    """Each named input that is used directly as an index, with what it indexes and that axis's length."""
    for node in ancestry([output], lambda node: not node.sources):
        if node.kind != "gather" or not node.sources or node.params["mode"] is GatherScatterMode.CLIP:
            continue
        operand, indices = node.inputs
        parts = indices.inputs if indices.kind == "concatenate" else (indices,)
        axes = node.params["dimension_numbers"].start_index_map
        for part, axis in zip(parts, axes, strict=True) if len(parts) == len(axes) else ():
            while part.kind in _LAYOUT_ONLY or _wraps_negatives(part):
                part = part.inputs[part.kind == "select_n"]
            yield part.name, operand, operand.shape[axis]


def _wraps_negatives(node: Node) -> bool:
    """Whether this is JAX's `where(index < 0, index + length, index)`."""
    is_choice = node.kind == "select_n" and node.inputs[0].kind == "lt" and node.inputs[-1].kind == "add"
    return is_choice and node.inputs[0].inputs[0] is node.inputs[1] is node.inputs[-1].inputs[0]
