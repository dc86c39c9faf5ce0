"""Mixtures for binary, count and categorical data."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

from ._shared import FEATURE, as_matrix, assignment, cell_counts, mixing_weights, rows

# Just over 1, so that a mode gives no outcome a probability of exactly zero.
_SMOOTHING = 1.1


def bernoulli_mixture(x: Any, num_components: int, frequencies: Any = None) -> None:
    """Binary features that are independent within a component.

    `x` is (rows, features). The sites are `weights` (K,) and `probs` (K, features).
    """
    x, weights = as_matrix(x), mixing_weights(num_components)
    with plate("component", num_components):
        probs = sample("probs", dist.Beta(_SMOOTHING, _SMOOTHING).expand(x.shape[1:]).to_event(1), infer=FEATURE)
    with rows(x, frequencies):
        sample("x", dist.Bernoulli(probs[assignment(weights)]).to_event(1), obs=x, infer=FEATURE)


def poisson_mixture(x: Any, num_components: int, exposure: Any = None, frequencies: Any = None) -> None:
    """Counts that are independent within a component, with means `rates` times each row's `exposure`.

    `x` is (rows, features) and `exposure` (rows,). The sites are `weights` (K,) and `rates` (K, features).
    """
    x, weights = as_matrix(x), mixing_weights(num_components)
    exposure = np.ones((1, 1)) if exposure is None else as_matrix(exposure, "exposure")
    counts, xp = cell_counts(x, frequencies), np if isinstance(x, np.ndarray) else jnp
    inverse_rate = (exposure * counts).sum(0) / ((xp.where(counts > 0, x, 0) * counts).sum(0) + 1)
    with plate("component", num_components):
        rates = sample("rates", dist.Gamma(_SMOOTHING, 0.1 * inverse_rate).to_event(1), infer=FEATURE)
    with rows(x, frequencies):
        sample("x", dist.Poisson(rates[assignment(weights)] * exposure).to_event(1), obs=x, infer=FEATURE)


def latent_class(x: Any, num_components: int, num_categories: int | None = None, frequencies: Any = None) -> None:
    """Categorical answers that are independent within a class.

    `x` is (rows, features), coded from 0. `num_categories` is by default one more than the largest code.
    The sites are `weights` (K,) and `probs` (K, features, categories).
    """
    x, weights = as_matrix(x), mixing_weights(num_components)
    shape = x.shape[1], num_categories or _count_categories(x)
    with plate("component", num_components):
        prior = dist.Dirichlet(jnp.full(shape, _SMOOTHING)).to_event(1)
        probs = sample("probs", prior, infer={"event_dims": ["feature", "category"]})
    with rows(x, frequencies):
        sample("x", dist.Categorical(probs[assignment(weights)]).to_event(1), obs=x, infer=FEATURE)


def _count_categories(x: Any) -> int:
    least, most = np.where(np.isfinite(x), x, np.inf).min(0), np.where(np.isfinite(x), x, 0).max()
    if least.min() == 1:
        raise ValueError(
            f"The codes of 'x' start at 1, as in column {least.argmin()}. Subtract 1 from them, or pass num_categories"
            " if 0 is an answer that nobody gave"
        )
    return int(most) + 1
