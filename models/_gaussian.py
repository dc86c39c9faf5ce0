"""Mixtures of Gaussians."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import plate, sample

from ._data import as_matrix, centre_and_variance, check_components

_COVARIANCES = ("full", "tied", "diag", "spherical", "identity")
_PRIOR_ROWS = 0.01  # How many rows the prior on a mean is worth.
_FEATURE = {"event_dims": ["feature"]}
_FEATURE_PAIR = {"event_dims": ["feature", "other_feature"]}


def gaussian_mixture(x: Any, num_components: int, covariance: str = "full") -> None:
    """x ~ Σ weights[k] Normal(means[k], covariance of k).

    Args:
        x: (rows, features).
        num_components: K.
        covariance: `"full"` has the site `covariances` (K, D, D); `"tied"` has `covariance` (D, D); `"diag"`
            has `variances` (K, D); `"spherical"` has `variances` (K,); `"identity"` has none.
    """
    x = as_matrix(x)
    check_components(num_components)
    if covariance not in _COVARIANCES:
        raise ValueError(f"covariance must be one of {_COVARIANCES}, but got {covariance!r}")
    weights = sample("weights", dist.Dirichlet(jnp.ones(num_components)), infer={"event_dims": ["component"]})
    component = gaussian_components(x, num_components, covariance)
    with plate("row", len(x)):
        z = sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
        sample("x", component(z), obs=x, infer=_FEATURE)


def gaussian_components(x: Any, num_components: int, covariance: str) -> Any:
    """Sample the means and covariances, and return a function from an assignment to a row's distribution."""
    centre, variance = centre_and_variance(x)
    expected = variance / num_components**2  # Each component is expected to span a K-th of the data.
    components = plate("component", num_components)

    if covariance in ("full", "tied"):
        prior = dist.InverseWishart(x.shape[1] + 2.0, scale_tril=jnp.diag(jnp.sqrt(expected)))
        if covariance == "tied":
            matrices = sample("covariance", prior, infer=_FEATURE_PAIR)
        with components:
            if covariance == "full":
                matrices = sample("covariances", prior, infer=_FEATURE_PAIR)
            root = jnp.linalg.cholesky(matrices)
            means = sample(
                "means", dist.MultivariateNormal(centre, scale_tril=root / _PRIOR_ROWS**0.5), infer=_FEATURE
            )
        return lambda z: dist.MultivariateNormal(
            means[z], scale_tril=root[z] if covariance == "full" else root
        )

    with components:
        if covariance == "diag":
            scales = jnp.sqrt(
                sample("variances", dist.InverseGamma(1.5, expected / 2).to_event(1), infer=_FEATURE)
            )
        elif covariance == "spherical":
            scales = jnp.sqrt(sample("variances", dist.InverseGamma(1.5, expected.mean() / 2)))[:, None]
        else:
            scales = jnp.ones((num_components, 1))
        spread = jnp.sqrt(variance) if covariance == "identity" else scales
        means = sample("means", dist.Normal(centre, spread / _PRIOR_ROWS**0.5).to_event(1), infer=_FEATURE)
    return lambda z: dist.Normal(means[z], scales[z]).to_event(1)
