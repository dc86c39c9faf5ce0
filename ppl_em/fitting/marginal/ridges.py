"""Find the directions in which the top of a surface is flat, and tell them from ridges that are only narrow."""

from dataclasses import dataclass

import numpy as np

from ppl_em.fitting.marginal.newton import Climb
from ppl_em.fitting.marginal.policy import POLICY
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.updates.line_search import Evaluation

_MAY_BE_FLAT = 1e-2  # A direction with a smaller eigenvalue, in units of the scales, is measured again with more care.
_FLAT = 1e-4  # It is flat if its eigenvalue is then under this, unless the ridge is seen to fall.
_PROBE = 1e-2  # That second measurement reaches this many scales to each side.
_PROBED_FALL = 0.02  # In nats. A ridge is followed until it should have fallen this far, which is well above rounding.
_STEPS_TO_THE_CREST = 4  # Each gains about a digit, as the curvature across a ridge hardly changes along it.


def flat_directions(surface: Surface, top: Climb, among: np.ndarray, of_likelihood: bool) -> np.ndarray:
    """As columns, the directions among these coordinates in which the surface, or its likelihood, is flat."""
    curvature = top.curvature
    matrix = curvature.matrix - curvature.of_prior if of_likelihood else curvature.matrix
    eigenvalues, directions = curvature.spectrum(among, matrix)
    is_steep = np.abs(eigenvalues) >= _MAY_BE_FLAT
    across = directions[:, is_steep] / np.sqrt(np.abs(eigenvalues[is_steep]))
    ridge = _Ridge(surface, top.here, across, of_likelihood)
    curvatures, along = ridge.spectrum(directions[:, ~is_steep])
    is_flat = np.abs(curvatures) < _FLAT
    for index in np.flatnonzero(is_flat):
        is_flat[index] = not ridge.falls_as_measured(along[:, index], curvatures[index])
    return along[:, is_flat]


@dataclass(frozen=True, eq=False)
class _Ridge:
    """A surface or its likelihood near a top. `across` is a root of the inverse curvature where that is steep."""

    surface: Surface
    top: Evaluation
    across: np.ndarray
    of_likelihood: bool

    def spectrum(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and directions of the curvature within these directions, by central differences."""
        changes = np.zeros(directions.shape)
        for number, direction in enumerate(directions.T):
            before, after = (self._at(sign * _PROBE * direction) for sign in (-1, 1))
            if before.is_finite and after.is_finite:
                changes[:, number] = (self._slope(before) - self._slope(after)) / (2 * _PROBE)
        within = directions.T @ changes
        eigenvalues, vectors = np.linalg.eigh((within + within.T) / 2)
        return eigenvalues, directions @ vectors

    def falls_as_measured(self, direction: np.ndarray, curvature: float) -> bool:
        """Whether a slight curvature is real, as it is along the narrow ridge that a random slope on the year makes."""
        if curvature <= 0:
            return False
        step = direction * np.sqrt(2 * _PROBED_FALL / curvature)
        if np.abs(step[self.surface.is_bounded]).max(initial=0.0) > POLICY.longest_log_step:
            return False
        before, middle, after = (self._height_of_crest(sign * step) for sign in (-1, 0, 1))
        fall = middle - (before + after) / 2
        return _PROBED_FALL / 2 < fall < 2 * _PROBED_FALL

    def _height_of_crest(self, step: np.ndarray) -> float:
        """A ridge may bend, so a step along it is followed by Newton's steps across it."""
        point = self._at(step)
        for _ in range(_STEPS_TO_THE_CREST):
            if point.is_finite:
                point = self.surface.at(point.position + self.across @ (self._slope(point) @ self.across), point)
        if not point.is_finite:
            return np.nan
        return float(point.payload.conditional.log_likelihood if self.of_likelihood else point.value)

    def _at(self, step: np.ndarray) -> Evaluation:
        return self.surface.at(self.top.position + step, self.top)

    def _slope(self, point: Evaluation) -> np.ndarray:
        return point.gradient - point.payload.prior_gradient if self.of_likelihood else point.gradient
