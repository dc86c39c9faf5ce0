"""Mixtures of Gaussians."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample

from ._shared import (
    FEATURE,
    PRIOR_ROWS,
    as_matrix,
    assignment,
    centre_and_variance,
    check_components,
    mixing_weights,
    rows,
)

_COVARIANCES = ("full", "tied", "diag", "spherical", "identity")
_FEATURE_PAIR = {"event_dims": ["feature", "other_feature"]}


def gaussian_mixture(x: Any, num_components: int, covariance: str = "full", frequencies: Any = None) -> None:
    """x ~ Σ weights[k] Normal(means[k], covariance of k).

    Args:
        x: (rows, features).
        num_components: K.
        covariance: `"full"` has the site `covariances` (K, D, D); `"tied"` has `covariance` (D, D); `"diag"`
            has `variances` (K, D); `"spherical"` has `variances` (K,); `"identity"` has none.
        frequencies: (rows,): how many times each row was observed.
    """
    _observe(as_matrix(x), mixing_weights(num_components), covariance, frequencies)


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
    # The limit says nothing of how wide a component is.
    _observe(as_matrix(x), weights, covariance, frequencies, expected_components=min(num_components, 3))


def _observe(x: Any, weights: Any, covariance: str, frequencies: Any, expected_components: int | None = None) -> None:
    if covariance not in _COVARIANCES:
        raise ValueError(f"covariance must be one of {_COVARIANCES}, but got {covariance!r}")
    component = _components(
        *centre_and_variance(x, frequencies), len(weights), covariance, expected_components or len(weights)
    )
    with rows(x, frequencies):
        sample("x", component(assignment(weights)), obs=x, infer=FEATURE)


def _components(centre: Any, variance: Any, num_components: int, covariance: str, expected_components: int) -> Any:
    """Sample the means and covariances, and return a function from an assignment to a row's distribution."""
    expected = variance / expected_components**2  # Each component is expected to span a K-th of the data.
    components = plate("component", num_components)

    if covariance in ("full", "tied"):
        prior = dist.InverseWishart(len(centre) + 2.0, scale_tril=jnp.diag(jnp.sqrt(expected)))
        if covariance == "tied":
            matrices = sample("covariance", prior, infer=_FEATURE_PAIR)
        with components:
            if covariance == "full":
                matrices = sample("covariances", prior, infer=_FEATURE_PAIR)
            root = jnp.linalg.cholesky(matrices)
            means = sample("means", dist.MultivariateNormal(centre, scale_tril=root / PRIOR_ROWS**0.5), infer=FEATURE)
        return lambda z: dist.MultivariateNormal(means[z], scale_tril=root[z] if covariance == "full" else root)

    if covariance == "identity":
        with components:
            means = sample("means", dist.Normal(centre, jnp.sqrt(variance / PRIOR_ROWS)).to_event(1), infer=FEATURE)
        return lambda z: dist.Normal(means[z], 1.0).to_event(1)

    with components:
        if covariance == "diag":
            scales = jnp.sqrt(sample("variances", dist.InverseGamma(1.5, expected / 2).to_event(1), infer=FEATURE))
        else:
            scales = jnp.sqrt(sample("variances", dist.InverseGamma(1.5, expected.mean() / 2)))[:, None]
        means = sample("means", dist.Normal(centre, scales / PRIOR_ROWS**0.5).to_event(1), infer=FEATURE)
    return lambda z: dist.Normal(means[z], scales[z]).to_event(1)
