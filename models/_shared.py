"""What the programs have in common."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.sparse
from numpyro import handlers, plate, sample

from ._notes import has_first_priors

PRIOR_ROWS = 0.01  # How many rows the prior on a mean is worth.
FEATURE = {"event_dims": ["feature"]}  # Names an axis for ArviZ.
FEATURE_PAIR = {"event_dims": ["feature", "other_feature"]}


def as_array(x: Any) -> Any:
    """Return a dense NumPy array, unless `x` is one that must stay in JAX."""
    # An updated fit of format 1 knows its priors' constants by how they were computed.
    kept_in_jax = jax.Array if has_first_priors() else jax.core.Tracer
    if isinstance(x, kept_in_jax):
        return x
    return x.toarray() if scipy.sparse.issparse(x) else np.asanyarray(x)


def as_matrix(x: Any, name: str = "x") -> Any:
    """Return `x` as (rows, features). A one-dimensional array is one feature."""
    x = as_array(x)
    if x.ndim not in (1, 2) or not x.size or x.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} must be numbers of shape (rows, features), but is {x.dtype} of shape {x.shape}")
    return x if x.ndim == 2 else x[:, None]


def namespace(x: Any, frequencies: Any = None) -> Any:
    """Return the array module to use. That is NumPy where it will do, as it also reaches lazy arrays."""
    return jnp if isinstance(x, jax.Array) or isinstance(frequencies, jax.core.Tracer) else np


def cell_counts(x: Any, frequencies: Any) -> Any:
    """How often each cell was observed."""
    seen = ~namespace(x).isnan(x)
    return seen if frequencies is None else (seen.T * checked_frequencies(frequencies, len(x))).T


@contextlib.contextmanager
def rows(x: Any, frequencies: Any) -> Iterator[None]:
    """Enter the plate of the rows, each of which counts as often as its frequency says."""
    scaled: Any = contextlib.nullcontext()
    if frequencies is not None:
        scaled = handlers.scale()
        scaled.scale = checked_frequencies(frequencies, len(x))  # The constructor would refuse a zero.
    with plate("row", len(x)), scaled:
        yield


def checked_frequencies(frequencies: Any, num_rows: int) -> Any:
    values = frequencies if isinstance(frequencies, jax.core.Tracer) else np.asanyarray(frequencies)
    if values.shape != (num_rows,) or (isinstance(values, np.ndarray) and not (values >= 0).all()):
        raise ValueError(f"'frequencies' must be {num_rows} numbers, one for each row, and none negative or missing")
    if isinstance(values, np.ndarray) and not values.any():
        raise ValueError("'frequencies' give every row a weight of zero. Give some rows more")
    return values


def check_components(num_components: int, least: int = 1, name: str = "num_components") -> None:
    if not isinstance(num_components, int | np.integer) or num_components < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {num_components!r}")


def mixing_weights(num_components: int) -> Any:
    """Sample the site `weights` (K,), under a flat prior."""
    check_components(num_components)
    return sample("weights", dist.Dirichlet(jnp.ones(num_components)), infer={"event_dims": ["component"]})


def assignment(prior: Any) -> Any:
    """Sample the site `z`, which is summed out. `prior` is its distribution, or its weights."""
    classes = prior if isinstance(prior, dist.Distribution) else dist.Categorical(prior)
    return sample("z", classes, infer={"enumerate": "parallel"})


def at(values: Any, component: Any) -> Any:
    """Return `values[component]`. A fit's values are NumPy arrays, which a `scan`'s traced state cannot index."""
    return jnp.asarray(values)[component]
