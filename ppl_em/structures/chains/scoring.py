"""The scores of sequences: each one's likelihood, its paths, and expectations given the whole of it."""

import functools
from collections.abc import Collection
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_either, jit_hot, jit_serial, num_draws, on_all_cores, on_host
from ppl_em.backend.randomness import quick_key
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.nodes import Function
from ppl_em.program.density import RowDensity, density_of
from ppl_em.program.program import Program
from ppl_em.program.scoring import TableScorer, averaged, each_draw, stacked_draws
from ppl_em.rows.shards import Shard, Tile
from ppl_em.structures.chains.density import ChainDensity
from ppl_em.structures.chains.forward_backward import Messages
from ppl_em.structures.chains.lanes import LaneShard, by_row
from ppl_em.structures.chains.steps import Steps


class ChainScorer(TableScorer):
    """The scores of a chain's units.

    Paths and their entropy are those at one value of the parameters, as they cannot be averaged over draws.
    """

    def __init__(self, steps: Steps, progress_bar: bool) -> None:
        super().__init__(steps.table, progress_bar)
        self._steps = steps

    def of_units(self, values: HostArrays) -> np.ndarray:
        return self.table.structure.by_unit(self.shards.map(_log_normalizer, self.density, values))

    def predictive(self, draws: HostArrays) -> np.ndarray:
        """A sequence's steps are added up before the draws are averaged."""
        by_draw = map(self.sized_for(draws).of_units, each_draw(draws, self.progress_bar))
        return functools.reduce(np.logaddexp, by_draw) - np.log(num_draws(draws))

    def filtered(self, draws: HostArrays) -> np.ndarray:
        if lasting := self._steps.description.lasting:
            raise UnsupportedModel(
                f"filtered gives a row for each step, and {quoted(list(lasting))} has one for each sequence. Pass the"
                " steps so far to responsibilities."
            )
        density = self.sized_for(draws).density
        total = np.zeros(())
        for values in each_draw(draws, self.progress_bar):
            log_pairs = self.shards.map(_log_pairs, density, density, values)
            total = total + np.exp(log_pairs).reshape(len(log_pairs), -1, self.table.num_components).sum(1)
        with np.errstate(divide="ignore"):
            return self.table.probabilities(np.log(total))

    def log_predicted_pairs(self, values: HostArrays, given: Collection[str]) -> np.ndarray:
        """The log probability of each pair, given the earlier steps and only these observed sites of its own step."""
        table = self.table
        unseen = table.data.keys() - {*given, *table.label_sites}
        without = table.with_pieces(lambda pieces: tuple(each for each in pieces if each.site not in unseen))
        return self.shards.map(_log_pairs, self.density, density_of(without), values)

    def for_hard_em(self, responsibilities: np.ndarray, params: HostArrays) -> np.ndarray:
        """The indicators of the likeliest path, with NaN in the rows that have no density.

        The likeliest state of each step would not do, as those states may not form a possible path.
        """
        count = self.table.num_components
        on_path = np.eye(count)[self._likeliest_path(params) % count]
        return on_path + 0 * responsibilities  # The product keeps any NaN.

    def likeliest(
        self, program: Program, responsibilities: np.ndarray, draws: HostArrays, params: HostArrays
    ) -> HostArrays:
        return self._steps.assignments(self._hidden_shapes(program), self._likeliest_path(params))

    def hidden_draws(self, program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        """Each draw is a whole path."""
        shapes = self._hidden_shapes(program)
        density = self.sized_for(draws).density
        paths = (self._drawn_path(density, values, rng) for values in each_draw(draws, self.progress_bar))
        return stacked_draws([self._steps.assignments(shapes, path) for path in paths])

    @property
    def num_reported_rows(self) -> int:
        return len(self._steps.reported_rows)

    def entropy(self, reported: np.ndarray, params: HostArrays) -> float:
        return float(self.shards.total(_entropy, self.density, params))

    def mean_given(self, function: Function, values: HostArrays) -> np.ndarray:
        return self.shards.map(_mean, self.density, function, values)

    def _likeliest_path(self, values: HostArrays) -> np.ndarray:
        """Each row's pair, less its oldest lag. A mixture distribution's own assignment is summed out."""
        inner = np.zeros(self.table.num_components // self.table.num_reported)
        path = self.shards.map(_likeliest_path, self.density, values, inner)
        return self._steps.with_known_labels(path)

    def _drawn_path(self, density: RowDensity, values: HostArrays, rng: np.random.Generator) -> np.ndarray:
        """Each row's pair, less its oldest lag, on a path from the posterior."""
        keyed = [(quick_key(rng), part) for part in self.shards.parts]
        path = self.shards.joined(on_all_cores(lambda each: _drawn_path(density, values, *each), keyed))
        self._require_density(path >= 0)
        return self._steps.with_known_labels(path)

    def _hidden_shapes(self, program: Program) -> dict[str, tuple[int, ...]]:
        """The shape of each hidden site that the model declares in this chain."""
        hidden = [site for site in program.sites.values() if site.is_hidden and site.name in self.table.axes]
        return {site.name: site.value.shape for site in hidden}


@jit_either(on_host, jit_serial)
def _log_normalizer(density: RowDensity, values: Arrays, shard: Shard) -> Array:
    return shard.map(lambda tile: density.inferred(values, tile).log_normalizer())


@jit_either(on_host, jit_serial)
def _log_pairs(density: ChainDensity, of_own_step: ChainDensity, values: Arrays, shard: Shard) -> Array:
    """The log probability of each pair, with the earlier steps under `density` and its own under `of_own_step`."""

    def of_tile(tile: Tile) -> Array:
        return of_own_step.inferred(values, tile).log_pairs_after(density.inferred(values, tile).forward_messages)

    return shard.map(of_tile)


@jit_either(on_host, jit_serial)
def _likeliest_path(density: ChainDensity, values: Arrays, inner: Array, shard: Shard) -> Array:
    """The memory after each row, on the likeliest path.

    Only the length of `inner` matters: it is the number of joint values of the assignments that are summed out.
    """

    def of_tile(tile: Tile) -> Array:
        def summed(rows: Tile) -> Array:
            own = RowDensity.__call__(density, values, rows)
            joint = density.moves(values, rows).reshape(-1, *own.shape) + own
            marginal = jax.nn.logsumexp(joint.reshape(-1, len(inner), rows.size), 1)
            return jnp.repeat(marginal, len(inner), 0)

        chain = density.inferred(values, tile)
        if len(inner) > 1:
            chain = replace(chain, emitted=jnp.zeros_like(chain.emitted), moves=summed)
        return by_row(chain.likeliest_path().messages.after).argmax(0)

    return shard.map(of_tile)


@jit_either(on_host, jit_serial)
def _drawn_path(density: ChainDensity, values: Arrays, key: Array, shard: Shard) -> Array:
    """The memory after each row on a drawn path, or -1 in a row that has no density."""

    def of_tile(tile: Tile) -> Array:
        chain = density.inferred(values, tile)
        memories = by_row(chain.drawn_path(key).messages.after).argmax(0)
        return jnp.where(jnp.isfinite(chain.log_normalizer()), memories, -1)

    return shard.map(of_tile)


@jit_either(on_host, jit_serial)
def _entropy(density: ChainDensity, values: Arrays, shard: LaneShard) -> Array:
    return density.inferred(values, shard.whole).entropy()


@jit_either(on_host, jit_hot)
def _mean(density: ChainDensity, function: Function, values: Arrays, shard: Shard) -> Array:
    def of_tile(tile: Tile) -> Array:
        chain = density.inferred(values, tile)

        def of_rows(rows: Tile, messages: Messages) -> Array:
            return averaged(function, values, rows, density.moves.choices, chain.pairs(rows, messages, is_path=False))

        return by_row(tile.lanes.map_rows(of_rows, chain.smoothed.messages))

    return shard.map(of_tile)
