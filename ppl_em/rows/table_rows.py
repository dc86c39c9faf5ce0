"""A table's rows, all in memory. A subclass may keep them elsewhere, behind the same methods."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated

import jax
import numpy as np

from ppl_em.backend import HostArrays, depth_first
from ppl_em.rows.members import owned_by, with_members
from ppl_em.rows.repeats import kinds_of
from ppl_em.rows.shards import Layout, Shards
from ppl_em.rows.subsets import standard_sample


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's rows. The arrays hold the rows *at hand*, and a *position* is a place among those."""

    columns: dict[str, Annotated[np.ndarray, "rows *row"]]  # The pieces' inputs that vary by row.
    weights: Annotated[np.ndarray, "rows"]  # Each row's frequency, or 0 if nothing in it was observed.
    cells: dict[str, Annotated[np.ndarray, "rows cells"]]  # By site, which cells were seen, if some may be missing.
    # Members are the rows that belong to these. Their weights are for one copy of their owner.
    members: tuple["Rows", ...] = field(default=(), kw_only=True)
    # If the rows are themselves members, this is the position of each one's owner.
    owner: Annotated[np.ndarray, "rows"] = field(default_factory=lambda: np.zeros(0, int), kw_only=True)

    @property
    def levels(self) -> list["Rows"]:
        """These rows, and then each of their members, followed by its own."""
        return depth_first(self, lambda rows: rows.members)

    def with_levels(self, levels: Iterator["Rows"]) -> "Rows":
        """Replace every level by the next of `levels`, in the order of `Rows.levels`."""
        own = next(levels)
        return replace(own, members=tuple(member.with_levels(levels) for member in self.members))

    @property
    def everywhere(self) -> "Rows":
        """All the rows, in arrays that act as NumPy's do but may be lazy."""
        return self

    @property
    def count(self) -> int:
        return len(self.weights)

    @property
    def total_frequency(self) -> float:
        return float(self.weights.sum())

    @property
    def are_in_memory(self) -> bool:
        return True

    def require_in_memory(self, job: str, sites: list[str], remedy: str) -> None:
        """Raise `UnsupportedModel` unless all the rows are in memory."""

    def sample(self, size: int) -> np.ndarray:
        """Choose the positions of the rows that stand for all. If the rows are few, that is all of them."""
        if self.cells:
            counted = np.flatnonzero(self.weights)
            if 0 < 2 * len(counted) < self.count:  # Most rows have no weight, so only the others are sampled.
                return counted[standard_sample(len(counted), size)]
        return standard_sample(self.count, size)

    def at(self, positions: np.ndarray) -> "Rows":
        """Select the rows at these positions, with their members."""
        columns = {name: column[positions] for name, column in self.columns.items()}
        cells = {name: seen[positions] for name, seen in self.cells.items()}
        members = tuple(member._of_owners(len(self.weights), positions) for member in self.members)  # noqa: SLF001
        return Rows(columns, self.weights[positions], cells, members=members)

    def members_at(self, positions: np.ndarray) -> "Rows":
        """Select rows that are themselves members, and keep their owners."""
        return replace(self.at(positions), owner=self.owner[positions])

    def as_sample(self, positions: np.ndarray) -> "Rows":
        """Select rows as `at` does, when they are to stand for all."""
        return self.at(positions)

    def _of_owners(self, count: int, chosen: np.ndarray) -> "Rows":
        """Select the rows that belong to the `chosen` ones of `count` owners."""
        positions, owner = owned_by(self.owner, count, chosen)
        if len(positions):
            return replace(self.at(positions), owner=owner)
        # A tile needs a row, so the first is kept, without weight.
        first = np.zeros(1, int)
        return replace(self.at(first), weights=np.zeros(1), owner=first)

    def fetched(self, numbers: np.ndarray) -> "Rows":
        """Bring rows into memory, by their numbers among all the rows."""
        return self.at(numbers)

    def weighted_to(self, total_frequency: float) -> "Rows":
        """Scale the weights so that they add up to `total_frequency`."""
        return replace(self, weights=self.weights * (total_frequency / self.total_frequency))

    def merged(self) -> "Rows":
        """Each distinct row once, with the total of its frequencies. If that would save little, it is this object.

        Members are equal only if they have one owner.
        """
        if self.members or not (self.columns and self.are_in_memory):
            return self
        owners = [self.owner] if len(self.owner) else []
        kinds = kinds_of([*owners, *self.columns.values()])
        if kinds is None:
            return self
        distinct = self.members_at(kinds.first) if owners else self.at(kinds.first)
        return replace(distinct, weights=np.bincount(kinds.of_row, self.weights))

    def joined(self, other: "Rows") -> "Rows":
        """Append the `other` rows, with their members."""
        arrays = [(each.columns, each.weights, each.cells) for each in (self, other)]
        members = tuple(
            replace(first.joined(second), owner=np.append(first.owner, self.count + second.owner))
            for first, second in zip(self.members, other.members, strict=True)
            if other.count
        )
        columns, weights, cells = jax.tree.map(lambda *parts: np.concatenate(parts), *arrays)
        return Rows(columns, weights, cells, members=members or self.members)

    def with_strata(self, name: str, stratum_of_row: np.ndarray, strata: HostArrays, site: str) -> "Rows":
        """Add the column `name`, which holds the number of each row's stratum.

        `strata` holds each stratum's values of the columns that define it, so that a subclass can look up the rows that
        are not at hand. `site` is named in the error if one of those is in no stratum.
        """
        return replace(self, columns=self.columns | {name: stratum_of_row})

    def laid_out(self, layout: Layout, width: int, packed: tuple[str, ...] = ()) -> Shards:
        """Make the working copy, which sums or maps a compiled function over all the rows."""
        shards = Shards.of(self.columns, self.weights, layout, packed)
        return with_members(shards, self) if self.members else shards

    def by_chunk(self, function: Callable[[np.ndarray, int], np.ndarray], values: np.ndarray) -> np.ndarray:
        """Apply `function(part, number of its first row)` to what `Shards.map` gave. It must keep shape and type."""
        return function(values, 0)


def are_copies(frequencies: np.ndarray) -> bool:
    """Whether frequencies count copies of their units, as they do if all are whole. Otherwise each weighs one unit."""
    return not (frequencies % 1).any()
