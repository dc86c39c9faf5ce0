"""The density of the steps of sequences, from NumPyro's own log densities."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, Arrays, ByComponent, pytree, static
from ppl_em.program.density import RowDensity
from ppl_em.rows.shards import Tile
from ppl_em.structures.chains.forward_backward import Chain, Messages
from ppl_em.structures.chains.lanes import by_row


@pytree
class ChainDensity(RowDensity):
    """Its own summands are those that do not look back."""

    moves: RowDensity
    order: int = static()

    def __call__(self, values: Arrays, tile: Tile) -> ByComponent:
        return by_row(tile.lanes.map_rows(functools.partial(super().__call__, values)))

    def inferred(self, values: Arrays, tile: Tile) -> Chain:
        emitted = tile.lanes.map_rows(functools.partial(super().__call__, values))
        return Chain(tile.lanes, emitted, functools.partial(self.moves, values), self.order)

    def value_and_gradient(self, values: Arrays, fixed: Arrays, in_use: Array, tile: Tile) -> tuple[Array, Arrays]:
        """By Fisher's identity, as the sweeps cannot be differentiated."""
        chain, of_rows = self.inferred(fixed | values, tile), super().__call__
        chain = replace(chain, emitted=jnp.where(in_use[:, None], chain.emitted, -jnp.inf))

        def add(gradient: Arrays, rows: Tile, messages: Messages) -> Arrays:
            _, pull_back = jax.vjp(lambda each: (of_rows(fixed | each, rows), self.moves(fixed | each, rows)), values)
            weights = chain.components(messages.after), chain.pairs(rows, messages, False)
            return jax.tree.map(jnp.add, gradient, *pull_back(tuple(rows.weight * each for each in weights)))

        gradient = chain.lanes.reduce_rows(add, jax.tree.map(jnp.zeros_like, values), chain.smoothed.messages)
        return tile.weight @ chain.log_normalizer(), gradient
