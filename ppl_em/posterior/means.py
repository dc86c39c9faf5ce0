"""The mean of draws, as a valid value of each site. The plain mean of angles or of Cholesky factors is not one."""

import numpy as np
from numpyro.distributions import constraints

from ppl_em.backend import HostArrays
from ppl_em.graph.nodes import constant, fold, sources_of, substitute
from ppl_em.program.coordinates import Coordinates
from ppl_em.tracing.numpyro_validation import satisfies
from ppl_em.tracing.sites import Site
from ppl_em.tracing.supports import base_constraint, is_circular


def means_in_support(sites: list[Site], draws: HostArrays, weights: np.ndarray | None) -> HostArrays:
    """Return each site's mean over the `draws`, within the support that the other sites' means give it."""
    means: HostArrays = {}
    for site in sites:
        given = {name: np.average(draws[name], 0, weights) for name in sources_of(site.support)} | means
        means[site.name] = np.asarray(_mean(site, draws, weights, given))
    return means


def _mean(site: Site, draws: HostArrays, weights: np.ndarray | None, given: HostArrays) -> np.ndarray:
    own = draws[site.name]
    if is_circular(site.support):
        return np.angle(np.average(np.exp(1j * own), 0, weights))
    if base_constraint(site.support) is constraints.corr_cholesky:
        correlation = np.average(own @ own.mT, 0, weights)
        root = np.linalg.cholesky(correlation + 1e-14 * np.eye(own.shape[-1]))
        return root / np.linalg.norm(root, axis=-1, keepdims=True)
    mean = np.asarray(np.average(own, 0, weights))
    support = substitute(site.support, {name: constant(value) for name, value in given.items()})
    if site.support.is_discrete or not np.isfinite(mean).all() or satisfies(fold(support), mean):
        return mean
    # The support is not convex, or its bounds are not linear in other sites.
    coordinates = Coordinates.of([site])
    free = np.average(coordinates.positions_of(draws), 0, weights)
    if not np.isfinite(free).all():
        return mean
    return coordinates.values_at(free, given)[site.name]
