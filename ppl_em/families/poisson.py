"""Poisson, with an exposure c: log p = x log λ - c λ + x log c - log x!"""

from typing import Any, ClassVar

from jax.scipy.special import gammaln, xlogy

from ppl_em.backend import Array, Arrays
from ppl_em.families.base import Family, Role, Slot, floored_log


class Poisson(Family):
    slots: ClassVar = {"rate": Slot(Role.LINEAR), "log_rate": Slot(Role.LOG), "events": Slot(Role.OTHER)}

    def parameters(self, distribution: Any) -> Arrays:
        return {"rate": distribution.rate, "log_rate": floored_log(distribution.rate)}

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"events": value}

    def log_base(self, distribution: Any, value: Array) -> Array:
        return -gammaln(value + 1.0)

    def log_density(self, s: Arrays) -> Array:
        return s["events"] * s["log_rate"] - s.get("exposure", s["count"]) * s["rate"]

    def exposed(self, statistics: Arrays, exposure: Array) -> tuple[Arrays, Array]:
        total = statistics.get("count", 1.0) * exposure
        return statistics | {"exposure": total}, xlogy(statistics["events"], exposure)
