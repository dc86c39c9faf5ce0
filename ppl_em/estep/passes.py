"""The E-step: one pass over the rows, two matrix products around a softmax."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import vectorized
from ppl_em.backend.compiling import jit_by_size, jit_serial
from ppl_em.backend.runtime import Array, Arrays, num_draws
from ppl_em.derive.table_terms import Kernel
from ppl_em.derive.terms import Sums
from ppl_em.estep.shares import Shares, Winners
from ppl_em.mstep.bound import Expectations
from ppl_em.program.density import total
from ppl_em.rows.shards import Shard


class Totals(NamedTuple):
    log_likelihood: Array
    sums: tuple[Sums, ...]
    of_draws: Arrays  # The gradient of the remainder.


@jit_by_size
def sum_shard(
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
        shares, of_rows = (_winners if kernel.hard else _softmax)(kernel, log_joint, weight, labels, starting)
        value, of_draws = of_rows @ weight, totals.of_draws
        if kernel.remainder is not None:
            value = jnp.where(starting, jnp.where(shares.weights != 0, shares.weights * log_joint, 0.0).sum(), value)
            of_draws = jax.tree.map(jnp.add, of_draws, pull_back(shares.weights)[0])
        return Totals(totals.log_likelihood + value, kernel.add(totals.sums, shares, features, columns), of_draws)

    start = Totals(jnp.zeros(()), tuple(sums.transposed() for sums in natural), draws)
    totals = shard.reduce(add_block, jax.tree.map(jnp.zeros_like, start))
    if kernel.hard and kernel.is_linear:  # With no entropy, the sums give the value and the rows need not.
        totals = totals._replace(log_likelihood=total(jax.tree.leaves(jax.tree.map(jnp.vdot, start.sums, totals.sums))))
    return totals._replace(sums=tuple(sums.transposed() for sums in totals.sums))


@jit_by_size
def map_shard(
    kernel: Kernel, natural: tuple[Sums, ...], origins: tuple[Array, ...], draws: Arrays, shard: Shard
) -> Array:
    def of_block(columns: Arrays, num_rows: int) -> Array:
        log_joint = _from_statistics(kernel, natural, origins, columns, num_rows)[1]
        return log_joint if kernel.remainder is None else log_joint + _remainder(kernel, draws, columns, num_rows)

    return shard.map(of_block)


@jit_serial
def sum_for_each(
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
def sum_base(kernel: Kernel, shard: Shard) -> Array:
    def add_block(total: Array, columns: Arrays, weight: Array, _: Array) -> Array:
        assert kernel.base is not None
        return total + (weight * kernel.base({}, columns, len(weight))).sum()

    return shard.reduce(add_block, jnp.zeros(()))


def inner_product(natural: tuple[Sums, ...], sums: tuple[Sums, ...]) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(jax.tree.leaves(natural), jax.tree.leaves(sums), strict=True)))


def assignment_entropy(totals: Totals, expected: Expectations) -> float:
    """With whatever else in the rows' bound no parameter touches."""
    return float(totals.log_likelihood) - inner_product(expected.natural, totals.sums)


def _softmax(
    kernel: Kernel, log_joint: Array, frequency: Array, labels: Array, starting: Array
) -> tuple[Shares, Array]:
    """The responsibilities, and each row's log likelihood."""
    logits = jnp.where(starting, _by_label(kernel, log_joint, labels), log_joint)
    peak = logits.max(0)
    odds = vectorized.exp(logits - peak)
    norm = odds.sum(0)
    return Shares(odds * (frequency / norm)), peak + vectorized.log(norm)


def _winners(
    kernel: Kernel, log_joint: Array, frequency: Array, labels: Array, starting: Array
) -> tuple[Shares, Array]:
    """The same under hard assignments. A tie goes to the first component, and a start deals out unlabelled rows."""
    labels = jnp.where(labels < 0, np.arange(len(labels), dtype=labels.dtype) % len(log_joint), labels)
    if kernel.remainder is not None:
        labels = vectorized.first_largest(_by_label(kernel, log_joint, labels))
    winner = jnp.where(starting, labels, vectorized.first_largest(log_joint))
    return Winners.of(winner, frequency, len(log_joint)), vectorized.largest(log_joint)


def _by_label(kernel: Kernel, log_joint: Array, labels: Array) -> Array:
    """A start's logits. Only a remainder can rule a component out."""
    logits = jnp.where(labels == jnp.arange(len(log_joint))[:, None], jnp.log(kernel.label_odds * len(log_joint)), 0.0)
    return logits if kernel.remainder is None else jnp.where(jnp.isneginf(log_joint), -jnp.inf, logits)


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
