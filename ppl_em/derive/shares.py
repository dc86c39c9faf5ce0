"""How a block's rows are shared among the components, and the sums that follow."""

from dataclasses import dataclass

import jax.numpy as jnp

from ppl_em.runtime import Array

_FEW_FEATURES = 6  # Up to this, a matrix product spends longer transposing than multiplying.


@dataclass(frozen=True)
class Shares:
    weights: Array  # (components, rows): the responsibilities times the rows' frequencies.

    def counts(self) -> Array:
        return self.weights.sum(1)

    def totals(self, features: Array) -> Array:
        """(features, components), from (features, rows) or (components, features, rows)."""
        if features.ndim == 3:
            return (self.weights[:, None] * features).sum(-1).T
        if len(features) <= _FEW_FEATURES:
            return jnp.stack([self.weights @ feature for feature in features])
        return features @ self.weights.T


@dataclass(frozen=True)
class Winners(Shares):
    """Each row belongs to one component, so adding it there does the work of a product with all of them."""

    winner: Array
    frequency: Array

    @classmethod
    def of(cls, position: Array, frequency: Array, num_components: int) -> "Winners":
        weights = jnp.where(position == jnp.arange(num_components, dtype=float)[:, None], frequency, 0.0)
        return cls(weights, position.astype(jnp.int32), frequency)

    def counts(self) -> Array:
        return self._scattered(self.frequency)

    def totals(self, features: Array) -> Array:
        # A scatter adds one number at a time, so with many features and few components the product still wins.
        if features.ndim == 3 or len(features) > 4 * len(self.weights):
            return super().totals(features)
        return self._scattered((features * self.frequency).T).T

    def _scattered(self, by_row: Array) -> Array:
        return jnp.zeros((len(self.weights), *by_row.shape[1:])).at[self.winner].add(by_row, mode="promise_in_bounds")
