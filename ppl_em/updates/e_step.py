"""The E-step of a derivation: its rows, laid out for passes, and the totals of a pass over any of them."""

import copy
import functools
import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from ppl_em.backend import Array, Arrays, switch, traced_once
from ppl_em.rows.shards import Layout, Shards, Tile, added, packable
from ppl_em.rows.table_rows import Rows
from ppl_em.updates.bound import Expectations, Origins, State, Statistics, expectations
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.kernels import Collector, Kernel, Parameters, Totals
from ppl_em.updates.operations import SOFT, Operation
from ppl_em.updates.passes import inner_product, score_shard, sum_base, sum_for_each, sum_shard, sum_shard_seldom
from ppl_em.updates.pooling import Pool, sum_squares
from ppl_em.updates.table_terms import TableTerms
from ppl_em.updates.terms import Sums, Term
from ppl_em.updates.whole_pass import TablePass, WholePass

# Up to this many rows times width, NumPy may make all of a fit's passes before the compiler would be done.
_SMALL_CELLS = 2**18
# The remainder and its gradient need about this many arrays, each as large as the remainder's widest.
_ARRAYS_AT_ONCE = 3
# Up to this many rows times width, compiling the sum of the squares takes longer than pooling them saves.
_POOLED_CELLS = 2**19
# Pooling divides a row's width by at most this, because some passes still need room in a tile for the squares.
_MOST_NARROWING = 16
# Finding the equal rows takes about as long as this many passes, which most fits to a long table never make.
_PASSES_BEFORE_MERGING = 20
_FEWEST_CELLS_TO_MERGE = 2**14  # A pass over fewer takes no longer than its calls do.
_FEW_KINDS = 4  # A table has few kinds of row if there are at least this many rows of each, on average.
_MERGED_AT_ONCE = 2**15  # With up to this many rows, it takes a few milliseconds.


@dataclass(frozen=True, eq=False)
class TableStep:
    """The E-step of one table: its kernel, and its rows laid out in shards."""

    kernel: Kernel
    terms: slice  # Its place among the row terms.
    rows: Rows
    width: int  # How many numbers a pass computes for a row.
    shards: Shards
    pool: Pool | None
    _squares: dict[bytes, list[Array]] = field(default_factory=dict, init=False)  # Of the rows, by their origins.
    _passes: Iterator[int] = field(default_factory=itertools.count, init=False)

    @property
    def is_light(self) -> bool:
        """Whether a pass is so short that NumPy is likely to make it."""
        return self.kernel.is_small and self.merged_shards.layout.capacity == 1

    def on(self, rows: Rows) -> "TableStep":
        """Return the same step over other rows of the table."""
        layout = self.shards.layout.for_sample(rows.count, self.width)
        return replace(self, rows=rows, shards=rows.laid_out(layout, self.width, self.shards.parts[0].packed))

    def own(self, natural: tuple[Sums, ...], origins: Origins, draws: Arrays) -> Parameters:
        """Select this table's share of the parameters. Only a remainder needs the draws."""
        needed = {} if self.kernel.remainder is None else draws
        return Parameters(natural[self.terms], origins[self.terms], needed)

    def pooled(self, given: Parameters) -> tuple[Kernel, Parameters]:
        """Return the kernel and the parameters without the squares, if those are the same under every component."""
        if self.pool is None or not self.pool.applies(given.origins):
            return self.kernel, given
        return self.pool.kernel(self.kernel), given._replace(natural=self.pool.narrowed(given.natural))

    def of_one_tile(self, operation: Operation, given: Parameters) -> Totals:
        """Run the pass over one tile, which is the least work that compiles it."""
        shard = replace(self.shards.parts[0], num_tiles=jax.device_put(np.int64(1)))
        return self.total(replace(self.shards.batch(0), parts=[shard]), operation, given)

    def total(self, shards: Shards, operation: Operation, given: Parameters) -> Totals:
        """Run the pass over these shards, and add back any squares that were pooled."""
        kernel, narrowed = self.pooled(given)
        narrowed = kernel.with_seeding(narrowed, shards.seeding)
        visited = self._for_next_pass() if shards is self.shards else shards
        is_seldom = self._has_few_kinds and visited.layout != self.merged_shards.layout
        totals = visited.total(
            sum_shard_seldom if is_seldom else sum_shard, kernel, operation, narrowed, switch(shards.certainty)
        )
        if self.pool is None or kernel is self.kernel:
            return totals
        known = self._squares if shards is self.shards else {}
        key = b"".join(np.asarray(each).tobytes() for each in jax.tree.leaves(given.origins))
        if key not in known:
            known[key] = shards.total(sum_squares, kernel, given.origins)
        return self.pool.restored(totals, given.natural, known[key])

    def in_one_call(self, shards: Shards, origins: Origins, sites: Collection[str] = ()) -> TablePass:
        """The pass over one shard that has all the rows, for other compiled code. The remainder needs the `sites`."""
        own = origins[self.terms]
        (shard,) = shards.parts
        pool = self.pool if self.pool and self.pool.applies(own) else None
        kernel = (pool.kernel(self.kernel) if pool else self.kernel).for_compiling()
        squares = sum_squares(kernel, own, shard) if pool else []
        terms = range(self.terms.start, self.terms.stop)
        return TablePass(kernel, shard, terms, tuple(sorted(sites)), pool, squares)

    def _for_next_pass(self) -> Shards:
        """The shards for a pass over all the rows. A long table's are merged only once its fit proves to be slow."""
        is_early = next(self._passes) < _PASSES_BEFORE_MERGING
        return self.shards if is_early and self.rows.count > _MERGED_AT_ONCE else self.merged_shards

    @functools.cached_property
    def merged_shards(self) -> Shards:
        """The shards with equal rows counted once. Mostly they keep the compiled shape, and use fewer of its tiles."""
        merged = self._merged_rows
        if self._has_few_kinds:
            return merged.laid_out(Layout.of(merged.count, self.width), self.width)
        has_one_tile = self.rows.count <= self.shards.layout.tile_size
        return self.shards if has_one_tile or merged is self.rows else self.on(merged).shards

    @functools.cached_property
    def _merged_rows(self) -> Rows:
        return self.rows if self.rows.count * self.width <= _FEWEST_CELLS_TO_MERGE else self.rows.merged()

    @functools.cached_property
    def _has_few_kinds(self) -> bool:
        """Whether a small table has so few distinct rows that they repay tracing the pass in a shape of their own."""
        return self.kernel.is_small and _FEW_KINDS * self._merged_rows.count <= self.rows.count


class UnvisitedRows(NamedTuple):
    """Rows that a pass does not visit. What they add to the bound is linear in η and in the numerical sites' draws."""

    statistics: Statistics
    constant: float
    draw_gradients: Arrays = {}  # noqa: RUF012

    def at(self, expected: Expectations) -> float:
        """Return what these rows add to the bound under the expectations."""
        of_remainder = sum(float(np.vdot(slope, expected.draws[name])) for name, slope in self.draw_gradients.items())
        return inner_product(expected.natural, self.statistics.sums) + of_remainder + self.constant

    def added_to(self, totals: Totals) -> Totals:
        draw_gradients = {
            name: np.add(each, self.draw_gradients.get(name, 0.0)) for name, each in totals.draw_gradients.items()
        }
        return totals._replace(
            sums=jax.tree.map(np.add, totals.sums, self.statistics.sums), draw_gradients=draw_gradients
        )


class EStep:
    """The E-step of all the tables.

    With a `batch_size`, a shard is a batch, and `rng` shuffles rows that may be sorted.
    """

    def __init__(
        self,
        derivation: Derivation,
        operation: Operation = SOFT,
        batch_size: int | None = None,
        rng: np.random.Generator | None = None,
        parallel: bool = True,
    ) -> None:
        self.operation = operation
        self._terms = derivation.tables
        self.unvisited: UnvisitedRows | None = None
        self.parts: list[TableStep] = []
        self.origins = tuple(origin for terms in derivation.tables for origin in terms.origins)
        blank: list[Sums] = []
        for terms in derivation.tables:
            table = terms.table
            rows = terms.rows
            start = len(blank)
            kernel = jax.device_put(table.structure.kernel(terms))
            blank += _blank_sums(terms, kernel, derivation.problem.row_terms[start:], self.origins[start:])
            pool, width = _pool_and_width(terms, kernel, tuple(blank[start:]), len(derivation.problem.numerical.noise))
            layout = Layout.of(table.num_rows, width, parallel)
            if batch_size:
                layout = Layout.of_batches(table.num_rows, batch_size)
                if rng is not None:
                    rows = rows.at(rng.permutation(table.num_rows))
            kernel = replace(kernel, is_small=layout.num_rows * width <= _SMALL_CELLS)
            shards = rows.laid_out(layout, width, packable(rows.columns))
            self.parts.append(TableStep(kernel, slice(start, len(blank)), rows, width, shards, pool))
        self.blank = Statistics(tuple(blank), self.origins)

    @property
    def shards(self) -> list[Shards]:
        return [part.shards for part in self.parts]

    @functools.cached_property
    def whole_pass(self) -> WholePass | None:
        """The pass in a form that compiled code can repeat, or None if it needs Python between its parts."""
        is_simple = all(part.rows.are_in_memory and part.pool is None for part in self.parts)
        if not (is_simple and self.operation is SOFT and self.unvisited is None):
            return None
        if any(len(part.merged_shards.parts) > 1 for part in self.parts):
            return None
        tables = tuple(part.in_one_call(part.merged_shards, self.origins) for part in self.parts)
        cells = sum(part.merged_shards.layout.num_rows * part.width for part in self.parts)
        return WholePass(tables, np.array(self.log_base), cells)

    def on(self, tables: list[Rows]) -> "EStep":
        """Return the same step over other rows of each table, in the shape that is already compiled."""
        other = copy.copy(self)
        other.parts = [part.on(rows) for part, rows in zip(self.parts, tables, strict=True)]
        vars(other).pop("log_base_of_rows", None)
        vars(other).pop("whole_pass", None)
        return other

    def with_unvisited(self, unvisited: UnvisitedRows) -> "EStep":
        """Return the same step, for an objective to which these other rows add their share."""
        other = copy.copy(self)
        other.unvisited = unvisited
        vars(other).pop("whole_pass", None)
        return other

    @property
    def log_base(self) -> float:
        """The part of the objective that no parameter moves."""
        return self.log_base_of_rows + self._log_base_of_operation

    @functools.cached_property
    def log_base_of_rows(self) -> float:
        return float(sum(part.shards.total(sum_base, part.kernel) for part in self.parts if part.kernel.base))

    @functools.cached_property
    def _log_base_of_operation(self) -> float:
        return sum(self.operation.log_base(terms.table) for terms in self._terms)

    def total(self, expected: Expectations, origins: Origins, shards: list[Shards]) -> Totals:
        """Run a pass over each table's `shards`. The result's `log_likelihood` leaves out the base."""
        found = []
        for part, each in zip(self.parts, shards, strict=True):
            given = part.own(expected.natural, origins, expected.draws)
            nothing = Totals(np.zeros(()), self.blank.sums[part.terms], {})
            found.append(part.total(each, self.operation, given) if each.parts else nothing)
        gradients = [totals.draw_gradients for totals in found if totals.draw_gradients]
        log_likelihood = sum(totals.log_likelihood for totals in found)
        sums = tuple(each for totals in found for each in totals.sums)
        return Totals(np.asarray(log_likelihood), sums, added(gradients) if gradients else {})

    def log_likelihoods(self, natural: tuple[Sums, ...], origins: Origins, values: Arrays) -> np.ndarray:
        """Compute the log likelihood, without the base, for each of a batch of parameters. It runs on one core."""
        by_shard = []
        for part in self.parts:
            batch = part.own(natural, origins, {})._replace(draws=values)
            by_shard += [np.asarray(sum_for_each(part.kernel, batch, shard)) for shard in part.shards.parts]
        return np.sum(by_shard, 0)

    def scores(self, expected: Expectations, origins: Origins, shards: list[Shards]) -> list[np.ndarray]:
        """For each table, return an array (rows, 1 + components) of the log likelihood and the log marginals."""
        given = [(part.kernel, part.own(expected.natural, origins, expected.draws)) for part in self.parts]
        return [each.map(score_shard, *arguments) for each, arguments in zip(shards, given, strict=True)]


def derived_scores(derivation: Derivation, state: State, statistics: Statistics | None = None) -> list[np.ndarray]:
    """`EStep.scores` for all of a derivation's rows. The `statistics` give the origins, if the rows were fitted."""
    e_step = EStep(derivation)
    statistics = statistics or e_step.blank
    return e_step.scores(expectations(derivation.problem, state, statistics), statistics.origins, e_step.shards)


def _blank_sums(table: TableTerms, kernel: Kernel, terms: tuple[Term, ...], origins: Origins) -> list[Sums]:
    """Make zero sums for each of the table's terms, in the shapes that a pass fills."""
    blank = []
    for collector, term, origin in zip(kernel.collectors, terms, origins, strict=False):
        assert term.grid is not None
        columns = table.levels[collector.level].columns
        one_row: Arrays = {name: np.zeros((*column.shape[1:], 1), column.dtype) for name, column in columns.items()}
        row = Tile(one_row, np.zeros(1), np.zeros(1))
        features = jax.eval_shape(traced_once(Collector.features), collector, row, origin)
        num_features = 0 if features is None else len(features)
        blank.append(Sums(np.zeros(term.grid), np.zeros((*term.grid, num_features))))
    return blank


def _pool_and_width(
    terms: TableTerms, kernel: Kernel, blank: tuple[Sums, ...], num_draws: int
) -> tuple[Pool | None, int]:
    """Return a `Pool`, or None if pooling does not pay, and how many numbers a pass then computes for a row."""
    of_remainder = _ARRAYS_AT_ONCE * num_draws * terms.remainder_width
    pool = Pool(terms.shared_precisions)
    width = kernel.width(terms, blank) + of_remainder
    if not any(pool.sizes) or terms.table.rows.count * width <= _POOLED_CELLS:
        return None, width
    pooled_width = kernel.width(terms, pool.narrowed(blank)) + of_remainder
    # The squares are computed again when rows are scored, and once the components have origins of their own.
    return pool, max(pooled_width, width // _MOST_NARROWING)
