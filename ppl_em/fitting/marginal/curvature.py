"""Minus the Hessian of a surface, from differences of its exact gradient."""

from dataclasses import dataclass

import numpy as np

from ppl_em.fitting.marginal.surface import Surface
from ppl_em.updates.line_search import Evaluation

_STEP = 1e-4  # In standard deviations. The gradient has about eight digits, and a difference keeps half of them.
_STEP_SLACK = 100  # A step that turns out to be further than this factor from that is taken again.
_MOST_TRIES = 4  # Each try mends the step by that factor or more, so these reach any scale that has digits.
_WIDEST = 1e4  # A constrained coordinate that is flatter than this, as a standard deviation, has only rounding left.
_FLATTEST = 1e-6  # Eigenvalues are raised to this, once the matrix has a unit diagonal.


@dataclass(frozen=True, eq=False)
class Curvature:
    """The curvature among some of the coordinates. The others have rows of zeros.

    Attributes:
        matrix: That of the whole surface.
        of_prior: The prior's part of that.
        scale: Each coordinate's standard deviation given the others.
        is_measured: Which coordinates it covers.
    """

    matrix: np.ndarray
    of_prior: np.ndarray
    scale: np.ndarray
    is_measured: np.ndarray

    @classmethod
    def at(cls, surface: Surface, here: Evaluation, scale: np.ndarray, is_measured: np.ndarray) -> "Curvature":
        """Measure the curvature. `scale` is a guess."""
        scale = scale.copy()
        columns = np.zeros((2, len(scale), len(scale)))
        for index in np.flatnonzero(is_measured).tolist():
            columns[:, index], scale[index] = _column(surface, here, index, scale[index])
        matrix, of_prior = (columns + columns.mT) / 2 * (is_measured & is_measured[:, None])
        return cls(matrix, of_prior, scale, is_measured)

    def spectrum(self, among: np.ndarray, matrix: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues among these coordinates, in units of their scales, and a direction for each as a column."""
        matrix = self.matrix if matrix is None else matrix
        scale = self.scale[among]
        eigenvalues, vectors = np.linalg.eigh(scale[:, None] * matrix[np.ix_(among, among)] * scale)
        directions = np.zeros((len(among), len(scale)))
        directions[among] = scale[:, None] * vectors
        return eigenvalues, directions

    @property
    def root(self) -> np.ndarray:
        """A root of the inverse. Directions that curve upwards count as if they curved downwards, so steps climb."""
        eigenvalues, directions = self.spectrum(self.is_measured)
        return directions / np.sqrt(np.maximum(np.abs(eigenvalues), _FLATTEST))

    def root_among(self, among: np.ndarray) -> np.ndarray:
        """A first guess at a root of these coordinates' covariance. A flat direction gets the spread of one of them."""
        eigenvalues, directions = self.spectrum(among)
        return directions / np.sqrt(np.where(eigenvalues > _FLATTEST, eigenvalues, 1.0))


def _column(surface: Surface, here: Evaluation, index: int, scale: float) -> tuple[np.ndarray, float]:
    """One column of the whole curvature and one of the prior's, and the coordinate's scale."""
    is_bounded = surface.is_bounded[index]
    columns = np.zeros((2, len(here.position)))
    for _ in range(_MOST_TRIES):
        guess = min(scale, 1.0) if is_bounded else scale
        position = here.position.copy()
        position[index] += max(_STEP * guess, _STEP**3 * abs(position[index]))
        there = surface.at(position, here)
        if not there.is_finite:
            scale = guess / _STEP_SLACK
            continue
        changes = here.gradient - there.gradient, here.payload.prior_gradient - there.payload.prior_gradient
        columns = np.array(changes) / (position - here.position)[index]
        if not columns[0, index]:
            break
        scale = min(abs(columns[0, index]) ** -0.5, _WIDEST if is_bounded else np.inf)
        is_too_short = not is_bounded and scale > _STEP_SLACK * guess
        if not (is_too_short or _STEP_SLACK * scale < guess):
            break
    return columns, scale
