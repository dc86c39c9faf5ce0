"""Score rows under given parameters, with the program's own density."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.compiling import jit_hot
from ppl_em.engine.shards import Rows, Shard
from ppl_em.program.density import Density, RowDensity
from ppl_em.program.reading import Program
from ppl_em.runtime import Array, Arrays, num_draws, on_all_cores, progress


class Scorer:
    """The rows of all tables, in the model's order. `draws` have a leading axis, of length 1 for a point."""

    def __init__(self, program: Program, progress_bar: bool = False) -> None:
        self.progress_bar = progress_bar
        self.tables, self.density = program.tables, jax.device_put(Density.of(program))
        self.rows = [Rows.of(table) for table in program.tables]

    def pointwise(self, draws: Arrays) -> np.ndarray:
        """(draws, rows) log likelihoods."""
        return np.stack(list(self._log_likelihoods(draws)))

    def predictive(self, draws: Arrays) -> np.ndarray:
        """The log of each row's mean likelihood."""
        return functools.reduce(np.logaddexp, self._log_likelihoods(draws)) - np.log(num_draws(draws))

    def responsibilities(self, draws: Arrays) -> list[np.ndarray]:
        """For each table, (rows, components), averaged over the draws."""

        def mean(index: int) -> np.ndarray:
            return functools.reduce(
                np.add, (np.exp(self.score(index, v)[:, 1:]) for v in self._each(draws))
            ) / num_draws(draws)

        return [mean(index) for index in range(len(self.tables))]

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
