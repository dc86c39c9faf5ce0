"""Slice sampling, one coordinate at a time (Neal, 2003).

It finds its own step, so it suits a site whose spread changes a hundredfold, as a spare component's does when it gains
rows.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ppl_em.backend import Array
from ppl_em.backend.randomness import open_uniform

MOST_COORDINATES = 16  # The most coordinates that one scan updates.
USUAL_TRIALS = 5  # The evaluations that a coordinate is assumed to take, in counting the work.
_MOST_TRIALS = 100  # After this many evaluations, a coordinate stays where it was.


def scan(log_density: Callable[[Array], Array], position: Array, widths: Array, key: Array) -> Array:
    """Return a new position. Each bracket begins at its coordinate's width, and shrinks.

    Up to `MOST_COORDINATES` coordinates are updated in turn, beginning with a random one.
    """
    size = len(position)
    start_key, key = jax.random.split(key)
    start = (size * open_uniform(start_key, ())).astype(int)

    def update(turn: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        position, height = current
        index = (start + turn) % size
        # There is one uniform for each trial, then one to place the bracket, and last one for the slice's level.
        noise = open_uniform(jax.random.fold_in(key, turn), (_MOST_TRIALS + 2,))
        direction = (jnp.arange(size) == index) * widths
        level = height + jnp.log(noise[-1])

        def needs_trial(state: tuple[Array, ...]) -> Array:
            count, _, _, _, found = state
            return ~(found > level) & (count < _MOST_TRIALS)

        def trial(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, low, high, _, _ = state
            shift = low + (high - low) * noise[count]
            low = jnp.where(shift < 0, shift, low)
            high = jnp.where(shift < 0, high, shift)
            return count + 1, low, high, shift, log_density(position + shift * direction)

        # The state is the count of trials, the bracket's two ends, the last shift, and the log density there.
        first: tuple[Array, ...] = jnp.zeros((), int), -noise[-2], 1 - noise[-2], jnp.zeros(()), jnp.full((), -jnp.inf)
        *_, shift, found = jax.lax.while_loop(needs_trial, trial, first)
        new_position = jnp.where(found > level, position + shift * direction, position)
        new_height = jnp.where(found > level, found, height)
        return new_position, new_height

    end, _ = jax.lax.fori_loop(0, min(size, MOST_COORDINATES), update, (position, log_density(position)))
    return end
