"""Gamma and Exponential: log p = a log b - log Γ(a) + (a - 1) log x - b x."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax.scipy.special import gammaln

from ppl_em.backend import Array, Arrays
from ppl_em.families.base import Family, Role, Slot


class Exponential(Family):
    slots: ClassVar = {"rate": Slot(Role.LINEAR), "log_rate": Slot(Role.LOG), "value": Slot(Role.LINEAR)}

    def parameters(self, distribution: Any) -> Arrays:
        return {"rate": distribution.rate, "log_rate": jnp.log(distribution.rate)}

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"value": value}

    def log_density(self, s: Arrays) -> Array:
        return s["count"] * s["log_rate"] - s["rate"] * s["value"]

    def exposed(self, statistics: Arrays, exposure: Array) -> tuple[Arrays, Array]:
        # The density of x at rate c b is c times the density of c x at rate b.
        log_exposure = statistics.get("count", 1.0) * jnp.log(exposure)
        changed = {"value": statistics["value"] * exposure}
        if "log_value" in statistics:
            changed["log_value"] = statistics["log_value"] + log_exposure
        return statistics | changed, log_exposure


class Gamma(Exponential):
    slots: ClassVar = Exponential.slots | {"shape": Slot(Role.OTHER), "log_value": Slot(Role.LOG)}

    def parameters(self, distribution: Any) -> Arrays:
        return super().parameters(distribution) | {"shape": distribution.concentration}

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"value": value, "log_value": jnp.log(value)}

    def log_density(self, s: Arrays) -> Array:
        normalizer = s["shape"] * s["log_rate"] - gammaln(s["shape"])
        return s["count"] * normalizer + (s["shape"] - 1) * s["log_value"] - s["rate"] * s["value"]
