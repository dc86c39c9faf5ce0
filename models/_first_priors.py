"""The priors under which fits of format 1 were saved. Those fits open only while these stay exactly as they are."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import plate, sample

from ._shared import FEATURE, FEATURE_PAIR, PRIOR_ROWS


def gaussians(centre: Any, expected: Any, num_components: int, covariance: str) -> Any:
    """A function from an assignment to a row's distribution. `expected` is a component's variance."""
    components = plate("component", num_components)
    if covariance in ("full", "tied"):
        prior = dist.InverseWishart(len(centre) + 2.0, scale_tril=jnp.diag(jnp.sqrt(expected)))
        if covariance == "tied":
            matrices = sample("covariance", prior, infer=FEATURE_PAIR)
        with components:
            if covariance == "full":
                matrices = sample("covariances", prior, infer=FEATURE_PAIR)
            root = jnp.linalg.cholesky(matrices)
            means = sample("means", dist.MultivariateNormal(centre, scale_tril=root / PRIOR_ROWS**0.5), infer=FEATURE)
        return lambda z: dist.MultivariateNormal(means[z], scale_tril=root[z] if covariance == "full" else root)
    with components:
        if covariance == "diag":
            scales = jnp.sqrt(sample("variances", dist.InverseGamma(1.5, expected / 2).to_event(1), infer=FEATURE))
        else:
            scales = jnp.sqrt(sample("variances", dist.InverseGamma(1.5, expected.mean() / 2)))[:, None]
        means = sample("means", dist.Normal(centre, scales / PRIOR_ROWS**0.5).to_event(1), infer=FEATURE)
    return lambda z: dist.Normal(means[z], scales[z]).to_event(1)


def residual_variances(y_variance: Any, num_components: int) -> Any:
    with plate("component", num_components):
        return sample("variances", dist.InverseGamma(1.5, y_variance / (10 * num_components) ** 2))
