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
from ppl_em.tracing.arguments import Call


def call_like(fitted: Program, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """A call of the fitted model on these arguments. A response that they leave out is wholly missing."""
    call = Call(fitted.call.model, args, kwargs, like=fitted.call)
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
            self.warn_of_a_summary()
        return with_checked_sums(program, params)

    def warn_of_a_summary(self) -> None:
        """Warn if the model computes a summary of the rows, which other rows would not share."""
        if self._use_of_a_summary:
            warn(f"{self._use_of_a_summary} These rows are scored by their own, and not the fitted one.", UserWarning)

    def require_joinable(self) -> None:
        """Raise `UnsupportedModel` if batches of rows would not add up to the likelihood of all of them."""
        if self._use_of_a_summary:
            raise UnsupportedModel(f"{self._use_of_a_summary} Each batch would have its own, so they cannot be joined.")

    @functools.cached_property
    def _use_of_a_summary(self) -> str:
        """A sentence that names the site whose likelihood uses a summary of the rows, or "" if there is none."""
        site = other_rows.summarizing_site(self.fitted)
        message = "uses a summary of the data, such as its mean, which should be computed once, outside the model."
        return f"Site {site!r} {message}" if site else ""
