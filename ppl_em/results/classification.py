"""How surely a fit sorts its units into classes, and what can be learned from those classes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import entr, ndtri

from ppl_em.errors import DataError, FitError, UnsupportedModel, quoted, warn
from ppl_em.program.program import Program
from ppl_em.results.quantities import has_assignments
from ppl_em.rows.table_rows import are_copies

if TYPE_CHECKING:
    import pandas as pd

_MOST_CONDITION = 1e6  # Beyond this condition number, the matrix of misclassification cannot be inverted usefully.
_ROUNDING = 1e-9  # A mean may pass the range of the outcome by this share of its size, through rounding alone.
_Z_95 = ndtri(0.975)  # An interval of 95% reaches this many standard errors to each side.


@dataclass(frozen=True, eq=False)
class Classification:
    """A fit's responsibilities, with what each of their rows stands for. The arrays may be lazy.

    Attributes:
        shares: (rows, classes).
        weights: Each row's frequency.
        units: For each row the number of its independent unit, or None if each row is one.
    """

    program: Program
    shares: np.ndarray
    weights: np.ndarray
    units: np.ndarray | None

    @classmethod
    def of(cls, program: Program, responsibilities: np.ndarray) -> "Classification":
        main = program.tables[program.main]
        lineage = next((each for each in main.lineages if each[-1].choices), (main,))
        if len(lineage) > 1:  # The assignment belongs to a level of members.
            weights, units = main.weights, np.arange(main.num_rows)
            for table in lineage[1:]:
                weights, units = weights[table.rows.owner] * table.weights, units[table.rows.owner]
            return cls(program, responsibilities, weights, units)
        structures = [program.tables[index].structure for index in program.assigned]
        by_table = [each.reported_weights for each in structures]
        if len(structures) == 1:
            return cls(program, responsibilities, by_table[0], structures[0].unit_of_reported_row)
        return cls(program, responsibilities, np.concatenate(by_table), None)

    @property
    def num_classes(self) -> int:
        return self.shares.shape[1]

    @property
    def entropy(self) -> float:
        """The total of the rows' entropies."""
        return float(self.weights @ entr(self.shares).sum(1))

    @property
    def certainty(self) -> float:
        """One less the entropy, as a share of the most that it could be."""
        most = float(self.weights.sum()) * np.log(self.num_classes)
        return 1 - self.entropy / most if most else 1.0

    @property
    def smallest_share(self) -> float:
        return float(np.asarray(self.weights @ self.shares).min() / float(self.weights.sum()))

    def table(self) -> "pd.DataFrame":
        """For the rows that are likeliest in each class, their mean responsibilities. It is NaN if there are none."""
        import pandas as pd

        self._require_classes("classification_table")
        totals = self._by_assigned_class()
        with np.errstate(invalid="ignore"):
            means = totals / totals.sum(1, keepdims=True)
        return pd.DataFrame(means).rename_axis(index="assigned", columns="class")

    def outcome_by_class(self, outcome: Any) -> "pd.DataFrame":
        """Each class's mean, by the weights of Bolck, Croon and Hagenaars (2004), with a sandwich's errors."""
        import pandas as pd

        self._require_classes("outcome_by_class")
        self.program.require_all_rows("outcome_by_class")
        y = self._checked(outcome)
        is_seen = ~np.isnan(y) & (self.weights > 0)
        corrections = np.linalg.inv(self._misclassification())[self.shares.argmax(1)][is_seen]
        y, weights = y[is_seen], self.weights[is_seen]
        sizes = weights @ corrections
        if not (sizes > 0).all():
            raise FitError(
                f"Class {sizes.argmin()} has too few rows with an outcome for the correction to leave it any. Use fewer"
                " classes, or more rows."
            )
        means = (weights * y) @ corrections / sizes
        influence = corrections * (y[:, None] - means) / sizes
        sd = np.sqrt(self._variance_of_total(influence, weights, is_seen))
        _warn_if_out_of_range(means, y)
        columns = {"estimate": means, "sd": sd, "lower": means - _Z_95 * sd, "upper": means + _Z_95 * sd}
        return pd.DataFrame(columns).rename_axis(index="class")

    def _by_assigned_class(self) -> np.ndarray:
        """The total responsibilities of the rows that are likeliest in each class, as (assigned, classes)."""
        is_assigned = self.shares.argmax(1)[:, None] == np.arange(self.num_classes)
        return np.asarray((is_assigned * self.weights[:, None]).T @ self.shares)

    def _misclassification(self) -> np.ndarray:
        """The probability that a unit of each class is assigned to each, as (classes, assigned)."""
        totals = self._by_assigned_class().T
        with np.errstate(invalid="ignore"):
            matrix = np.nan_to_num(totals / totals.sum(1, keepdims=True))
        if not np.linalg.cond(matrix) < _MOST_CONDITION:
            raise FitError(
                f"Class {totals.sum(0).argmin()} of {quoted(self.program.observed)} is hardly ever the likeliest, so"
                " its mean cannot be told from the others'. Use fewer classes."
            )
        return matrix

    def _variance_of_total(self, influence: np.ndarray, weights: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        """The rows of one unit count together, and the copies of a unit are independent."""
        if self.units is None:
            return (weights if are_copies(weights) else weights**2) @ influence**2
        present, units = np.unique(self.units[is_seen], return_inverse=True)
        if len(present) <= self.num_classes:
            raise UnsupportedModel(
                f"outcome_by_class takes its errors from independent units, and {quoted(self.program.observed)} has"
                f" only {len(present)}. Observe the outcome in the model, with a mean for each class."
            )
        totals = np.zeros((len(present), self.num_classes))
        np.add.at(totals, units, weights[:, None] * influence)
        frequencies = self.program.tables[self.program.main].structure.unit_weights[present]
        copies = frequencies if are_copies(frequencies) else np.ones(len(present))
        return (1 / copies) @ totals**2

    def _checked(self, outcome: Any) -> np.ndarray:
        """The outcome as floats, in the order of the fitted rows."""
        import pandas as pd

        count = len(self.shares)
        indexes = [pd.Index(each) for each in self.program.call.indexes.values() if len(each) == count]
        if isinstance(outcome, pd.Series) and indexes:
            outcome = _matched(outcome, indexes[0])
        try:
            values = outcome.to_numpy(float, na_value=np.nan) if isinstance(outcome, pd.Series) else outcome
            y: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan).ravel()
        except (TypeError, ValueError):
            raise DataError("The outcome must be numbers. For a category, pass y == level to get its share.") from None
        if len(y) != count or np.isinf(y).any() or np.isnan(y).all():
            raise DataError(
                f"The outcome must have a finite number or NaN for each of the {count:,} rows of responsibilities(),"
                f" but it has {len(y):,} values, of which {np.isfinite(y).sum():,} are finite."
            )
        return y

    def _require_classes(self, job: str) -> None:
        if not has_assignments(self.program):
            raise UnsupportedModel(
                f"{job} needs classes, and the model of {quoted(self.program.observed)} has no assignment. Sample one"
                " from a Categorical, or use a mixture distribution."
            )
        if len(self.program.assigned) > 1:
            raise UnsupportedModel(
                f"{job} needs one set of classes, and {quoted(self.program.observed)} have several. Fit each by itself."
            )


def _warn_if_out_of_range(means: np.ndarray, y: np.ndarray) -> None:
    """Some of the correction's weights are negative, so a mean can lie beyond every value of the outcome."""
    excess = np.abs(means - means.clip(y.min(), y.max()))
    if excess.max() > _ROUNDING * np.abs(y).max():
        worst = excess.argmax()
        warn(
            f"The corrected mean of class {worst} is {means[worst]:.3g}, which is outside the outcome's range of"
            f" {y.min():.3g} to {y.max():.3g}. That can happen by chance if the true mean is near an end. If the"
            " interval is outside too, the outcome depends on the items within a class, so observe it in the model.",
            UserWarning,
        )


def _matched(outcome: "pd.Series", fitted: "pd.Index") -> "pd.Series":
    """The outcome in the order of the fitted labels. If only one of the two has labels, the order is left as it is."""
    if outcome.index.is_unique and fitted.isin(outcome.index).all():
        return outcome.loc[fitted]
    are_positions = [np.array_equal(each, np.arange(len(each))) for each in (outcome.index, fitted)]
    if not (outcome.index.equals(fitted) or any(are_positions)):
        raise DataError(
            "The outcome's index does not hold each label of the fitted rows once, so they cannot be matched. Reindex"
            " it, or pass an array in the order of the fitted rows."
        )
    return outcome
