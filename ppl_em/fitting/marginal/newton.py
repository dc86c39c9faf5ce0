"""Climb a surface by BFGS, from a measured curvature that is measured again when it is stale and before any stop."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppl_em.fitting.marginal.curvature import Curvature
from ppl_em.fitting.marginal.policy import POLICY
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.updates.line_search import Evaluation, line_search

_SADDLE = -1e-2  # A lower eigenvalue, in units of the scales, is more than the error of the differences.
_ROUNDING = 1e-12  # A gain under this share of the value may not show.

OnStep = Callable[[Evaluation], object]


@dataclass(frozen=True, eq=False)
class Climb:
    """The state of one climb.

    Attributes:
        here: The highest point so far.
        curvature: The last one that was measured.
        inverse: The inverse of that, with the updates of BFGS.
        age: The number of steps since it was measured.
        history: The value after each step.
        converged: Whether a fresh curvature promised no gain over the tolerance.
        is_over: Whether it has converged, or can find no step that gains.
    """

    here: Evaluation
    curvature: Curvature
    inverse: np.ndarray
    age: int
    history: tuple[float, ...]
    converged: bool = False
    is_over: bool = False

    @classmethod
    def from_point(cls, surface: Surface, start: Evaluation, scale: np.ndarray, is_free: np.ndarray) -> "Climb":
        """Begin a climb that moves only the free coordinates."""
        curvature = Curvature.at(surface, start, scale, is_free)
        root = curvature.root
        return cls(start, curvature, root @ root.T, age=0, history=(start.value,))

    def is_beside(self, there: Evaluation) -> bool:
        """Whether a point is just under this one, both by its value and by the curvature's account of the step."""
        step = there.position - self.here.position
        expected_fall = step @ self.curvature.matrix @ step / 2
        return bool(0 <= self.here.value - there.value < POLICY.margin and abs(expected_fall) < POLICY.margin)

    def measured_again(self, surface: Surface) -> "Climb":
        fresh = Climb.from_point(surface, self.here, self.curvature.scale, self.curvature.is_measured)
        return replace(fresh, history=self.history)

    def moved_to(self, there: Evaluation) -> "Climb":
        step = there.position - self.here.position
        change = (self.here.gradient - there.gradient) * self.curvature.is_measured
        inverse = self.inverse
        if (bend := step @ change) > 0:
            image = inverse @ change
            inverse = inverse + np.outer(step, step) * (bend + change @ image) / bend**2
            inverse = inverse - (np.outer(step, image) + np.outer(image, step)) / bend
        return Climb(there, self.curvature, inverse, self.age + 1, (*self.history, there.value))


@np.errstate(all="ignore")
def climbed(
    surface: Surface,
    climb: Climb,
    tolerance: float,
    most_steps: int,
    on_step: OnStep | None = None,
    known_tops: Sequence[Climb] = (),
) -> Climb:
    """Go on until the gain still to come is under the tolerance, or the history has so many steps.

    It also stops, unfinished, on reaching one of the `known_tops`, as it would only find that again.
    """
    while not climb.is_over and len(climb.history) <= most_steps:
        if any(top.is_beside(climb.here) for top in known_tops):
            break
        earlier = climb.here
        climb = _advanced(surface, climb, tolerance)
        if on_step and climb.here is not earlier:
            on_step(climb.here)
    return climb


def _advanced(surface: Surface, climb: Climb, tolerance: float) -> Climb:
    """Take one step, or else measure the curvature again, or else stop."""
    here = climb.here
    direction = climb.inverse @ here.gradient
    gain_to_come = direction @ here.gradient / 2
    is_near = gain_to_come < max(tolerance, _ROUNDING * abs(here.value))
    if climb.age >= max(POLICY.fewest_updates, len(direction)):
        return climb.measured_again(surface)
    there = _searched(surface, here, direction)
    if there and not is_near:
        return climb.moved_to(there)
    # The last step costs little, and the curvature that is reported is then that at the very top.
    moved = climb.moved_to(there) if there and there.value > here.value else climb
    if climb.age:
        return moved.measured_again(surface)
    if there := _off_a_saddle(surface, moved, tolerance):
        return moved.moved_to(there)
    return replace(moved, converged=bool(is_near or _is_noise(surface, moved, gain_to_come)), is_over=True)


def _searched(surface: Surface, here: Evaluation, direction: np.ndarray) -> Evaluation | None:
    promise = direction @ here.gradient
    if not _ROUNDING * abs(here.value) < promise < np.inf:
        return None
    return line_search(functools.partial(surface.at, near=here), here, direction, _longest(surface, direction))


def _longest(surface: Surface, direction: np.ndarray) -> float:
    return POLICY.longest_log_step / np.abs(direction[surface.is_bounded]).max(initial=np.finfo(float).tiny)


def _off_a_saddle(surface: Surface, climb: Climb, tolerance: float) -> Evaluation | None:
    """A higher point along a direction that curves upwards, if there is one."""
    eigenvalues, directions = climb.curvature.spectrum(climb.curvature.is_measured)
    if eigenvalues.min(initial=0.0) > _SADDLE:
        return None
    step = directions[:, 0] * min(1.0, _longest(surface, directions[:, 0]))
    trials = (surface.at(climb.here.position + length * step, climb.here) for length in (1, -1, 0.1, -0.1))
    return next((each for each in trials if each.is_finite and each.value > climb.here.value + tolerance), None)


def _is_noise(surface: Surface, climb: Climb, gain_to_come: float) -> bool:
    """Whether a gain that no step could find is within the value's own error, as near a variance of zero."""
    here = climb.here
    again = surface.at(here.position * (1 + _ROUNDING), here)
    return gain_to_come < 100 * abs(again.value - here.value) or gain_to_come < np.sqrt(_ROUNDING)
