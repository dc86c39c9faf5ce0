"""One step of coordinate ascent: update q of the parameters, then pass over the rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppl_em.backend import Array, Arrays
from ppl_em.fitting.solver import Solver
from ppl_em.rows.shards import Shards
from ppl_em.updates import bound
from ppl_em.updates.ascent import Ascent, Effort, climb
from ppl_em.updates.bound import Expectations, State, Statistics
from ppl_em.updates.e_step import EStep
from ppl_em.updates.line_search import Evaluation
from ppl_em.updates.soundness import diagnosis, is_precise, is_sound
from ppl_em.updates.terms import Sums

_MOST_RECENTRINGS = 2  # One M-step has its statistics taken again at most this many times.
_TIGHTENING = 100  # An optimizer's tolerance is this many times tighter than the run's, so that it hides no gain.
_ENOUGH_SHARE = 0.02  # A plain step's climb stops once the gain still to come is under this share of its gain.
_LOST_SHARE = 1e-3  # New origins help only if some central moment is under this share of its raw moment.


class Failed(Exception):
    """A start cannot go on. The message says why."""


class Estimate(NamedTuple):
    """A state, and what a pass found at it.

    Attributes:
        state: The parameters, or their factors.
        objective: The log joint density, or the bound on the evidence.
        statistics: The rows' expected sufficient statistics.
        draw_gradients: The gradient of the terms that have no statistics, in each numerical site's draws.
        modeless: For each block, flags for its entries that have no mode.
        natural: The state's natural parameters, if an M-step made it.
        fitted_to: The sums that this M-step was given.
        num_passes: The passes over the rows that it took to get here from the estimate before.
    """

    state: State
    objective: float
    statistics: Statistics
    draw_gradients: Arrays
    modeless: tuple[np.ndarray, ...]
    natural: tuple[Sums, ...] = ()
    fitted_to: tuple[Sums, ...] = ()
    num_passes: int = 1


class MStep(NamedTuple):
    """The result of an M-step, with the statistics that it was fitted to and the stepper that goes on from it."""

    stepper: "Stepper"
    state: State
    expected: Expectations
    statistics: Statistics


class Step(NamedTuple):
    """A new estimate, and the stepper that goes on from it."""

    stepper: "Stepper"
    estimate: Estimate


@dataclass(frozen=True, eq=False)
class Stepper:
    """How one start takes its steps. It never changes, so a method that measures curvature returns a new stepper.

    Attributes:
        solver: The problem.
        e_step: The pass over the rows that the start is on.
        tolerance: The gain, in nats, that is too small to matter.
        ascents: The optimizer of each kind of numerical site that the model has. Trying a value of the
            "statistics" sites needs only the sums of the last pass, but each value of the "rows" sites takes a pass.
        is_careful: Whether the optimizers need strong evidence to stop.
    """

    solver: Solver
    e_step: EStep
    tolerance: float
    ascents: Mapping[str, Ascent]
    is_careful: bool = True

    @property
    def settled(self) -> bool:
        """Whether every optimizer found no more to gain in its last climb."""
        return all(ascent.settled for ascent in self.ascents.values())

    @property
    def can_leap(self) -> bool:
        """Whether the path is smooth, so that it can be extrapolated."""
        return self.e_step.operation.sums_out

    def scale(self, free: np.ndarray) -> np.ndarray:
        """Roughly, the standard deviation of each parameter of the numerical sites."""
        numerical = self.solver.derivation.problem.numerical
        size = len(self.solver.centre)
        scale = np.sum([np.where(ascent.moving, ascent.scale, 0.0) for ascent in self.ascents.values()], 0)
        scale[numerical.varying] = np.exp(free[size : size + len(numerical.varying)])
        return scale

    def for_trial(self, e_step: EStep, tolerance: float) -> "Stepper":
        """A plain stepper on these rows, which has what this one has learned of the curvature."""
        return Stepper(self.solver, e_step, tolerance, self.ascents, self.is_careful)

    def with_ascent(self, kind: str, ascent: Ascent) -> "Stepper":
        return replace(self, ascents={**self.ascents, kind: ascent})

    def step(self, estimate: Estimate, max_passes: float = np.inf) -> Step:
        """Take an M-step and then an E-step."""
        return _after_e_step(self.precise_m_step(estimate), max_passes)

    def step_from(
        self, estimate: Estimate, statistics: Statistics, sweeps: int = 1, max_passes: float = np.inf
    ) -> Estimate | None:
        """A step from any statistics, as after a leap or a move, or None if they are not valid or no pass is left.

        Invalid statistics can send an optimizer to infinity, so what it learns from them is not returned.
        """
        if max_passes < 1:
            return None
        found = self.m_step(estimate.state, statistics, sweeps)
        if not (is_sound(found.expected) and same_support(found.expected.modeless, estimate.modeless)):
            return None
        try:
            return _after_e_step(found, max_passes).estimate
        except Failed:
            return None

    def exact(self, estimate: Estimate) -> Estimate:
        """The estimate with its true objective. A plain step gives that already, but an incremental one does not."""
        return estimate

    def m_step(self, state: State, statistics: Statistics, sweeps: int = 1, iterations: int = 10) -> MStep:
        """The M-step for all but the "rows" sites, with `sweeps` over the blocks and `iterations` of any optimizer."""
        if "statistics" not in self.ascents:
            state = self.solver.swept(state, statistics, sweeps)
            return MStep(self, state, self.solver.expectations(state, statistics), statistics)
        state = self.solver.swept(state, statistics, sweeps - 1)

        # Each trial makes the last sweep itself, so sites that are correlated with the blocks do not zigzag.
        def evaluate(free: np.ndarray) -> Evaluation:
            trial = self.solver.swept(state._replace(free=free), statistics)
            expected = self.solver.expectations(trial, statistics)
            return Evaluation(free, float(expected.bound), np.asarray(expected.slope), (trial, expected))

        # The next pass will move the goal, so within the loop most of the gain is enough.
        effort = self.effort(iterations, share=_ENOUGH_SHARE if sweeps == 1 else 0.0)
        ascent, top = climb(self.ascents["statistics"], evaluate, evaluate(np.asarray(state.free)), effort)
        best_state, expected = top.payload
        return MStep(self.with_ascent("statistics", ascent), best_state, expected, statistics)

    def precise_m_step(
        self, estimate: Estimate, labelled: list[Shards] | None = None, sweeps: int = 1, iterations: int = 10
    ) -> MStep:
        """The M-step, from statistics that are taken again about nearer origins if they were too imprecise for it.

        Such a pass only repeats the last one, and is not counted.
        """
        found = self.m_step(estimate.state, estimate.statistics, sweeps, iterations)
        for _ in range(_MOST_RECENTRINGS):
            if is_precise(found.expected) or self.e_step.unvisited:
                break
            # Without a prior, a component on one row has collapsed wherever its origin is.
            least_count = 0.0 if self.solver.problem.priors else 1.5
            origins, share_of_spread = bound.recentred(self.solver.problem, found.statistics, least_count)
            if not float(share_of_spread) < _LOST_SHARE:
                break
            again = self.look(estimate.state, found.statistics._replace(origins=origins), labelled)
            found = found.stepper.m_step(estimate.state, again.statistics, sweeps, iterations)
        if not is_sound(found.expected):
            raise Failed(diagnosis(self.solver.derivation, found.state, found.expected))
        return found

    def climb_rows(
        self, estimate: Estimate, labelled: list[Shards] | None, iterations: int, max_passes: float = np.inf
    ) -> Step:
        """Climb the objective itself in the "rows" sites. Each trial is a pass, which renews the responsibilities."""
        visited = [estimate]

        def evaluation_of(found: Estimate) -> Evaluation:
            return Evaluation(np.asarray(found.state.free), found.objective, self.slope(found), found)

        def evaluate(free: np.ndarray) -> Evaluation:
            if len(visited) >= max_passes:
                raise _OutOfPasses
            visited.append(self.look(estimate.state._replace(free=free), estimate.statistics, labelled))
            return evaluation_of(visited[-1])

        try:
            ascent, top = climb(self.ascents["rows"], evaluate, evaluation_of(estimate), self.effort(iterations))
            best = top.payload
        except _OutOfPasses:
            ascent = replace(self.ascents["rows"], settled=False)
            best = max((each for each in visited if np.isfinite(each.objective)), key=lambda each: each.objective)
        return Step(self.with_ascent("rows", ascent), best._replace(num_passes=len(visited)))

    def effort(self, iterations: int, share: float = 0.0) -> Effort:
        """How long an optimizer may climb, at this stepper's tolerance."""
        return Effort(iterations, self.tolerance / _TIGHTENING, share, self.is_careful)

    def look(
        self,
        state: State,
        statistics: Statistics,
        labelled: list[Shards] | None = None,
        expected: Expectations | None = None,
    ) -> Estimate:
        """The E-step at a state, about the origins of `statistics`. With `labelled`, it goes over those shards."""
        expected = expected or self.solver.expectations(state, statistics)
        totals = self.e_step.total(expected, statistics.origins, labelled or self.e_step.shards)
        objective = float(totals.log_likelihood) + self.e_step.log_base + float(expected.log_prior)
        if unvisited := self.e_step.unvisited:
            objective += unvisited.at(expected)
            totals = unvisited.added_to(totals)
        # A start's factors are point masses, whose entropy is not finite.
        entropy = float(expected.entropy)
        if labelled is None or np.isfinite(entropy):
            objective += entropy
        modeless = tuple(map(np.asarray, expected.modeless))
        return Estimate(state, objective, Statistics(totals.sums, statistics.origins), totals.draw_gradients, modeless)

    def look_at(self, free: np.ndarray, near: Estimate) -> Estimate:
        """The E-step at an estimate whose numerical sites are moved to `free`."""
        return self.look(near.state._replace(free=free), near.statistics)

    def slope(self, estimate: Estimate) -> np.ndarray:
        """The objective's gradient in the parameters of the numerical sites."""
        return np.asarray(self.solver.expectations(estimate.state, estimate.statistics, estimate.draw_gradients).slope)

    def log_joint(self, state: State) -> float:
        """The log density of the priors and the rows, less the base, or -inf if that is not finite."""
        expected = self.solver.expectations(state, self.e_step.blank)
        totals = self.e_step.total(expected, self.e_step.origins, self.e_step.shards)
        found = float(totals.log_likelihood) + float(expected.log_prior)
        return found if np.isfinite(found) else -np.inf


class _OutOfPasses(Exception):
    """The next trial of a climb would be one pass too many."""


def _after_e_step(m_step: MStep, max_passes: float) -> Step:
    """Complete a step: pass over the rows at the M-step's state, and then climb in any "rows" sites."""
    stepper, state, expected, statistics = m_step
    estimate = stepper.look(state, statistics, expected=expected)
    if not np.isfinite(estimate.objective):
        raise Failed(diagnosis(stepper.solver.derivation, state, expected))
    if "rows" in stepper.ascents:
        stepper, estimate = stepper.climb_rows(estimate, None, iterations=3, max_passes=max_passes)
    return Step(stepper, estimate._replace(natural=expected.natural, fitted_to=statistics.sums))


def same_support(first: tuple[Array, ...], second: tuple[Array, ...]) -> bool:
    """Whether two states have the same entries flagged as having no mode."""
    return all(
        not a.size or np.asarray(a).tobytes() == np.asarray(b).tobytes() for a, b in zip(first, second, strict=True)
    )
