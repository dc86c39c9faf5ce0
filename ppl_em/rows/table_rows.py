"""The seam for where the rows are. Here they are all in memory; a subclass may keep them elsewhere."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated

import jax
import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.rows.members import owned_by, with_members
from ppl_em.rows.shards import Layout, Shards
from ppl_em.rows.subsets import standard_sample


@dataclass(frozen=True, eq=False)
class Rows:
    """The arrays hold the rows *at hand*. A position is a place among those."""

    columns: dict[str, Annotated[np.ndarray, "rows *row"]]  # The pieces' inputs that vary by row.
    weights: Annotated[np.ndarray, "rows"]  # Each row's frequency, or 0 if nothing in it was observed.
    cells: dict[str, Annotated[np.ndarray, "rows cells"]]  # Which were seen, of sites that may lack some.
    # The rows that belong to these. Their weights are for one copy of their owner, whose position they give.
    members: tuple["Rows", ...] = field(default=(), kw_only=True)
    owner: Annotated[np.ndarray, "rows"] = field(default_factory=lambda: np.zeros(0, int), kw_only=True)

    @property
    def levels(self) -> list["Rows"]:
        """These rows, and then each of their members, followed by its own."""
        return [self, *(level for member in self.members for level in member.levels)]

    def with_levels(self, levels: Iterator["Rows"]) -> "Rows":
        """Each of `levels` takes the place of one."""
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
        """Raises `UnsupportedModel` unless they are."""

    def sample(self, size: int) -> np.ndarray:
        """The positions of the rows that stand for all. If the rows are few, that is all of them."""
        if self.cells and 0 < 2 * len(counted := np.flatnonzero(self.weights)) < self.count:
            return counted[standard_sample(len(counted), size)]
        return standard_sample(self.count, size)

    def at(self, positions: np.ndarray) -> "Rows":
        columns = {name: column[positions] for name, column in self.columns.items()}
        cells = {name: seen[positions] for name, seen in self.cells.items()}
        members = tuple(member._of_owners(len(self.weights), positions) for member in self.members)  # noqa: SLF001
        return Rows(columns, self.weights[positions], cells, members=members)

    def as_sample(self, positions: np.ndarray) -> "Rows":
        """The same, for rows that are to stand for all."""
        return self.at(positions)

    def _of_owners(self, count: int, chosen: np.ndarray) -> "Rows":
        positions, owner = owned_by(self.owner, count, chosen)
        if len(positions):
            return replace(self.at(positions), owner=owner)
        return replace(self.at(first := np.zeros(1, int)), weights=np.zeros(1), owner=first)  # A tile needs a row.

    def fetched(self, numbers: np.ndarray) -> "Rows":
        """Some of all the rows, in memory."""
        return self.at(numbers)

    def weighted_to(self, total_frequency: float) -> "Rows":
        return replace(self, weights=self.weights * (total_frequency / self.total_frequency))

    def joined(self, other: "Rows") -> "Rows":
        arrays = [(each.columns, each.weights, each.cells) for each in (self, other)]
        members = tuple(
            replace(first.joined(second), owner=np.append(first.owner, self.count + second.owner))
            for first, second in zip(self.members, other.members, strict=True)
            if other.count
        )
        return Rows(*jax.tree.map(lambda *parts: np.concatenate(parts), *arrays), members=members or self.members)

    def with_strata(self, name: str, stratum_of_row: np.ndarray, strata: HostArrays, site: str) -> "Rows":
        """With one more column: where each row's values of some columns stand among the `strata`."""
        return replace(self, columns=self.columns | {name: stratum_of_row})

    def laid_out(self, layout: Layout, width: int, packed: tuple[str, ...] = ()) -> Shards:
        """The working copy, which sums or maps a compiled function over all the rows."""
        shards = Shards.of(self.columns, self.weights, layout, packed)
        return with_members(shards, self) if self.members else shards

    def by_chunk(self, function: Callable[[np.ndarray, int], np.ndarray], values: np.ndarray) -> np.ndarray:
        """`function(part, number of its first row)`, over what `Shards.map` gave. It must keep the shape and type."""
        return function(values, 0)
