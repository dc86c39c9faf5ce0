"""The compiled E-step: one pass over the rows, two matrix products around local inference."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import vectorized
from ppl_em.backend.compiling import jit_by_size, jit_serial
from ppl_em.backend.runtime import Array, Arrays, Scalar, num_draws
from ppl_em.derive.terms import Sums
from ppl_em.estep.kernels import Kernel
from ppl_em.estep.operations import Operation
from ppl_em.mstep.bound import Expectations, Origins
from ppl_em.rows.shards import Shard


class Totals(NamedTuple):
    log_likelihood: Scalar
    sums: tuple[Sums, ...]
    of_draws: dict[str, Annotated[Array, "draws *site"]]  # The gradient of the remainder.


@jit_by_size
def sum_shard(
    kernel: Kernel,
    operation: Operation,
    natural: tuple[Sums, ...],
    origins: Origins,
    draws: Arrays,
    starting: Array,
    shard: Shard,
) -> Totals:
    def add_block(totals: Totals, columns: Arrays, weight: Array, labels: Array) -> Totals:
        features, log_joint = _from_statistics(kernel, natural, origins, columns, len(weight), starting)
        if kernel.remainder is not None:
            remainder, pull_back = jax.vjp(lambda d: _remainder(kernel, d, columns, len(weight)), draws)
            log_joint += remainder
        shares, of_rows = operation.shares(kernel, log_joint, columns, weight, labels, starting)
        value, of_draws = of_rows @ weight, totals.of_draws
        if kernel.remainder is not None:
            value = jnp.where(starting, jnp.where(shares.weights != 0, shares.weights * log_joint, 0.0).sum(), value)
            of_draws = jax.tree.map(jnp.add, of_draws, pull_back(shares.weights)[0])
        return Totals(totals.log_likelihood + value, kernel.add(totals.sums, shares, features, columns), of_draws)

    start = Totals(jnp.zeros(()), tuple(sums.transposed() for sums in natural), draws)
    totals = shard.reduce(add_block, jax.tree.map(jnp.zeros_like, start))
    objective = operation.objective(kernel, totals.log_likelihood, start.sums, totals.sums)
    return Totals(objective, tuple(sums.transposed() for sums in totals.sums), totals.of_draws)


@jit_by_size
def score_shard(kernel: Kernel, natural: tuple[Sums, ...], origins: Origins, draws: Arrays, shard: Shard) -> Array:
    def of_block(columns: Arrays, num_rows: int) -> Array:
        log_joint = _from_statistics(kernel, natural, origins, columns, num_rows)[1]
        log_joint += 0.0 if kernel.remainder is None else _remainder(kernel, draws, columns, num_rows)
        return kernel.local(log_joint, columns).scores()

    return shard.map(of_block)


@jit_serial
def sum_for_each(kernel: Kernel, natural: tuple[Sums, ...], origins: Origins, values: Arrays, shard: Shard) -> Array:
    def add_block(totals: jax.Array, columns: Arrays, weight: Array, _: Array) -> jax.Array:
        features = _features(kernel, origins, columns, len(weight))

        def add(totals: jax.Array, index: Array, parameters: tuple[tuple[Sums, ...], Arrays]) -> jax.Array:
            log_joint = _from_statistics(kernel, parameters[0], origins, columns, len(weight), False, features)[1]
            log_joint += 0.0 if kernel.remainder is None else kernel.remainder(parameters[1], columns, len(weight))
            return totals.at[index].add(kernel.local(log_joint, columns).weighted(weight)[1] @ weight)

        return vectorized.fold(add, totals, (natural, values), len(totals))

    return shard.reduce(add_block, jnp.zeros(num_draws(values)))


@jit_by_size
def sum_base(kernel: Kernel, shard: Shard) -> Array:
    def add_block(total: jax.Array, columns: Arrays, weight: Array, _: Array) -> jax.Array:
        assert kernel.base is not None
        return total + (weight * kernel.base({}, columns, len(weight))).sum()

    return shard.reduce(add_block, jnp.zeros(()))


def inner_product(natural: tuple[Sums, ...], sums: tuple[Sums, ...]) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(jax.tree.leaves(natural), jax.tree.leaves(sums), strict=True)))


def assignment_entropy(totals: Totals, expected: Expectations) -> float:
    """With whatever else in the rows' bound no parameter touches."""
    return float(totals.log_likelihood) - inner_product(expected.natural, totals.sums)


def _features(kernel: Kernel, origins: Origins, columns: Arrays, num_rows: int) -> list[Array | None]:
    """Those that are the same under any parameters."""
    collectors = zip(kernel.collectors, origins, strict=True)
    return [None if c.is_partial else c.features(columns, origin, num_rows) for c, origin in collectors]


def _from_statistics(
    kernel: Kernel,
    natural: tuple[Sums, ...],
    origins: Origins,
    columns: Arrays,
    num_rows: int,
    starting: Array | bool = False,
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
