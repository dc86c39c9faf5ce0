"""Von Mises: log p = κ cos μ cos x + κ sin μ sin x - log(2π I₀(κ))."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax.scipy.special import i0e

from ppl_em.backend import Array, Arrays
from ppl_em.families.base import Family, Role, Slot


class VonMises(Family):
    slots: ClassVar = {
        "direction": Slot(Role.OTHER, 1),
        "concentration": Slot(Role.OTHER),
        "point": Slot(Role.OTHER, 1),
    }

    def parameters(self, distribution: Any) -> Arrays:
        return {"direction": _on_circle(distribution.loc), "concentration": distribution.concentration}

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"point": _on_circle(value)}

    def log_density(self, s: Arrays) -> Array:
        kappa = s["concentration"]
        log_normalizer = kappa + jnp.log(2 * jnp.pi * i0e(kappa))
        return kappa * (s["direction"] * s["point"]).sum(-1) - s["count"] * log_normalizer


def _on_circle(angle: Array) -> Array:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)], -1)
