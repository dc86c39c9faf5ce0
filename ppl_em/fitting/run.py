"""The one loop: steps, leaps, and the rule for stopping."""

import contextlib
from collections.abc import Callable

import numpy as np

from ppl_em.fitting.acceleration import Accelerator
from ppl_em.fitting.funnels import FunnelWatch
from ppl_em.fitting.stepping import Estimate, Failed, OutOfPasses, Stepper, same_support
from ppl_em.updates.bound import Expectations, central_point
from ppl_em.updates.e_step import EStep

_ROUNDING = 1e-13  # The objective's rounding error is this share of its size.
_WORST_FALL = 1e-7  # Rounding may explain a fall of this share of the objective's size plus the number of rows.
# Fast directions can hide a slow one, so the last gain is taken to go on for at least this many steps.
_HORIZON = 1000
_TRICKLE = 8  # A run has converged if this many steps together gain far less than the objective's error.


class Run:
    """One start. `history` never falls: a step that would lower it is not taken."""

    def __init__(self, stepper: Stepper, estimate: Estimate, on_step: Callable[[float], None]) -> None:
        self.stepper = stepper
        self.estimate = estimate
        self.on_step = on_step
        self._accelerator = Accelerator()
        self._funnels = FunnelWatch(stepper.solver.derivation)
        self._earlier: list[float] = []
        self.history: list[float] = []
        self.move_to(stepper.e_step)

    @property
    def objective(self) -> float:
        return self.history[-1] if self.history else -np.inf

    @property
    def latest_history(self) -> list[float]:
        """The history on its present rows, or on those that it had before if it has taken no step on these."""
        return self.history or self._earlier

    @property
    def is_out_of_passes(self) -> bool:
        return self.stepper.passes >= self.stepper.limit

    def expected(self) -> Expectations:
        return self.stepper.solver.expectations(self.estimate.state, self.estimate.statistics)

    def move_to(self, e_step: EStep) -> None:
        """Go on with other rows, as if the statistics so far were a start."""
        self.stepper.e_step = e_step
        self.stepper.passes = 0
        self._earlier = self.latest_history
        self.history = []
        self.converged = False
        self._final_tolerance = np.inf

    def iterate_to_convergence(self, tolerance: float, max_passes: float, max_steps: float = np.inf) -> None:
        """Step and leap until the gain still to come is under `tolerance`. If that is 0, take plain steps to the limit.

        A run with a limit on its steps is only a trial, and stops on weaker evidence.
        """
        if self._final_tolerance <= tolerance:
            return
        is_trial = max_steps < np.inf
        horizon = 1 if is_trial else _HORIZON
        least_leap = tolerance / 10 if is_trial else tolerance / 100
        self.stepper.tolerance = tolerance
        self.stepper.limit = max_passes
        self.stepper.set_careful(not is_trial)
        self.converged = False
        stop = len(self.history) + max_steps
        try:
            if not self.history:
                self._step()
            before_leap = self.objective
            while not self.converged and len(self.history) < stop:
                if is_trial:  # Only the last leap counts.
                    before_leap = max(before_leap, *self.history[-2:-1], -np.inf)
                trail = [self.estimate, self._step(), self._step()]
                self._funnels.check(self.stepper.solver, self.estimate)
                if tolerance and all(_comparable(trail[0], later) for later in trail[1:]):
                    self.converged = self._remaining(trail, before_leap, horizon) < tolerance and self.stepper.settled
                    self.converged |= self._is_lost_in_noise
                    before_leap = self.objective
                    if not self.converged and self.stepper.can_leap:
                        self._accelerator.leap(self.stepper, trail, self.offer, least_leap)
        except OutOfPasses:
            pass
        if self.converged and not is_trial:
            self.declare_converged()

    def declare_converged(self) -> None:
        """Mark the run as converged to the stepper's tolerance. It takes no more steps unless something moves it."""
        self.converged = True
        self._final_tolerance = self.stepper.tolerance

    def step_while_gaining(self, least_gain: float, max_passes: float, max_steps: int) -> None:
        """Take up to `max_steps` plain steps, and stop after one that gains less than `least_gain`."""
        self.stepper.limit = max_passes
        self.converged = False
        with contextlib.suppress(OutOfPasses):
            for _ in range(max_steps):
                before = self.objective
                if self._step().objective - before < least_gain:
                    break

    def try_to_reach(self, goal: float, tolerance: float, max_steps: int) -> None:
        """Iterate until the objective passes `goal`, or its pace could not bring it there in the remaining steps."""
        self.iterate_to_convergence(tolerance, np.inf, 1)
        while self.objective <= goal and not self.converged:
            steps_left = max_steps - len(self.history)
            if steps_left <= 0:
                break
            self.iterate_to_convergence(tolerance, np.inf, 2)
            pace = np.diff(self.history[-3:]).max(initial=0.0)
            if self.objective + steps_left * pace < goal:
                break

    def attempt(self, work: Callable[[], object]) -> bool:
        """Do the work, and say whether it went well. If it fails, as in a collapse, the run is put back as it was."""
        stepper = self.stepper
        saved = self.estimate, list(self.history), self.converged, stepper.passes, stepper.copied_ascents()
        try:
            work()
        except Failed:
            self.estimate, self.history, self.converged, stepper.passes, stepper.ascents = saved
            self._final_tolerance = np.inf
            return False
        return True

    def offer(self, candidate: Estimate | None) -> bool:
        """Take an estimate that was reached some other way, if it is no worse."""
        if candidate is None or not same_support(candidate.modeless, self.estimate.modeless):
            return False
        if better := candidate.objective >= self.objective:
            self._accept(candidate)
        return better

    def _step(self) -> Estimate:
        candidate = self.stepper.step(self.estimate)
        if not same_support(candidate.modeless, self.estimate.modeless):
            self.history.clear()  # An emptied component takes its prior's term out of the objective.
        fall = self.objective - candidate.objective
        if not self._can_explain(fall, candidate):
            raise Failed(
                "the objective fell, which only a loss of precision can cause. Look for a component that has"
                " collapsed, or nearly collinear columns, and give the scales a prior that keeps them from zero"
            )
        if fall > 0:  # The fall is rounding. The state may still be gaining digits, so it is kept.
            is_tiny = fall < 1e-10 * abs(self.objective)
            candidate = candidate._replace(objective=self.objective) if is_tiny else self.estimate
        self._accept(candidate)
        return candidate

    def _can_explain(self, fall: float, candidate: Estimate) -> bool:
        """Whether rounding, or the error that the structures state at the two estimates, accounts for a fall."""
        derivation = self.stepper.solver.derivation
        program = derivation.program
        unexplained = fall - _WORST_FALL * (abs(self.objective) + program.total_frequency)
        if not unexplained > program.allowed_error:
            return True
        points = [central_point(derivation, each.state) for each in (self.estimate, candidate)]
        errors = [accuracy.check(program, point).error for accuracy in program.accuracies for point in points]
        # A check measures the gap to a closer sum, which may itself be off by as much again.
        return unexplained <= 2 * sum(errors)

    def _accept(self, estimate: Estimate) -> None:
        self.estimate = estimate
        self._final_tolerance = np.inf
        self.history.append(estimate.objective)
        self.on_step(estimate.objective)

    @property
    def _is_lost_in_noise(self) -> bool:
        """A quadrature's gradient is not quite that of its value, so the last gains can trickle on for ever."""
        least = self.stepper.solver.derivation.program.allowed_error / 1000
        return len(self.history) > _TRICKLE and self.history[-1] - self.history[-1 - _TRICKLE] < least

    def _remaining(self, trail: list[Estimate], before_leap: float, horizon: int) -> float:
        """Aitken's estimate: gains that shrink by a ratio r have r / (1 - r) of the last still to come."""
        first, second = np.diff([estimate.objective for estimate in trail])
        cycle = trail[-1].objective - before_leap
        noise = _ROUNDING * abs(trail[-1].objective)
        if max(first, second) <= noise:
            return cycle if cycle > 4 * noise else 0.0
        if second >= first:
            return np.inf
        return max(cycle, second * max(second / (first - second), horizon, *self._accelerator.lengths))


def _comparable(first: Estimate, second: Estimate) -> bool:
    """Whether two estimates share their origins and their modeless entries, so that one can extrapolate from both."""
    origins = zip(first.statistics.origins, second.statistics.origins, strict=True)
    return same_support(first.modeless, second.modeless) and all(a is b for a, b in origins)
