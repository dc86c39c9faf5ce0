"""The interface for integrating out a row's continuous latents, as one unconstrained vector, at a set of nodes.

The nodes are placed without a gradient. So the gradient of the result is the expected gradient of the integrand
(Fisher's identity), which is how the statistics are found. Arrays have their rows last.
"""

import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, ByRow, pytree, static
from ppl_em.program.softmax import Softmax
from ppl_em.updates.kernels import Seeding

Vectors = Annotated[Array, "size rows"]
Matrices = Annotated[Array, "size size rows"]
Integrand = Callable[[Vectors], ByRow]  # A log density.
_MOST_UNROLLED = 3  # With more dimensions than this, `inverse_root` is a compiled loop.


class Peak(NamedTuple):
    """The Gaussian that has an integrand's mode and curvature."""

    mode: Vectors
    root: Matrices  # An upper triangular square root of the covariance.

    @property
    def log_det(self) -> ByRow:
        """The log determinant of the root."""
        return jnp.log(jnp.diagonal(self.root)).sum(-1)

    def at(self, offset: Array) -> Vectors:
        """The point at an offset from the mode. The offset is in standard deviations, with shape (size, rows or 1)."""
        return self.mode + times(self.root, offset)

    def whitened(self, shift: Vectors) -> Vectors:
        """A shift from the mode in standard deviations, by back substitution."""
        offset: dict[int, Array] = {}
        for axis in reversed(range(len(shift))):
            known = sum(self.root[axis, later] * value for later, value in offset.items())
            offset[axis] = (shift[axis] - known) / self.root[axis, axis]
        return jnp.stack([offset[axis] for axis in range(len(shift))])


class Nodes(NamedTuple):
    """Values of the latents at which every row is evaluated. They all have one weight."""

    values: Arrays  # For each site, (nodes, *site).
    log_weight: float


class DrawKeys(NamedTuple):
    """The keys of one draw. Draws that differ only in their `choice` share the work of weighing the proposals."""

    choice: Array
    proposals: Array

    def fold_in(self, number: int) -> "DrawKeys":
        return DrawKeys(*(jax.random.fold_in(key, number) for key in self))


@pytree
class Integral:
    """A way to integrate out the continuous latents of each row."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()  # Each site's name, and its shape in one row.

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    @property
    def is_exact(self) -> bool:
        raise NotImplementedError

    @property
    def num_nodes(self) -> int:
        raise NotImplementedError

    @property
    def in_words(self) -> str:
        raise NotImplementedError

    @property
    def seeding_powers(self) -> tuple[float, ...] | None:
        """The `Seeding.power` of each of a start's first passes, if it must guess at the latents."""
        raise NotImplementedError

    @property
    def shared_nodes(self) -> Nodes | None:
        """The nodes, if they are the same in every row. They then take the place of `log_integral`."""
        return None

    def peak(self, integrand: Integrand, prior: Integrand, num_rows: int) -> Peak:
        """Where to place the nodes.

        `prior` is the latents' own part of the integrand. Neither has a gradient in the parameters.
        """
        raise NotImplementedError

    def log_integral(self, integrand: Integrand, peak: Peak) -> ByRow:
        """The log of each row's integral, by nodes about its `peak`."""
        raise NotImplementedError

    def drawn(self, integrand: Integrand, guide: Integrand, peak: Peak, keys: DrawKeys) -> ByRow:
        """A value close to `log_integral`, whose gradient is the integrand's at one draw of the latents.

        `guide` has the integrand's values, but no gradient, and draws nothing at the levels below.
        """
        raise NotImplementedError

    def seeded(self, peak: Peak, seeding: Seeding, weight: ByRow) -> Vectors:
        """A guess at the latents of the rows that have `weight`."""
        return peak.at(seeding.noise(peak.mode.shape))

    def split(self, vectors: Vectors) -> Arrays:
        """Each site's part of the vectors, with shape (*site, rows)."""
        sizes = [math.prod(shape) for _, shape in self.shapes]
        parts = jnp.split(vectors, np.cumsum(sizes)[:-1])
        return {name: part.reshape(*shape, -1) for (name, shape), part in zip(self.shapes, parts, strict=True)}


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    """Each row's matrix times its vector."""
    return (matrices * vectors[None]).sum(1)


def gradient(integrand: Integrand, at: Vectors) -> tuple[ByRow, Vectors]:
    """Each row's value and gradient. The rows are independent, so the gradient of their total is each one's own."""
    value, pull_back = jax.vjp(integrand, at)
    return value, pull_back(jnp.ones_like(value))[0]


def inverse_root(precision: Matrices, mended: Callable[[Array], Array] = lambda pivot: pivot) -> Matrices:
    """Each row's upper triangular R with R Rᵀ = precision⁻¹. `mended` may change each pivot, to keep it positive.

    It uses Gram-Schmidt on all the rows at once, where LAPACK would take them one at a time.
    """
    size = len(precision)

    def add_column(root: jax.Array, axis: Array) -> tuple[jax.Array, None]:
        column = times(precision, axis[:, None])
        direction = axis[:, None] - times(root, (root * column[:, None]).sum(0))
        direction *= jax.lax.rsqrt(mended((column * direction).sum(0)))
        return root + direction[:, None] * axis[:, None], None

    root = jnp.zeros(precision.shape)
    if size > _MOST_UNROLLED:
        return jax.lax.scan(add_column, root, np.eye(size))[0]
    for axis in np.eye(size):
        root, _ = add_column(root, axis)
    return root


def log_sum(terms: Array) -> ByRow:
    """The log-sum-exp of the defined terms on the first axis. If none is possible, the gradient is 0 and not NaN."""
    is_possible = terms > -np.inf
    found = jax.nn.logsumexp(jnp.where(is_possible, terms, -1e300), 0)
    return jnp.where(is_possible.any(0), found, jax.lax.stop_gradient(terms.max(0)))


def chosen_by(log_weights: Array, proposals: Array, key: Array) -> Vectors:
    """Draw one of each row's `proposals`, which are (proposals, size, rows), in proportion to its weight."""
    chosen = Softmax(jnp.where(jnp.isnan(log_weights), -np.inf, log_weights)).draw(key)
    return jnp.take_along_axis(proposals, chosen[None, None], 0, mode="clip")[0]


def with_gradient_of(moving: Array, value: Array) -> Array:
    """An array that equals `value`, and has the gradient of `moving` wherever that is finite."""
    moving = jnp.where(jnp.isfinite(moving), moving, 0.0)
    return jax.lax.stop_gradient(value) + (moving - jax.lax.stop_gradient(moving))
