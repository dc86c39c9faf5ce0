"""The E-step for a Gaussian value with missing coordinates. Arrays have their rows last.

Given a component, the log density is a quadratic vᵀ Q v in v = [1, u, y]. So the missing part of y is Gaussian, with
a precision that is its block of -2 Q. The row's log density is ⟨Q, E v vᵀ⟩ plus that Gaussian's entropy.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array


def complete(quadratic: Array, vector: Array, missing: Array, key: Array | None = None) -> tuple[Array, Array, Array]:
    """Return the mean and covariance of v, and the entropy.

    With a `key`, return a draw of v, a covariance of zero, and minus the draw's log density.

    Args:
        quadratic: Q, of shape (entries, size, size, rows or 1).
        vector: v, of shape (entries, size, rows), with zero where it is missing.
        missing: Which coordinates of v are missing, in the same shape.
        key: A random key, to draw the missing coordinates instead of integrating them out.
    """
    entries, size, rows = vector.shape
    rank = jnp.cumsum(missing, 1) * missing  # It numbers each row's missing coordinates from 1, and is 0 elsewhere.

    def add_coordinate(turn: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Grow the inverse by each row's next missing coordinate, through the Schur complement."""
        offset, covariance, entropy = found
        chosen = (rank == turn).astype(float)
        column = _times(-2 * quadratic, chosen)
        direction = chosen - _times(covariance, column)
        precision = (column * direction).sum(1)
        # The precision is 0 where a row has no more to add, or the component does not use this term.
        is_added = precision > 0
        variance = jnp.where(is_added, 1 / precision, 0.0)
        covariance += variance[:, None, None] * direction[:, :, None] * direction[:, None]
        noise: Array | float = 1.0  # A standard normal's square has a mean of 1, so this gives the entropy.
        if key is not None:
            noise = jax.random.normal(jax.random.fold_in(key, turn), variance.shape)
            offset += (jnp.sqrt(variance) * noise)[:, None] * direction
        minus_log_density = (jnp.log(2 * np.pi * variance) + noise**2) / 2
        return offset, covariance, entropy + jnp.where(is_added, minus_log_density, 0.0).sum(0)

    nothing = jnp.zeros(vector.shape), jnp.zeros((entries, size, size, rows)), jnp.zeros(rows)
    offset, covariance, entropy = jax.lax.fori_loop(1, rank.max() + 1, add_coordinate, nothing)
    mean = vector + _times(covariance, _times(2 * quadratic, vector))
    return (mean, covariance, entropy) if key is None else (mean + offset, jnp.zeros_like(covariance), entropy)


def _times(matrix: Array, vector: Array) -> Array:
    """Multiply matrices (entries, size, size, rows) by vectors (entries, size, rows)."""
    return (matrix * vector[:, None]).sum(2)
