"""The ELBO of a marginal posterior, over Gaussians that may be skewed.

The logarithm of a poorly known scale has a long tail towards zero and a short one away from it. A plain Gaussian
that covers the first makes the upper end of the interval far too high.
"""

from dataclasses import dataclass

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import FitError, quoted
from ppl_em.fitting.marginal.curvature import Curvature
from ppl_em.fitting.marginal.search import Top
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.posterior.noise import mirrored_noise
from ppl_em.program.coordinates import Coordinates
from ppl_em.updates.line_search import Evaluation

_WORK_OF_A_STEP = 1e9  # The ELBO is averaged over as many points as take this long, within the limits that follow.
_SPARE_PAIRS = 1  # There are at least this many more pairs of points than coordinates.
_MOST_PAIRS = 10  # The points match three moments already, so further pairs mend only the tails.
_MOST_SHRINKINGS = 10  # Each halves the spread, so these reach a thousandth of it.
_LEAST_SKEWED = 0.25  # A constrained coordinate with a smaller sd is close enough to Normal, and gets no skew.


@dataclass(frozen=True, eq=False)
class SkewedGaussian:
    """A distribution of the sites: standard Normal noise is skewed, multiplied by `root` and added to `mean`.

    Attributes:
        root: As (coordinates, noise). A param has a row of zeros.
        skews: For each entry of the noise, a number between -1 and 1. Its tails are stretched by 1 -/+ that.
    """

    coordinates: Coordinates
    mean: np.ndarray
    root: np.ndarray
    skews: np.ndarray

    def skewed(self, noise: np.ndarray) -> np.ndarray:
        return noise + self.skews * _bend(noise)

    def positions(self, noise: np.ndarray) -> np.ndarray:
        return self.mean + self.skewed(noise) @ self.root.T

    def values(self, noise: np.ndarray) -> HostArrays:
        return self.coordinates.values_at_each(self.positions(noise))


def _bend(noise: np.ndarray) -> np.ndarray:
    """A hyperbola whose slope goes from -1 to 1. It is zero at one sd, so a skew hardly moves the mean."""
    return np.hypot(noise, 1) - np.sqrt(2)


class Bound:
    """The ELBO, as a function of a shift of the mean, a triangular factor and the skews.

    The first two are relative to the Gaussian at the peak.
    """

    def __init__(self, surface: Surface, top: Top) -> None:
        assert top.climb is not None
        curvature = top.climb.curvature
        is_random = surface.coordinates.select(surface.program.latents)
        self._surface = surface
        self._peak = top.here
        self._shifts = curvature.root
        self._root = _symmetric_root(curvature, is_random)
        self._log_det = np.linalg.slogdet(self._root[is_random])[1]
        self._is_skewed = (surface.is_bounded & (np.linalg.norm(self._root, axis=1) > _LEAST_SKEWED))[is_random]
        size = self._root.shape[1]
        affordable = min(int(_WORK_OF_A_STEP / surface.marginal.work) // 2, _MOST_PAIRS)
        self._noise = mirrored_noise(max(size + _SPARE_PAIRS, affordable), size)
        self._triangle = np.tril_indices(size)
        on_the_diagonal = np.equal(*self._triangle)
        self.is_a_logarithm = np.pad(on_the_diagonal, (len(self._shifts), self._is_skewed.sum()))

    def first(self) -> Evaluation:
        """The bound at the peak's Gaussian, narrowed for as long as that raises it."""
        best = self(np.zeros(len(self.is_a_logarithm)))
        for _ in range(_MOST_SHRINKINGS):
            if best.is_finite and best.gradient @ self.is_a_logarithm > -self.is_a_logarithm.sum():
                return best
            best = self(best.position - np.log(2) * self.is_a_logarithm)
        if best.is_finite:
            return best
        sites = quoted(self._surface.program.latents)
        raise FitError(f"The log density is not finite around the mode of {sites}, so VBEM cannot begin. Use EM.")

    def q(self, position: np.ndarray) -> SkewedGaussian:
        stops = np.cumsum([len(self._shifts), len(self._triangle[0])])
        shift, entries, free_skews = np.split(np.where(self.is_a_logarithm, np.exp(position), position), stops)
        factor = np.zeros((self._root.shape[1],) * 2)
        factor[self._triangle] = entries
        skews = np.zeros(len(factor))
        skews[self._is_skewed] = np.tanh(free_skews)
        mean = self._peak.position + self._shifts @ shift
        return SkewedGaussian(self._surface.coordinates, mean, self._root @ factor, skews)

    def __call__(self, position: np.ndarray) -> Evaluation:
        q, noise = self.q(position), self._noise
        count, size = noise.shape
        values = np.empty(count)
        gradients = np.empty((count, len(q.mean)))
        for index, point in enumerate(q.positions(noise)):
            there = self._surface.at(point, self._peak, is_rough=True)
            if not there.is_finite:
                return Evaluation(position, -np.inf, np.full(len(position), np.nan))
            values[index], gradients[index] = there.value, there.gradient

        slopes_of_bend = noise / np.hypot(noise, 1)
        stretches = 1 + q.skews * slopes_of_bend
        entropy = size * np.log(2 * np.pi * np.e) / 2 + self._log_det + position @ self.is_a_logarithm
        entropy += np.log(stretches).mean(0).sum()

        of_shift = gradients.mean(0) @ self._shifts
        of_factor = (self._root.T @ gradients.T @ q.skewed(noise) / count)[self._triangle]
        of_skews = (gradients @ q.root * _bend(noise) + slopes_of_bend / stretches).mean(0) * (1 - q.skews**2)
        gradient = np.concatenate([of_shift, of_factor, of_skews[self._is_skewed]])
        gradient = np.where(self.is_a_logarithm, gradient * np.exp(position) + 1, gradient)
        return Evaluation(position, float(values.mean() + entropy), gradient)


def _symmetric_root(curvature: Curvature, among: np.ndarray) -> np.ndarray:
    """The root of these coordinates' covariance in which each entry of the noise moves mostly its own coordinate."""
    root = curvature.root_among(among)
    left, _, right = np.linalg.svd((root / curvature.scale[:, None])[among])
    return np.asarray(root @ (left @ right).T)
