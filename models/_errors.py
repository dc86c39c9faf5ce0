"""Known measurement errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ._shared import as_array

_LEAST = 1e-5  # The least error, as a share of a feature's standard deviation. An error of 0 would have no density.


def measured(truth: Any, x: Any, errors: Any, variance: Any) -> Any:
    """Return the distribution of `x` given its error-free values. The error of a missing cell may be missing too."""
    errors = as_array(errors)
    num_rows, size = x.shape
    if errors.shape == (num_rows,):
        errors = errors[:, None]
    is_matrix = errors.ndim == 3 or (errors.shape == (size, size) and num_rows != size)
    if errors.shape not in ((), (size,), (num_rows, 1), x.shape, (size, size), (num_rows, size, size)):
        raise ValueError(
            f"'errors' must be standard deviations of shape {x.shape} or {(num_rows,)}, or covariance matrices of shape"
            f" {(num_rows, size, size)}, but has shape {errors.shape}"
        )
    if not any(isinstance(each, jax.core.Tracer) for each in (x, errors)):
        _check(np.isnan(np.asarray(x, float)), np.asarray(errors, float), is_matrix)
    if not is_matrix:
        return dist.Normal(truth, jnp.fmax(errors, _LEAST * jnp.sqrt(variance))).to_event(1)
    return dist.MultivariateNormal(truth, jnp.nan_to_num(errors) + jnp.diag(_LEAST**2 * variance))


def _check(is_missing: np.ndarray, errors: np.ndarray, is_matrix: bool) -> None:
    unused = is_missing[:, None] | is_missing[..., None] if is_matrix else is_missing
    is_allowed = np.isfinite(errors) | (unused & np.isnan(errors))
    is_valid = is_allowed.reshape(len(unused), -1).all(1)
    errors = np.nan_to_num(errors, posinf=0, neginf=0)
    if is_matrix:
        units = np.sqrt(np.abs(np.diagonal(errors, axis1=-2, axis2=-1))) + 1e-150
        scaled = errors / units[..., None] / units[..., None, :]
        is_symmetric = np.isclose(scaled, scaled.mT, atol=1e-5).all((-2, -1))
        least_eigenvalue = np.linalg.eigvalsh(scaled)[..., 0]
        is_valid &= is_symmetric & (least_eigenvalue > -1e-6)
    else:
        is_valid &= np.broadcast_to(errors >= 0, unused.shape).all(1)
    if not is_valid.all():
        kind = "a symmetric matrix with no negative variance" if is_matrix else "standard deviations of at least 0"
        raise ValueError(f"'errors' must be finite, and {kind}, but those of row {is_valid.argmin()} are not")
