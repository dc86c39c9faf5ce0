"""A posterior's covariance, learned from how its gradient changes along some shifts."""

from typing import Annotated, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from ppl_em.backend import Array

_CELLS = 2**16  # With more cells than this in the directions, a product with them costs more than a small pass.
_LEAST_RANK = 32  # This many directions are allowed, however many cells they take.
_WIDEST = 500  # The most columns of a matrix that is factorized.


class Metric(NamedTuple):
    """The covariance S (I + Uᵀ diag(stretch² - 1) U) S, for a diagonal `scale` S and orthonormal `directions` U."""

    scale: Annotated[Array, "coordinates"]
    directions: Annotated[Array, "rank coordinates"]
    stretch: Annotated[Array, "rank"]

    @classmethod
    def diagonal(cls, scale: np.ndarray) -> "Metric":
        rank = min(len(scale), max(_CELLS // len(scale), _LEAST_RANK))
        return cls(scale, np.zeros((rank, len(scale))), np.ones(rank))

    @classmethod
    def matching(cls, scale: np.ndarray, shifts: np.ndarray, changes: np.ndarray) -> "Metric":
        """The Σ with Σ Cov(changes) Σ = Cov(shifts), drawn towards `scale` where the pairs are few.

        `shifts` of position, and the `changes` of gradient along them, are (pairs, coordinates). For a Gaussian, Σ is
        its covariance however the shifts were chosen, so they need not be draws from it.
        """
        blank = cls.diagonal(scale)
        size = len(scale)
        count = len(shifts) if size <= _WIDEST else min(len(shifts), _WIDEST // 2)
        shifts = shifts[-count:] / scale
        changes = changes[-count:] * scale
        basis = np.linalg.qr(np.concatenate([shifts, changes]).T)[0] if size > 2 * count else np.eye(size)
        unit = np.abs((shifts * changes).sum(1)).mean() / size  # Either covariance would have this size, if whitened.
        # The pull towards `scale` weakens with more pairs, and fades quickly beyond five for each coordinate.
        shrinkage = np.clip((size / count) ** 2 * np.exp(min(1 - count / size / 5, 0)), 1e-16, 1.0)
        ridge = np.sqrt(count * shrinkage * unit) * np.eye(basis.shape[1])
        # Only roots are formed, as the covariances themselves can be too ill-conditioned for float64.
        _, shifts_root = qr(np.vstack([shifts @ basis, ridge]), mode="economic")
        _, changes_root = qr(np.vstack([changes @ basis, ridge]), mode="economic")
        vectors, values, _ = np.linalg.svd(changes_root @ shifts_root.T)
        vectors, stretch, _ = np.linalg.svd(solve_triangular(changes_root, vectors * np.sqrt(values)))
        stretch = stretch.clip(1e-7, 1e7)
        furthest_from_one_first = np.argsort(-np.abs(np.log(stretch)))
        kept = furthest_from_one_first[: len(blank.stretch)]
        directions = np.array(blank.directions)
        directions[: len(kept)] = (basis @ vectors[:, kept]).T
        stretches = np.array(blank.stretch)
        stretches[: len(kept)] = stretch[kept]
        return cls(scale, directions, stretches)

    def times(self, vector: Array) -> Array:
        """Multiply the vector by the covariance."""
        return self.scale * self._stretched(self.scale * vector, self.stretch**2)

    def root_times(self, vector: Array) -> Array:
        """Multiply the vector by a root of the covariance, which turns standard Normal noise into a draw."""
        return self.scale * self._stretched(vector, self.stretch)

    def _stretched(self, vector: Array, factors: Array) -> Array:
        return vector + ((factors - 1) * (self.directions @ vector)) @ self.directions


@np.errstate(all="ignore")
def matching_scale(shifts: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return the scale that `Metric.matching` would give each coordinate alone, or infinity where nothing changed."""
    ratio = (shifts**2).sum(0) / (changes**2).sum(0)
    return np.where(ratio > 0, ratio, np.inf) ** 0.25
