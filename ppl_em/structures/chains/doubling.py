"""Forward-backward on a short line, in a few operations on all its rows at once.

A scaled step is linear in its message, and so is a matrix. The products of those over ever longer stretches, each twice
the last, give every message in log₂(rows) rounds. That is more arithmetic than a sweep, but far fewer of NumPy's calls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, ByRow
from ppl_em.structures.chains.lanes import LINK, ByStep
from ppl_em.structures.chains.scaled import ScaledForwardBackward

Matrices = Annotated[Array, "before after rows"]

_MOST_CELLS = 2**15  # A round computes at most this many numbers. With more, a sweep is quicker.


def suits_doubling(num_components: int, num_rows: int) -> bool:
    return num_components**3 * num_rows <= _MOST_CELLS


@dataclass(frozen=True)
class DoublingForwardBackward(ScaledForwardBackward):
    """The scaled algorithm, with its linear recursions solved by doubling. A path is still traced by a sweep."""

    def _linear_sweep(
        self,
        step: Callable[[Array, Any], tuple[Array, Any]],
        guess: Array,
        items: Any,
        floor: float,
        backwards: bool = False,
    ) -> tuple[ByStep, Any]:
        line = jax.tree.map(_in_line, items)
        is_linked = line[0].columns[LINK]
        certain = np.eye(len(guess))[:, :, None] * np.ones(len(is_linked))
        matrices, log_totals = jax.vmap(step, (0, None))(certain, line)
        if log_totals is not None:  # The step has divided each message by its total.
            matrices *= jnp.exp(log_totals - log_totals.max(0))[:, None]

        onwards = -1 if backwards else 1
        leaving = _products(matrices, is_linked, onwards).sum(0)
        messages = jnp.roll(leaving / leaving.sum(0), onwards, -1)
        _, outputs = step(messages, line)
        return jax.tree.map(lambda each: _by_step(each, guess.shape[-1]), (messages, outputs))


def _products(matrices: Matrices, is_linked: ByRow, onwards: int) -> Matrices:
    """Each row's product of the matrices since the last break in the line, up to a factor."""
    num_rows = len(is_linked)

    def doubled(stretches: tuple[Matrices, ByRow], start: Array) -> tuple[tuple[Matrices, ByRow], None]:
        def rolled(array: Array) -> Array:
            twice = jnp.concatenate([array, array], -1)
            return jax.lax.dynamic_slice_in_dim(twice, start, num_rows, -1, allow_negative_indices=False)

        products, are_linked = stretches
        longer = (rolled(products)[:, :, None] * products).sum(1)
        # A product that reaches a break is whole. Were it taken further, a NaN could pass to another sequence.
        return (jnp.where(are_linked, longer / longer.max((0, 1)), products), are_linked & rolled(are_linked)), None

    lengths = 2 ** np.arange((num_rows - 1).bit_length())
    (found, _), _ = jax.lax.scan(doubled, (matrices, is_linked), -onwards * lengths % num_rows)
    return found


def _in_line(steps: ByStep) -> Array:
    """Reshape (steps, ..., lanes) to (..., rows), with one lane after another."""
    return jnp.moveaxis(steps, 0, -1).reshape(*steps.shape[1:-1], len(steps) * steps.shape[-1])


def _by_step(line: Array, num_lanes: int) -> ByStep:
    return jnp.moveaxis(line.reshape(*line.shape[:-1], num_lanes, -1), -1, 0)
