"""Slice sampling, one coordinate at a time (Neal, 2003). It finds its own step, so it suits a site whose spread changes
a hundredfold, as a spare component's does when it gains rows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ppl_em.backend import Array
from ppl_em.backend.randomness import open_uniform

MOST_COORDINATES = 16  # In one scan.
USUAL_TRIALS, _MOST_TRIALS = 5, 100


def scan(log_density: Callable[[Array], Array], position: Array, widths: Array, key: Array) -> Array:
    """A new position. Each bracket begins at its coordinate's width, and shrinks."""
    size, (of_start, key) = len(position), jax.random.split(key)
    start = (size * open_uniform(of_start, ())).astype(int)

    def update(turn: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        (position, height), index, own = current, (start + turn) % size, jax.random.fold_in(key, turn)
        noise, axis = open_uniform(own, (_MOST_TRIALS + 2,)), (jnp.arange(size) == index) * widths
        level = height + jnp.log(noise[-1])

        def trial(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, low, high, _, _ = state
            shift = low + (high - low) * noise[count]
            low, high = jnp.where(shift < 0, shift, low), jnp.where(shift < 0, high, shift)
            return count + 1, low, high, shift, log_density(position + shift * axis)

        first: tuple[Array, ...] = jnp.zeros((), int), -noise[-2], 1 - noise[-2], jnp.zeros(()), jnp.full((), -jnp.inf)
        *_, shift, found = jax.lax.while_loop(lambda s: ~(s[-1] > level) & (s[0] < _MOST_TRIALS), trial, first)
        return jnp.where(found > level, position + shift * axis, position), jnp.where(found > level, found, height)

    return jax.lax.fori_loop(0, min(size, MOST_COORDINATES), update, (position, log_density(position)))[0]
