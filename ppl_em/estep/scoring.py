"""Score rows under given parameters, with the program's own density."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_hot, num_draws, progress, vectorized
from ppl_em.local.inference import LocalInference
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
    return _summed_over_draws(density.local.log_normalizer, density, draws, count, shard)


@jit_hot
def _log_responsibilities(density: RowDensity, draws: Arrays, count: Array, shard: Shard) -> Array:
    return _summed_over_draws(density.local.log_marginals, density, draws, count, shard)


def _summed_over_draws(
    score: Callable[[LocalInference], Array], density: RowDensity, draws: Arrays, count: Array, shard: Shard
) -> Array:
    """In logs, over the first `count` draws."""

    def of_tile(tile: Tile) -> Array:
        def add(total: jax.Array, index: Array, values: Arrays) -> jax.Array:
            found = score(density.inferred(values, tile))
            return jax.lax.cond(index == 0, lambda: found, lambda: jnp.logaddexp(total, found))

        blank = density.local(jnp.zeros((density.num_components, tile.size)), tile.columns)
        shape = jax.eval_shape(lambda: score(blank)).shape
        return vectorized.fold(add, jnp.zeros(shape), draws, count)

    return shard.map(of_tile)
