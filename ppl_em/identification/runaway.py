"""Estimates that have run off towards infinity, as under separation: the likelihood rises that way for ever."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppl_em.identification.flat import Flat, null_space
from ppl_em.identification.sensitivity import Neighbourhood

# In log likelihood. Doubling such an estimate costs under the first, and setting it to 0 costs over the second.
_LEVEL, _STEEP = 0.01, 0.1
_LEAST_SLOPE = 0.03  # A direction whose rows' slopes have less than this length is tried.


class Runaway(NamedTuple):
    """The way in which the estimates were heading."""

    step: np.ndarray  # For each coordinate. It is 0 for those that have stopped.
    count: int  # Of the independent directions.


def runaway(
    near: Neighbourhood,
    slopes: np.ndarray,
    is_free: np.ndarray,
    flat: Flat,
    log_likelihood: Callable[[np.ndarray], float],
) -> Runaway | None:
    """Among the coordinates that `is_free` marks. The squares of the rows' `slopes` sum to the information."""
    suspects = is_free & (near.reach > 0) & ~flat.is_unused
    step, _ = _level_step(near, slopes, suspects, flat)
    if not step.any():
        return None

    # A coefficient that happens to be near 0 can be doubled at no cost too, but then it can also be set to 0.
    top, is_far = log_likelihood(near.position), np.zeros(len(step), bool)
    for index in np.flatnonzero(np.abs(step) > _LEAST_SLOPE * near.reach):
        alone = np.where(np.arange(len(step)) == index, step, 0.0)
        is_far[index] = not log_likelihood(near.position - alone) > top - _STEEP
    step, count = _level_step(near, slopes, is_far, flat)
    if not step.any() or log_likelihood(near.position - step) > top - _STEEP:
        return None
    # Far out the density may be rounding error, or not finite.
    is_level = any(log_likelihood(near.position + share * step) > top - _LEVEL for share in (1.0, -0.25))
    return Runaway(step, count) if is_level else None


def _level_step(near: Neighbourhood, slopes: np.ndarray, chosen: np.ndarray, flat: Flat) -> tuple[np.ndarray, int]:
    """What comes nearest to doubling the chosen coordinates at no cost, and the number of such level directions."""
    reach, step = near.reach[chosen], np.zeros(len(chosen))
    # Those that are flat in both directions are named already.
    ridges, _ = np.linalg.qr((flat.units[:, None] * flat.within(chosen))[chosen] / reach[:, None])
    level = null_space(np.vstack([slopes[:, chosen] * reach, ridges.T]), _LEAST_SLOPE)
    step[chosen] = reach * (level @ (level.T @ near.outwards[chosen]))
    return step, level.shape[1]
