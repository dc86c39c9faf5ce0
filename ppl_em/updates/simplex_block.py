"""Dirichlet and Beta blocks: weights, sticks and probabilities."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, pytree, static
from ppl_em.families import dirichlet_posterior
from ppl_em.families.base import EPSILON
from ppl_em.tracing.sites import Site
from ppl_em.tracing.supports import possible_entries
from ppl_em.updates.block import Block, Link, pull_back
from ppl_em.updates.conjugacy import Dependence
from ppl_em.updates.domains import Domain

_LEAST_RESOLVED = 1e-10  # Stick-breaking finds a last weight as 1 less the others, so a smaller one loses digits.


class SimplexFactor(NamedTuple):
    """The Dirichlet posterior. Both fields have the block's shape as a simplex."""

    counts: Array  # The concentration less one.
    gap: Array  # Added to the value's logarithms, it gives their expectations, or cancels an emptied entry's prior.


@pytree
class SimplexBlock(Block):
    """A site on the simplex or the unit interval, which enters the log joint only through its logarithms."""

    sites: tuple[str] = static()
    variational: bool = static()
    is_beta: bool = static()  # A value v stands for the simplex (v, 1 - v).
    shape: tuple[int, ...] = static()  # As a simplex.
    num_priors: int = static()
    links: tuple[Link, ...]
    possible: Array  # The other entries are held at zero.

    @classmethod
    def of(cls, found: Dependence, site: Site, variational: bool, num_priors: int) -> "SimplexBlock":
        is_beta = found.domain is Domain.UNIT
        links = tuple(map(Link.of, found.relations))
        shape = (*site.value.shape, 2) if is_beta else site.value.shape
        return cls((site.name,), variational, is_beta, shape, num_priors, links, possible_entries(site.support))

    @property
    def posterior_name(self) -> str:
        return "Beta" if self.is_beta else "Dirichlet"

    def point_mass(self) -> SimplexFactor:
        return SimplexFactor(np.zeros(self.shape), np.zeros(self.shape))

    def expect(self, slots: list[Arrays], factor: SimplexFactor) -> None:
        for link in self.links:
            if self.variational or link.term < self.num_priors:
                link.shift(slots, factor.gap)

    def message(self, values: Arrays, slots: list[Arrays], gradients: list[Arrays]) -> Array:
        """Return the concentrations less one. An entry that is held at zero has a concentration of 0."""
        return jnp.where(self.possible, pull_back(self.links, gradients, self.shape), -1.0)

    def solve(self, message: Array, values: Arrays) -> tuple[Arrays, SimplexFactor]:
        (site,) = self.sites
        value = dirichlet_posterior.mean(message + 1) if self.variational else dirichlet_posterior.mode(message)
        if self.is_beta:
            value = jnp.minimum(value[..., 0], 1 - EPSILON)
        if not self.variational:  # With no counts at all, one value is as good as another.
            informed = ~(message <= 0).all(-1, keepdims=not self.is_beta)
            value = jnp.where(informed, value, values[site])
        logs = jnp.stack([jnp.log(value), jnp.log1p(-value)], -1) if self.is_beta else jnp.log(value)
        if self.variational:
            return {site: value}, SimplexFactor(message, dirichlet_posterior.expected_log(message + 1) - logs)
        # An emptied entry's prior term would be infinite, so it is left out.
        is_emptied = _is_negative(message) & self.possible
        return {site: value}, SimplexFactor(message, jnp.where(is_emptied, -logs, 0.0))

    def draw(self, message: Array, values: Arrays, key: Array) -> Arrays:
        value = dirichlet_posterior.draw(key, message + 1)
        return {self.sites[0]: jnp.minimum(value[..., 0], 1 - EPSILON) if self.is_beta else value}

    def is_resolved(self, values: Arrays) -> Array:
        value = values[self.sites[0]]
        least = jnp.minimum(value, 1 - value) if self.is_beta else jnp.where(self.possible, value, 1.0)
        return (least > _LEAST_RESOLVED).all()

    def entropy(self, factor: SimplexFactor) -> Array:
        return dirichlet_posterior.entropy(factor.counts + 1).sum()

    def modeless(self, factor: SimplexFactor) -> Array:
        # A variational factor needs only a positive concentration, where a mode needs a positive count.
        offset = 1 if self.variational else 0
        return (_is_negative(factor.counts + offset) & self.possible).ravel()


def _is_negative(counts: Array) -> Array:
    """Mark the counts that are negative by more than rounding."""
    return counts < -1e-10 * jnp.abs(counts).sum(-1, keepdims=True) - 1e-12
