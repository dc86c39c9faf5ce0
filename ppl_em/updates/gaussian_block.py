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
        return covariance if self.is_identity else self.design @ covariance @ self.design.mT

    def inward(self, precision: Array) -> Array:
        return precision if self.is_identity else self.design.mT @ precision @ self.design


@pytree
class GaussianBlock(Block):
    sites: tuple[str, ...] = static()
    variational: bool = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    members: Annotated[Array, "groups width"]  # The elements of each group.
    links: tuple[LocationLink, ...]
    # If the precision of each group is proportional to one entry of a scale site, they share one factor.
    coupled_to: str | None = static(default=None)
    owner: Array | None = None  # (groups,): that entry.

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def posterior_name(self) -> str:
        joint = [*self.sites, *([self.coupled_to] if self.coupled_to else [])]
        return "Normal" if len(joint) == 1 else f"Normal, joint over {', '.join(joint[:4])}{', ...' * (len(joint) > 4)}"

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
        groups, width = self.members.shape
        slope, precision = jnp.zeros(self.size), jnp.zeros(groups * width * width)
        for link in self.links:
            entries, size, _ = link.design.shape
            of_location = gradients[link.term]["location"].reshape(entries, size, 1)
            of_spread = gradients[link.term]["spread"].reshape(entries, size, size)
            slope = slope.at[link.elements].add((link.design * of_location).sum(1), mode="drop")
            added = -2 * link.inward(of_spread)
            precision = precision + added.ravel() if link.is_whole else precision.at[link.pairs].add(added, mode="drop")
        return slope, precision.reshape(groups, width, width)

    def solve(self, message: tuple[jax.Array, Array], values: Arrays) -> tuple[Arrays, GaussianFactor]:
        """One Newton step is exact. Stepping from the current mean keeps its precision far from zero."""
        slope, precision = message
        precision = self.padded(precision)
        slopes = slope.at[self.members].get(mode="fill", fill_value=0.0)
        if self.variational:
            factor = GaussianFactor(inverse(precision))
            step = (factor.covariance * slopes[:, None]).sum(-1)
        else:  # Damping moves no fixed point, and leaves an unidentified direction alone.
            precision += jnp.eye(precision.shape[-1]) * (1e-13 * precision + 1e-290)
            factor, step = GaussianFactor(jnp.zeros(precision.shape)), solved(precision, slopes)
        return self.unflatten(self.flatten(values).at[self.members].add(step, mode="drop")), factor

    def draw(self, message: tuple[jax.Array, Array], values: Arrays, key: Array) -> Arrays:
        slope, precision = message
        slopes = slope.at[self.members].get(mode="fill", fill_value=0.0)
        step = solved(self.padded(precision), slopes, jax.random.normal(key, slopes.shape))
        return self.unflatten(self.flatten(values).at[self.members].add(step, mode="drop"))

    def entropy(self, factor: GaussianFactor) -> Array:
        return (log_det(self.padded(factor.covariance)).sum() + self.size * np.log(2 * np.pi * np.e)) / 2

    def rescaled(self, factor: GaussianFactor, old: Array, new: Array, is_matrix: bool) -> GaussianFactor:
        """The factor after the mean of its coupled precision moves from `old` to `new`."""
        if not is_matrix:
            return GaussianFactor(factor.covariance * (old / new).ravel()[self.owner, None, None])
        old, new = (each.reshape(-1, *each.shape[-2:])[self.owner] for each in (old, new))
        multiple = (factor.covariance * old).sum((-2, -1), keepdims=True) / old.shape[-1]
        return GaussianFactor(multiple * inverse(new))

    def padded(self, matrices: Array) -> Array:
        real = self.members < self.size
        return jnp.where(real[:, :, None] & real[:, None, :], matrices, np.eye(self.members.shape[1]))
