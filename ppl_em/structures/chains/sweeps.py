"""A recursion along a line of rows that is cut into lanes, so that one vector instruction takes a step in many.

Each lane starts from a guess. Then the lanes start again from where their neighbours ended, until all of them meet what
they found before: a chain soon forgets where it began, and at a new sequence it forgets at once. The first lane needs
no guess, so each round settles at least one more, and the result is that of going through the line in order.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import dynamic_update_index_in_dim as put

from ppl_em.backend import Array
from ppl_em.backend.vectorized import item
from ppl_em.structures.chains.lanes import ByStep

_MET = 1e-13


def sweep(
    step: Callable[[Array, Any], tuple[Array, Any]], guess: Array, items: Any, floor: float, backwards: bool = False
) -> tuple[ByStep, Any]:
    """The message that reaches each step, and what `step(message, item)` gives beside the next.

    The end of the line must ignore its message. Two messages have met if they agree relative to their size and `floor`.
    """
    length, lanes, onwards = len(jax.tree.leaves(items)[0]), guess.shape[-1], -1 if backwards else 1

    def place(turn: Array | int) -> Array | int:
        return length - 1 - turn % length if backwards else turn % length

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, _, message, own, found = state
        following, extra = step(message, own)
        found = jax.tree.map(lambda kept, new: put(kept, new, place(turn), 0), found, (message, extra))
        turn += 1
        following = jax.lax.cond(turn % length == 0, lambda: jnp.roll(following, onwards, -1), lambda: following)
        is_open = jax.lax.cond(turn < length, lambda: True, lambda: differs(following, item(found[0], place(turn))))
        return turn, is_open & (turn < length * lanes), following, item(items, place(turn)), found

    def differs(new: Array, old: Array) -> Array:
        return (jnp.abs(new - old) > _MET * (floor + jnp.minimum(jnp.abs(new), jnp.abs(old)))).any()

    first = item(items, place(0))
    blank = jax.tree.map(lambda each: jnp.zeros((length, *each.shape), each.dtype), jax.eval_shape(step, guess, first))
    return jax.lax.while_loop(lambda state: state[1], advance, (0, True, guess, first, blank))[-1]
