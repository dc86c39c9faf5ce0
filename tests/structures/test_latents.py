"""Continuous latents, against marginals that are known in closed form."""

from pathlib import Path

import dask.array as da
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from reference import KEY
from scipy import optimize, special, stats

import ppl_em as em
from ppl_em.graph.degrees import degree
from ppl_em.graph.nodes import Node
from ppl_em.graph.recording import apply
from ppl_em.models import factor_mixture, gaussian_mixture

RNG = np.random.default_rng(0)
GROUP, DAY = np.repeat(np.arange(24), 5), np.tile(np.arange(5.0), 24)
NOISE = RNG.normal(size=(24, 5))
LINES = RNG.multivariate_normal([10, 1], [[4, 0.6], [0.6, 0.5]], 24)
Y = LINES[GROUP, 0] + LINES[GROUP, 1] * DAY + NOISE.ravel()
WIDE = RNG.normal(size=(200, 3)) @ RNG.normal(size=(3, 12)) + 50 + 0.01 * RNG.normal(size=(200, 12))


def principal_components(x):
    mu, noise = sample("mu", dist.Normal(0.0, 100.0).expand([12])), sample("noise", dist.InverseGamma(2.0, 1.0))
    loadings = sample("loadings", dist.Normal().expand([3, 12]))
    with plate("n", len(x)):
        scores = sample("scores", dist.Normal().expand([3]).to_event(1))
        sample("x", dist.Normal(mu + scores @ loadings, jnp.sqrt(noise)).to_event(1), obs=x)


def covariance_of(params):
    return params["loadings"].T @ params["loadings"] + params["noise"] * np.eye(12)


def test_principal_components_reach_their_closed_form_in_a_few_passes():
    """With so little noise, plain EM would take a hundred thousand."""
    fit = em.EM(principal_components, prior=False).run(KEY, WIDE)
    variances = np.linalg.eigvalsh(np.cov(WIDE.T, ddof=0))
    best = -100 * (12 * np.log(2 * np.pi * np.e) + np.log(variances[9:]).sum() + 9 * np.log(variances[:9].mean()))
    assert fit.objective == pytest.approx(best, abs=1e-4)
    assert fit.num_steps < 40
    assert set(em.explain(principal_components, WIDE).updates.values()) == {"closed_form"}
    with pytest.warns(UserWarning, match=r"flat in some directions of 'loadings' \(3 in all\)"):
        spread = fit.summary().loc["mu[0]", "sd"]
    assert spread == pytest.approx(WIDE[:, 0].std() / np.sqrt(200), rel=0.1)


def test_missing_cells_scores_and_imputation_are_the_exact_conditionals():
    rng = np.random.default_rng(1)
    x = np.where(rng.random(WIDE.shape) < 0.2, np.nan, rng.normal(WIDE))
    fit = em.EM(principal_components).run(KEY, x)
    p, covariance = fit.params, covariance_of(fit.params)
    (mean, sd), filled, scores = fit.latent_moments()["scores"], fit.impute()["x"], fit.log_likelihood()
    for index, (row, seen) in enumerate(zip(x[:20], ~np.isnan(x), strict=False)):
        own, gap = covariance[seen][:, seen], row[seen] - p["mu"][seen]
        gain = np.linalg.solve(own, p["loadings"][:, seen].T).T
        assert scores[index] == pytest.approx(stats.multivariate_normal(cov=own).logpdf(gap))
        np.testing.assert_allclose(mean[index], gain @ gap, atol=1e-8)
        np.testing.assert_allclose(sd[index] ** 2, 1 - np.diag(gain @ p["loadings"][:, seen].T), atol=1e-8)
        np.testing.assert_allclose(filled[index, ~seen], (p["mu"] + gain @ gap @ p["loadings"])[~seen])


def random_slopes(y, day, group):
    """The model of format_4.nc, which must never change."""
    typical, noise = sample("typical", dist.Normal(0.0, 50.0).expand([2])), sample("noise", dist.InverseGamma(2.0, 1.0))
    covariance = sample("covariance", dist.InverseWishart(4.0, jnp.eye(2)))
    with plate("group", group.max() + 1):
        line = sample("line", dist.MultivariateNormal(typical, covariance))
    with plate("row", len(y)):
        sample("y", dist.Normal(line[group, 0] + line[group, 1] * day, jnp.sqrt(noise)), obs=y)


def balanced_optimum(y):
    """With one design for all the groups, the estimates follow from each group's own least squares."""
    design, by_group = np.column_stack([np.ones(5), np.arange(5.0)]), y.reshape(24, 5)
    lines, residuals = np.linalg.lstsq(design, by_group.T)[:2]
    noise = residuals.sum() / (24 * 3)
    covariance = np.cov(lines, ddof=0) - noise * np.linalg.inv(design.T @ design)
    marginal = stats.multivariate_normal(design @ lines.mean(1), design @ covariance @ design.T + noise * np.eye(5))
    effects = lines.mean(1) + np.linalg.solve(marginal.cov, (by_group - marginal.mean).T).T @ design @ covariance
    return marginal.logpdf(by_group), effects


@pytest.mark.parametrize(("scale", "shift"), [(1.0, 0.0), (1e-5, 0.0), (1e5, 0.0), (1.0, 1e6)])
def test_a_mixed_model_is_exact_in_any_units(scale, shift):
    fit = em.EM(random_slopes, prior=False, latent=["line"]).run(KEY, scale * Y + shift, DAY, GROUP)
    scores, effects = balanced_optimum(Y)
    np.testing.assert_allclose(fit.log_likelihood(), scores - 5 * np.log(scale), atol=2e-3)
    np.testing.assert_allclose((fit.params["line"] - [shift, 0]) / scale, effects, atol=2e-3)
    assert fit.num_params == 6


@pytest.mark.slow
def test_a_named_latent_stays_a_parameter_of_the_fit():
    assert "line" in em.explain(random_slopes, Y, DAY, GROUP).updates
    fit = em.load(Path(__file__).parents[1] / "data" / "format_4.nc", random_slopes)
    scores, effects = balanced_optimum(Y)
    np.testing.assert_allclose(fit.log_likelihood(), scores, atol=2e-3)
    np.testing.assert_allclose(fit.posterior["line"].mean, effects, atol=2e-3)
    draws, (mean, sd) = fit.get_samples(KEY, 500)["line"], fit.latent_moments()["line"]
    assert np.abs((draws.mean(0) - mean) / sd).max() < 0.4
    assert np.median(draws.std(0) / sd) == pytest.approx(1, abs=0.1)
    with pytest.warns(UserWarning, match="for_groups"):
        predicted = fit.impute(np.full(120, np.nan), DAY, GROUP)["y"]
    np.testing.assert_allclose(predicted, effects[GROUP, 0] + effects[GROUP, 1] * DAY, atol=0.15)


def effects_in_columns(y, day, group):
    typical, noise = sample("typical", dist.Normal(0.0, 50.0).expand([2])), sample("noise", dist.HalfNormal(5.0))
    root = sample("spread", dist.HalfNormal(5.0).expand([2]))[:, None] * sample("correlation", dist.LKJCholesky(2))
    effects = root @ sample("raw", dist.Normal().expand([2, group.max() + 1]))
    sample("y", dist.Normal(typical[0] + effects[0, group] + (typical[1] + effects[1][group]) * day, noise), obs=y)


def test_a_non_centred_mixed_model_scores_fewer_groups_than_it_has_effects():
    fit = em.EM(effects_in_columns, prior=False, latent=["raw"]).run(KEY, Y, DAY, GROUP)
    scores, _ = balanced_optimum(Y)
    np.testing.assert_allclose(fit.log_likelihood(), scores, atol=2e-3)
    np.testing.assert_allclose(fit.log_likelihood(Y[:5], DAY[:5], GROUP[:5]), scores[:1], atol=2e-3)
    assert fit.params["raw"].shape == (2, 24)


def random_intercepts(y, group):
    mean, noise = sample("mean", dist.Normal(0.0, 10.0)), sample("noise", dist.HalfNormal(5.0))
    spread = sample("spread", dist.HalfNormal(5.0))
    effect = sample("effect", dist.Normal(mean, spread).expand([24]))
    sample("y", dist.Normal(effect[group], noise), obs=y)


def test_a_variance_that_is_best_at_zero_is_named():
    y = (NOISE - 0.5 * NOISE.mean(1, keepdims=True)).ravel()
    with pytest.warns(em.ConvergenceWarning, match="set by 'spread' is best at zero"):
        fit = em.EM(random_intercepts, prior=False, latent=["effect"]).run(KEY, y, GROUP)
    assert fit.converged
    assert fit.objective == pytest.approx(stats.norm(y.mean(), y.std()).logpdf(y).sum(), abs=1e-5)
    assert "Variance at zero: spread" in repr(fit)


def rates(k):
    shape = sample("shape", dist.Gamma(2.0, 1.0).expand([2]))
    with plate("n", len(k)):
        sample("k", dist.Binomial(20, sample("p", dist.Beta(shape[0], shape[1]))), obs=k)


@pytest.mark.slow
def test_quadrature_adds_nodes_until_it_is_settled():
    rng = np.random.default_rng(2)
    k = rng.binomial(20, rng.beta(0.5, 2, 300))
    fit = em.EM(rates, prior=False).run(KEY, k)
    best = optimize.minimize(lambda logs: -stats.betabinom(20, *np.exp(logs)).logpmf(k).sum(), np.zeros(2))
    assert "with 20 nodes" in repr(em.explain(rates, k))
    assert "with 20 nodes" not in repr(fit)
    assert fit.objective == pytest.approx(-best.fun, abs=0.005)
    posterior = stats.beta(fit.params["shape"][0] + k, fit.params["shape"][1] + 20 - k)
    np.testing.assert_allclose(fit.latent_moments()["p"], [posterior.mean(), posterior.std()], atol=1e-4)


def with_latent(prior, likelihood):
    def model(y):
        centre = sample("centre", dist.Normal(0.0, 5.0))
        with plate("n", len(y)):
            sample("y", likelihood(sample("u", prior(centre))), obs=y)

    return model


@pytest.mark.slow
def test_a_quadrature_that_does_not_settle_warns(tmp_path):
    model = with_latent(lambda centre: dist.Laplace(centre, 0.5), dist.Normal)
    with pytest.warns(em.ConvergenceWarning, match="quadrature over 'u' is not settled"):
        fit = em.EM(model).run(KEY, NOISE.ravel())
    assert fit.params["centre"] == pytest.approx(NOISE.mean(), abs=0.05)
    fit.save(tmp_path / "fit.nc")
    (doubt,) = em.load(tmp_path / "fit.nc", model).__outcome__.approximation.inexact_sums
    assert "is not settled" in doubt


def scale_for_each_cell(x):
    w, mu = sample("w", dist.Dirichlet(jnp.ones(2))), sample("mu", dist.Normal(0.0, 5.0).expand([2]))
    with plate("row", len(x), dim=-2):
        z = sample("z", dist.Categorical(w))
        with plate("feature", 5):
            sample("x", dist.Normal(mu[z], sample("u", dist.Gamma(2.0, 2.0)) ** -0.5), obs=x)


@pytest.mark.slow
def test_a_latent_for_each_cell_lies_below_the_rows_assignment():
    x = NOISE + 3 * (np.arange(24) % 2)[:, None]
    fit = em.EM(scale_for_each_cell).run(KEY, x)
    exact = stats.t(4, fit.params["mu"]).pdf(x[..., None]).prod(1) @ fit.params["w"]
    np.testing.assert_allclose(fit.log_likelihood(), np.log(exact), atol=1e-4)


def test_people_are_integrated_out_though_the_items_are_more():
    def model(x):
        with plate("item", 100):
            slope, ease = sample("slope", dist.LogNormal()), sample("ease", dist.Normal())
        with plate("person", 30, dim=-2):
            logits = slope * sample("ability", dist.Normal()) + ease
            with plate("item", 100):
                sample("x", dist.Bernoulli(logits=logits), obs=x)

    assert set(em.explain(model, np.eye(30, 100)).updates) == {"slope", "ease"}


def two_depths(y, school, likelihood):
    mean, variances = (
        sample("mean", dist.Normal(0.0, 5.0)),
        sample("variances", dist.InverseGamma(2.0, 1.0).expand([2])),
    )
    with plate("school", 8):
        of_school = sample("of_school", dist.Normal(mean, variances[0] ** 0.5))
    with plate("class", 24):
        of_class = sample("of_class", dist.Normal(of_school[school], variances[1] ** 0.5))
    with plate("row", len(y)):
        sample("y", likelihood(of_class[GROUP]), obs=y)


def test_gaussian_latents_at_two_depths_are_exact():
    school = np.arange(24) % 8
    y = 2 * NOISE[:8, 0][school[GROUP]] + LINES[GROUP, 0] + NOISE.ravel()
    fit = em.EM(two_depths, latent=["of_school", "of_class"]).run(KEY, y, school, dist.Normal)
    shared = np.stack([school[GROUP] == school[GROUP, None], GROUP[:, None] == GROUP], -1) @ fit.params["variances"]
    marginal, gaps = stats.multivariate_normal(cov=shared + np.eye(120)), y - fit.params["mean"]
    assert fit.log_likelihood().sum() == pytest.approx(marginal.logpdf(gaps), abs=1e-9)
    np.testing.assert_allclose(fit.params["of_class"][GROUP], y - np.linalg.solve(marginal.cov, gaps))


@pytest.mark.slow
def test_logistic_effects_at_two_depths():
    """The logits are the latents themselves, whose gradient NumPyro has wrong at exactly zero."""
    school, y = np.arange(24) % 8, (LINES[GROUP, 0] - 10 + NOISE.ravel() > 0).astype(int)
    fit = em.EM(two_depths, latent=["of_school", "of_class"]).run(KEY, y, school, dist.BernoulliLogits)
    grid, spreads = np.linspace(-7, 7, 141), np.sqrt(fit.params["variances"])
    weights, logits = stats.norm.pdf(grid) / 10, fit.params["mean"] + spreads[0] * grid[:, None] + spreads[1] * grid
    of_classes = stats.bernoulli.pmf(y.reshape(24, 5, 1, 1), special.expit(logits)).prod(1) @ weights
    np.testing.assert_allclose(fit.log_likelihood(), np.log(of_classes.reshape(3, 8, -1).prod(0) @ weights), atol=1e-4)


def test_four_dimensions_that_are_not_gaussian_take_laplaces_approximation_unless_they_have_a_kink():
    def prior(centre):
        return dist.Normal(centre, 1.0).expand([4]).to_event(1)

    assert "by Laplace's approximation" in repr(em.explain(with_latent(prior, lambda u: dist.Logistic(u.sum(-1))), Y))
    with pytest.raises(
        em.UnsupportedModel, match=r"'y' has a Laplace distribution, whose kink leaves 'u' no curvature"
    ):
        em.explain(with_latent(prior, lambda u: dist.Laplace(u.sum(-1))), Y)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda u, a: (a * u + 1)[::-1].sum() / a[0], 1),
        (lambda u, a: jnp.where(a > 0, (u @ a) ** 2, u), 2),
        (lambda u, a: u * u * u, 3),
        (lambda u, a: a / u, np.inf),
        (lambda u, a: jnp.where(u > 0, u, a), np.inf),
        (lambda u, a: jnp.exp(a), 0),
    ],
)
def test_degrees(function, expected):
    assert degree(apply(function, *(Node((3,), np.dtype(np.float32), name=name) for name in "ua")), {"u"}) == expected


def test_factor_mixture_finds_subspaces_in_any_units():
    rng, z = np.random.default_rng(3), np.arange(300) % 2
    x = (rng.normal(size=(2, 10, 2))[z] @ rng.normal(size=(300, 2, 1)))[..., 0] + 0.3 * rng.normal(size=(300, 10))
    fit = em.VBEM(factor_mixture).run(KEY, (x + z[:, None]) * np.geomspace(1e-4, 1e4, 10) + 100, 2, 2)
    assert abs(np.corrcoef(fit.assignments()["z"], z)[0, 1]) > 0.95
    assert fit.num_params == 1 + 2 * (10 + 10 + 19)


@pytest.mark.parametrize("as_matrices", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gaussian_mixture_with_errors_deconvolves(as_matrices):
    rng = np.random.default_rng(4)
    errors = rng.uniform(0, 1.5, (400, 2))
    x, matrices = rng.normal(rng.normal(4 * (np.arange(400) % 2)[:, None], 0.7, (400, 2)), errors), errors**2
    matrices = matrices[..., None] * np.eye(2)
    fit = em.EM(gaussian_mixture).run(KEY, x, 2, errors=matrices if as_matrices else errors)
    p = fit.params
    exact = [
        sum(w * stats.multivariate_normal(m, c + own).pdf(row) for w, m, c in zip(*parts, strict=True))
        for row, own in zip(x, matrices, strict=True)
        for parts in [(p["weights"], p["means"], p["covariances"])]
    ]
    np.testing.assert_allclose(fit.log_likelihood(), np.log(exact), atol=1e-6)
    np.testing.assert_allclose(np.diagonal(p["covariances"], 0, 1, 2) ** 0.5, 0.7, atol=0.15)
    with pytest.raises(em.DataError, match=r"'errors' must be finite.*row 0"):
        em.explain(gaussian_mixture, x, 2, errors=-(matrices if as_matrices else errors))


@pytest.mark.slow
def test_dask_gives_the_fit_of_the_same_rows_in_memory():
    x = np.random.default_rng(5).normal(np.tile(WIDE, (200, 1)))
    fit = em.EM(principal_components).run(KEY, da.from_array(x, (10_000, 12)))
    exact = stats.multivariate_normal(fit.params["mu"], covariance_of(fit.params)).logpdf(x)
    np.testing.assert_allclose(fit.log_likelihood().compute(), exact)
    np.testing.assert_allclose(fit.params["mu"], x.mean(0), atol=1e-3)


def schools(y, error):
    mean, spread = sample("mean", dist.Normal(0.0, 5.0)), sample("spread", dist.HalfCauchy(5.0))
    with plate("school", 8):
        sample("y", dist.Normal(sample("effect", dist.Normal(mean, spread)), error), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("method", [em.Gibbs, em.NUTS])
def test_samplers_equal_a_grid_where_the_mode_is_on_the_boundary(method):
    y, error = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    mean, spread = np.meshgrid(np.linspace(-15, 25, 200), np.linspace(0.05, 60, 600))
    density = stats.norm.pdf(y, mean[..., None], np.hypot(spread[..., None], error)).prod(-1)
    density *= stats.norm.pdf(mean, 0, 5) * stats.halfcauchy.pdf(spread, 0, 5)
    exact = [np.average(each, weights=density) for each in (mean, spread)]
    fit = method(schools).run(KEY, y, error)
    np.testing.assert_allclose([fit.params["mean"], fit.params["spread"]], exact, atol=0.35)
