"""The compiled E-step: one pass over the rows, two matrix products around local inference."""

import functools
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, ByComponent, Scalar, jit_by_size, jit_serial, num_draws, vectorized
from ppl_em.derive.terms import Sums
from ppl_em.estep import nested
from ppl_em.estep.kernels import Kernel, Shares, Winners
from ppl_em.estep.operations import Operation
from ppl_em.local.integrals import Seeding
from ppl_em.mstep.bound import Expectations, Origins
from ppl_em.program.density import RowDensity
from ppl_em.rows.shards import Shard, Tile


class Totals(NamedTuple):
    log_likelihood: Scalar
    sums: tuple[Sums, ...]
    of_draws: dict[str, Annotated[Array, "draws *site"]]  # The gradient of the remainder.


class Ranks(NamedTuple):
    """Of each row: a component, the best of the others, and their log joints without the base."""

    label: np.ndarray
    rival: np.ndarray
    of_label: np.ndarray
    of_rival: np.ndarray


class Parameters(NamedTuple):
    """What a pass over one table needs of the sites."""

    natural: tuple[Sums, ...]
    origins: Origins
    draws: dict[str, Annotated[Array, "draws *site"]]  # Of the numerical sites, for the remainder.
    seeding: Seeding | None = None


def summed(kernel: Kernel, operation: Operation, given: Parameters, certainty: Array, shard: Shard) -> Totals:
    starting = certainty > 0

    def add_tile(totals: Totals, tile: Tile) -> Totals:
        features, log_joint = _first_product(kernel, given, tile, _features(kernel, given.origins, tile), starting)
        if kernel.remainder is not None:
            remainder, pull_back = jax.vjp(lambda draws: _remainder(kernel.remainder, draws, tile), given.draws)
            log_joint += remainder
        shares, of_rows = operation.shares(kernel, log_joint, tile, certainty)
        value, of_draws = of_rows @ tile.weight, totals.of_draws
        if kernel.remainder is not None:
            value = jnp.where(starting, _labelled_total(shares, log_joint), value)
            of_draws = jax.tree.map(jnp.add, of_draws, pull_back(shares.weights)[0])
        return Totals(totals.log_likelihood + value, kernel.add(totals.sums, shares, features, tile.columns), of_draws)

    def add_units(totals: Totals, tile: Tile) -> Totals:
        manner = nested.Manner(None, given.seeding, starting)
        of_parameters = functools.partial(nested.log_joint, kernel, given.origins, tile, manner)
        log_joint, pull_back = jax.vjp(of_parameters, given.natural, given.draws)
        shares, of_rows = operation.shares(kernel, log_joint, tile, certainty)
        value = jnp.where(starting, _labelled_total(shares, log_joint), of_rows @ tile.weight)
        sums, of_draws = pull_back(shares.weights)
        return jax.tree.map(jnp.add, totals, Totals(value, tuple(each.transposed() for each in sums), of_draws))

    start = Totals(jnp.zeros(()), tuple(sums.transposed() for sums in given.natural), given.draws)
    totals = shard.reduce(add_units if kernel.level else add_tile, jax.tree.map(jnp.zeros_like, start))
    objective = operation.objective(kernel, totals.log_likelihood, start.sums, totals.sums)
    return Totals(objective, tuple(sums.transposed() for sums in totals.sums), totals.of_draws)


sum_shard = jit_by_size(summed, is_hot=lambda kernel: kernel.remainder is None and not kernel.level)


def drawn(kernel: Kernel, given: Parameters, key: Array, shard: Shard, has_repeats: bool) -> tuple[Sums, ...]:
    """The sums under one draw of all that is hidden in the rows. It `has_repeats` if a frequency is over 1."""

    def add_tile(carried: tuple[Array, tuple[Sums, ...]], tile: Tile) -> tuple[Array, tuple[Sums, ...]]:
        key, of_cells, of_components = jax.random.split(carried[0], 3)
        features, log_joint = _first_product(kernel, given, tile, _features(kernel, given.origins, tile), key=of_cells)
        local = kernel.local(log_joint + _remainder(kernel.remainder, given.draws, tile), tile.columns)
        # A row with no density must spoil the sums, or it would be given a component all the same.
        frequency = tile.weight + jnp.where(tile.weight > 0, 0 * local.log_joint.max(0), 0.0)
        if has_repeats:
            shares = Shares(local.draw_counts(of_components, frequency))
        else:
            shares = Winners.of(local.draw(of_components), frequency, kernel.num_components)
        return key, kernel.add(carried[1], shares, features, tile.columns)

    def add_units(carried: tuple[Array, tuple[Sums, ...]], tile: Tile) -> tuple[Array, tuple[Sums, ...]]:
        key, below, of_components = jax.random.split(carried[0], 3)
        of_parameters = functools.partial(nested.log_joint, kernel, given.origins, tile, nested.Manner(below))
        log_joint, pull_back = jax.vjp(of_parameters, given.natural, given.draws)
        frequency = tile.weight + jnp.where(tile.weight > 0, 0 * log_joint.max(0), 0.0)
        shares = Winners.of(kernel.local(log_joint, tile.columns).draw(of_components), frequency, len(log_joint))
        sums = tuple(each.transposed() for each in pull_back(shares.weights)[0])
        return key, jax.tree.map(jnp.add, carried[1], sums)

    start = jax.tree.map(jnp.zeros_like, tuple(sums.transposed() for sums in given.natural))
    return tuple(sums.transposed() for sums in shard.reduce(add_units if kernel.level else add_tile, (key, start))[1])


@jit_by_size
def score_shard(kernel: Kernel, given: Parameters, shard: Shard) -> Array:
    return shard.map(lambda tile: kernel.local(_log_joint(kernel, given, tile), tile.columns).scores())


@jit_by_size
def rank_shard(kernel: Kernel, given: Parameters, noise: ByComponent, shard: Shard) -> Array:
    """For each row, the fields of `Ranks`. One with no label takes the component that is best once `noise` is added."""

    def of_tile(tile: Tile) -> Array:
        log_joint, components = _log_joint(kernel, given, tile), np.arange(float(len(noise)))[:, None]
        log_joint = jnp.where(jnp.isnan(log_joint), -jnp.inf, log_joint)

        def best(values: Array) -> Array:  # XLA's argmax is not vectorized.
            return jnp.where(_is_greatest(values), components, 0.0).max(0)

        label = jnp.where(tile.labels < 0, best(log_joint + noise), tile.labels)
        own, others = (jnp.where(mask, log_joint, -jnp.inf) for mask in (components == label, components != label))
        return jnp.stack([label, best(others), own.max(0), others.max(0)])

    return shard.map(of_tile)


@jit_by_size
def survey_shard(kernel: Kernel, given: Parameters, shard: Shard) -> Array:
    """For each row: its greatest log joint, with the base, and that one's lead. With no weight, both are inf."""

    def of_tile(tile: Tile) -> Array:
        log_joint, base = _log_joint(kernel, given, tile), 0.0 if kernel.base is None else kernel.base({}, tile)[0]
        best = log_joint.max(0)
        lead = best - jnp.where(_is_greatest(log_joint), -jnp.inf, log_joint).max(0)
        return jnp.where(tile.weight > 0, jnp.stack([best + base, lead]), jnp.inf).astype(jnp.float32)

    return shard.map(of_tile)


@jit_serial
def sum_for_each(kernel: Kernel, batch: Parameters, shard: Shard) -> Array:
    """Each of the draws has natural parameters of its own."""

    def add_tile(totals: jax.Array, tile: Tile) -> jax.Array:
        features = [] if kernel.level else _features(kernel, batch.origins, tile)

        def add(totals: jax.Array, index: Array, one: Parameters) -> jax.Array:
            one = one._replace(origins=batch.origins)
            if kernel.level:
                log_joint = _log_joint(kernel, one._replace(draws=jax.tree.map(lambda v: v[None], one.draws)), tile)
            else:
                log_joint = _first_product(kernel, one, tile, features)[1]
                log_joint += 0.0 if kernel.remainder is None else kernel.remainder(one.draws, tile)
            return totals.at[index].add(kernel.local(log_joint, tile.columns).weighted(tile.weight)[1] @ tile.weight)

        return vectorized.fold(add, totals, batch._replace(origins=()), len(totals))

    return shard.reduce(add_tile, jnp.zeros(num_draws(batch.draws)))


@jit_by_size
def sum_base(kernel: Kernel, shard: Shard) -> Array:
    def add_tile(total: jax.Array, tile: Tile) -> jax.Array:
        assert kernel.base is not None
        return total + (tile.weight * kernel.base({}, tile)).sum()

    return shard.reduce(add_tile, jnp.zeros(()))


def inner_product(natural: tuple[Sums, ...], sums: tuple[Sums, ...]) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(jax.tree.leaves(natural), jax.tree.leaves(sums), strict=True)))


def assignment_entropy(totals: Totals, expected: Expectations) -> float:
    """With whatever else in the rows' bound no parameter touches."""
    return float(totals.log_likelihood) - inner_product(expected.natural, totals.sums)


def _features(kernel: Kernel, origins: Origins, tile: Tile) -> list[Array | None]:
    """Those that are the same under any parameters."""
    collectors = zip(kernel.collectors, origins, strict=True)
    return [None if collector.is_partial else collector.features(tile, origin) for collector, origin in collectors]


def _first_product(
    kernel: Kernel,
    given: Parameters,
    tile: Tile,
    features: list[Array | None],
    starting: Array | bool = False,
    key: Array | None = None,
) -> tuple[list[Array | None], ByComponent]:
    """All the features, and the log joint that the statistics give. A `key` draws the missing cells."""
    features, log_joint = list(features), jnp.zeros((kernel.num_components, tile.size))
    for index, (collector, natural) in enumerate(zip(kernel.collectors, given.natural, strict=True)):
        if collector.is_partial:
            own = None if key is None else jax.random.fold_in(key, index)
            features[index], entropy = collector.completed_features(tile, given.origins[index], natural, starting, own)
            log_joint += entropy
        log_joint += collector.log_joint(natural, features[index], tile.columns)
    return features, log_joint


def _log_joint(kernel: Kernel, given: Parameters, tile: Tile) -> ByComponent:
    if kernel.level:
        return nested.log_joint(kernel, given.origins, tile, nested.Manner(), given.natural, given.draws)
    log_joint = _first_product(kernel, given, tile, _features(kernel, given.origins, tile))[1]
    return log_joint + _remainder(kernel.remainder, given.draws, tile)


def _labelled_total(shares: Shares, log_joint: ByComponent) -> Array:
    return jnp.where(shares.weights != 0, shares.weights * log_joint, 0.0).sum()


def _is_greatest(values: ByComponent) -> ByComponent:
    """With room for XLA to compute them twice, and round them two ways."""
    return values >= values.max(0) - 1e-12 * (1 + jnp.abs(values.max(0)))


def _remainder(density: RowDensity | None, draws: Arrays, tile: Tile) -> Array:
    if density is None:
        return np.zeros(())
    return jax.vmap(lambda draw: density(draw, tile), axis_size=None if draws else 1)(draws).mean(0)
