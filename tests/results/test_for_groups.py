"""What a group's code means in new data, against the formulas of a random-intercept model."""

import pickle

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import plate, sample
from reference import KEY
from scipy import stats

import ppl_em as em

RNG = np.random.default_rng(1)
GROUP = np.arange(48) // 4
Y = 3 + 2 * RNG.normal(size=12)[GROUP] + RNG.normal(size=48)


def intercepts(y, group):
    mean = sample("mean", dist.Normal(0.0, 10.0))
    between, within = sample("between", dist.LogNormal()), sample("within", dist.LogNormal())
    with plate("group", group.max() + 1):
        u = sample("u", dist.Normal(0.0, between))
    with plate("n", len(group)):
        sample("y", dist.Normal(mean + u[group], within), obs=y)


@pytest.fixture(scope="module")
def fit():
    return em.EM(intercepts, prior=False, latent=["u"]).run(KEY, Y, GROUP)


def predictive(fit, code):
    """The mean and the standard deviation of a further row of a fitted group."""
    mean, between, within = (fit.params[name] for name in ("mean", "between", "within"))
    variance = 1 / (between**-2 + 4 / within**2)
    return mean + variance * (Y[code == GROUP] - mean).sum() / within**2, np.sqrt(variance + within**2)


def test_a_prediction_does_not_depend_on_the_other_codes(fit):
    own, anyone = predictive(fit, 0)[0], fit.params["mean"]
    fitted = pickle.loads(pickle.dumps(fit.for_groups("fitted")))
    np.testing.assert_allclose(fitted.impute(None, np.array([0, 0]))["y"], [own, own])
    np.testing.assert_allclose(fitted.impute(None, np.array([0, 14]))["y"], [own, anyone])
    np.testing.assert_allclose(fit.for_groups("new").impute(None, np.array([0, 11]))["y"], [anyone, anyone])
    with pytest.warns(UserWarning, match="for_groups"):
        fit.impute(None, np.array([0, 5]))
    with pytest.raises(ValueError, match="'fitted' or 'new'"):
        fit.for_groups("old")


@pytest.mark.slow
def test_new_rows_are_scored_given_the_fitted_ones(fit):
    scores = fit.for_groups("fitted").log_likelihood(np.array([1.0, 2.0]), np.array([2, 0]))
    expected = [stats.norm.logpdf(2.0, *predictive(fit, 0)), 0.0, stats.norm.logpdf(1.0, *predictive(fit, 2))]
    np.testing.assert_allclose(scores, expected, atol=1e-9)


@pytest.mark.slow
def test_an_update_adds_rows_to_the_fitted_groups_or_adds_groups(fit):
    first = em.EM(intercepts, prior=False, latent=["u"]).run(KEY, Y[::2], GROUP[::2])
    assert first.for_groups("fitted").update(Y[1::2], GROUP[1::2]).objective == pytest.approx(fit.objective, abs=1e-4)
    more = fit.for_groups("new").update(Y, GROUP)
    assert more.objective == pytest.approx(2 * fit.objective, abs=1e-3)


@pytest.mark.slow
def test_effects_that_are_parameters():
    posterior = em.VBEM(intercepts).run(KEY, Y, GROUP)
    found = posterior.for_groups("fitted").impute(None, np.array([3, 12]))["y"]
    expected = posterior.params["mean"] + np.array([posterior.params["u"][3], 0.0])
    np.testing.assert_allclose(found, expected, atol=0.15)
    with pytest.raises(em.UnsupportedModel, match=r"'u' are parameters"):
        posterior.for_groups("new").update(Y, GROUP)


def test_arguments_that_the_new_call_omits_or_changes():
    def model(group, y=None, shift=0.0):
        intercepts(None if y is None else y - shift, group)

    fit = em.EM(model, prior=False, latent=["u"]).run(KEY, GROUP, Y).for_groups("fitted")
    np.testing.assert_allclose(fit.impute(np.array([0, 0]))["y"], predictive(fit, 0)[0])
    with pytest.raises(em.DataError, match="'shift' has no value for each row"):
        fit.impute(np.array([0, 0]), shift=1.0)


@pytest.mark.slow
def test_groups_that_the_model_numbers_anew_are_not_taken_for_others():
    def model(y, name):
        intercepts(y, np.unique(name, return_inverse=True)[1])

    fit = em.EM(model, prior=False, latent=["u"]).run(KEY, Y, 10 * GROUP)
    with pytest.raises(em.UnsupportedModel, match="number the groups anew"):
        fit.for_groups("fitted").latent_moments(Y[:4], np.array([50, 50, 90, 90]))
    with pytest.warns(UserWarning, match="for_groups"):
        fit.impute(None, np.array([50, 50, 90, 90]))


@pytest.mark.slow
def test_a_fit_that_has_let_its_rows_go_refuses_fitted_groups(fit):
    with pytest.raises(em.UnsupportedModel, match="only its last batch"):
        fit.for_groups("new").update(Y, GROUP).for_groups("fitted").impute(None, np.array([3, 3]))


def test_new_groups_are_refused_while_some_of_their_effects_are_parameters():
    def model(y, group, treatment):
        effect = sample("effect", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
        with plate("group", group.max() + 1):
            u = sample("u", dist.Normal(0.0, 2.0))
        noise = sample("noise", dist.LogNormal().expand([12]).to_event(1))
        with plate("n", len(group)):
            sample("y", dist.Normal(effect[treatment] + u[group], noise[group]), obs=y)

    treatment = np.arange(48) % 2
    fit = em.EM(model, latent=["u"], num_starts=1).run(KEY, Y, GROUP, treatment)
    with pytest.raises(em.UnsupportedModel, match=r"in this fit 'noise' are parameters"):
        fit.for_groups("new").impute(None, GROUP, treatment)


@pytest.fixture(scope="module")
def wards():
    def model(y, ward, hospital):
        mean = sample("mean", dist.Normal(0.0, 10.0))
        with plate("hospital", 3):
            of_hospital = sample("of_hospital", dist.Normal(mean, 2.0))
        with plate("ward", ward.max() + 1):
            of_ward = sample("of_ward", dist.Normal())
        with plate("n", len(ward)):
            sample("y", dist.Normal(of_hospital[hospital] + of_ward[ward], 1.0), obs=y)

    return em.EM(model, latent=["of_hospital", "of_ward"]).run(KEY, Y, GROUP, GROUP // 4)


@pytest.mark.parametrize("asked", [[1], [0, 1, 2], [2, 11]])
def test_a_few_wards_are_predicted_though_they_are_no_more_than_the_hospitals(wards, asked):
    def covariance(first, second):
        return 4.0 * (first[:, None] // 4 == second // 4) + (first[:, None] == second)

    ward, mean = np.array(asked), wards.params["mean"]
    weights = np.linalg.solve(covariance(GROUP, GROUP) + np.eye(48), Y - mean)
    expected = mean + covariance(ward, GROUP) @ weights
    np.testing.assert_allclose(wards.for_groups("fitted").impute(None, ward, ward // 4)["y"], expected)


def test_the_columns_of_a_new_frame_are_matched_by_name():
    def model(frame):
        intercepts(frame["y"].to_numpy() if "y" in frame else None, frame["group"].to_numpy())

    fit = em.EM(model, latent=["u"]).run(KEY, pd.DataFrame({"y": Y, "group": GROUP})).for_groups("fitted")
    expected = fit.params["mean"] + fit.params["u"][[3, 5]]
    np.testing.assert_allclose(fit.impute(pd.DataFrame({"note": 1.0, "group": [3, 5]}))["y"], expected)


def test_series_in_different_orders_warn():
    with pytest.warns(UserWarning, match="'y' and 'group' have the same index in different orders"):
        em.explain(intercepts, pd.Series(Y).sort_values(), pd.Series(GROUP))


def test_a_series_with_a_multiindex_may_lie_beside_a_plain_one():
    y = pd.Series(Y, pd.MultiIndex.from_arrays([GROUP, np.arange(48)]))
    assert str(em.explain(intercepts, y, pd.Series(GROUP))) == str(em.explain(intercepts, Y, GROUP))


def test_new_steps_of_fitted_chains_warn_that_they_start_afresh():
    fit = em.EM(em.models.hidden_markov, num_starts=1).run(KEY, Y[:, None], 2)
    with pytest.warns(UserWarning, match=r"get their own values of 'state'.*append them"):
        fit.for_groups("fitted").impute(np.full((3, 1), np.nan), 2)
