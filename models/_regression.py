"""Linear regressions."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import plate, sample

from ._shared import FEATURE, PRIOR_ROWS, as_array, as_matrix, assignment, centre_and_variance, mixing_weights


def regression_mixture(x: Any, y: Any, num_components: int) -> None:
    """y ~ Σ weights[k] Normal(intercepts[k] + x · coefficients[k], variances[k]).

    `x` is (rows, features) and `y` (rows,). The sites are `weights`, `intercepts` and `variances` (K,), and
    `coefficients` (K, features).
    """
    x, y, weights = as_matrix(x), as_array(y), mixing_weights(num_components)
    (x_centre, x_variance), (y_centre, y_variance) = centre_and_variance(x), centre_and_variance(y)
    with plate("component", num_components):
        variances = sample("variances", dist.InverseGamma(1.5, y_variance / (10 * num_components) ** 2))
        spread = jnp.sqrt(y_variance / PRIOR_ROWS)
        coefficients = sample(
            "coefficients", dist.Normal(0.0, spread / jnp.sqrt(x_variance)).to_event(1), infer=FEATURE
        )
        # The prior is on the line's height amid the data, wherever zero happens to be.
        intercepts = sample("intercepts", dist.Normal(y_centre - coefficients @ x_centre, spread))
    with plate("row", len(x)):
        z = assignment(weights)
        sample("y", dist.Normal(intercepts[z] + (coefficients[z] * x).sum(-1), jnp.sqrt(variances)[z]), obs=y)
