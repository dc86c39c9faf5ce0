"""Each row's assignment depends on those of the steps before it, so local inference is a forward and a backward sweep.

A *memory* is the joint value of as many steps' components as the next step looks back at, and a *pair* is a memory
with the component that follows it. In both the latest varies fastest. Arrays have their rows last.

Forwards, the message is the distribution of the memory given the rows so far. Backwards, it is that given all the rows
of the sequence, or a single memory on a path. So neither can underflow, however long the sequence is.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr

from ppl_em.backend import Array, ByComponent, ByRow, vectorized
from ppl_em.backend.randomness import open_uniform
from ppl_em.program.local_inference import LocalInference
from ppl_em.rows.shards import Tile
from ppl_em.structures.chains.lanes import LINK, ByStep, LaneShard, by_row
from ppl_em.structures.chains.sweeps import sweep

ByMemory = Annotated[Array, "memories rows"]
ByPair = Annotated[Array, "pairs rows"]

_LEAST_MARGINAL = 1e-300


class Messages(NamedTuple):
    """Of some rows, or by step of all."""

    before: ByMemory  # Forwards, in the chain's own scale.
    after: ByMemory  # Backwards.
    # If a path is drawn, uniform numbers: for the end of the step before, and for a first step's own memory.
    marks: ByRow | None = None
    first_marks: ByRow | None = None


class Course(NamedTuple):
    """What is taken of the hidden values: their marginals, the likeliest path or a drawn one."""

    messages: Messages
    objective: ByStep  # A row's part of the log normalizer, or of the likeliest path's log joint.
    is_path: bool


@dataclass(frozen=True)
class Chain(LocalInference):
    """In logarithms, which is exact whatever is impossible or unlikely."""

    lanes: LaneShard
    emitted: Annotated[Array, "steps components lanes"]  # The part of a row's log joint that does not look back,
    moves: Callable[[Tile], ByPair]  # and the part that does.
    order: int  # How many steps it looks back.

    @property
    def num_components(self) -> int:
        return self.emitted.shape[1]

    @property
    def num_memories(self) -> int:
        return self.num_components**self.order

    @property
    def own_log_joint(self) -> ByComponent:
        return by_row(self.emitted)

    def log_normalizer(self) -> ByRow:
        """Of each step given the earlier ones."""
        return by_row(self._filtered[1])

    def log_marginals(self) -> ByComponent:
        return jnp.log(self.weighted(np.ones(()))[0])

    def weighted(self, frequency: ByRow) -> tuple[ByComponent, ByRow]:
        is_possible = self.log_normalizer() > -np.inf
        marginals = self.components(by_row(self.smoothed.messages.after))
        return jnp.where(is_possible, marginals * frequency, np.nan), self.log_normalizer()

    def as_independent(self) -> ByComponent:
        marginals, log_normalizer = self.weighted(np.ones(()))
        return log_normalizer + jnp.log(jnp.maximum(marginals, _LEAST_MARGINAL))

    def likeliest(self) -> tuple[ByRow, ByRow]:
        path = self.likeliest_path()
        return self.components(by_row(path.messages.after)).argmax(0), by_row(path.objective)

    def draw(self, key: Array) -> ByRow:
        return self.components(by_row(self.drawn_path(key).messages.after)).argmax(0)

    @functools.cached_property
    def smoothed(self) -> Course:
        return self._backwards(*self._filtered, is_path=False)

    def likeliest_path(self) -> Course:
        """Viterbi's algorithm."""
        return self._backwards(*self._forwards(_largest), is_path=True)

    def drawn_path(self, key: Array) -> Course:
        return self._backwards(*self._filtered, True, *open_uniform(key, (2, *self.lanes.weight.shape)))

    def components(self, after: ByMemory) -> ByComponent:
        return after.reshape(-1, self.num_components, after.shape[-1]).sum(0)

    def pairs(self, tile: Tile, messages: Messages, is_path: bool) -> ByPair:
        """The weight of each, on the rows of one block."""
        if is_path:
            return (self._on_path(tile, messages)[:, None] * self.components(messages.after)).reshape(-1, tile.size)
        return self._given_the_next(tile, jnp.where(tile.columns[LINK], messages.before, 0.0), messages.after)

    def entropy(self) -> Array:
        """Of the whole path: that of each step given the one after it, and that of each sequence's end."""

        def add(total: Array, tile: Tile, messages: Messages, goes_on: ByRow) -> Array:
            pairs, after = self.pairs(tile, messages, False), entr(messages.after).sum(0)
            backwards = jnp.where(tile.columns[LINK], entr(pairs).sum(0) - after, 0.0)
            return total + tile.weight @ (backwards + jnp.where(goes_on, 0.0, after))

        links = jnp.asarray(self.lanes.columns[LINK])
        goes_on = jnp.roll(links.T, -1).T
        return self.lanes.reduce_rows(add, jnp.zeros(()), self.smoothed.messages, goes_on)

    def _on_path(self, tile: Tile, messages: Messages) -> ByMemory:
        """The memory that the backward sweep chose before each row, or one for a first step."""
        before, after, marks, first_marks = messages
        marks = None if marks is None or first_marks is None else jnp.where(tile.columns[LINK], marks, first_marks)
        odds = jnp.where(tile.columns[LINK], self._earlier(tile, before, after), self._before_a_first(tile, after))
        return _chosen(odds, marks)

    @functools.cached_property
    def _filtered(self) -> tuple[ByStep, ByStep]:
        return self._forwards(_log_sum)

    def _forwards(self, total: Callable[[Array], Array]) -> tuple[ByStep, ByStep]:
        """The message before each step, and that step's objective."""
        flat = -total(jnp.zeros((self.num_memories, 1)))

        def step(before: ByMemory, item: tuple[Tile, ByComponent]) -> tuple[ByMemory, ByRow]:
            tile, emitted = item
            after = total(self._with_moves(tile, jnp.where(tile.columns[LINK], before, flat)))
            after = (after.reshape(-1, *emitted.shape) + emitted).reshape(after.shape)
            objective = total(after)
            return jnp.where(objective > -np.inf, after - objective, flat), objective

        return sweep(
            step, jnp.zeros((self.num_memories, self.emitted.shape[-1])), (self.lanes.tiles, self.emitted), 1.0
        )

    def _backwards(self, before: ByStep, objective: ByStep, is_path: bool, *marks: ByStep) -> Course:
        def step(after: ByMemory, item: tuple[Tile, ByMemory, Any]) -> tuple[ByMemory, None]:
            tile, before, marks = item
            # Where a sequence begins, the one before it has no later rows to go by.
            earlier = jnp.where(tile.columns[LINK], self._earlier(tile, before, after), self._probabilities(before))
            return _chosen(earlier, *marks) if is_path else earlier, None

        guess = jnp.full(before.shape[1:], 1 / self.num_memories)
        after, _ = sweep(step, guess, (self.lanes.tiles, before, marks[:1]), 1.0, backwards=True)
        return Course(Messages(before, after, *marks), objective, is_path)

    def _before_a_first(self, tile: Tile, after: ByMemory) -> ByMemory:
        return self._earlier(tile, jnp.zeros_like(after), after)

    def _probabilities(self, before: ByMemory) -> ByMemory:
        return vectorized.exp(before)

    def _earlier(self, tile: Tile, before: ByMemory, after: ByMemory) -> ByMemory:
        return self._memories(self._given_the_next(tile, before, after))

    def _memories(self, pairs: ByPair) -> ByMemory:
        return pairs.reshape(self.num_memories, self.num_components, -1).sum(1)

    def _with_moves(self, tile: Tile, before: ByMemory) -> Annotated[Array, "forgotten memories rows"]:
        """A pair is also the oldest component, followed by the next memory."""
        moves = jnp.broadcast_to(self.moves(tile), (self.num_memories * self.num_components, tile.size))
        joint = before[:, None] + moves.reshape(self.num_memories, self.num_components, tile.size)
        return joint.reshape(self.num_components, self.num_memories, tile.size)

    def _given_the_next(self, tile: Tile, before: ByMemory, after: ByMemory) -> ByPair:
        """What is emitted depends on the next memory alone, and cancels."""
        odds, _ = _odds(self._with_moves(tile, before))
        return (odds * (after / jnp.maximum(odds.sum(0), 1.0))).reshape(-1, tile.size)


def _odds(logits: Array) -> tuple[Array, Array]:
    """Against the greatest on the first axis, which is given too."""
    peak = logits.max(0)
    return vectorized.exp(logits - jnp.maximum(peak, np.finfo(float).min)), peak


def _log_sum(logits: Array) -> Array:
    odds, peak = _odds(logits)
    return peak + vectorized.log(jnp.maximum(odds.sum(0), 1.0))


def _largest(logits: Array) -> Array:
    return logits.max(0)


def _chosen(odds: ByMemory, marks: ByRow | None = None) -> ByMemory:
    """One memory in each row, as ones among zeros: the likeliest, or that on which a uniform mark falls."""
    if marks is None:
        chosen = odds.argmax(0)
    else:
        totals = vectorized.running_totals(odds)
        chosen = (totals[:-1] < marks * totals[-1]).sum(0)
    return jnp.where(chosen == np.arange(len(odds))[:, None], 1.0, 0.0)
