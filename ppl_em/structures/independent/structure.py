"""Independent rows: the structure of a plain mixture, and of a model in which nothing is hidden."""

from dataclasses import replace

from ppl_em.fitting.partitions import Partitions
from ppl_em.graph.nodes import Function, Node
from ppl_em.program.density import RowDensity
from ppl_em.program.scoring import TableScorer
from ppl_em.program.structure import Structure
from ppl_em.program.tables import Table
from ppl_em.rows.table_rows import Rows
from ppl_em.structures.independent.kernel import IndependentKernel
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.sites import Site
from ppl_em.updates.table_terms import TableTerms


class Independent(Structure):
    """Each row is a unit, and its hidden values are its component."""

    @classmethod
    def recognized(cls, table: Table, latents: list[Site], call: Call) -> Table:
        return replace(table, structure_of=cls)

    def density(self, summands: list[list[Node]]) -> RowDensity:
        return RowDensity(tuple(map(Function.of, summands)), dict(self.table.choices))

    def kernel(self, terms: TableTerms) -> IndependentKernel:
        return IndependentKernel.of(terms)

    def scorer(self, progress_bar: bool = False) -> TableScorer:
        return TableScorer(self.table, progress_bar)

    def partitions(self, rows: Rows) -> Partitions:
        return Partitions(self.table, rows)
