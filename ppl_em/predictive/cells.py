"""The marginal distribution of each cell of a site, given all that is hidden. It runs while the model is recorded."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy import special
from numpyro.distributions import biject_to

from ppl_em.backend import Array, private
from ppl_em.families import behaves_as
from ppl_em.tracing.pieces import unwrapped

# It takes a distribution and a value, and gives some numbers for each cell, on a last axis.
Description = Callable[[Any, Array], Array]

LOWER, UPPER, MEAN, SD = range(4)  # These are the places of the numbers that `tails` gives.
_MIXTURES = dist.MixtureSameFamily, dist.MixtureGeneral
_BISECTIONS = 64  # So many halvings of the range leave only rounding error.
_REACH = 40.0  # A quantile is sought within the hyperbolic sine of this, which is 1e17.


def tails(distribution: Any, value: Array) -> Array:
    """The probabilities below and above each cell, and its mean and standard deviation if it is Normal.

    A count gives half of its own probability to each side. Raises `NotImplementedError` if they are not known.
    """
    distribution = _of_one_cell(unwrapped(distribution))
    if behaves_as(distribution, *_MIXTURES):
        return _averaged(tails, distribution, value).at[..., MEAN:].set(jnp.nan)
    mean = sd = jnp.nan
    lower: Array
    upper: Array
    if behaves_as(distribution, dist.Normal):
        mean, sd = distribution.loc, distribution.scale
        lower, upper = special.ndtr((value - mean) / sd), special.ndtr((mean - value) / sd)
    elif distribution.event_dim:
        raise NotImplementedError
    elif distribution.is_discrete:
        count = value.astype(int)
        below, above = _beyond(distribution, count)
        half = jnp.exp(distribution.log_prob(count)) / 2
        lower, upper = below + half, above + half
    else:
        lower = distribution.cdf(value)
        upper = 1 - lower
    return jnp.stack(jnp.broadcast_arrays(lower, upper, mean, sd, value)[:-1], -1)


def level_probabilities(num_levels: int, distribution: Any, value: Array) -> Array:
    """The probability of each of a categorical cell's levels."""
    distribution = unwrapped(distribution)
    if behaves_as(distribution, *_MIXTURES):
        return _averaged(lambda *each: level_probabilities(num_levels, *each), distribution, value)
    by_level = [jnp.exp(distribution.log_prob(jnp.full(value.shape, level))) for level in range(num_levels)]
    return jnp.stack(by_level, -1)


def by_component(describe: Description, mixture: Any, value: Array) -> tuple[Array, Array]:
    """A mixture's weights and the description of its components, each with the components first and then the cells."""
    event = (1,) * mixture.event_dim
    if isinstance(mixture, dist.MixtureSameFamily):
        axis = value.ndim - mixture.event_dim
        repeated = jnp.repeat(jnp.expand_dims(value, axis), mixture.mixture_size, axis)
        described = jnp.moveaxis(describe(mixture.component_distribution, repeated), axis, 0)
    else:
        described = jnp.stack([describe(each, value) for each in mixture.component_distributions])
    probs = mixture.mixing_distribution.probs
    batch = value.shape[: value.ndim - mixture.event_dim]
    weights = jnp.broadcast_to(probs / probs.sum(-1, keepdims=True), (*batch, mixture.mixture_size))
    weights = jnp.moveaxis(weights, -1, 0)
    return jnp.broadcast_to(weights.reshape(weights.shape + event), described.shape[:-1]), described


def _averaged(describe: Description, mixture: Any, value: Array) -> jax.Array:
    weights, described = by_component(describe, mixture, value)
    return jnp.sum(weights[..., None] * described, 0)


def _of_one_cell(distribution: Any) -> Any:
    """The marginals of a vector's cells, as a batch. Any other distribution is returned as it is."""
    if behaves_as(distribution, dist.MultivariateNormal, dist.LowRankMultivariateNormal):
        return dist.Normal(distribution.loc, jnp.sqrt(distribution.variance))
    if behaves_as(distribution, dist.MultivariateStudentT):
        scale = jnp.sqrt((distribution.scale_tril**2).sum(-1))
        return dist.StudentT(jnp.expand_dims(distribution.df, -1), distribution.loc, scale)
    if behaves_as(distribution, dist.MultinomialProbs, dist.MultinomialLogits):
        return dist.Binomial(jnp.expand_dims(distribution.total_count, -1), distribution.probs)
    if behaves_as(distribution, dist.Dirichlet, dist.DirichletMultinomial):
        own = distribution.concentration
        others = own.sum(-1, keepdims=True) - own
        if distribution.is_discrete:
            return dist.BetaBinomial(own, others, jnp.expand_dims(distribution.total_count, -1))
        return dist.Beta(own, others)
    return distribution


def _beyond(distribution: Any, count: Array) -> tuple[Array, Array]:
    """The probabilities of a smaller count and of a larger one."""
    if behaves_as(distribution, *private.zero_inflated_classes()):
        below, above = _beyond(unwrapped(distribution.base_dist), count)
        return distribution.gate * (count > 0) + (1 - distribution.gate) * below, (1 - distribution.gate) * above
    at_least_one = jnp.maximum(count, 1.0)
    if behaves_as(distribution, dist.Poisson):
        below = jnp.where(count > 0, special.gammaincc(at_least_one, distribution.rate), 0.0)
        return below, special.gammainc(count + 1.0, distribution.rate)
    if behaves_as(distribution, dist.BinomialProbs, dist.BinomialLogits):
        failures, probs = distribution.total_count - count, distribution.probs
        below = jnp.where(count > 0, special.betainc(failures + 1.0, at_least_one, 1 - probs), 0.0)
        return below, jnp.where(failures > 0, special.betainc(count + 1.0, jnp.maximum(failures, 1.0), probs), 0.0)
    own = jnp.exp(distribution.log_prob(count))
    try:
        below = jnp.maximum(distribution.cdf(count) - own, 0.0)
    except NotImplementedError:
        below = _summed_below(distribution, count)
    return below, jnp.maximum(1 - below - own, 0.0)


def _summed_below(distribution: Any, count: Array) -> Array:
    def add(level: Array, total: Array) -> Array:
        is_below = (level < count) & distribution.support(level)
        return total + jnp.where(is_below, jnp.exp(distribution.log_prob(jnp.minimum(level, count))), 0.0)

    return jax.lax.fori_loop(jnp.minimum(count.min(), 0), count.max(), add, jnp.zeros(count.shape))


def from_noise(distribution: Any, noise: Array) -> Array:
    """The value that has this distribution if `noise` is standard Normal. Raises `NotImplementedError` if unknown."""
    distribution = unwrapped(distribution)
    if behaves_as(distribution, dist.Normal):
        return distribution.loc + distribution.scale * noise
    if behaves_as(distribution, dist.MultivariateNormal, dist.LowRankMultivariateNormal):
        return distribution.loc + (distribution.scale_tril * noise[..., None, :]).sum(-1)
    if behaves_as(distribution, dist.GaussianRandomWalk):
        return jnp.expand_dims(distribution.scale, -1) * jnp.cumsum(noise, -1)
    if isinstance(distribution, dist.TransformedDistribution):
        # A transform may add entries, as one that makes them sum to zero does. Those need no noise.
        needed: Any = (..., *map(slice, distribution.base_dist.event_shape))
        value = from_noise(distribution.base_dist, noise[needed])
        for transform in distribution.transforms:
            value = transform(value)
        return value
    if distribution.event_dim:
        raise NotImplementedError
    return _quantile(distribution, special.ndtr(noise))


def _quantile(distribution: Any, probability: Array) -> Array:
    """Invert the distribution function by bisection, as NumPyro lacks the inverse for many families."""

    def value_at(position: Array) -> Array:
        return biject_to(distribution.support)(jnp.sinh(position))

    def halved(turn: Array, middle: Array) -> Array:
        is_too_low = distribution.cdf(value_at(middle)) < probability
        return middle + jnp.where(is_too_low, _REACH, -_REACH) * 0.5 ** (turn + 1)

    return value_at(jax.lax.fori_loop(0, _BISECTIONS, halved, jnp.zeros(probability.shape)))
