"""Sites with no closed form: points, or one Gaussian over their unconstrained coordinates.

Expectations under the Gaussian are averages over fixed draws, so the bound is a deterministic function
that an optimizer can climb.
"""

import functools
from collections.abc import Collection
from dataclasses import replace
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import hadamard
from scipy.special import ndtri

from ppl_em.backend import Array, Arrays, pytree, static
from ppl_em.graph.nodes import fold
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.density import total
from ppl_em.tracing.sites import Site
from ppl_em.tracing.supports import is_circular

_MAX_CORRELATED = 32  # The most variational coordinates that get a full covariance. More get a diagonal one.
_ROUGH_DRAWS = 8  # A search takes this many draws. They are the rows of a Hadamard matrix, so this is a power of two.
_LEAST_PAIRS = 16  # Otherwise there are at least this many antithetic pairs of draws.
_POINT_LOG_SCALE = -60.0  # A Gaussian with this log scale stands for a point.
# A Gaussian with a greater standard deviation than this, in radians, would claim more entropy than a circle has.
_WIDEST_ANGLE = np.sqrt(2 * np.pi / np.e)
# A sparse prior gains nothing more once a weight is this small. Otherwise the weight would slide on for ever, and pull
# the weights that share its stick along. Much smaller weights are lost in rounding 1 less the others.
LEAST_WEIGHT = 1e-12


@pytree
class Numerical:
    """The distribution q of the sites that have no closed form.

    Its parameters are one vector: the means, the log scales, then a unit lower triangle if correlated.
    """

    coordinates: Coordinates
    variational: tuple[str, ...] = static()
    shapes: tuple[tuple[int, ...], ...] = static()  # Of the sites' values.
    varying: Array  # The coordinates of the variational sites.
    narrowing: Array  # For each varying coordinate, the least precision allowed.
    noise: Annotated[Array, "draws varying"]
    sparse: tuple[str, ...] = static()  # The weights and probabilities, estimated as points, that a prior may empty.

    @classmethod
    def of(cls, sites: list[Site], variational: Collection[str], with_priors: Collection[str]) -> "Numerical":
        coordinates = Coordinates.of(sites)
        (varying,) = np.nonzero(coordinates.select(variational))
        angles = coordinates.select([site.name for site in sites if is_circular(site.support)])[varying]
        names = tuple(site.name for site in sites if site.name in variational)
        shapes = tuple(site.value.shape for site in sites)
        points = [site for site in sites if site.name in with_priors and site.name not in variational]
        sparse = tuple(site.name for site in points if _may_be_sparse(site))
        return cls(coordinates, names, shapes, varying, angles / _WIDEST_ANGLE**2, _fixed_draws(len(varying)), sparse)

    @property
    def triangle(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the parameters below the diagonal. It is empty if the covariance is diagonal."""
        return _triangle(len(self.varying) if len(self.varying) <= _MAX_CORRELATED else 0)

    @property
    def coordinate_of(self) -> np.ndarray:
        """For each parameter, the one coordinate that it moves."""
        varying = np.asarray(self.varying)
        return np.concatenate([np.arange(self.coordinates.size), varying, varying[self.triangle[0]]])

    @property
    def is_rough(self) -> bool:
        """Whether the draws are too few to tell of correlations."""
        return len(self.noise) == _ROUGH_DRAWS

    def roughened(self) -> "Numerical":
        """Return a copy with only a few draws, for a search.

        Each coordinate is one standard deviation up in half the draws, and down in the rest.
        """
        # The first column of a Hadamard matrix is constant, so it is skipped.
        columns = 1 + np.random.default_rng(0).permutation(len(self.varying)) % (_ROUGH_DRAWS - 1)
        return replace(self, noise=hadamard(_ROUGH_DRAWS, float)[:, columns])

    def no_gradient(self) -> Arrays:
        """Return a gradient of zero in each site's draws."""
        sites = zip(self.coordinates.names, self.shapes, strict=True)
        return {name: np.zeros((len(self.noise), *shape)) for name, shape in sites}

    def natural(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the natural gradient, which is Newton's step near the optimum. It is 0 for sites that are points.

        Let L be the covariance's Cholesky factor, g the gradient in the mean, and G that in L. The mean moves by
        L Lᵀ g, and L moves by L A, where A is the lower triangle of Lᵀ G with its diagonal halved.
        """
        size = self.coordinates.size
        varying = np.asarray(self.varying)
        row, column = self.triangle
        scales = slice(size, size + len(varying))
        off_diagonal = slice(size + len(varying), None)
        step = np.zeros_like(gradient)
        scale = np.exp(parameters[scales])
        if not len(row):
            step[varying] = scale**2 * gradient[varying]
            step[scales] = gradient[scales] / 2
            return step

        # L is diag(scale) @ unit, and `of_root` is diag(scale) @ G, so that the scales cancel in Lᵀ G.
        unit = np.eye(len(varying))
        unit[row, column] = parameters[off_diagonal]
        of_root = np.zeros_like(unit)
        of_root[row, column] = gradient[off_diagonal]
        of_root += np.diag(gradient[scales] - (of_root * unit).sum(1))
        change = np.tril(unit.T @ of_root) * (1 - np.eye(len(varying)) / 2)
        step[varying] = scale * (unit @ (unit.T @ (scale * gradient[varying])))
        step[scales] = np.diag(change)
        step[off_diagonal] = (unit @ change - np.diag(change)[:, None] * unit)[row, column]
        return step

    def point_mass(self, mean: np.ndarray) -> np.ndarray:
        """Return the parameters of an uncorrelated Gaussian at `mean` whose scales are negligible."""
        spread = np.zeros(len(self.coordinate_of) - len(mean))
        spread[: len(self.varying)] = _POINT_LOG_SCALE
        return np.concatenate([mean, spread])

    def displaced(self, parameters: Array, noise: Array) -> Array:
        """Map standard normal noise of shape (draws, varying) to unconstrained draws of shape (draws, coordinates)."""
        size = self.coordinates.size
        row, column = self.triangle
        if len(row):
            lower = jnp.eye(len(self.varying)).at[row, column].set(parameters[-len(row) :])
            noise = noise @ lower.T
        mean = jnp.broadcast_to(parameters[:size], (len(noise), size))
        return mean.at[:, self.varying].add(jnp.exp(self._log_scale(parameters)) * noise)

    def draws(self, parameters: Array) -> tuple[Arrays, Array]:
        """Return the sites' values at the fixed draws, on a new leading axis, and the entropy of q."""
        if not self.coordinates.names:
            return {}, np.zeros(())
        values, log_jacobians = jax.vmap(self.coordinates.constrain)(self.displaced(parameters, self.noise))
        values |= {name: jnp.clip(values[name], LEAST_WEIGHT, 1 - LEAST_WEIGHT) for name in self.sparse}
        entropy = (self._log_scale(parameters) + np.log(2 * np.pi * np.e) / 2).sum()
        return values, entropy + total([log_jacobians[name].mean() for name in self.variational])

    def _log_scale(self, parameters: Array) -> Array:
        """Return the log scales, with `narrowing` added to the precision of each angle."""
        raw = parameters[self.coordinates.size :][: len(self.varying)]
        return jnp.where(self.narrowing > 0, -jnp.log(jnp.exp(-2 * raw) + self.narrowing) / 2, raw)


@functools.cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.tril_indices(size, -1)


def _fixed_draws(size: int) -> np.ndarray:
    """Make antithetic, stratified draws of shape (draws, size), with unit variances.

    Up to `_MAX_CORRELATED` coordinates, they are also made exactly uncorrelated.
    """
    if not size:
        return np.zeros((1, 0))
    rng = np.random.default_rng(0)
    count = int(np.clip(2 * size, _LEAST_PAIRS, 2 * _MAX_CORRELATED))
    quantiles = ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    half = rng.permuted(np.tile(quantiles[:, None], size), axis=0) * rng.choice([-1, 1], (count, size))
    if size <= _MAX_CORRELATED:
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = left @ right
    half /= np.sqrt((half**2).mean(0))
    return np.concatenate([half, -half])


def _may_be_sparse(site: Site) -> bool:
    """Whether the site's prior is a Dirichlet or a Beta with some concentration that is, or could become, under 1."""
    if site.piece is None or site.piece.label not in ("Beta", "Dirichlet") or site.piece.form is None:
        return False
    concentration = site.piece.form.parameters["concentration"]
    return bool(concentration.sources or (fold(concentration) < 1).any())
