"""Clustering by prototypes. Fit these with `EM(model, hard=True)`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, param, plate, sample
from numpyro.distributions import constraints

from ._shared import FEATURE, as_array, as_matrix, assignment, cell_counts, check_components, namespace, rows
from ._summaries import centre_and_variance


def kmeans(x: Any, num_components: int, frequencies: Any = None) -> None:
    """Equal weights and one spherical variance, so that hard EM moves `means` (K, features) as K-means does.

    The site `variance` changes no assignment. It frees the objective of the data's scale, and makes samples look
    like the data.
    """
    x = as_matrix(x)
    check_components(num_components)
    centre, spread = centre_and_variance(x, frequencies)
    variance = sample("variance", dist.InverseGamma(1.5, 1e-6 * _capped(spread.mean(), x, frequencies)))
    with plate("component", num_components):
        means = sample("means", dist.Normal(centre, 1.0).to_event(1).mask(False), infer=FEATURE)  # A flat prior.
    with rows(x, frequencies):
        z = assignment(jnp.full(num_components, 1 / num_components))
        sample("x", dist.Normal(means[z], jnp.sqrt(variance)).to_event(1), obs=x, infer=FEATURE)


def _capped(variance: Any, x: Any, frequencies: Any) -> Any:
    """Cap the variance by the size of a typical row, or one huge cell would give one in which no distance shows."""
    xp = namespace(x, frequencies)
    lengths = xp.linalg.norm(x, axis=1)
    counts = cell_counts(lengths, frequencies) * (lengths > 0)
    total_log_length = (xp.log(xp.where(counts > 0, lengths, 1.0)) * counts).sum()
    typical = xp.exp(total_log_length / xp.maximum(counts.sum(), 1e-30))  # This is the geometric mean.
    return xp.clip(1e4 * typical**2, 1e-60 * variance, variance)


def kmedoids(dissimilarity: Any, num_components: int) -> None:
    """`medoids` (K,) are the row numbers that minimize each row's dissimilarity to its nearest, in total.

    `dissimilarity[n, m]` is the cost of row m standing for row n. It need not be symmetric, or a metric.
    """
    matrix = as_array(dissimilarity)
    check_components(num_components)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < num_components:
        raise ValueError(
            f"'dissimilarity' must be a square matrix with at least {num_components} rows, but has shape"
            f" {matrix.shape}. For points, compute it with scipy.spatial.distance.cdist(x, x)"
        )
    if not np.isfinite(matrix).all():
        raise ValueError("'dissimilarity' must be finite. Use a large number for a pair that must not be joined")
    medoids = param("medoids", np.arange(num_components), constraint=constraints.integer_interval(0, len(matrix) - 1))
    unit = np.abs(matrix).mean() or 1.0
    with plate("row", len(matrix)) as row:
        z = assignment(jnp.full(num_components, 1 / num_components))
        factor("cost", -jnp.asarray(matrix)[row, jnp.asarray(medoids)[z]] / unit)
