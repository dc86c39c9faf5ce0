"""Refits to resampled and simulated data, against estimators whose spread is known."""

import pickle

import chain_programs
import field_programs
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from reference import FAITHFUL, KEY
from scipy import stats
from sklearn.mixture import GaussianMixture

import ppl_em as em
from ppl_em import models
from ppl_em.resampling import refits, resamples

RNG = np.random.default_rng(1)


def likelihood_fit(model, *args, **options):
    return em.EM(model, prior=False, **options).run(KEY, *args)


def one_normal(y, frequencies=1.0, has_mean=True):
    mean = sample("mean", dist.Normal(0.0, 10.0)) if has_mean else 0.0
    variance = sample("variance", dist.InverseGamma(2.0, 2.0))
    with plate("n", len(y)), handlers.scale(scale=frequencies):
        sample("y", dist.Normal(mean, variance**0.5), obs=y)


@pytest.fixture(scope="module")
def fit():
    return likelihood_fit(models.gaussian_mixture, FAITHFUL, 2)


@pytest.fixture(scope="module")
def resampled(fit):
    return fit.bootstrap(KEY, num_samples=100)


def test_each_refit_is_the_optimum_of_its_resample_in_the_loop_and_from_python(fit):
    fitted = fit.__outcome__.approximation
    source = resamples.resamples(fitted.program, np.random.default_rng(0))
    programs = [next(source) for _ in range(3)]
    with jax.enable_x64():
        found = [refits.SameUpdatesRefitter(fitted, count).refits(programs) for count in (3, 100)]
    for program, *ours in zip(programs, *found, strict=True):
        rows = FAITHFUL.repeat(program.weights.astype(int), 0)
        theirs = GaussianMixture(2, tol=1e-12, reg_covar=0, means_init=fit.params["means"], random_state=0).fit(rows)
        for each in ours:
            np.testing.assert_allclose(each["means"], theirs.means_, rtol=2e-4)


def test_the_result_is_a_whole_fit(fit, resampled, tmp_path):
    np.testing.assert_array_equal(resampled.params["means"], fit.params["means"])
    assert "100 refits to resampled units, and 0 that failed" in repr(resampled)
    draws = resampled.get_samples(KEY, 100)["weights"]
    assert resampled.summary().loc["weights[0]", "sd"] == pytest.approx(draws[:, 0].std())
    assert resampled.to_arviz().posterior["weights"].shape == (1, 100, 2)
    assert resampled.bic == fit.bic
    assert resampled.update(FAITHFUL, 2).objective == fit.update(FAITHFUL, 2).objective
    resampled.save(tmp_path / "fit.nc")
    again = fit.bootstrap(KEY, num_samples=100)
    for other in (again, em.load(tmp_path / "fit.nc", models.gaussian_mixture), pickle.loads(pickle.dumps(resampled))):
        np.testing.assert_array_equal(other.get_samples(KEY, 100)["weights"], draws)


@pytest.mark.parametrize("parametric", [False, True])
def test_a_frequency_counts_units_and_a_gap_stays_one(parametric):
    y, frequencies = np.append(RNG.normal(size=9), np.nan), np.append(np.full(9, 40.0), 1000.0)
    found = likelihood_fit(one_normal, y, frequencies).bootstrap(KEY, num_samples=300, parametric=parametric)
    assert found.summary().loc["mean", "sd"] == pytest.approx(y[:9].std() / np.sqrt(360), rel=0.12)


def test_a_group_is_resampled_whole():
    def model(y, group):
        mean = sample("mean", dist.Normal(0.0, 10.0))
        with plate("groups", 30):
            effect = sample("effect", dist.Normal(mean, 1.0))
        with plate("n", len(y)):
            sample("y", dist.Normal(effect[group], 0.3), obs=y)

    group = np.arange(240) // 8
    y = RNG.normal(RNG.normal(0, 2, 30)[group], 0.3)
    fit = likelihood_fit(model, y, group, latent="effect")
    # The resamples follow the groups' own spread, and the simulations the model's.
    by_resampling, by_simulation = (fit.bootstrap(KEY, num_samples=60, parametric=each) for each in (False, True))
    assert by_resampling.summary().loc["mean", "sd"] == pytest.approx(y.reshape(30, 8).mean(1).std() / 30**0.5, rel=0.2)
    assert by_simulation.summary().loc["mean", "sd"] == pytest.approx(np.sqrt((1 + 0.09 / 8) / 30), rel=0.2)


def test_a_sequence_is_resampled_whole_and_one_alone_is_refused():
    sequences = [chain_programs.simulated(20, seed=seed)[:, None] for seed in range(2)]
    fit = em.EM(models.hidden_markov, num_starts=1).run(KEY, sequences, 2)
    # Two sequences have only three resamples.
    means = fit.bootstrap(KEY, num_samples=30).get_samples(KEY, 30)["means"]
    assert len(np.unique(means[:, 0, 0].round(3))) == 3
    with pytest.raises(em.UnsupportedModel, match=r"'x' is all one unit.*parametric=True"):
        em.EM(models.hidden_markov, num_starts=1).run(KEY, sequences[0], 2).bootstrap(KEY)


def test_a_lag_follows_the_simulated_series():
    def model(y):
        slope = sample("slope", dist.Normal())
        scan(lambda before, seen: (sample("y", dist.Normal(slope * before, 1.0), obs=seen), None), 0.0, y)

    y = np.zeros(150)
    for step in range(1, 150):
        y[step] = 0.8 * y[step - 1] + RNG.normal()
    fit = likelihood_fit(model, y)
    draws = fit.bootstrap(KEY, num_samples=20, parametric=True).get_samples(KEY, 20)["slope"]
    assert draws.mean() == pytest.approx(fit.params["slope"], abs=0.06)  # With the old lags it would be near zero.


def test_a_chain_with_a_gap_keeps_its_labels():
    y = np.where(np.arange(80) == 9, np.nan, chain_programs.simulated(80))
    fit = em.EM(chain_programs.dummy_first_state).run(KEY, y)
    means = fit.bootstrap(KEY, num_samples=10, parametric=True).get_samples(KEY, 10)["mu"]
    assert np.abs(means - fit.params["mu"]).max() < 1


def test_classes_that_covariates_predict_are_simulated():
    covariate = RNG.normal(size=200)
    x = RNG.normal(8.0 * (RNG.logistic(covariate) > 0))
    fit = likelihood_fit(models.gaussian_mixture, x, 2, "full", None, None, covariate)
    slopes = fit.bootstrap(KEY, num_samples=8, parametric=True).get_samples(KEY, 8)["coefficients"][:, 0, 1]
    assert 0 < np.abs(slopes - fit.params["coefficients"][0, 1]).max() < 0.7


def test_crossed_effects_are_simulated():
    y, x, first, second = field_programs.Y, field_programs.X, field_programs.FIRST, field_programs.SECOND
    fit = em.EM(field_programs.crossed, latent=["a", "b"]).run(KEY, y, x, first, second)
    with pytest.raises(em.UnsupportedModel, match="all one unit"):
        fit.bootstrap(KEY)
    draws = fit.bootstrap(KEY, num_samples=8, parametric=True).get_samples(KEY, 8)["noise"]
    assert 0 < np.abs(draws / fit.params["noise"] - 1).max() < 0.3


def test_failures_are_counted_and_ctrl_c_keeps_the_rest(fit, monkeypatch):
    outcomes, refit = (
        iter([None, "it collapsed", None, em.DataError("it collapsed"), KeyboardInterrupt()]),
        refits.SameUpdatesRefitter.refits,
    )

    def troubled(self, programs):
        if isinstance(outcome := next(outcomes), BaseException):
            raise outcome
        return [outcome] if outcome else refit(self, programs)

    monkeypatch.setattr(refits.SameUpdatesRefitter, "refits", troubled)
    with pytest.warns(em.ConvergenceWarning) as caught:
        found = fit.bootstrap(KEY, num_samples=10)
    assert "interrupted, and has the 2 refits" in str(caught[0].message)
    assert "2 of 4 refits failed, mostly as it collapsed" in str(caught[1].message)
    assert "2 refits to resampled units, and 2 that failed" in repr(found)


def test_what_cannot_be_refitted_is_refused():
    def summed(y):
        mean = sample("mean", dist.Normal())
        with plate("n", len(y)):
            factor("by_hand", dist.Normal(mean, 1.0).log_prob(y))

    with pytest.raises(em.UnsupportedModel, match="'by_hand' is a factor"):
        likelihood_fit(summed, FAITHFUL[:, 0]).bootstrap(KEY, parametric=True)
    with pytest.raises(em.UnsupportedModel, match="bootstrap needs a fit by EM"):
        em.VBEM(one_normal).run(KEY, FAITHFUL[:, 0]).bootstrap(KEY)


def test_the_ratio_test_has_wilks_distribution_where_that_holds():
    y = RNG.normal(0.1, 1, 400)
    smaller, larger = (likelihood_fit(one_normal, y, 1.0, has_mean) for has_mean in (False, True))
    test = em.likelihood_ratio_test(smaller, larger, KEY, num_samples=79)
    assert test.statistic == pytest.approx(400 * np.log((y**2).mean() / y.var()))
    assert stats.kstest(test.replicates, stats.chi2(1).cdf).pvalue > 0.01
    assert test.p_value == (1 + (test.replicates >= test.statistic).sum()) / 80
    with pytest.raises(ValueError, match="first fit must be the smaller"):
        em.likelihood_ratio_test(larger, smaller, KEY)
    with pytest.raises(em.DataError, match="two fits of the same data"):
        em.likelihood_ratio_test(smaller, likelihood_fit(one_normal, y + 1), KEY)
    counts = np.arange(400) % 3 + 1
    with pytest.raises(em.DataError, match="two fits of the same data"):
        em.likelihood_ratio_test(
            likelihood_fit(one_normal, y, counts, False), likelihood_fit(one_normal, y, counts[::-1]), KEY
        )


def test_a_fraction_among_counts_is_named():
    with pytest.warns(UserWarning, match="Some frequencies of 'y' are not whole"):
        likelihood_fit(one_normal, RNG.normal(size=20), np.append(np.full(19, 50), 0.5)).bootstrap(KEY, num_samples=2)


def test_the_ratio_test_finds_a_second_cluster(fit):
    test = em.likelihood_ratio_test(likelihood_fit(models.gaussian_mixture, FAITHFUL, 1), fit, KEY, num_samples=4)
    assert test.p_value == 0.2
    assert (test.replicates >= 0).all()
    assert test.replicates.max() < 40 < test.statistic
