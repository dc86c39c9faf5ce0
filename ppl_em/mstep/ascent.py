"""Limited-memory BFGS for a function that changes a little between calls.

Successive M-steps maximize nearly the same function. Keeping the curvature from one to the next makes
each cost two or three evaluations, which the optimizers of SciPy and Optax cannot do across calls when
an evaluation is a threaded pass driven from the host.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MEMORY = 24
_LONGEST_LOG_STEP = 2.0  # Further out a constrained coordinate may be flat, with no way back.
_NUM_COLOURS = 32
_FIRST_REMEASURE = 25


class Point(NamedTuple):
    position: np.ndarray
    value: float
    gradient: np.ndarray
    payload: Any = None

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


Evaluate = Callable[[np.ndarray], Point]


class Ascent:
    """Moves the coordinates marked `moving`, never to a lower value.

    `scale` is a guess at each coordinate's standard deviation; the `measured` ones are corrected from the
    curvature. `bounded` marks those that stand for a constrained value.
    """

    def __init__(self, moving: np.ndarray, measured: np.ndarray, bounded: np.ndarray, scale: np.ndarray) -> None:
        self.moving, self.measured = moving, moving & measured
        self.bounded, self.scale = bounded, scale.copy()
        self.settled, self._rng = False, np.random.default_rng(0)
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        self._age: int | None = None  # Iterations since the scales were measured,
        self._gained = 0.0  # and how far those climbed.
        self._patience = _FIRST_REMEASURE

    @np.errstate(all="ignore")
    def climb(self, evaluate: Evaluate, point: Point, iterations: int, tolerance: float, share: float = 0.0) -> Point:
        """Stop early, `settled`, when the gain still to come is under `tolerance` or cannot be had.

        Stop too, but not settled, when it is under this `share` of what the climb has gained.
        """
        self.settled, bottom = not point.is_finite, point.value
        for _ in range(0 if self.settled else iterations):
            if self._age is None or self._age >= self._patience:
                self._patience *= 1 if self._age is None else 2
                self._measure(evaluate, point)
            direction = self._direction(point.gradient)
            promise = float(direction @ point.gradient)
            # No Hessian with this diagonal promises so little, so the memory is of somewhere else.
            if promise * self.moving.sum() < 0.1 * np.sum((point.gradient * self.scale)[self.moving] ** 2):
                self._pairs.clear()
                direction = self._direction(point.gradient)
                promise = float(direction @ point.gradient)
            if 2 * tolerance < promise < 2 * share * (point.value - bottom):
                break
            promising = 1e-14 * abs(point.value) < promise < np.inf
            if found := self._search(evaluate, point, direction, promise) if promising else None:
                self.settled = max(promise / 2, found.value - point.value) < tolerance
                self._remember(point, found)
                point = found
            elif promise < max(2 * tolerance, 1e-12 * abs(point.value)):
                self.settled = True
            elif self._pairs or self._age:
                self._pairs.clear()
                self._age = None
            else:
                before, point = point, self._one_group_at_a_time(evaluate, point)
                self.settled = point.value - before.value <= tolerance
            if self.settled and self._gained > max(1.0, 1e-3 * abs(point.value)):
                self.settled, self._age = False, None  # Scales from far below are no ground for stopping.
            if self.settled:
                break
        return point

    def _remember(self, before: Point, after: Point) -> None:
        step, change = after.position - before.position, (before.gradient - after.gradient) * self.moving
        if step @ change > 1e-10 * np.linalg.norm(step / self.scale) * np.linalg.norm(change * self.scale):
            self._pairs.append((step, change))
        self._age, self._gained = (self._age or 0) + 1, self._gained + after.value - before.value

    def _one_group_at_a_time(self, evaluate: Evaluate, point: Point) -> Point:
        """At a kink, as under a Laplace prior, the steepest way is blocked but others may be open."""
        for group in self._groups(self.moving):
            direction = np.zeros_like(point.position)
            direction[group] = (point.gradient * self.scale**2)[group]
            if 1e-12 * abs(point.value) < (promise := float(direction @ point.gradient)) < np.inf:
                point = self._search(evaluate, point, direction, promise) or point
        return point

    def _measure(self, evaluate: Evaluate, point: Point) -> None:
        """Set the scales from the Hessian's diagonal, by differences of the gradient, many at a time."""
        self._age, self._gained = 0, 0.0
        for group in self._groups(self.measured):
            for _ in range(4):  # The step is a fraction of the scale, so a poor guess needs another look.
                old, step = self.scale[group], np.zeros_like(point.position)
                length = np.maximum(1e-3 * old, 1e-12 * np.abs(point.position[group]))
                step[group] = length * self._rng.choice([-1, 1], len(group))
                curvature = np.abs((evaluate(point.position + step).gradient - point.gradient)[group] / length)
                scale = np.clip(np.nan_to_num(curvature, nan=np.inf) ** -0.5, 1e-3 * old, 1e3 * old)
                self.scale[group] = np.clip(scale, 1e-30, np.where(self.bounded[group], 1.0, 1e30))
                if np.median(np.abs(np.log10(self.scale[group] / old))) < 2.5:
                    break

    def _groups(self, chosen: np.ndarray) -> list[np.ndarray]:
        return np.array_split(self._rng.permutation(np.flatnonzero(chosen)), min(chosen.sum(), _NUM_COLOURS))

    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        direction, weights = gradient * self.moving, []
        for step, change in reversed(self._pairs):
            weights.append(step @ direction / (step @ change))
            direction = direction - weights[-1] * change
        direction = direction * self.scale**2
        for (step, change), weight in zip(self._pairs, reversed(weights), strict=True):
            direction = direction + (weight - change @ direction / (step @ change)) * step
        return direction

    def _search(self, evaluate: Evaluate, point: Point, direction: np.ndarray, promise: float) -> Point | None:
        longest = _LONGEST_LOG_STEP / max(np.abs(direction[self.bounded]).max(initial=0.0), 1e-300)
        length = min(1.0, longest)
        for attempt in range(20):
            trial = evaluate(point.position + length * direction)
            gain = trial.value - point.value if trial.is_finite else -np.inf
            if gain >= 1e-4 * length * promise:
                # Where the slope has not eased, the curvature was overrated: go on while that pays.
                while not attempt and trial.gradient @ direction > 0.9 * promise and 4 * length <= min(longest, 1e6):
                    further = evaluate(point.position + 4 * length * direction)
                    if not (further.is_finite and further.value > trial.value):
                        break
                    trial, length = further, 4 * length
                return trial
            if length * promise < 1e-13 * abs(point.value):
                break
            length *= np.clip(length * promise / (2 * (length * promise - gain)), 0.1, 0.5)
        return None
