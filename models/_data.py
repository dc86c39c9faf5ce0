"""What the programs' priors take from the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_matrix(x: Any) -> Any:
    """Rows by features. A one-dimensional array is one feature."""
    x = x if isinstance(x, jax.Array) else np.asarray(x)
    if x.ndim not in (1, 2) or not x.size:
        raise ValueError(
            f"Site 'x' needs data of shape (rows, features), with at least one of each, but got {x.shape}"
        )
    return x.reshape(len(x), -1)


def centre_and_variance(x: Any) -> tuple[Any, Any]:
    """Of each column. A constant column has no scale of its own, and gets a variance of 1."""
    xp = jnp if isinstance(x, jax.Array) else np
    with np.errstate(invalid="ignore"):
        return x.mean(0), xp.where(x.max(0) == x.min(0), 1.0, x.var(0))


def check_components(num_components: int) -> None:
    if not isinstance(num_components, int | np.integer) or num_components < 1:
        raise ValueError(f"num_components must be a whole number of at least 1, but got {num_components!r}")
