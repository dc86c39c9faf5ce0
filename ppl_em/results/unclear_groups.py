"""Warn when new rows may not stand to the fitted groups or sequences as the user expects."""

from ppl_em.errors import quoted, warn
from ppl_em.program.groups import has_group_codes, hidden_by_group, parameters_by_group
from ppl_em.program.program import Program
from ppl_em.reading.sharing import includes_fitted_rows
from ppl_em.tracing.sites import Kind

IF_AS_MANY = "the fitted groups if they are as many, and otherwise for new ones"


def warn_if_groups_are_unclear(method: str, fitted: Program, new: Program) -> None:
    """Warn unless the rows leave no doubt. `method` is the name of the fit's method that was given them."""
    sites = hidden_by_group(fitted)
    has_named_latents = bool(fitted.call.integration.named)
    if not sites or not (has_named_latents or has_group_codes(fitted)):
        return
    if _are_all_new(fitted, new):
        return
    taken = IF_AS_MANY if has_named_latents else "new"
    warn_of_unclear_groups(method, sites, taken)


def warn_of_unclear_groups(method: str, sites: list[str], taken: str) -> None:
    """`taken` says how the rows are read, as the end of the phrase "takes them for"."""
    warn(
        f"{method} cannot tell whether these rows belong to the fitted groups of {quoted(sites)} or to new"
        f' ones, and takes them for {taken}. Say which, with for_groups("fitted") or for_groups("new").',
        UserWarning,
    )


def warn_of_a_fresh_start(sites: list[str]) -> None:
    """Warn someone who seems to expect new rows to go on from the fitted values of these sites, if there are any."""
    if sites:
        warn(
            f"These rows get their own values of {quoted(sites)}, of which the fitted rows say nothing. To predict from"
            " the fit, append them to the fitted data with NaN as responses. If they are a new series, say so with"
            ' for_groups("new").',
            UserWarning,
        )


def warn_if_chains_restart(fitted: Program, new: Program, groups: str | None) -> None:
    """Warn if new steps are said to be of the fitted sequences, or are all missing, as in a forecast."""
    states = [name for name, site in fitted.sites.items() if site.scan and site.kind is Kind.ASSIGNMENT]
    if not states or includes_fitted_rows(fitted, new):
        return
    is_a_forecast = groups != "new" and not new.pointwise_weights.any()
    means_the_sequences = groups == "fitted" and not parameters_by_group(fitted)
    if is_a_forecast or means_the_sequences:
        warn_of_a_fresh_start(states)


def _are_all_new(fitted: Program, new: Program) -> bool:
    """Whether every row's code is beyond the fitted ones."""
    are_beyond = []
    for fitted_table, new_table in zip(fitted.tables, new.tables, strict=False):
        are_beyond += [(members.owner >= fitted_table.num_rows).all() for members in new_table.rows.members]
    return bool(are_beyond) and all(are_beyond)
