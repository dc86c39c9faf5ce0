"""The seam between the E-step's two products."""

from abc import ABC, abstractmethod

import jax.numpy as jnp

from ppl_em.backend import Array, ByComponent, ByRow


class LocalInference(ABC):
    """The distribution of the hidden values in one tile of rows, inside compiled code.

    A tile holds whole units. What belongs to a unit is spread over its rows, so that theirs add up to it.
    """

    @property
    @abstractmethod
    def own_log_joint(self) -> ByComponent:
        """The part of each row's that involves no other row."""

    @abstractmethod
    def log_normalizer(self) -> ByRow:
        """The gradient of its total in the rows' log joints is the marginals."""

    @abstractmethod
    def log_marginals(self) -> ByComponent: ...

    @abstractmethod
    def likeliest(self) -> tuple[ByRow, ByRow]:
        """The components that are likeliest together, and their log joint."""

    @abstractmethod
    def draw(self, key: Array) -> ByRow:
        """A joint draw of the components."""

    @abstractmethod
    def as_independent(self) -> ByComponent:
        """Log joints that would give independent rows these marginals and this normalizer."""

    def weighted(self, frequency: ByRow) -> tuple[ByComponent, ByRow]:
        """The marginals times the frequencies, and the log normalizer. A pass needs both, and no gradient."""
        return jnp.exp(self.log_marginals()) * frequency, self.log_normalizer()

    def scores(self) -> Array:
        """(1 + components, rows): the log normalizer, then the log marginals."""
        return jnp.concatenate([self.log_normalizer()[None], self.log_marginals()])
