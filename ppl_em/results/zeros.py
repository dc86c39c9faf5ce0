"""A value that stands for zero is shown as 0, and not as the floor that keeps its logarithm finite."""

import numpy as np

from ppl_em.tracing.sites import Site
from ppl_em.updates.domains import Domain, domain_of

_LEAST_PROBABILITY = 1e-11  # No data set is large enough to tell a smaller probability from zero.
_LEAST_NUMBER = 1e-99  # No units make any other value this small.


def with_zeros(site: Site | None, values: np.ndarray) -> np.ndarray:
    """These values of the site, or their spreads, with those that stand for zero at 0."""
    is_probability = site is not None and site.support is not None and domain_of(site) in (Domain.UNIT, Domain.SIMPLEX)
    least = _LEAST_PROBABILITY if is_probability else _LEAST_NUMBER
    return np.where(np.abs(values) < least, np.zeros_like(values), values)
