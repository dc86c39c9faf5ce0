"""Each row has an assignment of its own, so local inference is a softmax."""

import jax

from ppl_em.backend import Array, ByComponent, ByRow, vectorized
from ppl_em.local.inference import LocalInference


class IndependentRows(LocalInference):
    def log_normalizer(self) -> ByRow:
        return jax.nn.logsumexp(self.log_joint, 0)

    def log_marginals(self) -> ByComponent:
        return jax.nn.log_softmax(self.log_joint, 0)

    def likeliest(self) -> tuple[ByRow, ByRow]:
        return vectorized.first_largest(self.log_joint), vectorized.largest(self.log_joint)

    def draw(self, key: Array) -> ByRow:
        return jax.random.categorical(key, self.log_joint, 0)

    def weighted(self, frequency: ByRow) -> tuple[ByComponent, ByRow]:
        peak = self.log_joint.max(0)
        odds = vectorized.exp(self.log_joint - peak)
        norm = odds.sum(0)
        return odds * (frequency / norm), peak + vectorized.log(norm)
