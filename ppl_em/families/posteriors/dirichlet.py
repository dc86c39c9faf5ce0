"""q(w) ∝ exp(⟨counts, log w⟩) on the last axis: a Dirichlet with concentration counts + 1."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from scipy.special import softmax

from ppl_em.families.dirichlet import log_beta
from ppl_em.families.posteriors import gamma
from ppl_em.runtime import Array

# Stands for a weight of zero, at which NumPyro's Dirichlet density is NaN.
EMPTY = 1e-300


def mean(concentration: Array) -> Array:
    return concentration / concentration.sum(-1, keepdims=True)


def mode(counts: Array) -> Array:
    """Entries with no positive count are empty. NaN where that is all of them."""
    return jnp.maximum(mean(jnp.maximum(counts, 0.0)), EMPTY)


def expected_log(concentration: Array) -> Array:
    return digamma(concentration) - digamma(concentration.sum(-1, keepdims=True))


def entropy(concentration: Array) -> Array:
    return log_beta(concentration) - ((concentration - 1) * expected_log(concentration)).sum(-1)


def sample(rng: np.random.Generator, concentration: np.ndarray, num_samples: int) -> np.ndarray:
    return np.maximum(softmax(gamma.sample_log(rng, concentration, num_samples), -1), EMPTY)
