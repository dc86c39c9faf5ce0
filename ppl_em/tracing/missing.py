"""A distribution with some cells of its value integrated out, and those cells' conditional means and draws.

`cells` says which were seen, and broadcasts against the value. Everything here runs while the model is recorded.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

from ppl_em.backend import Array, memory, private
from ppl_em.errors import DataError
from ppl_em.families import behaves_as
from ppl_em.families.matrices import log_det_from_cholesky

_ELLIPTICAL = dist.MultivariateNormal, dist.LowRankMultivariateNormal, dist.MultivariateStudentT
_WRAPPERS = dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution
_MATRICES_IN_A_DRAW = 4  # A conditional draw holds about so many scale matrices for each row at once.


class PartlySeen(dist.Distribution):
    """The marginal of a multivariate Normal or Student-t over the seen `cells`, which may differ from row to row."""

    def __init__(self, base_dist: Any, cells: Array) -> None:
        self.base_dist, self.cells = base_dist, cells
        super().__init__(jnp.broadcast_shapes(base_dist.batch_shape, cells.shape[:-1]), base_dist.event_shape)

    @property
    def support(self) -> Any:
        return self.base_dist.support

    def log_prob(self, value: Array) -> Array:
        _, tril, whitened = self._whitened(value)
        num_seen = self.cells.sum(-1)
        mahalanobis = (whitened**2).sum((-2, -1))
        if not isinstance(self.base_dist, dist.MultivariateStudentT):
            return -(num_seen * np.log(2 * np.pi) + log_det_from_cholesky(tril) + mahalanobis) / 2
        df = self.base_dist.df
        normalizer = gammaln((df + num_seen) / 2) - gammaln(df / 2) - num_seen / 2 * jnp.log(df * np.pi)
        return normalizer - log_det_from_cholesky(tril) / 2 - (df + num_seen) / 2 * jnp.log1p(mahalanobis / df)

    def conditional_mean(self, value: Array) -> Array:
        """The mean of every coordinate, given the seen ones."""
        scale, tril, whitened = self._whitened(value)
        return self.base_dist.loc + (scale * solve_triangular(tril, whitened, lower=True, trans=1).mT).sum(-1)

    def conditional_draw(self, key: Array, value: Array) -> Array:
        """A draw of every coordinate, given the seen ones.

        It is the conditional mean, plus the part of a Gaussian draw that its own seen coordinates do not predict.
        """
        num_entries = math.prod(value.shape) * value.shape[-1]
        job = f"A draw of partly missing rows of shape {value.shape}"
        memory.require(_MATRICES_IN_A_DRAW * num_entries, job, "Pass the rows in parts.")
        noise_key, scale_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, value.shape)
        gaussian = self.base_dist.loc + (self.base_dist.scale_tril * noise[..., None, :]).sum(-1)
        residual = gaussian - self.conditional_mean(gaussian)
        if isinstance(self.base_dist, dist.MultivariateStudentT):
            residual *= self._student_factor(scale_key, value)[..., None]
        return self.conditional_mean(value) + residual

    def _student_factor(self, key: Array, value: Array) -> Array:
        """A draw of the factor on a Student-t's Gaussian residual. Seen cells that lie far out make it larger."""
        _, _, whitened = self._whitened(value)
        mahalanobis = (whitened**2).sum((-2, -1))
        df = self.base_dist.df
        chi_squared = jax.random.chisquare(key, df + self.cells.sum(-1), value.shape[:-1])
        return jnp.sqrt((df + mahalanobis) / chi_squared)

    def _whitened(self, value: Array) -> tuple[Array, Array, Array]:
        """The full scale matrix, the Cholesky factor of its seen part, and the whitened residual as a column.

        An unseen coordinate becomes an independent one of unit variance, lying at its mean.
        """
        scale = self.base_dist.scale_tril @ self.base_dist.scale_tril.mT
        both_seen = self.cells[..., None] & self.cells[..., None, :]
        tril = jnp.linalg.cholesky(jnp.where(both_seen, scale, jnp.eye(scale.shape[-1])))
        seen_value = jnp.where(self.cells, value, 0.0)
        residual = jnp.where(self.cells, seen_value - self.base_dist.loc, 0.0)[..., None]
        tril = jnp.broadcast_to(tril, jnp.broadcast_shapes(tril.shape, residual.shape))
        residual = jnp.broadcast_to(residual, (*tril.shape[:-1], 1))
        return scale, tril, solve_triangular(tril, residual, lower=True)


class _Masked(dist.MaskedDistribution):
    """A masked distribution whose mask keeps its shape.

    NumPyro's own would broadcast the mask over a mixture's components, and so hide that they all share it.
    """

    def __init__(self, base_dist: Any, mask: Array) -> None:
        super().__init__(base_dist, True)
        private.MASK.of(self)  # Were the mask kept under another name, the next line would have no effect.
        setattr(self, private.MASK.name, mask)
        batch_shape = jnp.broadcast_shapes(base_dist.batch_shape, mask.shape)
        dist.Distribution.__init__(self, batch_shape, base_dist.event_shape)


def unmasked_cells(distribution: Any) -> Array | None:
    """The cells that the model's own masks leave in, or None if it has no mask."""
    if not isinstance(distribution, _WRAPPERS):
        return None
    inner = unmasked_cells(distribution.base_dist)
    if not isinstance(distribution, dist.MaskedDistribution):
        return inner
    mask = jnp.asarray(private.MASK.of(distribution))
    by_cell = mask.reshape(mask.shape + (1,) * distribution.event_dim)
    return by_cell & (True if inner is None else inner)


def restricted(site: str, distribution: Any, cells: Array, known: np.ndarray | None = None) -> Any:
    """The marginal distribution of the seen cells.

    `known` is `cells` as a concrete array. It is used to check that a value with no marginals is seen whole or not
    at all.
    """
    if distribution.event_dim == 0:
        return _Masked(distribution, cells)
    if isinstance(distribution, _WRAPPERS):
        inner = restricted(site, distribution.base_dist, cells, known)
        if isinstance(distribution, dist.Independent):
            return inner.to_event(distribution.reinterpreted_batch_ndims)
        is_masked = isinstance(distribution, dist.MaskedDistribution)
        return _Masked(inner, jnp.asarray(private.MASK.of(distribution))) if is_masked else inner
    if behaves_as(distribution, *_ELLIPTICAL):
        return PartlySeen(distribution, cells)
    if behaves_as(distribution, dist.MixtureSameFamily):
        shared = jnp.expand_dims(cells, -1 - distribution.event_dim)
        components = restricted(site, distribution.component_distribution, shared, known)
        return dist.MixtureSameFamily(distribution.mixing_distribution, components)
    if behaves_as(distribution, dist.MixtureGeneral):
        components = [restricted(site, each, cells, known) for each in distribution.component_distributions]
        return dist.MixtureGeneral(distribution.mixing_distribution, components, support=distribution.support)
    event = tuple(range(-distribution.event_dim, 0))
    if known is not None:
        _check_seen_whole(site, distribution, known, event)
    return _Masked(distribution, jnp.all(cells, event))


def _check_seen_whole(site: str, distribution: Any, known: np.ndarray, event: tuple[int, ...]) -> None:
    partly = known.any(event) & ~known.all(event)
    if partly.any():
        raise DataError(
            f"Site {site!r} is partly missing at index {np.argwhere(np.atleast_1d(partly))[0, 0]}, and part of a"
            f" {type(distribution).__name__} cannot be integrated out. Make that whole value NaN, or fill it in."
        )


def conditional_mean(distribution: Any, value: Array, cells: Array) -> Array:
    """The mean of every cell given the seen ones. It is NaN where the distribution has no mean."""
    if isinstance(distribution, _WRAPPERS):
        return conditional_mean(distribution.base_dist, value, cells)
    if behaves_as(distribution, *_ELLIPTICAL):
        return PartlySeen(distribution, cells).conditional_mean(value)
    if behaves_as(distribution, dist.MixtureSameFamily, dist.MixtureGeneral):
        return _mixture_mean(distribution, value, cells)
    if isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits):
        return (distribution.probs * jnp.arange(distribution.probs.shape[-1])).sum(-1)
    try:
        return jnp.asarray(distribution.mean, float)
    except NotImplementedError:
        return jnp.full((), jnp.nan)


def _mixture_mean(mixture: Any, value: Array, cells: Array) -> Array:
    """The components' conditional means, averaged by their posterior probabilities given the seen cells."""
    axis = -1 - mixture.event_dim
    if mixture.support.is_discrete:  # A component may use the value as an index.
        value = jnp.nan_to_num(value).astype(int)
    if isinstance(mixture, dist.MixtureSameFamily):
        shared = jnp.expand_dims(value, axis), jnp.expand_dims(cells, axis)
        means = conditional_mean(mixture.component_distribution, *shared)
    else:
        components = mixture.component_distributions
        means = jnp.stack([jnp.broadcast_to(conditional_mean(d, value, cells), value.shape) for d in components], axis)
    responsibilities = jax.nn.softmax(_log_joints(mixture, value, cells))
    responsibilities = responsibilities.reshape(responsibilities.shape + (1,) * mixture.event_dim)
    return (responsibilities * means).sum(axis)


def _log_joints(mixture: Any, value: Array, cells: Array) -> Array:
    """The log joint of the seen cells and each component, with the components last."""
    if isinstance(mixture, dist.MixtureSameFamily):
        axis = -1 - mixture.event_dim
        marginals = restricted("", mixture.component_distribution, jnp.expand_dims(cells, axis))
        log_probs = marginals.log_prob(jnp.expand_dims(value, axis))
    else:
        components = mixture.component_distributions
        log_probs = jnp.stack([restricted("", each, cells).log_prob(value) for each in components], -1)
    return log_probs + mixture.mixing_distribution.logits


def conditional_draw(distribution: Any, key: Array, value: Array, cells: Array) -> Array:
    """A joint draw of the unseen cells given the seen ones, as floats in the shape of `value`.

    It is NaN where the distribution is undefined, and means nothing in the seen cells.
    """
    if isinstance(distribution, _WRAPPERS):
        return conditional_draw(distribution.base_dist, key, value, cells)
    if behaves_as(distribution, *_ELLIPTICAL):
        return PartlySeen(distribution, cells).conditional_draw(key, value)
    if behaves_as(distribution, dist.MixtureSameFamily, dist.MixtureGeneral):
        return _mixture_draw(distribution, key, value, cells)
    # Any other value is seen whole or not at all, so there is nothing to condition on.
    batch_shape = value.shape[: value.ndim - distribution.event_dim]
    drawn = distribution.expand(batch_shape).sample(key)
    if not distribution.is_discrete:
        return jnp.asarray(drawn, float)
    # A discrete sampler gives a whole number even if its parameters are NaN.
    is_defined = jnp.isfinite(distribution.log_prob(drawn))
    if isinstance(distribution, dist.BernoulliLogits):  # Its density takes a NaN for minus infinity.
        is_defined &= ~jnp.isnan(distribution.logits)
    return jnp.where(is_defined.reshape(batch_shape + (1,) * distribution.event_dim), drawn, jnp.nan)


def _mixture_draw(mixture: Any, key: Array, value: Array, cells: Array) -> Array:
    """A conditional draw from one component, which is chosen by its posterior probability given the seen cells."""
    axis = -1 - mixture.event_dim
    if mixture.support.is_discrete:  # A component may use the value as an index.
        value = value.astype(int)
    choice_key, draw_key = jax.random.split(key)
    if isinstance(mixture, dist.MixtureSameFamily):
        repeated = jnp.repeat(jnp.expand_dims(value, axis), mixture.mixture_size, axis)
        draws = conditional_draw(mixture.component_distribution, draw_key, repeated, jnp.expand_dims(cells, axis))
    else:
        # Only one component's draw is kept, so they can share a key.
        components = mixture.component_distributions
        draws = jnp.stack([conditional_draw(each, draw_key, value, cells) for each in components], axis)
    log_joints = _log_joints(mixture, value, cells)
    event_axes = tuple(range(-mixture.event_dim, 0))
    choice = jnp.expand_dims(jax.random.categorical(choice_key, log_joints), (axis, *event_axes))
    is_defined = jnp.expand_dims(jnp.isfinite(log_joints.max(-1)), event_axes)
    return jnp.where(is_defined, jnp.take_along_axis(draws, choice, axis).squeeze(axis), jnp.nan)
