"""How well a fit predicts rows that it has not seen."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays, num_draws
from ppl_em.errors import quoted, warn
from ppl_em.posterior.approximations import Approximation, repeated
from ppl_em.posterior.arviz_statistics import smoothed
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.results.classification import Classification

COLUMNS = (
    "log_likelihood",
    "num_params",
    "num_observations",
    "aic",
    "bic",
    "adjusted_bic",
    "icl",
    "entropy",
    "smallest_class",
)

_MIN_UNITS = 200  # The fewest units of a table that LOO asks for, however wide it is.
_MAX_UNITS = 2000  # The most units of a table that LOO leaves out in turn.
_MAX_CELLS = 2_000_000  # In units x a table's width. It sets the number of units between those limits.
_MAX_DRAWS = 1000  # Draws are thinned by the largest whole step that leaves at least this many.
_MAX_PARETO_K = 0.7  # A row whose importance weights have a heavier tail counts as unreliable.
_MOST_UNRELIABLE = 0.1  # A few rows with heavy tails seldom change a ranking, but this share of them can.


@dataclass(frozen=True)
class Loo:
    """Leave-one-out cross-validation, by Pareto-smoothed importance sampling."""

    elpd: float
    standard_error: float  # It is from the spread between units, and leaves out the error of taking a sample.
    effective_params: float  # This is p_loo: the log predictive density of the fitted rows, less `elpd`.
    unreliable_share: float  # The share of the rows whose Pareto k is over 0.7.
    num_rows: int  # How many rows were left out in turn.

    def warn_if_unreliable(self, fit_in_words: str) -> None:
        if self.unreliable_share > _MOST_UNRELIABLE:
            warn(
                f"LOO may flatter {fit_in_words}, as {self.unreliable_share:.0%} of its rows have a Pareto k over"
                f" {_MAX_PARETO_K}. Choose by the BIC or the ELBO.",
                UserWarning,
            )


def bic(deviance: float, num_params: int, num_observations: float) -> float:
    """The Bayesian information criterion. The deviance is minus twice the log likelihood."""
    return deviance + num_params * math.log(num_observations)


def adjusted_bic(deviance: float, num_params: int, num_observations: float) -> float:
    """Sclove's (1987) version of the BIC, whose penalty is lighter."""
    return bic(deviance, num_params, (num_observations + 2) / 24)


def of_fit(approximation: Approximation, deviance: float, num_params: int, classes: Classification) -> dict[str, float]:
    """The entries of `Fit.criteria`, in the order of `COLUMNS`."""
    count = num_observations(approximation.program)
    own_bic = bic(deviance, num_params, count)
    values = [
        -deviance / 2,
        num_params,
        count,
        deviance + 2 * num_params,
        own_bic,
        adjusted_bic(deviance, num_params, count),
        own_bic + 2 * entropy(approximation, classes),
        classes.certainty,
        classes.smallest_share,
    ]
    return dict(zip(COLUMNS, values, strict=True))


def num_observations(program: Program) -> float:
    """The units, or else the observed cells if all the data are one unit, as a GARCH series or one long vector is."""
    count = sum(table.structure.num_observations for table in program.tables)
    if count != 1:
        return count
    data = [program.sites[name] for name in program.observed if program.sites[name].is_data]
    if not data:
        warn(
            f"The BIC has no penalty, as {quoted(program.observed)} is one total and its observations cannot be"
            " counted. Use the AIC, or add num_params times the logarithm of their number yourself.",
            UserWarning,
        )
        return count
    return sum(math.prod(site.value.shape) for site in data) - program.num_missing


def entropy(approximation: Approximation, classes: Classification) -> float:
    """Return the entropy of the assignments. A chain's is that of its whole path, at `params`."""
    if not approximation.sums_out:  # Hard EM is sure of every assignment.
        return 0.0
    program, responsibilities = approximation.program, classes.shares
    if all(table.structure.sequence_of_row is None for table in program.tables):
        return classes.entropy
    found = 0.0
    start = 0
    for index in program.assigned:
        scorer = program.tables[index].structure.scorer()
        stop = start + scorer.num_reported_rows
        found += scorer.entropy(responsibilities[start:stop], approximation.params)
        start = stop
    return found


def loo(approximation: Approximation, draws: HostArrays) -> Loo:
    """Estimate the expected log predictive density by PSIS-LOO.

    With many rows, all are scored at `params` and a sample estimates the rest (Magnusson et al., 2020).
    """
    program = approximation.program
    point = repeated(approximation.params, 1)
    program.require_all_rows("LOO", "Use the BIC or the ELBO.")
    sample = _on_some_units(program)
    scorer = Scorer(sample, approximation.settings.progress_bar)
    left_out, kept_in, pareto_k = _pointwise_loo(scorer, draws)

    weights = _weights_of_sample(sample, program)
    elpd = weights @ left_out
    if len(weights) < len(program.weights) and program.keeps_rows:
        # The sample's error is known at the point estimate, where every unit can be scored.
        at_params = np.concatenate(Scorer(program).predictive(point))
        is_counted = program.weights > 0  # Any other unit may be impossible.
        exact_total = at_params[is_counted] @ program.weights[is_counted]
        estimated_total = weights @ np.concatenate(scorer.predictive(point))
        elpd += exact_total - estimated_total
    variance = weights @ (left_out - np.average(left_out, weights=weights)) ** 2
    is_reliable = pareto_k <= _MAX_PARETO_K  # A NaN counts as unreliable.
    return Loo(
        elpd=float(elpd),
        standard_error=float(np.sqrt(variance)),
        effective_params=float(weights @ (kept_in - left_out)),
        unreliable_share=np.average(~is_reliable, weights=weights),
        num_rows=len(weights),
    )


def _on_some_units(program: Program) -> Program:
    tables = []
    for table in program.tables:
        num_units = int(np.clip(_MAX_CELLS // table.width, _MIN_UNITS, _MAX_UNITS))
        tables.append(table.structure.of_some_units(num_units))
    return replace(program, tables=tuple(tables))


def _pointwise_loo(scorer: Scorer, draws: HostArrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each unit's log predictive density when it is left out and when it is kept in, and its Pareto k."""
    step = max(num_draws(draws) // _MAX_DRAWS, 1)
    thinned = {name: each[::step] for name, each in draws.items()}
    by_unit = scorer.pointwise(thinned).T  # (units, draws)
    # A density that is not finite counts as all but zero, so that the log ratios stay finite.
    by_unit = np.where(np.isfinite(by_unit), by_unit, -1e300)
    log_weights, pareto_k = zip(*[smoothed(-row) for row in by_unit], strict=True)
    left_out = logsumexp(by_unit + np.array(log_weights), 1)
    kept_in = logsumexp(by_unit, 1) - np.log(by_unit.shape[1])
    return left_out, kept_in, np.array(pareto_k)


def _weights_of_sample(sample: Program, program: Program) -> np.ndarray:
    """Return the sampled units' frequencies, scaled up to the total of each whole table."""
    weights = []
    for part, whole in zip(sample.tables, program.tables, strict=True):
        own = part.structure.pointwise_weights
        weights.append(own * whole.structure.pointwise_weights.sum() / own.sum())
    return np.concatenate(weights)
