"""The interface to what is hidden in a table: all that differs between plain rows, groups, latents and chains.

Each kind has a folder in `ppl_em/structures/`, which nothing else imports. The rest of the package asks
`table.structure`. A method that has a body here is right for units of one row that hide only their assignments.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ppl_em.program.names import table_labels, unit_dims
from ppl_em.program.scenarios import Scenario, every_joint_value

if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Iterator

    from ppl_em.backend import Array, HostArrays
    from ppl_em.fitting.partitions import Partitions
    from ppl_em.graph.nodes import Node
    from ppl_em.program.accuracy import Accuracy
    from ppl_em.program.density import RowDensity
    from ppl_em.program.program import Program
    from ppl_em.program.scoring import TableScorer
    from ppl_em.program.tables import Table
    from ppl_em.rows.table_rows import Rows
    from ppl_em.tracing.arguments import Call
    from ppl_em.tracing.pieces import Piece
    from ppl_em.tracing.sites import Site
    from ppl_em.updates.kernels import Kernel
    from ppl_em.updates.table_terms import TableTerms
    from ppl_em.updates.terms import Sums, Term

Dimensions = tuple[tuple[str, ...], tuple[int, ...]]  # Their names, and their lengths.


@dataclass(frozen=True, eq=False)
class Structure(ABC):
    """How the hidden values of one table are tied together, and all that follows from that."""

    table: Table

    # Whether the rows are independent given the parameters, so that any of them can be taken without the others.
    rows_are_units: ClassVar[bool] = True
    # Whether the table has a row for each of the user's rows or groups, and not one row that holds all the data.
    keeps_rows: ClassVar[bool] = True
    # Whether one row and one component give a whole log joint, with nothing else to sum or integrate out.
    hides_only_assignments: ClassVar[bool] = True
    # Whether a parameter may be indexed by several assignments at once, as a transition matrix is.
    has_transitions: ClassVar[bool] = False
    # How many rows it takes to show all that one row depends on.
    rows_in_a_stretch: ClassVar[int] = 1
    # Whether the hidden values are found at the parameters' mean, and a part of the rows at a time.
    is_scored_at_params: ClassVar[bool] = False
    # The subject of the sentence that says that some row is impossible.
    no_source: ClassVar[str] = "no component"

    # Recognizing the structure in a trace. The reader asks each structure in the registry, in order.

    @classmethod
    def program_of(
        cls, call: Call, sites: list[Site], usual: Callable[[], Program], is_for_a_fit: bool
    ) -> Program | None:
        """The whole program, if this structure reads such a model by itself. `usual` gives the reader's, or raises."""
        return None

    @classmethod
    def takes_the_whole(cls, first: Call, second: Call | None, name: str) -> bool:
        """Whether calls on two excerpts of the matrix called `name` show all that this structure needs to fit it.

        With no `second`, the rows are made up, and this only says whether real ones are worth reading.
        """
        return False

    @classmethod
    def claimed(cls, sites: list[Site]) -> tuple[list[Table], list[Site]]:
        """The tables that this structure builds by itself from a trace, and the sites that it leaves to the reader."""
        return [], sites

    @classmethod
    def claimed_jointly(cls, sites: list[Site]) -> tuple[Table, list[Site]] | None:
        """One table for hidden sites that do not part into units, and the sites left, if this structure takes such."""
        return None

    @classmethod
    def recognized(cls, table: Table, latents: list[Site], call: Call) -> Table | None:
        """Give this structure to a table that the reader has built, or return None if the table has another.

        `latents` are the continuous sites that are hidden in the table's own rows.
        """
        return None

    # The density, the pass and the scores.

    @property
    def parts(self) -> list[list[Piece]]:
        """The table's pieces, in the sets that are evaluated together."""
        return [list(level.pieces) for level in self.table.levels]

    @abstractmethod
    def density(self, summands: list[list[Node]]) -> RowDensity:
        """The compiled form of some log densities, which are given for each of the `parts`."""

    @abstractmethod
    def kernel(self, terms: TableTerms) -> Kernel:
        """The compiled form of the derived pass, which gives the sums of the statistics and draws of them."""

    @abstractmethod
    def scorer(self, progress_bar: bool = False) -> TableScorer:
        """The scorer, which gives each unit's log likelihood, and the mode and expectations of its hidden values."""

    @property
    def width(self) -> int:
        """About how many numbers the density computes for one row."""
        return self.table.num_components * self.table.cells_in_a_row

    @property
    def hard_gain(self) -> float:
        """A constant that is added to the rows' log joints in hard EM's objective. No parameter moves it."""
        return 0.0

    # The error of approximate sums.

    def allowed_error(self, num_units: float) -> float:
        """How far the log likelihood of so many units may be off. It is 0 if the hidden values are removed exactly."""
        return 0.0

    @property
    def accuracy(self) -> Accuracy | None:
        """The object that measures and lowers the log likelihood's error, or None if the method is exact."""
        return None

    # Deriving the updates.

    @property
    def plain_tables(self) -> list[Table]:
        """For each of the `parts`, a table of independent rows whose hidden values are components or columns."""
        return [self.table]

    @property
    def tables_to_reduce(self) -> list[Table]:
        """The `plain_tables`, in the form from which the statistics are derived."""
        return self.plain_tables

    def inner_choices(self, part: int) -> HostArrays:
        """The joint values of the assignments that one of the `tables_to_reduce` has beside the unit's own."""
        return {}

    @property
    def evaluations(self) -> list[int]:
        """For each of the `parts`, about how often one unit evaluates a row of it under each component."""
        return [1] * len(self.parts)

    def for_reduction(self, piece: Piece, plain: Table, values: HostArrays) -> Piece:
        """The piece of a plain table, in the form whose statistics suit this structure. `values` are trial ones."""
        return piece

    def rows_of_a_pass(self, terms: TableTerms, rows: Rows) -> Rows:
        """The same units as `rows`, in the form that gives their sums with the least work."""
        return rows

    def shared_strata(self, piece: Piece) -> set[str]:
        """The columns that must divide a piece's statistics, whether or not it uses them."""
        return set()

    def expanded(
        self,
        terms: TableTerms,
        regressions: list[tuple[Term, Array | None, Sums]],
        found: list[Sums],
        fitted_to: list[Sums],
    ) -> list[Sums] | None:
        """Sums that may lead to a better M-step than those `found`, by parameter expansion, or else None.

        For each of the table's terms, `regressions` has the term, its origin and its natural parameters, and
        `fitted_to` has the sums that the last M-step was given.
        """
        return None

    # Units, for scores, samples and starts.

    @property
    def unit_weights(self) -> np.ndarray:
        """The frequency of each unit."""
        return self.table.rows.everywhere.weights

    @property
    def independent_unit_of_row(self) -> np.ndarray | None:
        """The number of each row's unit, or None if the units are not independent and so cannot be resampled."""
        return np.arange(self.table.num_rows) if self.keeps_rows else None

    @property
    def pointwise_weights(self) -> np.ndarray:
        """The frequency of each thing that LOO leaves out in turn. Those are the units, or a field's rows."""
        return self.unit_weights

    def by_unit(self, of_rows: np.ndarray) -> np.ndarray:
        """Each unit's total, of an array with a value for each row."""
        return of_rows

    @property
    def total_frequency(self) -> float:
        """How much data there is, by which fits of different data are told apart."""
        return self.table.rows.total_frequency

    @property
    def num_observations(self) -> float:
        """The number of observations, as the BIC counts them."""
        return self.total_frequency

    @property
    def shared_latents(self) -> list[str]:
        """The integrated sites whose values belong to no one unit, so that new rows may share them."""
        return []

    def given_earlier(self, earlier: Table, shared: Collection[str]) -> Table:
        """The table whose hidden values are also informed by `earlier` rows, with which it shares some sites.

        Only a structure with `shared_latents` is asked for this.
        """
        raise NotImplementedError

    def densities_by_row(self, params: HostArrays) -> HostArrays:
        """Each observed site's log density in the user's rows, with all the hidden values at one arbitrary number.

        Only a structure that does not keep its rows is asked for this.
        """
        raise NotImplementedError

    def of_some_units(self, count: int) -> Table:
        """The table with at most so many whole units."""
        return self.table.of_rows(self.sampled_rows(count))

    def sampled_rows(self, count: int) -> np.ndarray:
        """A sample of at most `count` of the rows that have weight, in order. Its seed is fixed."""
        table = self.table
        counted = table.sample[table.weights[table.sample] > 0]
        return np.sort(np.random.default_rng(0).choice(counted, min(count, len(counted)), replace=False))

    def varied_rows(self, count: int) -> np.ndarray:
        """At most `count` rows, beginning with one of each group, label and mask, however rare."""
        rare = self.table.rare_rows(count // 2)
        return np.concatenate([rare, self.sampled_rows(count - len(rare))])

    def repeated_rows(self, count: int) -> np.ndarray:
        """Each row as often as its frequency says, or `count` rows in proportion to that if there would be more."""
        table = self.table
        if table.num_rows < table.rows.count:
            return table.of_rows(table.sample).structure.repeated_rows(count)
        total = table.rows.total_frequency
        if total <= count and not (table.weights % 1).any():  # Only whole frequencies can be repeated exactly.
            return np.repeat(np.arange(table.num_rows), table.weights.astype(int))
        count = min(count, max(table.num_rows, round(total)))
        # This is stratified resampling: one mark falls in each of `count` equal stretches of the total frequency.
        marks = (np.arange(count) + np.random.default_rng(0).random(count)) * total / count
        return np.searchsorted(np.cumsum(table.weights), marks)

    def with_neighbours(self, rows: np.ndarray) -> np.ndarray:
        """These rows, with any others that they need in order to mean something."""
        return rows

    @abstractmethod
    def partitions(self, rows: Rows) -> Partitions:
        """First guesses at the components of some of the table's rows."""

    @property
    def seeding_powers(self) -> tuple[float, ...] | None:
        """The `Seeding.power` of each of a start's first passes, if it must guess at continuous latents."""
        return None

    # The witness, and the other checks.

    def conditioned(self, program: Program, rng: np.random.Generator) -> tuple[list[Table], HostArrays]:
        """Tables of independent rows, given random values of whatever else is hidden, and those values by site."""
        return [self.table], {}

    def witnessed_rows(self, most_cells: int) -> np.ndarray | None:
        """The rows to compare with NumPyro, or None if those of some of the model's arguments will do."""
        return None

    def own_log_densities(self, values: HostArrays) -> dict[str, float]:
        """For a saved fit's fingerprint, the log density on a few rows of each site that is in no plain table."""
        return {}

    @property
    def row_by_row(self) -> Table:
        """A table whose density gives each row's own pieces, before the rows are tied together."""
        return self.table

    def filtered(self, log_joints: np.ndarray, is_hard: bool) -> np.ndarray:
        """Each row's log joints given the earlier rows, as (rows, components), from those in `row_by_row`."""
        return log_joints

    def in_runs_of(self, length: int) -> Table:
        """The table with its ties cut after every so many rows. It is the same object if it has no ties."""
        return self.table

    # Reporting.

    def declared(self, values: np.ndarray, combine: Callable[..., Any]) -> np.ndarray:
        """Reduce (rows, components) to the rows and components that the user declared, by `combine(values, axis)`."""
        num_reported = self.table.num_reported
        if values.shape[1] == num_reported:
            return values
        return combine(values.reshape(len(values), num_reported, -1), -1)

    @property
    def reported_weights(self) -> np.ndarray:
        """The frequency of each row that `declared` keeps."""
        return self.unit_weights

    @property
    def unit_of_reported_row(self) -> np.ndarray | None:
        """For each row that `declared` keeps, the number of its independent unit. It is None if each row is one."""
        return None

    def scenarios(self, program: Program, params: HostArrays, level: int, given: Collection[str]) -> Iterator[Scenario]:
        """The values of the assignments over which the prediction of a level's cells is averaged.

        The prediction is also `given` some of the same row's observed sites.
        """
        return every_joint_value(program, self.table.lineages[level])

    def size_in_words(self, level: Table) -> str:
        """How many rows one of the table's levels has, for `explain`."""
        return f"{level.rows.count:,} rows"

    def hidden_in_words(self, level: Table, program: Program) -> list[str]:
        """What is hidden in one of the table's levels, for `explain`."""
        return [level.assignments_in_words(program.sites) or "no assignment"]

    def row_dims(self, program: Program, of_plates: tuple[str, ...], count: int, other: str) -> Dimensions:
        """The dimensions of an array of `count` rows or units: the plates' if they fit, or else one called `other`."""
        if count == self.table.num_rows:
            return of_plates, self.table.sizes
        return (other,), (count,)

    def unit_dims(self, program: Program, plain: Dimensions) -> Dimensions:
        """The dimensions of the units' scores, given those that `row_dims` found."""
        return plain

    def pointwise_dims(self, program: Program, count: int) -> Dimensions:
        """The dimensions of the `count` things that LOO leaves out, if this is the program's first table."""
        return unit_dims(program, count)

    def labels(self, program: Program) -> dict[str, np.ndarray]:
        """For the dimensions that run over the rows, the index of the frame that the data came from."""
        return table_labels(program, self.table)

    @property
    def sequence_of_row(self) -> np.ndarray | None:
        """If the rows are steps in time, the number of each one's sequence."""
        return None
