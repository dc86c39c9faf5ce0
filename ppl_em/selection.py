"""Choose among a model's keyword arguments, such as its number of components."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ppl_em.backend import Array, generator, in_float64
from ppl_em.errors import NO_FIT, FitError, quoted, warn
from ppl_em.fitting.stepping import Failed
from ppl_em.methods import EM, NUTS, VBEM, Gibbs
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.lifting import lifted
from ppl_em.posterior.outcome import Outcome
from ppl_em.results import criteria
from ppl_em.results.fit import Fit
from ppl_em.results.for_groups import fit_of
from ppl_em.results.selected import Selection

Kwargs = dict[str, Any]

_INTERRUPTED = "interrupted"
_LARGER_IS_BETTER = {"bic": False, "aic": False, "icl": False, "elbo": True, "loo": True}
_NOTABLE_LOSS = 0.1  # In nats. A smaller one may be what the stopping rule leaves, and changes no choice.


class _Candidate(NamedTuple):
    """One combination of the grid, with its fit and its row of the table. One that failed has no fit."""

    kwargs: Kwargs
    fit: Fit | None
    row: dict[str, Any]

    @classmethod
    def of(cls, kwargs: Kwargs, outcome: Outcome, criterion: str) -> "_Candidate":
        fit = fit_of(outcome)
        has_criteria = criterion in criteria.COLUMNS or not outcome.bounded_latents
        row = kwargs | (fit.criteria().to_dict() if has_criteria else {})
        if criterion not in criteria.COLUMNS:
            row[criterion] = fit.objective if criterion == "elbo" else _elpd(outcome.approximation)
        degenerate = "; ".join(fault.what for fault in outcome.faults) or None
        row |= {"num_params": fit.num_params, "objective": fit.objective, "converged": fit.converged}
        return cls(kwargs, fit, row | {"seconds": outcome.seconds, "degenerate": degenerate})

    @classmethod
    def failed(cls, kwargs: Kwargs, error: str) -> "_Candidate":
        return cls(kwargs, None, kwargs | {"converged": False, "error": error})

    @property
    def was_interrupted(self) -> bool:
        return self.row.get("error") == _INTERRUPTED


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
    combinations = _combinations(grid, kwargs)
    candidates = _fit_each(lambda own: method.__fit__(rng_key, args, kwargs | own), combinations, criterion)
    if isinstance(method, EM) and not any(each.was_interrupted for each in candidates):
        try:
            _lift_above_the_nested(candidates, criterion, generator(rng_key))
        except KeyboardInterrupt:
            warn("select was interrupted while it restarted the larger candidates, so some may be below their optima.")
        _warn_if_more_is_worse(candidates)

    _warn_of_mixed_bounds(candidates, criterion)
    rows = [each.row for each in candidates]
    sign = 1 if _LARGER_IS_BETTER[criterion] else -1
    best = max(
        (each for each in candidates if each.fit), key=lambda each: sign * each.row.get(criterion, 0), default=None
    )
    if best is None or best.fit is None:
        raise FitError(f"All {len(rows)} candidates failed. For {combinations[0]}: {rows[0]['error']}")
    if best.fit.__outcome__.faults:
        _warn_of_degenerate(best.fit, best.kwargs, criterion, rows)
    columns = [*grid, criterion, "objective", "num_params", "converged", "seconds", "error", "degenerate"]
    table = pd.DataFrame(rows, columns=list(dict.fromkeys([*columns, *criteria.COLUMNS])))
    return Selection(best.fit, best.kwargs, criterion, table, [each.fit for each in candidates])


def _fit_each(fit: Callable[[Kwargs], Outcome], combinations: list[Kwargs], criterion: str) -> list[_Candidate]:
    """A candidate for each combination. Ctrl-C ends the work, and is raised again only if nothing was fitted."""
    candidates: list[_Candidate] = []
    unfinished = None
    with contextlib.suppress(KeyboardInterrupt):
        for own in combinations:
            try:
                outcome = fit(own)
                if outcome.approximation.was_interrupted:
                    unfinished = outcome
                    break
                candidates.append(_Candidate.of(own, outcome, criterion))
            except NO_FIT as error:
                candidates.append(_Candidate.failed(own, str(error)))

    rest = [_Candidate.failed(own, _INTERRUPTED) for own in combinations[len(candidates) :]]
    if not rest:
        return candidates
    if not any(each.fit for each in candidates):
        if unfinished is None:
            raise KeyboardInterrupt
        # The unfinished fit has no criterion, but it is better than none.
        rest[0] = rest[0]._replace(fit=fit_of(unfinished))
    warn(f"select was interrupted at {rest[0].kwargs}, and the best is that of the candidates so far.")
    return candidates + rest


def _lift_above_the_nested(candidates: list[_Candidate], criterion: str, rng: np.random.Generator) -> None:
    """Start each candidate from any smaller one that has a higher likelihood, and replace it if that does better.

    Nothing says which models are nested, but for those that are, such a start is sure to do better.
    """
    fitted = [index for index, each in enumerate(candidates) if "log_likelihood" in each.row]
    fitted.sort(key=lambda index: candidates[index].row["num_params"])
    for place, index in enumerate(fitted):
        smaller = sorted((candidates[each] for each in fitted[:place]), key=lambda each: -each.row["log_likelihood"])
        for other in smaller:
            own = candidates[index]
            assert own.fit is not None
            assert other.fit is not None
            is_above = other.row["log_likelihood"] > own.row["log_likelihood"]
            with contextlib.suppress(*NO_FIT, Failed):  # The candidate then keeps the fit that it has.
                if is_above and (better := lifted(own.fit.__outcome__, other.fit.__outcome__.approximation, rng)):
                    candidates[index] = _Candidate.of(own.kwargs, better, criterion)


def _warn_if_more_is_worse(candidates: list[_Candidate]) -> None:
    """By maximum likelihood, one more of anything should not lose, unless a search missed its optimum."""
    fitted = [each for each in candidates if each.fit and not each.fit.__outcome__.approximation.program.priors]
    for smaller, larger in itertools.permutations(fitted, 2):
        loss = smaller.row.get("log_likelihood", np.nan) - larger.row.get("log_likelihood", np.nan)
        if loss > _NOTABLE_LOSS and _has_more_of_one_thing(larger, smaller):
            warn(
                f"{larger.kwargs} has a lower likelihood than {smaller.kwargs}, though it has more parameters. If it"
                " contains that model, its search missed the optimum. Raise num_starts."
            )
            return


def _warn_of_mixed_bounds(candidates: list[_Candidate], criterion: str) -> None:
    programs = [each.fit.__outcome__.approximation.program for each in candidates if each.fit]
    if len({program.is_scored_at_params for program in programs}) > 1:
        warn(
            f"The smaller candidates have their blends integrated out exactly, and the larger only by a bound, so the"
            f" {criterion} favours the smaller. Compare those of one kind, or use models.topic_model.",
            UserWarning,
        )


def _has_more_of_one_thing(larger: _Candidate, smaller: _Candidate) -> bool:
    """Whether the two differ only in a count, such as that of the states."""
    pairs = zip(larger.kwargs.values(), smaller.kwargs.values(), strict=True)
    changed = [(own, other) for own, other in pairs if own is not other]
    are_counts = all(isinstance(each, Integral) for pair in changed for each in pair)
    return len(changed) == 1 and are_counts and larger.row["num_params"] > smaller.row["num_params"]


def _warn_of_degenerate(fit: Fit, chosen: Kwargs, criterion: str, rows: list[dict[str, Any]]) -> None:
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


def _combinations(grid: Mapping[str, Iterable[Any]], kwargs: Kwargs) -> list[Kwargs]:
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


def _elpd(approximation: Approximation) -> float:
    loo = criteria.loo(approximation, approximation.sample(np.random.default_rng(0), 1000))
    loo.warn_if_unreliable(f"a fit of {quoted(approximation.program.observed)}")
    return loo.elpd
