"""The density of the steps of sequences, from NumPyro's own log densities."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, Arrays, ByComponent, pytree, static
from ppl_em.program.density import RowDensity
from ppl_em.rows.shards import Tile
from ppl_em.structures.chains.forward_backward import ForwardBackward, Messages
from ppl_em.structures.chains.lanes import by_row


@pytree
class ChainDensity(RowDensity):
    """The density of a chain. Its `summands` do not look back at earlier steps, and those of `moves` do."""

    moves: RowDensity
    order: int = static()

    def __call__(self, values: Arrays, tile: Tile) -> ByComponent:
        return by_row(tile.lanes.map_rows(functools.partial(super().__call__, values)))

    def inferred(self, values: Arrays, tile: Tile) -> ForwardBackward:
        emitted = tile.lanes.map_rows(functools.partial(super().__call__, values))
        return ForwardBackward(tile.lanes, emitted, functools.partial(self.moves, values), self.order)

    def value_and_gradient(self, values: Arrays, fixed: Arrays, in_use: Array, tile: Tile) -> tuple[Array, Arrays]:
        """The gradient comes from Fisher's identity, as the sweeps cannot be differentiated."""
        chain = self.inferred(fixed | values, tile)
        of_rows = super().__call__
        chain = replace(chain, emitted=jnp.where(in_use[:, None], chain.emitted, -jnp.inf))

        def add(gradient: Arrays, rows: Tile, messages: Messages) -> Arrays:
            def log_joints(free: Arrays) -> tuple[Array, Array]:
                return of_rows(fixed | free, rows), self.moves(fixed | free, rows)

            _, pull_back = jax.vjp(log_joints, values)
            marginals = chain.components(messages.after), chain.pairs(rows, messages, is_path=False)
            weighted = tuple(rows.weight * each for each in marginals)
            (of_block,) = pull_back(weighted)
            return jax.tree.map(jnp.add, gradient, of_block)

        gradient = chain.lanes.reduce_rows(add, jax.tree.map(jnp.zeros_like, values), chain.smoothed.messages)
        return tile.weight @ chain.log_normalizer(), gradient
