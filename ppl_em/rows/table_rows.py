"""The seam for where the rows are. Here they are all in memory; a subclass may keep them elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

import jax
import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.rows.shards import Layout, Shards
from ppl_em.rows.subsets import standard_sample


@dataclass(frozen=True, eq=False)
class Rows:
    """The arrays hold the rows *at hand*. A position is a place among those."""

    columns: dict[str, Annotated[np.ndarray, "rows *row"]]  # The pieces' inputs that vary by row.
    weights: Annotated[np.ndarray, "rows"]  # Each row's frequency, or 0 if nothing in it was observed.
    cells: dict[str, Annotated[np.ndarray, "rows cells"]]  # Which were seen, of sites that may lack some.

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
        if self.cells and 2 * len(counted := np.flatnonzero(self.weights)) < self.count:
            return counted[standard_sample(len(counted), size)]
        return standard_sample(self.count, size)

    def at(self, positions: np.ndarray) -> "Rows":
        columns = {name: column[positions] for name, column in self.columns.items()}
        return Rows(columns, self.weights[positions], {name: seen[positions] for name, seen in self.cells.items()})

    def fetched(self, numbers: np.ndarray) -> "Rows":
        """Some of all the rows, in memory."""
        return self.at(numbers)

    def weighted_to(self, total_frequency: float) -> "Rows":
        return replace(self, weights=self.weights * (total_frequency / self.total_frequency))

    def joined(self, other: "Rows") -> "Rows":
        arrays = [(each.columns, each.weights, each.cells) for each in (self, other)]
        return Rows(*jax.tree.map(lambda *parts: np.concatenate(parts), *arrays))

    def with_strata(self, name: str, stratum_of_row: np.ndarray, strata: HostArrays, site: str) -> "Rows":
        """With one more column: where each row's values of some columns stand among the `strata`."""
        return replace(self, columns=self.columns | {name: stratum_of_row})

    def laid_out(self, layout: Layout, width: int, packed: tuple[str, ...] = ()) -> Shards:
        """The working copy, which sums or maps a compiled function over all the rows."""
        return Shards.of(self.columns, self.weights, layout, packed)

    def by_chunk(self, function: Callable[[np.ndarray, int], np.ndarray], values: np.ndarray) -> np.ndarray:
        """`function(part, number of its first row)`, over what `Shards.map` gave. It must keep the shape and type."""
        return function(values, 0)
