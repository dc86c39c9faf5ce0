"""Covariance matrices as volume x shape x orientation, each equal (E), varying (V) or the identity (I), as in mclust.

Σ = λ D A Dᵀ, where λ is a number, A is diagonal with determinant 1, and D is a rotation (Celeux and Govaert, 1995).
"""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import cho_solve
from numpyro import plate, sample
from scipy.linalg import helmert

from . import _scales

# These names are other kinds of `covariance`.
SAME_AS = {"VVV": "full", "EEE": "tied", "VVI": "diag", "VII": "spherical"}
OWN = ("EII", "EEI", "VEI", "EVI", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV")

_SHAPE_SD = 2.0  # A log variance may lie about this far from that of the data, once the volume is taken out.
_SLOPE_SD = 2.0  # A feature's slope on an earlier one may be about this large, in the units of their spreads.


def roots(name: str, variance: Any, step: Any, num_rows: Any, num_components: int) -> Any:
    """Sample the covariances of one of the `OWN` shapes, and return their roots.

    Those are standard deviations (K, D) if the orientation is the identity, and otherwise Cholesky factors (K, D, D).
    """
    size = len(variance)
    volume, shape, orientation = tuple(name)

    def each(letter: str) -> Any:
        return plate("component", num_components) if letter == "V" else contextlib.nullcontext()

    rows_each = num_rows / num_components if volume == "V" else num_rows
    if name in ("EII", "EEI"):
        if shape == "I":
            variance, step = variance.mean(), step.min()
        shared = _scales.variances(variance, step, rows_each, each("E"), "variance")
        return _for_each(jnp.sqrt(shared) * np.ones(size), 1, num_components)

    site = "volumes" if volume == "V" else "volume"
    scale = jnp.sqrt(_scales.variances(_geometric_mean(variance), _geometric_mean(step), rows_each, each(volume), site))
    # If only one of the shape and the orientation is shared, each needs parameters of its own.
    is_rotated = {shape, orientation} == {"E", "V"}
    with each(shape):
        axes = _axes(variance, is_rotated)
    if orientation == "I":
        return _for_each(scale[..., None] * axes, 1, num_components)
    with each(orientation):
        root = (_rotation(size) if is_rotated else _shear(variance)) * axes[..., None, :]
    if is_rotated:
        root = jnp.linalg.cholesky(root @ root.mT)
    return _for_each(scale[..., None, None] * root, 2, num_components)


def _axes(variance: Any, is_rotated: bool) -> Any:
    """Sample `log_shape`, which has D - 1 contrasts of the log variances, and return axes whose product is 1."""
    size = len(variance)
    if size == 1:
        return jnp.ones(1)
    contrasts = helmert(size)
    of_data = contrasts @ jnp.log(variance)
    # Once the axes are turned, any of them may be as long as the widest feature.
    sd = jnp.sqrt(_SHAPE_SD**2 + (of_data**2).mean()) if is_rotated else _SHAPE_SD
    return jnp.exp(sample("log_shape", dist.Normal(of_data, sd).to_event(1)) @ contrasts / 2)


def _shear(variance: Any) -> Any:
    """Sample `slopes`, and return a lower triangle with ones on its diagonal.

    Where the shape and the orientation vary together they need not be told apart, and a triangle suits any units.
    """
    size = len(variance)
    if size == 1:
        return jnp.ones((1, 1))
    rows, columns = np.tril_indices(size, -1)
    sd = _SLOPE_SD * jnp.sqrt(variance[rows] / variance[columns])
    return np.eye(size) + _below_diagonal(sample("slopes", dist.Normal(0.0, sd).to_event(1)), size)


def _rotation(size: int) -> Any:
    """Sample `rotation`, the entries of a skew matrix S, and return Cayley's rotation (I - S) / (I + S).

    The sign of an axis does not matter, so every orientation has such a matrix whose entries are within 1.
    """
    if size == 1:
        return jnp.ones((1, 1))
    lower = _below_diagonal(sample("rotation", dist.Normal(np.zeros(size * (size - 1) // 2), 1.0).to_event(1)), size)
    half = np.eye(size) - (lower - lower.mT)
    # Multiplying above and below by I - S leaves a positive definite denominator.
    return cho_solve((jnp.linalg.cholesky(half @ half.mT), True), half @ half)


def _below_diagonal(entries: Any, size: int) -> Any:
    places = np.zeros((size, size), int)
    places[np.tril_indices(size, -1)] = np.arange(entries.shape[-1])
    return entries[..., places] * np.tri(size, k=-1)


def _geometric_mean(values: Any) -> Any:
    return jnp.exp(jnp.log(values).mean())


def _for_each(root: Any, ndim: int, num_components: int) -> Any:
    return jnp.broadcast_to(root, (num_components, *root.shape[root.ndim - ndim :]))
