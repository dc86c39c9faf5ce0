"""Draws from a Student-t around a peak, and the ratios that correct them to the posterior."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.compiling import jit_cold, jit_hot
from ppl_em.engine.shards import Shard
from ppl_em.engine.target import Target
from ppl_em.program.density import RowDensity
from ppl_em.runtime import Array, Arrays, on_all_cores, to_numpy

_DEGREES = 10
_BATCH_CELLS = 5_000_000  # A batch of draws cannot be interrupted, so it is kept short.


@dataclass(frozen=True, eq=False)
class Proposal:
    """In the target's unconstrained coordinates. `root @ root.T` is its scale matrix."""

    centre: np.ndarray
    root: np.ndarray

    def sample(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Positions, in mirrored pairs to steady the means, and their log densities."""
        size, pairs = len(self.centre), math.ceil(count / 2)
        noise = rng.normal(size=(pairs, size)) * np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (pairs, 1)))
        noise = np.concatenate([noise, -noise])[:count]
        normalizer = math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2) - np.linalg.slogdet(self.root)[1]
        kernel = -(_DEGREES + size) / 2 * np.log1p((noise**2).sum(1) / _DEGREES)
        return self.centre + noise @ self.root.T, normalizer - size / 2 * np.log(_DEGREES * np.pi) + kernel

    def adapted(self, positions: np.ndarray, weights: np.ndarray) -> "Proposal":
        """Moved towards the weighted draws' moments, as far as their effective number warrants."""
        white, size = np.linalg.solve(self.root, (positions - self.centre).T), len(self.centre)
        trust = 1 / (1 + 3 * size * (weights @ weights))
        shift = trust * white @ weights
        scatter = (white - shift[:, None]) * weights @ (white - shift[:, None]).T
        root = np.linalg.cholesky(trust * scatter + (1 - trust) * np.eye(size))
        return Proposal(self.centre + self.root @ shift, self.root @ root)


def evaluate(target: Target, positions: np.ndarray, on_draws: Callable[[int], object]) -> tuple[Arrays, np.ndarray]:
    """The sites' values at each position, and the log density there. Nothing of size draws x rows is held."""
    values, log_density = to_numpy(_log_priors(target, positions))
    for table, shard in zip(target.density.tables, target.shards, strict=True):
        size = int(np.clip(2 ** int(np.log2(_BATCH_CELLS / shard.weight.size / table.num_components + 1)), 1, 128))
        work = functools.partial(_on_batch, table, shard, values, size, on_draws)
        first = work(0)  # Compile once, not in every thread.
        rest = on_all_cores(work, range(size, len(positions), size))
        log_density += np.concatenate([first, *rest])[: len(positions)]
    return values, np.where(np.isfinite(log_density), log_density, -np.inf)


def _on_batch(
    table: RowDensity, shard: Shard, values: Arrays, size: int, on_draws: Callable[[int], object], start: int
) -> np.ndarray:
    batch = {name: np.take(each, range(start, start + size), 0, mode="wrap") for name, each in values.items()}
    found = np.asarray(_log_likelihoods(table, shard, batch))
    on_draws(size)
    return found


@jit_cold
def _log_priors(target: Target, positions: Array) -> tuple[Arrays, Array]:
    def at(free: Array) -> tuple[Arrays, Array]:
        log_prior, values = target.log_prior(free)
        return target.fixed | values, log_prior

    return jax.vmap(at)(positions)


@jit_hot
def _log_likelihoods(table: RowDensity, shard: Shard, draws: Arrays) -> Array:
    def at(values: Arrays) -> Array:
        def add_block(total: Array, columns: Arrays, weight: Array, _: Array) -> Array:
            return total + weight @ jax.nn.logsumexp(table(values, columns, len(weight)), 0)

        return shard.reduce(add_block, jnp.zeros(()))

    return jax.lax.map(at, draws)
