"""What the programs have in common."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers, plate, sample

PRIOR_ROWS = 0.01  # How many rows the prior on a mean is worth.
FEATURE = {"event_dims": ["feature"]}  # Names an axis for ArviZ.


def as_array(x: Any) -> Any:
    return x if isinstance(x, jax.Array) else np.asanyarray(x)


def as_matrix(x: Any, name: str = "x") -> Any:
    """Rows by features. A one-dimensional array is one feature."""
    x = as_array(x)
    if x.ndim not in (1, 2) or not x.size or x.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} must be numbers of shape (rows, features), but is {x.dtype} of shape {x.shape}")
    return x if x.ndim == 2 else x[:, None]


def centre_and_variance(x: Any, frequencies: Any = None) -> tuple[Any, Any]:
    """Of each column's observed cells. A constant column has no scale, and gets one that its digits can resolve."""
    xp = jnp if isinstance(x, jax.Array) else np
    with np.errstate(invalid="ignore"):
        if xp is np and frequencies is None and not np.isnan(x).any():
            return _with_spread(np, x.mean(0), x.var(0), x.max(0) == x.min(0))
        seen, counts = ~xp.isnan(x), cell_counts(x, frequencies)
        centre = (xp.where(seen, x, 0.0) * counts).sum(0) / counts.sum(0)
        variance = (xp.where(seen, x - centre, 0.0) ** 2 * counts).sum(0) / counts.sum(0)
        return _with_spread(xp, centre, variance, xp.where(seen, x, -np.inf).max(0) == xp.where(seen, x, np.inf).min(0))


def _with_spread(xp: Any, centre: Any, variance: Any, is_constant: Any) -> tuple[Any, Any]:
    return centre, xp.maximum(xp.where(is_constant, 1.0, variance), (1e-11 * centre) ** 2)


def cell_counts(x: Any, frequencies: Any) -> Any:
    """How often each cell was observed."""
    xp = jnp if isinstance(x, jax.Array) else np
    seen = ~xp.isnan(x)
    return seen if frequencies is None else (seen.T * _checked(frequencies, len(x))).T


@contextlib.contextmanager
def rows(x: Any, frequencies: Any) -> Iterator[None]:
    scaled = contextlib.nullcontext() if frequencies is None else handlers.scale(scale=_checked(frequencies, len(x)))
    with plate("row", len(x)), scaled:
        yield


def _checked(frequencies: Any, num_rows: int) -> Any:
    values = as_array(frequencies)
    if values.shape != (num_rows,) or (isinstance(values, np.ndarray) and not (values > 0).all()):
        raise ValueError(f"'frequencies' must be {num_rows} positive numbers, one for each row. Drop rows that have 0")
    return values


def check_components(num_components: int, least: int = 1) -> None:
    if not isinstance(num_components, int | np.integer) or num_components < least:
        raise ValueError(f"num_components must be a whole number of at least {least}, but got {num_components!r}")


def mixing_weights(num_components: int) -> Any:
    check_components(num_components)
    return sample("weights", dist.Dirichlet(jnp.ones(num_components)), infer={"event_dims": ["component"]})


def assignment(weights: Any) -> Any:
    return sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
