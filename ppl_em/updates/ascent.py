"""Limited-memory BFGS for a function that changes a little between calls.

Successive M-steps maximize nearly the same function. Keeping the curvature from one to the next makes
each cost two or three evaluations, which the optimizers of SciPy and Optax cannot do across calls when
an evaluation is a threaded pass driven from the host.
"""

import copy
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

_MEMORY = 24  # Pairs of a step and its change in the gradient.
_LONG_MEMORY = 100  # Pairs, when there is a metric: a covariance matrix has many more parameters.
_LONGEST_LOG_STEP = 2.0  # In unconstrained units. Further out a constrained coordinate may be flat, with no way back.
_NUM_COLOURS = 32  # The most groups into which the coordinates are dealt. Each group moves in one evaluation.
_FIRST_REMEASURE = 25  # Iterations before the scales are measured again. The interval doubles each time.
_MOST_BLOCKED = 20  # Blocked line searches, net of the others, beyond which the ascent gives up.


class Point(NamedTuple):
    """A position, with the function's value and gradient there. The `payload` is the caller's own."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    payload: Any = None

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


Evaluate = Callable[[np.ndarray], Point]
Metric = Callable[[np.ndarray, np.ndarray], np.ndarray]  # From a position and a gradient, a step.


class Ascent:
    """Moves the coordinates marked `moving`, never to a lower value.

    `scale` is a guess at each coordinate's standard deviation; the `measured` ones are corrected from the
    curvature. `bounded` marks those that stand for a constrained value. A `metric` replaces the scales for the
    parameters of a Gaussian, which holds its own.
    """

    def __init__(
        self, moving: np.ndarray, measured: np.ndarray, bounded: np.ndarray, scale: np.ndarray, metric: Metric | None
    ) -> None:
        self.moving = moving
        self.measured = moving & measured
        self.bounded = bounded
        self.scale = scale.copy()
        self._metric = metric
        self.settled = False
        self._rng = np.random.default_rng(0)
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY if metric is None else _LONG_MEMORY)
        self._age: int | None = None  # Iterations since the scales were measured, or None if they must be.
        self._gained = 0.0  # How far the value has risen since the scales were measured.
        self._patience = _FIRST_REMEASURE
        self._num_blocked = 0
        self.is_careful = True  # Otherwise it measures less often, and stops on weaker evidence.
        self.may_meet_walls = False  # Whether it climbs an average over draws, of a density that may jump.
        self.noise = 0.0  # A promise under this may be the gradient's own error.
        self.is_stale = False  # Whether the function has changed so much that it must be measured before a stop.

    @np.errstate(all="ignore")
    def climb(self, evaluate: Evaluate, point: Point, iterations: int, tolerance: float, share: float = 0.0) -> Point:
        """Take up to `iterations` steps uphill from `point`.

        The climb stops early, `settled`, when the gain still to come is under `tolerance` or cannot be had.
        It also stops, but not settled, when that gain is under this `share` of what the climb has gained.
        """
        self.settled = not point.is_finite or self._num_blocked > _MOST_BLOCKED
        if self.settled:
            return point
        bottom = point.value
        for _ in range(iterations):
            self._measure_if_due(evaluate, point)
            direction, promise = self._proposal(point)
            if 2 * tolerance < promise < 2 * share * (point.value - bottom):
                break
            promising = 1e-14 * abs(point.value) < promise < np.inf
            found = self._search(evaluate, point, direction, promise) if promising else None
            gain = found.value - point.value if found else 0.0
            self._note_wall(gain, promise)
            if promise < self.noise and gain < 0.05 * promise:
                self.settled = True
                return found or point
            # Next to nothing of a large promise is a creep along a wall.
            if found and gain >= min(tolerance, 1e-6 * promise):
                self.settled = max(promise / 2, gain) < tolerance
                self._remember(point, found)
                point = found
            elif promise < max(2 * tolerance, 1e-12 * abs(point.value)):
                self.settled = True
            elif self._pairs or self._age:
                self._pairs.clear()
                self._age = None
            else:
                before = point
                if self.is_careful:
                    point = self._one_group_at_a_time(evaluate, point)
                self.settled = point.value - before.value <= tolerance
            has_come_far = self.is_careful and self._gained > max(1.0, 1e-3 * abs(point.value))
            if self.settled and (self.is_stale or has_come_far):
                # Scales from far below are no ground for stopping.
                self.settled = False
                self._age = None
            if self.settled:
                break
        return point

    def _measure_if_due(self, evaluate: Evaluate, point: Point) -> None:
        interval = self._patience if self.is_careful else 4 * self._patience
        if self._age is None:
            self._measure(evaluate, point)
        elif self._age >= interval:
            self._patience *= 2
            self._measure(evaluate, point)

    def _proposal(self, point: Point) -> tuple[np.ndarray, float]:
        """Return a direction and its *promise*: the slope along it, which is twice the gain of an exact Newton step."""
        direction = self._direction(point)
        promise = float(direction @ point.gradient)
        # No Hessian with this diagonal promises so little, so the memory is of somewhere else.
        if promise * self.moving.sum() < 0.1 * point.gradient @ self._scaled(point, point.gradient):
            self._pairs.clear()
            direction = self._direction(point)
            promise = float(direction @ point.gradient)
        return direction, promise

    def _note_wall(self, gain: float, promise: float) -> None:
        """Count the line searches that gain next to nothing of their promise.

        Where the density jumps, each of a Gaussian's fixed draws meets a wall, and it could edge along for ever.
        """
        is_blocked = self.may_meet_walls and promise > 1e-3 and gain < 1e-3 * min(promise, 1.0)
        self._num_blocked = self._num_blocked + 1 if is_blocked else max(self._num_blocked - 1, 0)

    def learn_from(self, other: "Ascent") -> None:
        """Take another start's scales, to save measuring. Being from elsewhere, they are no ground for stopping."""
        self.scale = np.where(self.measured, other.scale, self.scale)
        self._age = 1
        self._gained = np.inf

    def copy(self) -> "Ascent":
        """Return an independent copy. The remembered arrays and the metric never change, so they are shared."""
        shared = {id(each): each for each in (*self._pairs, self._metric)}
        return copy.deepcopy(self, memo=shared)

    def _remember(self, before: Point, after: Point) -> None:
        step = after.position - before.position
        change = (before.gradient - after.gradient) * self.moving
        if step @ change > 1e-10 * np.linalg.norm(step / self.scale) * np.linalg.norm(change * self.scale):
            self._pairs.append((step, change))
        self._age = (self._age or 0) + 1
        self._gained = self._gained + after.value - before.value

    def _one_group_at_a_time(self, evaluate: Evaluate, point: Point) -> Point:
        """At a kink, as under a Laplace prior, the steepest way is blocked but others may be open."""
        for group in self._groups(self.moving):
            direction = np.zeros_like(point.position)
            in_group = np.isin(np.arange(len(direction)), group)
            direction[group] = self._scaled(point, point.gradient * in_group)[group]
            promise = float(direction @ point.gradient)
            if 1e-12 * abs(point.value) < promise < np.inf:
                point = self._search(evaluate, point, direction, promise) or point
        return point

    def _measure(self, evaluate: Evaluate, point: Point) -> None:
        """Set the scales from the Hessian's diagonal, by differences of the gradient, many at a time."""
        self._age = 0
        self._gained = 0.0
        self.is_stale = False
        for group in self._groups(self.measured):
            for _ in range(4):  # The step is a fraction of the scale, so a poor guess needs another look.
                old = self.scale[group]
                step = np.zeros_like(point.position)
                length = np.maximum(1e-3 * old, 1e-12 * np.abs(point.position[group]))
                step[group] = length * self._rng.choice([-1, 1], len(group))
                moved = evaluate(point.position + step)
                curvature = np.abs((moved.gradient - point.gradient)[group] / length)
                scale = np.clip(np.nan_to_num(curvature, nan=np.inf) ** -0.5, 1e-3 * old, 1e3 * old)
                self.scale[group] = np.clip(scale, 1e-30, np.where(self.bounded[group], 1.0, 1e30))
                decades_changed = np.abs(np.log10(self.scale[group] / old))
                if np.median(decades_changed) < 2.5:
                    break

    def _groups(self, chosen: np.ndarray) -> list[np.ndarray]:
        """Deal the indices of the chosen coordinates into random groups."""
        order = self._rng.permutation(np.flatnonzero(chosen))
        return np.array_split(order, min(len(order), _NUM_COLOURS)) if len(order) else []

    def _scaled(self, point: Point, gradient: np.ndarray) -> np.ndarray:
        """The step that would be right if nothing were remembered."""
        gradient = np.where(self.moving, gradient, 0.0)
        if self._metric is None:
            return gradient * self.scale**2
        return np.where(self.measured, gradient * self.scale**2, self._metric(point.position, gradient)) * self.moving

    def _direction(self, point: Point) -> np.ndarray:
        """The two loops of L-BFGS, each as a triangular solve."""
        gradient = point.gradient * self.moving
        if not self._pairs:
            return self._scaled(point, gradient)
        steps, changes = map(np.array, zip(*self._pairs, strict=True))
        overlaps = steps @ changes.T
        weights = dtrsv(overlaps, steps @ gradient)
        direction = self._scaled(point, gradient - weights @ changes)
        corrections = dtrsv(overlaps, np.diag(overlaps) * weights - changes @ direction, trans=1)
        return direction + corrections @ steps

    def _search(self, evaluate: Evaluate, point: Point, direction: np.ndarray, promise: float) -> Point | None:
        """Backtrack along the direction to a point that meets Armijo's condition, or return None."""
        largest_bounded = np.abs(direction[self.bounded]).max(initial=0.0)
        longest = _LONGEST_LOG_STEP / max(largest_bounded, 1e-300)
        length = min(1.0, longest)
        for attempt in range(20):
            trial = evaluate(point.position + length * direction)
            gain = trial.value - point.value if trial.is_finite else -np.inf
            if gain >= 1e-4 * length * promise:
                if attempt > 0:
                    return trial
                # Where the slope has not eased, the curvature was overrated: go on while that pays.
                while trial.gradient @ direction > 0.9 * promise and 4 * length <= min(longest, 1e6):
                    further = evaluate(point.position + 4 * length * direction)
                    if not (further.is_finite and further.value > trial.value):
                        break
                    trial = further
                    length = 4 * length
                return trial
            if length * promise < 1e-13 * abs(point.value) or (promise < self.noise and length < 0.05):
                break
            # This is the peak of the parabola that has the first slope and passes through the trial.
            peak = length * promise / (2 * (length * promise - gain))
            length *= np.clip(peak, 0.1, 0.5)
        return None
