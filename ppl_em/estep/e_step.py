"""The E-step of a derivation: its rows, laid out for passes, and the totals of a pass over any of them."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from ppl_em.backend import Array, Arrays
from ppl_em.derive.derivation import Derivation
from ppl_em.derive.table_terms import TableTerms
from ppl_em.derive.terms import Sums, Term
from ppl_em.estep.kernels import Kernel
from ppl_em.estep.operations import SOFT, Operation
from ppl_em.estep.passes import Parameters, Totals, score_shard, sum_base, sum_for_each, sum_shard
from ppl_em.estep.pooling import Pool, sum_squares
from ppl_em.mstep.bound import Expectations, Origins, Statistics
from ppl_em.rows.shards import Layout, Shards, Tile, added, packable
from ppl_em.rows.table_rows import Rows

_SMALL_CELLS = 2**15  # Up to this, optimizing the pass takes as long as it would save in a few thousand passes.
_POOLED_CELLS = 2**19  # Up to this, compiling the sum of the squares takes longer than pooling them saves.


@dataclass(frozen=True, eq=False)
class _Part:
    kernel: Kernel
    terms: slice  # Its place among the row terms.
    shards: Shards
    pool: Pool | None
    _squares: dict[bytes, list[Array]] = field(default_factory=dict)  # Of all the rows, by their origins.

    def own(self, natural: tuple[Sums, ...], origins: Origins, draws: Arrays) -> Parameters:
        return Parameters(natural[self.terms], origins[self.terms], draws)

    def total(self, shards: Shards, operation: Operation, given: Parameters, starting: bool) -> Totals:
        natural, origins, _ = given
        if self.pool is None or not self.pool.applies(origins):
            return shards.total(sum_shard, self.kernel, operation, given, starting)
        kernel, narrowed = self.pool.kernel(self.kernel), given._replace(natural=self.pool.narrowed(natural))
        totals = shards.total(sum_shard, kernel, operation, narrowed, starting)
        known = self._squares if shards is self.shards else {}
        if (key := b"".join(np.asarray(each).tobytes() for each in jax.tree.leaves(origins))) not in known:
            known[key] = shards.total(sum_squares, kernel, origins)
        log_likelihood = totals.log_likelihood + self.pool.log_likelihood(natural, known[key])
        return Totals(log_likelihood, self.pool.widened(totals.sums, known[key]), totals.of_draws)


class Memory(NamedTuple):
    """Rows that are no longer held. They add ⟨η, sums⟩ + constant to the bound."""

    statistics: Statistics
    constant: float


class EStep:
    """`chosen` rows of each table are weighted to stand for all. With a `batch_size`, a shard is a batch."""

    def __init__(
        self,
        derivation: Derivation,
        operation: Operation = SOFT,
        chosen: list[np.ndarray] | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.operation, self._terms = operation, derivation.tables
        self.memory: Memory | None = None
        self.parts: list[_Part] = []
        self.origins = tuple(origin for terms in derivation.tables for origin in terms.origins)
        blank: list[Sums] = []
        for index, terms in enumerate(derivation.tables):
            table, rows, start = terms.table, terms.rows, len(blank)
            kernel = jax.device_put(Kernel.of(terms, derivation))
            blank += _blank_sums(rows, kernel, derivation.problem.row_terms[start:], self.origins[start:])
            pool, width = _pool_and_width(terms, tuple(blank[start:]), len(derivation.problem.numerical.noise))
            layout = Layout.of_batches(table.num_rows, batch_size) if batch_size else Layout.of(table.num_rows, width)
            if chosen is not None:
                rows = replace(rows.at(chosen[index]), weights=table.weighted_up(chosen[index]))
                layout = layout.for_sample(rows.count, width) if rows.count < table.num_rows else layout
            kernel = replace(kernel, is_small=layout.num_rows * width <= _SMALL_CELLS)
            shards = rows.laid_out(layout, width, packable(rows.columns))
            self.parts.append(_Part(kernel, slice(start, len(blank)), shards, pool))
        self.blank = Statistics(tuple(blank), self.origins)
        count, shapes = len(derivation.problem.numerical.noise), {n: p.shape for n, p in derivation.point.items()}
        self.no_gradient: Arrays = {name: np.zeros((count, *shapes[name])) for name in derivation.numerical_sites()}

    @property
    def shards(self) -> list[Shards]:
        return [part.shards for part in self.parts]

    def shards_of(self, chosen: list[np.ndarray]) -> list[Shards]:
        """Of some rows of each table, with their own frequencies, in the shape that is already compiled."""
        found = []
        for shards, terms, positions in zip(self.shards, self._terms, chosen, strict=True):
            rows, layout = terms.rows.at(positions), shards.layout
            layout = replace(layout, num_shards=math.ceil(rows.count / (layout.tile_size * layout.capacity)))
            found.append(Shards.of(rows.columns, rows.weights, layout, shards.parts[0].packed))
        return found

    @functools.cached_property
    def log_base(self) -> float:
        """What no parameter moves."""
        return self.log_base_of(self.shards) + sum(self.operation.log_base(terms.table) for terms in self._terms)

    def log_base_of(self, shards: list[Shards]) -> float:
        parts = zip(self.parts, shards, strict=True)
        return float(sum(each.total(sum_base, part.kernel) for part, each in parts if part.kernel.base))

    def total(self, expected: Expectations, origins: Origins, shards: list[Shards], starting: bool = False) -> Totals:
        """`log_likelihood` leaves out the base. If `starting`, the responsibilities are the shards' labels."""
        found = []
        for part, each in zip(self.parts, shards, strict=True):
            given = part.own(expected.natural, origins, expected.draws)
            nothing = Totals(np.zeros(()), self.blank.sums[part.terms], self.no_gradient)
            found.append(part.total(each, self.operation, given, starting) if each.parts else nothing)
        shared = added([totals._replace(sums=()) for totals in found]) if len(found) > 1 else found[0]
        return shared._replace(sums=tuple(sums for totals in found for sums in totals.sums))

    def log_likelihoods(self, natural: tuple[Sums, ...], origins: Origins, values: Arrays) -> np.ndarray:
        """For each of a batch of parameters, on one core, and without the base."""
        given = [(p.kernel, p.own(natural, origins, values), shard) for p in self.parts for shard in p.shards.parts]
        return np.sum([np.asarray(sum_for_each(*arguments)) for arguments in given], 0)

    def scores(self, expected: Expectations, origins: Origins, shards: list[Shards]) -> list[np.ndarray]:
        """For each table and row: its log normalizer without the base, then its log marginals."""
        given = [(part.kernel, part.own(expected.natural, origins, expected.draws)) for part in self.parts]
        return [each.map(score_shard, *arguments) for each, arguments in zip(shards, given, strict=True)]


def _blank_sums(rows: Rows, kernel: Kernel, terms: tuple[Term, ...], origins: Origins) -> list[Sums]:
    row = Tile({name: np.zeros((*c.shape[1:], 1), c.dtype) for name, c in rows.columns.items()}, *np.zeros((2, 1)))
    blank = []
    for collector, term, origin in zip(kernel.collectors, terms, origins, strict=False):
        assert term.grid is not None
        features = jax.eval_shape(collector.features, row, origin)
        blank.append(Sums(np.zeros(term.grid), np.zeros((*term.grid, 0 if features is None else len(features)))))
    return blank


def _pool_and_width(table: TableTerms, blank: tuple[Sums, ...], num_noise: int) -> tuple[Pool | None, int]:
    pool, width = Pool(table.shared_precisions), _width(table, blank, num_noise)
    if not any(pool.sizes) or table.table.rows.count * width <= _POOLED_CELLS:
        return None, width
    # The squares come back for responsibilities, and with origins of their own, so a tile must stay able to hold them.
    return pool, max(_width(table, pool.narrowed(blank), num_noise), width // 16)


def _width(table: TableTerms, blank: tuple[Sums, ...], num_noise: int) -> int:
    num_components = table.table.num_components
    width = 2 * num_components + sum(s.features.shape[-1] * (num_components if len(s.count) > 1 else 1) for s in blank)
    partial = [s for s, r in zip(blank, table.reduced, strict=True) if "missing" in r.form.statistics]
    width += sum(3 * num_components * sums.features.shape[-1] for sums in partial)
    if table.remainder:
        width += num_components * num_noise * sum(math.prod(c.shape[1:]) for c in table.table.columns.values())
    return width
