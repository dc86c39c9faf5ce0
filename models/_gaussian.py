"""Mixtures of Gaussians."""

import contextlib
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample

from . import _first_priors, _scales, _shapes
from ._errors import measured
from ._membership import class_prior
from ._notes import has_first_priors
from ._shared import FEATURE, PRIOR_ROWS, as_matrix, assignment, at, check_components, rows
from ._summaries import centre_and_variance, count_rows, step_and_range

_COVARIANCES = ("full", "tied", "diag", "spherical", "identity", *_shapes.SAME_AS, *_shapes.OWN)


def gaussian_mixture(
    x: Any,
    num_components: int,
    covariance: str = "full",
    frequencies: Any = None,
    errors: Any = None,
    covariates: Any = None,
) -> None:
    """x ~ Σ weights[k] Normal(means[k], covariance of k).

    Args:
        x: (rows, features).
        num_components: K.
        covariance: `"full"` has the site `covariances` (K, D, D); `"tied"` has `covariance` (D, D); `"diag"`
            has `variances` (K, D); `"spherical"` has `variances` (K,); `"identity"` has none. The others also learn
            a `shared_scale`, which says what is typical of a component. It may also be one of mclust's fourteen
            names, from `"EII"` to `"VVV"`, which each have `covariances` as a site or a deterministic one.
        frequencies: (rows,): how many times each row was observed.
        errors: Known measurement errors: standard deviations (rows, features) or (rows,), or covariance matrices
            (rows, features, features). The mixture is then that of the error-free values, the site `truth`.
        covariates: (rows, P): columns that predict the class. In place of `weights` there is then the site
            `coefficients` (K - 1, 1 + P): each class's log odds against class 0, with the intercept first.
    """
    matrix = as_matrix(x)
    classes = class_prior(num_components, covariates, x, frequencies)
    _observe(matrix, classes, covariance, frequencies, num_components, num_components, errors)


def dirichlet_process_mixture(
    x: Any,
    num_components: int = 20,
    covariance: str = "full",
    concentration: float | None = 1.0,
    frequencies: Any = None,
) -> None:
    """A Gaussian mixture with stick-breaking weights. Under VBEM it empties the components it does not need.

    The sites are those of `gaussian_mixture`, with `sticks` (K - 1,) to fit and `weights` deterministic.

    Args:
        x: (rows, features).
        num_components: The most components there may be.
        covariance: As for `gaussian_mixture`.
        concentration: Larger favours more components. With None it is a site, with a Gamma(2, 1) prior.
        frequencies: As for `gaussian_mixture`.
    """
    check_components(num_components, least=2)
    alpha = sample("concentration", dist.Gamma(2.0, 1.0)) if concentration is None else concentration
    with plate("stick", num_components - 1):
        sticks = sample("sticks", dist.Beta(1.0, alpha))
    with plate("component", num_components):
        weights = deterministic("weights", jnp.append(sticks, 1.0) * jnp.append(1.0, jnp.cumprod(1 - sticks)))
    _observe(as_matrix(x), weights, covariance, frequencies, num_components, expected_components=min(num_components, 3))


def _observe(
    x: Any,
    classes: Any,
    covariance: str,
    frequencies: Any,
    num_components: int,
    expected_components: int,
    errors: Any = None,
) -> None:
    """Sample the components' parameters, and observe `x`. Only the first priors use `expected_components`."""
    if covariance not in _COVARIANCES:
        raise ValueError(f"covariance must be one of {_COVARIANCES}, but got {covariance!r}")
    centre, variance = centre_and_variance(x, frequencies)
    if covariance == "identity":
        component = _with_unit_variance(centre, variance, num_components)
    elif has_first_priors():
        component = _first_priors.gaussians(centre, variance / expected_components**2, num_components, covariance)
    else:
        step, _ = step_and_range(x, variance, frequencies)
        component = gaussians(centre, variance, step, count_rows(x, frequencies), num_components, covariance)
    with rows(x, frequencies):
        row = component(assignment(classes))
        if errors is not None:
            row = measured(sample("truth", row, infer=FEATURE), x, errors, variance)
        sample("x", row, obs=x, infer=FEATURE)


def gaussians(centre: Any, variance: Any, step: Any, num_rows: Any, num_components: int, covariance: str) -> Any:
    """Sample the means and covariances, and return a function from an assignment to a row's distribution."""
    components = plate("component", num_components)
    rows_each = num_rows / num_components
    kind = _shapes.SAME_AS.get(covariance, covariance)
    if kind == "full":
        scale = _scales.covariances("covariances", variance, step, rows_each, components)
    elif kind == "tied":
        scale = _scales.covariances("covariance", variance, step, num_rows, contextlib.nullcontext())
    elif kind in _shapes.OWN:
        scale = _shapes.roots(kind, variance, step, num_rows, num_components)
    else:
        scale = _scales.standard_deviations(kind, variance, step, rows_each, components)
    is_diagonal = kind in ("diag", "spherical") or kind.endswith("I")
    if covariance.isupper() and kind != "full":
        root = scale[..., None] * jnp.eye(len(variance)) if is_diagonal else scale
        with components:
            deterministic("covariances", jnp.broadcast_to(root @ root.mT, (num_components, *root.shape[-2:])))
    with components:
        means = sample("means", dist.Normal(centre, 2 * jnp.sqrt(variance)).to_event(1), infer=FEATURE)
    if is_diagonal:
        return lambda z: dist.Normal(means[z], scale[z]).to_event(1)
    if kind == "tied":
        return lambda z: dist.MultivariateNormal(at(means, z), scale_tril=scale)
    return lambda z: dist.MultivariateNormal(at(means, z), scale_tril=at(scale, z))


def _with_unit_variance(centre: Any, variance: Any, num_components: int) -> Any:
    with plate("component", num_components):
        means = sample("means", dist.Normal(centre, jnp.sqrt(variance / PRIOR_ROWS)).to_event(1), infer=FEATURE)
    return lambda z: dist.Normal(means[z], 1.0).to_event(1)
