"""Score rows under given parameters, with the program's own density."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import vectorized
from ppl_em.backend.compiling import jit_hot
from ppl_em.backend.runtime import Array, Arrays, num_draws, on_all_cores, progress
from ppl_em.program.density import Density, RowDensity
from ppl_em.program.reading import Program
from ppl_em.rows.dask_rows import Stream
from ppl_em.rows.shards import Rows, Shard

_BATCH = 32
_BATCH_CELLS = 2**20


class Scorer:
    """The rows of all tables, in the model's order. `draws` have a leading axis, of length 1 for a point."""

    def __init__(self, program: Program, progress_bar: bool = False) -> None:
        self.progress_bar = progress_bar
        self.tables, self.density = program.tables, jax.device_put(Density.of(program))
        self.rows = [Rows.of(table) for table in program.tables]

    def pointwise(self, draws: Arrays) -> np.ndarray:
        """(draws, rows) log likelihoods."""
        return np.stack(list(self._log_likelihoods(draws)))

    def predictive(self, draws: Arrays) -> Any:
        """The log of each row's mean likelihood."""
        return np.concatenate([self._averaged(index, _predictive, draws) for index in range(len(self.tables))])

    def responsibilities(self, draws: Arrays) -> list[Any]:
        """For each table, (rows, components), averaged over the draws."""
        return [t.probabilities(self._averaged(i, _log_responsibilities, draws)) for i, t in enumerate(self.tables)]

    def _averaged(self, index: int, function: Callable[..., Array], draws: Arrays) -> Any:
        """The log of a mean over the draws. Only the result is held, and for Dask data not even that."""
        table, density, count = self.tables[index], self.density.tables[index], num_draws(draws)
        if table.whole and table.whole.columns:
            stream = Stream(table.whole.columns, table.whole.weights, table.width)
            return stream.map(function, density, draws, count) - np.log(count)
        # A batch cannot be interrupted, so it is kept short. Its shape is fixed, so that it is compiled once.
        rows, size = self.rows[index], int(np.clip(_BATCH_CELLS // self.rows[index].shards[0].weight.size, 1, _BATCH))
        with progress("Scoring", "draws", count * len(rows.shards), self.progress_bar) as advance:

            def of_shard(shard: Shard) -> np.ndarray:
                total: Any = -np.inf
                for start in range(0, count, size):
                    batch = {
                        name: each.take(range(start, start + size), 0, mode="wrap") for name, each in draws.items()
                    }
                    found = np.asarray(function(density, batch, min(size, count - start), shard))
                    with np.errstate(invalid="ignore"):
                        total = np.logaddexp(total, found) if start else found
                    advance(min(size, count - start))
                return total - np.log(count)

            return rows.joined(on_all_cores(of_shard, rows.shards))

    def sizes(self, index: int, values: Arrays) -> np.ndarray:
        """The rows in each component of a table."""
        return self.tables[index].weights @ np.exp(self.score(index, values)[:, 1:])

    def score(self, index: int, values: Arrays) -> np.ndarray:
        """For each row of a table: its log likelihood, then the logs of its responsibilities."""
        rows, work = self.rows[index], functools.partial(_score, self.density.tables[index], values)
        scores = rows.joined(on_all_cores(work, rows.shards))
        scores[:, 1:] = self.tables[index].pinned(scores[:, 1:])
        return scores

    def log_joint(self, index: int, values: Arrays) -> np.ndarray:
        """Of each row of a table and each component."""
        scores = self.score(index, values)
        return scores[:, :1] + scores[:, 1:]

    def _log_likelihoods(self, draws: Arrays) -> Iterator[np.ndarray]:
        for values in self._each(draws):
            yield np.concatenate([self.score(index, values)[:, 0] for index in range(len(self.tables))])

    def _each(self, draws: Arrays) -> Iterator[Arrays]:
        with progress("Scoring", "draws", num_draws(draws), self.progress_bar) as advance:
            for index in range(num_draws(draws)):
                yield {name: draw[index, ...] for name, draw in draws.items()}
                advance()


@jit_hot
def _score(density: RowDensity, values: Arrays, shard: Shard) -> Array:
    def of_block(columns: Arrays, num_rows: int) -> Array:
        log_joint = density(values, columns, num_rows)
        log_likelihood = jax.nn.logsumexp(log_joint, 0, keepdims=True)
        return jnp.concatenate([log_likelihood, log_joint - log_likelihood])

    return shard.map(of_block)


@jit_hot
def _predictive(density: RowDensity, draws: Arrays, count: Array, shard: Shard) -> Array:
    return _summed_over_draws(lambda log_joint: jax.nn.logsumexp(log_joint, 0), density, draws, count, shard)


@jit_hot
def _log_responsibilities(density: RowDensity, draws: Arrays, count: Array, shard: Shard) -> Array:
    return _summed_over_draws(lambda log_joint: jax.nn.log_softmax(log_joint, 0), density, draws, count, shard)


def _summed_over_draws(
    score: Callable[[Array], Array], density: RowDensity, draws: Arrays, count: Array, shard: Shard
) -> Array:
    """In logs, over the first `count` draws."""

    def of_block(columns: Arrays, num_rows: int) -> Array:
        def add(total: Array, index: Array, values: Arrays) -> Array:
            found = score(density(values, columns, num_rows))
            return jax.lax.cond(index == 0, lambda: found, lambda: jnp.logaddexp(total, found))

        shape = jax.eval_shape(score, jax.ShapeDtypeStruct((density.num_components, num_rows), float)).shape
        return vectorized.fold(add, jnp.zeros(shape), draws, count)

    return shard.map(of_block)
