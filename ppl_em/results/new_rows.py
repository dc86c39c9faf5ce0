"""Read the arguments that a fit's methods are given, as other rows of the fitted model."""

import functools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from ppl_em.backend import HostArrays
from ppl_em.checks.sums import with_checked_sums
from ppl_em.checks.witness import Witness
from ppl_em.errors import UnsupportedModel, warn
from ppl_em.program.program import Program
from ppl_em.reading import other_rows
from ppl_em.reading.excerpts import call_of
from ppl_em.reading.summaries import summarizing_site
from ppl_em.tracing.arguments import Call


def call_like(fitted: Program, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """A call of the fitted model on these arguments. A response that they leave out is wholly missing."""
    call = call_of(fitted.call.model, args, kwargs, like=fitted.call)
    call.responses |= set(fitted.observed)
    return call


def read_like(
    fitted: Program, args: tuple[Any, ...], kwargs: dict[str, Any], incomplete: Collection[str] = ()
) -> Program:
    """The program of the rows in these arguments. The `incomplete` sites are read as having missing cells."""
    call = call_like(fitted, args, kwargs)
    call.incomplete |= set(incomplete)
    return other_rows.on_other_rows(fitted, call)


@dataclass(frozen=True, eq=False)
class NewRowChecks:
    """The checks that other rows must pass before they are scored, or are joined to those of the `fitted` program."""

    fitted: Program

    def ready_to_score(self, program: Program, params: HostArrays) -> Program:
        """The program of new rows, with its sums over hidden values as close as these parameters need."""
        if program.call.hidden_and_used:
            Witness(program, with_priors=False).confirm(params, is_result=True)
        if not other_rows.have_same_rows(program, self.fitted):
            warn_of_a_summary(self._summarizing_site)
        return with_checked_sums(program, params)

    def require_joinable(self) -> None:
        """Raise `UnsupportedModel` if batches of rows would not add up to the likelihood of all of them."""
        if site := self._summarizing_site:
            raise UnsupportedModel(
                f"{_use_of_a_summary(site)} Each batch would have its own, so they cannot be joined."
            )

    @functools.cached_property
    def _summarizing_site(self) -> str | None:
        return summarizing_site(self.fitted)


def warn_of_a_summary(site: str | None) -> None:
    """Warn that the site, if there is one, computes a summary of the rows, which other rows would not share."""
    if site:
        warn(f"{_use_of_a_summary(site)} These rows are scored by their own, and not the fitted one.", UserWarning)


def _use_of_a_summary(site: str) -> str:
    advice = "which should be computed once, outside the model"
    return f"Site {site!r} uses a summary of the data, such as its mean, {advice}."
