"""Linear regressions."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import param, plate, sample
from numpyro.distributions import constraints

from ._shared import FEATURE, PRIOR_ROWS, as_array, as_matrix, assignment, centre_and_variance, mixing_weights, rows


def regression_mixture(x: Any, y: Any, num_components: int, frequencies: Any = None) -> None:
    """y ~ Σ weights[k] Normal(intercepts[k] + x · coefficients[k], variances[k]).

    `x` is (rows, features) and `y` (rows,). The sites are `weights`, `intercepts` and `variances` (K,), and
    `coefficients` (K, features).
    """
    x, y, weights = as_matrix(x), as_array(y), mixing_weights(num_components)
    (x_centre, x_variance), (y_centre, y_variance) = (centre_and_variance(v, frequencies) for v in (x, y))
    with plate("component", num_components):
        variances = sample("variances", dist.InverseGamma(1.5, y_variance / (10 * num_components) ** 2))
        spread = jnp.sqrt(y_variance / PRIOR_ROWS)
        coefficients = sample(
            "coefficients", dist.Normal(0.0, spread / jnp.sqrt(x_variance)).to_event(1), infer=FEATURE
        )
        # The prior is on the line's height amid the data, wherever zero happens to be.
        intercepts = sample("intercepts", dist.Normal(y_centre - coefficients @ x_centre, spread))
    with rows(x, frequencies):
        z = assignment(weights)
        sample("y", dist.Normal(intercepts[z] + (coefficients[z] * x).sum(-1), jnp.sqrt(variances)[z]), obs=y)


def bayesian_regression(x: Any, y: Any, relevance: bool = False, frequencies: Any = None) -> None:
    """y ~ Normal(intercept + x · coefficients, 1 / noise_precision), coefficients ~ Normal(0, 1 / prior_precision).

    The two precisions are params, so `EM(latent=["coefficients", "intercept"])` and `VBEM` maximize the evidence.
    With `relevance` each coefficient has a precision of its own, and those that do not help shrink to zero.
    """
    x, y = as_matrix(x), as_array(y)
    (x_centre, x_variance), (y_centre, y_variance) = (centre_and_variance(v, frequencies) for v in (x, y))
    guess = (x_variance if relevance else x_variance.min()) / y_variance
    prior_precision = param("prior_precision", guess, constraint=constraints.positive)
    noise_precision = param("noise_precision", 1 / y_variance, constraint=constraints.positive)
    with plate("feature", x.shape[1]):
        coefficients = sample("coefficients", dist.Normal(0.0, prior_precision**-0.5))
    intercept = sample("intercept", dist.Normal(y_centre - coefficients @ x_centre, jnp.sqrt(y_variance / PRIOR_ROWS)))
    with rows(x, frequencies):
        sample("y", dist.Normal(intercept + x @ coefficients, noise_precision**-0.5), obs=y)
