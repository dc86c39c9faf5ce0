"""A hidden count with no upper bound is summed over a range that is checked and widened."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from scipy import optimize, special, stats

import ppl_em as em
from ppl_em.checks import count_check

KEY = jax.random.key(0)
NUMBERS = np.arange(1500)


def ponds(x, seen):
    b, p = sample("b", dist.Normal(0.0, 3.0).expand([2]).to_event(1)), sample("p", dist.Beta(1.0, 1.0))
    with plate("pond", len(x), dim=-2):
        number = sample("number", dist.Poisson(jnp.exp(b[0] + b[1] * x)[:, None]))
        with plate("visit", 3, dim=-1):
            sample("seen", dist.Binomial(number, p), obs=seen)


def log_likelihoods_of_ponds(b, p, x, seen):
    log_priors = stats.poisson.logpmf(NUMBERS, np.exp(b[0] + b[1] * x)[:, None])
    return special.logsumexp(log_priors + stats.binom.logpmf(seen[..., None], NUMBERS, p).sum(1), 1)


def surveyed(rng, x):
    return rng.binomial(rng.poisson(np.exp(1.2 + 0.5 * x))[:, None], 0.4, (len(x), 3))


def waits(y):
    chance = sample("chance", dist.Beta(1.0, 1.0))
    with plate("row", len(y)):
        sample("y", dist.Normal(sample("failures", dist.Geometric(chance)), 0.5), obs=y)


def test_ponds_are_fitted_saved_and_scored_far_beyond_the_fitted_range(tmp_path):
    rng = np.random.default_rng(2)
    x, rich = rng.normal(size=150), np.array([5.0, 6.0, 7.0])
    seen, many = surveyed(rng, x), surveyed(rng, rich)
    fit = em.EM(ponds, prior=False).run(KEY, x, seen)
    best = optimize.minimize(lambda t: -log_likelihoods_of_ponds(t, special.expit(t[2]), x, seen).sum(), [1, 0.5, 0])
    assert fit.objective == pytest.approx(-best.fun, abs=1e-4)

    fit.save(tmp_path / "ponds.nc")
    expected = log_likelihoods_of_ponds(fit.params["b"], fit.params["p"], rich, many)
    np.testing.assert_allclose(em.load(tmp_path / "ponds.nc", ponds).log_likelihood(rich, many), expected, atol=1e-5)


def test_a_range_that_no_observed_bound_gives_is_widened_until_it_holds():
    rng = np.random.default_rng(0)
    y = rng.geometric(0.05, 200) - 1 + 0.5 * rng.normal(size=200)
    fit = em.EM(waits, prior=False, num_starts=1).run(KEY, y)
    terms = stats.geom.logpmf(NUMBERS + 1, fit.params["chance"]) + stats.norm.logpdf(y[:, None], NUMBERS, 0.5)
    assert y.max() > 64
    assert fit.objective == pytest.approx(special.logsumexp(terms, 1).sum(), abs=1e-5)
    with pytest.raises(em.UnsupportedModel, match="'failures' summed over a wider range"):
        fit.update(np.array([900.0, 3.0]))


def test_a_range_that_cannot_be_widened_is_named(monkeypatch):
    monkeypatch.setattr(count_check, "_MOST_VALUES", 32)
    with pytest.warns(em.ConvergenceWarning, match="'failures' is summed over its lowest 32 values"):
        em.EM(waits, num_starts=1).run(KEY, np.array([3.0, 50.0, 20.0]))
