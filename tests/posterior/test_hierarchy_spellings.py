"""Hierarchies in the other ways that people write them, against dense algebra."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from field_programs import FIRST, NEIGHBOURS, SECOND, SERIES, X, Y, effects, scale
from numpyro import factor, param, plate, sample
from numpyro.contrib.control_flow import scan
from reference import KEY
from scipy import stats

import ppl_em as em
from ppl_em.backend import in_float64
from ppl_em.program.effects import effects_of
from ppl_em.reading.reader import read
from ppl_em.tracing.arguments import Call


def in_one_vector():
    scales = sample("scales", dist.HalfNormal(2.0).expand([2]).to_event(1))
    return effects("a", scales[0], 15), scales[1]


def as_a_share():
    total, share = scale("total"), sample("share", dist.Beta(2.0, 2.0))
    return effects("a", total * share**0.5, 15), total * (1 - share) ** 0.5


def by_a_transform():
    stretch = dist.transforms.AffineTransform(0.0, scale("spread"))
    return sample("a", dist.TransformedDistribution(dist.Normal(jnp.zeros(15)), stretch)), scale("noise")


def by_a_penalty():
    a = sample("a", dist.ImproperUniform(dist.constraints.real, (), (15,)))
    factor("penalty", dist.Normal(0.0, scale("spread")).log_prob(a).sum())
    return a, scale("noise")


def tied_to_the_noise():
    scales = sample("scales", dist.HalfNormal(2.0).expand([2]).to_event(1))
    return effects("a", 3 * scales.prod(), 15), scales.prod()


def one_way(y, parts):
    a, noise = parts()
    sample("y", dist.Normal(sample("mean", dist.Normal(0.0, 5.0)) + a[FIRST], noise), obs=y)


def marginal_and_means(y, mean, covariance, noise):
    """The log likelihood of the first rows, which are `y`, and the mean of the others given those."""
    seen = len(y)
    of_seen = covariance[:seen, :seen] + noise**2 * np.eye(seen)
    log_likelihood = stats.multivariate_normal(cov=of_seen).logpdf(y - mean)
    return log_likelihood, mean + covariance[seen:, :seen] @ np.linalg.solve(of_seen, y - mean)


@pytest.mark.parametrize("parts", [in_one_vector, as_a_share, by_a_transform, by_a_penalty, tied_to_the_noise])
@in_float64
def test_a_spread_is_fitted_unless_the_rows_determine_it(parts):
    found = effects_of(read(Call(one_way, (Y, parts), {}))).names
    assert found == ([] if parts is tied_to_the_noise else ["a"])


@pytest.mark.slow
def test_auto_names_a_site_that_it_passes_over():
    def parts():
        noise = scale("noise")
        return effects("a", noise, 15), noise

    with pytest.warns(UserWarning, match=r"no fitted spread in the prior of 'a'.*latent=\['a'\]"):
        em.EM(one_way, latent="auto").run(KEY, Y, parts)


@pytest.mark.slow
def test_an_icar_penalty_is_a_prior():
    first, second = np.triu(NEIGHBOURS).nonzero()

    def model(place, y):
        field = sample("field", dist.ImproperUniform(dist.constraints.real, (), (30,)))
        factor("neighbours", -((field[first] - field[second]) ** 2).sum() / 2)
        sample("total", dist.Normal(field.sum(), 0.03), obs=0.0)
        mean = sample("mean", dist.Normal(0.0, 5.0)) + scale("spread") * field[place]
        sample("y", dist.Normal(mean, scale("noise")), obs=y)

    fit = em.EM(model, prior=False, latent="auto").run(KEY, FIRST, Y)
    assert "90 rows of y (Normal); field (30 values) integrated out together, exactly" in repr(fit)
    of_places = np.linalg.inv(np.diag(NEIGHBOURS.sum(1)) - NEIGHBOURS + 0.03**-2)
    places = np.r_[FIRST, 0, 7, 20]
    covariance = fit.params["spread"] ** 2 * of_places[places][:, places]
    _, expected = marginal_and_means(Y, fit.params["mean"], covariance, fit.params["noise"])
    found = fit.for_groups("fitted").impute(places[-3:], np.full(3, np.nan))["y"]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_small_gaussian_process_in_its_own_units():
    years = np.linspace(1980, 2020, 30)
    dollars = 5e4 + 1e4 * np.sin(years / 4) + 2e3 * X[:30]

    def kernel(years, height, length, xp=jnp):
        return height**2 * (xp.exp(-(((years[:, None] - years) / length) ** 2) / 2) + 1e-6 * np.eye(len(years)))

    def model(years, y):
        mean, height, length = sample("mean", dist.Normal(0.0, 1e5)), scale("height"), scale("length")
        curve, noise = sample("curve", dist.MultivariateNormal(0.0, kernel(years, height, length))), scale("noise")
        with plate("year", len(years)):
            sample("y", dist.Normal(mean + curve, noise), obs=y)

    fit = em.EM(model, prior=False).run(KEY, years, dollars)
    params, later = fit.params, np.r_[years, 2021.0]
    covariance = kernel(later, params["height"], params["length"], np)
    log_likelihood, expected = marginal_and_means(dollars, params["mean"], covariance, params["noise"])
    assert fit.objective == pytest.approx(log_likelihood)
    assert params["noise"] == pytest.approx(2e3, rel=0.4)
    assert fit.impute(later, np.r_[dollars, np.nan])["y"][-1:] == pytest.approx(expected)
    with pytest.warns(UserWarning, match="own values of 'curve'"):
        fit.impute(later[-2:], np.full(2, np.nan))


@pytest.mark.slow
def test_one_short_series_can_be_updated_with_another():
    def model(y):
        level = sample("level", dist.MultivariateNormal(jnp.zeros(len(y)), np.eye(len(y)) + 1))
        noise = scale("noise")
        with plate("step", len(y)):
            sample("y", dist.Normal(level, noise), obs=y)

    fit = em.EM(model, prior=False).run(KEY, 3 * X[:12])
    assert "together" in repr(fit)
    assert fit.update(9 * X[:12]).params["noise"] > fit.params["noise"]


def stationary(y):
    drift, memory, noise = scale("drift"), sample("memory", dist.Uniform(0.0, 1.0)), scale("noise")

    def step(before, value):
        level = sample("level", dist.Normal(memory * before, drift))
        sample("y", dist.Normal(level, noise), obs=value)
        return level, None

    scan(step, sample("start", dist.Normal(0.0, drift / jnp.sqrt(1 - memory**2))), y)


@pytest.mark.slow
def test_auto_integrates_out_a_stationary_start():
    y = SERIES[32:] - SERIES[32:].mean()
    fit = em.EM(stationary, prior=False, latent="auto").run(KEY, y)
    drift, memory, noise = (fit.params[name] for name in ("drift", "memory", "noise"))
    covariance = drift**2 / (1 - memory**2) * memory ** np.abs(np.arange(len(y))[:, None] - np.arange(len(y)))
    assert fit.objective == pytest.approx(marginal_and_means(y, 0.0, covariance, noise)[0])


@pytest.mark.slow
@pytest.mark.parametrize("look", [repr, lambda fit: fit.bic])
def test_a_first_look_at_a_fit_leaves_it_in_float64(look):
    fit = em.VBEM(stationary).run(KEY, SERIES)
    look(fit)
    assert np.isfinite(fit.latent_moments()["level"]).all()


@pytest.mark.slow
def test_a_random_slope_on_the_year_is_not_taken_for_a_flat_direction():
    time = np.arange(len(Y)) // 15 - 2.5
    y = Y + np.sin(np.arange(15))[FIRST] * time

    def model(time):
        root = sample("scales", dist.HalfNormal(jnp.ones(2)).to_event(1))[:, None] * sample("L", dist.LKJCholesky(2))
        line = effects("beta", 10.0, 2) + effects("raw", 1.0, 15, 2) @ root.T
        mean = line[FIRST, 0] + line[FIRST, 1] * time + effects("b", scale("of_b"), 4)[SECOND]
        sample("y", dist.Normal(mean, scale("noise")), obs=y)

    centred, by_year = (em.EM(model, prior=False, latent="auto").run(KEY, time + shift) for shift in (0, 2000))
    assert (by_year.num_params, by_year.objective) == (7, pytest.approx(centred.objective, abs=1e-3))


@pytest.mark.slow
def test_a_few_cells_of_an_interaction_are_matched_on_both_axes():
    def model(first, second, y):
        cells = effects("cells", scale("of_cells"), first.max() + 1, second.max() + 1)
        mean = 3 + cells[first, second] + effects("b", scale("of_b"), second.max() + 1)[second]
        sample("y", dist.Normal(mean + effects("a", 1.0, first.max() + 1)[first], 0.3), obs=y)

    fit = em.EM(model, prior=False, latent=["a", "b", "cells"]).run(KEY, FIRST, SECOND, Y)
    first, second = np.r_[FIRST, 1, 4], np.r_[SECOND, 2, 0]
    same_a, same_b = first[:, None] == first, second[:, None] == second
    covariance = same_a + same_b * fit.params["of_b"] ** 2 + same_a * same_b * fit.params["of_cells"] ** 2
    found = fit.for_groups("fitted").impute(first[-2:], second[-2:], np.full(2, np.nan))["y"]
    np.testing.assert_allclose(found, marginal_and_means(Y, 3.0, covariance, 0.3)[1], rtol=1e-6)


def test_effects_that_sum_to_zero_have_no_negative_group():
    def model(y):
        a = sample("a", dist.ZeroSumNormal(scale("spread"), (15,)))
        sample("y", dist.Normal(a[FIRST], 1.0), obs=y)

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert "integrates out 'a' together" in str(em.explain(model, Y))


def test_vbem_follows_the_skew_of_a_scale_that_few_groups_leave_unsure():
    y, errors = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])  # Rubin (1981)

    def schools(y):
        mean, spread = sample("mean", dist.Normal(0.0, 5.0)), sample("spread", dist.HalfCauchy(5.0))
        with plate("school", len(y)):
            sample("y", dist.Normal(sample("effect", dist.Normal(mean, spread)), errors), obs=y)

    grid = np.linspace(0.01, 60, 600)
    likelihood = [stats.multivariate_normal(cov=25 + np.diag(errors**2 + each**2)).pdf(y) for each in grid]
    masses = likelihood * stats.halfcauchy(scale=5).pdf(grid) * (grid[1] - grid[0])
    fit = em.VBEM(schools).run(KEY, y)
    upper = np.interp(0.975, np.cumsum(masses) / masses.sum(), grid)
    assert fit.summary().loc["spread", "upper"] == pytest.approx(upper, rel=0.1)
    assert fit.objective == pytest.approx(np.log(masses.sum()), abs=0.1)


@pytest.mark.slow
def test_vbem_keeps_params_as_points_beside_effects(tmp_path):
    def model(y):
        a = effects("a", param("spread", 1.0, constraint=dist.constraints.positive), 15)
        sample("y", dist.Normal(param("mean", 0.0) + a[FIRST], 1.0), obs=y)

    fit = em.VBEM(model).run(KEY, Y)
    covariance = fit.params["spread"] ** 2 * (FIRST[:, None] == FIRST)
    assert fit.objective == pytest.approx(marginal_and_means(Y, Y.mean(), covariance, 1.0)[0])
    fit.save(tmp_path / "fit.nc")
    draws = em.load(tmp_path / "fit.nc", model).get_samples(KEY, 50)
    assert np.ptp(draws["mean"]) == 0 < np.ptp(draws["a"][:, 0])


def item_responses(y):
    slope = sample("slope", dist.LogNormal(0.0, scale("of_slopes")).expand([4]).to_event(1))
    sample("y", dist.Bernoulli(logits=slope[SECOND] * effects("ability", 1.0, 15)[FIRST]), obs=y)


@in_float64
def test_abilities_in_a_long_table_are_effects():
    assert effects_of(read(Call(item_responses, (1 * (Y > 3),), {}))).names == ["slope", "ability"]


@pytest.mark.slow
def test_a_summary_warns_of_effects_that_vbem_could_not_integrate_out():
    fit = em.VBEM(item_responses).run(KEY, 1 * (Y > 3))
    with pytest.warns(UserWarning, match="VBEM could not integrate out .*'ability'"):
        fit.summary()
