"""Directions in which no row's log density moves, whatever was observed in it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_em.checks.sensitivity import DensityFunction, Neighbourhood, Slopes
from ppl_em.graph.nodes import Node
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.rows.table_rows import Rows
from ppl_em.tracing.supports import base_constraint

# A direction may be flat if its singular value is under this, once each column of the slopes has length 1. Forward
# differences can resolve no less.
SUSPECT = 1e-3
_FLAT = 1e-6  # A direction is flat if its singular value, from central differences, is under this.
_ROWS_PER_COORDINATE = 4  # The copies of the sample should give this many rows for each coordinate.
_MOST_COPIES = 24  # The sample is copied at most this many times.
# This share of a covariate's spread is far above what passes for flat, and too small to saturate a link.
_JITTER = 0.1


class Flat(NamedTuple):
    """The null space of the rows' slopes."""

    basis: np.ndarray  # (coordinates, directions). It is orthonormal in `units`.
    units: np.ndarray  # A step of 1 in each coordinate's unit changes the rows by about as much as any other's.
    is_unused: np.ndarray  # The coordinates that nothing depends on. They are not in `basis`.
    length: float = 1.0  # The length in `units` of a step along `basis` that suits a central difference.
    num_rows: int = 1  # The number of rows on which `units` were measured.

    @classmethod
    def none(cls, size: int) -> "Flat":
        return cls(np.zeros((size, 0)), np.ones(size), np.zeros(size, bool))

    @property
    def num_directions(self) -> int:
        return self.basis.shape[1] + int(self.is_unused.sum())

    def within(self, chosen: np.ndarray) -> np.ndarray:
        """The part of `basis` that moves only these coordinates."""
        return self.basis @ null_space(self.basis[~chosen], SUSPECT)

    def also_in(self, near: Neighbourhood, density: DensityFunction) -> "Flat":
        """Keep only the directions in which this other density is flat too."""
        if not self.basis.size:
            return self
        changes = near.changes_along(density, self.length * self.units[:, None] * self.basis)
        slopes = changes / self.length / math.sqrt(len(changes) / self.num_rows)
        return self._replace(basis=self.basis @ null_space(slopes, SUSPECT))


def may_be_flat(slopes: Slopes) -> bool:
    """Whether the slopes of the observed rows leave room for a flat direction. Mostly they do not."""
    matrix = slopes.matrix / slopes.sizes[:, None]
    lengths = np.linalg.norm(matrix, axis=0)
    return not lengths.all() or bool(null_space(matrix / lengths, SUSPECT).size)


def flat_directions(near: Neighbourhood, sample: Program, by_component: bool) -> Flat:
    """Find the flat directions on a sample of the rows, and confirm them on all the rows.

    A few units, or rows that are fitted exactly, have too few distinct slopes to span the coordinates. So copies of the
    sample, with other observed values, are added to it.
    """
    size = len(near.position)
    rng = np.random.default_rng(0)
    num_rows = sum(np.count_nonzero(table.weights) for table in sample.tables)
    num_copies = min(math.ceil(_ROWS_PER_COORDINATE * size / num_rows), _MOST_COPIES)
    copies = []
    for _ in range(num_copies):
        tables = tuple(_redrawn(table, sample, rng) for table in sample.tables)
        copies.append(replace(sample, tables=tables))
    slopes = near.slopes(near.density_of([sample, *copies], by_component), is_central=True)

    matrix = slopes.matrix / slopes.sizes[:, None]
    lengths = np.linalg.norm(matrix, axis=0)
    moves = lengths > 0
    units = np.where(moves, 1 / np.where(moves, lengths, 1.0), 1.0)
    null = null_space((matrix * units)[:, moves], _FLAT)
    rank = moves.sum() - null.shape[1]
    if rank >= len(np.unique(matrix, axis=0)):
        null = null[:, :0]  # The rank is limited by the few distinct rows, and says nothing of the model.
    basis = np.zeros((size, null.shape[1]))
    basis[moves] = null

    is_whole = has_all_rows(sample, near.program)
    is_unused = _are_unused(near, sample if is_whole else None, ~moves)
    length = (slopes.steps / units)[moves].min(initial=np.inf)
    flat = Flat(basis, units, is_unused, length, len(matrix))
    return flat if is_whole else flat.also_in(near, near.density_of_all_rows(by_component))


def jittered(sample: Program, covariates: list[Node]) -> Program:
    """The sample with noise in each cell of these covariates, so that they are no longer collinear."""
    rng = np.random.default_rng(0)
    names = {covariate.name for covariate in covariates}

    def noisy(column: np.ndarray) -> np.ndarray:
        spread = np.nan_to_num(column).std(0)
        scale = np.where(spread > 0, spread, np.abs(column[0]))
        return column + _JITTER * scale * rng.random(column.shape)

    def of_level(level: Table) -> Rows:
        columns = {name: noisy(column) if name in names else column for name, column in level.columns.items()}
        return replace(level.rows, columns=columns)

    tables = [replace(table, rows=table.rows.with_levels(map(of_level, table.levels))) for table in sample.tables]
    return replace(sample, tables=tuple(tables))


def has_all_rows(sample: Program, program: Program) -> bool:
    return all(part.num_rows == table.num_rows for part, table in zip(sample.tables, program.tables, strict=True))


def null_space(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """Orthonormal columns that span the directions whose singular values are under the threshold."""
    size = matrix.shape[1]
    if not matrix.size:
        return np.eye(size)
    _, values, directions = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return directions[np.pad(values, (0, size - len(values))) < threshold].T


def _are_unused(near: Neighbourhood, whole: Program | None, suspects: np.ndarray) -> np.ndarray:
    """A mask of the `suspects`, which have no slope, on which nothing depends.

    A coordinate at a boundary, or of an empty component, has no slope either, but a long step inwards changes the
    density. `whole` is the sample if that has all the rows, and otherwise None.
    """
    found = np.zeros(len(suspects), bool)
    if not suspects.any():
        return found
    density = near.density_of([whole], by_component=True) if whole else near.density_of_all_rows(by_component=True)
    here = density(near.position)
    for index in np.flatnonzero(suspects):
        moved = near.position.copy()
        moved[index] = -near.outwards[index]  # This is 1 or -1, on the other side of 0.
        found[index] = np.array_equal(density(moved), here, equal_nan=True) and not np.isnan(here).any()
    return found


def _redrawn(table: Table, program: Program, rng: np.random.Generator) -> Table:
    """The table with each observed cell drawn from the distinct values in its column."""
    levels = []
    for level in table.levels:
        columns = dict(level.columns)
        for site, name in level.data.items():
            values = columns[name].reshape(level.num_rows, -1).copy()
            seen = np.broadcast_to(level.cells.get(site, True), values.shape) & (level.weights > 0)[:, None]
            # The cells of a simplex or of a multinomial's counts are valid only together.
            is_by_cell = not base_constraint(program.sites[site].support).event_dim
            all_cells = np.arange(values.shape[1])
            cell_groups = all_cells[:, None] if is_by_cell else all_cells[None, :]
            for cells in cell_groups:
                where = np.ix_(seen[:, cells].all(1), cells)
                distinct = np.unique(values[where], axis=0)
                values[where] = distinct[rng.integers(max(len(distinct), 1), size=len(values[where]))]
            columns[name] = values.reshape(columns[name].shape)
        levels.append(replace(level.rows, columns=columns))
    return replace(table, rows=table.rows.with_levels(iter(levels)))
