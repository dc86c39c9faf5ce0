"""Each row has an assignment of its own, so local inference is a softmax."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, ByComponent, ByRow, vectorized
from ppl_em.backend.randomness import open_uniform
from ppl_em.program.local_inference import LocalInference


@dataclass(frozen=True)
class Softmax(LocalInference):
    """Local inference for rows that are independent, given their log joints."""

    log_joint: ByComponent

    @property
    def own_log_joint(self) -> ByComponent:
        return self.log_joint

    def log_normalizer(self) -> ByRow:
        return jax.nn.logsumexp(self.log_joint, 0)

    def log_marginals(self) -> ByComponent:
        return jax.nn.log_softmax(self.log_joint, 0)

    def likeliest(self) -> tuple[ByRow, ByRow]:
        return vectorized.first_largest(self.log_joint), vectorized.largest(self.log_joint)

    def draw(self, key: Array) -> ByRow:
        """Draw each row's component by inverting its cumulative distribution."""
        odds = vectorized.exp(self.log_joint - self.log_joint.max(0))
        cumulative = vectorized.running_totals(odds)
        uniform = open_uniform(key, cumulative.shape[1:]) * cumulative[-1]
        return jnp.where(cumulative[:-1] < uniform, 1.0, 0.0).sum(0).astype(jnp.int32)

    def as_independent(self) -> ByComponent:
        return self.log_joint

    def draw_counts(self, key: Any, frequency: ByRow) -> ByComponent:
        """How often each component is drawn, if each row is drawn as often as its frequency says."""
        probabilities, _ = self.weighted(jnp.ones_like(frequency))
        return jax.random.multinomial(key, frequency, probabilities.T).T

    def weighted(self, frequency: ByRow) -> tuple[ByComponent, ByRow]:
        peak = self.log_joint.max(0)
        odds = vectorized.exp(self.log_joint - peak)
        norm = odds.sum(0)
        return odds * (frequency / norm), peak + vectorized.log(norm)
