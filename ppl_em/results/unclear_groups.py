"""Warn when new rows have group codes, and the user has not said whether those are the fitted groups."""

from ppl_em.errors import quoted, warn
from ppl_em.program.groups import has_group_codes, hidden_by_group
from ppl_em.program.program import Program
from ppl_em.reading.other_rows import have_same_rows


def warn_if_groups_are_unclear(method: str, fitted: Program, new: Program) -> None:
    """Warn unless the rows leave no doubt. `method` is the name of the fit's method that was given them."""
    sites = hidden_by_group(fitted)
    has_named_latents = bool(fitted.call.integration.named)
    if not sites or not (has_named_latents or has_group_codes(fitted)):
        return
    if _are_all_new(fitted, new) or (method == "impute" and have_same_rows(new, fitted)):
        return
    taken = "the fitted groups if they are as many, and otherwise for new ones" if has_named_latents else "new"
    warn(
        f"{method} cannot tell whether these rows belong to the fitted groups of {quoted(sites)} or to new"
        f' ones, and takes them for {taken}. Say which, with for_groups("fitted") or for_groups("new").',
        UserWarning,
    )


def _are_all_new(fitted: Program, new: Program) -> bool:
    """Whether every row's code is beyond the fitted ones."""
    are_beyond = []
    for fitted_table, new_table in zip(fitted.tables, new.tables, strict=False):
        are_beyond += [(members.owner >= fitted_table.num_rows).all() for members in new_table.rows.members]
    return bool(are_beyond) and all(are_beyond)
