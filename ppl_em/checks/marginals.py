"""NumPyro's `log_prob` of a value with missing cells, made from its `log_prob` of whole ones."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ppl_em.backend import Array, private


def log_marginal(distribution: Any, value: Array, seen: Array | None) -> tuple[Array, Array | None]:
    """The log density of the cells that were `seen`, and a mask of the entries for which NumPyro cannot give it.

    If `seen` is None, no cell is missing, and the mask is None too.
    """
    if seen is None:
        return distribution.log_prob(_typed(distribution, value)), None
    log_prob, unjudged = _marginal(distribution, value, seen)
    return log_prob, jnp.broadcast_to(unjudged, log_prob.shape)


def own_mask(distribution: Any) -> Any:
    """Return the mask that this wrapper adds, which is True if it adds none."""
    return private.MASK.of(distribution) if isinstance(distribution, dist.MaskedDistribution) else True


def _marginal(distribution: Any, value: Array, seen: Array) -> tuple[Array, Array]:
    """What `log_marginal` gives when some cells may be missing, but with a mask that is not yet broadcast."""
    if isinstance(distribution, dist.ExpandedDistribution | dist.MaskedDistribution):
        log_prob, unjudged = _marginal(distribution.base_dist, value, seen)
        mask = jnp.broadcast_to(own_mask(distribution), distribution.batch_shape)
        return jnp.where(mask, log_prob, 0.0), unjudged
    if isinstance(distribution, dist.Independent):
        log_prob, unjudged = _marginal(distribution.base_dist, value, seen)
        axes = tuple(range(-distribution.reinterpreted_batch_ndims, 0))
        return log_prob.sum(axes), jnp.broadcast_to(unjudged, log_prob.shape).any(axes)
    if distribution.event_dim and isinstance(distribution, dist.MixtureSameFamily | dist.MixtureGeneral):
        return _of_mixture(distribution, value, seen)
    if type(distribution) in (dist.MultivariateNormal, dist.LowRankMultivariateNormal):
        return _of_normal(distribution, value, seen), jnp.asarray(False)
    event = tuple(range(-distribution.event_dim, 0))
    log_prob = distribution.log_prob(_typed(distribution, jnp.where(seen, value, 0)))
    of_whole_events = jnp.where(seen.all(event), log_prob, 0.0)
    is_partly_seen = jnp.any(seen, event) & ~jnp.all(seen, event)
    return of_whole_events, is_partly_seen


def _of_mixture(mixture: Any, value: Array, seen: Array) -> tuple[Array, Array]:
    if isinstance(mixture, dist.MixtureSameFamily):
        value = jnp.expand_dims(value, mixture.mixture_dim)
        seen = jnp.expand_dims(seen, mixture.mixture_dim)
        log_probs, unjudged = _marginal(mixture.component_distribution, value, seen)
        unjudged = jnp.broadcast_to(unjudged, log_probs.shape).any(-1)
    else:
        marginals = [_marginal(component, value, seen) for component in mixture.component_distributions]
        by_component, flags = zip(*marginals, strict=True)
        log_probs = jnp.stack(jnp.broadcast_arrays(*by_component), -1)
        unjudged = functools.reduce(jnp.logical_or, flags)
    log_weights = jax.nn.log_softmax(mixture.mixing_distribution.logits)
    return jax.nn.logsumexp(log_weights + log_probs, -1), unjudged


def _of_normal(normal: Any, value: Array, seen: Array) -> Array:
    """The marginal log density of the seen cells of a multivariate normal.

    Each unseen cell is replaced by an independent normal of variance 1 / 2π, whose density at its mean is 1.
    """
    others = jnp.eye(value.shape[-1]) / (2 * np.pi)
    covariance = jnp.where(seen[..., None] & seen[..., None, :], normal.covariance_matrix, others)
    return dist.MultivariateNormal(normal.loc, covariance).log_prob(jnp.where(seen, value, normal.loc))


def _typed(distribution: Any, value: Array) -> Array:
    """The value as integers where NumPyro needs them, since a fit also takes float codes and boolean counts."""
    return jnp.asarray(value).astype(int) if _takes_codes(distribution) or value.dtype == bool else value


def _takes_codes(distribution: Any) -> bool:
    if isinstance(distribution, dist.ExpandedDistribution | dist.MaskedDistribution | dist.Independent):
        return _takes_codes(distribution.base_dist)
    if isinstance(distribution, dist.MixtureSameFamily):
        return _takes_codes(distribution.component_distribution)
    if isinstance(distribution, dist.MixtureGeneral):
        return distribution.support.is_discrete and any(map(_takes_codes, distribution.component_distributions))
    return isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits)
