"""The rows of a derivation, laid out for passes, and the totals of a pass over any of their shards."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ppl_em.backend.runtime import Array, Arrays, on_all_cores
from ppl_em.derive.derivation import Derivation
from ppl_em.derive.table_terms import Kernel, TableTerms
from ppl_em.derive.terms import Sums, Term
from ppl_em.estep.passes import Totals, map_shard, sum_base, sum_for_each, sum_shard
from ppl_em.estep.pooling import Pool, sum_squares
from ppl_em.families.base import Opaque
from ppl_em.families.gaussian import Gaussian
from ppl_em.mstep.bound import Expectations, Statistics
from ppl_em.rows.dask_rows import Stream
from ppl_em.rows.shards import Layout, Rows, Shard, packable

_SMALL_CELLS = 2**15  # Up to this, optimizing the pass takes as long as it would save in a few thousand passes.
_POOLED_CELLS = 2**19  # Up to this, compiling the sum of the squares takes longer than pooling them saves.


@dataclass(frozen=True, eq=False)
class _Part:
    kernel: Kernel
    terms: slice  # Its place among the row terms.
    rows: Rows
    stream: Stream | None  # For Dask data, of which `rows` are a sample.
    pool: Pool | None
    _squares: dict[bytes, list[Array]] = field(default_factory=dict)  # Of all the rows, by their origins.

    @property
    def shards(self) -> list[Any]:
        return [self.stream] if self.stream else self.rows.shards

    def total(
        self, shards: list[Any], natural: tuple[Sums, ...], origins: tuple[Array, ...], draws: Arrays, starting: bool
    ) -> Totals:
        if self.pool is None or not self.pool.applies(origins):
            return self.summed(sum_shard, shards, self.kernel, natural, origins, draws, starting)
        kernel = self.pool.kernel(self.kernel)
        totals = self.summed(sum_shard, shards, kernel, self.pool.narrowed(natural), origins, draws, starting)
        known = self._squares if shards == self.shards else {}
        if (key := b"".join(np.asarray(each).tobytes() for each in jax.tree.leaves(origins))) not in known:
            known[key] = self.summed(sum_squares, shards, kernel, origins)
        log_likelihood = totals.log_likelihood + self.pool.log_likelihood(natural, known[key])
        return Totals(log_likelihood, self.pool.widened(totals.sums, known[key]), totals.of_draws)

    def summed(self, function: Callable[..., Any], shards: list[Any], *given: Any) -> Any:
        """Of `function(*given, shard)`."""
        if isinstance(shards[0], Stream):
            return shards[0].total(function, *given)
        return _added(on_all_cores(functools.partial(function, *given), shards))


class Memory(NamedTuple):
    """Rows that are no longer held. They add ⟨η, sums⟩ + constant to the bound."""

    statistics: Statistics
    constant: float


class Data:
    """The tables of a derivation, ready for passes.

    `chosen` picks rows of each table, which are weighted to stand for all. With a `batch_size`, a shard is a batch.
    """

    def __init__(
        self,
        derivation: Derivation,
        chosen: list[np.ndarray] | None = None,
        hard: bool = False,
        batch_size: int | None = None,
    ) -> None:
        self.hard, self._terms = hard, derivation.tables
        self.memory: Memory | None = None
        self.parts: list[_Part] = []
        self.origins = tuple(origin for table in derivation.tables for origin in table.origins)
        blank: list[Sums] = []
        for index, table in enumerate(derivation.tables):
            kernel, start = jax.device_put(_with_label_odds(table.kernel(hard), derivation)), len(blank)
            blank += _blank_sums(table, kernel, derivation.problem.row_terms[start:], self.origins[start:])
            columns, weight = table.columns, table.table.weights
            if chosen is not None:
                columns = {name: column[chosen[index]] for name, column in columns.items()}
                weight = table.table.weighted_up(chosen[index])
            rows = table.table.num_rows
            pool, width = _pool_and_width(table, tuple(blank[start:]), len(derivation.problem.numerical.noise))
            layout = Layout.of_batches(rows, batch_size) if batch_size else Layout.of(rows, width)
            if len(weight) < rows:
                layout = layout.for_sample(len(weight), width)
            laid_out = Rows(columns, weight, layout, packed=packable(columns))
            whole = table.table.whole if chosen is None else None
            stream = Stream(table.whole_columns, whole.weights, width) if whole and whole.columns else None
            kernel = replace(kernel, is_small=layout.num_rows * width <= _SMALL_CELLS)
            self.parts.append(_Part(kernel, slice(start, len(blank)), laid_out, stream, pool))
        self.blank = Statistics(tuple(blank), self.origins)

    @property
    def shards(self) -> list[list[Any]]:
        """For each table, its shards or its one stream."""
        return [part.shards for part in self.parts]

    def shards_of(self, chosen: list[np.ndarray]) -> list[list[Shard]]:
        """Of some rows of each table, with their own frequencies, in the shape that is already compiled."""
        found = []
        for part, terms, rows in zip(self.parts, self._terms, chosen, strict=True):
            columns, layout = {name: column[rows] for name, column in terms.columns.items()}, part.rows.layout
            layout = replace(layout, num_shards=math.ceil(len(rows) / (layout.block_size * layout.capacity)))
            found.append(Rows(columns, terms.table.weights[rows], layout, part.rows.shards[0].packed).shards)
        return found

    @functools.cached_property
    def log_base(self) -> float:
        """What no parameter moves. A known label's density is spread over the choices, and hard EM takes only one."""
        return self.log_base_of(self.shards) + sum(each.table.gain_from_pinning() for each in self._terms if self.hard)

    def log_base_of(self, shards: list[list[Shard]]) -> float:
        parts = zip(self.parts, shards, strict=True)
        return float(sum(part.summed(sum_base, each, part.kernel) for part, each in parts if each and part.kernel.base))

    def total(
        self,
        natural: tuple[Sums, ...],
        draws: Arrays,
        origins: tuple[Array, ...],
        shards: list[list[Shard]],
        starting: bool = False,
    ) -> Totals:
        """`log_likelihood` leaves out the base. If `starting`, the responsibilities are the shards' labels."""
        found = []
        for part, each in zip(self.parts, shards, strict=True):
            given = natural[part.terms], origins[part.terms], draws, starting
            nothing = Totals(0.0, self.blank.sums[part.terms], jax.tree.map(lambda d: np.zeros(d.shape), draws))
            found.append(part.total(each, *given) if each else nothing)
        shared = _added([totals._replace(sums=()) for totals in found]) if len(found) > 1 else found[0]
        return shared._replace(sums=tuple(sums for totals in found for sums in totals.sums))

    def log_likelihoods(self, natural: tuple[Sums, ...], origins: tuple[Array, ...], values: Arrays) -> np.ndarray:
        """For each of a batch of parameters, on one core, and without the base."""
        given = [(p.kernel, natural[p.terms], origins[p.terms], values, s) for p in self.parts for s in p.rows.shards]
        return np.sum([np.asarray(sum_for_each(*arguments)) for arguments in given], 0)

    def log_joint(self, expected: Expectations, origins: tuple[Array, ...], lazily: bool = False) -> list[Any]:
        """For each table, (rows, components), up to a constant in each row. If `lazily`, of all the Dask rows."""
        found = []
        for part in self.parts:
            given = part.kernel, expected.natural[part.terms], origins[part.terms], expected.draws
            if part.stream and lazily:
                found.append(part.stream.map(map_shard, *given))
            else:
                found.append(part.rows.joined(on_all_cores(functools.partial(map_shard, *given), part.rows.shards)))
        return found


def _added(parts: list[Totals]) -> Totals:
    return jax.tree.map(lambda first, *rest: sum(map(np.asarray, rest), np.asarray(first)), *parts)


def _with_label_odds(kernel: Kernel, derivation: Derivation) -> Kernel:
    """Any share of a far outlier would swamp a Gaussian, and under a learned prior one row is enough for it."""
    are_gaussian = all(isinstance(term.family, Gaussian | Opaque) for term in derivation.problem.row_terms)
    can_be_hard = are_gaussian and kernel.remainder is None and derivation.program.hyperparameters
    return replace(kernel, label_odds=1e100) if can_be_hard else kernel


def _blank_sums(table: TableTerms, kernel: Kernel, terms: tuple[Term, ...], origins: tuple[Array, ...]) -> list[Sums]:
    row = {name: jax.ShapeDtypeStruct((*c.shape[1:], 1), c.dtype) for name, c in table.columns.items()}
    blank = []
    for collector, term, origin in zip(kernel.collectors, terms, origins, strict=False):
        assert term.grid is not None
        features = jax.eval_shape(functools.partial(collector.features, num_rows=1), row, origin)
        blank.append(Sums(np.zeros(term.grid), np.zeros((*term.grid, 0 if features is None else len(features)))))
    return blank


def _pool_and_width(table: TableTerms, blank: tuple[Sums, ...], num_noise: int) -> tuple[Pool | None, int]:
    pool, width = Pool(table.shared_precisions), _width(table, blank, num_noise)
    if not any(pool.sizes) or table.table.num_all_rows * width <= _POOLED_CELLS:
        return None, width
    # The squares come back for responsibilities, and with origins of their own, so a block must stay able to hold them.
    return pool, max(_width(table, pool.narrowed(blank), num_noise), width // 16)


def _width(table: TableTerms, blank: tuple[Sums, ...], num_noise: int) -> int:
    num_components = table.table.num_components
    width = 2 * num_components + sum(s.features.shape[-1] * (num_components if len(s.count) > 1 else 1) for s in blank)
    partial = [s for s, r in zip(blank, table.reduced, strict=True) if "missing" in r.form.statistics]
    width += sum(3 * num_components * sums.features.shape[-1] for sums in partial)
    if table.remainder:
        width += num_components * num_noise * sum(math.prod(c.shape[1:]) for c in table.table.columns.values())
    return width
