"""The result of choosing among candidates."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ppl_em.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd

_MOST_CHARACTERS = 50  # A longer reason is cut short in print, and is whole in the table.


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of `select`.

    Attributes:
        best: The fit that the criterion prefers.
        best_kwargs: Its values from the grid.
        criterion: The column of `table` that decided.
        table: A row for each candidate, in the grid's order. One that failed has its reason in `error`, and one
            with an empty or doubled component or a spike has that in `degenerate`. The last columns are those of
            `Fit.criteria`.
        fits: Each row's fit, or None if it failed.
    """

    best: Fit
    best_kwargs: dict[str, Any]
    criterion: str
    table: "pd.DataFrame"
    fits: list[Fit | None] = field(default_factory=list)

    def plot(self, ax: Any = None) -> Any:
        """Draw the criterion over the grid, with a ring round the best, and return the matplotlib `Axes`."""
        # These are imported late, as matplotlib takes longer than a small fit.
        from ppl_em.results import check_plots, lettering

        ax = lettering.axes_or_new(ax)
        check_plots.criterion(ax, self.table, list(self.best_kwargs), self.criterion, self.fits.index(self.best))
        return ax

    def __repr__(self) -> str:
        """Show the columns that are most often read. pandas would cut others out of the middle of so wide a table."""
        wanted = [*self.best_kwargs, self.criterion, "log_likelihood", "num_params", "entropy", "smallest_class"]
        shown = self.table[list(dict.fromkeys([*wanted, "converged", "error", "degenerate"]))].dropna(axis=1, how="all")
        text = shown.to_string(float_format="{:.3f}".format, max_colwidth=_MOST_CHARACTERS, na_rep="")
        return f"Best by {self.criterion}: {self.best_kwargs}\n{text}"
