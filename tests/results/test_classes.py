"""Criteria, tables and outcomes by class, and the choice among candidates."""

import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from reference import FAITHFUL, KEY
from scipy.special import entr

import ppl_em as em
from ppl_em import models

RNG = np.random.default_rng(1)
LIKELIHOOD = em.EM(models.bernoulli_mixture, prior=False)


def two_classes(num_rows):
    z = 1 * (RNG.random(num_rows) < 0.4)
    return z, 1 * (RNG.random((num_rows, 5)) < np.where(z[:, None], 0.75, 0.25))


def test_frequencies_give_the_criteria_of_the_rows_written_out():
    _, x = two_classes(500)
    patterns, counts = np.unique(x, axis=0, return_counts=True)
    whole, short = LIKELIHOOD.run(KEY, x, 2), LIKELIHOOD.run(KEY, patterns, 2, counts)
    shares, found = whole.responsibilities(), short.criteria()
    pd.testing.assert_series_equal(found, whole.criteria(), rtol=1e-4)
    assert found["adjusted_bic"] == pytest.approx(-2 * whole.objective + 11 * np.log(502 / 24))
    assert found["entropy"] == pytest.approx(1 - entr(shares).sum() / (500 * np.log(2)), rel=1e-3)
    by_class = [shares[shares.argmax(1) == k].mean(0) for k in range(2)]
    np.testing.assert_allclose(whole.classification_table(), by_class)
    np.testing.assert_allclose(np.sort(np.diag(short.classification_table())), np.sort(np.diag(by_class)), rtol=1e-3)


def test_an_outcomes_error_is_its_spread_and_a_series_is_matched_by_its_index():
    z, x = two_classes(2000)
    frame = pd.DataFrame(x, index=RNG.permutation(2000) + 5)
    fit = LIKELIHOOD.run(KEY, frame, 2)
    y = pd.Series(RNG.normal(2.0 * z, 3.0), frame.index).mask(RNG.random(2000) < 0.1)
    table = fit.outcome_by_class(y.sort_index())
    pd.testing.assert_frame_equal(table, fit.outcome_by_class(y.to_numpy()))
    assert (np.abs(np.sort(table["estimate"]) - [0, 2]) < 3 * table["sd"].max()).all()
    noise = [fit.outcome_by_class(RNG.normal(size=2000)) for _ in range(150)]
    np.testing.assert_allclose(np.std([each["estimate"] for each in noise], 0), noise[0]["sd"], rtol=0.2)
    with pytest.raises(em.DataError, match="each of the 2,000 rows"):
        fit.outcome_by_class(np.ones(3))
    with pytest.raises(em.DataError, match="cannot be matched"):
        fit.outcome_by_class(y.rename({5: -1}))


def test_a_corrected_share_beyond_one_is_flagged():
    _, x = two_classes(500)
    fit = LIKELIHOOD.run(KEY, x, 2)
    with pytest.warns(UserWarning, match="outside the outcome's range of 0 to 1"):
        table = fit.outcome_by_class(fit.assignments()["z"])  # It follows the items even within a class.
    assert table["estimate"].max() > 1


def test_a_summary_warns_only_if_its_intervals_leave_the_maximum_likelihood_estimates():
    with warnings.catch_warnings(action="error", category=UserWarning):
        LIKELIHOOD.run(KEY, two_classes(500)[1], 2).summary()

    # Each class has items that none of it passes, so a uniform prior moves those, and the weights with them.
    rng = np.random.default_rng(0)
    chances = np.array([[0.0] * 10 + [0.1] * 10, [0.1] * 10 + [0.0] * 10])
    fit = LIKELIHOOD.run(KEY, 1 * (rng.random((500, 20)) < chances[1 * (rng.random(500) < 0.15)]), 2)
    with pytest.warns(UserWarning, match="'weights' are not centred.*bootstrap"):
        fit.summary()


def test_copies_of_a_sequence_give_the_outcomes_of_those_written_out():
    def regimes(y, frequency):
        moves = sample("moves", dist.Dirichlet(np.ones((2, 2))).to_event(1))
        means = sample("means", dist.Normal(0.0, 9.0).expand([2]).to_event(1))

        def step(state, now):
            with plate("sequence", y.shape[1]), handlers.scale(scale=frequency):
                state = sample("state", dist.Categorical(moves[state]))
                sample("y", dist.Normal(means[state], 1.0), obs=now)
            return state, None

        scan(step, np.zeros(y.shape[1], int), y)

    y, outcome = RNG.normal(3.0 * (RNG.random((20, 6)) < 0.5)), RNG.normal(size=(20, 6))
    method = em.EM(regimes, prior=False, init_params={"means": np.array([0.0, 3.0])})
    short, whole = method.run(KEY, y, 4.0), method.run(KEY, np.tile(y, 4), 1.0)
    np.testing.assert_allclose(short.outcome_by_class(outcome), whole.outcome_by_class(np.tile(outcome, 4)), atol=1e-3)


def test_a_larger_model_that_stopped_below_a_nested_one_is_lifted(monkeypatch):
    fit = em.EM.__fit__

    def stuck(self, key, args, kwargs):
        """The larger candidates end where their components coincide."""
        if kwargs["covariance"] == "tied" and kwargs["num_components"] == 2:
            return fit(self, key, args, kwargs)
        start = em.EM(models.gaussian_mixture, prior=False).run(key, *args, 1, kwargs["covariance"]).params
        count = kwargs["num_components"]
        start = start | {"weights": np.full(count, 1 / count)}
        outcome = fit(em.EM(models.gaussian_mixture, prior=False, init_params=start), key, args, kwargs)
        outcome.approximation.settings = replace(outcome.approximation.settings, init_params={})
        return outcome

    plain = em.EM(models.gaussian_mixture, prior=False)
    monkeypatch.setattr(plain, "__fit__", lambda *given: stuck(plain, *given))
    found = em.select(plain, KEY, FAITHFUL, grid={"num_components": [2, 3], "covariance": ["tied", "full"]})
    (tied, full), (tied_3, full_3) = found.table["log_likelihood"].to_numpy().reshape(2, 2)
    assert full == pytest.approx(-1130.264, abs=1e-3)
    assert tied_3 > tied - 1e-6
    assert full_3 > max(full, tied_3) - 1e-6
    np.testing.assert_allclose([each.bic for each in found.fits], found.table["bic"])


def test_more_parameters_that_lose_likelihood_are_named():
    def polynomial(x, y, num_terms):
        """Only the smallest model has the slope that the data need."""
        powers = x[:, None] ** (np.array([1]) if num_terms == 1 else 2 * np.arange(num_terms))
        coefficients = sample("coefficients", dist.Normal().expand([num_terms]).to_event(1))
        with plate("rows", len(y)):
            sample("y", dist.Normal(powers @ coefficients, 1.0), obs=y)

    x = np.linspace(-1, 1, 50)
    with pytest.warns(UserWarning, match="{'num_terms': 2} has a lower likelihood than {'num_terms': 1}"):
        em.select(em.EM(polynomial, prior=False), KEY, x, 3 * x, grid={"num_terms": [1, 2]})


def test_a_selection_is_drawn_and_reported(tmp_path):
    _, x = two_classes(300)
    found = em.select(LIKELIHOOD, KEY, x, grid={"num_components": [0, 1, 2]})
    assert found.fits[0] is None
    assert found.fits[2] is found.best
    ax = found.plot()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), found.table["bic"])
    plt.close(ax.figure)
    page = em.report(found, tmp_path / "report.html").read_text()
    assert f"{found.best.bic:,.1f}" in page
    assert f"{np.nanmax(found.best.bivariate_residuals()):.2f}" in page
    assert page.count("Did it converge?") == 1


def test_items_are_drawn_by_level_and_each_kind_has_a_panel():
    def model(height, answers):
        with plate("class", 2):
            means = sample("means", dist.Normal(0.0, 5.0))
            probs = sample("probs", dist.Dirichlet(np.ones((3, 3))).to_event(1))
        with plate("n", len(height)):
            z = sample("z", dist.Bernoulli(0.5))
            sample("height", dist.Normal(means[z], 1.0), obs=height)
            sample("answers", dist.Categorical(probs[z]).to_event(1), obs=answers)

    z = np.arange(200) % 2
    fit = em.EM(model, prior=False).run(KEY, RNG.normal(4.0 * z), RNG.binomial(2, 0.3 + 0.4 * z[:, None], (200, 3)))
    first, second = fit.plot().figure.axes
    assert first.get_xlabel() == "height"
    heights = np.reshape([bar.get_height() for bar in second.patches], (2, 3, 3))
    np.testing.assert_allclose(heights, fit.params["probs"].swapaxes(1, 2), atol=1e-4)
    plt.close(first.figure)


def test_a_level_that_an_item_lacks_prints_as_zero():
    fit = em.EM(models.latent_class).run(KEY, np.array([[0, 2], [1, 1], [1, 0]]), 1)
    assert "e-" not in repr(fit)
    assert ", 0]" in repr(fit)


def test_a_profile_of_text_answers_names_the_level_that_it_shows():
    is_yes = np.random.default_rng(0).random((100, 4)) < np.repeat([[0.1], [0.9]], 50, 0)
    fit = em.EM(em.models.latent_class, num_starts=1).run(KEY, pd.DataFrame(np.where(is_yes, "yes", "no")), 2)
    ax = fit.plot()
    assert ax.get_ylabel() == "probability of yes in the component"
    np.testing.assert_allclose(sorted(line.get_ydata().mean() for line in ax.lines), [0.1, 0.9], atol=0.06)
    plt.close(ax.figure)
