"""Factor analysis, probabilistic PCA, and mixtures of them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

from . import _scales
from ._notes import note_unidentified
from ._shared import FEATURE, as_matrix, assignment, mixing_weights, rows
from ._summaries import centre_and_variance, count_rows, step_and_range


def factor_mixture(x: Any, num_components: int, num_factors: int, noise: str = "diag", frequencies: Any = None) -> None:
    """x ~ Σ weights[k] Normal(means[k] + loadings[k] scores, variances[k]), with standard Normal `scores` in each row.

    The loadings are known only up to a rotation of the factors.

    Args:
        x: (rows, features).
        num_components: K. With 1 it is factor analysis, or with spherical noise probabilistic PCA.
        num_factors: The last axis of `loadings` (K, features, factors), and of `scores` (rows, factors).
        noise: `"diag"` has `variances` (K, features), and `"spherical"` has `variances` (K,).
        frequencies: As for `gaussian_mixture`.
    """
    x = as_matrix(x)
    weights = mixing_weights(num_components)
    if noise not in ("diag", "spherical"):
        raise ValueError(f"noise must be 'diag' or 'spherical', but got {noise!r}")
    if not isinstance(num_factors, int | np.integer) or not 0 < num_factors < x.shape[1]:
        raise ValueError(f"num_factors must be at least 1 and under the {x.shape[1]} features, but got {num_factors!r}")
    num_rotations = num_components * num_factors * (num_factors - 1) // 2
    note_unidentified(int(num_rotations))
    centre, variance = centre_and_variance(x, frequencies)
    step, _ = step_and_range(x, variance, frequencies)
    components = plate("component", num_components)
    rows_each = count_rows(x, frequencies) / num_components
    scale = _scales.standard_deviations(noise, variance, step, rows_each, components)
    with components:
        means = sample("means", dist.Normal(centre, 2 * jnp.sqrt(variance)).to_event(1), infer=FEATURE)
        prior = dist.Normal(0.0, jnp.sqrt(variance)[:, None]).expand([x.shape[1], num_factors]).to_event(2)
        loadings = sample("loadings", prior, infer={"event_dims": ["feature", "factor"]})
    with rows(x, frequencies):
        z = assignment(weights)
        scores = sample("scores", dist.Normal().expand([num_factors]).to_event(1), infer={"event_dims": ["factor"]})
        location = means[z] + (loadings[z] @ scores[..., None])[..., 0]
        sample("x", dist.Normal(location, scale[z]).to_event(1), obs=x, infer=FEATURE)
