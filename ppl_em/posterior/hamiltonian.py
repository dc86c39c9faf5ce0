"""A Hamiltonian move of a set length. A Gibbs sweep does the rest of the mixing, so NUTS's tree is not needed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, Scalar
from ppl_em.posterior.metric import Metric

_CAUTIOUS_SHARE = 0.1  # This share of moves takes much shorter steps, as no one step suits all of a posterior.


class Stride(NamedTuple):
    """The settings of a Hamiltonian move."""

    metric: Metric
    step_size: Scalar
    num_steps: Scalar  # If this is zero, the move is not made.


class MoveAttempt(NamedTuple):
    """What a move proposed, whether or not it was taken. One that was not made has an energy error of NaN."""

    shift: Array
    change_of_gradient: Array
    energy_error: Scalar


class _LeapfrogPoint(NamedTuple):
    position: Array
    log_density: Scalar
    gradient: Array


# The first point, the latest point, the velocity, and the change in kinetic energy so far.
_Trajectory = tuple[_LeapfrogPoint, _LeapfrogPoint, Array, Array]


def move(
    log_density: Callable[[Array], Array], position: Array, stride: Stride, key: Array
) -> tuple[Array, MoveAttempt]:
    """Return whether to take the proposal, and what it is.

    `log_density` is traced once, as compiling it is slow. So the loop's first turn only evaluates the start.
    """
    velocity_key, uniform_key = jax.random.split(key)
    jitter, caution, threshold = jax.random.uniform(uniform_key, (3,))
    # A cautious step is up to 0.3 times the tuned one, and any other is 0.7 to 1.3 times it.
    multiple = jnp.where(caution < _CAUTIOUS_SHARE, 0.3 * jitter, 0.7 + 0.6 * jitter)
    step_size = stride.step_size * multiple

    def leapfrog(index: Array, state: _Trajectory) -> _Trajectory:
        first, last, velocity, kinetic_change = state
        position = last.position + jnp.where(index > 0, step_size, 0.0) * velocity
        value, gradient = jax.value_and_grad(log_density)(position)
        last = _LeapfrogPoint(position, value, gradient)
        is_at_an_end = (index == 0) | (index == stride.num_steps)
        impulse = step_size * jnp.where(is_at_an_end, 0.5, 1.0) * last.gradient
        velocity_change = stride.metric.times(impulse)
        first = jax.tree.map(lambda new, old: jnp.where(index == 0, new, old), last, first)
        return first, last, velocity + velocity_change, kinetic_change + impulse @ (velocity + velocity_change / 2)

    start = _LeapfrogPoint(position, jnp.full((), jnp.nan), jnp.zeros_like(position))
    velocity = stride.metric.root_times(jax.random.normal(velocity_key, position.shape))
    count = jnp.where(stride.num_steps > 0, stride.num_steps + 1, 0)
    first, last, _, kinetic_change = jax.lax.fori_loop(0, count, leapfrog, (start, start, velocity, jnp.zeros(())))
    error = kinetic_change + first.log_density - last.log_density
    error = jnp.where(jnp.isfinite(error) | (count == 0), error, jnp.inf)
    is_taken = jnp.log(threshold) < -error
    return is_taken, MoveAttempt(last.position - position, last.gradient - first.gradient, error)
