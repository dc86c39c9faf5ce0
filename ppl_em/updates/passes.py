"""The compiled E-step: one pass over the rows, two matrix products around local inference."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, ByComponent, by_size, jit_serial, num_draws, vectorized
from ppl_em.program.local_inference import LocalInference
from ppl_em.rows.shards import Shard, Tile
from ppl_em.updates.bound import Expectations
from ppl_em.updates.kernels import Kernel, Parameters, Totals
from ppl_em.updates.operations import Operation
from ppl_em.updates.terms import Sums

_seldom = functools.partial(by_size, num_calls=10)  # A search makes only a few of these passes.


class Ranks(NamedTuple):
    """Each row's component, the best of the others, and their log joints without the base."""

    label: np.ndarray
    rival: np.ndarray
    of_label: np.ndarray
    of_rival: np.ndarray


def summed(kernel: Kernel, operation: Operation, given: Parameters, certainty: Array, shard: Shard) -> Totals:
    """Run the pass over one shard, a tile at a time."""
    add_tile = functools.partial(kernel.summed, operation, given, certainty)
    start = Totals(jnp.zeros(()), tuple(sums.transposed() for sums in given.natural), given.draws)
    totals = shard.reduce(add_tile, jax.tree.map(jnp.zeros_like, start))
    objective = operation.objective(kernel, totals.log_likelihood, start.sums, totals.sums)
    return Totals(objective, tuple(sums.transposed() for sums in totals.sums), totals.draw_gradients)


sum_shard = by_size(summed, is_hot=lambda kernel: kernel.is_hot)
sum_shard_seldom = _seldom(summed)


def drawn(kernel: Kernel, given: Parameters, key: Array, shard: Shard, has_repeats: bool) -> tuple[Sums, ...]:
    """Sum the statistics under one draw of all that is hidden. `has_repeats` says if any row's frequency is over 1."""

    def add_tile(carried: tuple[Array, tuple[Sums, ...]], tile: Tile) -> tuple[Array, tuple[Sums, ...]]:
        key, sums = carried
        key, own = jax.random.split(key)
        return key, kernel.drawn(given, own, has_repeats, sums, tile)

    start = jax.tree.map(jnp.zeros_like, tuple(sums.transposed() for sums in given.natural))
    _, totals = shard.reduce(add_tile, (key, start))
    return tuple(sums.transposed() for sums in totals)


@_seldom
def score_shard(kernel: Kernel, given: Parameters, shard: Shard) -> Array:
    """Return each row's log likelihood, with the base, followed by its log marginals."""

    def of_tile(tile: Tile) -> Array:
        scores = jnp.asarray(_inferred(kernel, given, tile).scores())
        return scores if kernel.base is None else scores.at[0].add(kernel.base({}, tile)[0])

    return shard.map(of_tile)


@_seldom
def rank_shard(kernel: Kernel, given: Parameters, noise: ByComponent, shard: Shard) -> Array:
    """Return the fields of `Ranks` for each row. An unlabelled row takes its best component once `noise` is added."""

    def of_tile(tile: Tile) -> Array:
        log_joint = _inferred(kernel, given, tile).as_independent()
        components = np.arange(float(len(noise)))[:, None]
        log_joint = jnp.where(jnp.isnan(log_joint), -jnp.inf, log_joint)

        def best(values: Array) -> Array:  # XLA's argmax is not vectorized.
            return jnp.where(_is_greatest(values), components, 0.0).max(0)

        label = jnp.where(tile.labels < 0, best(log_joint + noise), tile.labels)
        is_own = components == label
        is_other = components != label
        own = jnp.where(is_own, log_joint, -jnp.inf)
        others = jnp.where(is_other, log_joint, -jnp.inf)
        return jnp.stack([label, best(others), own.max(0), others.max(0)])

    return shard.map(of_tile)


@_seldom
def survey_shard(kernel: Kernel, given: Parameters, shard: Shard) -> Array:
    """Return each row's greatest log joint, with the base, and its lead over the next.

    Both are inf for a row of no weight, so that a search for the lowest passes it over.
    """

    def of_tile(tile: Tile) -> Array:
        log_joint = _inferred(kernel, given, tile).as_independent()
        base = 0.0 if kernel.base is None else kernel.base({}, tile)[0]
        best = log_joint.max(0)
        lead = best - jnp.where(_is_greatest(log_joint), -jnp.inf, log_joint).max(0)
        return jnp.where(tile.weight > 0, jnp.stack([best + base, lead]), jnp.inf).astype(jnp.float32)

    return shard.map(of_tile)


@jit_serial
def sum_for_each(kernel: Kernel, batch: Parameters, shard: Shard) -> Array:
    """Sum the shard's log likelihood for each draw in the batch. Each draw has natural parameters of its own."""

    def add_tile(totals: jax.Array, tile: Tile) -> jax.Array:
        infer = kernel.inference(batch.origins, tile)

        def add(totals: jax.Array, index: Array, one: Parameters) -> jax.Array:
            draws = jax.tree.map(lambda each: each[None], one.draws)
            local = infer(one._replace(origins=batch.origins, draws=draws))
            _, log_normalizer = local.weighted(tile.weight)
            return totals.at[index].add(log_normalizer @ tile.weight)

        return vectorized.fold(add, totals, batch._replace(origins=()), len(totals))

    return shard.reduce(add_tile, jnp.zeros(num_draws(batch.draws)))


@_seldom
def sum_base(kernel: Kernel, shard: Shard) -> Array:
    def add_tile(total: jax.Array, tile: Tile) -> jax.Array:
        assert kernel.base is not None
        return total + (tile.weight * kernel.base({}, tile)).sum()

    return shard.reduce(add_tile, jnp.zeros(()))


def inner_product(natural: tuple[Sums, ...], sums: tuple[Sums, ...]) -> float:
    """Compute `kernels.bound_of` in NumPy, for use outside compiled code."""
    return float(sum(np.vdot(a, b) for a, b in zip(jax.tree.leaves(natural), jax.tree.leaves(sums), strict=True)))


def assignment_entropy(totals: Totals, expected: Expectations) -> float:
    """Return the assignments' entropy, plus whatever else in the rows' bound no parameter touches."""
    return float(totals.log_likelihood) - inner_product(expected.natural, totals.sums)


def _inferred(kernel: Kernel, given: Parameters, tile: Tile) -> LocalInference:
    return kernel.inference(given.origins, tile)(given)


def _is_greatest(values: ByComponent) -> ByComponent:
    """Mark each row's greatest values, with room for XLA to compute them twice and round them two ways."""
    return values >= values.max(0) - 1e-12 * (1 + jnp.abs(values.max(0)))
