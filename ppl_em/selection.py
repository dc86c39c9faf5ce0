"""Choose among a model's keyword arguments, such as its number of components."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ppl_em.backend import Array, in_float64
from ppl_em.errors import DataError, FitError, UnsupportedModel, quoted, warn
from ppl_em.methods import EM, NUTS, VBEM, Gibbs
from ppl_em.results import criteria
from ppl_em.results.fit import Fit
from ppl_em.results.for_groups import fit_of

if TYPE_CHECKING:
    import pandas as pd

_LARGER_IS_BETTER = {"bic": False, "aic": False, "icl": False, "elbo": True, "loo": True}


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of `select`.

    Attributes:
        best: The fit that the criterion prefers.
        best_kwargs: Its values from the grid.
        criterion: The column of `table` that decided.
        table: A row for each candidate, in the grid's order. One that failed has its reason in `error`, and one
            with an empty or doubled component or a spike has that in `degenerate`.
    """

    best: Fit
    best_kwargs: dict[str, Any]
    criterion: str
    table: "pd.DataFrame"

    def __repr__(self) -> str:
        return f"Best by {self.criterion}: {self.best_kwargs}\n{self.table}"


class _Best(NamedTuple):
    """The best candidate so far."""

    merit: float  # The criterion, with the sign that makes larger better.
    fit: Fit
    kwargs: dict[str, Any]


@in_float64
def select(
    method: EM | VBEM | Gibbs | NUTS,
    rng_key: Array,
    /,
    *args: Any,
    grid: Mapping[str, Iterable[Any]],
    criterion: str | None = None,
    **kwargs: Any,
) -> Selection:
    """Fit every combination of the model's keyword arguments in `grid`. Other arguments go to the model.

    Args:
        method: Such as `EM(model)`.
        rng_key: Each candidate is fitted with this key.
        grid: For each keyword, the values to try.
        criterion: `"bic"`, `"aic"`, `"icl"`, `"elbo"` or `"loo"`. By default the BIC for `EM`, the ELBO for `VBEM`,
            and LOO for `Gibbs` and `NUTS`.
    """
    import pandas as pd

    criterion = _checked_criterion(method, criterion)
    candidates = _candidates(grid, kwargs)
    rows: list[dict[str, Any]] = []
    best: _Best | None = None
    for candidate in candidates:
        try:
            outcome = method.__fit__(rng_key, args, kwargs | candidate)
            fit = fit_of(outcome)
            if outcome.approximation.was_interrupted:
                if best is None:
                    best = _Best(0.0, fit, candidate)
                raise KeyboardInterrupt
            value = _criterion_of(fit, criterion)
        except KeyboardInterrupt:
            if best is None:
                raise
            warn(f"select was interrupted at {candidate}, and the best is that of the candidates so far.")
            rows += [each | {"converged": False, "error": "interrupted"} for each in candidates[len(rows) :]]
            break
        except (DataError, FitError, UnsupportedModel) as error:
            rows.append(candidate | {"converged": False, "error": str(error)})
            continue
        found = {"num_params": fit.num_params, "objective": fit.objective, "converged": fit.converged}
        degenerate = "; ".join(fault.what for fault in outcome.faults) or None
        rows.append(candidate | found | {criterion: value, "seconds": outcome.seconds, "degenerate": degenerate})
        merit = value if _LARGER_IS_BETTER[criterion] else -value
        if best is None or merit > best.merit:
            best = _Best(merit, fit, candidate)
    if best is None:
        raise FitError(f"All {len(rows)} candidates failed. For {candidates[0]}: {rows[0]['error']}")
    columns = [*grid, criterion, "objective", "num_params", "converged", "seconds", "error", "degenerate"]
    if best.fit.__outcome__.faults:
        _warn_of_degenerate(best.fit, best.kwargs, criterion, rows)
    return Selection(best.fit, best.kwargs, criterion, pd.DataFrame(rows, columns=columns))


def _warn_of_degenerate(fit: Fit, chosen: dict[str, Any], criterion: str, rows: list[dict[str, Any]]) -> None:
    healthy = [row for row in rows if criterion in row and not row["degenerate"]]
    if healthy:
        best_of = max if _LARGER_IS_BETTER[criterion] else min
        other = best_of(healthy, key=lambda row: row[criterion])
        kwargs = {name: other[name] for name in chosen}
        advice = f"The best that is not degenerate is {kwargs}."
    else:
        advice = "No candidate is free of such faults."
    faults = " Also, ".join(map(str, fit.__outcome__.faults))
    warn(f"The best by {criterion}, {chosen}, is degenerate: {faults} {advice}")


def _checked_criterion(method: Any, criterion: str | None) -> str:
    if not isinstance(method, EM | VBEM | Gibbs | NUTS):
        raise TypeError(f"method must be such as EM(model) or VBEM(model), but got {method!r}.")
    if isinstance(method, VBEM):
        default = "elbo"
    elif isinstance(method, EM):
        default = "bic"
    else:
        default = "loo"
    criterion = default if criterion is None else str(criterion).lower()
    if criterion not in _LARGER_IS_BETTER or (criterion == "elbo" and default != "elbo"):
        raise ValueError(f"criterion must be 'bic', 'aic', 'icl', 'loo' or, for VBEM, 'elbo', but got {criterion!r}.")
    return criterion


def _candidates(grid: Mapping[str, Iterable[Any]], kwargs: dict[str, Any]) -> list[dict[str, Any]]:
    is_valid = isinstance(grid, Mapping) and all(
        isinstance(values, Iterable) and not isinstance(values, str) for values in grid.values()
    )
    combinations = list(itertools.product(*grid.values())) if is_valid and grid else []
    if not combinations:
        raise ValueError(
            f"grid must give values for each keyword, as in {{'num_components': [1, 2]}}, but is {grid!r}."
        )
    if twice := set(grid) & set(kwargs):
        raise ValueError(f"{quoted(twice)} is both in the grid and passed to the model. Give it once.")
    return [dict(zip(grid, values, strict=True)) for values in combinations]


def _criterion_of(fit: Fit, criterion: str) -> float:
    approximation = fit.__outcome__.approximation
    if criterion == "loo":
        loo = criteria.loo(approximation, approximation.sample(np.random.default_rng(0), 1000))
        loo.warn_if_unreliable(f"a fit of {quoted(approximation.program.observed)}")
        return loo.elpd
    if criterion == "icl":
        return fit.bic + 2 * criteria.entropy(approximation, fit.responsibilities())
    if criterion == "elbo":
        return fit.objective
    return fit.bic if criterion == "bic" else fit.aic
