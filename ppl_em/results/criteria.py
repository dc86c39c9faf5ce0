"""How well a fit predicts rows that it has not seen."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays, num_draws
from ppl_em.posterior.approximations import Approximation, repeated
from ppl_em.posterior.arviz_statistics import smoothed
from ppl_em.program.scoring import Scorer

_MAX_ROWS = 2000
_MAX_CELLS = 2_000_000
_MAX_DRAWS = 1000


@dataclass(frozen=True)
class Loo:
    """Leave-one-out cross-validation, by Pareto-smoothed importance sampling."""

    elpd: float
    standard_error: float
    effective_params: float
    unreliable_share: float  # Of the rows, with Pareto k over 0.7.
    num_rows: int  # That were left out in turn.


def bic(deviance: float, num_params: int, num_observations: float) -> float:
    """The Bayesian information criterion. The deviance is minus twice the log likelihood."""
    return deviance + num_params * math.log(num_observations)


def entropy(approximation: Approximation, responsibilities: np.ndarray) -> float:
    """Of the assignments. A chain's is that of its whole path, at `params`."""
    program, found, start = approximation.program, 0.0, 0
    if not approximation.sums_out:  # Hard EM is sure of every assignment.
        return found
    for index in program.assigned:
        scorer = program.tables[index].structure.scorer()
        stop = start + scorer.num_reported_rows
        found += scorer.entropy(responsibilities[start:stop], approximation.params)
        start = stop
    return found


def loo(approximation: Approximation, draws: HostArrays) -> Loo:
    """With many rows, all are scored at `params` and a sample estimates the rest (Magnusson et al., 2020)."""
    program, point = approximation.program, repeated(approximation.params, 1)
    program.require_all_rows("LOO", "Use the BIC or the ELBO.")
    counts = [int(np.clip(_MAX_CELLS // table.width, 200, _MAX_ROWS)) for table in program.tables]
    sample = replace(
        program, tables=tuple(t.structure.of_some_units(n) for t, n in zip(program.tables, counts, strict=True))
    )
    scorer, step = Scorer(sample, approximation.settings.progress_bar), max(num_draws(draws) // _MAX_DRAWS, 1)
    by_row = scorer.pointwise({name: each[::step] for name, each in draws.items()}).T
    by_row = np.where(np.isfinite(by_row), by_row, -1e300)
    log_weights, pareto_k = map(np.array, zip(*(smoothed(-row) for row in by_row), strict=True))
    left_out, kept_in = logsumexp(by_row + log_weights, 1), logsumexp(by_row, 1) - np.log(by_row.shape[1])

    tables = zip(sample.tables, program.tables, strict=True)
    frequencies = [(part.structure.unit_weights, whole.structure.unit_weights) for part, whole in tables]
    weights = np.concatenate([own * of_all.sum() / own.sum() for own, of_all in frequencies])
    elpd = weights @ left_out
    if len(weights) < len(program.weights):
        everywhere = np.concatenate(Scorer(program).predictive(point)) @ program.weights
        elpd += everywhere - weights @ np.concatenate(scorer.predictive(point))
    variance = weights @ (left_out - np.average(left_out, weights=weights)) ** 2
    unreliable = np.average(~(pareto_k <= 0.7), weights=weights)
    return Loo(float(elpd), float(np.sqrt(variance)), float(weights @ (kept_in - left_out)), unreliable, len(weights))
