"""Categorical and Multinomial: log p = Σ counts log p + log base."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from ppl_em.backend import Array, Arrays
from ppl_em.families.base import Family, Role, Slot, floored, floored_log


class Categorical(Family):
    slots: ClassVar = {"log_probs": Slot(Role.LOG, 1), "outcomes": Slot(Role.OTHER, 1)}

    def parameters(self, distribution: Any) -> Arrays:
        if "logits" in distribution.arg_constraints:
            return {"log_probs": floored(jax.nn.log_softmax(jnp.asarray(distribution.logits, float)))}
        return {"log_probs": floored_log(distribution.probs)}

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        name = "logits" if "logits" in distribution.arg_constraints else "probs"
        return {"outcomes": value[..., None] == jnp.arange(getattr(distribution, name).shape[-1])}

    def log_density(self, s: Arrays) -> Array:
        return (s["outcomes"] * s["log_probs"]).sum(-1)


class Multinomial(Categorical):
    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"outcomes": value}

    def log_base(self, distribution: Any, value: Array) -> Array:
        return gammaln(value.sum(-1) + 1.0) - gammaln(value + 1.0).sum(-1)
