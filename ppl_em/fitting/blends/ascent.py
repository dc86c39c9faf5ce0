"""Iterate the steps of a `Problem`, with Nesterov's momentum in the logarithms of the factors' parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ppl_em.errors import FitError, quoted
from ppl_em.fitting.blends.factors import TINY
from ppl_em.fitting.blends.problem import Evaluation, Problem, State

_MOST_RATIO = 2.0  # A leap changes no parameter by more than this factor.
_WINDOW = 5  # A run has converged once this many steps together gain less than the tolerance.


class Run(NamedTuple):
    """One start, as far as it has gone.

    Attributes:
        last_target: Where the step before this one led, without its momentum.
        streak: The steps since the momentum was last dropped.
    """

    here: Evaluation
    history: tuple[float, ...]
    num_passes: int = 1
    last_target: State | None = None
    streak: int = 0
    converged: bool = False

    @classmethod
    def of(cls, problem: Problem, state: State) -> "Run":
        here = problem.evaluated(state)
        if not np.isfinite(here.objective):
            sites = quoted([side.name for side in problem.blending.sides])
            raise FitError(f"The objective is {here.objective} at the first values of {sites}. Check their priors.")
        return cls(here, (here.objective,))


def ascending(problem: Problem, run: Run, tolerance: float, max_passes: int) -> Iterator[Run]:
    """Yield the run after each step. Its last step has no momentum, so the final state holds true expected counts."""
    run = run._replace(converged=False)
    while not run.converged and run.num_passes < max_passes:
        recent = run.history[-1 - _WINDOW :]
        has_settled = len(recent) > _WINDOW and recent[-1] - recent[0] < tolerance
        may_leap = not has_settled and run.num_passes + 3 <= max_passes
        following = _advanced(problem, run, may_leap)
        run = following._replace(converged=has_settled and following.here.objective - run.here.objective < tolerance)
        yield run


def _advanced(problem: Problem, run: Run, may_leap: bool) -> Run:
    """Take the boldest step that does not lower the objective. The plain one can do so only by rounding."""
    plain = run.here.following
    target = problem.with_better_priors(plain) if problem.hyperparameters.names and may_leap else plain
    num_passes = run.num_passes
    if may_leap and run.last_target is not None:
        momentum = (run.streak + 1) / (run.streak + 4)
        here = problem.evaluated(_beyond(target, run.last_target, momentum))
        num_passes += 1
        if here.objective >= run.here.objective:
            return Run(here, (*run.history, here.objective), num_passes, target, run.streak + 1)
    here = problem.evaluated(target)
    if target is not plain and not here.objective >= run.here.objective:
        num_passes += 1
        here = problem.evaluated(plain)
    return Run(here, (*run.history, here.objective), num_passes + 1, here.state)


def _beyond(target: State, before: State, momentum: float) -> State:
    def extrapolated(now: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        ratio = np.clip(now / earlier, 1 / _MOST_RATIO, _MOST_RATIO)
        return np.maximum(now * ratio**momentum, TINY)

    blends, topics = jax.tree.map(extrapolated, target[:2], before[:2])
    return State(blends, topics, target.priors)
