"""Groups: units that hold the rows of other tables, their members, which may hold rows in turn."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.fitting.partitions import Partitions
from ppl_em.graph.nodes import Node
from ppl_em.program.program import Program
from ppl_em.program.structure import Structure
from ppl_em.program.tables import Table
from ppl_em.rows.table_rows import Rows
from ppl_em.structures.groups.condensing import condensed
from ppl_em.structures.groups.density import NestedDensity
from ppl_em.structures.groups.elimination import Level
from ppl_em.structures.groups.integrals import Integral
from ppl_em.structures.groups.kernel import NestedKernel
from ppl_em.structures.groups.scoring import NestedScorer
from ppl_em.structures.independent.plain_tables import by_itself, joint_choices, summed_by_the_model
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.sites import Site
from ppl_em.updates.table_terms import TableTerms


@dataclass(frozen=True, eq=False)
class Groups(Structure):
    """Units that have members. All that is hidden below a unit's component is removed level by level, from the lowest.

    Attributes:
        integral: What removes the continuous latents of the table's own rows. Only `Latents` has one.
    """

    integral: Integral | None = None

    hides_only_assignments: ClassVar[bool] = False

    @classmethod
    def recognized(cls, table: Table, latents: list[Site], call: Call) -> Table | None:
        return replace(table, structure_of=cls) if table.inner else None

    def density(self, summands: list[list[Node]]) -> NestedDensity:
        return NestedDensity.of(summands, self.table, _as_level(self.table, itertools.count()))

    def kernel(self, terms: TableTerms) -> NestedKernel:
        return replace(NestedKernel.of(terms), level=_as_level(self.table, itertools.count()))

    def scorer(self, progress_bar: bool = False) -> NestedScorer:
        return NestedScorer(self.table, progress_bar)

    @property
    def width(self) -> int:
        table = self.table
        of_members = sum(member.width * member.num_rows for member in table.members) // table.num_rows
        return table.num_components * (table.cells_in_a_row + of_members) * _num_nodes(table)

    @property
    def plain_tables(self) -> list[Table]:
        return list(map(_as_plain, self.table.lineages))

    def inner_choices(self, part: int) -> HostArrays:
        return joint_choices([level.choices for level in self.table.lineages[part][1:]])

    def rows_of_a_pass(self, terms: TableTerms, rows: Rows) -> Rows:
        return condensed(terms, rows) if rows.members else rows

    @property
    def evaluations(self) -> list[int]:
        return [
            math.prod(map(_num_nodes, lineage)) * math.ceil(lineage[-1].num_rows / self.table.num_rows)
            for lineage in self.table.lineages
        ]

    def partitions(self, rows: Rows) -> Partitions:
        return Partitions(self.table, rows)

    def conditioned(self, program: Program, rng: np.random.Generator) -> tuple[list[Table], HostArrays]:
        """Each level as a plain table, given random hidden values, and those values. Latents are unconstrained."""
        tables: list[Table] = []
        values: HostArrays = {}

        def add(level: Table, above: HostArrays, weights: np.ndarray) -> None:
            own = _random_columns(program, level, rng)
            for name, column in own.items():
                site = program.sites[name]
                values[name] = level.in_shape_of(name, (site.free or site.value).shape, column)
            known = above | own
            tables.append(by_itself(level, known, summed_by_the_model(level, program), weights))
            for member in level.members:
                owner = member.rows.owner
                of_owners = {name: column[owner] for name, column in known.items()}
                add(member, of_owners, weights[owner] * member.weights)

        add(self.table, {}, self.table.weights)
        return tables, values

    def size_in_words(self, level: Table) -> str:
        if not level.members:
            return super().size_in_words(level)
        if level is not self.table:
            return f"{level.rows.count:,} groups"
        plates = f" ({' x '.join(filter(None, level.plates))})" if any(level.plates) else ""
        return f"{level.rows.count:,} units{plates}"

    def hidden_in_words(self, level: Table, program: Program) -> list[str]:
        found = []
        if assignments := level.assignments_in_words(program.sites):
            found.append(f"{assignments}, summed out")
        if integral := integral_at(level):
            size = f"{integral.size} dimensions" if integral.size > 1 else f"{integral.size} dimension"
            found.append(f"{' and '.join(level.latents)} ({size}) integrated out {integral.in_words}")
        return found


def integral_at(level: Table) -> Integral | None:
    """What removes the continuous latents of a level's own rows, if it has any."""
    structure = level.structure
    return structure.integral if isinstance(structure, Groups) else None


def _num_nodes(level: Table) -> int:
    integral = integral_at(level)
    return integral.num_nodes if integral else 1


def _latent_shapes(level: Table) -> tuple[tuple[str, tuple[int, ...]], ...]:
    integral = integral_at(level)
    return integral.shapes if integral else ()


def _as_level(table: Table, numbers: Iterator[int]) -> Level:
    """What is hidden in a table and below it. Each level takes the next of `numbers`, depth first."""
    return Level(
        number=next(numbers),
        choices=dict(table.choices),
        integral=integral_at(table),
        members=tuple(_as_level(member, numbers) for member in table.inner),
    )


def _as_plain(lineage: tuple[Table, ...]) -> Table:
    """The lineage's last level as a plain table, with the components of all its levels and a column for each latent."""
    level = lineage[-1]
    columns = {}
    for name, shape in itertools.chain.from_iterable(map(_latent_shapes, lineage)):
        # A saved fit is known by its density at these values, so they come from no generator, which could change.
        columns[name] = np.sin(np.arange(1, 1 + level.num_rows * math.prod(shape))).reshape(-1, *shape)
    plain = by_itself(level, columns, joint_choices([above.choices for above in lineage]), level.weights)
    return replace(plain, latents={name: node for above in lineage for name, node in above.latents.items()})


def _random_columns(program: Program, level: Table, rng: np.random.Generator) -> HostArrays:
    """For each of the model's sites that is hidden in a level's rows, a random value in each row."""
    components = rng.integers(level.num_components, size=level.num_rows)
    found = {name: each[components] for name, each in level.choices.items() if name in program.sites}
    return found | {name: rng.normal(size=(level.num_rows, *shape)) for name, shape in _latent_shapes(level)}
