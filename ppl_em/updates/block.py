"""A block: sites whose complete conditional is a known family.

The expected log joint is affine in a block's expected statistics. So its update is the gradient with
respect to the slots, carried back to the sites through the sparse maps that probing found.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, pytree, static
from ppl_em.updates.relations import Relation


class Block:
    """Sites that are updated together, from their complete conditional.

    A block's *factor* is its posterior. Its sites' *values* are the mode, or a mean under the factor. The arguments
    `slots` and `gradients` hold a dict for each term: its slots, and the log joint's gradient in them.
    """

    sites: tuple[str, ...]
    variational: bool
    can_draw: ClassVar[bool] = True

    def point_mass(self) -> Any:
        """Return a factor with no spread, so that each slot's expectation is the slot at the sites' values."""
        raise NotImplementedError

    def expect(self, slots: list[Arrays], factor: Any) -> None:
        """Move the slots, computed at the values, to their expectations. This changes `slots` in place."""
        raise NotImplementedError

    def message(self, values: Arrays, slots: list[Arrays], gradients: list[Arrays]) -> Any:
        """Return the natural parameters of the complete conditional, in the form that `solve` and `draw` take."""
        raise NotImplementedError

    def solve(self, message: Any, values: Arrays) -> tuple[Arrays, Any]:
        """Return the sites' new values and their new factor."""
        raise NotImplementedError

    def draw(self, message: Any, values: Arrays, key: Array) -> Arrays:
        """Draw the sites' new values from the complete conditional."""
        raise NotImplementedError

    def is_resolved(self, values: Arrays) -> Array:
        """Whether the values lose nothing on the way to unconstrained coordinates and back."""
        return np.ones((), bool)

    def entropy(self, factor: Any) -> Array:
        raise NotImplementedError

    def modeless(self, factor: Any) -> Array:
        """Which entries have a density that is unbounded at the edge of the support."""
        return jnp.zeros(0, bool)

    @property
    def posterior_name(self) -> str:
        return "point"


@pytree
class Link:
    """A sparse matrix from a site's flattened coordinates to one flattened slot."""

    term: int = static()
    slot: str = static()
    rows: Array
    columns: Array
    weights: Array

    @classmethod
    def of(cls, relation: Relation, factor: float = 1.0) -> "Link":
        matrix = relation.matrix
        return cls(relation.term, relation.slot, matrix.row.astype(int), matrix.col.astype(int), factor * matrix.data)

    def read(self, slots: list[Arrays], event: tuple[int, ...] = ()) -> Array:
        """Return the slot's entry for each of the matrix's nonzeros, with shape (nonzeros, *event)."""
        return slots[self.term][self.slot].reshape(-1, *event)[self.rows]

    def shift(self, slots: list[Arrays], change: Array) -> None:
        """Add `matrix @ change` to the slot, replacing it in `slots`."""
        slot = slots[self.term][self.slot]
        moved = jnp.ravel(slot).at[self.rows].add(self.weights * change.ravel()[self.columns])
        slots[self.term][self.slot] = moved.reshape(slot.shape)


def pull_back(links: tuple[Link, ...], gradients: list[Arrays], shape: tuple[int, ...]) -> Array:
    """Carry the slots' gradients back to a site, giving the coefficient of each of its logarithms in the log joint."""
    total = jnp.zeros(int(np.prod(shape)))
    for link in links:
        total = total.at[link.columns].add(link.weights * link.read(gradients))
    return total.reshape(shape)
