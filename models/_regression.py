"""Linear regressions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import param, plate, sample
from numpyro.distributions import constraints

from . import _first_priors, _scales
from ._notes import has_first_priors
from ._shared import FEATURE, PRIOR_ROWS, as_array, as_matrix, assignment, mixing_weights, rows
from ._summaries import centre_and_variance, count_rows, step_and_range


def regression_mixture(x: Any, y: Any, num_components: int, frequencies: Any = None, groups: Any = None) -> None:
    """y ~ Σ weights[k] Normal(intercepts[k] + x · coefficients[k], variances[k]).

    `x` is (rows, features) and `y` (rows,), or None to predict it. The sites are `weights`, `intercepts` and
    `variances` (K,), `coefficients` (K, features), and the variances' `shared_scale`.

    `groups` (rows,) are labels of any kind. All rows of a group then share a component, and `z` has an entry for each
    distinct label, in sorted order.
    """
    x = as_matrix(x)
    weights = mixing_weights(num_components)
    y, known = _response(y, len(x))
    x_centre, x_variance = centre_and_variance(x, frequencies)
    y_centre, y_variance = centre_and_variance(known, frequencies)
    components = plate("component", num_components)
    if has_first_priors():
        variances = _first_priors.residual_variances(y_variance, num_components)
    else:
        step, _ = step_and_range(known, y_variance, frequencies)
        rows_each = count_rows(known, frequencies) / num_components
        variances = _scales.variances(y_variance, step, rows_each, components)
        # An outlier among the covariates must not shrink the slopes.
        _, x_range = step_and_range(x, x_variance, frequencies)
        x_variance = jnp.minimum(x_variance, (2 * x_range) ** 2)
    with components:
        spread = jnp.sqrt(y_variance / PRIOR_ROWS)
        prior = dist.Normal(0.0, spread / jnp.sqrt(x_variance)).to_event(1)
        coefficients = sample("coefficients", prior, infer=FEATURE)
        # The prior is on the line's height amid the data, wherever zero happens to be.
        intercepts = sample("intercepts", dist.Normal(y_centre - coefficients @ x_centre, spread))
    z_by_group = None if groups is None else _of_groups(weights, groups, len(x))
    with rows(x, frequencies):
        z = assignment(weights) if z_by_group is None else z_by_group
        location = intercepts[z] + (coefficients[z] * x).sum(-1)
        sample("y", dist.Normal(location, jnp.sqrt(variances)[z]), obs=y)


def bayesian_regression(x: Any, y: Any, relevance: bool = False, frequencies: Any = None) -> None:
    """y ~ Normal(intercept + x · coefficients, 1 / noise_precision), coefficients ~ Normal(0, 1 / prior_precision).

    The two precisions are params, so `EM(latent=["coefficients", "intercept"])` and `VBEM` maximize the evidence.
    With `relevance` each coefficient has a precision of its own, and those that do not help shrink to zero.
    """
    x = as_matrix(x)
    y, known = _response(y, len(x))
    x_centre, x_variance = centre_and_variance(x, frequencies)
    y_centre, y_variance = centre_and_variance(known, frequencies)
    guess = (x_variance if relevance else x_variance.min()) / y_variance
    prior_precision = param("prior_precision", guess, constraint=constraints.positive)
    noise_precision = param("noise_precision", 1 / y_variance, constraint=constraints.positive)
    with plate("feature", x.shape[1]):
        coefficients = sample("coefficients", dist.Normal(0.0, prior_precision**-0.5))
    intercept = sample("intercept", dist.Normal(y_centre - coefficients @ x_centre, jnp.sqrt(y_variance / PRIOR_ROWS)))
    with rows(x, frequencies):
        sample("y", dist.Normal(intercept + x @ coefficients, noise_precision**-0.5), obs=y)


def _of_groups(weights: Any, groups: Any, num_rows: int) -> Any:
    """Sample an assignment for each group, and return it for each row."""
    import pandas as pd  # Late, as it takes as long as a small fit.

    labels = np.asarray(groups)
    labels = labels[:, 0] if labels.shape == (num_rows, 1) else labels
    if labels.shape != (num_rows,):
        raise ValueError(f"'groups' must have one label for each of the {num_rows} rows, but has shape {labels.shape}")
    codes, distinct = pd.factorize(labels, sort=True)
    if codes.min() < 0:
        raise ValueError(
            f"'groups' is missing in row {codes.argmin()}. Drop such rows, or give each a label of its own"
        )
    with plate("group", len(distinct)):
        return assignment(weights)[codes]


def _response(y: Any, num_rows: int) -> tuple[Any, Any]:
    """What to observe, and what the priors follow. A prediction takes its parameters from draws, so any will do."""
    if y is None:
        return None, np.zeros(num_rows)
    return as_array(y), as_array(y)
