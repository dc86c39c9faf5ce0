"""Score rows under given parameters, with the program's own density."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_hot, jit_serial, num_draws, progress, vectorized
from ppl_em.program.density import Density, RowDensity
from ppl_em.program.program import Program
from ppl_em.rows.shards import Shard, Tile


class Scorer:
    """The rows of all tables, in the model's order. `draws` have a leading axis, of length 1 for a point."""

    def __init__(self, program: Program, progress_bar: bool = False) -> None:
        self.progress_bar = progress_bar
        self.tables, self.density = program.tables, jax.device_put(Density.of(program))
        self.shards = [table.laid_out() for table in program.tables]

    def pointwise(self, draws: HostArrays) -> np.ndarray:
        """(draws, rows) log likelihoods."""
        found = []
        with progress("Scoring", "draws", num_draws(draws), self.progress_bar) as advance:
            for draw in range(num_draws(draws)):
                values = {name: each[draw, ...] for name, each in draws.items()}
                found.append(np.concatenate([self.score(index, values)[:, 0] for index in range(len(self.tables))]))
                advance()
        return np.stack(found)

    def predictive(self, draws: HostArrays) -> list[np.ndarray]:
        """For each table, the log of each row's mean likelihood."""
        return self._averaged(_predictive, draws)

    def responsibilities(self, draws: HostArrays) -> list[np.ndarray]:
        """For each table, (rows, components), averaged over the draws."""
        found = zip(self.tables, self._averaged(_log_responsibilities, draws), strict=True)
        return [table.probabilities(each) for table, each in found]

    def _averaged(self, function: Callable[..., Array], draws: HostArrays) -> list[np.ndarray]:
        tables = zip(self.shards, self.density.tables, strict=True)
        return [shards.log_mean(function, density, draws, self.progress_bar) for shards, density in tables]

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
