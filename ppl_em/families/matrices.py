"""Positive definite matrices on the last two axes."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from ppl_em.backend import Array


def log_det_from_cholesky(factor: Array) -> Array:
    return 2 * (jnp.log(jnp.where(jnp.eye(factor.shape[-1], dtype=bool), factor, 1.0))).sum((-2, -1))


def invert_cholesky(factor: Array) -> Array:
    """Invert `factor @ factor.mT`."""
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape)
    root = solve_triangular(factor, identity, lower=True)
    return root.mT @ root


def inverse(matrix: Array) -> Array:
    return 1 / matrix if matrix.shape[-1] == 1 else invert_cholesky(jnp.linalg.cholesky(matrix))


def solved(matrix: Array, vector: Array, noise: Array | None = None) -> Array:
    """Solve `matrix @ x = vector`. With standard normal `noise`, draw about x, with the matrix as the precision."""
    if matrix.shape[-1] == 1:
        return (vector if noise is None else vector + noise * jnp.sqrt(matrix[..., 0])) / matrix[..., 0]
    factor = jnp.linalg.cholesky(matrix)
    half = solve_triangular(factor, vector[..., None], lower=True)[..., 0] + (0.0 if noise is None else noise)
    return solve_triangular(factor, half[..., None], trans="T", lower=True)[..., 0]


def log_det(matrix: Array) -> Array:
    if matrix.shape[-1] == 1:
        return jnp.log(matrix[..., 0, 0])
    return log_det_from_cholesky(jnp.linalg.cholesky(matrix))


def host_inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert in NumPy, after scaling the matrix to a unit diagonal."""
    units = _units(matrix)
    return np.linalg.inv(matrix / units) / units


def host_log_det(matrix: np.ndarray) -> np.ndarray:
    """Compute the log determinant in NumPy, after scaling the matrix to a unit diagonal."""
    units = _units(matrix)
    return np.linalg.slogdet(matrix / units)[1] + np.log(np.diagonal(units, 0, -2, -1)).sum(-1)


def _units(matrix: np.ndarray) -> np.ndarray:
    """Return the divisors that scale a matrix to a unit diagonal.

    NumPy pivots by size, and so loses the small columns of a matrix that is not scaled.
    """
    scale = np.sqrt(np.abs(np.diagonal(matrix, 0, -2, -1)))
    scale = np.where(scale > 0, scale, 1.0)
    return scale[..., None] * scale[..., None, :]
