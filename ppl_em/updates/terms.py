"""A term: one summand of the log joint as a function of the sites, with the rows already summed."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, pytree, static
from ppl_em.families.base import OPAQUE, Family, Role, Shapes
from ppl_em.graph.nodes import Function, Node
from ppl_em.graph.recording import apply
from ppl_em.tracing.pieces import Piece


class Sums(NamedTuple):
    """Responsibility-weighted totals for one term. The natural parameters have the same layout."""

    count: Annotated[Array, "strata components"]  # type: ignore[assignment]
    features: Annotated[Array, "strata components features"]

    def transposed(self) -> "Sums":
        """Swap the features' last two axes. XLA's product is a quarter faster with the components last."""
        return Sums(self.count, self.features.mT)


@pytree
class Term:
    """A prior, or a piece of a table. A table's slots have two more leading axes: strata and components.

    A stratum is a set of rows that share their parameters, such as one group's rows. Most terms have one.
    """

    family: Family = static()
    slots: Function
    shrinks: str | None = static(default=None)  # For a prior, its site if it can squeeze that to a point.
    grid: tuple[int, int] | None = static(default=None)  # The numbers of strata and components, or None for a prior.
    entry_ndim: int = static(default=0)  # How many axes of one row index its independent entries.
    shapes: Shapes = static(default=())  # The names and shapes of one row's statistics.
    strata: Arrays | None = None
    choices: Arrays | None = None

    def evaluate(self, values: Arrays) -> Arrays:
        """Compute the slots at these values of the sites."""
        if self.grid is None:
            return self.slots(values)
        num_strata, num_components = self.grid

        def in_stratum(stratum: Arrays) -> Arrays:
            return jax.vmap(lambda z: self.slots(values | stratum | z), axis_size=num_components)(self.choices)

        return jax.vmap(in_stratum, axis_size=num_strata)(self.strata or {})

    def statistics(self, sums: Sums | None, origin: Array | None) -> Arrays:
        """Unpack the sums into the family's named statistics. A prior has no sums, and counts once."""
        if sums is None:
            return {"count": np.ones(())}
        count = sums.count.reshape(sums.count.shape + (1,) * self.entry_ndim)
        return self.family.from_features(count, sums.features, self.shapes, origin)

    def relaid(self, sums: Sums, origin: Array | None, other: "Term", width: int) -> Sums:
        """Convert this term's sums to the layout of `other`, which has `width` features.

        The layouts differ if only `other` has missing cells, since each entry then has a count of its own.
        """
        # Unpacking each feature's own index shows where `other` keeps each statistic. The count's index is `width`.
        indices = Sums(np.full((1, 1), width), np.arange(width)[None, None])
        places = other.statistics(indices, origin)
        features = np.zeros((*sums.count.shape, width + 1))
        for name, values in self.statistics(sums, origin).items():
            if name != "origin":
                features[..., np.asarray(places[name])[0, 0]] = values
        return Sums(sums.count, features[..., :width])

    def log_density(self, slots: Arrays, sums: Sums | None, origin: Array | None) -> Array:
        density = self.family.log_density(slots | self.statistics(sums, origin))
        return jnp.sum(slots.get("weight", 1.0) * density)


@dataclass(frozen=True, eq=False)
class SymbolicTerm:
    """A term as a graph, with the piece that it came from. The analysis needs that, and compiled code does not."""

    piece: Piece
    family: Family
    slots: dict[str, Node]
    kinked: frozenset[str]

    def role(self, slot: str) -> Role:
        return self.family.slots[slot].role


def prior_terms(piece: Piece) -> list[SymbolicTerm]:
    """Turn a prior into terms. The Jacobian of a transformed prior is a term of its own."""
    form = piece.form
    if form is None:
        return [SymbolicTerm(piece, OPAQUE, {"log_prob": piece.log_prob}, piece.log_prob.kinked)]
    slots = apply(form.family.as_prior, form.parameters, form.statistics)
    if form.weight is not None:
        slots["weight"] = form.weight
    symbolic = [SymbolicTerm(piece, form.family, slots, kinks(slots))]
    if form.log_base is not None:
        symbolic.append(SymbolicTerm(piece, OPAQUE, {"log_prob": form.log_base}, form.log_base.kinked))
    return symbolic


def kinks(slots: dict[str, Node]) -> frozenset[str]:
    """Return the sources that reach any of the slots through a piecewise operation."""
    return frozenset().union(*(node.kinked for node in slots.values()))
