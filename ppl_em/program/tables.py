"""A table: sites that share their rows, with the rows' assignments and the log density of one row."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from ppl_em.backend import HostArrays, depth_first
from ppl_em.graph.nodes import Node
from ppl_em.rows.shards import Layout, Shards
from ppl_em.rows.subsets import SAMPLE_ROWS, distinct_rows, extremes
from ppl_em.rows.table_rows import Rows
from ppl_em.tracing.pieces import Piece

if TYPE_CHECKING:
    from ppl_em.program.structure import Structure

_SAMPLE_ROWS_PER_COMPONENT = 400  # A table's sample is enlarged to have this many rows for each component.
_TYPICAL_ROWS = 255  # The number of rows that show where the data lie.


@dataclass(frozen=True, eq=False)
class Table:
    """Sites that share their rows. The rows are units, unless the table is one of another table's `members`."""

    observed: tuple[str, ...]  # The observed sites, with those of its members.
    plates: tuple[str | None, ...]  # The name of each axis of the rows, if it has one.
    sizes: tuple[int, ...]  # The length of each axis of the rows.
    # For each assignment, its value in each component. Components are the joint values, the last varying fastest.
    choices: dict[str, Annotated[np.ndarray, "components *row"]]
    num_reported: int  # The number of components once those of inner mixture distributions are summed out.
    pieces: tuple[Piece, ...]
    rows: Rows
    data: dict[str, str]  # For each observed site, its column.
    axes: dict[str, tuple[int, ...]]  # For each site, the axes of its value that hold the rows.
    means: dict[str, Node]  # For each site that may have missing cells, their conditional mean in one row.
    structure_of: Callable[[Table], Structure]
    num_missing: int = 0
    # For a site that takes the rows in another order, or only some of them: its own row for each, or -1.
    site_rows: dict[str, np.ndarray] = field(default_factory=dict)
    latents: dict[str, Node] = field(default_factory=dict)  # The value in one row of each site that is integrated out.
    masks: dict[str, str] = field(default_factory=dict)  # For each masked assignment, the column of its mask.
    inner: tuple[Table, ...] = ()  # The `members`, on the rows that they were read with.

    @property
    def structure(self) -> Structure:
        """How its hidden values are tied together. It is made anew each time, so that no cycle keeps the rows alive."""
        return self.structure_of(self)

    @functools.cached_property
    def members(self) -> tuple[Table, ...]:
        """Tables whose rows each belong to one of these, and share its hidden values."""
        members = []
        for table, rows in zip(self.inner, self.rows.members, strict=True):
            if rows is table.rows:
                members.append(table)
            else:
                members.append(replace(table, plates=(None,), sizes=(rows.count,), rows=rows))
        return tuple(members)

    @property
    def lineages(self) -> list[tuple[Table, ...]]:
        """For each of `levels`, the tables from this one down to it."""
        root: tuple[Table, ...] = (self,)
        return depth_first(root, lambda lineage: [(*lineage, member) for member in lineage[-1].members])

    @property
    def levels(self) -> list[Table]:
        """This table and all the tables of members below it, depth first."""
        return [lineage[-1] for lineage in self.lineages]

    @property
    def has_hidden(self) -> bool:
        return self.num_components > 1 or not self.structure.hides_only_assignments

    @property
    def all_pieces(self) -> list[Piece]:
        return [piece for level in self.levels for piece in level.pieces]

    def with_pieces(self, change: Callable[[tuple[Piece, ...]], tuple[Piece, ...]]) -> Table:
        """The table with `change` applied to the pieces of each of its levels."""
        return replace(self, pieces=change(self.pieces), inner=tuple(each.with_pieces(change) for each in self.inner))

    @property
    def columns(self) -> HostArrays:
        return self.rows.columns

    @property
    def weights(self) -> np.ndarray:
        return self.rows.weights

    @property
    def cells(self) -> HostArrays:
        return self.rows.cells

    @property
    def label_sites(self) -> dict[str, str]:
        """For each site that holds the known values of an assignment with an `obs_mask`, that assignment's name."""
        pairs = {name.removesuffix("unobserved") + "observed": name for name in self.choices}
        return {site: name for site, name in pairs.items() if site in self.cells and site in self.data}

    def count_missing(self, rows: Rows) -> Any:
        """The number of missing cells. `rows` must have their frequencies, even where nothing in them was observed."""
        counts = []
        for name, seen in rows.cells.items():
            if name not in self.label_sites:
                has_entry = self.site_rows.get(name, 0) >= 0
                counts.append((~seen).sum(1) * has_entry)
        return sum((rows.weights * each).sum() for each in counts)

    def allowed(self, rows: Rows) -> np.ndarray | None:
        """A mask (rows, components) of the components that agree with each row's known labels, or None if no labels."""
        found = None
        for site, name in self.label_sites.items():
            agrees = rows.columns[self.data[site]].reshape(-1, 1) == self.choices[name].ravel()
            is_allowed = agrees | ~rows.cells[site]
            found = is_allowed if found is None else is_allowed & found
        return found

    def probabilities(self, logits: np.ndarray) -> np.ndarray:
        """The responsibilities of all the rows, from logarithms that may be off by a constant in each row."""
        logits = self.pinned(logits, self.rows.everywhere)
        with np.errstate(invalid="ignore"):
            odds = np.exp(logits - logits.max(1, keepdims=True))
        return odds / odds.sum(1, keepdims=True)

    def pinned(self, logits: np.ndarray, rows: Rows) -> np.ndarray:
        """Move each labelled row's probability to the components that agree with its label.

        `logits` is (rows, components). It does not show the labels, as a labelled row's density is the same under
        every value of that assignment.
        """
        allowed = self.allowed(rows)
        if allowed is None:
            return logits
        return np.where(allowed, logits - np.log(allowed.mean(1))[:, None], -np.inf)

    @property
    def num_rows(self) -> int:
        """The number of rows at hand, which for Dask data is that of the sample."""
        return math.prod(self.sizes)

    @property
    def num_components(self) -> int:
        return max(map(len, self.choices.values()), default=1)

    @functools.cached_property
    def sample(self) -> np.ndarray:
        """The positions of a sample of the rows, which stands for the whole table."""
        return self.rows.sample(max(SAMPLE_ROWS, _SAMPLE_ROWS_PER_COMPONENT * self.num_components))

    @property
    def typical_rows(self) -> np.ndarray:
        """A fixed number of rows, evenly spread over the sample, that show where the data lie."""
        return self.sample[np.linspace(0, len(self.sample) - 1, _TYPICAL_ROWS).astype(int)]

    def sampled(self) -> Table:
        """The table on its sample, with the weights scaled up to the total frequency of all the rows."""
        some = self.of_rows(self.sample)
        return replace(some, rows=some.rows.weighted_to(self.rows.total_frequency))

    def in_memory(self) -> Table:
        """This table, or its sample if some of its rows are not in memory."""
        return self if self.num_rows == self.rows.count else self.sampled()

    def laid_out(self, parallel: bool = True) -> Shards:
        """The rows in shards whose tiles suit the program's own density."""
        return self.rows.laid_out(Layout.of(self.num_rows, self.width, parallel), self.width)

    @property
    def width(self) -> int:
        """About how many numbers the program's own density computes for a row."""
        return self.structure.width

    @property
    def cells_in_a_row(self) -> int:
        """The numbers in one row: its cells in each column, its weight and its label."""
        return 2 + sum(math.prod(column.shape[1:]) for column in self.columns.values())

    def assignments_in_words(self, sites: Collection[str]) -> str:
        """For `explain`, how many components the model's `sites` make here. It is empty if there is no assignment."""
        declared = dict.fromkeys(name if name in sites else "the mixture distribution" for name in self.choices)
        return f"{self.num_components} components, assigned by {' and '.join(declared)}" if declared else ""

    def reported(self, probabilities: np.ndarray) -> np.ndarray:
        """Sum probabilities, whose last axis is the components, to the components that the user declared."""
        return probabilities.reshape(*probabilities.shape[:-1], self.num_reported, -1).sum(-1)

    def values_of(self, assignment: str, shape: tuple[int, ...], components: np.ndarray) -> np.ndarray:
        """An assignment of this `shape`, given each row's component. The first axis of the rows may have been cut."""
        choices = self.choices[assignment].ravel()
        values = self.rows.by_chunk(lambda part, _: choices[part], components)
        return self.in_shape_of(assignment.removesuffix("/component"), shape, values)

    def in_shape_of(self, site: str, shape: tuple[int, ...], values: np.ndarray) -> np.ndarray:
        """Arrange values that have the rows first in a site's own `shape`."""
        axes = self.axes[site]
        others = [length for axis, length in enumerate(shape) if axis not in axes]
        row_lengths = [-1, *self.sizes[1:]][: len(axes)]  # The first axis may have been cut.
        return np.moveaxis(values.reshape(row_lengths + others), range(len(axes)), axes)

    def by_row(self, site: str, draws: np.ndarray) -> np.ndarray:
        """Draws of an observed site as (draws, rows, cells)."""
        axes = [axis + 1 for axis in self.axes[site]]
        moved = np.moveaxis(draws, axes, range(1, len(axes) + 1))
        moved = moved.reshape(len(draws), math.prod(moved.shape[1 : len(axes) + 1]), -1)
        return moved[:, self.site_rows.get(site, slice(None))]

    def own_rows(self, site: str) -> np.ndarray:
        """For each row, its place among the site's own rows, or -1 if the site has no entry in it."""
        return self.site_rows.get(site, np.arange(self.num_rows))

    def in_order_and_shape_of(self, site: str, shape: tuple[int, ...], values: np.ndarray) -> np.ndarray:
        """Arrange values that have the table's rows first in a site's own `shape` and order.

        The site may have only some of the rows, and the others are dropped.
        """
        own = self.own_rows(site)
        axes = self.axes[site]
        num_absent = (own < 0).sum()  # These rows sort first.
        in_order = values[np.argsort(own)[num_absent:]]
        others = [length for axis, length in enumerate(shape) if axis not in axes]
        lengths = [shape[axis] for axis in axes] + others
        return np.moveaxis(in_order.reshape(lengths), range(len(axes)), axes)

    def of_rows(self, rows: np.ndarray) -> Table:
        """The table on only the rows at these positions, which then lie along one axis."""
        site_rows = {name: own[rows] for name, own in self.site_rows.items()}
        return replace(self, plates=(None,), sizes=(len(rows),), rows=self.rows.at(rows), site_rows=site_rows)

    def with_rows(self, **changes: Any) -> Table:
        """The table with these fields of its `rows` replaced."""
        return replace(self, rows=replace(self.rows, **changes))

    def rare_rows(self, count: int) -> np.ndarray:
        """One row of each group, label and mask, however rare, but at most `count` rows."""
        keys = [column for column in self.columns.values() if _holds_codes(column)]
        return distinct_rows(keys)[0][:count] if keys else np.zeros(0, int)

    def telling_rows(self, count: int) -> np.ndarray:
        """The positions of about `count` rows from all over the table, and of those that a sample could miss.

        The latter are each column's extremes, the rows with a large frequency, the owners of a few such rows among
        the members, and a row of each group, label and mask.
        """
        others = [column for name, column in self.columns.items() if name not in self.data.values()]
        keys = [column for column in others if _holds_codes(column)]
        evenly_spaced = np.linspace(0, self.num_rows - 1, count // 2).astype(int)
        found = [evenly_spaced, self.structure.sampled_rows(count // 2)]
        found += [each.rows.owner[each.telling_rows(count // 8)] for each in self.members]
        found += [extremes(column) for column in [*self.columns.values(), self.weights]]
        (frequent,) = np.nonzero(self.weights > self.rows.total_frequency / count)
        found.append(frequent)
        if keys:
            found.append(distinct_rows(keys)[0][:count])
        return np.unique(np.concatenate(found))


def _holds_codes(column: np.ndarray) -> bool:
    """Whether a column has one integer or boolean in each row, as a group's code, a label or a mask has."""
    return column.dtype.kind != "f" and column[0].size == 1
