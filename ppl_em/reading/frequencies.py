"""What `handlers.scale` does to a site."""

import operator
from dataclasses import replace

import numpy as np

from ppl_em.backend import Array
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.nodes import Node, constant, fold, sources_of
from ppl_em.graph.recording import apply
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import Site, batch_of


def scale_of(site: Site) -> np.ndarray:
    """A site's scale, checked: one number, or an array in the shape of its batch."""
    if site.scale is None:
        return np.ones(())
    if site.scale.sources:
        raise UnsupportedModel(
            f"The scale on site {site.name!r} depends on {quoted(site.scale.sources)}. A scale must be known;"
            " write an unknown one with numpyro.factor."
        )
    scale = fold(site.scale).astype(float)
    if not np.all(np.isfinite(scale) & (scale >= 0)):
        raise DataError(f"The scale on site {site.name!r} is negative or not finite in some rows. Remove those rows.")
    try:
        return scale if not scale.ndim else np.broadcast_to(scale, batch_of(site))
    except ValueError:
        raise DataError(
            f"The scale on site {site.name!r} has shape {scale.shape}, but the site has batch shape"
            f" {batch_of(site)}. Give one frequency for each row."
        ) from None


def scaled(piece: Piece, scale: np.ndarray | None) -> Piece:
    """The piece with its log density multiplied by a known scale."""
    if scale is None or np.all(scale == 1):
        return piece
    factor = constant(scale if np.ptp(scale) else scale.flat[0])

    def times(node: Node) -> Node:
        return apply(operator.mul, node, factor)

    form = None
    if piece.form is not None and not factor.shape:
        weight = constant(np.full((1,) * len(piece.form.entries), factor.value))
        form = replace(piece.form, weight=weight, log_base=piece.form.log_base and times(piece.form.log_base))
    return replace(piece, log_prob=times(piece.log_prob), form=form)


def unsummed(site: Site) -> Site:
    """A factor as it was before its last sums, so that its rows show."""
    assert site.piece is not None
    node, scale = site.piece.log_prob, site.scale
    if scale is not None and scale.shape:
        scale = _summed_to(scale, node.shape)
    has_own_rows = site.plates or (scale and scale.shape)
    while node.kind == "reduce_sum" and not has_own_rows and sources_of(node):
        (node,) = node.inputs
    return replace(site, piece=replace(site.piece, log_prob=node), scale=scale)


def untotalled(site: Site) -> Site:
    """Undo the sum in an observed site whose `log_prob` is a total, so that each value has its own density.

    If the total is not a plain sum over the values, the site keeps it, and loses its plates and cells.
    """
    assert site.piece is not None
    apart = unsummed(replace(site, plates=()))
    batch = batch_of(apart)
    if batch and batch == site.value.shape[: len(batch)]:
        return replace(apart, plates=tuple((axis, name) for axis, name in site.plates if axis < len(batch)))
    return replace(site, plates=(), cells=None, seen=None, mean=None)


def _summed_to(scale: Node, shape: tuple[int, ...]) -> Node:
    """Sum a scale over the axes that a factor of this shape lacks.

    NumPyro broadcasts a factor against its scale, so one value counts with all the scales that it meets.
    """
    lengths = dict(zip(range(-len(shape), 0), shape, strict=True))
    axes = tuple(axis for axis in range(-len(scale.shape), 0) if lengths.get(axis, 1) == 1)

    def summed(values: Array) -> Array:
        total = values.sum(axes, keepdims=True)
        return total.reshape(total.shape[-len(shape) :] if total.size > 1 else ())

    return apply(summed, scale) if axes else scale
