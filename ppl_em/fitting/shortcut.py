"""Take most steps on a few rows, corrected by the last pass over all of them.

The few rows' objective gets a term that is linear in the natural parameters, and gives it the value and the gradient
that all the rows had. So only the curvature is estimated, and the optimum is that of all the rows. A row whose
component is certain adds no curvature, and can be left out.
"""

from dataclasses import replace

import jax
import numpy as np

from ppl_em.fitting.convergence import converged, stepped
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Failed
from ppl_em.updates.e_step import EStep, UnvisitedRows

_SETTLED = 1e-3  # A gain under this share of the tolerance shows convergence, as in a run's own rule.
_LEAST_SHARE_LEFT = 1e-4  # A round is solved no more closely than this share of its first step's gain.


def converged_on_few_rows(run: Run, few_rows: EStep, tolerance: float) -> Run:
    """Take rounds of steps on the few rows, until the run has converged or a round goes badly.

    Each round forecasts a gain, and one pass over all the rows then shows the forecast's relative error.
    """
    run = replace(run, stepper=replace(run.stepper, tolerance=tolerance))
    least_gain = _SETTLED * tolerance
    error = POLICY.first_forecast_error
    while run.passes_left > 0:
        before = run.objective
        try:
            inner = stepped(_corrected(run, few_rows))
            # A round leaves about the square of its error, however closely it is solved.
            gain_left = max(error**2, _LEAST_SHARE_LEFT) * (inner.objective - before)
            inner = converged(inner, max(gain_left, 10 * least_gain), POLICY.finalist_steps)
        except Failed:
            break
        forecast = inner.objective - before
        if forecast < least_gain and inner.converged:
            return run.proven(tolerance)

        run = replace(run, stepper=replace(run.stepper, ascents=inner.stepper.ascents))
        run = run.after_leap(run.leap_from(inner.estimate, inner.estimate.statistics))
        actual_gain = run.objective - before
        error = abs(actual_gain / max(forecast, least_gain) - 1)
        if error > POLICY.worst_forecast_error:
            break
    return run


def _corrected(run: Run, few_rows: EStep) -> Run:
    """A run on the few rows whose objective has the value and gradient of all the rows at this run's estimate."""
    here = run.estimate
    stepper = run.stepper.for_trial(few_rows, run.stepper.tolerance)
    expected = run.expected()
    own = stepper.look(here.state, here.statistics, expected=expected)
    sums = jax.tree.map(np.subtract, here.statistics.sums, own.statistics.sums)
    draw_gradients = jax.tree.map(np.subtract, here.draw_gradients, own.draw_gradients)
    rest = UnvisitedRows(here.statistics._replace(sums=sums), 0.0, draw_gradients)
    rest = rest._replace(constant=here.objective - own.objective - rest.at(expected))
    return Run(replace(stepper, e_step=few_rows.with_unvisited(rest)), here)
