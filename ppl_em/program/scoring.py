"""Score rows under given parameters, with the program's own density."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_hot, jit_serial, num_draws, progress, vectorized
from ppl_em.program.density import ChainDensity, Density, RowDensity
from ppl_em.program.program import Program
from ppl_em.rows.shards import Shard, Tile
from ppl_em.structures.chains.lanes import LaneShard, by_row
from ppl_em.structures.chains.structure import ChainTable


class Scorer:
    """The rows of all tables, in the model's order. `draws` have a leading axis, of length 1 for a point."""

    def __init__(self, program: Program, progress_bar: bool = False) -> None:
        self.progress_bar = progress_bar
        self.tables, self.density = program.tables, jax.device_put(Density.of(program))
        self.shards = [table.laid_out() for table in program.tables]

    def pointwise(self, draws: HostArrays) -> np.ndarray:
        """(draws, units) log likelihoods."""
        tables = range(len(self.tables))
        return np.stack([np.concatenate([self._of_units(i, values) for i in tables]) for values in self._each(draws)])

    def predictive(self, draws: HostArrays) -> list[np.ndarray]:
        """For each table, the log of each unit's mean likelihood."""

        def of_table(index: int) -> np.ndarray:
            if not isinstance(self.tables[index], ChainTable):
                return self.shards[index].log_mean(_predictive, self.density.tables[index], draws, self.progress_bar)
            each = (self._of_units(index, values) for values in self._each(draws))  # Steps are added up first.
            return functools.reduce(np.logaddexp, each) - np.log(num_draws(draws))

        return list(map(of_table, range(len(self.tables))))

    def responsibilities(self, draws: HostArrays) -> list[np.ndarray]:
        """For each table, (rows, components), averaged over the draws."""
        tables = zip(self.tables, self.shards, self.density.tables, strict=True)
        return [t.probabilities(s.log_mean(_log_responsibilities, d, draws, self.progress_bar)) for t, s, d in tables]

    def likeliest_path(self, index: int, values: HostArrays) -> np.ndarray:
        """Of a chain: each row's pair, less its oldest lag. A mixture distribution's own assignment is summed out."""
        table = self.tables[index]
        assert isinstance(table, ChainTable)
        inner = np.zeros(table.num_components // table.num_reported)
        return table.with_known_labels(
            self.shards[index].map(_likeliest_path, self.density.tables[index], values, inner)
        )

    def entropy(self, index: int, values: HostArrays) -> float:
        """Of a chain's whole path."""
        return float(self.shards[index].total(_entropy, self.density.tables[index], values))

    def _each(self, draws: HostArrays) -> Iterator[HostArrays]:
        with progress("Scoring", "draws", num_draws(draws), self.progress_bar) as advance:
            for draw in range(num_draws(draws)):
                yield {name: each[draw, ...] for name, each in draws.items()}
                advance()

    def _of_units(self, index: int, values: HostArrays) -> np.ndarray:
        if not isinstance(table := self.tables[index], ChainTable):
            return self.score(index, values)[:, 0]
        return table.by_unit(self.shards[index].map(_log_normalizer, self.density.tables[index], values))

    def sizes(self, index: int, values: HostArrays) -> np.ndarray:
        """The rows in each component of a table."""
        return self.tables[index].weights @ np.exp(self.score(index, values)[:, 1:])

    def score(self, index: int, values: HostArrays) -> np.ndarray:
        """For each row at hand of a table: its log likelihood, then the logs of its responsibilities."""
        table, scores = self.tables[index], self.shards[index].at_hand.map(_score, self.density.tables[index], values)
        scores[:, 1:] = table.pinned(scores[:, 1:], table.rows)
        return scores

    def log_joint(self, index: int, values: HostArrays) -> np.ndarray:
        """Of each row of a table and each component."""
        scores = self.score(index, values)
        return scores[:, :1] + scores[:, 1:]


@jit_hot
def _score(density: RowDensity, values: Arrays, shard: Shard) -> Array:
    return shard.map(lambda tile: density.inferred(values, tile).scores())


@jit_serial
def _log_normalizer(density: RowDensity, values: Arrays, shard: Shard) -> Array:
    return shard.map(lambda tile: density.inferred(values, tile).log_normalizer())


@jit_serial
def _likeliest_path(density: ChainDensity, values: Arrays, inner: Array, shard: Shard) -> Array:
    def of_tile(tile: Tile) -> Array:
        def summed(rows: Tile) -> Array:
            own = RowDensity.__call__(density, values, rows)
            joint = density.moves(values, rows).reshape(-1, *own.shape) + own
            return jnp.repeat(jax.nn.logsumexp(joint.reshape(-1, len(inner), rows.size), 1), len(inner), 0)

        chain = density.inferred(values, tile)
        chain = replace(chain, emitted=jnp.zeros_like(chain.emitted), moves=summed) if len(inner) > 1 else chain
        return by_row(chain.likeliest_path().messages.after).argmax(0)

    return shard.map(of_tile)


@jit_serial
def _entropy(density: ChainDensity, values: Arrays, shard: LaneShard) -> Array:
    return density.inferred(values, shard.whole).entropy()


@jit_hot
def _predictive(density: RowDensity, draws: Arrays, count: Array, shard: Shard) -> Array:
    """In logs, summed over the first `count` draws."""

    def of_tile(tile: Tile) -> Array:
        def add(total: jax.Array, index: Array, values: Arrays) -> jax.Array:
            found = density.inferred(values, tile).log_normalizer()
            return jax.lax.cond(index == 0, lambda: found, lambda: jnp.logaddexp(total, found))

        return vectorized.fold(add, jnp.zeros(tile.size), draws, count)

    return shard.map(of_tile)


@jit_serial
def _log_responsibilities(density: RowDensity, draws: Arrays, count: Array, shard: Shard) -> Array:
    """The same, but the sum needs no logs."""

    def of_tile(tile: Tile) -> Array:
        def add(total: jax.Array, _: Array, values: Arrays) -> jax.Array:
            return total + density.inferred(values, tile).weighted(jnp.ones(tile.size))[0]

        return jnp.log(vectorized.fold(add, jnp.zeros((density.num_components, tile.size)), draws, count))

    return shard.map(of_tile)
