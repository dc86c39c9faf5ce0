"""One step of coordinate ascent: update q of the parameters, then pass over the rows."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ppl_em.backend import Array, Arrays
from ppl_em.fitting.solver import Solver
from ppl_em.rows.shards import Shards
from ppl_em.updates import bound
from ppl_em.updates.ascent import Ascent, Point
from ppl_em.updates.bound import Expectations, State, Statistics
from ppl_em.updates.e_step import EStep
from ppl_em.updates.soundness import diagnosis, is_precise, is_sound
from ppl_em.updates.terms import Sums

_MOST_SETTLING_SWEEPS = 50  # Hyperparameters get at most this many sweeps before the first E-step.
_ROUGHNESS = 1e4  # A fit to guessed labels has this many times the usual tolerance.


class Failed(Exception):
    """A start cannot go on. The message says why."""


class OutOfPasses(Exception):
    """A run has used all the passes over the rows that it was allowed."""


class Estimate(NamedTuple):
    """A state, and what a pass found at it.

    If an M-step made the state, `natural` has its natural parameters and `fitted_to` the sums that it was fitted to.
    """

    state: State
    objective: float
    statistics: Statistics
    of_draws: Arrays
    modeless: tuple[np.ndarray, ...]
    natural: tuple[Sums, ...] = ()
    fitted_to: tuple[Sums, ...] = ()


class Stepper:
    """The steps of one start. It counts its passes, and raises `OutOfPasses` rather than exceed `limit`."""

    def __init__(self, solver: Solver, e_step: EStep, tolerance: float) -> None:
        self.solver = solver
        self.problem = solver.problem
        self.e_step = e_step
        self.tolerance = tolerance
        self.ascents = solver.ascents(solver.scale, means_only=True)
        self.passes = 0
        self.limit = np.inf

    @property
    def settled(self) -> bool:
        return all(ascent.settled for ascent in self.ascents.values())

    @property
    def can_leap(self) -> bool:
        """Only a smooth path can be extrapolated."""
        return self.e_step.operation.sums_out

    def scale(self, free: np.ndarray) -> np.ndarray:
        """Roughly, the standard deviation of each parameter of the numerical sites."""
        numerical = self.solver.derivation.problem.numerical
        size = len(self.solver.centre)
        scale = np.sum([np.where(ascent.moving, ascent.scale, 0.0) for ascent in self.ascents.values()], 0)
        scale[numerical.varying] = np.exp(free[size : size + len(numerical.varying)])
        return scale

    def fork(self, e_step: EStep, tolerance: float) -> "Stepper":
        """A stepper for a trial on these rows. It has what this one has learned of the curvature."""
        other = Stepper(self.solver, e_step, tolerance)
        other.ascents = self.copied_ascents()
        return other

    def copied_ascents(self) -> dict[str, Ascent]:
        return {kind: ascent.copy() for kind, ascent in self.ascents.items()}

    def set_careful(self, is_careful: bool) -> None:
        for ascent in self.ascents.values():
            ascent.is_careful = is_careful

    def count_pass(self) -> None:
        if self.passes >= self.limit:
            raise OutOfPasses
        self.passes += 1

    def exact(self, estimate: Estimate) -> Estimate:
        """The estimate with its true objective, for steppers that give only a bound on it."""
        return estimate

    def begin(self, state: State, labelled: list[Shards], seeded: Sequence[list[Shards]] = ()) -> Estimate:
        """Fit the parameters to given labels: first with each guess at the continuous latents, if there are any."""
        first, *others = *seeded, labelled
        estimate = self.look(state, self.e_step.blank, first)
        estimate = estimate._replace(state=self.with_hyperparameters_settled(state, estimate.statistics))
        for shards, following in zip(seeded, others, strict=True):
            with self._speculating():
                state, _, estimate = self.precise_m_step(estimate, shards, sweeps=3, iterations=30)
            estimate = self.look(state, estimate.statistics, following)
        return self._fitted_to(estimate, labelled, sweeps=3)

    def restart(self, estimate: Estimate, labelled: list[Shards]) -> Estimate:
        """Fit the parameters to given labels, from an estimate that suits most of them already."""
        return self._fitted_to(self.look(estimate.state, estimate.statistics, labelled), labelled, sweeps=1)

    def _fitted_to(self, estimate: Estimate, labelled: list[Shards], sweeps: int) -> Estimate:
        """Fit the parameters to the labels roughly, as those are only a guess."""
        tolerance = self.tolerance
        self.tolerance = _ROUGHNESS * tolerance
        self.set_careful(False)
        if "rows" in self.ascents:  # Far from its new rows, a heavy tail is much flatter than was measured.
            self.ascents["rows"].is_stale = True
        for _ in range(3):
            state, _, estimate = self.precise_m_step(estimate, labelled, sweeps, iterations=30)
            estimate = estimate._replace(state=state)
            if "rows" in self.ascents:
                estimate = self._climb_rows(self.look(state, estimate.statistics, labelled), labelled, 20)
            if self.settled:
                break
        self.tolerance = tolerance
        return estimate

    def with_hyperparameters_settled(self, state: State, statistics: Statistics) -> State:
        """Sweep until the hyperparameters settle, which takes no pass.

        A shared scale starts in arbitrary units, and would blur the first E-step.
        """
        derivation = self.solver.derivation
        sites = [name for name in derivation.program.hyperparameters if name in derivation.block_sites]
        for _ in range(_MOST_SETTLING_SWEEPS if sites else 0):
            swept = bound.sweep(self.problem, state, statistics)
            if not all(np.isfinite(value).all() for value in swept.values.values()):
                break
            changes = [np.linalg.norm(np.subtract(swept.values[name], state.values[name])) for name in sites]
            state = swept
            if all(change <= 0.01 * np.linalg.norm(state.values[n]) for n, change in zip(sites, changes, strict=True)):
                break
        return state

    def widen(self, estimate: Estimate, share: float) -> Estimate:
        """Give the variational numerical sites, which begin as points, this share of the spread they seem to need."""
        numerical = self.solver.derivation.problem.numerical
        size = len(self.solver.centre)
        if not numerical.variational:
            return estimate
        scale = self.solver.scale
        for ascent in self.ascents.values():
            scale = np.where(ascent.measured[:size], ascent.scale[:size], scale)
        self.ascents = self.solver.ascents(scale, means_only=False)
        free = np.array(estimate.state.free)
        free[size : size + len(numerical.varying)] = np.log(share * scale[numerical.varying])
        return estimate._replace(state=estimate.state._replace(free=free))

    def step(self, estimate: Estimate) -> Estimate:
        """Take an M-step and then an E-step."""
        state, expected, estimate = self.precise_m_step(estimate, None)
        return self._finish(state, estimate.statistics, expected)

    def score(self, state: State, statistics: Statistics) -> float:
        """The bound that an M-step reaches on these statistics, less what depends on the rows alone."""
        with self._speculating():
            return float(self.maximize(state, statistics, sweeps=4)[1].bound)

    def fitted(self, state: State, statistics: Statistics, labelled: list[Shards]) -> State:
        """A quick fit to the statistics of some labels. It leaves no trace, and may not be valid."""
        with self._speculating(), self.uncounted():
            state, _ = self.maximize(state, statistics)
            if "rows" in self.ascents:
                state = self._climb_rows(self.look(state, statistics, labelled), labelled, 8).state
        return state

    def leap(self, estimate: Estimate, statistics: Statistics, sweeps: int = 1) -> Estimate | None:
        """A step from statistics that no pass produced, or None if they are not valid."""
        with self._speculating(), contextlib.suppress(Failed):
            state, expected = self.maximize(estimate.state, statistics, sweeps)
            if is_sound(expected) and same_support(expected.modeless, estimate.modeless):
                return self._finish(state, statistics, expected)
        return None

    def maximize(
        self, state: State, statistics: Statistics, sweeps: int = 1, iterations: int = 10
    ) -> tuple[State, Expectations]:
        """The M-step for all but the `rows` sites."""
        is_numerical = "statistics" in self.ascents
        # Each of the optimizer's trials makes the last sweep itself.
        plain_sweeps = sweeps - 1 if is_numerical else sweeps
        for _ in range(plain_sweeps):
            state = bound.sweep(self.problem, state, statistics) if self.problem.blocks else state
        if not is_numerical:
            return state, self.solver.expectations(state, statistics)

        # The blocks follow each trial, so sites that are correlated with them do not zigzag.
        def evaluate(free: np.ndarray) -> Point:
            trial = state._replace(free=free)
            trial = bound.sweep(self.problem, trial, statistics) if self.problem.blocks else trial
            expected = self.solver.expectations(trial, statistics)
            return Point(free, float(expected.bound), np.asarray(expected.slope), (trial, expected))

        start = evaluate(np.asarray(state.free))
        # The next pass will move the goal, so within the loop most of the gain is enough.
        share = 0.02 if sweeps == 1 else 0.0
        return self.ascents["statistics"].climb(evaluate, start, iterations, self.tolerance / 100, share).payload

    def look(
        self,
        state: State,
        statistics: Statistics,
        labelled: list[Shards] | None = None,
        expected: Expectations | None = None,
    ) -> Estimate:
        """The E-step, about the origins of `statistics`."""
        self.count_pass()
        expected = expected or self.solver.expectations(state, statistics)
        totals = self.e_step.total(expected, statistics.origins, labelled or self.e_step.shards)
        objective = float(totals.log_likelihood) + self.e_step.log_base + float(expected.log_prior)
        if memory := self.e_step.memory:
            objective, totals = objective + memory.at(expected), memory.added_to(totals)
        # A start's factors are point masses, whose entropy is not finite.
        entropy = float(expected.entropy)
        objective += entropy if labelled is None or np.isfinite(entropy) else 0.0
        modeless = tuple(map(np.asarray, expected.modeless))
        return Estimate(state, objective, Statistics(totals.sums, statistics.origins), totals.of_draws, modeless)

    def is_possible(self, state: State) -> bool:
        """Whether every row and every prior has some density."""
        return self.log_joint(state) > -np.inf

    def log_joint(self, state: State) -> float:
        """The log density of the priors and the rows, less the base, or -inf if not finite. Its pass is not counted."""
        expected = self.solver.expectations(state, self.e_step.blank)
        totals = self.e_step.total(expected, self.e_step.origins, self.e_step.shards)
        found = float(totals.log_likelihood) + float(expected.log_prior)
        return found if np.isfinite(found) else -np.inf

    def surface(self, estimate: Estimate, free: np.ndarray, with_gradient: bool = False) -> tuple[float, np.ndarray]:
        """The objective with the numerical sites moved, and its gradient in them. The pass does not count."""
        with self.uncounted():
            found = self.look(estimate.state._replace(free=free), estimate.statistics)
        if not with_gradient:
            return found.objective, np.zeros(0)
        return found.objective, self.slope(found)

    def slope(self, found: Estimate) -> np.ndarray:
        """The objective's gradient in the parameters of the numerical sites."""
        return np.asarray(self.solver.expectations(found.state, found.statistics, found.of_draws).slope)

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        """Passes within this block are neither counted nor limited."""
        passes, limit = self.passes, self.limit
        self.limit = np.inf
        try:
            yield
        finally:
            self.passes, self.limit = passes, limit

    @contextlib.contextmanager
    def _speculating(self) -> Iterator[None]:
        """Invalid statistics can send an optimizer to infinity, so what it learns from them is thrown away."""
        kept = self.ascents
        self.ascents = self.copied_ascents()
        try:
            yield
        finally:
            self.ascents = kept

    def precise_m_step(
        self, estimate: Estimate, labelled: list[Shards] | None, sweeps: int = 1, iterations: int = 10
    ) -> tuple[State, Expectations, Estimate]:
        """The M-step, from statistics that are taken again if they were too imprecise for it."""
        for attempt in range(3):
            state, expected = self.maximize(estimate.state, estimate.statistics, sweeps, iterations)
            if attempt == 2 or is_precise(expected) or self.e_step.memory:
                break
            # Without a prior, a component on one row has collapsed wherever its origin is.
            least_count = 0.0 if self.problem.priors else 1.5
            origins, share = bound.recentred(self.problem, estimate.statistics, least_count)
            if not float(share) < 1e-3:
                break
            again = self.look(estimate.state, estimate.statistics._replace(origins=origins), labelled)
            estimate = estimate._replace(statistics=again.statistics)
            self.passes -= 1  # It repeats the last one, and must leave room for the step that it serves.
        if not is_sound(expected):
            raise Failed(diagnosis(self.solver.derivation, state, expected))
        return state, expected, estimate

    def _finish(self, state: State, statistics: Statistics, expected: Expectations) -> Estimate:
        estimate = self.look(state, statistics, expected=expected)
        if not np.isfinite(estimate.objective):
            raise Failed(diagnosis(self.solver.derivation, state, expected))
        estimate = self._climb_rows(estimate, None, 3) if "rows" in self.ascents else estimate
        return estimate._replace(natural=expected.natural, fitted_to=statistics.sums)

    def _climb_rows(self, estimate: Estimate, labelled: list[Shards] | None, iterations: int) -> Estimate:
        """Each trial is a pass, which renews the responsibilities too, so this climbs the objective itself."""
        best = estimate

        def as_point(found: Estimate) -> Point:
            nonlocal best
            if np.isfinite(found.objective) and found.objective > best.objective:
                best = found
            return Point(np.asarray(found.state.free), found.objective, self.slope(found), found)

        def evaluate(free: np.ndarray) -> Point:
            return as_point(self.look(estimate.state._replace(free=free), estimate.statistics, labelled))

        try:
            return self.ascents["rows"].climb(evaluate, as_point(estimate), iterations, self.tolerance / 100).payload
        except OutOfPasses:
            return best


def same_support(first: tuple[Array, ...], second: tuple[Array, ...]) -> bool:
    """Whether two states have the same entries flagged as having no mode."""
    return all(
        not a.size or np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in zip(first, second, strict=True)
    )
