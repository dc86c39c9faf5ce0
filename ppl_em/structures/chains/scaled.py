"""Scaled forward-backward, for a chain that looks one step back by one of a few transition matrices with no zeros.

A step is then a product of matrices, and takes an exponential for each component in place of one for each pair.
"""

import functools
from dataclasses import dataclass
from typing import Annotated

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, ByComponent, ByRow, vectorized
from ppl_em.backend.vectorized import product
from ppl_em.rows.shards import Tile
from ppl_em.structures.chains.forward_backward import ByMemory, ForwardBackward, Messages
from ppl_em.structures.chains.lanes import LINK, ByStep

# With this floor under a move's odds, whatever underflows is too small to change a sum.
_LEAST_ODDS = 1e-140


@dataclass(frozen=True)
class ScaledForwardBackward(ForwardBackward):
    """The forward-backward algorithm in scaled probabilities. The likeliest path needs a plain `ForwardBackward`."""

    log_moves: Annotated[Array, "matrices memories components"]
    column: str | None  # The column that says which matrix each row takes, if there are several.
    linking: tuple[int, ...]  # The matrices that a row can take after another. Mostly there is one.

    def counts(self, tile: Tile, messages: Messages, is_path: bool) -> Annotated[Array, "matrices memories components"]:
        """The expected number of each transition under each matrix, which is a weighted total of `pairs`."""
        takes = self._takes(tile, range(len(self._odds))) * 1.0
        after = messages.after * tile.weight
        if is_path:
            before = takes[:, None] * self._on_path(tile, messages)
            return (before.reshape(-1, tile.size) @ after.T).reshape(self._odds.shape)
        of_firsts = jnp.where(tile.columns[LINK], 0.0, takes) @ after.T / self._odds.sum(1)
        before = self._by_matrix(tile, messages.before)
        ratios = jnp.where(tile.columns[LINK], after / product(self._linking_odds.T, before), 0.0)
        of_linked = before @ ratios.T
        placed = jnp.zeros_like(self._odds).at[np.array(self.linking)].set(of_linked.reshape(-1, *self._odds.shape[1:]))
        return self._odds * (of_firsts[:, None] + placed)

    @functools.cached_property
    def _peak(self) -> Array:
        return self.log_moves.max((1, 2), keepdims=True)

    @functools.cached_property
    def _odds(self) -> Array:
        """Each transition matrix, divided by its greatest entry."""
        return jnp.maximum(jnp.exp(self.log_moves - self._peak), _LEAST_ODDS)

    @functools.cached_property
    def _linking_odds(self) -> Array:
        """The odds of the `linking` matrices, stacked as (linking x memories, components)."""
        return self._odds[np.array(self.linking)].reshape(-1, self.num_components)

    @functools.cached_property
    def _filtered(self) -> tuple[ByStep, ByStep]:
        odds = self._linking_odds
        firsts = self._odds.mean(1)
        peaks = self._peak.ravel()

        def step(before: ByMemory, item: tuple[Tile, ByComponent]) -> tuple[ByMemory, ByRow]:
            tile, emitted = item
            if_linked = product(odds.T, self._by_matrix(tile, before))
            predicted = jnp.where(tile.columns[LINK], if_linked, self._own(tile, firsts))
            peak = vectorized.largest(emitted)
            after = predicted * vectorized.exp(emitted - peak)
            total = after.sum(0)
            return after * (1 / total), self._own(tile, peaks) + peak + vectorized.log(total)

        guess = jnp.full(self.emitted.shape[1:], 1 / self.num_components)
        return self._linear_sweep(step, guess, (self.lanes.tiles, self.emitted), _LEAST_ODDS)

    def _probabilities(self, before: ByMemory) -> ByMemory:
        return before

    def _earlier(self, tile: Tile, before: ByMemory, after: ByMemory) -> ByMemory:
        odds = self._linking_odds
        by_matrix = self._by_matrix(tile, before)
        ratios = after / product(odds.T, by_matrix)
        return (by_matrix * product(odds, ratios)).reshape(-1, *before.shape).sum(0)

    def _before_a_first(self, tile: Tile, after: ByMemory) -> ByMemory:
        return (self._own(tile, self._odds) * after).sum(1)

    def _takes(self, tile: Tile, matrices: range | tuple[int, ...]) -> Annotated[Array, "matrices rows"]:
        """Whether each row takes each of these matrices."""
        own = jnp.zeros(tile.size, np.int32) if self.column is None else tile.columns[self.column]
        return own == np.array(matrices, np.int32)[:, None]

    def _own(self, tile: Tile, of_each: Array) -> Array:
        """For each row, its own matrix's entry of `of_each`. The shape goes from (matrices, ...) to (..., rows)."""
        found = jnp.zeros(())
        for takes, entry in zip(self._takes(tile, range(len(of_each))), of_each, strict=True):
            found = jnp.where(takes, entry[..., None], found)
        return found

    def _by_matrix(self, tile: Tile, memories: ByMemory) -> Annotated[Array, "linking*memories rows"]:
        """The memories once for each of the `linking` matrices, with zeros except at each row's own matrix."""
        if len(self.linking) == 1:
            return memories
        return jnp.where(self._takes(tile, self.linking)[:, None], memories, 0.0).reshape(-1, tile.size)
