"""With one component and a conjugate prior, VBEM is exact: its bound is the evidence, its marginals the posterior's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from reference import FAITHFUL, KEY
from scipy import linalg, special, stats

import ppl_em as em

RNG = np.random.default_rng(0)


def log_prob(marginal, value):
    with jax.enable_x64():
        return np.asarray(marginal.log_prob(np.array(value)))


@pytest.mark.parametrize("declared", ["precision", "covariance"])
def test_normal_wishart(declared):
    x, centre, strength, degrees, rate = FAITHFUL[:12], np.array([3.0, 60.0]), 0.5, 4.0, np.diag([1.0, 90.0])

    def model(x):
        w = sample("w", dist.Dirichlet(jnp.ones(1)))
        with plate("k", 1):
            if declared == "precision":
                covariance = jnp.linalg.inv(sample("matrix", dist.Wishart(degrees, rate_matrix=rate)))
            else:
                covariance = sample("matrix", dist.InverseWishart(degrees, rate))
            mu = sample("mu", dist.MultivariateNormal(centre, covariance / strength))
        with plate("n", len(x)):
            z = sample("z", dist.Categorical(w))
            sample("x", dist.MultivariateNormal(mu[z], covariance[z]), obs=x)

    evidence = 0.0  # By the chain rule, one Student-t prediction at a time.
    m, beta, nu, scatter = centre, strength, degrees, rate
    for row in x:
        evidence += stats.multivariate_t(m, scatter * (beta + 1) / (beta * (nu - 1)), nu - 1).logpdf(row)
        scatter = scatter + beta / (beta + 1) * np.outer(row - m, row - m)
        m, beta, nu = (beta * m + row) / (beta + 1), beta + 1, nu + 1

    fit = em.VBEM(model).run(KEY, x)
    assert fit.objective == pytest.approx(evidence, rel=1e-10)
    matrix = stats.wishart(nu, np.linalg.inv(scatter)) if declared == "precision" else stats.invwishart(nu, scatter)
    np.testing.assert_allclose(fit.params["matrix"][0], matrix.mean())
    assert log_prob(fit.posterior["matrix"], matrix.mean()) == pytest.approx(matrix.logpdf(matrix.mean()))
    mean = stats.multivariate_t(m, scatter / (beta * (nu - 1)), nu - 1)
    assert log_prob(fit.posterior["mu"], centre) == pytest.approx(mean.logpdf(centre))
    draws = fit.get_samples(KEY, 20_000)["mu"][:, 0]
    np.testing.assert_allclose(np.cov(draws.T), scatter / (beta * (nu - 3)), rtol=0.05)
    predictive = stats.multivariate_t(m, scatter * (beta + 1) / (beta * (nu - 1)), nu - 1)
    np.testing.assert_allclose(fit.log_likelihood(), predictive.logpdf(x), atol=0.06)


def test_normal_gamma_regression_with_known_relative_errors():
    x, errors = RNG.normal(size=(15, 3)) + 2, RNG.uniform(0.5, 2, 15)
    y = x @ [1.0, -2.0, 0.5] + errors * RNG.normal(size=15)

    def model(x, y, errors):
        sigma = jnp.sqrt(sample("variance", dist.InverseGamma(3.0, 2.0)))
        intercept = sample("intercept", dist.Normal(0.0, 4 * sigma))
        slopes = sample("slopes", dist.Normal(0.0, 4 * sigma).expand([3]).to_event(1))
        sample("y", dist.Normal(intercept + x @ slopes, sigma * errors), obs=y)

    design = np.column_stack([np.ones(15), x])
    evidence = stats.multivariate_t(shape=2 / 3 * (16 * design @ design.T + np.diag(errors**2)), df=6).logpdf(y)
    fit = em.VBEM(model).run(KEY, x, y, errors)
    assert fit.objective == pytest.approx(evidence, rel=1e-10)
    mean = np.linalg.solve(design.T / errors**2 @ design + np.eye(4) / 16, design.T @ (y / errors**2))
    np.testing.assert_allclose(fit.params["slopes"], mean[1:])
    draws = fit.get_samples(KEY, 20_000)
    assert np.corrcoef(draws["intercept"], draws["slopes"].sum(1))[0, 1] < -0.8


def test_a_known_error_matrix_for_each_row():
    roots = RNG.normal(size=(10, 2, 2))
    errors, x = roots @ roots.mT + 0.1 * np.eye(2), RNG.normal(size=(10, 2))

    def model(x, errors):
        mu = sample("mu", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
        sample("x", dist.MultivariateNormal(mu, errors), obs=x)

    joint = linalg.block_diag(*errors) + 9 * np.kron(np.ones((10, 10)), np.eye(2))
    assert em.explain(model, x, errors).updates == {"mu": "closed_form"}
    assert em.VBEM(model).run(KEY, x, errors).objective == pytest.approx(
        stats.multivariate_normal(cov=joint).logpdf(x.ravel())
    )


def test_discrete_and_positive_families_side_by_side():
    trials, exposure = RNG.integers(3, 9, 20), RNG.uniform(1, 3, 20)
    successes, events, waits = RNG.binomial(trials, 0.3), RNG.poisson(2 * exposure), RNG.exponential(size=20)
    category, failures = RNG.integers(3, size=20), RNG.geometric(0.4, 20) - 1

    def model():
        p, q = sample("p", dist.Beta(2.0, 3.0)), sample("q", dist.Uniform())
        rate, hazard = sample("rate", dist.Gamma(2.0, 0.5)), sample("hazard", dist.Exponential(2.0))
        probs = sample("probs", dist.Dirichlet(jnp.full(3, 0.5)))
        with plate("n", 20):
            sample("successes", dist.Binomial(trials, p), obs=successes)
            sample("failures", dist.Geometric(q), obs=failures)
            sample("events", dist.Poisson(rate * exposure), obs=events)
            sample("waits", dist.Exponential(hazard / exposure), obs=waits)
            sample("category", dist.Categorical(probs), obs=category)

    # Bayes' rule at any point: evidence = likelihood x prior / posterior.
    counts, even = np.bincount(category), np.full(3, 1 / 3)
    posteriors = {
        "p": stats.beta(2 + successes.sum(), 3 + (trials - successes).sum()),
        "q": stats.beta(21, 1 + failures.sum()),
        "rate": stats.gamma(2 + events.sum(), scale=1 / (0.5 + exposure.sum())),
        "hazard": stats.gamma(21, scale=1 / (2 + (waits / exposure).sum())),
    }
    likelihood = stats.binom.logpmf(successes, trials, 0.5) + stats.geom.logpmf(failures + 1, 0.5) + np.log(1 / 3)
    likelihood += stats.poisson.logpmf(events, 0.5 * exposure) + stats.expon.logpdf(waits, scale=2 * exposure)
    prior = stats.beta.logpdf(0.5, 2, 3) + stats.gamma.logpdf(0.5, 2, scale=2) + stats.expon.logpdf(0.5, scale=0.5)
    prior += stats.dirichlet.logpdf(even, np.full(3, 0.5))
    posterior = sum(each.logpdf(0.5) for each in posteriors.values()) + stats.dirichlet.logpdf(even, counts + 0.5)

    fit = em.VBEM(model).run(KEY)
    assert fit.objective == pytest.approx(likelihood.sum() + prior - posterior, rel=1e-10)
    for name, expected in posteriors.items():
        assert log_prob(fit.posterior[name], 0.4) == pytest.approx(expected.logpdf(0.4))
    np.testing.assert_allclose(fit.posterior["probs"].concentration, counts + 0.5)


def test_a_gamma_shape_and_rate_keep_their_dependence():
    y = RNG.gamma(50, 0.1, 60)

    def model(y):
        shape, rate = sample("shape", dist.LogNormal(3.0, 2.0)), sample("rate", dist.Gamma(2.0, 0.05))
        sample("y", dist.Gamma(shape, rate), obs=y)

    log_shape = np.linspace(2, 6, 4001)  # The rate integrates out exactly, and the shape on a grid.
    shape = np.exp(log_shape)
    log_joint = stats.norm.logpdf(log_shape, 3, 2) + (shape - 1) * np.log(y).sum() - 60 * special.gammaln(shape)
    log_joint += 2 * np.log(0.05) + special.gammaln(2 + 60 * shape) - (2 + 60 * shape) * np.log(0.05 + y.sum())
    weights = special.softmax(log_joint)

    fit = em.VBEM(model).run(KEY, y)
    assert fit.objective == pytest.approx(special.logsumexp(log_joint) + np.log(0.001), abs=0.02)
    draws = fit.get_samples(KEY, 4000)
    assert draws["shape"].std() == pytest.approx(np.sqrt(weights @ shape**2 - (weights @ shape) ** 2), rel=0.06)
    assert np.corrcoef(draws["shape"], draws["rate"])[0, 1] > 0.98
    assert float(fit.posterior["rate"].mean) == pytest.approx(draws["rate"].mean(), rel=0.02)
    assert float(fit.posterior["shape"].base_dist.mean) == pytest.approx(weights @ log_shape, abs=0.01)


GROUP, HEIGHT = np.arange(120) % 8, np.random.default_rng(1).normal(170, 10, 120)
WEIGHT = 0.8 * HEIGHT - 60 + np.random.default_rng(2).normal(0, 4, 120)


def random_intercepts(y, spread=None):
    centre, slope = sample("centre", dist.Normal(0.0, 500.0)), sample("slope", dist.Normal(0.0, 10.0))
    levels = sample("levels", dist.Normal(centre, spread or sample("spread", dist.Uniform(0.0, 5.0))).expand([8]))
    sample("y", dist.Normal(levels[GROUP] + slope * HEIGHT, 4.0), obs=y)


def test_a_gaussian_hierarchy_is_one_factor():
    covariance = 500**2 + 4 * (GROUP[:, None] == GROUP) + 100 * np.outer(HEIGHT, HEIGHT) + 16 * np.eye(120)
    fit = em.VBEM(random_intercepts).run(KEY, WEIGHT, 2.0)
    assert fit.objective == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(WEIGHT), abs=1e-5)
    variance = 100 - 100**2 * HEIGHT @ np.linalg.solve(covariance, HEIGHT)
    assert float(fit.posterior["slope"].variance) == pytest.approx(variance, rel=1e-4)


def test_a_hierarchy_with_no_mode_says_so():
    with (
        pytest.warns(em.ConvergenceWarning, match="joint mode"),
        pytest.raises(em.FitError, match=r"'spread' shrank to zero.*latent=\['levels'\]"),
    ):
        em.EM(random_intercepts, num_starts=2).run(KEY, WEIGHT)
    fit = em.VBEM(random_intercepts, num_starts=2).run(KEY, WEIGHT)
    assert fit.posterior["spread"].variance == pytest.approx(fit.get_samples(KEY, 4000)["spread"].var(), rel=0.1)
