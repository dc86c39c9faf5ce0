"""Factor a positive definite tridiagonal matrix with LAPACK. A state of one number in time gives such a matrix.

This takes NumPy's arrays only, in the shapes of `band.py`. LAPACK's loop is several times quicker than a reduction.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ppl_em.backend import Array


class Tridiagonal(NamedTuple):
    """The matrix as L D Lᵀ. D has the `pivots`, and L has ones on its diagonal and the `gains` just below."""

    pivots: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, diagonal: np.ndarray, below: np.ndarray) -> "Tridiagonal":
        pivots, gains, failed_at = lapack.dpttrf(diagonal.ravel(), below.ravel())
        if failed_at:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return cls(pivots, gains)

    @property
    def log_dets(self) -> np.ndarray:
        return np.log(self.pivots)[:, None, None]

    def solve(self, vectors: Array) -> np.ndarray:
        found, _ = lapack.dpttrs(self.pivots, self.gains, vectors[:, 0])
        return np.asarray(found[:, None])

    def correlated(self, noise: Array) -> np.ndarray:
        """Turn standard Normal noise into vectors whose covariance is the matrix itself."""
        found = np.sqrt(self.pivots)[:, None, None] * np.asarray(noise)
        found[1:] += self.gains[:, None, None] * found[:-1]
        return found

    def inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse's diagonal, and the entries just below it.

        Each variance is 1 / pivot + gain² times the next one, which is a bidiagonal system.
        """
        system = np.ones((2, len(self.pivots)), order="F")
        system[0, 1:] = -(self.gains**2)
        variances, _ = lapack.dtbtrs(system, 1 / self.pivots[:, None], uplo="U", diag="U")
        return variances[:, None], -self.gains[:, None, None] * variances[1:, None]
