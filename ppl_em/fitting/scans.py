"""Look along a line for a higher value, where the gradient is no guide."""

from collections.abc import Callable

import numpy as np

from ppl_em.fitting.run import Run

_LEAST_GAIN = 1e-9  # A smaller gain may be rounding, whatever the tolerance.


def best_along(value: Callable[[np.ndarray], float], start: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The position with the highest value, of `start` and those that the steps lead to. Each step is a row."""
    return max([start, *(start + steps)], key=lambda position: np.nan_to_num(value(position), nan=-np.inf))


def least_gain(run: Run) -> float:
    """The least gain that is worth a move."""
    return max(run.stepper.tolerance, _LEAST_GAIN)


def with_numerical_sites_at(free: np.ndarray, run: Run) -> Run | None:
    """The run with its numerical sites moved to `free`, or None unless that gains."""
    if np.array_equal(free, run.estimate.state.free):
        return None
    return run.moved_to(run.stepper.look_at(free, run.estimate), least_gain(run))
