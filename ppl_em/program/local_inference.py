"""The middle of the E-step, which turns the rows' log joints into the distribution of their hidden values."""

from abc import ABC, abstractmethod

import jax.numpy as jnp

from ppl_em.backend import Array, ByComponent, ByRow


class LocalInference(ABC):
    """The distribution of the hidden values in one tile of rows, inside compiled code.

    A tile holds whole units. A quantity that belongs to a unit is split among its rows, so that their shares sum to it.
    """

    @property
    @abstractmethod
    def own_log_joint(self) -> ByComponent:
        """The part of each row's log joint that involves no other row."""

    @abstractmethod
    def log_normalizer(self) -> ByRow:
        """Each row's share of the log likelihood. Their total's gradient in the log joints is the marginals."""

    @abstractmethod
    def log_marginals(self) -> ByComponent:
        """The log posterior probability of each component in each row."""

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
        """The log normalizer and then the log marginals, as (1 + components, rows)."""
        return jnp.concatenate([self.log_normalizer()[None], self.log_marginals()])
