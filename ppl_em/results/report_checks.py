"""The report's criteria and residuals."""

from typing import NamedTuple

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import FitError, UnsupportedModel
from ppl_em.program.categories import num_levels
from ppl_em.program.imputation import data_sites
from ppl_em.results.comparison import Entry

_MOST_PAIRS = 8  # The pairs of items that are listed.
_MOST_CELLS = 2**22  # Beyond this many cells in a pass, residuals would take longer than the rest of the report.


class Residuals(NamedTuple):
    """What a fit leaves unexplained.

    Attributes:
        by_site: The quantile residuals of each site that is not categorical.
        pairs: The largest bivariate residuals, each after the names of its two items.
        refusals: Why there are none of one kind or the other.
    """

    by_site: HostArrays
    pairs: list[tuple[str, str, float]]
    refusals: list[str]


def criteria_of(entries: list[Entry]) -> dict[str, dict[str, float]]:
    """The criteria of each fit that has them."""
    found = {}
    for entry in entries:
        if entry.approximation.holds_all_rows and not entry.outcome.bounded_latents:
            found[entry.name] = entry.fit.criteria().to_dict()
    return found


def residuals_of(entry: Entry) -> Residuals:
    program = entry.program
    if program.cells_per_pass > _MOST_CELLS:
        return Residuals({}, [], ["At this size they take time. Call the fit's residuals or bivariate_residuals."])
    is_categorical = {name: bool(num_levels(each.site)) for name, each in data_sites(program).items()}
    found = Residuals({}, [], [])
    # A model with no data sites is asked too, so that the page gives its refusal.
    if len(is_categorical) == 0 or not all(is_categorical.values()):
        try:
            by_site = entry.fit.residuals()
            found.by_site.update({name: each for name, each in by_site.items() if not is_categorical[name]})
        except (FitError, UnsupportedModel) as error:
            found.refusals.append(str(error))
    if any(is_categorical.values()):
        try:
            found.pairs.extend(_largest_pairs(entry))
        except (FitError, UnsupportedModel) as error:
            found.refusals.append(str(error))
    return found


def _largest_pairs(entry: Entry) -> list[tuple[str, str, float]]:
    table = entry.fit.bivariate_residuals()
    values = table.to_numpy()
    pairs = [
        (table.index[i], table.index[j], values[i, j]) for i, j in zip(*np.triu_indices(len(values), 1), strict=True)
    ]
    return sorted((each for each in pairs if not np.isnan(each[2])), key=lambda each: -each[2])[:_MOST_PAIRS]
