"""Gaussian blocks: means and regression coefficients.

The elements of the block's sites fall into groups that are independent of one another given the rest,
such as one component's mean vector. The factor has a full covariance for each group.
"""

import math
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, pytree, static
from ppl_em.families.matrices import inverse, log_det, solved
from ppl_em.updates.block import Block

# A point update adds this share of the precision's diagonal to it, and a floor in case that diagonal is zero.
_DAMPING = 1e-13
_LEAST_PRECISION = 1e-290


class GaussianFactor(NamedTuple):
    covariance: Annotated[Array, "groups width width"]  # With any coupled scale at its mean.


@pytree
class LocationLink:
    """For each entry of a term: Δ location = design @ Δ elements. An index past the end is padding."""

    term: int = static()
    elements: Annotated[Array, "entries touched"]
    pairs: Annotated[Array, "entries touched touched"]  # Where two elements meet in the flattened covariance.
    design: Annotated[Array, "entries size_of_a_location touched"]
    is_identity: bool = static()  # The usual case, in which products with it can be skipped.
    is_whole: bool = static(default=False)  # Whether `pairs` is the whole covariance, in order.

    def outward(self, covariance: Array) -> Array:
        """Map a covariance of the elements to that of the location."""
        return covariance if self.is_identity else self.design @ covariance @ self.design.mT

    def inward(self, precision: Array) -> Array:
        """Map a precision of the location to that of the elements."""
        return precision if self.is_identity else self.design.mT @ precision @ self.design

    def scatter_add(self, flat: jax.Array, by_entry: Array) -> jax.Array:
        """Add (entries, touched, touched) matrices to their places in the block's flattened precision."""
        if self.is_whole:
            return flat + by_entry.ravel()
        return flat.at[self.pairs].add(by_entry, mode="drop")


@pytree
class GaussianBlock(Block):
    """Real sites whose complete conditional is Gaussian. Its elements are their cells, flattened and joined."""

    sites: tuple[str, ...] = static()
    variational: bool = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    members: Annotated[Array, "groups width"]  # The elements of each group.
    links: tuple[LocationLink, ...]
    # The scale site that shares this factor, if each group's precision is proportional to one of its entries.
    coupled_to: str | None = static(default=None)
    owner: Array | None = None  # For each group, the entry of the coupled scale that its precision follows.

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def posterior_name(self) -> str:
        joint = list(self.sites)
        if self.coupled_to:
            joint.append(self.coupled_to)
        if len(joint) == 1:
            return "Normal"
        more = ", ..." if len(joint) > 4 else ""
        return f"Normal, joint over {', '.join(joint[:4])}{more}"

    def flatten(self, values: Arrays) -> jax.Array:
        return jnp.concatenate([values[site].ravel() for site in self.sites])

    def unflatten(self, flat: Array) -> Arrays:
        stops = np.cumsum([0, *map(math.prod, self.shapes)])
        return {
            site: flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            for site, shape, start, stop in zip(self.sites, self.shapes, stops, stops[1:], strict=False)
        }

    def point_mass(self) -> GaussianFactor:
        return GaussianFactor(np.zeros(self.members.shape + self.members.shape[-1:]))

    def expect(self, slots: list[Arrays], factor: GaussianFactor) -> None:
        for link in self.links:
            term = slots[link.term]
            shape = term["location"].shape + term["location"].shape[-2:]
            # The update needs the gradient of the spread even where the spread is zero.
            term.setdefault("spread", jnp.zeros(shape))
            if self.variational:
                covariance = jnp.ravel(factor.covariance).at[link.pairs].get(mode="fill", fill_value=0.0)
                term["spread"] += link.outward(covariance).reshape(shape)

    def message(self, values: Arrays, slots: list[Arrays], gradients: list[Arrays]) -> tuple[Array, Array]:
        """Return the log joint's gradient in the elements, and the precisions, of shape (groups, width, width)."""
        groups, width = self.members.shape
        slope = jnp.zeros(self.size)
        precision = jnp.zeros(groups * width * width)
        for link in self.links:
            entries, size, _ = link.design.shape
            of_location = gradients[link.term]["location"].reshape(entries, size, 1)
            of_spread = gradients[link.term]["spread"].reshape(entries, size, size)
            slope = slope.at[link.elements].add((link.design * of_location).sum(1), mode="drop")
            added = -2 * link.inward(of_spread)
            precision = link.scatter_add(precision, added)
        return slope, precision.reshape(groups, width, width)

    def solve(self, message: tuple[jax.Array, Array], values: Arrays) -> tuple[Arrays, GaussianFactor]:
        """Take one Newton step, which is exact. Stepping from the current mean saves digits if that is far from 0."""
        slope, precision = message
        precision = self.padded(precision)
        slopes = slope.at[self.members].get(mode="fill", fill_value=0.0)
        if self.variational:
            factor = GaussianFactor(inverse(precision))
            step = (factor.covariance * slopes[:, None]).sum(-1)
        else:  # Damping moves no fixed point, and leaves an unidentified direction alone.
            precision += jnp.eye(precision.shape[-1]) * (_DAMPING * precision + _LEAST_PRECISION)
            factor = GaussianFactor(jnp.zeros(precision.shape))
            step = solved(precision, slopes)
        return self._stepped(values, step), factor

    def draw(self, message: tuple[jax.Array, Array], values: Arrays, key: Array) -> Arrays:
        slope, precision = message
        slopes = slope.at[self.members].get(mode="fill", fill_value=0.0)
        step = solved(self.padded(precision), slopes, jax.random.normal(key, slopes.shape))
        return self._stepped(values, step)

    def _stepped(self, values: Arrays, step: Array) -> Arrays:
        """Add a step of shape (groups, width) to the sites' values."""
        return self.unflatten(self.flatten(values).at[self.members].add(step, mode="drop"))

    def entropy(self, factor: GaussianFactor) -> Array:
        return (log_det(self.padded(factor.covariance)).sum() + self.size * np.log(2 * np.pi * np.e)) / 2

    def rescaled(self, factor: GaussianFactor, old: Array, new: Array, is_matrix: bool) -> GaussianFactor:
        """The factor after the mean of its coupled precision moves from `old` to `new`."""
        if not is_matrix:
            return GaussianFactor(factor.covariance * (old / new).ravel()[self.owner, None, None])
        old, new = (each.reshape(-1, *each.shape[-2:])[self.owner] for each in (old, new))
        # The covariance is a multiple of the inverse of `old`, so the trace of their product gives that multiple.
        multiple = (factor.covariance * old).sum((-2, -1), keepdims=True) / old.shape[-1]
        return GaussianFactor(multiple * inverse(new))

    def padded(self, matrices: Array) -> Array:
        """Put the identity in the rows and columns of (groups, width, width) matrices that are only padding."""
        is_element = self.members < self.size
        return jnp.where(is_element[:, :, None] & is_element[:, None, :], matrices, np.eye(self.members.shape[1]))
