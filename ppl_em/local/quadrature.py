"""Other latents, of a few dimensions: Gauss-Hermite nodes about each row's own mode (Liu and Pierce, 1994)."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import roots_hermitenorm

from ppl_em.backend import Array, ByRow, pytree, static
from ppl_em.local.integrals import Integral, Integrand, Matrices, Peak, Vectors, gradient, inverse_root, times

# For each number of dimensions, the nodes on each axis: at first, and each time that more are needed.
NODES = {1: (20, 40, 80, 160), 2: (9, 14, 21, 32), 3: (5, 7, 10, 14)}
FINEST = 3
# And the error that is allowed in the log likelihood: in all, or for each unit if that is more.
ALLOWED_ERROR = {1: (0.005, 1e-6), 2: (0.02, 1e-5), 3: (0.1, 1e-4)}
_AT_ONCE = 40
_MOST_STEPS = 200
_FIRST_POINT = 0.0123  # Not 0, where the gradient of a density of logits is wrong.
_CLOSE = 1e-9  # The square of the distance to the mode, in standard deviations.
_DIFFERENCE = 1e-3  # In standard deviations.
_LONGEST_STEP = 1e3  # Also in those.
_PROPOSALS, _WIDENING = 64, 1.25


class _Climb(NamedTuple):
    at: Vectors
    value: ByRow
    root: Matrices
    step: Vectors  # Newton's, from there,
    distance: ByRow  # with its square in standard deviations,
    share: ByRow  # and how much of it to try next.
    turn: Array


@pytree
class Quadrature(Integral):
    fineness: int = static()

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def num_nodes(self) -> int:
        return NODES[self.size][self.fineness] ** self.size

    @property
    def in_words(self) -> str:
        return f"by adaptive quadrature, with {self.num_nodes:,} nodes"

    def peak(self, integrand: Integrand, num_rows: int) -> Peak:
        """By Newton's method, with a step length for each row."""
        origin, ones = jnp.zeros((self.size, num_rows)), jnp.ones(num_rows)
        root = np.eye(self.size)[..., None] * ones
        start = _Climb(
            origin + _FIRST_POINT / np.arange(1, self.size + 1)[:, None] ** 0.5,
            -np.inf * ones,
            root,
            origin,
            ones,
            ones,
            jnp.zeros((), int),
        )

        def is_open(climb: _Climb) -> Array:
            return (climb.turn < _MOST_STEPS) & ((climb.distance * climb.share**2 > _CLOSE).any() | (climb.turn < 2))

        top = jax.lax.while_loop(is_open, functools.partial(_climbed, integrand), start)
        return _fitted(integrand, Peak(top.at + top.share * top.step, top.root))

    def log_integral(self, integrand: Integrand, peak: Peak) -> ByRow:
        offsets, log_weights = _grid(self.size, count := NODES[self.size][self.fineness])

        def at(offset: Array) -> ByRow:
            return integrand(peak.at(offset[:, None]))

        if len(offsets) <= _AT_ONCE:
            found = jax.vmap(at)(offsets)
        else:  # Computed again for the gradient, so that memory does not grow with the nodes.
            lines = offsets.reshape(-1, min(count, _AT_ONCE), self.size)
            found = jax.lax.map(jax.checkpoint(jax.vmap(at)), lines).reshape(len(offsets), -1)
        return log_sum(found + log_weights[:, None]) + peak.log_det

    def drawn(self, integrand: Integrand, peak: Peak, key: Array) -> ByRow:
        """By importance resampling, which is close but not exact. No sampler uses it."""
        of_nodes, of_choice = jax.random.split(key)
        noise = jax.random.normal(of_nodes, (_PROPOSALS, *peak.mode.shape))
        found = jax.vmap(lambda each: integrand(peak.at(_WIDENING * each)))(noise) + (noise**2).sum(1) / 2
        chosen = jax.random.categorical(of_choice, jnp.where(jnp.isnan(found), -np.inf, found), 0)
        value = self.log_integral(integrand, peak)
        return with_gradient_of(jnp.take_along_axis(found, chosen[None], 0)[0], value)


def log_sum(terms: Array) -> ByRow:
    """Over the first axis, of those that are defined. If none is possible, the gradient is 0 and not NaN."""
    is_possible = terms > -np.inf
    found = jax.nn.logsumexp(jnp.where(is_possible, terms, -1e300), 0)
    return jnp.where(is_possible.any(0), found, jax.lax.stop_gradient(terms.max(0)))


def with_gradient_of(moving: Array, value: Array) -> Array:
    moving = jnp.where(jnp.isfinite(moving), moving, 0.0)
    return jax.lax.stop_gradient(value) + (moving - jax.lax.stop_gradient(moving))


def _climbed(integrand: Integrand, old: _Climb) -> _Climb:
    """The curvature is by differences, as a custom derivative in the model gives only the first."""
    size, at = len(old.at), old.at + old.share * old.step
    lengths = _DIFFERENCE * jnp.diagonal(old.root).T
    points = at + np.eye(size + 1, size, -1)[..., None] * lengths
    values, slopes = jax.vmap(functools.partial(gradient, integrand))(points)
    precision = (slopes[0] - slopes[1:]) / lengths[:, None]
    root = inverse_root((precision + precision.swapaxes(0, 1)) / 2, lambda pivot: jnp.maximum(jnp.abs(pivot), 1e-60))
    # Where the density is straight, as in a Laplace or logistic tail, the scale grows by stages.
    root *= jnp.minimum(1.0, (_LONGEST_STEP * jnp.diagonal(old.root) / jnp.diagonal(root)).T)
    white = times(root.swapaxes(0, 1), slopes[0])
    distance = (white**2).sum(0)
    new = _Climb(at, values[0], root, times(root, white), distance, jnp.minimum(4 * old.share, 1.0), old.turn + 1)
    is_better = (values[0] >= old.value - 1e-12 * jnp.abs(old.value)) & jnp.isfinite(distance + values[0])
    kept = old._replace(share=old.share / 4)
    return _Climb._make([*(jnp.where(is_better, a, b) for a, b in zip(new[:-1], kept, strict=False)), new.turn])


def _fitted(integrand: Integrand, peak: Peak) -> Peak:
    """At a kink, or where the density is straight, the curvature says nothing of its width. It is then corrected."""
    size = len(peak.mode)
    found = jax.vmap(lambda offset: integrand(peak.at(offset[:, None])))(
        np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    )
    drops = (found[0] - found[1:]).reshape(2, size, -1)
    stretch = jnp.clip(0.25 / jnp.abs(drops.mean(0)), 1.0, 1e4) * jnp.clip(4 / jnp.abs(drops.min(0)), 1e-8, 1.0)
    return Peak(peak.mode, peak.root * jnp.where(jnp.isnan(stretch), 1.0, stretch))


@functools.cache
def _grid(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the logs of their weights for a plain integral."""
    nodes, weights = roots_hermitenorm(count)
    every = np.array(list(itertools.product(range(count), repeat=size)))
    return nodes[every], (np.log(weights) + nodes**2 / 2)[every].sum(1)
