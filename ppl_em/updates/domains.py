"""The supports on which a conjugate posterior lives, and how to take test points in each."""

from enum import Enum

import numpy as np
from numpyro.distributions import constraints
from scipy.special import expit, logit, softmax

from ppl_em.backend import HostArrays
from ppl_em.families.matrices import host_log_det
from ppl_em.graph.nodes import fold
from ppl_em.models._ragged import RaggedSimplex
from ppl_em.program.coordinates import Coordinates, fixed_support
from ppl_em.tracing.sites import Kind, Site
from ppl_em.tracing.supports import is_circular


class Domain(Enum):
    """A support on which some family is conjugate."""

    REAL = "real"
    POSITIVE = "positive"
    MATRIX = "positive definite"
    SIMPLEX = "simplex"
    UNIT = "unit interval"

    def coordinates(self, value: np.ndarray) -> np.ndarray:
        """Return what slots must be affine in: a real value itself, a matrix's log determinant, or else logarithms."""
        if self is Domain.REAL:
            return value.ravel()
        if self is Domain.MATRIX:
            return host_log_det(value).ravel()
        if self is Domain.UNIT:
            return np.stack([np.log(value), np.log1p(-value)], -1).ravel()
        return np.log(value).ravel()

    def anywhere(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draw a moderate value. A real one lies in (0, 1), since a model may use it as a scale or a probability."""
        if self is Domain.REAL:
            return np.asarray(rng.uniform(0.2, 0.8, shape))
        if self is Domain.MATRIX:
            return self.moved(rng, np.broadcast_to(np.eye(shape[-1]), shape), 0.5)
        # Unit values are small, so that stick-breaking does not lose the last of many weights to rounding.
        return self.moved(rng, np.full(shape, 0.2 if self is Domain.UNIT else 1.0), 0.5)

    def moved(self, rng: np.random.Generator, value: np.ndarray, distance: float) -> np.ndarray:
        """Return the value after a random step of about `distance`, which is relative except on the real line."""
        noise = distance * rng.normal(size=value.shape)
        if self is Domain.REAL:
            return np.asarray(value + noise)
        if self is Domain.POSITIVE:
            return np.asarray(value * np.exp(noise))
        if self is Domain.UNIT:
            return np.asarray(expit(logit(value) + noise))
        if self is Domain.SIMPLEX:
            return softmax(np.log(value) + noise, -1)
        size = value.shape[-1]
        # This matrix is diagonally dominant, and so invertible, which keeps the product positive definite.
        near_identity = np.eye(size) + np.tanh(noise) / (2 * size)
        root = np.linalg.cholesky(value) @ near_identity * np.exp(noise[..., :1, :1] / 2)
        product = root @ root.mT
        return (product + product.mT) / 2


def domain_of(site: Site) -> Domain | None:
    """Return the site's domain, or None if its support is not one of them."""
    support = fixed_support(site)
    if isinstance(support, type(constraints.real)):
        return Domain.REAL
    if isinstance(support, type(constraints.simplex) | RaggedSimplex):
        return Domain.SIMPLEX
    if isinstance(support, type(constraints.positive_definite)):
        return Domain.MATRIX
    if support is None or support.is_discrete or is_circular(support):
        return None
    if not hasattr(support, "lower_bound") or np.any(support.lower_bound):
        return None
    if isinstance(support, constraints.interval):
        return Domain.UNIT if np.all(support.upper_bound == 1) else None
    return Domain.POSITIVE if isinstance(support, constraints.greater_than) else None


def trial_points(sites: dict[str, Site], rng: np.random.Generator) -> list[HostArrays]:
    """Draw two valid values of all the sites. A real param stays close to its initial value."""
    others = Coordinates.of(site for site in sites.values() if domain_of(site) is None)
    points = []
    for _ in range(2):
        point = {}
        for name, site in sites.items():
            domain = domain_of(site)
            if domain is Domain.REAL and site.kind is Kind.PARAM:
                point[name] = np.asarray(fold(site.value.stands_for) + 0.01 * rng.uniform(size=site.value.shape))
            elif domain is not None:
                point[name] = domain.anywhere(rng, site.value.shape)
        points.append(point | others.values_at(0.5 * rng.normal(size=others.size), point))
    return points
