"""The shipped programs' priors find plain clusters, and a degenerate fit is named."""

import numpy as np
import pytest
from reference import FAITHFUL, KEY
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import ppl_em as em
from ppl_em.models import gaussian_mixture, regression_mixture

RNG = np.random.default_rng(0)
HALVES = np.arange(272) % 2
ROUNDED = np.round(RNG.normal(0, 1.2, 1000))


def agreement(labels, fit):
    return adjusted_rand_score(labels, fit.assignments()["z"])


def test_the_objective_is_that_of_the_documented_priors():
    fit = em.EM(gaussian_mixture).run(KEY, FAITHFUL, 2)
    weights, shared, covariances, means = fit.params.values()
    steps = np.array([np.quantile(np.diff(np.unique(column)), 0.5, method="lower") for column in FAITHFUL.T])
    rows = sum(
        w * stats.multivariate_normal(m, c).pdf(FAITHFUL) for w, m, c in zip(weights, means, covariances, strict=True)
    )
    priors = stats.wishart(4, np.diag(FAITHFUL.var(0)) * 6 / 4).logpdf(shared)
    priors += stats.norm(FAITHFUL.mean(0), 2 * FAITHFUL.std(0)).logpdf(means).sum()
    for each in covariances:
        priors += stats.invwishart(6, shared).logpdf(each) - np.diag(np.linalg.inv(each)) @ (6 * steps**2 / 4) / 2
    assert fit.objective == pytest.approx(np.log(rows).sum() + priors, abs=1e-3)
    assert fit.num_params == 11
    assert "Degenerate" not in repr(fit)


@pytest.mark.parametrize(("method", "covariance"), [(em.EM, "full"), (em.VBEM, "diag")])
def test_clusters_in_many_features_of_any_units(method, covariance):
    labels = np.arange(300) % 3
    x = (RNG.normal(size=(300, 32)) + 32**0.5 * np.eye(32)[labels]) * 10 ** RNG.uniform(-6, 6, 32)
    assert agreement(labels, method(gaussian_mixture, num_starts=8).run(KEY, x, 3, covariance)) > 0.97


@pytest.mark.parametrize(("count", "fill", "columns"), [(3, -999, [0, 1]), (30, 999999999, [0, 1]), (12, -99999, [0])])
def test_fill_values_are_named_and_merge_nothing(count, fill, columns):
    x = RNG.normal(size=(272, 2)) + [5, 3] * HALVES[:, None]
    x[:count, columns] = fill
    with pytest.warns(em.ConvergenceWarning, match=r"is a spike on tied values \(x\[0\] = "):
        fit = em.EM(gaussian_mixture).run(KEY, x, 3)
    assert agreement(np.where(np.arange(272) < count, 2, HALVES), fit) > 0.95
    assert "Degenerate: component" in repr(fit)


def test_values_beyond_float64_raise_the_floor():
    with pytest.warns(em.ConvergenceWarning) as seen:
        em.EM(gaussian_mixture, num_starts=2).run(KEY, np.vstack([FAITHFUL[1:], [1e20, 1e20]]), 2)
    assert "clusters may have merged" in str(seen[0].message)


def test_precise_lines_keep_their_small_variance():
    x = RNG.uniform(0, 100, 272)
    fit = em.EM(regression_mixture).run(KEY, x, RNG.normal(x * (1 + HALVES), 0.2), 2)
    np.testing.assert_allclose(fit.params["variances"], 0.04, rtol=0.3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_values_for_all_but_the_shared_scale_are_one_start(unit):
    start = {"weights": 0.5, "means": [[4, 80], [2, 55]], "covariances": np.diag([0.2, 30])}
    start = {name: np.multiply(value, unit**power) for power, (name, value) in enumerate(start.items())}
    fit = em.EM(gaussian_mixture, init_params=start).run(KEY, FAITHFUL * unit, 2)
    assert fit.num_starts == 1
    np.testing.assert_allclose(fit.params["means"] / unit, [[4.29, 80.0], [2.04, 54.5]], rtol=0.01)


@pytest.mark.parametrize(
    ("means", "message"), [([[3, 70], [99, 0]], "component 1 is empty"), ([3, 70], "0 and 1 are nearly the same")]
)
def test_empty_and_doubled_components_are_named(means, message):
    start = {"weights": 0.5, "means": means, "covariances": np.cov(FAITHFUL.T)}
    with pytest.warns(em.ConvergenceWarning, match=f"{message}.*fewer components"):
        em.EM(gaussian_mixture, init_params=start).run(KEY, FAITHFUL, 2)


@pytest.mark.slow
def test_select_names_a_degenerate_winner_and_the_best_of_the_rest():
    with pytest.warns(em.ConvergenceWarning, match="spike.*not degenerate is {'num_components': 1}") as seen:
        found = em.select(em.EM(gaussian_mixture, num_starts=6), KEY, ROUNDED, grid={"num_components": [1, 5]})
    assert len(seen) == 1
    assert found.table["degenerate"].isna().tolist() == [True, False]


def test_ties_under_a_shared_spread_are_no_spike():
    x = np.c_[RNG.normal(size=272) + 9 * HALVES, np.where(HALVES, 255, RNG.normal(size=272))]
    assert agreement(HALVES, em.EM(em.models.kmeans, hard=True).run(KEY, x, 2)) == 1
