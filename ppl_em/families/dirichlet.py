"""Dirichlet and Beta: log p = Σ (a - 1) log x - log B(a)."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax.scipy.special import gammaln

from ppl_em.backend import Array, Arrays
from ppl_em.families.base import Family, Role, Slot


class Dirichlet(Family):
    slots: ClassVar = {"concentration": Slot(Role.OTHER, 1), "log_value": Slot(Role.LOG, 1)}

    def parameters(self, distribution: Any) -> Arrays:
        return {"concentration": distribution.concentration}

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"log_value": jnp.log(value)}

    def log_density(self, s: Arrays) -> Array:
        a = s["concentration"]
        return ((a - 1) * s["log_value"]).sum(-1) - s["count"] * log_beta(a)


class Beta(Dirichlet):
    """A Dirichlet on (x, 1 - x)."""

    def parameters(self, distribution: Any) -> Arrays:
        pair = jnp.broadcast_arrays(distribution.concentration1, distribution.concentration0)
        return {"concentration": jnp.stack(pair, -1)}

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"log_value": jnp.stack([jnp.log(value), jnp.log1p(-value)], -1)}


class Ragged(Dirichlet):
    """Several Dirichlets of unequal lengths, padded with concentrations of 0."""

    slots: ClassVar = {"concentration": Slot(Role.OTHER, 2), "log_value": Slot(Role.LOG, 2)}

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"log_value": jnp.log(jnp.where(distribution.support.possible, value, 1.0))}

    def log_density(self, s: Arrays) -> Array:
        return super().log_density(s | {"count": jnp.expand_dims(s["count"], -1)}).sum(-1)


def log_beta(concentration: Array) -> Array:
    """Compute log B(a) on the last axis, over the entries that are not 0."""
    return gammaln(jnp.where(concentration == 0, 1.0, concentration)).sum(-1) - gammaln(concentration.sum(-1))
