"""The seam between the E-step's two products."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp

from ppl_em.backend import Array, Arrays, ByComponent, ByRow


@dataclass(frozen=True)
class LocalInference(ABC):
    """The distribution of the hidden values in one tile of rows, inside compiled code.

    A tile holds whole units. What belongs to a unit is spread over its rows, so that theirs add up to it.
    """

    log_joint: ByComponent
    columns: Arrays  # With the rows last. They say which rows go together.

    @abstractmethod
    def log_normalizer(self) -> ByRow:
        """The gradient of its total in `log_joint` is the marginals."""

    @abstractmethod
    def log_marginals(self) -> ByComponent: ...

    @abstractmethod
    def likeliest(self) -> tuple[ByRow, ByRow]:
        """The components that are likeliest together, and their log joint."""

    @abstractmethod
    def draw(self, key: Array) -> ByRow:
        """A joint draw of the components."""

    @abstractmethod
    def draw_counts(self, key: Array, frequency: ByRow) -> ByComponent:
        """How often each component is drawn, if each unit is drawn as often as its frequency says."""

    def weighted(self, frequency: ByRow) -> tuple[ByComponent, ByRow]:
        """The marginals times the frequencies, and the log normalizer. A pass needs both, and no gradient."""
        return jnp.exp(self.log_marginals()) * frequency, self.log_normalizer()

    def scores(self) -> Array:
        """(1 + components, rows): the log normalizer, then the log marginals."""
        return jnp.concatenate([self.log_normalizer()[None], self.log_marginals()])
