"""A table's pieces become terms, which have statistics, a remainder and a base."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, field

import jax
import numpy as np

from ppl_em.backend import Arrays, HostArrays, jit_cold, to_numpy
from ppl_em.families.gaussian import Gaussian
from ppl_em.graph.nodes import Function, Node, ancestry, fold_beneath, sources_of
from ppl_em.program.tables import Table
from ppl_em.rows.table_rows import Rows
from ppl_em.tracing.pieces import Form, Piece
from ppl_em.updates.reduction import NotReducible, Reduced, reduce
from ppl_em.updates.terms import SymbolicTerm, Term, kinks

_OF_GAPS = {"count", "weight", "missing"}


@dataclass(eq=False)
class TableTerms:
    """A table's pieces, sorted by how they can be summed."""

    table: Table
    symbolic: list[SymbolicTerm] = field(default_factory=list)
    reduced: list[Reduced] = field(default_factory=list)
    level_of: list[int] = field(default_factory=list)  # For each of those, its place in `levels`.
    remainders: list[list[Node]] = field(default_factory=list)  # For each level.
    bases: list[list[Node]] = field(default_factory=list)
    unreduced: dict[Piece, str] = field(default_factory=dict)  # With the reason for each.

    @classmethod
    def of(
        cls, table: Table, probes: list[HostArrays], distrusted: Collection[str], earlier: "TableTerms | None" = None
    ) -> "TableTerms":
        """The statistics can be added to those of `earlier`, which is the same table with other rows."""
        terms, layouts = cls(table), [*(earlier.reduced if earlier else []), None]
        structure = table.structure
        for level in terms.levels:
            terms.remainders.append([])
            terms.bases.append([])
            for piece in level.pieces:
                if piece.log_prob.sources <= {*level.columns, *level.choices} and piece.form is None:
                    terms._add_known(piece.log_prob)
                    continue
                try:
                    if piece.site in distrusted:
                        raise NotReducible("did not match its derived statistics")
                    layout = layouts[min(len(terms.reduced), len(layouts) - 1)]
                    own = structure.for_reduction(piece, level, probes[1])
                    terms._add_reduced(piece, reduce(own, level, probes, layout, structure.shared_strata(piece)))
                except NotReducible as reason:
                    terms.remainders[-1].append(piece.log_prob)
                    terms.unreduced[piece] = str(reason)
        return terms

    @functools.cached_property
    def levels(self) -> list[Table]:
        return self.table.structure.plain_tables

    @property
    def remainder(self) -> list[Node]:
        return [node for level in self.remainders for node in level]

    @property
    def nodes(self) -> object:
        """All that will be compiled."""
        statistics = [reduced.form.statistics for reduced in self.reduced]
        return [term.slots for term in self.symbolic], statistics, self.remainder, self.bases

    @functools.cached_property
    def rows(self) -> Rows:
        """The table's, with a column for each term that has strata."""
        levels = self.table.rows.levels
        for index, (reduced, symbolic, at) in enumerate(zip(self.reduced, self.symbolic, self.level_of, strict=True)):
            if reduced.stratum_of_row is not None:
                site, at = symbolic.piece.site, at if len(levels) > 1 else 0
                levels[at] = levels[at].with_strata(stratum_column(index), reduced.stratum_of_row, reduced.strata, site)
        return self.table.rows.with_levels(iter(levels)) if len(levels) > 1 else levels[0]

    def terms(self) -> list[Term]:
        fold_beneath(self.nodes)
        return list(map(self._term, self.symbolic, self.reduced, self.level_of))

    def _term(self, term: SymbolicTerm, reduced: Reduced, level: int) -> Term:
        """Members' assignments and lags divide each stratum further, so that a term's components are the unit's."""
        inner = self.table.structure.inner_choices(level)
        num_strata, num_inner = (max(map(len, each.values()), default=1) for each in (reduced.strata, inner))
        strata: Arrays = {name: values.repeat(num_inner, 0) for name, values in reduced.strata.items()}
        strata.update({name: np.concatenate([values] * num_strata) for name, values in inner.items()})
        return Term(
            term.family,
            Function.of(term.slots),
            grid=(num_strata * num_inner, self.table.num_components),
            entry_ndim=len(reduced.form.entries),
            shapes=tuple(sorted((name, node.shape) for name, node in reduced.form.statistics.items())),
            strata=strata,
            choices=dict(self.table.choices),
        )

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
        return (
            set(form.statistics) == {"value"} and self.levels == [self.table] and sources.isdisjoint(self.table.choices)
        )

    @functools.cached_property
    def origins(self) -> list[np.ndarray | None]:
        """For each Gaussian term, a point amid the data that all components share."""
        origins: list[np.ndarray | None] = []
        for form, level in zip((reduced.form for reduced in self.reduced), self.level_of, strict=True):
            origin = None
            if isinstance(form.family, Gaussian):
                origin = np.zeros((1, 1, *form.parameters["location"].shape))
                origin[..., 0] = _median(self.levels[level], form.statistics)
            origins.append(origin)
        return origins

    def _add_known(self, log_prob: Node) -> None:
        level = self.levels[len(self.bases) - 1]
        is_fixed = log_prob.sources.isdisjoint([*level.choices, *level.latents])
        (self.bases if is_fixed else self.remainders)[-1].append(log_prob)

    def _add_reduced(self, piece: Piece, reduced: Reduced) -> None:
        form = reduced.form
        assert piece.form is not None
        slots = form.parameters | ({} if form.weight is None else {"weight": form.weight})
        self.symbolic.append(SymbolicTerm(piece, form.family, slots, kinks(piece.form.parameters)))
        self.reduced.append(reduced)
        self.level_of.append(len(self.bases) - 1)
        if form.log_base is not None:
            self._add_known(form.log_base)

    @property
    def sites_by_component(self) -> frozenset[str]:
        """Those among whose values the assignment chooses, as in `means[z]`. The components share any other."""
        choices, known = (
            set(self.table.choices),
            {name for each in self.levels for name in (*each.choices, *each.columns)},
        )
        nodes = ancestry(jax.tree.leaves([[term.slots for term in self.symbolic], self.remainder]))
        choosing = [n for n in nodes if any(each.sources & choices and each.sources <= known for each in n.inputs)]
        return sources_of([each for n in choosing for each in n.inputs if not each.sources & choices]) - known

    @property
    def remainder_width(self) -> int:
        """The most numbers that any operation of the remainder gives for one unit."""
        widths = [0]
        for remainder, level, repeats in zip(
            self.remainders, self.levels, self.table.structure.evaluations, strict=True
        ):
            nodes = [node for node in ancestry(remainder) if not node.sources.isdisjoint(level.columns)]
            by_choice = {False: level.num_components, True: 1}
            widths += [repeats * math.prod(n.shape) * by_choice[n.sources.isdisjoint(level.choices)] for n in nodes]
        return max(widths)

    @property
    def sites_on_rows(self) -> frozenset[str]:
        return sources_of(self.remainder)


def stratum_column(index: int) -> str:
    return f"#stratum{index}"


def _median(table: Table, statistics: dict[str, Node]) -> np.ndarray:
    """Of the values that were seen, in some of the rows."""
    rows = table.typical_rows
    nodes = {name: statistics[name] for name in ("value", "count", "missing") if name in statistics}
    found = to_numpy(_on_each(Function.of(nodes), {n: table.columns[n][rows] for n in sources_of(nodes)}))
    unseen = (found.get("missing", np.zeros(())) > 0) | (found.get("count", np.ones(()))[..., None] == 0)
    values = np.ma.array(found["value"], mask=np.broadcast_to(unseen, found["value"].shape))
    return np.ma.filled(np.ma.median(values, 0), 0.0)


@jit_cold
def _on_each(function: Function, rows: Arrays) -> Arrays:
    return jax.vmap(function, axis_size=255)(rows)
