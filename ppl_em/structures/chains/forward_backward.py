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

import jax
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

_LEAST_MARGINAL = 1e-300  # A floor under a probability, so that its logarithm is finite.


class Messages(NamedTuple):
    """The results of the two sweeps, for one block of rows or, with the steps on a first axis, for all of them.

    Attributes:
        before: The forward message that reaches each row. It is in logarithms, except in a `ScaledForwardBackward`.
        after: The backward message, which is the probability of each memory after the row.
        marks: If a path is drawn, the uniform numbers that choose the memory which the step before ends in.
        first_marks: If a path is drawn, the uniform numbers that choose the memory before a first step.
    """

    before: ByMemory
    after: ByMemory
    marks: ByRow | None = None
    first_marks: ByRow | None = None


class Decoding(NamedTuple):
    """What the sweeps infer of the hidden states: their marginals, the likeliest path or a drawn path."""

    messages: Messages
    objective: ByStep  # A row's part of the log normalizer, or of the likeliest path's log joint.
    is_path: bool


@dataclass(frozen=True)
class ForwardBackward(LocalInference):
    """The forward-backward algorithm in logarithms, which is exact whatever is impossible or unlikely.

    Attributes:
        emitted: The part of each row's log joint that does not look back.
        moves: Gives the part that does look back, for the rows of a tile.
        order: How many steps a row looks back.
    """

    lanes: LaneShard
    emitted: Annotated[Array, "steps components lanes"]
    moves: Callable[[Tile], ByPair]
    order: int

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
        """The log likelihood of each step, given the earlier ones."""
        _, log_normalizers = self._filtered
        return by_row(log_normalizers)

    def log_marginals(self) -> ByComponent:
        marginals, _ = self.weighted(np.ones(()))
        return jnp.log(marginals)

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
    def smoothed(self) -> Decoding:
        """The marginals of the states, given the whole of each sequence."""
        return self._backwards(*self._filtered, is_path=False)

    def likeliest_path(self) -> Decoding:
        """The path of greatest log joint, by Viterbi's algorithm."""
        return self._backwards(*self._forwards(_largest), is_path=True)

    def drawn_path(self, key: Array) -> Decoding:
        """A path from the posterior, by forward filtering and backward sampling."""
        before, objective = self._filtered
        marks, first_marks = open_uniform(key, (2, *self.lanes.weight.shape))
        return self._backwards(before, objective, is_path=True, marks=marks, first_marks=first_marks)

    def components(self, after: ByMemory) -> ByComponent:
        """The probability of each row's own component, from that of the memory after it."""
        return after.reshape(-1, self.num_components, after.shape[-1]).sum(0)

    def pairs(self, tile: Tile, messages: Messages, is_path: bool) -> ByPair:
        """The probability of each pair in the rows of one block. On a path it is 0 or 1."""
        if is_path:
            memories = self._on_path(tile, messages)[:, None]
            return (memories * self.components(messages.after)).reshape(-1, tile.size)
        return self._given_the_next(tile, jnp.where(tile.columns[LINK], messages.before, 0.0), messages.after)

    def log_pairs_after(self, before: ByStep) -> ByPair:
        """The log probability of each row's pairs, given that row and the log forward message `before` it."""

        def of_rows(tile: Tile, before: ByMemory, emitted: ByComponent) -> ByPair:
            predicted = self._with_moves(tile, jnp.where(tile.columns[LINK], before, 0.0))
            joint = predicted.reshape(-1, *emitted.shape) + emitted
            return jax.nn.log_softmax(joint.reshape(-1, tile.size), 0)

        return by_row(self.lanes.map_rows(of_rows, before, self.emitted))

    @property
    def forward_messages(self) -> ByStep:
        before, _ = self._filtered
        return before

    def entropy(self) -> Array:
        """The entropy of the whole path: that of each step given the next, plus that of each sequence's end."""

        def add(total: Array, tile: Tile, messages: Messages, has_next: ByRow) -> Array:
            pairs = self.pairs(tile, messages, is_path=False)
            of_memory = entr(messages.after).sum(0)
            given_the_next = jnp.where(tile.columns[LINK], entr(pairs).sum(0) - of_memory, 0.0)
            of_end = jnp.where(has_next, 0.0, of_memory)
            return total + tile.weight @ (given_the_next + of_end)

        links = jnp.asarray(self.lanes.columns[LINK])
        has_next = jnp.roll(links.T, -1).T
        return self.lanes.reduce_rows(add, jnp.zeros(()), self.smoothed.messages, has_next)

    def _on_path(self, tile: Tile, messages: Messages) -> ByMemory:
        """The path's memory before each row, as a one among zeros. Before a run's first step it is chosen here."""
        is_linked = tile.columns[LINK]
        marks = None
        if messages.marks is not None and messages.first_marks is not None:
            marks = jnp.where(is_linked, messages.marks, messages.first_marks)
        if_linked = self._earlier(tile, messages.before, messages.after)
        odds = jnp.where(is_linked, if_linked, self._before_a_first(tile, messages.after))
        return _chosen(odds, marks)

    @functools.cached_property
    def _filtered(self) -> tuple[ByStep, ByStep]:
        return self._forwards(_log_sum)

    def _forwards(self, total: Callable[[Array], Array]) -> tuple[ByStep, ByStep]:
        """The message before each step, and that step's objective. `total` sums or maximizes over a first axis."""
        uniform = -total(jnp.zeros((self.num_memories, 1)))

        def step(before: ByMemory, item: tuple[Tile, ByComponent]) -> tuple[ByMemory, ByRow]:
            tile, emitted = item
            before = jnp.where(tile.columns[LINK], before, uniform)
            predicted = total(self._with_moves(tile, before))
            after = (predicted.reshape(-1, *emitted.shape) + emitted).reshape(predicted.shape)
            objective = total(after)
            return jnp.where(objective > -np.inf, after - objective, uniform), objective

        guess = jnp.zeros((self.num_memories, self.emitted.shape[-1]))
        return sweep(step, guess, (self.lanes.tiles, self.emitted), floor=1.0)

    def _backwards(
        self,
        before: ByStep,
        objective: ByStep,
        is_path: bool,
        marks: ByStep | None = None,
        first_marks: ByStep | None = None,
    ) -> Decoding:
        """Smooth the forward messages, or trace a path back through them. With `marks` that path is drawn."""

        def step(after: ByMemory, item: tuple[Tile, ByMemory, ByRow | None]) -> tuple[ByMemory, None]:
            tile, before, marks = item
            # Where a sequence begins, the one before it has no later rows to go by.
            earlier = jnp.where(tile.columns[LINK], self._earlier(tile, before, after), self._probabilities(before))
            if is_path:
                return _chosen(earlier, marks), None
            return earlier, None

        guess = jnp.full(before.shape[1:], 1 / self.num_memories)
        along_the_line = sweep if is_path else self._linear_sweep
        after, _ = along_the_line(step, guess, (self.lanes.tiles, before, marks), floor=1.0, backwards=True)
        return Decoding(Messages(before, after, marks, first_marks), objective, is_path)

    def _linear_sweep(
        self,
        step: Callable[[Array, Any], tuple[Array, Any]],
        guess: Array,
        items: Any,
        floor: float,
        backwards: bool = False,
    ) -> tuple[ByStep, Any]:
        """As `sweep`, for a step that is linear in probabilities. The first of the `items` is the tiles."""
        return sweep(step, guess, items, floor, backwards)

    def _before_a_first(self, tile: Tile, after: ByMemory) -> ByMemory:
        """The odds of each memory before a run's first step, where the forward message is uniform."""
        return self._earlier(tile, jnp.zeros_like(after), after)

    def _probabilities(self, before: ByMemory) -> ByMemory:
        """The forward message as probabilities."""
        return vectorized.exp(before)

    def _earlier(self, tile: Tile, before: ByMemory, after: ByMemory) -> ByMemory:
        """The backward message before a row, from the forward one before it and the backward one after it."""
        return self._memories(self._given_the_next(tile, before, after))

    def _memories(self, pairs: ByPair) -> ByMemory:
        """The probability of the memory before each row, from that of its pairs."""
        return pairs.reshape(self.num_memories, self.num_components, -1).sum(1)

    def _with_moves(self, tile: Tile, before: ByMemory) -> Annotated[Array, "forgotten memories rows"]:
        """The log joint of each pair, arranged as its oldest component followed by the next memory."""
        moves = jnp.broadcast_to(self.moves(tile), (self.num_memories * self.num_components, tile.size))
        joint = before[:, None] + moves.reshape(self.num_memories, self.num_components, tile.size)
        return joint.reshape(self.num_components, self.num_memories, tile.size)

    def _given_the_next(self, tile: Tile, before: ByMemory, after: ByMemory) -> ByPair:
        """The posterior of each pair. What is emitted depends on the next memory alone, and so cancels."""
        odds, _ = _odds(self._with_moves(tile, before))
        return (odds * (after / jnp.maximum(odds.sum(0), 1.0))).reshape(-1, tile.size)


def _odds(logits: Array) -> tuple[Array, Array]:
    """The odds of each entry against the greatest on the first axis, and that greatest logit."""
    peak = logits.max(0)
    return vectorized.exp(logits - jnp.maximum(peak, np.finfo(float).min)), peak


def _log_sum(logits: Array) -> Array:
    """The log-sum-exp over the first axis. The odds add up to at least 1, unless every logit is -inf."""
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
