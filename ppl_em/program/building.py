"""Build a table from the sites that share its rows."""

import contextlib
import functools
import itertools
import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.program.graph import Node, constant, fold, inputs_of, sources_of
from ppl_em.program.grouping import Group, batch_of, opens, per_row_latent
from ppl_em.program.pieces import MASK, Piece
from ppl_em.program.recording import apply
from ppl_em.program.sites import Kind, Site
from ppl_em.program.slicing import Entangled, RowSlicer
from ppl_em.program.tables import Table
from ppl_em.program.tracing import ACROSS_ROWS


class TableBuilder:
    """Slices the sites of one group, trying each place where their rows might lie."""

    def __init__(self, group: Group, sites: list[Site]) -> None:
        self.group = replace(group, assignments=list(group.assignments), members=[])
        self.kinds = {site.name: site.kind for site in sites}
        hidden = [site.hidden.name for site in sites if site.hidden is not None]
        assignments = {*hidden, *(name for name, kind in self.kinds.items() if kind is Kind.ASSIGNMENT)}
        observed = {name for name, kind in self.kinds.items() if kind in (Kind.OBSERVED, Kind.FIXED)}
        self.slicer = RowSlicer(group.sizes, assignments, observed | {name + MASK for name in self.kinds})
        self.pieces: list[Piece] = []
        self.axes: dict[str, tuple[int, ...]] = {}
        self.cells: dict[str, np.ndarray] = {}
        self.means: dict[str, Node] = {}
        self.frequency = np.ones(())
        self.tempering: list[np.ndarray | None] = []
        self.num_declared = group.num_components if group.assignments else 0

    def add(self, site: Site) -> None:
        """Raises `Entangled`, having changed nothing, if the site does not separate by rows."""
        failure = None
        for axes in self.group.layouts(site):
            try:
                return self._add_along(site, axes)
            except Entangled as error:
                failure = failure or error
        raise failure or Entangled(next((a.name for a in self.group.assignments), None))

    def refusal(self, site: Site, error: Entangled) -> Exception:
        kind = self.kinds.get(error.site or "")
        if kind in (Kind.LATENT, Kind.PARAM):
            return per_row_latent(error.site or "")
        through = f" through the operation `{error.operation}`" if error.operation else ""
        if error.site is not None:
            return UnsupportedModel(
                f"One row of site {site.name!r} depends on the assignment {error.site!r} of other rows{through}."
                f" {ACROSS_ROWS} If several values share one assignment, put them in one row, with an inner plate."
            )
        return UnsupportedModel(
            f"The rows of site {site.name!r} cannot be separated{through}, which ties them together or is not"
            " known to act row by row. Write that step with elementwise operations, indexing and matrix products."
        )

    @property
    def masks(self) -> list[str]:
        """The columns that mask an assignment."""
        return [name for site, name in self.slicer.data.items() if site.endswith(MASK)]

    def build(self) -> Table:
        names = [name for name in inputs_of([self.pieces, self.means]) if name in self.slicer.columns]
        fold([self.slicer.columns[name][0] for name in names])
        inputs = inputs_of(self.pieces)
        grid = np.array(list(itertools.product(*(fold(site.choices) for site in self.group.assignments))))
        choices = {
            site.name: grid[:, i].reshape(-1, *inputs[site.name].shape).astype(np.int64)
            for i, site in enumerate(self.group.assignments)
        }
        observed = tuple(site.name for site in self.group.members if site.kind is not Kind.ASSIGNMENT)
        columns = {name: self.slicer.column(name) for name in names}
        weights = np.broadcast_to(self.frequency, self.group.sizes).reshape(-1)
        table = Table(
            observed=observed,
            plates=self.group.plates,
            sizes=self.group.sizes,
            choices=choices,
            num_reported=self.num_declared or self.group.num_components,
            pieces=tuple(self.pieces),
            columns=columns,
            weights=weights,
            data={site: name for site, name in self.slicer.data.items() if name in names and site in observed},
            axes=self.axes,
            cells=self.cells,
            means=self.means,
        )
        columns, weights = without_empty_rows(table, self.masks, columns, weights, self.cells)
        return replace(table, columns=columns, weights=weights)

    def _add_along(self, site: Site, axes: tuple[int, ...]) -> None:
        assert site.piece is not None
        frequency, relative = self._split_scale(site, axes)
        opened = opens(self.group, site) and relative is None
        pieces = site.components if opened else (scaled(site.piece, relative),)
        self.pieces += [self._one_row(piece, axes) for piece in pieces]
        self.frequency, self.axes[site.name] = frequency, axes
        self.tempering.append(relative)
        self.group.members.append(site)
        if site.cells is not None and site.mean is not None and not site.cells.sources:
            by_row = np.moveaxis(fold(site.cells), axes, range(len(axes)))
            self.cells[site.name] = by_row.reshape(math.prod(self.group.sizes), -1)
            with contextlib.suppress(Entangled):
                self.means[site.name] = self.slicer(site.mean, axes)
        if opened and site.hidden is not None:
            self.group.assignments.append(site.hidden)

    def _one_row(self, piece: Piece, axes: tuple[int, ...]) -> Piece:
        piece = replace(piece, log_prob=self.slicer(piece.log_prob, axes))
        if piece.form is None:
            return piece
        try:
            form = jax.tree.map(lambda node: self.slicer(node, axes), piece.form)
        except Entangled:
            return replace(piece, form=None)
        entries = tuple(1 if axis in axes else length for axis, length in enumerate(form.entries))
        return replace(piece, form=replace(form, entries=entries))

    def _split_scale(self, site: Site, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None]:
        """The first site's scale is the rows' frequency. What a site has beyond that tempers it."""
        scale, frequency = scale_of(site), self.frequency
        if scale.ndim or frequency.ndim:
            scale = np.moveaxis(np.broadcast_to(scale, batch_of(site)), axes, range(-len(axes), 0))
        if not self.group.members:
            frequency = scale[(0,) * max(scale.ndim - len(axes), 0)]
        if np.all(scale == frequency):
            return frequency, None
        relative = scale / frequency
        return frequency, np.moveaxis(relative, range(-len(axes), 0), axes) if relative.ndim else relative


def without_empty_rows(
    table: Table, masks: list[str], columns: dict[str, Any], weights: Any, cells: dict[str, Any]
) -> tuple[dict[str, Any], Any]:
    """A row with nothing observed must not count. Its assignment keeps its prior, though it was masked."""
    if not table.observed or not set(table.observed) <= set(cells):
        return columns, weights
    is_empty = ~functools.reduce(np.logical_or, (seen.any(1) for seen in cells.values()))
    unmasked = {name: columns[name] | is_empty.reshape(columns[name].shape) for name in masks if name in columns}
    return columns | unmasked, np.where(is_empty, 0.0, weights)


def scale_of(site: Site) -> np.ndarray:
    if site.scale is None:
        return np.ones(())
    if site.scale.sources:
        raise UnsupportedModel(
            f"The scale on site {site.name!r} depends on {quoted(site.scale.sources)}. A scale must be known;"
            " write an unknown one with numpyro.factor."
        )
    scale = fold(site.scale).astype(float)
    if not np.all(np.isfinite(scale) & (scale > 0)):
        raise DataError(f"The scale on site {site.name!r} is not everywhere positive and finite. Remove those rows.")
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

    def times(node: Node | None) -> Node | None:
        return None if node is None else apply(lambda a, b: a * b, node, factor)

    form = None
    if piece.form is not None and not factor.shape:
        weight = constant(np.full((1,) * len(piece.form.entries), factor.value))
        form = replace(piece.form, weight=weight, log_base=times(piece.form.log_base))
    return replace(piece, log_prob=times(piece.log_prob), form=form)


def unsummed(site: Site) -> Site:
    """A factor as it was before its last sums, so that its rows show."""
    assert site.piece is not None
    node = site.piece.log_prob
    while node.kind == "reduce_sum" and not site.plates and sources_of(node):
        (node,) = node.inputs
    return replace(site, piece=replace(site.piece, log_prob=node))
