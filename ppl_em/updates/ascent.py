"""Limited-memory BFGS for a function that changes a little between calls.

Successive M-steps maximize nearly the same function. Keeping the curvature from one to the next makes
each cost two or three evaluations, which the optimizers of SciPy and Optax cannot do across calls when
an evaluation is a threaded pass driven from the host.

A direction's *promise* is the slope along it, which is twice the gain of an exact Newton step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from ppl_em.updates.line_search import Evaluate, Evaluation, line_search

_MEMORY = 24  # This many pairs of a step and its change in the gradient are kept.
_LONG_MEMORY = 100  # More are kept under a metric, since a covariance matrix has many more parameters.
_LONGEST_LOG_STEP = 2.0  # In unconstrained units. Further out a constrained coordinate may be flat, with no way back.
_MOST_GROUPS = 32  # The coordinates are split into at most this many groups. One evaluation measures a group.
_FIRST_INTERVAL = 25  # The scales are measured again after this many iterations, and the interval then doubles.
_MOST_BLOCKED = 20  # The ascent gives up once the blocked line searches outnumber the others by this many.
_LEAST_PROMISE = 1e-14  # A promise under this share of the value is not worth a line search.
_ROUNDING = 1e-12  # A change under this share of a value or a coordinate may be lost to rounding.
_NOISY_SHARE = 0.05  # Where a promise may be noise, a gain or a step under this share of the full one ends the search.
_DIFFERENCE_STEP = 1e-3  # The finite difference that measures a curvature spans this share of the coordinate's scale.
_REMEASURE_DECADES = 2.5  # A measurement that moves the scales this far is near its cap of 3 decades, and is repeated.

Metric = Callable[[np.ndarray, np.ndarray], np.ndarray]  # It takes a position and a gradient, and gives a step.


class Effort(NamedTuple):
    """How long one climb goes on.

    Attributes:
        iterations: The most steps that it takes.
        tolerance: It has settled once the gain still to come is under this.
        share: It also stops, but not settled, once that gain is under this share of what it has gained.
        is_careful: If not, it measures the scales less often, and stops on weaker evidence.
    """

    iterations: int
    tolerance: float
    share: float = 0.0
    is_careful: bool = True


@dataclass(frozen=True, eq=False)
class Ascent:
    """What is known of a function's curvature. Each array has shape (coordinates,).

    Attributes:
        moving: Which coordinates the climb may change.
        measured: Which of those have their scale corrected from the curvature.
        bounded: Which coordinates stand for a constrained value.
        scale: A guess at each coordinate's standard deviation.
        metric: It replaces the scales for the parameters of a Gaussian, which holds its own.
        noise: A promise under this may be the gradient's own error.
        may_meet_walls: Whether the function is an average over draws, of a density that may jump. A *wall* is such
            a jump, which blocks a line search.
        settled: Whether the last climb stopped because no more gain could be had.
        pairs: The latest steps, each with the change that it made in the gradient.
        age: The iterations since the scales were measured, or None if they must be measured now.
        gained: How far the value has risen since they were measured.
        is_stale: Whether the function has changed so much that they must be measured before a stop.
        interval: The iterations between one measurement and the next.
        num_blocked: By how many the recent line searches that met a wall outnumber those that did not.
        num_deals: How often the coordinates have been split into random groups. It seeds the next split.
    """

    moving: np.ndarray
    measured: np.ndarray
    bounded: np.ndarray
    scale: np.ndarray
    metric: Metric | None = None
    noise: float = 0.0
    may_meet_walls: bool = False
    settled: bool = False
    pairs: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    age: int | None = None
    gained: float = 0.0
    is_stale: bool = False
    interval: int = _FIRST_INTERVAL
    num_blocked: int = 0
    num_deals: int = 0

    @classmethod
    def of_everything(cls, bounded: np.ndarray, scale: np.ndarray, noise: float = 0.0) -> "Ascent":
        """An ascent that moves and measures every coordinate."""
        everything = np.ones(len(scale), bool)
        return cls(everything, everything, bounded, scale, noise=noise)

    def with_scales_of(self, other: "Ascent") -> "Ascent":
        """Take another start's scales, to save measuring. A careful climb measures its own before it stops."""
        return replace(self, scale=np.where(self.measured, other.scale, self.scale), age=1, gained=np.inf)


@np.errstate(all="ignore")
def climb(ascent: Ascent, evaluate: Evaluate, start: Evaluation, effort: Effort) -> tuple[Ascent, Evaluation]:
    """Step uphill from `start`, and return what is then known of the curvature, with the highest point."""
    if not start.is_finite or ascent.num_blocked > _MOST_BLOCKED:
        return replace(ascent, settled=True), start
    ascent = replace(ascent, settled=False)
    here = start
    for _ in range(effort.iterations):
        ascent = _measured_if_due(ascent, evaluate, here, effort.is_careful)
        direction = _direction(ascent, here)
        if _has_outdated_pairs(ascent, here, direction):
            ascent = replace(ascent, pairs=())
            direction = _direction(ascent, here)
        gain_to_come = direction @ here.gradient / 2
        if effort.tolerance < gain_to_come < effort.share * (here.value - start.value):
            break
        ascent, here = _step(ascent, evaluate, here, direction, effort)
        if ascent.settled:
            break
    return ascent, here


def _step(
    ascent: Ascent, evaluate: Evaluate, here: Evaluation, direction: np.ndarray, effort: Effort
) -> tuple[Ascent, Evaluation]:
    """Search along the direction. If that fails, forget the curvature, or else try the coordinates apart."""
    tolerance = effort.tolerance
    promise = float(direction @ here.gradient)
    is_promising = _LEAST_PROMISE * abs(here.value) < promise < np.inf
    found = _search(ascent, evaluate, here, direction) if is_promising else None
    gain = found.value - here.value if found else 0.0
    ascent = _noting_walls(ascent, gain, promise)
    if promise < ascent.noise and gain < _NOISY_SHARE * promise:
        return replace(ascent, settled=True), found or here

    # A step that gains almost none of a large promise is only creeping along a wall, so it counts as a failure.
    if found and gain >= min(tolerance, 1e-6 * promise):
        ascent = _remembering(ascent, here, found)
        is_settled = max(promise / 2, gain) < tolerance
    elif promise < max(2 * tolerance, _ROUNDING * abs(here.value)):
        found = here
        is_settled = True
    elif ascent.pairs or ascent.age:
        return replace(ascent, pairs=(), age=None), here
    elif effort.is_careful:
        ascent, found = _one_group_at_a_time(ascent, evaluate, here)
        is_settled = found.value - here.value <= tolerance
    else:
        found = here
        is_settled = True
    return (_stopping(ascent, found, effort.is_careful) if is_settled else ascent), found


def _stopping(ascent: Ascent, here: Evaluation, is_careful: bool) -> Ascent:
    """Settle, or ask for new scales if the old ones are stale or were measured at a much lower value."""
    has_come_far = is_careful and ascent.gained > max(1.0, 1e-3 * abs(here.value))
    if ascent.is_stale or has_come_far:
        return replace(ascent, age=None)
    return replace(ascent, settled=True)


def _has_outdated_pairs(ascent: Ascent, here: Evaluation, direction: np.ndarray) -> bool:
    """Whether the direction promises less than any Hessian with the measured diagonal could, so the pairs are outdated.

    In n coordinates, a Newton step promises at least 1/n of what the diagonal alone does. The test allows a further
    factor of ten for the error of the scales.
    """
    promise = direction @ here.gradient
    return bool(promise * ascent.moving.sum() < 0.1 * here.gradient @ _preconditioned(ascent, here, here.gradient))


def _noting_walls(ascent: Ascent, gain: float, promise: float) -> Ascent:
    """Count the line searches that gain next to nothing of their promise.

    Where the density jumps, each of a Gaussian's fixed draws meets a wall, and it could edge along for ever.
    """
    if not ascent.may_meet_walls:
        return ascent
    is_blocked = promise > 1e-3 and gain < 1e-3 * min(promise, 1.0)
    return replace(ascent, num_blocked=ascent.num_blocked + 1 if is_blocked else max(ascent.num_blocked - 1, 0))


def _remembering(ascent: Ascent, before: Evaluation, after: Evaluation) -> Ascent:
    """Record a step, and keep its pair if the function is concave along it, as BFGS requires."""
    step = after.position - before.position
    change = (before.gradient - after.gradient) * ascent.moving
    pairs = ascent.pairs
    is_concave = step @ change > 1e-10 * np.linalg.norm(step / ascent.scale) * np.linalg.norm(change * ascent.scale)
    if is_concave:
        room = _MEMORY if ascent.metric is None else _LONG_MEMORY
        pairs = (*pairs, (step, change))[-room:]
    return replace(ascent, pairs=pairs, age=(ascent.age or 0) + 1, gained=ascent.gained + after.value - before.value)


def _one_group_at_a_time(ascent: Ascent, evaluate: Evaluate, here: Evaluation) -> tuple[Ascent, Evaluation]:
    """Search along each random group of coordinates in turn.

    At a kink, as under a Laplace prior, the steepest direction is blocked but others may be open.
    """
    for group in _random_groups(ascent.moving, np.random.default_rng(ascent.num_deals)):
        in_group = np.isin(np.arange(len(ascent.moving)), group)
        direction = np.where(in_group, _preconditioned(ascent, here, here.gradient * in_group), 0.0)
        if _ROUNDING * abs(here.value) < direction @ here.gradient < np.inf:
            here = _search(ascent, evaluate, here, direction) or here
    return replace(ascent, num_deals=ascent.num_deals + 1), here


def _measured_if_due(ascent: Ascent, evaluate: Evaluate, here: Evaluation, is_careful: bool) -> Ascent:
    """Set the scales from the Hessian's diagonal, if they are missing or old."""
    interval = ascent.interval if is_careful else 4 * ascent.interval
    if ascent.age is not None and ascent.age < interval:
        return ascent
    rng = np.random.default_rng(ascent.num_deals)
    scale = ascent.scale.copy()
    for group in _random_groups(ascent.measured, rng):
        scale[group] = _scales_of(ascent, group, evaluate, here, rng)
    return replace(
        ascent,
        scale=scale,
        age=0,
        gained=0.0,
        is_stale=False,
        interval=ascent.interval if ascent.age is None else 2 * ascent.interval,
        num_deals=ascent.num_deals + 1,
    )


def _scales_of(
    ascent: Ascent, group: np.ndarray, evaluate: Evaluate, here: Evaluation, rng: np.random.Generator
) -> np.ndarray:
    """The scales of a group of coordinates, from the change in the gradient when they all move a little."""
    scale = ascent.scale[group]
    # A scale may always grow to this length, over which the slope gains at most a nat, so a tiny guess cannot stick.
    safe = np.fmin(1 / np.abs(here.gradient[group]), 1.0)
    for _ in range(4):  # The step is a fraction of the scale, so a poor guess needs another look.
        guess = scale
        length = np.maximum(_DIFFERENCE_STEP * guess, _ROUNDING * np.abs(here.position[group]))
        step = np.zeros_like(here.position)
        step[group] = length * rng.choice([-1, 1], len(group))
        change = evaluate(here.position + step).gradient - here.gradient
        curvature = np.nan_to_num(np.abs(change[group] / length), nan=np.inf)
        scale = np.clip(curvature**-0.5, 1e-3 * guess, np.maximum(1e3 * guess, safe))
        scale = np.clip(scale, 1e-30, np.where(ascent.bounded[group], 1.0, 1e30))
        decades_changed = np.abs(np.log10(scale / guess))
        if np.median(decades_changed) < _REMEASURE_DECADES:
            break
    return scale


def _preconditioned(ascent: Ascent, here: Evaluation, gradient: np.ndarray) -> np.ndarray:
    """Multiply a gradient by the initial inverse Hessian of L-BFGS: the squared scales, or the metric."""
    gradient = np.where(ascent.moving, gradient, 0.0)
    if ascent.metric is None:
        return gradient * ascent.scale**2
    by_scales = gradient * ascent.scale**2
    by_metric = ascent.metric(here.position, gradient)
    return np.where(ascent.measured, by_scales, by_metric) * ascent.moving


def _direction(ascent: Ascent, here: Evaluation) -> np.ndarray:
    """Compute the L-BFGS direction by the two-loop recursion, with each loop written as a triangular solve."""
    gradient = here.gradient * ascent.moving
    if not ascent.pairs:
        return _preconditioned(ascent, here, gradient)
    steps, changes = map(np.array, zip(*ascent.pairs, strict=True))
    overlaps = steps @ changes.T
    weights = dtrsv(overlaps, steps @ gradient)
    direction = _preconditioned(ascent, here, gradient - weights @ changes)
    corrections = dtrsv(overlaps, np.diag(overlaps) * weights - changes @ direction, trans=1)
    return direction + corrections @ steps


def _search(ascent: Ascent, evaluate: Evaluate, here: Evaluation, direction: np.ndarray) -> Evaluation | None:
    """Run a line search that moves no constrained coordinate by more than `_LONGEST_LOG_STEP`."""
    largest_bounded = np.abs(direction[ascent.bounded]).max(initial=0.0)
    longest = _LONGEST_LOG_STEP / max(largest_bounded, 1e-300)
    may_be_noise = direction @ here.gradient < ascent.noise
    return line_search(evaluate, here, direction, longest, shortest=_NOISY_SHARE if may_be_noise else 0.0)


def _random_groups(chosen: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Split the indices of the chosen coordinates into random groups."""
    order = rng.permutation(np.flatnonzero(chosen))
    return np.array_split(order, min(len(order), _MOST_GROUPS)) if len(order) else []
