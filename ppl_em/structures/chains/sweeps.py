"""A recursion along a line of rows that is cut into lanes, so that one vector instruction takes a step in many.

Each lane starts from a guess. Then the lanes start again from where their neighbours ended, until all of them meet what
they found before: a chain soon forgets where it began, and at a new sequence it forgets at once. The first lane needs
no guess, so each round settles at least one more, and the result is that of going through the line in order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import dynamic_update_index_in_dim as put

from ppl_em.backend import Array
from ppl_em.backend.vectorized import item
from ppl_em.structures.chains.lanes import ByStep

_MET = 1e-13  # The relative difference within which two messages have met.


class _State(NamedTuple):
    turn: Any  # The steps that have been taken, in all rounds.
    is_open: Any  # Whether another step is needed.
    message: Array  # The message that reaches the next step.
    item: Any  # The next step's part of the items.
    found: tuple[ByStep, Any]  # The results so far, for every step.


def sweep(
    step: Callable[[Array, Any], tuple[Array, Any]], guess: Array, items: Any, floor: float, backwards: bool = False
) -> tuple[ByStep, Any]:
    """Run a recursion along the line, and return the message that reaches each step and each step's output.

    `step(message, item)` gives the next message and an output. `items` have the steps on their first axis, and `guess`
    has the lanes on its last. The last lane hands its message to the first, so the line must have a break there.
    Two messages have met if their difference is negligible beside their size plus `floor`.
    """
    length = len(jax.tree.leaves(items)[0])
    lanes = guess.shape[-1]
    onwards = -1 if backwards else 1

    def place(turn: Array | int) -> Array | int:
        return length - 1 - turn % length if backwards else turn % length

    def advance(state: _State) -> _State:
        following, output = step(state.message, state.item)
        of_step = state.message, output
        found = jax.tree.map(lambda kept, new: put(kept, new, place(state.turn), 0), state.found, of_step)
        messages, _ = found
        turn = state.turn + 1
        # At the end of a round, each lane hands its message to its neighbour.
        following = jax.lax.cond(turn % length == 0, lambda: jnp.roll(following, onwards, -1), lambda: following)
        is_unsettled = jax.lax.cond(
            turn < length, lambda: True, lambda: differs(following, item(messages, place(turn)))
        )
        is_open = is_unsettled & (turn < length * lanes)
        return _State(turn, is_open, following, item(items, place(turn)), found)

    def differs(new: Array, old: Array) -> Array:
        return (jnp.abs(new - old) > _MET * (floor + jnp.minimum(jnp.abs(new), jnp.abs(old)))).any()

    first = item(items, place(0))
    shapes = jax.eval_shape(step, guess, first)
    blank = jax.tree.map(lambda each: jnp.zeros((length, *each.shape), each.dtype), shapes)
    start = _State(turn=0, is_open=True, message=guess, item=first, found=blank)
    return jax.lax.while_loop(lambda state: state.is_open, advance, start).found
