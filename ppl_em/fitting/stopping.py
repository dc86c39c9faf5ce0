"""When a run has converged. The rule takes NumPy's numbers or JAX's tracers, so the compiled loop has the same one."""

from typing import Any, NamedTuple

import numpy as np

from ppl_em.backend import array_module

TINY_FALL = 1e-10  # A step that falls by less than this share of the objective may still be gaining digits.
_ROUNDING = 1e-13  # The objective's rounding error is this share of its size.
# Fast directions can hide a slow one, so the last gain is taken to go on for at least this many steps.
_HORIZON = 1000


class Goal(NamedTuple):
    """How far a run is iterated.

    Attributes:
        tolerance: It stops once the gain still to come is under this.
        is_trial: Whether it only has to show where it is heading, and so stops on weaker evidence.
        horizon: Its last gain is taken to go on for at least this many steps.
        least_leap_gain: Its leaps give way to plain steps once one gains less than this.
    """

    tolerance: float
    is_trial: bool
    horizon: float
    least_leap_gain: float

    @classmethod
    def of(cls, tolerance: float, is_trial: bool) -> "Goal":
        if is_trial:
            return cls(tolerance, is_trial, horizon=1.0, least_leap_gain=tolerance / 10)
        return cls(tolerance, is_trial, horizon=float(_HORIZON), least_leap_gain=tolerance / 100)


@np.errstate(all="ignore")
def gain_to_come(objectives: Any, before_leap: Any, least_steps: Any) -> Any:
    """Aitken's estimate of the gain that is left, given the `objectives` of an estimate and the next two.

    Gains that shrink by a ratio r have r / (1 - r) of the last still to come. The result is at least `least_steps`
    times the last gain, and at least the gain since `before_leap`, which is the objective before the last leap.
    """
    xp = array_module(objectives)
    first = objectives[1] - objectives[0]
    second = objectives[2] - objectives[1]
    cycle_gain = objectives[2] - before_leap
    steps_to_come = xp.maximum(second / (first - second), least_steps)
    forecast = xp.where(second >= first, np.inf, xp.maximum(cycle_gain, second * steps_to_come))

    noise = _ROUNDING * abs(objectives[2])
    if_only_noise = xp.where(cycle_gain > 4 * noise, cycle_gain, 0.0)
    return xp.where(xp.maximum(first, second) <= noise, if_only_noise, forecast)
