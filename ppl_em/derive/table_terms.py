"""What one block of a table's rows contributes: the two products of a pass, η · t(x) and r · t(x)ᵀ."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend.compiling import jit_cold
from ppl_em.backend.runtime import Array, Arrays, pytree, static, to_numpy
from ppl_em.derive.reduction import NotReducible, Reduced, reduce
from ppl_em.derive.terms import Source, Sums, Term, kinks
from ppl_em.estep.shares import Shares
from ppl_em.families.base import Family
from ppl_em.families.gaussian import Gaussian
from ppl_em.graph.nodes import Function, Node, fold_beneath, sources_of
from ppl_em.program.density import RowDensity
from ppl_em.program.tables import Table
from ppl_em.tracing.pieces import Form, Piece

_OF_GAPS = {"count", "weight", "missing"}


@pytree
class Collector:
    """The row side of one term."""

    family: Family = static()
    cell_column: str | None = static()
    is_partial: bool = static()  # Whether rows may lack part of a multivariate value.
    statistics: Function

    def features(self, columns: Arrays, origin: Array | None, num_rows: int) -> Array | None:
        """(features, rows), or (components, features, rows) if each component has an origin of its own."""
        statistics = jax.vmap(self.statistics, -1, -1, axis_size=num_rows)(columns)
        if not statistics:
            return None
        if origin is None:
            return self.family.features(statistics, None)
        if origin.shape[:2] == (1, 1):
            return self.family.features(statistics, origin[0, 0, ..., None])
        by_row = origin[0, ..., None] if self.cell_column is None else self._of_rows(origin, columns)
        return jax.vmap(lambda one: self.family.features(statistics, one))(by_row)

    def expected_features(
        self, columns: Arrays, origin: Array, natural: Sums, num_rows: int, starting: Array
    ) -> tuple[Array, Array]:
        """(components, features, rows), and the entropy of the missing cells. A start leaves those at the origin."""
        family, statistics = self.family, jax.vmap(self.statistics, -1, -1, axis_size=num_rows)(columns)
        assert isinstance(family, Gaussian)
        slopes, origins = (
            each[0, ..., None] if len(each) == 1 else self._of_rows(each, columns)
            for each in (natural.features, origin)
        )
        origins = jnp.broadcast_to(origins, (len(slopes), *origins.shape[1:]))
        slopes = jnp.where(starting, 0.0, slopes)
        return jax.vmap(functools.partial(family.expected_features, statistics))(origins, slopes)

    def log_joint(self, natural: Sums, features: Array | None, columns: Arrays) -> Array:
        if self.cell_column is None:
            bias, slopes = natural.count[0, :, None], natural.features[0, ..., None]
        else:
            bias, slopes = self._of_rows(natural.count, columns), self._of_rows(natural.features, columns)
        if features is None:
            return bias
        if self.cell_column is None and features.ndim == 2:
            return bias + natural.features[0] @ features
        return bias + (slopes * features).sum(1)

    def add_by_cell(self, sums: Sums, weights: Array, features: Array | None, columns: Arrays) -> Sums:
        assert self.cell_column is not None
        cell = columns[self.cell_column]
        added = sums.features if features is None else sums.features.at[cell].add((weights[:, None] * features).T)
        return Sums(sums.count.at[cell].add(weights.T), added)

    def _of_rows(self, per_cell: Array, columns: Arrays) -> Array:
        assert self.cell_column is not None
        return jnp.moveaxis(per_cell[columns[self.cell_column]], 0, -1)


@pytree
class Kernel:
    """A row's log joint is Σ collectors η · t(x) + remainder + base."""

    num_components: int = static()
    hard: bool = static()  # Whether each row goes wholly to its best component.
    collectors: tuple[Collector, ...]
    remainder: RowDensity | None  # What has no statistics, and so is computed on each row of each pass.
    base: RowDensity | None  # What depends on the data alone, and so is summed once.
    is_small: bool = static(default=False)  # Whether optimizing its code would take longer than it saves.
    label_odds: Array = 1e4  # A start's labels are nearly hard. Exact zeros might never move again under EM.

    @property
    def is_linear(self) -> bool:
        """Whether the statistics hold all of a row's log joint that the parameters move."""
        return self.remainder is None and not any(collector.is_partial for collector in self.collectors)

    def add(
        self, sums: tuple[Sums, ...], shares: Shares, features: list[Array | None], columns: Arrays
    ) -> tuple[Sums, ...]:
        """A block's rows to each term's sums, which are `transposed`."""
        terms = list(zip(self.collectors, sums, features, strict=True))
        count, totals = shares.totals([None if collector.cell_column else each for collector, _, each in terms])
        return tuple(
            collector.add_by_cell(old, shares.weights, each, columns)
            if collector.cell_column
            else Sums(old.count + count, old.features if total is None else old.features + total)
            for (collector, old, each), total in zip(terms, totals, strict=True)
        )


@dataclass(eq=False)
class TableTerms:
    """A table's pieces, sorted by how they can be summed."""

    table: Table
    sources: list[Source] = field(default_factory=list)
    reduced: list[Reduced] = field(default_factory=list)
    remainder: list[Node] = field(default_factory=list)
    base: list[Node] = field(default_factory=list)
    unreduced: dict[Piece, str] = field(default_factory=dict)  # With the reason for each.

    @classmethod
    def of(
        cls, table: Table, probes: list[Arrays], distrusted: Collection[str], earlier: "TableTerms | None" = None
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
                terms._add_reduced(
                    piece, reduce(piece, table, probes, layouts[min(len(terms.reduced), len(layouts) - 1)])
                )
            except NotReducible as reason:
                terms.remainder.append(piece.log_prob)
                terms.unreduced[piece] = str(reason)
        return terms

    @property
    def nodes(self) -> object:
        """All that will be compiled."""
        return (
            [s.slots for s in self.sources],
            [r.form.statistics for r in self.reduced],
            self.remainder,
            self.base,
        )

    @property
    def columns(self) -> dict[str, np.ndarray]:
        cells = {_cell_column(i): r.cell_of_row for i, r in enumerate(self.reduced) if r.cell_of_row is not None}
        return self.table.columns | cells

    @property
    def whole_columns(self) -> dict[str, Any]:
        """`columns`, as the Dask arrays of all the rows."""
        columns = (self.table.whole and self.table.whole.columns) or {}
        cells = zip(self.reduced, self.sources, strict=True)
        return columns | {
            _cell_column(i): r.cells_of(columns, s.piece.site) for i, (r, s) in enumerate(cells) if r.cells
        }

    def terms(self) -> list[Term]:
        fold_beneath(self.nodes)
        return [
            Term(
                source.family,
                Function.of(source.slots),
                grid=(max(map(len, reduced.cells.values()), default=1), self.table.num_components),
                entry_ndim=len(reduced.form.entries),
                shapes=tuple(sorted((name, node.shape) for name, node in reduced.form.statistics.items())),
                cells=reduced.cells,
                choices=self.table.choices,
            )
            for source, reduced in zip(self.sources, self.reduced, strict=True)
        ]

    @property
    def layout(self) -> list[object]:
        """Equal for two tables if their statistics can be added, once those of the complete one are `relaid`."""
        shapes = [{n: s.shape for n, s in r.form.statistics.items() if n not in _OF_GAPS} for r in self.reduced]
        return [(r.form.family, len(r.cells), each) for r, each in zip(self.reduced, shapes, strict=True)]

    @property
    def shared_precisions(self) -> tuple[int, ...]:
        """For each term, the size of the precision matrix if it is a plain Gaussian's and the same for all rows."""

        def is_shared(form: Form) -> bool:
            sources = sources_of([form.parameters["precision"], form.weight])
            return set(form.statistics) == {"value"} and sources.isdisjoint(self.table.choices)

        return tuple(
            r.form.parameters["precision"].shape[-1]
            if isinstance(r.form.family, Gaussian) and not r.cells and is_shared(r.form)
            else 0
            for r in self.reduced
        )

    def kernel(self, hard: bool) -> Kernel:
        collectors = tuple(
            Collector(
                r.form.family,
                None if r.cell_of_row is None else _cell_column(i),
                "missing" in r.form.statistics,
                Function.of(r.form.statistics),
            )
            for i, r in enumerate(self.reduced)
        )
        remainder = RowDensity(Function.of(self.remainder), self.table.choices) if self.remainder else None
        base = RowDensity(Function.of(self.base), {}) if self.base else None
        return Kernel(self.table.num_components, hard, collectors, remainder, base)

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
        self.sources.append(Source(piece, form.family, slots, kinks(piece.form.parameters), False))
        self.reduced.append(reduced)
        if form.log_base is not None:
            self._add_known(form.log_base)

    @property
    def sites_on_rows(self) -> frozenset[str]:
        return sources_of(self.remainder)


def _cell_column(index: int) -> str:
    return f"#cell{index}"


@jit_cold
def _on_each(function: Function, rows: Arrays) -> Arrays:
    return jax.vmap(function, axis_size=255)(rows)
