"""q(Λ) ∝ |Λ| ** (shape - (D + 1)/2) exp(-tr(rate Λ)), for a site that is Λ (power 1) or its inverse (-1).

This is a Wishart with `2 * shape` degrees of freedom and the rate matrix `2 * rate`. It is a Gamma when D = 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import digamma

from ppl_em.backend import Array
from ppl_em.backend.randomness import log_gamma
from ppl_em.families import gamma_posterior
from ppl_em.families.matrices import host_inverse, inverse, log_det
from ppl_em.families.wishart import log_multigamma

_LEAST_LOG = -20  # This floor on the log of a squared pivot keeps a draw invertible under a nearly improper posterior.


def shape_offset(rate: Array, power: float) -> float:
    """Return what the change of variable adds to the coefficient of log|Λ|."""
    return (rate.shape[-1] + 1) / 2 / power


def mean(shape: Array, rate: Array) -> Array:
    return shape[..., None, None] * inverse(rate)


def raised(precision: Array, power: float) -> Array:
    """Raise the matrix to a `power` of 1 or -1."""
    if power == 1:
        return precision
    return _symmetric(host_inverse(precision)) if isinstance(precision, np.ndarray) else inverse(precision)


def log_gap(shape: Array, rate: Array) -> Array:
    """Compute E log|Λ| - log|E Λ|."""
    size = rate.shape[-1]
    return digamma(shape[..., None] - np.arange(size) / 2).sum(-1) - size * jnp.log(shape)


def entropy(shape: Array, rate: Array, power: float) -> Array:
    """Compute the entropy of the site, not of Λ."""
    size = rate.shape[-1]
    log_det_rate = log_det(rate)
    expected_log_det = log_gap(shape, rate) + size * jnp.log(shape) - log_det_rate
    normalizer = log_multigamma(shape, size) - shape * log_det_rate
    return normalizer + size * shape - (shape - shape_offset(rate, power)) * expected_log_det


def site_mean(shape: np.ndarray, rate: np.ndarray, power: float) -> np.ndarray:
    """The mean of the site, or the inverse of E Λ where the tail is too heavy to have one."""
    if power == 1:
        return shape[..., None, None] * raised(rate, -1)
    excess = shape + shape_offset(rate, power)
    return rate / np.where(excess > 0, excess, shape)[..., None, None]


def sample(rng: np.random.Generator, shape: np.ndarray, rate: np.ndarray, num_samples: int) -> np.ndarray:
    """Draw Λ by Bartlett's decomposition, with the draws on a new first axis."""
    size = rate.shape[-1]
    factor = np.tril(rng.normal(size=(num_samples, *rate.shape)), -1) / np.sqrt(2)
    log_diagonal = gamma_posterior.sample_log(rng, shape[..., None] - np.arange(size) / 2, num_samples)
    factor[..., np.arange(size), np.arange(size)] = np.exp(np.maximum(log_diagonal, _LEAST_LOG) / 2)
    root = np.linalg.cholesky(raised(rate, -1)) @ factor
    return _symmetric(root @ root.mT)


def draw(key: Array, shape: Array, rate: Array, power: float) -> Array:
    """Draw the site once, inside compiled code. The draw is NaN if the posterior is improper."""
    size = rate.shape[-1]
    pivot_key, normal_key = jax.random.split(key)
    log_diagonal = log_gamma(pivot_key, shape[..., None] - np.arange(size) / 2)
    pivots = jnp.exp(jnp.maximum(log_diagonal, _LEAST_LOG) / 2)
    below_diagonal = jnp.tril(jax.random.normal(normal_key, rate.shape), -1) / np.sqrt(2)
    factor = below_diagonal + pivots[..., None] * np.eye(size)
    upper = jnp.linalg.cholesky(rate).mT
    root = solve_triangular(upper, factor) if power == 1 else solve_triangular(factor, upper, lower=True).mT
    return _symmetric(root @ root.mT)


def distribution(shape: Array, rate: Array, power: float) -> Any:
    """Return the NumPyro distribution of the site."""
    if power == 1:
        return dist.Wishart(2 * shape, scale_matrix=raised(2 * rate, -1))
    return dist.InverseWishart(2 * shape, scale_matrix=2 * rate)


def _symmetric(matrix: Any) -> Any:
    return (matrix + matrix.mT) / 2
