"""Wishart and inverse-Wishart, by degrees of freedom n and rate matrix R:

log p = (n - D - 1)/2 log|X| - tr(R X)/2 + n/2 log|R| - n D/2 log 2 - log Γ_D(n/2)
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from ppl_em.backend import Array, Arrays
from ppl_em.families.base import Family, Role, Slot
from ppl_em.families.matrices import inverse, invert_cholesky, log_det, log_det_from_cholesky


class Wishart(Family):
    slots: ClassVar = {
        "degrees": Slot(Role.OTHER),
        "rate": Slot(Role.LINEAR, 2),
        "log_det_rate": Slot(Role.LOG),
        "value": Slot(Role.LINEAR, 2),
        "log_det_value": Slot(Role.LOG),
    }

    def parameters(self, distribution: Any) -> Arrays:
        factor = distribution.scale_tril
        return {
            "degrees": distribution.concentration,
            "rate": invert_cholesky(factor),
            "log_det_rate": -log_det_from_cholesky(factor),
        }

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"value": value, "log_det_value": log_det(value)}

    def log_density(self, s: Arrays) -> Array:
        half = s["degrees"] / 2
        size = s["rate"].shape[-1]
        normalizer = half * (s["log_det_rate"] - size * np.log(2)) - log_multigamma(half, size)
        trace = (s["rate"] * s["value"]).sum((-2, -1))
        return s["count"] * normalizer + (half - (size + 1) / 2) * s["log_det_value"] - trace / 2


class InverseWishart(Wishart):
    """The inverse of X is Wishart, with this distribution's scale matrix as its rate."""

    def parameters(self, distribution: Any) -> Arrays:
        factor = distribution.scale_tril
        return {
            "degrees": distribution.concentration,
            "rate": factor @ factor.mT,
            "log_det_rate": log_det_from_cholesky(factor),
        }

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"value": inverse(value), "log_det_value": -log_det(value)}

    def log_base(self, distribution: Any, value: Array) -> Array:
        """Return the log Jacobian of the inversion."""
        return -(value.shape[-1] + 1) * log_det(value)


def log_multigamma(a: Array, size: int) -> Array:
    """Compute log Γ_D(a), the multivariate log gamma function, for D = `size`."""
    terms = gammaln(jnp.asarray(a)[..., None] - np.arange(size) / 2)
    return terms.sum(-1) + size * (size - 1) / 4 * np.log(np.pi)
