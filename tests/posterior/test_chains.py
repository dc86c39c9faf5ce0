"""Whole runs of the samplers, against posteriors that are known exactly."""

import itertools
import pickle
from pathlib import Path

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, param, plate, sample
from reference import KEY
from scipy import signal, special, stats

import ppl_em as em
from ppl_em.posterior.chains import Chains, Mixing
from ppl_em.posterior.metric import Metric, matching_scale
from ppl_em.posterior.running import Runner
from ppl_em.reading.reader import read
from ppl_em.tracing.arguments import Call

COUNTS = np.array([0, 1, 0, 2, 1, 1, 9, 12, 8, 11, 4, 10])
ONES = np.ones(12)
SAMPLERS = [em.Gibbs, em.NUTS]


def two_rates(y, frequency=ONES, concentration=3.0):
    w = sample("w", dist.Dirichlet(jnp.full(2, concentration)))
    with plate("k", 2):
        rate = sample("rate", dist.Gamma(2.0, 0.4))
    with plate("n", len(y)), handlers.scale(scale=frequency):
        sample("y", dist.Poisson(rate[sample("z", dist.Categorical(w))]), obs=y)


def assert_has_mean(fit, function, expected):
    """Within four of its own standard errors, by ArviZ's count of effective draws."""
    values = function({name: each.values for name, each in fit.to_arviz(pointwise=False).posterior.items()})
    size = float(az.ess(values, method="mean"))
    assert size > 400
    assert values.mean() == pytest.approx(expected, abs=4 * values.std() / np.sqrt(size))


def mean_count(draws):
    return (draws["w"] * draws["rate"]).sum(-1)


def exact_mean_count(y, concentration):
    """By summing over all the assignments."""
    second = np.array(list(itertools.product([0, 1], repeat=len(y))))
    members = np.stack([1 - second, second], 1)
    sizes, shape = members.sum(-1), 2 + members @ y
    of_rates = special.gammaln(shape) - shape * np.log(0.4 + sizes)
    chances = special.softmax(special.betaln(*(concentration + sizes.T)) + of_rates.sum(1))
    return chances @ ((concentration + sizes) / (2 * concentration + len(y)) * shape / (0.4 + sizes)).sum(1)


@pytest.mark.parametrize("method", SAMPLERS)
def test_draws_are_exact_aligned_and_repeatable(method):
    fit = method(two_rates).run(KEY, COUNTS)
    assert_has_mean(fit, mean_count, exact_mean_count(COUNTS, 3.0))
    rates = fit.to_arviz(pointwise=False).posterior["rate"].values
    assert rates.shape == (4, 1000, 2)
    assert abs(np.sign(np.diff(rates)).mean()) > 0.99
    assert fit.converged
    assert "R-hat 1.00" in repr(fit)
    np.testing.assert_array_equal(method(two_rates).run(KEY, COUNTS).params["rate"], fit.params["rate"])
    assert (method(two_rates).run(jax.random.key(1), COUNTS).params["rate"] != fit.params["rate"]).all()


@pytest.mark.parametrize("frequency", [1 + np.arange(12.0) % 4, np.linspace(0.3, 2.5, 12)], ids=["whole", "fractions"])
def test_frequencies_are_powers_of_each_rows_likelihood(frequency):
    w, low, high = np.meshgrid((np.arange(40) + 0.5) / 40, *[np.linspace(0.01, 22, 220)] * 2, sparse=True)
    log_density = stats.beta.logpdf(w, 3, 3) + sum(stats.gamma.logpdf(rate, 2, scale=2.5) for rate in (low, high))
    for y, power in zip(COUNTS, frequency, strict=True):
        log_density = log_density + power * np.log(w * stats.poisson.pmf(y, low) + (1 - w) * stats.poisson.pmf(y, high))
    expected = (special.softmax(log_density) * (w * low + (1 - w) * high)).sum()
    assert_has_mean(em.Gibbs(two_rates).run(KEY, COUNTS, frequency), mean_count, expected)


def test_refine_goes_on_by_gibbs_from_a_boundary_and_is_saved(tmp_path):
    y = np.full(12, 3)
    with pytest.warns(em.ConvergenceWarning, match="no mode"):
        fit = em.EM(two_rates, init_params={"w": [0.5, 0.5], "rate": [3, 90]}).run(KEY, y, ONES, 0.1)
    refined = fit.refine(KEY)
    assert_has_mean(refined, mean_count, exact_mean_count(y, 0.1))
    assert refined.converged
    assert refined.log_evidence is None
    assert "refined by Gibbs" in repr(refined)
    refined.save(tmp_path / "fit.nc")
    for other in em.load(tmp_path / "fit.nc", two_rates), pickle.loads(pickle.dumps(refined)):
        assert repr(other) == repr(refined)
        np.testing.assert_array_equal(other.get_samples(KEY, 9)["w"], refined.get_samples(KEY, 9)["w"])


def test_format_3_keeps_the_chains_of_a_refined_fit():
    fit = em.load(Path(__file__).parents[1] / "data" / "format_3.nc", two_rates)
    assert_has_mean(fit, mean_count, exact_mean_count(np.full(12, 3), 0.1))
    assert "refined by Gibbs" in repr(fit)


def test_numerical_sites_in_any_units_with_a_param_held():
    x = np.linspace(-1, 1, 40)
    y = 1e4 + 3 * x + 1e-4 * np.random.default_rng(0).normal(size=40)

    def model(x, y):
        level, sigma = sample("level", dist.Normal(1e4, 10.0)), sample("sigma", dist.HalfCauchy(1.0))
        sample("y", dist.Normal(level + param("slope", 1.0) * x, sigma), obs=y)

    fit = em.Gibbs(model).run(KEY, x, y)
    assert fit.params["slope"] == pytest.approx(np.polyfit(x, y, 1)[0], abs=1e-8)
    assert np.ptp(fit.get_samples(KEY, 50)["slope"]) == 0
    # Both priors are flat on this scale, so the variance is inverse-Gamma.
    squares = 40 * np.var(y - fit.params["slope"] * x)
    assert_has_mean(fit, lambda draws: draws["sigma"] ** 2, stats.invgamma(19, scale=squares / 2).mean())


def test_an_improper_posterior_is_refused_by_name():
    def model(y):
        rate = sample("rate", dist.ImproperUniform(dist.constraints.positive, (2,), ()))
        sample("y", dist.Poisson(rate[sample("z", dist.Bernoulli(0.1).expand([12]))]), obs=y)

    with pytest.raises(em.FitError, match=r"'rate'.*improper.*priors"):
        em.Gibbs(model).run(KEY, np.arange(12) % 3 + 2)


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("has_draws", [False, True])
def test_ctrl_c_keeps_what_there_is(method, has_draws, monkeypatch):
    def interrupted(runner, advance, count, length, original=Runner.run_until_interrupted):
        def on_draws(_, rounds=itertools.count(1)):  # noqa: B008
            if next(rounds) > 3 * has_draws:
                raise KeyboardInterrupt

        runner.on_draws = on_draws
        return original(runner, advance, count, 50)

    monkeypatch.setattr(Runner, "run_until_interrupted", interrupted)
    with pytest.warns(em.ConvergenceWarning, match="600 draws made so far" if has_draws else "the fit by EM"):
        fit = method(two_rates).run(KEY, COUNTS)
    assert not fit.converged
    assert mean_count(fit.params) == pytest.approx(exact_mean_count(COUNTS, 3.0), abs=0.5)


def test_short_chains_warn():
    with pytest.warns(em.ConvergenceWarning, match=r"'(w|rate)'.*num_samples"):
        em.Gibbs(two_rates, num_warmup=0, num_samples=10, num_chains=1).run(KEY, COUNTS)


def test_the_diagnostics_are_those_of_arviz():
    rates = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 2000, 2)), axis=1)
    weights = np.random.default_rng(1).random((8000, 2))
    with jax.enable_x64():
        program = read(Call(two_rates, (COUNTS,), {}))

    def mixing(rates, w=weights):
        return Mixing.of(Chains({"rate": rates.reshape(-1, 2), "w": w}, {"lp": rates[..., 0]}), program)

    assert mixing(rates).worst[1] == pytest.approx(min(az.ess(rates[..., i], method="mean") for i in (0, 1)), rel=0.05)
    assert not mixing(rates).doubts
    assert mixing(rates, 0 * weights).unmixed == ["w"], "a site that never moved"
    rates[0] += 2
    assert mixing(rates).worst[0] == pytest.approx(max(az.rhat(rates[..., i], method="split") for i in (0, 1)))
    assert "disagree on 'rate'" in mixing(rates).doubts[0]


def test_the_metric_of_a_gaussian_is_its_covariance_whatever_the_shifts():
    rng = np.random.default_rng(0)
    units = 10.0 ** np.arange(-4, 6, 2)
    covariance = stats.wishart(6, np.eye(5)).rvs(random_state=rng) * units * units[:, None]
    shifts = rng.uniform(-1, 1, (2000, 5)) * units
    changes = -np.linalg.solve(covariance, shifts.T).T
    metric = Metric.matching(matching_scale(shifts, changes), shifts, changes)
    root = np.stack([metric.root_times(axis) for axis in np.eye(5)], 1)
    for found in root @ root.T, np.stack([metric.times(axis) for axis in np.eye(5)]):
        np.testing.assert_allclose(found, covariance, rtol=0.01)


@pytest.mark.slow
def test_refine_does_not_trust_even_weights_near_an_empty_component():
    def model(x):
        w, mu = sample("w", dist.Beta(1.0, 1.0)), sample("mu", dist.Normal(0, 3).expand([2]))
        with plate("n", len(x)):
            z = sample("z", dist.Bernoulli(w))
            sample("x", dist.Normal(mu[z], jnp.array([0.8, 1.25])[z]), obs=x)

    x = np.append(stats.norm(0, 0.8).ppf(np.arange(1, 19) / 19), stats.norm(2.2, 1.25).ppf(np.arange(1, 33) / 33))
    w, first, second = np.meshgrid((np.arange(50) + 0.5) / 50, *[np.linspace(-12, 12, 241)] * 2, sparse=True)
    log_density = sum(np.log((1 - w) * stats.norm.pdf(v, first, 0.8) + w * stats.norm.pdf(v, second, 1.25)) for v in x)
    chances = special.softmax(log_density - (first**2 + second**2) / 18)
    refined = em.EM(model).run(KEY, x).refine(KEY)
    assert refined.pareto_k < 0.5
    assert "losing its rows" in repr(refined)
    assert_has_mean(refined, lambda draws: draws["mu"][..., 0] ** 2, (chances * first**2).sum())
