"""q(τ) = Gamma(shape, rate), for a site θ with τ = θ ** power."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import digamma, gammaln
from scipy import special

from ppl_em.backend import Array
from ppl_em.backend.randomness import log_gamma

# These bounds on a draw's logarithm keep it and its reciprocal finite under a nearly improper posterior.
_LEAST_LOG = -200  # This bounds a draw at a unit rate.
_WIDEST_LOG = 400  # This bounds a draw at any rate, on both sides.


def shape_offset(rate: Array, power: float) -> float:
    """Return what the change of variable adds to the coefficient of log τ."""
    return 1 / power


def mean(shape: Array, rate: Array) -> Array:
    return shape / rate


def raised(tau: Array, power: float) -> Array:
    return tau**power


def log_gap(shape: Array, rate: Array) -> Array:
    """Compute E log τ - log E τ."""
    return digamma(shape) - jnp.log(shape)


def entropy(shape: Array, rate: Array, power: float) -> Array:
    """Compute the entropy of θ, not of τ."""
    expected_log = digamma(shape) - jnp.log(rate)
    of_tau = shape - shape * jnp.log(rate) + gammaln(shape) - (shape - 1) * expected_log
    return of_tau + (1 / power - 1) * expected_log - np.log(abs(power))


def site_mean(shape: np.ndarray, rate: np.ndarray, power: float) -> np.ndarray:
    """Return E θ, or (E τ) ** (1 / power) where the tail is too heavy to have a mean."""
    exists = shape + 1 / power > 0
    moment = special.poch(np.where(exists, shape, 1 + abs(1 / power)), 1 / power)
    return np.where(exists, moment, shape ** (1 / power)) * rate ** (-1 / power)


def sample_log(rng: np.random.Generator, shape: np.ndarray, num_samples: int) -> np.ndarray:
    """Draw the logs of unit-rate Gammas. Gamma(a) = Gamma(a + 1) U ** (1 / a) does not underflow at a tiny a."""
    size = (num_samples, *shape.shape)
    return np.log(rng.gamma(shape + 1, size=size)) - rng.exponential(size=size) / shape


def sample(rng: np.random.Generator, shape: np.ndarray, rate: np.ndarray, num_samples: int) -> np.ndarray:
    """Draw τ, not θ, with the draws on a new first axis."""
    return np.exp(np.maximum(sample_log(rng, shape, num_samples), _LEAST_LOG)) / rate


def draw(key: Array, shape: Array, rate: Array, power: float) -> Array:
    """Draw θ once, inside compiled code. The draw is NaN if the posterior is improper."""
    log_tau = jnp.clip(log_gamma(key, shape) - jnp.log(rate), -_WIDEST_LOG, _WIDEST_LOG)
    return jnp.where((shape > 0) & (rate > 0), jnp.exp(log_tau / power), np.nan)


def distribution(shape: Array, rate: Array, power: float) -> Any:
    """Return the NumPyro distribution of θ."""
    if power == -1:
        return dist.InverseGamma(shape, rate)
    of_tau = dist.Gamma(shape, rate)
    if power == 1:
        return of_tau
    return dist.TransformedDistribution(of_tau, dist.transforms.PowerTransform(1 / power))
