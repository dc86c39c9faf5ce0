"""Gamma and Wishart blocks: a site θ enters as a log τ - ⟨b, τ⟩, where τ = θ ** power."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, pytree, static
from ppl_em.families import gamma_posterior, wishart_posterior
from ppl_em.families.base import Role
from ppl_em.families.matrices import log_det
from ppl_em.updates.block import Block, Link, pull_back
from ppl_em.updates.conjugacy import Dependence
from ppl_em.updates.domains import Domain

_LEAST_SHAPE = 1e-60  # A mode is computed with at least this coefficient of log τ, so that τ stays positive.
_NEGLIGIBLE_SHAPE = 1e-8  # A smaller coefficient means that neither the rows nor the prior inform the site.
_ROUNDING = 1e-10  # A coefficient counts as negative only if it is further below zero than this.


class ScaleFactor(NamedTuple):
    """The Gamma or Wishart posterior of τ."""

    shape: Array
    rate: Array
    gap: Array  # E log τ - log E τ


@pytree
class ScaleBlock(Block):
    """A positive site, or a positive definite one. `event` is the shape of one matrix, or () for numbers."""

    sites: tuple[str] = static()
    variational: bool = static()
    batch: tuple[int, ...] = static()
    event: tuple[int, ...] = static()
    power: float = static()
    log_links: tuple[Link, ...]
    linear_links: tuple[Link, ...]
    # Means that share a factor with τ are integrated out of it, which takes this much from the coefficient of log τ.
    absorbed: Array

    @classmethod
    def of(cls, found: Dependence, shape: tuple[int, ...], variational: bool) -> "ScaleBlock":
        assert found.power is not None
        event_ndim = 2 if found.domain is Domain.MATRIX else 0
        split = len(shape) - event_ndim
        logs = tuple(Link.of(relation, 1 / found.power) for relation in found.having(Role.LOG))
        linear = tuple(map(Link.of, found.having(Role.LINEAR)))
        batch, event = shape[:split], shape[split:]
        return cls((found.site,), variational, batch, event, found.power, logs, linear, np.zeros(batch))

    @property
    def family(self) -> ModuleType:
        return wishart_posterior if self.event else gamma_posterior

    @property
    def posterior_name(self) -> str:
        name = "Wishart" if self.event else "Gamma"
        if self.power == 1:
            return name
        if self.power == -1:
            return f"Inverse{name}"
        return f"Gamma in {self.sites[0]}**{self.power:g}"

    def tau(self, values: Mapping[str, Array]) -> Array:
        return self.family.raised(values[self.sites[0]], self.power)

    def point_mass(self) -> ScaleFactor:
        return ScaleFactor(np.ones(self.batch), np.ones(self.batch + self.event), np.zeros(self.batch))

    def expect(self, slots: list[Arrays], factor: ScaleFactor) -> None:
        if self.variational:
            for link in self.log_links:
                link.shift(slots, factor.gap)

    def message(self, values: Arrays, slots: list[Arrays], gradients: list[Arrays]) -> tuple[Array, Array]:
        """Return a and b of the log joint's a log τ - ⟨b, τ⟩."""
        tau = self.tau(values).reshape(-1, *self.event)
        # Each slot is a multiple of τ, so the first cell of a matrix gives the multiple.
        corner = (slice(None), *(slice(1) for _ in self.event))
        rate = jnp.zeros(tau.shape)
        for link in self.linear_links:
            multiple = link.read(slots, self.event)[corner] / tau[link.columns][corner]
            rate = rate.at[link.columns].add(-multiple * link.read(gradients, self.event))
        if self.event:
            rate = (rate + rate.mT) / 2
        return pull_back(self.log_links, gradients, self.batch), rate.reshape(self.batch + self.event)

    def solve(self, message: tuple[Array, Array], values: Arrays) -> tuple[Arrays, ScaleFactor]:
        (site,) = self.sites
        shape, rate = message
        family = self.family
        if self.variational:
            shape += family.shape_offset(rate, self.power) - self.absorbed
            return {site: self._at_mean(shape, rate)}, ScaleFactor(shape, rate, family.log_gap(shape, rate))
        new = self._at_mean(jnp.maximum(shape, _LEAST_SHAPE), rate)
        factor = ScaleFactor(shape, rate, jnp.zeros(self.batch))
        event_axes = tuple(range(-len(self.event), 0))
        usable = jnp.isfinite(log_det(new) if self.event else jnp.log(new))
        # With no mode, or no rows and no prior, the value stays. That cannot lower the objective.
        stays = self.modeless(factor).reshape(self.batch) | ((shape < _NEGLIGIBLE_SHAPE) & ~usable)
        value = jnp.where(jnp.expand_dims(stays, event_axes), values[site], new)
        return {site: value}, factor

    def draw(self, message: tuple[Array, Array], values: Arrays, key: Array) -> Arrays:
        shape, rate = message
        shape += self.family.shape_offset(rate, self.power)
        return {self.sites[0]: self.family.draw(key, shape, rate, self.power)}

    def _at_mean(self, shape: Array, rate: Array) -> Array:
        """The site's value where τ is at its mean. A covariance needs no inverse for that."""
        if self.event and self.power == -1:
            return rate / shape[..., None, None]
        return self.family.raised(self.family.mean(shape, rate), 1 / self.power)

    def entropy(self, factor: ScaleFactor) -> Array:
        return (self.family.entropy(factor.shape, factor.rate, self.power) - self.absorbed * factor.gap).sum()

    def modeless(self, factor: ScaleFactor) -> Array:
        return (factor.shape < -_ROUNDING).ravel()
