"""Tell the sites whose values are labels of categories from those that count or measure something."""

import numpy as np
from numpyro.distributions import constraints

from ppl_em.graph.nodes import fold, sources_of
from ppl_em.tracing.sites import Site
from ppl_em.tracing.supports import base_constraint


def num_levels(site: Site) -> int:
    """How many levels each cell of a Bernoulli or Categorical site can take, or 0 for any other site."""
    support = base_constraint(site.support)
    if isinstance(support, type(constraints.boolean)):
        return 2
    is_a_count = site.piece is None or any("Binomial" in piece.label for piece in (site.piece, *site.components))
    if is_a_count or not isinstance(support, constraints.integer_interval) or sources_of(support):
        return 0
    known = fold(support)
    return int(np.max(known.upper_bound)) + 1 if not np.any(known.lower_bound) else 0
