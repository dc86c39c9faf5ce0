"""Probabilities for items with unequal numbers of levels, in one rectangular array."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from numpyro.distributions import constraints, transforms


class _OnLevels:
    """Holds which levels each item has, as a part of a pytree's structure, since they decide shapes."""

    def __init__(self, possible: Any) -> None:
        self.pattern = tuple(map(tuple, np.asarray(possible, bool).tolist()))

    @property
    def possible(self) -> np.ndarray:
        return np.array(self.pattern)

    def tree_flatten(self) -> Any:
        return (), ((), {"pattern": self.pattern})

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other)["pattern"] == self.pattern

    def __hash__(self) -> int:
        return hash(self.pattern)


class RaggedSimplex(_OnLevels, constraints.Constraint):
    """Each row is a simplex on its `possible` entries. The rest are not tested, so any simplex may be a start."""

    event_dim = 2

    def __call__(self, value: Any) -> Any:
        return constraints.simplex(value).all(-1)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.broadcast_to(self.possible / self.possible.sum(-1, keepdims=True), jnp.shape(prototype))


class _LogRatios(_OnLevels, transforms.Transform):
    """The transform to a `RaggedSimplex`, from the log odds of each level against its item's first."""

    domain = constraints.real_vector

    @property
    def codomain(self) -> RaggedSimplex:
        return RaggedSimplex(self.possible)

    @property
    def _free(self) -> tuple[np.ndarray, ...]:
        """The (items, levels) indices of every possible level but each item's first."""
        return np.nonzero(self.possible & (self.possible.cumsum(-1) > 1))

    def __call__(self, x: Any) -> Any:
        return jnp.where(self.possible, jnp.exp(self._logs(x)), 0.0)

    def _logs(self, x: Any) -> Any:
        logits = jnp.broadcast_to(np.where(self.possible, 0.0, -np.inf), self.forward_shape(x.shape))
        return jax.nn.log_softmax(logits.at[..., *self._free].set(x))

    def _inverse(self, y: Any) -> Any:
        items, levels = self._free
        first_levels = self.possible.argmax(-1)[items]
        return jnp.log(y[..., items, levels]) - jnp.log(y[..., items, first_levels])

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.where(self.possible, self._logs(x), 0.0).sum((-2, -1))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], *self.possible.shape)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], len(self._free[0]))


dist.biject_to.register(RaggedSimplex, lambda support: _LogRatios(support.possible))


class RaggedDirichlet(dist.Distribution):
    """A Dirichlet for each item, on the levels that are `possible` (items, levels). The others have probability 0."""

    pytree_data_fields = ("concentration",)
    pytree_aux_fields = ("_support",)

    def __init__(self, concentration: Any, possible: Any) -> None:
        self._support = RaggedSimplex(possible)
        self.concentration = concentration * self._support.possible
        super().__init__(self.concentration.shape[:-2], self.concentration.shape[-2:])

    @property
    def support(self) -> RaggedSimplex:
        return self._support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        logs = jax.random.loggamma(key, self._or_one(self.concentration), self.shape(sample_shape))
        return jax.nn.softmax(jnp.where(self.support.possible, logs, -np.inf))

    def log_prob(self, value: Any) -> Any:
        concentration = self._or_one(self.concentration)
        by_level = (concentration - 1) * jnp.log(self._or_one(value)) - gammaln(concentration)
        return (by_level.sum(-1) + gammaln(self.concentration.sum(-1))).sum(-1)

    @property
    def mean(self) -> Any:
        return self.concentration / self.concentration.sum(-1, keepdims=True)

    @property
    def variance(self) -> Any:
        return self.mean * (1 - self.mean) / (self.concentration.sum(-1, keepdims=True) + 1)

    def _or_one(self, values: Any) -> Any:
        """Put 1 at each impossible level, where it adds nothing to a log density."""
        return jnp.where(self.support.possible, values, 1.0)
