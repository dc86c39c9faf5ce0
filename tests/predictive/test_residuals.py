"""Residuals, filtered states and the tables of pairs, against SciPy and sums that are written out."""

import itertools

import chain_programs
import field_programs
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, plate, sample
from numpyro.contrib.control_flow import scan
from reference import FAITHFUL, KEY
from scipy import stats
from scipy.special import expit

import ppl_em as em
from ppl_em import models

RNG = np.random.default_rng(1)
GROUP = np.arange(60) // 4
GRID = np.linspace(-8, 8, 801)
OF_GRID = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()

pytestmark = pytest.mark.filterwarnings("ignore::ppl_em.ConvergenceWarning")


def fitted(model, *args, **options):
    """A residual is defined at any parameters, so a few steps will do."""
    return em.EM(model, num_starts=1, max_steps=8, tol=0, **options).run(KEY, *args)


def at_midpoint(distribution, count):
    return distribution.cdf(count) - distribution.pmf(count) / 2


def test_each_cell_of_a_mixture_has_its_marginal_and_a_gap_has_none():
    x = FAITHFUL.copy()
    x[0, 1] = np.nan
    fit = fitted(models.gaussian_mixture, x, 2)
    p = fit.params
    sds = np.sqrt(np.diagonal(p["covariances"], 0, 1, 2))
    below = np.einsum("k,nkd->nd", p["weights"], stats.norm.cdf(x[:, None], p["means"], sds))
    np.testing.assert_allclose(fit.residuals()["x"], stats.norm.ppf(below), atol=1e-9)
    # One less the distribution function would be zero out here.
    above = p["weights"] @ stats.norm.sf([[9.0, 170.0]], p["means"], sds)
    np.testing.assert_allclose(fit.residuals(np.array([[9.0, 170.0]]), 2)["x"][0], stats.norm.isf(above))


def test_counts_of_several_families_are_at_their_midpoints():
    def model(events, successes, rating):
        rates, p = sample("rates", dist.Gamma(2.0, jnp.ones(2)).to_event(1)), sample("p", dist.Beta(2.0, 2.0))
        with plate("n", len(events)):
            mixture = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), dist.Poisson(rates))
            sample("events", mixture, obs=events)
            sample("successes", dist.Binomial(5, p), obs=successes)
            sample("rating", dist.BetaBinomial(rates[0], 2.0, 4), obs=rating)

    events, successes, rating = RNG.poisson(3, 40), RNG.integers(6, size=40), RNG.integers(5, size=40)
    fit = fitted(model, events, successes, rating)
    rates = fit.params["rates"]
    expected = {
        "events": at_midpoint(stats.poisson(rates), events[:, None]) @ [0.3, 0.7],
        "successes": at_midpoint(stats.binom(5, fit.params["p"]), successes),
        "rating": at_midpoint(stats.betabinom(4, rates[0], 2.0), rating),
    }
    for name, found in fit.residuals().items():
        np.testing.assert_allclose(found, stats.norm.ppf(expected[name]), atol=1e-7)


def test_a_site_that_depends_on_another_is_predicted_given_it():
    def model(first, second):
        means = sample("means", dist.Normal(jnp.zeros(2), 3.0).to_event(1))
        with plate("n", len(first)):
            z = sample("z", dist.Bernoulli(0.4))
            seen = sample("first", dist.Normal(means[z], 1.0), obs=first)
            sample("second", dist.Normal(means[z] + seen, 1.0), obs=second)

    first, second = RNG.normal(3.0 * (GROUP % 2), size=(2, 60))
    fit = fitted(model, first, second)
    means = fit.params["means"]
    odds = stats.norm.pdf(first[:, None], means) * [0.6, 0.4]
    below = (odds * stats.norm.cdf((second - first)[:, None], means)).sum(1) / odds.sum(1)
    np.testing.assert_allclose(fit.residuals()["second"], stats.norm.ppf(below), atol=1e-9)


def test_a_groups_class_and_its_effect_are_averaged_over():
    def model(y):
        means = sample("means", dist.Normal(jnp.zeros(2), 3.0).to_event(1))
        with plate("group", 15):
            effect = sample("effect", dist.Normal(means[sample("z", dist.Bernoulli(0.4))], 2.0))
        with plate("n", len(y)):
            sample("y", dist.Normal(effect[GROUP], 0.1), obs=y)

    y = RNG.normal(RNG.normal(0, 3, 15)[GROUP], 0.1)
    fit = fitted(model, y)
    below = stats.norm.cdf(y[:, None], fit.params["means"], np.hypot(2.0, 0.1)) @ [0.6, 0.4]
    np.testing.assert_allclose(fit.residuals()["y"], stats.norm.ppf(below), atol=1e-9)


def test_a_gamma_frailty_gives_a_negative_binomials_residuals():
    def model(y):
        shape = sample("shape", dist.LogNormal())
        with plate("group", 15):
            frailty = sample("frailty", dist.Gamma(shape, 1.0))
        with plate("n", len(y)):
            sample("y", dist.Poisson(frailty[GROUP]), obs=y)

    y = RNG.poisson(RNG.gamma(3, size=15)[GROUP])
    fit = fitted(model, y, latent="frailty")
    below = at_midpoint(stats.nbinom(fit.params["shape"], 0.5), y)
    np.testing.assert_allclose(fit.residuals()["y"], stats.norm.ppf(below), atol=1e-6)


def test_crossed_effects_give_marginal_residuals():
    y, x, first, second = field_programs.Y, field_programs.X, field_programs.FIRST, field_programs.SECOND
    fit = em.EM(field_programs.crossed, latent=["a", "b"]).run(KEY, y, x, first, second)
    p = fit.params
    sds = np.sqrt(np.diag(field_programs.crossed_covariance(p, first, second)))
    np.testing.assert_allclose(fit.residuals()["y"], (y - p["beta"][0] - p["beta"][1] * x) / sds, atol=1e-9)


@pytest.mark.parametrize("in_a_scan", [False, True])
def test_a_local_level_has_the_kalman_filters_innovations(in_a_scan):
    def model(y, noise=dist.Normal):
        drift = sample("drift", dist.LogNormal())

        def step(before, seen):
            level = sample("level", dist.Normal(before, drift))
            sample("y", noise(loc=level, scale=1.0), obs=seen)
            return level, None

        if in_a_scan:
            scan(step, 0.0, y)
        else:
            sample("y", noise(loc=sample("level", dist.GaussianRandomWalk(drift, len(y))), scale=1.0), obs=y)

    y = np.where(np.arange(20) == 5, np.nan, np.cumsum(RNG.normal(0, 2, 20)))
    fit = em.EM(model, latent="level").run(KEY, y)
    mean, variance, expected = 0.0, 0.0, []
    for seen in y:
        variance += fit.params["drift"] ** 2
        expected.append((seen - mean) / np.sqrt(variance + 1))
        if not np.isnan(seen):
            mean, variance = mean + variance / (variance + 1) * (seen - mean), variance / (variance + 1)
    np.testing.assert_allclose(fit.residuals()["y"], expected, atol=1e-9)
    if not in_a_scan:
        with pytest.raises(em.UnsupportedModel, match="'level' tie the cells of 'y' together"):
            fit.residuals(y, dist.Logistic)


def test_a_factor_has_no_residuals_and_independent_rows_no_filter():
    def model(y):
        factor("total", dist.Normal(sample("mean", dist.Normal()), 1.0).log_prob(y))

    fit = fitted(model, FAITHFUL[:, 0])
    with pytest.raises(em.UnsupportedModel, match="'total' is a factor"):
        fit.residuals()
    with pytest.raises(em.UnsupportedModel, match="filtered needs a chain"):
        fit.filtered()


@pytest.mark.parametrize(
    "name", ["dummy_first_state", "switching_mean_in_the_lag", "two_steps_remembered", "mixture_in_each_state"]
)
def test_a_step_is_predicted_from_the_earlier_ones(name):
    """The slope of a distribution function is the density, and a last step's filtered state is its smoothed one."""
    model, y = chain_programs.CASES[name].model, chain_programs.simulated(12)
    fit = fitted(model, y)
    nudge = 1e-5 * (np.arange(12) == 11)
    before, after = ([*fit.residuals(y + sign * nudge).values()][-1][-1] for sign in (-1, 1))
    slope = (stats.norm.cdf(after) - stats.norm.cdf(before)) / 2e-5
    assert slope == pytest.approx(np.exp(fit.log_likelihood()[-1]), rel=1e-5)
    so_far = fit.responsibilities(y[:7])
    np.testing.assert_allclose(fit.filtered()[len(so_far) - 1], so_far[-1], atol=1e-12)


def pearson(answers, probabilities, weights):
    """Each pair's X² for each degree of freedom. `probabilities` is (cases, items, levels), with a weight for each."""
    found = np.full((answers.shape[1],) * 2, np.nan)
    levels = np.arange(probabilities.shape[-1])
    for i, j in itertools.permutations(range(answers.shape[1]), 2):
        observed = (answers[:, i, None] == levels).T @ (1.0 * (answers[:, j, None] == levels))
        expected = observed.sum() * (probabilities[:, i].T * weights) @ probabilities[:, j]
        is_used = expected > 1e-100
        degrees = (is_used.any(0).sum() - 1) * (is_used.any(1).sum() - 1)
        found[i, j] = ((observed - expected)[is_used] ** 2 / expected[is_used]).sum() / degrees
    return found


def test_pairs_of_items_with_gaps_and_with_fewer_levels():
    answers = 1.0 * RNG.binomial([1, 2, 3, 2], 0.3 + 0.4 * (np.arange(200) % 2)[:, None])
    answers[RNG.random(answers.shape) < 0.1] = np.nan
    fit = fitted(models.latent_class, answers, 2)
    expected = pearson(answers, fit.params["probs"], fit.params["weights"])
    np.testing.assert_allclose(fit.bivariate_residuals(), expected, rtol=1e-8)


def test_pairs_of_items_under_a_mixture_distribution_and_under_a_trait():
    def mixture(answers):
        p = sample("p", dist.Beta(2.0, 2.0).expand([2, 3]).to_event(2))
        with plate("n", len(answers)):
            classes = dist.Categorical(jnp.array([0.3, 0.7]))
            sample("x", dist.MixtureSameFamily(classes, dist.Bernoulli(p).to_event(1)), obs=answers)

    def trait(answers):
        ease = sample("ease", dist.Normal(jnp.zeros(3), 1.0).to_event(1))
        with plate("n", len(answers)):
            sample(
                "x", dist.Bernoulli(logits=sample("ability", dist.Normal())[:, None] + ease).to_event(1), obs=answers
            )

    answers = RNG.binomial(1, 0.2 + 0.6 * (GROUP % 2)[:, None], (60, 3))
    fit = fitted(mixture, answers)
    by_class = np.stack([1 - fit.params["p"], fit.params["p"]], -1)
    np.testing.assert_allclose(fit.bivariate_residuals(), pearson(answers, by_class, [0.3, 0.7]), rtol=1e-8)
    fit = fitted(trait, answers)
    by_node = expit((GRID[:, None] + fit.params["ease"])[..., None] * [-1, 1])
    np.testing.assert_allclose(fit.bivariate_residuals(), pearson(answers, by_node, OF_GRID), rtol=1e-6)


def test_a_direct_effect_between_items_explains_their_pair():
    def model(first, second, by_value):
        p = sample("p", dist.Beta(2.0, 2.0).expand([3]).to_event(1))
        with plate("n", len(first)):
            seen = sample("first", dist.Bernoulli(p[2]), obs=first)
            sample("second", dist.Bernoulli(p[seen if by_value else first]), obs=second)

    first = RNG.binomial(1, 0.5, 300)
    second = RNG.binomial(1, 0.1 + 0.8 * first)
    assert fitted(model, first, second, True, prior=False).bivariate_residuals().loc["first", "second"] < 0.05
    with pytest.raises(em.UnsupportedModel, match="predict 'first', as the model also takes it as a covariate"):
        fitted(model, first, second, False).bivariate_residuals()
