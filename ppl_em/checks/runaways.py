"""Estimates that have run off towards infinity, as under separation: the likelihood rises that way for ever."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppl_em.checks.flat_directions import SUSPECT, Flat, null_space
from ppl_em.checks.sensitivity import DensityFunction, Neighbourhood

_MOST_LOSS_GOING_OUT = 0.02  # A runaway that goes further loses less log likelihood than this.
_LEAST_LOSS_COMING_BACK = 0.1  # A runaway that comes all the way back loses more log likelihood than this.
# A direction is tried if its rows' slopes are shorter than the first of these, so that a doubling costs under 0.001.
# Rows that are tied on a steep boundary blur the slopes, so the second allows all the loss that a runaway may have.
_LEVEL_SLOPES = 0.03, np.sqrt(2 * _MOST_LOSS_GOING_OUT)
_LEAST_SHARE = 0.03  # A coordinate takes part in a step that moves it by this share of its value.
_FAR = 5.0  # A logarithm or a logit beyond this may be at an edge.
# A fit may stop where a response has a chance of 1e-4 of being mispredicted. Three more steps as long make that 1e-16.
_STEPS_TO_THE_LIMIT = 3
_STRIDE = np.log(4.0)  # This step in a logarithm or a logit multiplies the value or the odds by 4.

LogLikelihood = Callable[[np.ndarray], float]
LevelStep = Callable[[np.ndarray], tuple[np.ndarray, int]]  # It is `_level_step` for some chosen coordinates.


class Runaway(NamedTuple):
    """The way in which some estimates were heading."""

    step: np.ndarray  # It has an entry for each coordinate, which is 0 for those that have stopped.
    num_directions: int  # The number of independent directions in which they run.


def separation(
    near: Neighbourhood, slopes: np.ndarray, chosen: np.ndarray, flat: Flat, log_likelihood: LogLikelihood
) -> Runaway | None:
    """Find `chosen` coordinates that run to infinity together.

    The rows' `slopes` are for a doubling of each coordinate, and their squares sum to the information.
    """
    chosen = chosen & (near.reach > 0) & ~flat.is_unused
    for limit in _LEVEL_SLOPES:
        level_step = functools.partial(_level_step, near, slopes, flat, limit)
        if found := _runaway_among(near, chosen, level_step, log_likelihood):
            return found
    return None


def _runaway_among(
    near: Neighbourhood, chosen: np.ndarray, level_step: LevelStep, log_likelihood: LogLikelihood
) -> Runaway | None:
    """Take the level step of the chosen coordinates, and judge it by the likelihood itself."""
    step, _ = level_step(chosen)
    if not step.any():
        return None

    # A coefficient that happens to be near 0 can be doubled at no cost too, but then it can also be set to 0.
    top = log_likelihood(near.position)
    is_far = np.zeros(len(step), bool)
    for index in np.flatnonzero(np.abs(step) > _LEAST_SHARE * near.reach):
        alone = np.where(np.arange(len(step)) == index, step, 0.0)
        is_far[index] = log_likelihood(near.position - alone) < top - _LEAST_LOSS_COMING_BACK
    step, count = level_step(is_far)
    if not step.any():
        return None
    falls_coming_back = log_likelihood(near.position - step) < top - _LEAST_LOSS_COMING_BACK
    holds_going_out = log_likelihood(near.position + step) > top - _MOST_LOSS_GOING_OUT
    return Runaway(step, count) if falls_coming_back and holds_going_out else None


def num_saturated(near: Neighbourhood, off: Runaway, density: DensityFunction) -> int:
    """The number of directions that move the rows on the way back from a separation, and move none in its limit.

    Several directions may be lost though only one runs off, as a response that is predicted perfectly has no slope
    in any of them.
    """

    def back(position: np.ndarray) -> np.ndarray:
        return density(position - off.step)

    def limit(position: np.ndarray) -> np.ndarray:
        return density(position + _STEPS_TO_THE_LIMIT * off.step)

    steps = np.diag(near.slopes(back, is_central=False).steps)
    on_the_way_back = near.changes_along(back, steps)
    in_the_limit = near.changes_along(limit, steps)
    lengths = np.linalg.norm(on_the_way_back, axis=0)
    moves = lengths > 0
    flat_before = null_space(on_the_way_back[:, moves] / lengths[moves], SUSPECT)
    flat_after = null_space(in_the_limit[:, moves] / lengths[moves], SUSPECT)
    return max(flat_after.shape[1] - flat_before.shape[1], off.num_directions)


def at_an_edge(
    near: Neighbourhood, chosen: np.ndarray, of_sample: LogLikelihood, of_all_rows: LogLikelihood
) -> Runaway | None:
    """Find `chosen` constrained coordinates that each run to an edge of their support.

    Their slopes are not used, as a density with a dispersion near infinity is mostly rounding error over a short step.
    """
    step = np.zeros(len(chosen))
    for index in np.flatnonzero(chosen & (near.reach > _FAR)):
        outwards = (np.arange(len(chosen)) == index) * near.outwards
        if all(_is_at_an_edge(near.position, outwards, each) for each in (of_sample, of_all_rows)):
            step[index] = near.position[index]
    return Runaway(step, int(np.count_nonzero(step))) if step.any() else None


def _is_at_an_edge(position: np.ndarray, outwards: np.ndarray, log_likelihood: LogLikelihood) -> bool:
    """Whether the likelihood is level near the position along the axis `outwards`, and lower where that axis is 0."""
    top = log_likelihood(position)

    def is_level(strides: float) -> bool:
        return log_likelihood(position + strides * _STRIDE * outwards) > top - _MOST_LOSS_GOING_OUT

    at_zero = position * (outwards == 0)
    falls_coming_back = log_likelihood(at_zero) < top - _LEAST_LOSS_COMING_BACK
    # Further out the rounding may be worse still. A long level stretch inwards then shows how far it has come.
    return falls_coming_back and is_level(-1) and (is_level(1) or is_level(-3))


def _level_step(
    near: Neighbourhood, slopes: np.ndarray, flat: Flat, limit: float, chosen: np.ndarray
) -> tuple[np.ndarray, int]:
    """The step that comes nearest to doubling the chosen coordinates, within the directions of level likelihood.

    The number of those directions is returned with it.
    """
    reach = near.reach[chosen]
    step = np.zeros(len(chosen))
    # Directions that are flat both ways are reported as ridges, so they are excluded here.
    flat_steps = flat.units[:, None] * flat.within(chosen)
    ridges, _ = np.linalg.qr(flat_steps[chosen] / reach[:, None])
    level = null_space(np.vstack([slopes[:, chosen], ridges.T]), limit)
    step[chosen] = reach * (level @ (level.T @ near.outwards[chosen]))
    return step, level.shape[1]
