"""A table whose rows are the steps of sequences."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays
from ppl_em.program.tables import Table
from ppl_em.rows.table_rows import Rows
from ppl_em.structures.chains.sequences import Sequences
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import lag_name

_FOLLOWING = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainTable(Table):
    """Its rows are in C order, with time first. Its components are those of one step.

    Where something is hidden or observed before the loop, each sequence begins with a row for that, its *head*.
    """

    rows: Sequences
    order: int  # How many steps a row looks back.
    num_sequences: int
    lasting: tuple[str, ...] = ()  # Assignments that a whole sequence shares. They are the first of the `choices`.
    first_states: dict[str, str] = field(default_factory=dict)  # What each of these sites is called in a head.
    has_zeros: bool = False  # Whether some moves are impossible whatever the parameters are.
    hard_gain: float = 0.0  # What the rows' objective gains when their idle choices are maximized, and not averaged.

    @functools.cached_property
    def pairs(self) -> HostArrays:
        """As `choices`, for the joint values of a row's component and its lags."""
        grid = np.indices((self.num_components,) * (self.order + 1)).reshape(self.order + 1, -1)[::-1]
        return {lag_name(name, lag): each[grid[lag]] for name, each in self.choices.items() for lag in range(len(grid))}

    @functools.cached_property
    def parts(self) -> list[list[Piece]]:
        """The pieces that do not look back, and those that do."""
        lags = self.pairs.keys() - self.choices.keys()
        return [[p for p in self.pieces if p.log_prob.sources.isdisjoint(lags) == own] for own in (True, False)]

    def as_plain(self, pieces: list[Piece] | tuple[Piece, ...], choices: HostArrays) -> Table:
        """With rows that are independent."""
        rows = Rows(self.columns, self.weights, self.cells)
        return replace(Table(**self.common_fields), pieces=tuple(pieces), choices=choices, rows=rows)

    @functools.cached_property
    def is_step(self) -> np.ndarray:
        """All rows but the heads that hold only an assignment for their whole sequence."""
        own = [rows for name, rows in self.site_rows.items() if name not in self.lasting]
        return np.any([rows >= 0 for rows in own], 0) if own else np.ones(self.num_rows, bool)

    @property
    def width(self) -> int:
        return super().width + 3 * self.num_components ** (self.order + 1)

    @functools.cached_property
    def _units(self) -> np.ndarray:
        return np.unique(self.rows.unit, return_inverse=True)[1]

    @property
    def num_units(self) -> int:
        return int(self._units.max()) + 1

    @property
    def unit_weights(self) -> np.ndarray:
        found = np.zeros(self.num_units)
        found[self._units[self.rows.is_observed]] = self.weights[self.rows.is_observed]
        return found

    @property
    def num_observations(self) -> float:
        return float(self.weights @ self.rows.is_observed)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._units, np.where(self.weights > 0, values, 0.0))

    def of_some_units(self, count: int) -> Table:
        """Whole sequences, or the beginning of the only one."""
        is_one_sequence = self.num_sequences == 1
        units = np.flatnonzero(self.unit_weights)
        units = units if is_one_sequence else np.random.default_rng(0).permutation(units)
        kept = self._units <= units[:count].max() if is_one_sequence else np.isin(self._units, units[:count])
        return self.of_rows(np.flatnonzero(kept))

    @property
    def reported_rows(self) -> np.ndarray:
        """Those that stand for an entry of the assignments, or of the lasting ones if there are any."""
        names = self.lasting or [name for name in (*self.first_states, *self.choices) if name in self.axes]
        return np.flatnonzero(np.any([self._own_rows(name) >= 0 for name in names], 0))

    def declared(self, values: np.ndarray, combine: Any) -> np.ndarray:
        count = math.prod(len(np.unique(self.choices[name])) for name in self.lasting) if self.lasting else None
        values = values[self.reported_rows]
        return combine(values.reshape(len(values), count or self.num_reported, -1), -1)

    def in_shape_of(self, site: str, shape: tuple[int, ...], values: np.ndarray) -> np.ndarray:
        own, axes = self._own_rows(site), self.axes[site]
        lengths = [shape[axis] for axis in axes] + [length for axis, length in enumerate(shape) if axis not in axes]
        return np.moveaxis(values[np.argsort(own)[(own < 0).sum() :]].reshape(lengths), range(len(axes)), axes)

    def assignments(self, shapes: dict[str, tuple[int, ...]], pairs: np.ndarray) -> HostArrays:
        """The sites of these shapes, given each row's pair."""
        values = {name: self.pairs[self.first_states.get(name, name)].ravel()[pairs] for name in shapes}
        return {name: self.in_shape_of(name.removesuffix("/component"), shapes[name], values[name]) for name in shapes}

    def with_known_labels(self, pairs: np.ndarray) -> np.ndarray:
        """A labelled row has the same density under every choice, so a path may have taken any there."""
        if (allowed := self.allowed(self.rows)) is None:
            return pairs
        own = pairs % self.num_components
        agreement = sum(each.ravel()[own, None] == each.ravel() for each in self.choices.values())
        return pairs - own + np.where(allowed, agreement, -1).argmax(1)

    def _own_rows(self, site: str) -> np.ndarray:
        return self.site_rows.get(site, np.arange(self.num_rows))

    def sampled_rows(self, count: int) -> np.ndarray:
        return self.rows.windows(count)

    def varied_rows(self, count: int) -> np.ndarray:
        return self.rows.with_following(super().varied_rows(count // (_FOLLOWING + 1)), _FOLLOWING)

    def repeated_rows(self, count: int) -> np.ndarray:
        """The first, a sequence after another."""
        return self.rows.line[(self.is_step & (self.weights > 0))[self.rows.line]][:count]

    def independent(self) -> Table:
        return replace(self, rows=replace(self.rows, previous=np.full(self.num_rows, -1)))

    @np.errstate(invalid="ignore")
    def filtered(self, log_joints: np.ndarray, is_hard: bool = False) -> np.ndarray:
        """The forward recursion in plain NumPy, to check the sweeps by."""
        total: Any = np.max if is_hard else np.logaddexp.reduce
        count, size, depth = self.num_components, self.num_components**self.order, self.rows.runs[1]
        log_pairs, flat = log_joints.reshape(-1, size, count), -total(np.zeros(size))
        joints, messages = np.zeros((self.num_rows, size)), np.full((self.num_rows + 1, size), flat)
        for rows in np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1]):
            with_moves = messages[self.rows.previous[rows], :, None] + log_pairs[rows]
            joints[rows] = own = total(with_moves.reshape(-1, count, size), 1)
            messages[rows] = np.where((objective := total(own, 1)[:, None]) > -np.inf, own - objective, flat)
        return (np.max if is_hard else logsumexp)(joints.reshape(self.num_rows, -1, count), 1)
