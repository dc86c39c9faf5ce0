"""Ask each table's structure for sums that lead to a better M-step, by parameter expansion."""

from ppl_em.fitting.stepping import Estimate
from ppl_em.updates.bound import Statistics
from ppl_em.updates.derivation import Derivation


def expanded(derivation: Derivation, estimate: Estimate) -> Statistics | None:
    """The estimate's statistics after parameter expansion, or None if no structure has any sums to propose."""
    if not estimate.fitted_to:
        return None
    sums = list(estimate.statistics.sums)
    origins = estimate.statistics.origins
    regressions = list(zip(derivation.problem.row_terms, origins, estimate.natural, strict=True))
    start = 0
    is_changed = False
    for terms in derivation.tables:
        own = slice(start, start + len(terms.reduced))
        proposed = terms.table.structure.expanded(terms, regressions[own], sums[own], list(estimate.fitted_to[own]))
        if proposed:
            sums[own] = proposed
            is_changed = True
        start = own.stop
    return Statistics(tuple(sums), origins) if is_changed else None
