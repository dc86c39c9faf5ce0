"""Sites with no closed form: points, or one Gaussian over their unconstrained coordinates.

Expectations under the Gaussian are averages over fixed draws, so the bound is a deterministic function
that an optimizer can climb.
"""

from collections.abc import Collection
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from ppl_em.backend import Array, Arrays, pytree, static
from ppl_em.program.coordinates import Coordinates, is_circular
from ppl_em.program.density import total
from ppl_em.tracing.sites import Site

_MAX_CORRELATED = 32
# A wider Gaussian would claim more entropy than a circle has.
_WIDEST_ANGLE = np.sqrt(2 * np.pi / np.e)


@pytree
class Numerical:
    """Its parameters are one vector: the means, the log scales, then a unit lower triangle if correlated."""

    coordinates: Coordinates
    variational: tuple[str, ...] = static()
    varying: Array  # The coordinates of the variational sites.
    narrowing: Array  # For each of those, the least precision allowed.
    noise: Annotated[Array, "draws varying"]

    @classmethod
    def of(cls, sites: list[Site], variational: Collection[str]) -> "Numerical":
        coordinates = Coordinates.of(sites)
        (varying,) = np.nonzero(coordinates.select(variational))
        angles = coordinates.select([site.name for site in sites if is_circular(site.support)])[varying]
        names = tuple(site.name for site in sites if site.name in variational)
        return cls(coordinates, names, varying, angles / _WIDEST_ANGLE**2, _fixed_draws(len(varying)))

    @property
    def triangle(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(len(self.varying) if len(self.varying) <= _MAX_CORRELATED else 0, -1)

    @property
    def coordinate_of(self) -> np.ndarray:
        """For each parameter, the one coordinate that it moves."""
        varying = np.asarray(self.varying)
        return np.concatenate([np.arange(self.coordinates.size), varying, varying[self.triangle[0]]])

    def point_mass(self, mean: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(self.coordinate_of) - len(mean))
        spread[: len(self.varying)] = -60.0
        return np.concatenate([mean, spread])

    def displaced(self, parameters: Array, noise: Array) -> Array:
        """Unconstrained draws from standard normal ones."""
        size, (row, column) = self.coordinates.size, self.triangle
        if len(row):
            lower = jnp.eye(len(self.varying)).at[row, column].set(parameters[-len(row) :])
            noise = noise @ lower.T
        mean = jnp.broadcast_to(parameters[:size], (len(noise), size))
        return mean.at[:, self.varying].add(jnp.exp(self._log_scale(parameters)) * noise)

    def draws(self, parameters: Array) -> tuple[Arrays, Array]:
        """The sites' values on a new leading axis, and their entropy."""
        if not self.coordinates.names:
            return {}, np.zeros(())
        values, log_jacobians = jax.vmap(self.coordinates.constrain)(self.displaced(parameters, self.noise))
        entropy = (self._log_scale(parameters) + np.log(2 * np.pi * np.e) / 2).sum()
        return values, entropy + total([log_jacobians[name].mean() for name in self.variational])

    def _log_scale(self, parameters: Array) -> Array:
        raw = parameters[self.coordinates.size :][: len(self.varying)]
        return jnp.where(self.narrowing > 0, -jnp.log(jnp.exp(-2 * raw) + self.narrowing) / 2, raw)


def _fixed_draws(size: int) -> np.ndarray:
    """Antithetic, stratified draws whose covariance is exactly the identity, or has its diagonal."""
    if not size:
        return np.zeros((1, 0))
    rng, count = np.random.default_rng(0), int(np.clip(2 * size, 16, 2 * _MAX_CORRELATED))
    quantiles = ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    half = rng.permuted(np.tile(quantiles[:, None], size), axis=0) * rng.choice([-1, 1], (count, size))
    if size <= _MAX_CORRELATED:
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = left @ right
    half /= np.sqrt((half**2).mean(0))
    return np.concatenate([half, -half])
