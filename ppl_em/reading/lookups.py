"""Keep a parameter shared when new rows have one row for each of its entries, as a grid of predictions does.

The reader takes `a[arange(rows)]` for a value of each row's own, which it would integrate out.
"""

from collections.abc import Set
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ppl_em.graph.axes import indexed_axes
from ppl_em.graph.nodes import Node, fold, rewritten
from ppl_em.graph.recording import apply
from ppl_em.tracing.sites import Site


def with_shared_lookups(site: Site, parameters: Set[str]) -> Site:
    """Give a spare entry to each array of the `parameters` that is looked up in order, so that it is not of rows."""

    def change(_: Node, node: Node) -> Node:
        if node.kind != "gather":
            return node
        operand, indices = node.inputs
        axes = _axes_taken_in_order(node) if operand.sources and operand.sources <= parameters else []
        if not axes:
            return node
        widths = [(0, int(axis in axes)) for axis in range(len(operand.shape))]
        return replace(node, inputs=(apply(lambda each: jnp.pad(each, widths), operand), indices))

    return rewritten(site, change, lambda node: node.sources.isdisjoint(parameters)) if parameters else site


def _axes_taken_in_order(gather: Node) -> list[int]:
    """The axes of the array whose index takes each entry in turn."""
    operand, indices = gather.inputs
    axes = indexed_axes(gather)
    if not indices.sources:
        parts = list(np.moveaxis(fold(indices), -1, 0))
    elif indices.kind == "concatenate" and len(indices.inputs) == len(axes):
        parts = [None if part.sources else fold(part) for part in indices.inputs]
    else:
        return []
    known = [(axis, part) for axis, part in zip(axes, parts, strict=True) if part is not None]
    return [axis for axis, part in known if _counts_up(part, operand.shape[axis])]


def _counts_up(codes: np.ndarray, length: int) -> bool:
    """Whether the codes run from 0 to `length` - 1 along one axis, and are constant along the others."""
    by_row = (np.moveaxis(codes, axis, -1) for axis, own in enumerate(codes.shape) if own == length)
    return any((each == np.arange(length)).all() for each in by_row)
