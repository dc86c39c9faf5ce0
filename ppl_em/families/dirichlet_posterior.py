"""q(w) ∝ exp(⟨counts, log w⟩) on the last axis: a Dirichlet with concentration counts + 1.

An entry of concentration 0 is a level that does not exist.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from scipy.special import softmax

from ppl_em.backend import Array, vectorized
from ppl_em.backend.randomness import log_gamma
from ppl_em.families import gamma_posterior
from ppl_em.families.dirichlet import log_beta

# This stands for a weight of zero, at which NumPyro's Dirichlet density is NaN.
EMPTY = 1e-300


def mean(concentration: Array) -> Array:
    return jnp.maximum(concentration / concentration.sum(-1, keepdims=True), EMPTY)


def mode(counts: Array) -> Array:
    """Return the mode. An entry whose count is not positive gets `EMPTY`. If no count is positive, the mode is NaN."""
    return mean(jnp.maximum(counts, 0.0))


def expected_log(concentration: Array) -> Array:
    logs = digamma(concentration) - digamma(concentration.sum(-1, keepdims=True))
    return jnp.where(concentration == 0, np.log(EMPTY), logs)


def entropy(concentration: Array) -> Array:
    powers = jnp.where(concentration == 0, 0.0, concentration - 1)
    return log_beta(concentration) - (powers * expected_log(concentration)).sum(-1)


@np.errstate(divide="ignore")
def sample(rng: np.random.Generator, concentration: np.ndarray, num_samples: int) -> np.ndarray:
    return np.maximum(softmax(gamma_posterior.sample_log(rng, concentration, num_samples), -1), EMPTY)


def draw(key: Array, concentration: Array) -> Array:
    """Draw once, inside compiled code. The draw is NaN if the posterior is improper."""
    logs = log_gamma(key, concentration)
    return mean(vectorized.exp(logs - logs.max(-1, keepdims=True)))
