"""What a pass asks of local inference: the marginals in soft EM, and the likeliest values in hard EM."""

from abc import ABC, abstractmethod
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import Array, ByComponent, ByRow, pytree
from ppl_em.program.softmax import Softmax
from ppl_em.program.tables import Table
from ppl_em.rows.shards import Tile
from ppl_em.updates.kernels import HardAssignments, Kernel, Responsibilities, bound_of
from ppl_em.updates.terms import Sums


class Operation(ABC):
    """How a pass treats the assignments. It has no state, and is an argument of the compiled pass."""

    sums_out: ClassVar[bool]  # Whether the objective has the assignments summed out, and so is smooth.

    @abstractmethod
    def shares(
        self, kernel: Kernel, log_joint: ByComponent, tile: Tile, certainty: Array
    ) -> tuple[Responsibilities, ByRow]:
        """Return a tile's responsibilities, and each row's objective.

        If `certainty` is positive, as in a start, the responsibilities follow the tile's labels.
        """

    @abstractmethod
    def reference(self, log_joint: np.ndarray) -> np.ndarray:
        """Compute each row's objective from log joints (rows, components) in plain NumPy, to verify the pass."""

    def objective(self, kernel: Kernel, of_rows: Array, natural: tuple[Sums, ...], sums: tuple[Sums, ...]) -> Array:
        """Return a shard's objective, given the total of its rows' objectives."""
        return of_rows

    def log_base(self, table: Table) -> float:
        """Return what the operation adds to the objective whatever the parameters are."""
        return 0.0

    def responsibilities(self, marginals: np.ndarray) -> np.ndarray:
        """Turn marginals of shape (rows, components) into the responsibilities that are reported."""
        return marginals


@pytree
class Soft(Operation):
    """Soft EM, which shares each row among the components by their posterior probabilities."""

    sums_out: ClassVar = True

    def shares(
        self, kernel: Kernel, log_joint: ByComponent, tile: Tile, certainty: Array
    ) -> tuple[Responsibilities, ByRow]:
        logits = jnp.where(certainty > 0, by_label(kernel, log_joint, tile.labels, certainty), log_joint)
        weights, log_normalizer = Softmax(logits).weighted(tile.weight)
        return Responsibilities(weights), log_normalizer

    def reference(self, log_joint: np.ndarray) -> np.ndarray:
        return logsumexp(log_joint, 1)


@pytree
class Hard(Operation):
    """Hard EM, which gives each row to its likeliest component."""

    sums_out: ClassVar = False

    def shares(
        self, kernel: Kernel, log_joint: ByComponent, tile: Tile, certainty: Array
    ) -> tuple[Responsibilities, ByRow]:
        """Give each row to its likeliest component, the first in a tie. A start assigns unlabelled rows in rotation."""
        in_rotation = np.arange(len(tile.labels), dtype=tile.labels.dtype) % len(log_joint)
        labels: Array = jnp.where(tile.labels < 0, in_rotation, tile.labels)
        if kernel.remainder is not None:
            labels, _ = Softmax(by_label(kernel, log_joint, labels, certainty)).likeliest()
        winner, largest = Softmax(log_joint).likeliest()
        winner = jnp.where(certainty > 0, labels, winner)
        return HardAssignments.of(winner, tile.weight, len(log_joint)), largest

    def reference(self, log_joint: np.ndarray) -> np.ndarray:
        return log_joint.max(1)

    def objective(self, kernel: Kernel, of_rows: Array, natural: tuple[Sums, ...], sums: tuple[Sums, ...]) -> Array:
        """Take the objective from the sums if they hold all of the log joint, as hard assignments have no entropy."""
        return bound_of(natural, sums) if kernel.is_linear else of_rows

    def log_base(self, table: Table) -> float:
        """Return the constant by which hard EM's objective exceeds the total of the rows' greatest log joints.

        A known label's density is spread over the choices, and hard EM takes only one, so the rest is added back.
        """
        rows = table.rows.everywhere
        allowed = table.allowed(rows)
        of_labels = 0.0 if allowed is None else -float((rows.weights * np.log(allowed.mean(1))).sum())
        return of_labels + table.structure.hard_gain

    def responsibilities(self, marginals: np.ndarray) -> np.ndarray:
        return (marginals.argmax(1)[:, None] == np.arange(marginals.shape[1])).astype(float)


SOFT = Soft()
HARD = Hard()


def by_label(kernel: Kernel, log_joint: Array, labels: Array, certainty: Array) -> Array:
    """Return a start's logits, which favour each row's label. Only a remainder can rule a component out."""
    is_label = labels == jnp.arange(len(log_joint))[:, None]
    logits = jnp.where(is_label, certainty + np.log(len(log_joint)), 0.0)
    if kernel.remainder is None:
        return logits
    return jnp.where(jnp.isneginf(log_joint), -jnp.inf, logits)
