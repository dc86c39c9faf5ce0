"""A NumPyro distribution in a site's own support, with a given mean and variance."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from ppl_em.backend import to_numpy
from ppl_em.tracing.sites import Site
from ppl_em.updates.domains import Domain, domain_of


def matching(site: Site, mean: np.ndarray, variance: np.ndarray) -> Any:
    """The distribution is of the prior's own family if that is conjugate. `variance` may be a vector's covariance."""
    if variance.shape != mean.shape:
        return to_numpy(dist.MultivariateNormal(mean, variance))
    variance = np.maximum(variance, np.finfo(float).tiny)
    domain = domain_of(site)
    label = site.piece.label if site.piece else ""
    if domain is Domain.UNIT:
        total = mean * (1 - mean) / variance - 1
        return to_numpy(dist.Beta(mean * total, (1 - mean) * total))
    if domain is not Domain.POSITIVE:
        return to_numpy(dist.Normal(mean, np.sqrt(variance)))
    shape = mean**2 / variance
    if label in ("Gamma", "Exponential"):
        return to_numpy(dist.Gamma(shape, shape / mean))
    if label == "InverseGamma":
        return to_numpy(dist.InverseGamma(shape + 2, mean * (shape + 1)))
    log_variance = np.log1p(1 / shape)
    return to_numpy(dist.LogNormal(np.log(mean) - log_variance / 2, np.sqrt(log_variance)))
