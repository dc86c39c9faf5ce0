"""A table's pieces become terms, which have statistics, a remainder and a base."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, field

import jax
import numpy as np

from ppl_em.backend import Arrays, HostArrays, jit_cold, to_numpy
from ppl_em.derive.reduction import NotReducible, Reduced, reduce
from ppl_em.derive.terms import SymbolicTerm, Term, kinks
from ppl_em.families.gaussian import Gaussian
from ppl_em.graph.nodes import Function, Node, ancestry, fold_beneath, sources_of
from ppl_em.program.tables import Table
from ppl_em.rows.table_rows import Rows
from ppl_em.tracing.pieces import Form, Piece

_OF_GAPS = {"count", "weight", "missing"}


@dataclass(eq=False)
class TableTerms:
    """A table's pieces, sorted by how they can be summed."""

    table: Table
    symbolic: list[SymbolicTerm] = field(default_factory=list)
    reduced: list[Reduced] = field(default_factory=list)
    remainder: list[Node] = field(default_factory=list)
    base: list[Node] = field(default_factory=list)
    unreduced: dict[Piece, str] = field(default_factory=dict)  # With the reason for each.

    @classmethod
    def of(
        cls, table: Table, probes: list[HostArrays], distrusted: Collection[str], earlier: "TableTerms | None" = None
    ) -> "TableTerms":
        """The statistics can be added to those of `earlier`, which is the same table with other rows."""
        terms, layouts = cls(table), [*(earlier.reduced if earlier else []), None]
        for piece in table.pieces:
            if piece.log_prob.sources <= {*table.columns, *table.choices} and piece.form is None:
                terms._add_known(piece.log_prob)
                continue
            try:
                if piece.site in distrusted:
                    raise NotReducible("did not match its derived statistics")
                layout = layouts[min(len(terms.reduced), len(layouts) - 1)]
                terms._add_reduced(piece, reduce(piece, table, probes, layout))
            except NotReducible as reason:
                terms.remainder.append(piece.log_prob)
                terms.unreduced[piece] = str(reason)
        return terms

    @property
    def nodes(self) -> object:
        """All that will be compiled."""
        statistics = [reduced.form.statistics for reduced in self.reduced]
        return [term.slots for term in self.symbolic], statistics, self.remainder, self.base

    @functools.cached_property
    def rows(self) -> Rows:
        """The table's, with a column for each term that has strata."""
        rows = self.table.rows
        for index, (reduced, symbolic) in enumerate(zip(self.reduced, self.symbolic, strict=True)):
            if reduced.stratum_of_row is not None:
                site = symbolic.piece.site
                rows = rows.with_strata(stratum_column(index), reduced.stratum_of_row, reduced.strata, site)
        return rows

    def terms(self) -> list[Term]:
        fold_beneath(self.nodes)
        return [
            Term(
                term.family,
                Function.of(term.slots),
                grid=(max(map(len, reduced.strata.values()), default=1), self.table.num_components),
                entry_ndim=len(reduced.form.entries),
                shapes=tuple(sorted((name, node.shape) for name, node in reduced.form.statistics.items())),
                strata=dict(reduced.strata),
                choices=dict(self.table.choices),
            )
            for term, reduced in zip(self.symbolic, self.reduced, strict=True)
        ]

    @property
    def layout(self) -> list[object]:
        """Equal for two tables if their statistics can be added, once those of the complete one are `relaid`."""
        shapes = [{n: s.shape for n, s in r.form.statistics.items() if n not in _OF_GAPS} for r in self.reduced]
        return [(r.form.family, len(r.strata), each) for r, each in zip(self.reduced, shapes, strict=True)]

    @property
    def shared_precisions(self) -> tuple[int, ...]:
        """For each term, the size of the precision matrix if it is a plain Gaussian's and the same for all rows."""
        plain = [r.form if isinstance(r.form.family, Gaussian) and not r.strata else None for r in self.reduced]
        return tuple(form.parameters["precision"].shape[-1] if form and self._is_shared(form) else 0 for form in plain)

    def _is_shared(self, form: Form) -> bool:
        sources = sources_of([form.parameters["precision"], form.weight])
        return set(form.statistics) == {"value"} and sources.isdisjoint(self.table.choices)

    @functools.cached_property
    def origins(self) -> list[np.ndarray | None]:
        """For each Gaussian term, a point amid the data that all components share."""
        origins: list[np.ndarray | None] = []
        for form in (reduced.form for reduced in self.reduced):
            origin = None
            if isinstance(form.family, Gaussian):
                origin = np.zeros((1, 1, *form.parameters["location"].shape))
                origin[..., 0] = self._median(form.statistics)
            origins.append(origin)
        return origins

    def _median(self, statistics: dict[str, Node]) -> np.ndarray:
        """Of the values that were seen, in some of the rows."""
        rows = self.table.typical_rows
        nodes = {name: statistics[name] for name in ("value", "count", "missing") if name in statistics}
        found = to_numpy(_on_each(Function.of(nodes), {n: self.table.columns[n][rows] for n in sources_of(nodes)}))
        unseen = (found.get("missing", np.zeros(())) > 0) | (found.get("count", np.ones(()))[..., None] == 0)
        values = np.ma.array(found["value"], mask=np.broadcast_to(unseen, found["value"].shape))
        return np.ma.filled(np.ma.median(values, 0), 0.0)

    def _add_known(self, log_prob: Node) -> None:
        (self.base if log_prob.sources.isdisjoint(self.table.choices) else self.remainder).append(log_prob)

    def _add_reduced(self, piece: Piece, reduced: Reduced) -> None:
        form = reduced.form
        assert piece.form is not None
        slots = form.parameters | ({} if form.weight is None else {"weight": form.weight})
        self.symbolic.append(SymbolicTerm(piece, form.family, slots, kinks(piece.form.parameters)))
        self.reduced.append(reduced)
        if form.log_base is not None:
            self._add_known(form.log_base)

    @property
    def sites_by_component(self) -> frozenset[str]:
        """Those among whose values the assignment chooses, as in `means[z]`. The components share any other."""
        choices, known = set(self.table.choices), {*self.table.choices, *self.table.columns}
        nodes = ancestry(jax.tree.leaves([[term.slots for term in self.symbolic], self.remainder]))
        choosing = [n for n in nodes if any(each.sources & choices and each.sources <= known for each in n.inputs)]
        return sources_of([each for n in choosing for each in n.inputs if not each.sources & choices]) - known

    @property
    def remainder_width(self) -> int:
        """The most numbers that any operation of the remainder gives for one row."""
        nodes = (node for node in ancestry(self.remainder) if not node.sources.isdisjoint(self.table.columns))
        by_choice = {False: self.table.num_components, True: 1}
        return max((math.prod(n.shape) * by_choice[n.sources.isdisjoint(self.table.choices)] for n in nodes), default=0)

    @property
    def sites_on_rows(self) -> frozenset[str]:
        return sources_of(self.remainder)


def stratum_column(index: int) -> str:
    return f"#stratum{index}"


@jit_cold
def _on_each(function: Function, rows: Arrays) -> Arrays:
    return jax.vmap(function, axis_size=255)(rows)
