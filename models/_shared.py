"""What the programs have in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample

PRIOR_ROWS = 0.01  # How many rows the prior on a mean is worth.
FEATURE = {"event_dims": ["feature"]}  # Names an axis for ArviZ.


def as_array(x: Any) -> Any:
    return x if isinstance(x, jax.Array) else np.asarray(x)


def as_matrix(x: Any, name: str = "x") -> Any:
    """Rows by features. A one-dimensional array is one feature."""
    x = as_array(x)
    if x.ndim not in (1, 2) or not x.size or x.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} must be numbers of shape (rows, features), but is {x.dtype} of shape {x.shape}")
    return x.reshape(len(x), -1)


def centre_and_variance(x: Any) -> tuple[Any, Any]:
    """Of each column. A constant column has no scale of its own, and gets a variance of 1."""
    xp = jnp if isinstance(x, jax.Array) else np
    with np.errstate(invalid="ignore"):
        return x.mean(0), xp.where(x.max(0) == x.min(0), 1.0, x.var(0))


def check_components(num_components: int, least: int = 1) -> None:
    if not isinstance(num_components, int | np.integer) or num_components < least:
        raise ValueError(f"num_components must be a whole number of at least {least}, but got {num_components!r}")


def mixing_weights(num_components: int) -> Any:
    check_components(num_components)
    return sample("weights", dist.Dirichlet(jnp.ones(num_components)), infer={"event_dims": ["component"]})


def assignment(weights: Any) -> Any:
    return sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
