"""The commonest chain, in probabilities: it looks one step back, by one of a few matrices that have no zeros.

A step is then a product of matrices, and takes an exponential for each component in place of one for each pair.
"""

import functools
from dataclasses import dataclass
from typing import Annotated

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, ByComponent, ByRow, vectorized
from ppl_em.local.chain import ByMemory, Chain, Messages
from ppl_em.local.sweeps import sweep
from ppl_em.rows.lanes import LINK, ByStep
from ppl_em.rows.shards import Tile

# With this floor under a move's odds, whatever underflows is too small to change a sum.
_LEAST_ODDS = 1e-140


@dataclass(frozen=True)
class ScaledChain(Chain):
    """The likeliest path needs logarithms, and is left to a plain `Chain`."""

    log_moves: Annotated[Array, "matrices memories components"]
    column: str | None  # That says which matrix each row takes, if there are several.

    def counts(self, tile: Tile, messages: Messages, is_path: bool) -> Annotated[Array, "matrices*memories components"]:
        """The weighted totals of `pairs`, for each matrix."""
        if is_path:
            return self._spread(tile, self._on_path(tile, messages)) @ (messages.after * tile.weight).T
        before = self._spread(tile, self._entering(tile, messages.before))
        return self._odds * (before @ (messages.after * tile.weight / (self._odds.T @ before)).T)

    @functools.cached_property
    def _peaks(self) -> Array:
        return self.log_moves.max((1, 2))

    @functools.cached_property
    def _odds(self) -> Array:
        odds = jnp.maximum(jnp.exp(self.log_moves - self._peaks[:, None, None]), _LEAST_ODDS)
        return odds.reshape(-1, self.num_components)

    @functools.cached_property
    def _filtered(self) -> tuple[ByStep, ByStep]:
        odds, peaks = self._odds, self._peaks

        def step(before: ByMemory, item: tuple[Tile, ByComponent]) -> tuple[ByMemory, ByRow]:
            tile, emitted = item
            peak = emitted.max(0)
            after = (odds.T @ self._spread(tile, self._entering(tile, before))) * vectorized.exp(emitted - peak)
            total = after.sum(0)
            peak += peaks[0] if self.column is None else jnp.where(self._takes(tile), peaks[:, None], 0.0).sum(0)
            return after * (1 / total), peak + vectorized.log(total)

        guess = jnp.full(self.emitted.shape[1:], 1 / self.num_components)
        return sweep(step, guess, (self.lanes.tiles, self.emitted), _LEAST_ODDS)

    def _entering(self, tile: Tile, before: ByMemory) -> ByMemory:
        return jnp.where(tile.columns[LINK], before, 1 / self.num_components)

    def _probabilities(self, before: ByMemory) -> ByMemory:
        return before

    def _earlier(self, tile: Tile, before: ByMemory, after: ByMemory) -> ByMemory:
        spread = self._spread(tile, before)
        return (spread * (self._odds @ (after / (self._odds.T @ spread)))).reshape(-1, *before.shape).sum(0)

    def _takes(self, tile: Tile) -> Array:
        return tile.columns[str(self.column)] == np.arange(len(self.log_moves), dtype=np.int32)[:, None]

    def _spread(self, tile: Tile, memories: ByMemory) -> Annotated[Array, "matrices*memories rows"]:
        """Zero but in the place of each row's own matrix."""
        if self.column is None:
            return memories
        return jnp.where(self._takes(tile)[:, None], memories, 0.0).reshape(-1, tile.size)
