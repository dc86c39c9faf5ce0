"""Integrands with several peaks, against sums over a fine grid."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from reference import KEY
from scipy import optimize, stats
from scipy.special import logsumexp

import ppl_em as em
from ppl_em.backend import in_float64
from ppl_em.reading.reader import read
from ppl_em.structures.latents.concavity import has_one_peak
from ppl_em.tracing.arguments import Call

RNG = np.random.default_rng(1)
pytestmark = pytest.mark.slow


def squared(y):
    spread = sample("spread", dist.HalfNormal(5.0))
    with plate("n", len(y)):
        sample("y", dist.Normal(sample("u", dist.Normal(0.3, spread)) ** 2, 0.1), obs=y)


def by_grid(y, spread):
    """Each row's log likelihood, and its latent's mean."""
    grid = np.linspace(-12, 12, 24001)
    joint = stats.norm.pdf(y[:, None], grid**2, 0.1) * stats.norm.pdf(grid, 0.3, spread)
    return np.log(joint.sum(1) * 0.001), joint @ grid / joint.sum(1)


def test_both_roots_of_a_square_count():
    y = RNG.uniform(1.5, 9, 40)
    fit = em.EM(squared, prior=False).run(KEY, y)
    scores, means = by_grid(y, fit.params["spread"])
    np.testing.assert_allclose(fit.log_likelihood(), scores, atol=1e-4)
    np.testing.assert_allclose(fit.latent_moments()["u"][0], means, atol=1e-3)


def test_new_rows_are_checked_too():
    """The fitted rows agree with their prior, and so have one peak. An outlier is the latent's doing or the noise's."""

    def model(y):
        mean = sample("mean", dist.Normal())
        with plate("n", len(y)):
            sample("y", dist.StudentT(8.0, sample("u", dist.Normal(mean, 1.0)), 0.3), obs=y)

    fit, new = em.EM(model).run(KEY, RNG.normal(0, 0.5, 30)), np.array([0.0, 7.0, 7.5])
    assert "peaks" not in repr(fit)
    grid = np.linspace(-10, 15, 25001)
    exact = stats.t.pdf(new[:, None], 8, grid, 0.3) @ stats.norm.pdf(grid, fit.params["mean"]) * 0.001
    np.testing.assert_allclose(fit.log_likelihood(new), np.log(exact), atol=0.005)


def test_a_bump_at_each_persons_own_time():
    time, grid = np.arange(15.0), np.linspace(-10, 25, 3501)

    def model(y):
        mean, spread = sample("mean", dist.Normal(0.0, 100.0)), sample("spread", dist.HalfCauchy(5.0))
        with plate("person", len(y)):
            u = sample("u", dist.Normal(mean, spread))
            sample("y", dist.Normal(3 * jnp.exp(-((time - u[:, None]) ** 2) / 2), 0.5).to_event(1), obs=y)

    y = RNG.normal(3 * np.exp(-((time - RNG.normal(7, 1.5, (20, 1))) ** 2) / 2), 0.5)
    given = stats.norm.logpdf(y[:, None], 3 * np.exp(-((time - grid[:, None]) ** 2) / 2), 0.5).sum(2) + np.log(0.01)
    best = optimize.minimize(lambda p: -logsumexp(given + stats.norm.logpdf(grid, *p), 1).sum(), [7, 1.5])
    fit = em.EM(model, prior=False, latent=["u"]).run(KEY, y)
    assert fit.objective == pytest.approx(-best.fun, abs=0.01)
    assert fit.get_samples(KEY, 50)["u"].mean(0) == pytest.approx(fit.params["u"], abs=0.15)


@pytest.mark.parametrize(
    ("likelihood", "is_proved"),
    [
        (lambda b, u: dist.Bernoulli(logits=b * u - 1), True),
        (lambda b, u: dist.Bernoulli(jax.nn.sigmoid(b + u)), True),
        (lambda b, u: dist.Poisson(2 * jnp.exp(b + u)), True),
        (lambda b, u: dist.Poisson(0.1 + jnp.exp(b + u)), False),
        (lambda b, u: dist.Bernoulli(logits=b + u * u), False),
        (lambda b, u: dist.Bernoulli(0.2 + 0.8 * jax.nn.sigmoid(b + u)), False),
        (lambda b, u: dist.StudentT(2.0, b + u), False),
        (lambda b, u: dist.Normal(b + u, jnp.exp(u)), False),
        (lambda b, u: dist.ZeroInflatedPoisson(0.3, jnp.exp(b + u)), False),
    ],
)
def test_one_peak_is_proved_only_of_log_concave_integrands(likelihood, is_proved):
    def model(y):
        b = sample("b", dist.Normal())
        with plate("row", len(y)):
            sample("y", likelihood(b, sample("u", dist.Normal())), obs=y)

    assert has_one_peak(in_float64(read)(Call(model, (np.arange(10) % 2,), {}))) == is_proved
