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
_REMEASURE_EVERY = 25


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

    def __init__(
        self, moving: np.ndarray, measured: np.ndarray, bounded: np.ndarray, scale: np.ndarray
    ) -> None:
        self.moving, self.measured, self.bounded, self.scale = (
            moving,
            moving & measured,
            bounded,
            scale.copy(),
        )
        self.settled = False
        self._pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        self._age: int | None = None

    @np.errstate(all="ignore")
    def climb(self, evaluate: Evaluate, point: Point, iterations: int, tolerance: float) -> Point:
        """Stop early, `settled`, when the gain still to come is under `tolerance` or cannot be had."""
        self.settled = not point.is_finite
        for _ in range(0 if self.settled else iterations):
            if self._age is None or self._age >= _REMEASURE_EVERY:
                self._measure(evaluate, point)
            direction = self._direction(point.gradient)
            promise = float(direction @ point.gradient)
            promising = 1e-14 * abs(point.value) < promise < np.inf
            found = self._search(evaluate, point, direction, promise) if promising else None
            if found is None:
                self.settled = self._age == 0 or promise < max(2 * tolerance, 1e-12 * abs(point.value))
                if self.settled:
                    break
                self._pairs.clear()
                self._age = None
                continue
            step, change = found.position - point.position, (point.gradient - found.gradient) * self.moving
            if step @ change > 1e-10 * np.linalg.norm(step / self.scale) * np.linalg.norm(
                change * self.scale
            ):
                self._pairs.append((step, change))
            self.settled = max(promise / 2, found.value - point.value) < tolerance
            point, self._age = found, (self._age or 0) + 1
            if self.settled:
                break
        return point

    def _measure(self, evaluate: Evaluate, point: Point) -> None:
        """Set the scales from the Hessian's diagonal, by differences of the gradient, many at a time."""
        (indices,) = np.nonzero(self.measured)
        rng, self._age = np.random.default_rng(0), 0
        for group in np.array_split(rng.permutation(indices), min(len(indices), _NUM_COLOURS)):
            step = np.zeros_like(point.position)
            length = np.maximum(1e-3 * self.scale[group], 1e-12 * np.abs(point.position[group]))
            step[group] = length * rng.choice([-1, 1], len(group))
            curvature = np.abs((evaluate(point.position + step).gradient - point.gradient)[group] / length)
            scale = np.minimum(curvature**-0.5, np.where(self.bounded[group], 1.0, 1e3 * self.scale[group]))
            self.scale[group] = np.where(scale > 0, scale, self.scale[group])

    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        direction, weights = gradient * self.moving, []
        for step, change in reversed(self._pairs):
            weights.append(step @ direction / (step @ change))
            direction = direction - weights[-1] * change
        direction = direction * self.scale**2
        for (step, change), weight in zip(self._pairs, reversed(weights), strict=True):
            direction = direction + (weight - change @ direction / (step @ change)) * step
        return direction

    def _search(
        self, evaluate: Evaluate, point: Point, direction: np.ndarray, promise: float
    ) -> Point | None:
        longest = _LONGEST_LOG_STEP / max(np.abs(direction[self.bounded]).max(initial=0.0), 1e-300)
        length = min(1.0, longest)
        for attempt in range(20):
            trial = evaluate(point.position + length * direction)
            gain = trial.value - point.value if trial.is_finite else -np.inf
            if gain >= 1e-4 * length * promise:
                # Where the slope has not eased, the curvature was overrated: go on while that pays.
                while (
                    not attempt
                    and trial.gradient @ direction > 0.9 * promise
                    and 4 * length <= min(longest, 1e6)
                ):
                    further = evaluate(point.position + 4 * length * direction)
                    if not (further.is_finite and further.value > trial.value):
                        break
                    trial, length = further, 4 * length
                return trial
            if length * promise < 1e-13 * abs(point.value):
                break
            length *= np.clip(length * promise / (2 * (length * promise - gain)), 0.1, 0.5)
        return None
