"""The values over which a hidden count with no upper bound is summed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.distributions import constraints

from ppl_em.backend import private
from ppl_em.graph.nodes import sources_of
from ppl_em.tracing.sites import Site, observed_value

_FIRST_RANGE = 32  # This many of a count's lowest values are summed in the first reading.


def is_unbounded_count(distribution: Any) -> bool:
    """Whether one value is a whole number with a known lower bound and no upper one, as a Poisson's is."""
    support = distribution.support
    return isinstance(support, constraints.integer_greater_than) and not private.is_traced(support.lower_bound)


def summed_values(name: str, distribution: Any, ranges: Mapping[str, int]) -> np.ndarray:
    """The lowest values of a count, over which it is summed. `ranges` says how many, for sites already read."""
    lowest = int(np.min(distribution.support.lower_bound))
    num_values = ranges.get(name, _FIRST_RANGE)
    return lowest + np.arange(num_values)


def ranges_for(sites: list[Site]) -> dict[str, int]:
    """For each unbounded count, how many of its values to sum over.

    A count may bound an observed value, as a Binomial's total does. The number is doubled until it is at least twice
    the largest such value.
    """
    ranges = {}
    for count in (site for site in sites if site.has_more_choices):
        assert count.choices is not None
        bounded = [site for site in sites if site.is_data and count.name in sources_of(site.support)]
        highest = max((np.nan_to_num(observed_value(site), posinf=0).max() for site in bounded), default=0)
        ranges[count.name] = count.choices.shape[0]
        while ranges[count.name] < 2 * highest:
            ranges[count.name] *= 2
    return ranges
