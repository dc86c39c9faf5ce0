"""Sort a table's pieces into the terms, which have statistics, and the remainder and the base, which have none."""

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass, field

import jax
import numpy as np

from ppl_em.backend import Arrays, HostArrays
from ppl_em.families.gaussian import Gaussian
from ppl_em.graph.evaluating import on_rows
from ppl_em.graph.nodes import Function, Node, ancestry, fold_beneath, sources_of
from ppl_em.program.tables import Table
from ppl_em.rows.table_rows import Rows
from ppl_em.tracing.pieces import Form, Piece
from ppl_em.updates.reduction import NotReducible, Reduced, reduce
from ppl_em.updates.terms import SymbolicTerm, Term, kinks

_MISSING_DATA_STATISTICS = {"count", "weight", "missing"}  # The statistics that missing cells can add to a term.


@dataclass(eq=False)
class TableTerms:
    """A table's pieces, sorted by how they can be summed."""

    table: Table
    symbolic: list[SymbolicTerm] = field(default_factory=list)
    reduced: list[Reduced] = field(default_factory=list)
    level_of: list[int] = field(default_factory=list)  # For each term, its place in `levels`.
    remainders: list[list[Node]] = field(default_factory=list)  # For each level.
    bases: list[list[Node]] = field(default_factory=list)
    unreduced: dict[Piece, str] = field(default_factory=dict)  # With the reason for each.

    @classmethod
    def of(
        cls, table: Table, probes: list[HostArrays], distrusted: Collection[str], earlier: "TableTerms | None" = None
    ) -> "TableTerms":
        """Sort the table's pieces into terms, remainders and bases.

        The statistics can be added to those of `earlier`, which is the same table with other rows.
        """
        terms = cls(table)
        layouts = list(earlier.reduced) if earlier else []
        had_none = {(piece.site, piece.label) for piece in earlier.unreduced} if earlier else set()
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
                    index = len(terms.reduced)
                    layout = (
                        layouts[index] if index < len(layouts) and (piece.site, piece.label) not in had_none else None
                    )
                    own = structure.for_reduction(piece, level, probes[1])
                    terms._add_reduced(piece, reduce(own, level, probes, layout, structure.shared_strata(piece)))
                except NotReducible as reason:
                    terms.remainders[-1].append(piece.log_prob)
                    terms.unreduced[piece] = str(reason)
        return terms

    @functools.cached_property
    def levels(self) -> list[Table]:
        return self.table.structure.tables_to_reduce

    @property
    def remainder(self) -> list[Node]:
        return [node for level in self.remainders for node in level]

    @property
    def nodes(self) -> object:
        """All the graph nodes that will be compiled, as a nested tree."""
        statistics = [reduced.form.statistics for reduced in self.reduced]
        return [term.slots for term in self.symbolic], statistics, self.remainder, self.bases

    @functools.cached_property
    def rows(self) -> Rows:
        """The rows of a pass, with a column for each term that has strata."""
        levels = self.table.rows.levels
        for index, (reduced, symbolic, at) in enumerate(zip(self.reduced, self.symbolic, self.level_of, strict=True)):
            if reduced.stratum_of_row is not None:
                site = symbolic.piece.site
                at = at if len(levels) > 1 else 0
                levels[at] = levels[at].with_strata(stratum_column(index), reduced.stratum_of_row, reduced.strata, site)
        rows = self.table.rows.with_levels(iter(levels)) if len(levels) > 1 else levels[0]
        return self.table.structure.rows_of_a_pass(self, rows)

    def terms(self) -> list[Term]:
        fold_beneath(self.nodes)
        return list(map(self._term, self.symbolic, self.reduced, self.level_of))

    def _term(self, term: SymbolicTerm, reduced: Reduced, level: int) -> Term:
        """Build one term, with a grid of strata by components.

        Members' assignments and lags divide each stratum further, so that the term's components are the unit's.
        """
        inner = self.table.structure.inner_choices(level)
        num_strata = max(map(len, reduced.strata.values()), default=1)
        num_inner = max(map(len, inner.values()), default=1)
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
        """A summary of the terms that is equal for two tables if their statistics can be added.

        If only one has missing cells, the other's statistics must first be `relaid`.
        """
        layout: list[object] = []
        for reduced in self.reduced:
            shapes = {
                name: node.shape
                for name, node in reduced.form.statistics.items()
                if name not in _MISSING_DATA_STATISTICS
            }
            layout.append((reduced.form.family, len(reduced.strata), shapes))
        return layout

    @property
    def shared_precisions(self) -> tuple[int, ...]:
        """For each term, the dimension of a plain Gaussian whose precision all rows and components share, or else 0."""
        sizes = []
        for reduced in self.reduced:
            form = reduced.form
            is_shared = isinstance(form.family, Gaussian) and not reduced.strata and self._is_shared(form)
            sizes.append(form.parameters["precision"].shape[-1] if is_shared else 0)
        return tuple(sizes)

    def _is_shared(self, form: Form) -> bool:
        """Whether a Gaussian form has plain rows, and a precision and weight that no assignment changes."""
        sources = sources_of([form.parameters["precision"], form.weight])
        is_plain = set(form.statistics) == {"value"} and self.levels == [self.table]
        return is_plain and sources.isdisjoint(self.table.choices)

    @functools.cached_property
    def origins(self) -> list[np.ndarray | None]:
        """For each Gaussian term, a point amid the data that all components share."""
        origins: list[np.ndarray | None] = []
        for reduced, level in zip(self.reduced, self.level_of, strict=True):
            form = reduced.form
            origin = None
            if isinstance(form.family, Gaussian):
                origin = np.zeros((1, 1, *form.parameters["location"].shape))
                origin[..., 0] = _median(self.levels[level], form.statistics)
            origins.append(origin)
        return origins

    def _add_known(self, log_prob: Node) -> None:
        """Add a summand with no parameters to the current level: to its base, unless something hidden moves it."""
        level = self.levels[len(self.bases) - 1]
        if log_prob.sources.isdisjoint([*level.choices, *level.latents]):
            self.bases[-1].append(log_prob)
        else:
            self.remainders[-1].append(log_prob)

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
        """The sites among whose values the assignment chooses, as in `means[z]`. The components share any other."""
        choices = set(self.table.choices)
        known = {name for level in self.levels for name in (*level.choices, *level.columns)}
        roots = jax.tree.leaves([[term.slots for term in self.symbolic], self.remainder])
        chosen_among = []
        for node in ancestry(roots):
            is_chosen_by_assignment = any(each.sources & choices and each.sources <= known for each in node.inputs)
            if is_chosen_by_assignment:
                chosen_among += [each for each in node.inputs if not each.sources & choices]
        return sources_of(chosen_among) - known

    @property
    def remainder_width(self) -> int:
        """The most numbers that any operation of the remainder gives for one unit."""
        widths = [0]
        evaluations = self.table.structure.evaluations
        for remainder, level, repeats in zip(self.remainders, self.levels, evaluations, strict=True):
            for node in ancestry(remainder):
                if not node.sources.isdisjoint(level.columns):
                    copies = 1 if node.sources.isdisjoint(level.choices) else level.num_components
                    widths.append(repeats * math.prod(node.shape) * copies)
        return max(widths)

    @property
    def sites_on_rows(self) -> frozenset[str]:
        """The remainder's sources. The sites among them must be updated by passes over the rows."""
        return sources_of(self.remainder)


def stratum_column(index: int) -> str:
    return f"#stratum{index}"


def _median(table: Table, statistics: dict[str, Node]) -> np.ndarray:
    """Return the median of the values that were seen in the table's typical rows."""
    rows = table.typical_rows
    nodes = {name: statistics[name] for name in ("value", "count", "missing") if name in statistics}
    columns = {name: table.columns[name][rows] for name in sources_of(nodes)}
    found = {name: each[0] for name, each in on_rows(nodes, {}, {}, columns, len(rows)).items()}
    is_missing = found.get("missing", np.zeros(())) > 0
    is_uncounted = found.get("count", np.ones(()))[..., None] == 0
    unseen = is_missing | is_uncounted
    values = np.ma.array(found["value"], mask=np.broadcast_to(unseen, found["value"].shape))
    return np.ma.filled(np.ma.median(values, 0), 0.0)
