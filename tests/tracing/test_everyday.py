"""Inputs that people bring, and the places where they take a fit."""

import copy
import pickle
import subprocess
import sys

import dask.array as da
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from numpyro import deterministic, plate, sample
from numpyro.infer import Predictive
from reference import FAITHFUL, KEY
from sklearn.base import clone
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import ppl_em as em
from ppl_em.models import gaussian_mixture, regression_mixture
from ppl_em.sklearn import Mixture

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(FAITHFUL, pd.date_range("2020-01-01", periods=272), ["eruptions", "waiting"])
X = RNG.uniform(0, 100, 272)
Y = RNG.normal(X * (1 + np.arange(272) % 2), 2.0)
METHOD = em.EM(gaussian_mixture, num_starts=2)


@pytest.fixture(scope="module")
def fit():
    return METHOD.run(KEY, FRAME, 2)


def test_a_frequency_of_zero_drops_the_row_and_still_scores_it():
    frequencies, x = np.arange(272) % 3, FAITHFUL.copy()
    x[0] = -999
    found = METHOD.run(KEY, x, 2, frequencies=jnp.asarray(frequencies))
    repeated = METHOD.run(KEY, x.repeat(frequencies, 0), 2)
    assert (found.objective, found.bic) == pytest.approx((repeated.objective, repeated.bic), abs=1e-3)
    np.testing.assert_allclose(found.log_likelihood()[1:], repeated.log_likelihood(x, 2)[1:], rtol=1e-3)


def test_frequencies_that_are_shares_or_all_zero():
    with pytest.warns(em.ConvergenceWarning) as seen:
        METHOD.run(KEY, FAITHFUL, 2, frequencies=np.full(272, 1 / 272))
    assert "sum to 1, so the priors outweigh" in str(seen[0].message)
    with pytest.raises(em.DataError, match="weight of zero"):
        METHOD.run(KEY, FAITHFUL, 2, frequencies=np.zeros(272))


def test_sparse_matrices(fit):
    assert METHOD.run(KEY, scipy.sparse.csr_array(FAITHFUL), 2).objective == pytest.approx(fit.objective)
    with pytest.raises(MemoryError, match="The dense form of 'x'"):
        METHOD.run(KEY, scipy.sparse.coo_array((10**7, 10**7)), 2)


def test_pandas_own_missing_value_among_objects(fit):
    objects, gaps = FRAME[:3].astype(object), FAITHFUL[:3].copy()
    objects.iloc[1, 0], gaps[1, 0] = pd.NA, np.nan
    for each in (objects, objects.to_numpy()):
        np.testing.assert_allclose(fit.log_likelihood(each, 2), fit.log_likelihood(gaps, 2))


def test_the_index_labels_the_rows_unless_the_model_moves_them(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    exported = em.load(tmp_path / "fit.nc", gaussian_mixture).to_arviz(num_samples=5)
    np.testing.assert_array_equal(exported.responsibilities["row"], FRAME.index)
    np.testing.assert_array_equal(exported.observed_data["x"].sel(row="2020-01-03"), FAITHFUL[2])
    backwards = em.EM(lambda x: gaussian_mixture(x[::-1], 2), num_starts=1).run(KEY, FRAME)
    np.testing.assert_array_equal(backwards.to_arviz(num_samples=5).responsibilities["row"], range(272))


def test_a_row_given_as_a_vector(fit):
    for row in (FAITHFUL[0], FRAME.iloc[0]):
        with pytest.raises(em.DataError, match="Make it a row"):
            fit.log_likelihood(row, 2)


def test_none_in_place_of_a_response():
    fit = em.EM(regression_mixture, num_starts=4).run(KEY, X, Y, 2)
    expected = (fit.params["intercepts"] + X[:3, None] * fit.params["coefficients"].T) @ fit.params["weights"]
    np.testing.assert_allclose(fit.impute(X[:3], None, 2)["y"], expected)
    drawn = Predictive(regression_mixture, fit.get_samples(KEY, 4000))(KEY, X[:3], None, 2)["y"]
    np.testing.assert_allclose(drawn.mean(0), expected, rtol=0.03)


def test_summary_and_prediction_of_a_conjugate_model_are_exact():
    def counts(exposure, y=None):
        rate = sample("rate", dist.Gamma(2.0, 1.0))
        deterministic("doubled", 2 * rate)
        with plate("n", len(exposure)):
            sample("y", dist.Poisson(rate * exposure), obs=y)

    fit = pickle.loads(pickle.dumps(em.VBEM(counts).run(KEY, np.ones(9), np.arange(9))))
    exact, table = scipy.stats.gamma(38, scale=0.1), fit.summary(0.8)
    np.testing.assert_allclose(table.loc["rate"], [exact.mean(), exact.std(), *exact.interval(0.8)], rtol=0.03)
    np.testing.assert_allclose(table.loc["doubled"], 2 * table.loc["rate"], rtol=0.01)
    np.testing.assert_allclose(fit.impute(np.array([1.0, 10.0]))["y"], [3.8, 38], rtol=0.03)
    assert fit.assignments() == {}
    with pytest.raises(ValueError, match="level must be"):
        fit.summary(95)


def test_assignments_have_their_sites_shapes():
    def two_sites(x):
        step = sample("step", dist.Normal(1.0, 0.1))
        with plate("row", x.shape[0], dim=-2), plate("column", x.shape[1], dim=-1):
            coarse, fine = sample("coarse", dist.Categorical(jnp.ones(3) / 3)), sample("fine", dist.Bernoulli(0.5))
            sample("x", dist.Normal(10 * coarse + step * fine, 0.1), obs=x)

    truth = {"coarse": RNG.integers(3, size=(8, 5)), "fine": RNG.integers(2, size=(8, 5))}
    fit = em.EM(two_sites, init_params={"step": 1.0}).run(KEY, 10.0 * truth["coarse"] + truth["fine"])
    np.testing.assert_equal(fit.assignments(), truth)


def test_copies_are_whole_and_apart(fit):
    for copied in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copied.summary(), fit.summary())
        assert copied.update(FRAME, 2).objective == pytest.approx(fit.update(FRAME, 2).objective)
        copied.params["means"] += 1
        assert not np.allclose(copied.params["means"], fit.params["means"])


def test_a_pickled_fit_keeps_its_dask_rows():
    labels = np.arange(40_000) % 2
    x = da.from_array(RNG.normal(size=(40_000, 2)) + 20 * labels[:, None], 20_000)
    found = pickle.loads(pickle.dumps(METHOD.run(KEY, x, 2))).assignments()["z"].compute()
    np.testing.assert_array_equal(found != found[0], labels)


def test_the_estimator_equals_scikit_learns():
    ours = Mixture(2, options={"prior": False}, random_state=0).fit(FAITHFUL)
    theirs = GaussianMixture(2, tol=1e-10, reg_covar=0, random_state=0).fit(FAITHFUL)
    for method in ("score", "score_samples", "bic", "aic"):
        np.testing.assert_allclose(getattr(ours, method)(FAITHFUL), getattr(theirs, method)(FAITHFUL), rtol=1e-3)
    rows, components = ours.sample(2000)
    np.testing.assert_allclose([rows[components == k].mean(0) for k in (0, 1)], ours.fit_.params["means"], rtol=0.02)
    np.testing.assert_array_equal(clone(ours).fit_predict(scipy.sparse.csc_array(FAITHFUL)), ours.predict(FAITHFUL))
    assert clone(ours).fit(FAITHFUL, sample_weight=[2] * 272).fit_.objective == pytest.approx(2 * ours.fit_.objective)


def test_the_estimator_passes_a_response_to_its_model():
    found = Mixture(2, model=regression_mixture, random_state=0).fit(X[:, None], Y)
    assert found.score(X[:, None], Y) == pytest.approx(found.fit_.log_likelihood().mean())
    with pytest.raises(ValueError, match="y must be passed"):
        found.score(X[:, None])


@pytest.mark.slow
def test_a_search_over_a_pipeline_in_two_processes():
    pipeline = make_pipeline(StandardScaler(), Mixture(options={"num_starts": 1}, random_state=0))
    search = GridSearchCV(pipeline, {"mixture__n_components": [1, 2]}, cv=2, n_jobs=2, error_score="raise")
    assert search.fit(FAITHFUL).best_params_ == {"mixture__n_components": 2}


@pytest.mark.parametrize("check", ["estimators_unfitted", "parameters_default_constructible", "estimators_pickle"])
def test_some_of_scikit_learns_checks(check):
    """benchmarks/estimator_checks.py runs them all."""
    getattr(estimator_checks, f"check_{check}")("Mixture", Mixture())


def test_scikit_learn_is_not_imported_unasked():
    subprocess.run([sys.executable, "-c", "import sys, ppl_em; sys.exit('sklearn' in sys.modules)"], check=True)


def test_missing_cells_are_counted_by_their_rows_frequencies():
    x, frequencies = FAITHFUL.copy(), np.ones(len(FAITHFUL))
    x[0, 0], x[1, 1], x[2], frequencies[:3] = np.nan, np.nan, np.nan, [0, 3, 2]
    assert "7 missing cells" in str(em.explain(gaussian_mixture, x, 2, frequencies=frequencies))
