"""A posterior's covariance, learned from how its gradient changes along some shifts."""

from typing import Annotated, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from ppl_em.backend import Array

_CELLS = 2**16  # Of the directions. Beyond this a product with them costs more than a small pass.
_LEAST_RANK = 32
_WIDEST = 500  # Of the matrices that are factorized.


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

        For a Gaussian that is its covariance, however the shifts were chosen, so they need not be draws from it.
        """
        blank, size = cls.diagonal(scale), len(scale)
        count = len(shifts) if size <= _WIDEST else min(len(shifts), _WIDEST // 2)
        shifts, changes = shifts[-count:] / scale, changes[-count:] * scale
        basis = np.linalg.qr(np.concatenate([shifts, changes]).T)[0] if size > 2 * count else np.eye(size)
        unit = np.abs((shifts * changes).sum(1)).mean() / size  # Of either covariance, were they whitened.
        doubt = np.clip((size / count) ** 2 * np.exp(min(1 - count / size / 5, 0)), 1e-16, 1.0)
        ridge = np.sqrt(count * doubt * unit) * np.eye(basis.shape[1])
        # Roots throughout, as the covariances themselves can be too ill-conditioned for float64.
        of_shifts, of_changes = (qr(np.vstack([each @ basis, ridge]), mode="economic")[1] for each in (shifts, changes))
        vectors, values, _ = np.linalg.svd(of_changes @ of_shifts.T)
        vectors, stretch, _ = np.linalg.svd(solve_triangular(of_changes, vectors * np.sqrt(values)))
        stretch = stretch.clip(1e-7, 1e7)
        kept = np.argsort(-np.abs(np.log(stretch)))[: len(blank.stretch)]
        directions, stretches = np.array(blank.directions), np.array(blank.stretch)
        directions[: len(kept)], stretches[: len(kept)] = (basis @ vectors[:, kept]).T, stretch[kept]
        return cls(scale, directions, stretches)

    def times(self, vector: Array) -> Array:
        return self.scale * self._stretched(self.scale * vector, self.stretch**2)

    def root_times(self, vector: Array) -> Array:
        return self.scale * self._stretched(vector, self.stretch)

    def _stretched(self, vector: Array, factors: Array) -> Array:
        return vector + ((factors - 1) * (self.directions @ vector)) @ self.directions


@np.errstate(all="ignore")
def matching_scale(shifts: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The same for each coordinate alone. It is infinite where nothing changed."""
    ratio = (shifts**2).sum(0) / (changes**2).sum(0)
    return np.where(ratio > 0, ratio, np.inf) ** 0.25
