"""Take most steps on a few rows, corrected by the last pass over all of them.

The few rows' objective gets a term that is linear in the natural parameters, and gives it the value and the gradient
that all the rows had. So only the curvature is estimated, and the optimum is that of all the rows. A row whose
component is certain adds no curvature, and can be left out.
"""

import contextlib
import copy

import jax
import numpy as np

from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Failed, OutOfPasses
from ppl_em.updates.e_step import EStep, Memory

_MOST_ROUNDS = 20
_MOST_STEPS = 60
_SETTLED = 1e-3  # Of the tolerance, as in a run's own rule.
_WORST_ERROR = 0.2  # Of a round's forecast. Beyond it, the rounds are no quicker than accelerated steps.


def hasten(run: Run, few_rows: EStep, tolerance: float) -> None:
    """Each round costs one pass over all the rows. They go on until the run has converged, or one goes badly."""
    run.stepper.tolerance = tolerance
    error, least = 0.1, _SETTLED * tolerance
    with contextlib.suppress(Failed, OutOfPasses):
        for _ in range(_MOST_ROUNDS):
            before, inner = run.objective, _corrected(run, few_rows)
            inner.approach(np.inf, np.inf, 1)
            # A round leaves about the square of its error, however closely it is solved.
            inner.advance(max(max(error**2, 1e-4) * (inner.objective - before), 10 * least), np.inf, _MOST_STEPS)
            if (forecast := inner.objective - before) < least and inner.converged:
                run.declare_converged()
                break
            run.stepper.ascents = inner.stepper.ascents
            is_better = run.offer(run.stepper.leap(inner.estimate, inner.estimate.statistics))
            if not is_better or (error := abs((run.objective - before) / max(forecast, least) - 1)) > _WORST_ERROR:
                break


def _corrected(run: Run, few_rows: EStep) -> Run:
    here, stepper = run.estimate, run.stepper.fork(copy.copy(few_rows), run.stepper.tolerance)
    expected = run.expected()
    own = stepper.look(here.state, here.statistics, expected=expected)
    sums, of_draws = jax.tree.map(np.subtract, *((each.statistics.sums, each.of_draws) for each in (here, own)))
    rest = Memory(here.statistics._replace(sums=sums), 0.0, of_draws)
    stepper.e_step.memory = rest._replace(constant=here.objective - own.objective - rest.at(expected))
    return Run(stepper, here, lambda _: None)
