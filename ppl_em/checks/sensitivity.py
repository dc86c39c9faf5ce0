"""How each row's log density moves with each coordinate of some sites.

The derivatives are differences of the density that the witness has compiled, so a small fit compiles little more.
"""

import functools
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_em.backend import HostArrays, on_all_cores
from ppl_em.checks.row_comparison import RowComparison
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.program.units import centred_coordinates
from ppl_em.updates.positions import bounded_among, position_of

# A step should change some row's log density by about this share. Rounding would spoil a smaller change, and
# curvature a larger one.
_CHANGE = 1e-5
_LEAST_CHANGE = 1e-8  # This share leaves eight digits above rounding.
_MOST_CHANGE = 1e-4  # This share keeps the error from curvature under `flat_directions.SUSPECT`.
_MOST_TRIES = 5  # The most steps that are tried in one coordinate, to find a change between those two.
_LONGEST_BOUNDED_STEP = 1e-2  # A logarithm or a logit bends within a step of 1, however little the rows move.
_SMALL_WORK = 2**25  # Up to this many cells for one slope in each coordinate, unoptimized code is done sooner.
_LONGEST_RUN = 8  # A chain is cut after this many steps, as NumPy takes them in turn.

DensityFunction = Callable[[np.ndarray], np.ndarray]  # It maps a position to a log density for each of some rows.


class Slopes(NamedTuple):
    """The derivatives of a `DensityFunction`."""

    matrix: np.ndarray  # (rows, coordinates). A column is 0 if no step in that coordinate changes anything.
    steps: np.ndarray  # The step that was taken in each coordinate.
    sizes: np.ndarray  # The size of each row's log density, by which its rounding error is judged.


class Neighbourhood:
    """The likelihood of a program near its fitted `params`, as a function of the coordinates of some sites."""

    def __init__(self, program: Program, params: HostArrays, sites: Collection[str]) -> None:
        self.program = program
        self.params = {name: params[name] for name in program.unknowns}
        self.coordinates = centred_coordinates(program, sites)
        self.position = position_of(program, self.params, self.coordinates)
        self.is_bounded = bounded_among(program, self.coordinates)
        # How far each coordinate has come. A constrained one is a logarithm or a logit, whose unit is 1.
        self.reach = np.maximum(np.abs(self.position), np.where(self.is_bounded, 1.0, 0.0))
        self.outwards = np.where(self.position < 0, -1.0, 1.0)  # The sign of a step away from 0.
        self._first_steps = _CHANGE * np.where(self.is_bounded | (self.reach == 0), 1.0, self.reach)

    def density_of(self, parts: list[Program], by_component: bool) -> DensityFunction:
        """The density of each part's rows in turn: their log likelihoods, or their log joints with each component."""
        comparisons = [RowComparison.of(_in_short_runs(part)) for part in parts]
        is_large = len(self.position) * sum(part.cells_per_pass for part in parts) > _SMALL_WORK

        def density(position: np.ndarray) -> np.ndarray:
            values = self._values(position)
            log_joints = []
            for comparison in comparisons:
                log_joints += comparison.recorded(values, is_large).log_joints()
            tables = [table for part in parts for table in part.tables]
            counted = [each[table.weights > 0] for each, table in zip(log_joints, tables, strict=True)]
            return _joined(counted, by_component)

        return density

    def density_of_all_rows(self, by_component: bool) -> DensityFunction:
        """The density of all the rows that are at hand, in the form that `density_of` gives."""

        def density(position: np.ndarray) -> np.ndarray:
            values = self._values(position)
            tables = enumerate(self.program.tables)
            return _joined([self._scorer.log_joint(i, values)[table.weights > 0] for i, table in tables], by_component)

        return density

    @np.errstate(invalid="ignore")
    def slopes(self, density: DensityFunction, is_central: bool) -> Slopes:
        """The density's slopes by differences. Central ones are far more precise, and take three times as long."""
        here = density(self.position)
        # A row whose density is not finite gets an infinite size, so that it has no say in any step.
        sizes = 1 + np.abs(np.nan_to_num(here, nan=np.inf, neginf=np.inf, posinf=np.inf))

        @np.errstate(invalid="ignore")
        def along(index: int) -> tuple[float, np.ndarray]:
            axis = self._outward_axis(index)
            step, change = self._forward_difference(density, here, sizes, index)
            if is_central and change.any():
                step = self._limited(index, step * _CHANGE / np.abs(change / sizes).max())
                change = (density(self.position + step * axis) - density(self.position - step * axis)) / 2
            return step, _finite(change) / step * self.outwards[index]

        steps, columns = zip(*on_all_cores(along, range(len(self.position))), strict=True)
        return Slopes(np.stack(columns, 1), np.array(steps), sizes)

    def for_a_doubling(self, slopes: Slopes) -> np.ndarray:
        """The slopes times each coordinate's `reach`. One that needed a longer step than its first is level here."""
        return np.where(slopes.steps > self._first_steps, 0.0, slopes.matrix * self.reach)

    @np.errstate(invalid="ignore")
    def changes_along(self, density: DensityFunction, steps: np.ndarray) -> np.ndarray:
        """Central differences along each column of `steps`, as shares of each row's log density: (rows, steps)."""
        ends = [(density(self.position + step), density(self.position - step)) for step in steps.T]
        return np.stack([_finite((after - before) / 2 / (1 + np.abs(after))) for after, before in ends], 1)

    def _forward_difference(
        self, density: DensityFunction, here: np.ndarray, sizes: np.ndarray, index: int
    ) -> tuple[float, np.ndarray]:
        """Find a step outwards in one coordinate that changes the density by a suitable share.

        Returns:
            The step, and the change in each row. The changes are zeros if no step moved the density beyond rounding.
        """
        axis = self._outward_axis(index)
        step = self._first_steps[index]
        for _ in range(_MOST_TRIES):
            change = _finite(density(self.position + step * axis) - here)
            share = np.abs(change / sizes).max(initial=0.0)
            if _LEAST_CHANGE < share < _MOST_CHANGE:
                return step, change
            taken = step
            # The floor keeps the next step finite if this one changed nothing.
            step = self._limited(index, step * _CHANGE / max(share, _CHANGE**2))
            if step == taken:
                break
        if share > _LEAST_CHANGE:
            return taken, change
        return taken, np.zeros_like(change)

    def _outward_axis(self, index: int) -> np.ndarray:
        """The unit vector that moves one coordinate away from 0."""
        return np.eye(1, len(self.position), index)[0] * self.outwards[index]

    def _limited(self, index: int, step: float) -> float:
        return min(step, _LONGEST_BOUNDED_STEP) if self.is_bounded[index] else step

    def _values(self, position: np.ndarray) -> HostArrays:
        given = {name: value for name, value in self.params.items() if name not in self.coordinates.names}
        return self.params | self.coordinates.values_at(position, given)

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self.program)


def _joined(log_joints: list[np.ndarray], by_component: bool) -> np.ndarray:
    """Join the tables' log joints into one vector. Unless `by_component`, the components are summed out first."""
    with np.errstate(all="ignore"):
        return np.concatenate([each.ravel() if by_component else np.logaddexp.reduce(each, 1) for each in log_joints])


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _in_short_runs(program: Program) -> Program:
    return replace(program, tables=tuple(table.structure.in_runs_of(_LONGEST_RUN) for table in program.tables))
