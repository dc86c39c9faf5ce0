"""Bernoulli, Binomial and Geometric: log p = successes log p + failures log(1 - p) + log base."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from ppl_em.backend import Array, Arrays
from ppl_em.families.base import EPSILON, Family, Role, Slot, floored, floored_log


class Bernoulli(Family):
    slots: ClassVar = {
        "log_success": Slot(Role.LOG),
        "log_failure": Slot(Role.LOG),
        "successes": Slot(Role.OTHER),
        "failures": Slot(Role.OTHER),
    }

    def parameters(self, distribution: Any) -> Arrays:
        if "logits" in distribution.arg_constraints:
            logits = jnp.asarray(distribution.logits, float)
            success, failure = floored(jax.nn.log_sigmoid(logits)), floored(jax.nn.log_sigmoid(-logits))
        else:
            success = floored_log(distribution.probs)
            failure = jnp.log1p(-jnp.minimum(distribution.probs, 1 - EPSILON))
        return {"log_success": success, "log_failure": failure}

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"successes": value}

    def log_density(self, s: Arrays) -> Array:
        # A Bernoulli row has one trial and a Geometric row one success, so the count gives the other statistic.
        successes = s["successes"] if "successes" in s else s["count"]
        failures = s["failures"] if "failures" in s else s["count"] - successes
        return successes * s["log_success"] + failures * s["log_failure"]


class Binomial(Bernoulli):
    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"successes": value, "failures": distribution.total_count - value}

    def log_base(self, distribution: Any, value: Array) -> Array:
        trials = distribution.total_count
        return gammaln(trials + 1.0) - gammaln(value + 1.0) - gammaln(trials - value + 1.0)


class Geometric(Bernoulli):
    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"failures": value}
