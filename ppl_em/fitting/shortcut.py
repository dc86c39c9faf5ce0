"""Take most steps on a few rows, corrected by the last pass over all of them.

The few rows' objective gets a term that is linear in the natural parameters, and gives it the value and the gradient
that all the rows had. So only the curvature is estimated, and the optimum is that of all the rows. A row whose
component is certain adds no curvature, and can be left out.
"""

import contextlib
import copy

import jax
import numpy as np

from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Failed, OutOfPasses
from ppl_em.updates.e_step import EStep, Memory

_SETTLED = 1e-3  # A gain under this share of the tolerance shows convergence, as in a run's own rule.


def converge_on_few_rows(run: Run, few_rows: EStep, tolerance: float) -> None:
    """Take rounds of steps on the few rows, until the run has converged or a round goes badly.

    Each round costs one pass over all the rows.
    """
    run.stepper.tolerance = tolerance
    error = POLICY.first_forecast_error
    least = _SETTLED * tolerance
    with contextlib.suppress(Failed, OutOfPasses):
        for _ in range(POLICY.most_shortcut_rounds):
            before = run.objective
            inner = _corrected(run, few_rows)
            inner.step_while_gaining(np.inf, np.inf, 1)
            first_gain = inner.objective - before
            # A round leaves about the square of its error, however closely it is solved.
            share_left = max(error**2, 1e-4)
            inner.iterate_to_convergence(max(share_left * first_gain, 10 * least), np.inf, POLICY.shortcut_steps)
            forecast = inner.objective - before
            if forecast < least and inner.converged:
                run.declare_converged()
                break
            run.stepper.ascents = inner.stepper.ascents
            is_better = run.offer(run.stepper.leap(inner.estimate, inner.estimate.statistics))
            if not is_better:
                break
            error = abs((run.objective - before) / max(forecast, least) - 1)
            if error > POLICY.worst_forecast_error:
                break


def _corrected(run: Run, few_rows: EStep) -> Run:
    """A run on the few rows whose objective has the value and gradient of all the rows at this run's estimate."""
    here = run.estimate
    stepper = run.stepper.fork(copy.copy(few_rows), run.stepper.tolerance)
    expected = run.expected()
    own = stepper.look(here.state, here.statistics, expected=expected)
    sums = jax.tree.map(np.subtract, here.statistics.sums, own.statistics.sums)
    of_draws = jax.tree.map(np.subtract, here.of_draws, own.of_draws)
    rest = Memory(here.statistics._replace(sums=sums), 0.0, of_draws)
    stepper.e_step.memory = rest._replace(constant=here.objective - own.objective - rest.at(expected))
    return Run(stepper, here, lambda _: None)
