"""Find how far to go along an uphill direction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MOST_BACKTRACKS = 20
# A backtrack keeps between these shares of the step, so that a poor parabola can neither stall it nor collapse it.
_LEAST_KEPT = 0.1
_MOST_KEPT = 0.5
_SUFFICIENT_GAIN = 1e-4  # Armijo's condition asks for this share of the gain that the slope promises.
_STILL_STEEP = 0.9  # A step was too short if this share of the slope is left at its end, as in Wolfe's condition.
_GROWTH = 4  # Such a step is made this many times longer.
_LONGEST = 1e6  # No step grows beyond this many times the direction.
_ROUNDING = 1e-13  # A gain under this share of the value cannot be seen.


class Evaluation(NamedTuple):
    """A position, with the function's value and gradient there. The `payload` is the caller's own."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    payload: Any = None

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


Evaluate = Callable[[np.ndarray], Evaluation]


def line_search(
    evaluate: Evaluate, start: Evaluation, direction: np.ndarray, longest: float, shortest: float = 0.0
) -> Evaluation | None:
    """Backtrack along the direction to a point that meets Armijo's condition, or return None.

    `longest` and `shortest` limit the step, in multiples of the direction.
    """
    slope = float(direction @ start.gradient)
    length = min(1.0, longest)
    for num_backtracks in range(_MOST_BACKTRACKS):
        trial = evaluate(start.position + length * direction)
        gain = trial.value - start.value if trial.is_finite else -np.inf
        promised = length * slope
        if gain >= _SUFFICIENT_GAIN * promised:
            if num_backtracks:
                return trial
            return _lengthened(evaluate, start, direction, trial, length, min(longest, _LONGEST))
        if promised < _ROUNDING * abs(start.value) or length < shortest:
            break
        # This is the peak of the parabola that has the first slope and passes through the trial.
        peak = promised / (2 * (promised - gain))
        length *= np.clip(peak, _LEAST_KEPT, _MOST_KEPT)
    return None


def _lengthened(
    evaluate: Evaluate, start: Evaluation, direction: np.ndarray, best: Evaluation, length: float, longest: float
) -> Evaluation:
    """Go on beyond `best` while the slope has hardly eased, which shows that the curvature was overrated."""
    slope = float(direction @ start.gradient)
    while best.gradient @ direction > _STILL_STEEP * slope and _GROWTH * length <= longest:
        length *= _GROWTH
        further = evaluate(start.position + length * direction)
        if not (further.is_finite and further.value > best.value):
            break
        best = further
    return best
