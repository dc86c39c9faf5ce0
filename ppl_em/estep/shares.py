"""How a block's rows are shared among the components, and the totals that follow."""

from dataclasses import dataclass
from typing import Annotated

import jax.numpy as jnp

from ppl_em.backend.runtime import Array, ByRow

_FEW_FEATURES = 6  # Up to this, a matrix product spends longer transposing than multiplying.
_SCATTERED_FEATURES = 4  # For each component. A scatter adds one number at a time, so beyond this the product wins.


@dataclass(frozen=True)
class Shares:
    weights: Annotated[Array, "components rows"]  # The responsibilities times the rows' frequencies.

    def totals(self, features: list[Array | None]) -> tuple[Array, list[Array | None]]:
        """Each component's count, and (features, components) for each term."""
        return self.weights.sum(1), [self._product(each) for each in features]

    def _product(self, features: Array | None) -> Array | None:
        if features is None:
            return None
        if features.ndim == 3:
            return (self.weights[:, None] * features).sum(-1).T
        if len(features) <= _FEW_FEATURES:
            return jnp.stack([self.weights @ feature for feature in features])
        return features @ self.weights.T


@dataclass(frozen=True)
class Winners(Shares):
    """Each row belongs to one component, so adding it there does the work of a product with all of them."""

    winner: ByRow
    frequency: ByRow

    @classmethod
    def of(cls, winner: Array, frequency: Array, num_components: int) -> "Winners":
        return cls(jnp.where(winner == jnp.arange(num_components)[:, None], frequency, 0.0), winner, frequency)

    def totals(self, features: list[Array | None]) -> tuple[Array, list[Array | None]]:
        count, found = super().totals(features)  # The compiler drops those that are replaced.
        for index, each in enumerate(features):
            if each is not None and each.ndim == 2 and len(each) <= _SCATTERED_FEATURES * len(count):
                by_row = (jnp.pad(each, [(1, 0), (0, 0)], constant_values=1) * self.frequency).T
                added = jnp.zeros((len(count), 1 + len(each))).at[self.winner].add(by_row, mode="promise_in_bounds")
                count, found[index] = added[:, 0], added[:, 1:].T
        return count, found
