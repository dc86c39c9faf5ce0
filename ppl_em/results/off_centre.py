"""Say when the intervals of a maximum likelihood fit are not those of its estimates."""

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import quoted, warn
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.solved import Mode
from ppl_em.tracing.sites import Site
from ppl_em.tracing.supports import is_circular, is_real
from ppl_em.updates.domains import Domain, domain_of

_MOST_SHIFT = 1.0  # In standard deviations. A 95% interval that is shifted so far covers only 83%.
_NEAR_AN_EDGE = 2.0  # In standard deviations. So near an edge of the support, any good interval is one-sided.


def warn_if_off_centre(approximation: Approximation, draws: HostArrays) -> None:
    """The draws are made about the peak of a posterior, which keeps off the edges where the estimates may lie."""
    if not isinstance(approximation, Mode):
        return
    program = approximation.program
    names = program.left_out.intersection(approximation.params)
    shifts = {name: _largest_shift(program.sites[name], approximation.params[name], draws[name]) for name in names}
    if shifted := {name for name, shift in shifts.items() if shift > _MOST_SHIFT}:
        warn(
            f"The intervals of {quoted(shifted)} are not centred on the estimates, by up to {max(shifts.values()):.1f}"
            " standard errors. They are those of a posterior, which keeps away from probabilities and variances of"
            " zero. For intervals of the maximum likelihood estimates, use fit.bootstrap(key).summary().",
            UserWarning,
        )


def _largest_shift(site: Site, estimate: np.ndarray, draws: np.ndarray) -> float:
    """How far the draws' median is from any entry that is clear of the edges, in standard deviations."""
    if is_circular(site.support):
        return 0.0
    sd = (draws - draws[0]).std(0)
    is_clear = (sd > 0) & (_distance_to_an_edge(site, estimate) > _NEAR_AN_EDGE * sd)
    return float(np.max(np.abs(np.median(draws, 0) - estimate)[is_clear] / sd[is_clear], initial=0.0))


def _distance_to_an_edge(site: Site, estimate: np.ndarray) -> np.ndarray:
    if domain_of(site) in (Domain.UNIT, Domain.SIMPLEX):
        return np.minimum(estimate, 1 - estimate)
    return np.full(estimate.shape, np.inf) if is_real(site.support) else np.abs(estimate)
