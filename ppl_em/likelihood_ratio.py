"""Test a model against a larger one by the parametric bootstrap (McLachlan, 1987)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ppl_em.backend import Array, HostArrays, generator, in_float64
from ppl_em.errors import DataError, UnsupportedModel, quoted, warn
from ppl_em.options import check_count
from ppl_em.posterior.approximations import Approximation
from ppl_em.program.missing_draws import seen_cells
from ppl_em.program.program import Program
from ppl_em.resampling.bootstrap import generating_values, to_be_refitted
from ppl_em.resampling.counting import Counted, counted
from ppl_em.resampling.searches import Searcher, log_likelihood_of
from ppl_em.resampling.simulations import Observer, simulations
from ppl_em.results.fit import Fit
from ppl_em.tracing.sites import observed_value

_JOB = "likelihood_ratio_test"
_NEGLIGIBLE = 0.01  # A statistic this near to zero is what the searches' tolerances leave of zero.


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioTest:
    """The result of `likelihood_ratio_test`.

    Attributes:
        statistic: Twice the larger model's gain in log likelihood.
        replicates: The same for each data set that was simulated from the smaller model, and refitted by both.
        num_failed: The data sets that are left out, as a refit failed.
    """

    statistic: float
    replicates: np.ndarray
    num_failed: int

    @property
    def p_value(self) -> float:
        """The share of the replicates that are as large as the statistic, with the statistic counted among them."""
        return float(1 + (self.replicates >= self.statistic).sum()) / (1 + len(self.replicates))

    def __repr__(self) -> str:
        return (
            f"Likelihood ratio {self.statistic:.2f}, p = {self.p_value:.3g}, from {len(self.replicates):,} simulated"
            f" data sets, and {self.num_failed:,} that failed"
        )


@in_float64
def likelihood_ratio_test(smaller: Fit, larger: Fit, rng_key: Array, *, num_samples: int = 99) -> LikelihoodRatioTest:
    """Test whether the data need the `larger` of two models, such as one with another class.

    Data sets are simulated from the smaller fit, and each is searched by both models as the real data were.

    Args:
        smaller: A fit by `EM`.
        larger: A fit by `EM` of the same data, with more parameters.
        rng_key: The same key gives the same result.
        num_samples: The data sets to simulate. The least p-value is 1 / (1 + num_samples).
    """
    null, alternative = map(_estimate_of, (smaller, larger))
    rng = generator(rng_key)
    count = check_count("num_samples", num_samples)
    names = _names_in_the_larger(null.program, alternative.program)
    if smaller.num_params >= larger.num_params:
        raise ValueError(
            f"The first fit must be the smaller, but it has {smaller.num_params} parameters, and the second"
            f" {larger.num_params}."
        )

    def for_the_larger(data: HostArrays) -> HostArrays:
        return {
            name: data[own].reshape(-1, *alternative.program.sites[name].value.shape) for own, name in names.items()
        }

    data_sets = simulations(null.program, generating_values(null), count, rng)
    first = next(data_sets)
    of_null, of_alternative = Observer(null.program, first), Observer(alternative.program, for_the_larger(first))
    by_null = Searcher(null, of_null.keeps_graph, count)
    by_alternative = Searcher(alternative, of_alternative.keeps_graph, count)

    def statistics(batch: Sequence[HostArrays]) -> list[float | str]:
        (data,) = batch
        low = by_null.optimum(of_null.observing(data), rng)
        if isinstance(low, str):
            return [low]
        high = by_alternative.optimum(of_alternative.observing(for_the_larger(data)), rng, low)
        return [high if isinstance(high, str) else _statistic(low.log_likelihood, high.log_likelihood)]

    statistic = _statistic(log_likelihood_of(null), log_likelihood_of(alternative))
    if statistic < 0 and not alternative.program.priors:
        warn(
            "The larger model has the lower likelihood, so its fit missed the optimum. Raise num_starts, or use select."
        )
    data_sets = itertools.chain([first], data_sets)
    found: Counted[float] = counted(_JOB, statistics, data_sets, count, 1, null.settings.progress_bar)
    return LikelihoodRatioTest(statistic, np.array(found.results), found.num_failed)


def _statistic(smaller: float, larger: float) -> float:
    """Ties at zero are common, as where a variance vanishes, and rounding must not break them."""
    found = 2 * (larger - smaller)
    return 0.0 if abs(found) < _NEGLIGIBLE else found


def _estimate_of(fit: Fit) -> Approximation:
    if not isinstance(fit, Fit):
        raise TypeError(f"{_JOB} takes two fits and then a key, but got {type(fit).__name__}.")
    fitted = to_be_refitted(_JOB, fit.__outcome__)
    if not fitted.sums_out:
        raise UnsupportedModel(f"{_JOB} needs the likelihood's maximum, which hard EM does not seek. Leave hard out.")
    return fitted


def _names_in_the_larger(smaller: Program, larger: Program) -> dict[str, str]:
    """For each of the smaller model's observed sites, the larger model's that has the same data."""

    def data_of(program: Program) -> dict[str, np.ndarray]:
        sites = [program.sites[name] for name in program.observed if program.sites[name].is_data]
        return {site.name: np.where(seen_cells(site), observed_value(site), np.nan).ravel() for site in sites}

    ours, theirs = data_of(smaller), data_of(larger)
    names = {}
    for own, values in ours.items():
        same = [name for name, each in theirs.items() if np.array_equal(values, each, equal_nan=True)]
        if same:
            names[own] = own if own in same else same[0]
            del theirs[names[own]]
    first, second = [each.weights[each.weights > 0] for each in (smaller, larger)]
    if len(first) != len(second):  # The models then have other units, as rows and groups are.
        first, second = np.unique(first), np.unique(second)
    if theirs or len(names) < len(ours) or not np.array_equal(first, second):
        raise DataError(
            f"{_JOB} needs two fits of the same data, and {quoted(smaller.observed)} in the first differs from"
            f" {quoted(larger.observed)} in the second. Give both models the same rows, in one order and layout."
        )
    return names
