"""The E-step: one pass over the rows, two matrix products around a softmax."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.compiling import jit_by_size, jit_serial
from ppl_em.derive.derivation import Derivation
from ppl_em.derive.kernels import Kernel, TableTerms
from ppl_em.derive.shares import Shares, Winners
from ppl_em.derive.terms import Sums, Term
from ppl_em.engine import vectorized
from ppl_em.engine.bound import Expectations, Statistics
from ppl_em.engine.pooling import Pool, sum_squares
from ppl_em.engine.shards import Layout, Rows, Shard, packable
from ppl_em.engine.streaming import Stream
from ppl_em.runtime import Array, Arrays, num_draws, on_all_cores

# A start's labels are nearly hard. Exact zeros would never move again under EM.
_LABEL_ODDS = 1e4
_SMALL_CELLS = 2**15  # Up to this, optimizing the pass takes as long as it would save in a few thousand passes.
_POOLED_CELLS = 2**19  # Up to this, compiling the sum of the squares takes longer than pooling them saves.
_BRIEF_CELLS = 2**20  # About a millisecond.


class Totals(NamedTuple):
    log_likelihood: Array
    sums: tuple[Sums, ...]
    of_draws: Arrays  # The gradient of the remainder.


@dataclass(frozen=True, eq=False)
class _Part:
    kernel: Kernel
    terms: slice  # Its place among the row terms.
    rows: Rows
    stream: Stream | None  # For Dask data, of which `rows` are a sample.
    is_brief: bool  # Whether waking other threads would take longer than the pass.
    pool: Pool
    _squares: dict[bytes, list[Array]] = field(default_factory=dict)  # Of all the rows, by their origins.

    @property
    def shards(self) -> list[Any]:
        return [self.stream] if self.stream else self.rows.shards

    def total(
        self, shards: list[Any], natural: tuple[Sums, ...], origins: tuple[Array, ...], draws: Arrays, starting: bool
    ) -> Totals:
        if not self.pool.applies(origins):
            return self.summed(_sum_shard, shards, self.kernel, natural, origins, draws, starting)
        kernel = self.pool.kernel(self.kernel)
        totals = self.summed(_sum_shard, shards, kernel, self.pool.narrowed(natural), origins, draws, starting)
        known = self._squares if shards == self.shards else {}
        if (key := b"".join(np.asarray(each).tobytes() for each in jax.tree.leaves(origins))) not in known:
            known[key] = self.summed(sum_squares, shards, kernel, origins)
        log_likelihood = totals.log_likelihood + self.pool.log_likelihood(natural, known[key])
        return Totals(log_likelihood, self.pool.widened(totals.sums, known[key]), totals.of_draws)

    def summed(self, function: Callable[..., Any], shards: list[Any], *given: Any) -> Any:
        """Of `function(*given, shard)`."""
        if isinstance(shards[0], Stream):
            return shards[0].total(function, *given)
        of_shard = functools.partial(function, *given)
        return _added(list(map(of_shard, shards)) if self.is_brief else on_all_cores(of_shard, shards))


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
        self.hard = hard
        self.memory: Memory | None = None
        self.parts: list[_Part] = []
        self.origins = tuple(origin for table in derivation.tables for origin in table.origins)
        blank: list[Sums] = []
        for index, table in enumerate(derivation.tables):
            kernel, start = jax.device_put(table.kernel(hard)), len(blank)
            blank += _blank_sums(table, kernel, derivation.problem.row_terms[start:], self.origins[start:])
            columns, weight = table.columns, table.table.weights
            if chosen is not None:
                columns, weight = {n: c[chosen[index]] for n, c in columns.items()}, weight[chosen[index]]
                weight = weight * (table.table.total_frequency / weight.sum())
            rows, pool = table.table.num_rows, Pool(table.shared_precisions)
            width, pooled = (
                _width(table, sums, len(derivation.problem.numerical.noise))
                for sums in (blank[start:], pool.narrowed(tuple(blank[start:])))
            )
            # The squares come back for scoring, and for own origins, so a block must still be able to hold them.
            pool, width = (pool, max(pooled, width // 16)) if rows * width > _POOLED_CELLS else (Pool(()), width)
            layout = Layout.of_batches(rows, batch_size) if batch_size else Layout.of(rows, width)
            laid_out = Rows(columns, weight, layout, packed=packable(columns))
            whole = table.table.whole if chosen is None else None
            stream = Stream(table.whole_columns, whole.weights, width) if whole and whole.columns else None
            kernel = replace(kernel, is_small=layout.num_rows * width <= _SMALL_CELLS)
            is_brief = len(weight) * width <= _BRIEF_CELLS and not table.remainder
            self.parts.append(_Part(kernel, slice(start, len(blank)), laid_out, stream, is_brief, pool))
        self.blank = Statistics(tuple(blank), self.origins)

    @property
    def shards(self) -> list[list[Any]]:
        """For each table, its shards or its one stream."""
        return [part.shards for part in self.parts]

    @functools.cached_property
    def log_base(self) -> float:
        return self.log_base_of(self.shards)

    def log_base_of(self, shards: list[list[Shard]]) -> float:
        parts = zip(self.parts, shards, strict=True)
        return float(
            sum(part.summed(_sum_base, each, part.kernel) for part, each in parts if each and part.kernel.base)
        )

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
        return np.sum([np.asarray(_sum_for_each(*arguments)) for arguments in given], 0)

    def log_joint(self, expected: Expectations, origins: tuple[Array, ...], lazily: bool = False) -> list[Any]:
        """For each table, (rows, components), up to a constant in each row. If `lazily`, of all the Dask rows."""
        found = []
        for part in self.parts:
            given = part.kernel, expected.natural[part.terms], origins[part.terms], expected.draws
            if part.stream and lazily:
                found.append(part.stream.map(_map_shard, *given))
            else:
                found.append(part.rows.joined(on_all_cores(functools.partial(_map_shard, *given), part.rows.shards)))
        return found


@jit_by_size
def _sum_shard(
    kernel: Kernel,
    natural: tuple[Sums, ...],
    origins: tuple[Array, ...],
    draws: Arrays,
    starting: Array,
    shard: Shard,
) -> Totals:
    def add_block(totals: Totals, columns: Arrays, weight: Array, labels: Array) -> Totals:
        features, log_joint = _from_statistics(kernel, natural, origins, columns, len(weight), starting)
        if kernel.remainder is not None:
            remainder, pull_back = jax.vjp(lambda d: _remainder(kernel, d, columns, len(weight)), draws)
            log_joint += remainder
        if kernel.hard:  # Rows with no label are dealt out in turn.
            labels = jnp.where(labels < 0, np.arange(len(labels)) % kernel.num_components, labels)
        chosen = labels == jnp.arange(kernel.num_components)[:, None]
        by_label = jnp.where(chosen, np.log(_LABEL_ODDS * kernel.num_components), 0.0)
        if kernel.remainder is not None:
            by_label = jnp.where(jnp.isneginf(log_joint), -jnp.inf, by_label)
        shares, of_rows = (_winners if kernel.hard else _softmax)(jnp.where(starting, by_label, log_joint), weight)
        value, of_draws = of_rows @ weight, totals.of_draws
        if kernel.remainder is not None:
            value = jnp.where(starting, jnp.where(shares.weights > 0, shares.weights * log_joint, 0.0).sum(), value)
            of_draws = jax.tree.map(jnp.add, of_draws, pull_back(shares.weights)[0])
        parts = zip(kernel.collectors, totals.sums, features, strict=True)
        return Totals(totals.log_likelihood + value, tuple(c.add(s, shares, f, columns) for c, s, f in parts), of_draws)

    start = Totals(jnp.zeros(()), tuple(sums.transposed() for sums in natural), draws)
    totals = shard.reduce(add_block, jax.tree.map(jnp.zeros_like, start))
    return totals._replace(sums=tuple(sums.transposed() for sums in totals.sums))


@jit_by_size
def _map_shard(
    kernel: Kernel, natural: tuple[Sums, ...], origins: tuple[Array, ...], draws: Arrays, shard: Shard
) -> Array:
    def of_block(columns: Arrays, num_rows: int) -> Array:
        log_joint = _from_statistics(kernel, natural, origins, columns, num_rows)[1]
        return log_joint if kernel.remainder is None else log_joint + _remainder(kernel, draws, columns, num_rows)

    return shard.map(of_block)


@jit_serial
def _sum_for_each(
    kernel: Kernel, natural: tuple[Sums, ...], origins: tuple[Array, ...], values: Arrays, shard: Shard
) -> Array:
    def add_block(totals: Array, columns: Arrays, weight: Array, _: Array) -> Array:
        features = _features(kernel, origins, columns, len(weight))

        def add(totals: Array, index: Array, parameters: tuple[tuple[Sums, ...], Arrays]) -> Array:
            log_joint = _from_statistics(kernel, parameters[0], origins, columns, len(weight), False, features)[1]
            log_joint += 0.0 if kernel.remainder is None else kernel.remainder(parameters[1], columns, len(weight))
            peak = vectorized.largest(log_joint)
            return totals.at[index].add(
                (peak + vectorized.log(vectorized.summed(vectorized.exp(log_joint - peak)))) @ weight
            )

        return vectorized.fold(add, totals, (natural, values), len(totals))

    return shard.reduce(add_block, jnp.zeros(num_draws(values)))


@jit_by_size
def _sum_base(kernel: Kernel, shard: Shard) -> Array:
    def add_block(total: Array, columns: Arrays, weight: Array, _: Array) -> Array:
        assert kernel.base is not None
        return total + (weight * kernel.base({}, columns, len(weight))).sum()

    return shard.reduce(add_block, jnp.zeros(()))


def inner_product(natural: tuple[Sums, ...], sums: tuple[Sums, ...]) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(jax.tree.leaves(natural), jax.tree.leaves(sums), strict=True)))


def assignment_entropy(totals: Totals, expected: Expectations) -> float:
    """With whatever else in the rows' bound no parameter touches."""
    return float(totals.log_likelihood) - inner_product(expected.natural, totals.sums)


def _softmax(logits: Array, frequency: Array) -> tuple[Shares, Array]:
    """The responsibilities, and each row's log likelihood."""
    peak = logits.max(0)
    odds = vectorized.exp(logits - peak)
    norm = odds.sum(0)
    return Shares(odds * (frequency / norm)), peak + vectorized.log(norm)


def _winners(logits: Array, frequency: Array) -> tuple[Shares, Array]:
    """The same under hard assignments. A tie goes to the first component."""
    return Winners.of(vectorized.first_largest(logits), frequency, len(logits)), vectorized.largest(logits)


def _features(kernel: Kernel, origins: tuple[Array, ...], columns: Arrays, num_rows: int) -> list[Array | None]:
    """Those that are the same under any parameters."""
    collectors = zip(kernel.collectors, origins, strict=True)
    return [None if c.is_partial else c.features(columns, origin, num_rows) for c, origin in collectors]


def _from_statistics(
    kernel: Kernel,
    natural: tuple[Sums, ...],
    origins: tuple[Array, ...],
    columns: Arrays,
    num_rows: int,
    starting: Array = False,
    features: list[Array | None] | None = None,
) -> tuple[list[Array | None], Array]:
    features = list(_features(kernel, origins, columns, num_rows) if features is None else features)
    log_joint = jnp.zeros((kernel.num_components, num_rows))
    for index, (collector, parameters) in enumerate(zip(kernel.collectors, natural, strict=True)):
        if collector.is_partial:
            features[index], entropy = collector.expected_features(
                columns, origins[index], parameters, num_rows, starting
            )
            log_joint += entropy
        log_joint += collector.log_joint(parameters, features[index], columns)
    return features, log_joint


def _remainder(kernel: Kernel, draws: Arrays, columns: Arrays, num_rows: int) -> Array:
    density = kernel.remainder
    assert density is not None
    return jax.vmap(lambda draw: density(draw, columns, num_rows), axis_size=None if draws else 1)(draws).mean(0)


def _added(parts: list[Totals]) -> Totals:
    return jax.tree.map(lambda first, *rest: sum(map(np.asarray, rest), np.asarray(first)), *parts)


def _blank_sums(table: TableTerms, kernel: Kernel, terms: tuple[Term, ...], origins: tuple[Array, ...]) -> list[Sums]:
    row = {name: jax.ShapeDtypeStruct((*c.shape[1:], 1), c.dtype) for name, c in table.columns.items()}
    blank = []
    for collector, term, origin in zip(kernel.collectors, terms, origins, strict=False):
        assert term.grid is not None
        features = jax.eval_shape(functools.partial(collector.features, num_rows=1), row, origin)
        blank.append(Sums(np.zeros(term.grid), np.zeros((*term.grid, 0 if features is None else len(features)))))
    return blank


def _width(table: TableTerms, blank: Sequence[Sums], num_noise: int) -> int:
    num_components = table.table.num_components
    width = 2 * num_components + sum(s.features.shape[-1] * (num_components if len(s.count) > 1 else 1) for s in blank)
    partial = [s for s, r in zip(blank, table.reduced, strict=True) if "missing" in r.form.statistics]
    width += sum(3 * num_components * sums.features.shape[-1] for sums in partial)
    if table.remainder:
        width += num_components * num_noise * sum(math.prod(c.shape[1:]) for c in table.table.columns.values())
    return width
