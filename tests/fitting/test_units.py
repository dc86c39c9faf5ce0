"""A covariate's units and origin change nothing but its coefficient. benchmarks/sweeps.py runs more cases."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from random_programs import assert_units_do_not_matter, random_regression
from reference import KEY
from scipy import optimize, stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import ppl_em as em

RNG = np.random.default_rng(1)
X = RNG.normal(size=300)
SUCCESSES = 1.0 * (RNG.random(300) < expit(0.5 + X))
DATES = 1.7e9 + 1e4 * X


def logistic(x, y):
    b = sample("b", dist.Normal(0.0, 1e7).expand([2]).to_event(1))
    sample("y", dist.Bernoulli(logits=b[0] + b[1] * x), obs=y)


@pytest.mark.parametrize("seed", [2, *(pytest.param(each, marks=pytest.mark.slow) for each in (0, 1, 4, 23))])
def test_random_regressions(seed):
    assert_units_do_not_matter(random_regression(seed))


def test_a_slope_on_dates_and_its_error(tmp_path):
    fit = em.EM(logistic, prior=False).run(KEY, DATES, SUCCESSES)
    reference = LogisticRegression(C=np.inf, tol=1e-10).fit(X[:, None], SUCCESSES)
    assert 1e4 * fit.params["b"][1] == pytest.approx(reference.coef_[0, 0], rel=1e-4)

    design, chances = np.column_stack([np.ones(300), X]), reference.predict_proba(X[:, None])
    error = np.sqrt(np.linalg.inv(design.T * chances.prod(1) @ design)[1, 1])
    fit.save(tmp_path / "fit.nc")
    assert 1e4 * em.load(tmp_path / "fit.nc", logistic).summary().loc["b[1]", "sd"] == pytest.approx(error, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", [em.VBEM, em.Gibbs, em.NUTS])
def test_posteriors_on_dates(method):
    standard, other = (method(logistic).run(KEY, x, SUCCESSES) for x in (X, DATES))
    columns = ["estimate", "sd"]
    slopes = [fit.summary().loc["b[1]", columns].to_numpy() for fit in (standard, other)]
    np.testing.assert_allclose(1e4 * slopes[1], slopes[0], atol=0.02)
    if other.posterior:
        assert other.posterior["b"].mean == pytest.approx(other.params["b"], rel=1e-3)


def two_sites(slope_prior, x, y):
    predictor = sample("a", dist.Normal(0.0, 1e9)) + sample("b", slope_prior()) * x
    sample("y", dist.Bernoulli(logits=predictor), obs=y)


@pytest.mark.parametrize("slope_prior", [lambda: dist.HalfNormal(5.0), lambda: dist.Uniform(-1e7, 1e7)])
def test_constrained_slopes_and_vague_priors(slope_prior, tmp_path):
    model = functools.partial(two_sites, slope_prior)
    slope = LogisticRegression(C=np.inf, tol=1e-10).fit(X[:, None], SUCCESSES).coef_[0, 0]
    for x in (X, DATES):
        fit = em.EM(model, prior=False).run(KEY, x, SUCCESSES)
        assert fit.params["b"] * x.std() == pytest.approx(slope * X.std(), rel=1e-3)
    fit.save(tmp_path / "fit.nc")
    assert em.load(tmp_path / "fit.nc", model).params["a"] == pytest.approx(fit.params["a"], rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", [em.EM, em.VBEM, em.Gibbs, em.NUTS])
def test_the_uncertainty_of_a_positive_slope_on_dates(method):
    model = functools.partial(two_sites, lambda: dist.HalfNormal(100.0))
    standard, other = (method(model).run(KEY, x, SUCCESSES).summary()[["estimate", "sd"]] for x in (X, DATES))
    np.testing.assert_allclose(1e4 * other.loc["b"], standard.loc["b"], atol=0.03)
    np.testing.assert_allclose(other.loc["a"].abs(), 1.7e9 * other.loc["b"], rtol=0.05)


def test_a_closed_form_keeps_its_intercept_beside_dates():
    def model(design, y):
        b = sample("b", dist.Normal(0.0, 1e7).expand([2]).to_event(1))
        sample("y", dist.Normal(jnp.asarray(design) @ b, 1.0), obs=y)

    y = 2 + X + RNG.normal(size=300)
    fit = em.EM(model, prior=False).run(KEY, np.column_stack([np.ones(300), 1.7e9 + 1e7 * X]), y)
    assert 1e7 * fit.params["b"][1] == pytest.approx(np.polyfit(X, y, 1)[0], rel=1e-4)


def real(name):
    return sample(name, dist.Normal(0.0, 10.0))


# For each curve: its mean, its true values on a covariate in (0, 5), and other units for that covariate.
CURVES = {
    "growth": (lambda t: real("top") * jax.nn.sigmoid(real("rate") * (t - real("middle"))), (5, 2, 3), (2000, 1)),
    "saturation": (lambda t: real("top") * t / (sample("half", dist.LogNormal()) + t), (5, 1), (0, 1e4)),
    "hinge": (lambda t: real("level") + real("slope") * jax.nn.relu(t - real("knot")), (1, -2, 2), (1.7e9, 1e6)),
    "decay": (lambda t: real("top") * jnp.exp(-t / sample("life", dist.LogNormal())), (5, 2), (0, 1e-9)),
}


@pytest.mark.parametrize("name", ["growth", *(pytest.param(each, marks=pytest.mark.slow) for each in [*CURVES][1:])])
def test_curves_whose_sites_are_in_the_covariates_units(name):
    curve, truth, (shift, scale) = CURVES[name]
    sites = list(handlers.trace(handlers.seed(curve, 0)).get_trace(1.0))

    def mean(t, *values):
        with jax.enable_x64():
            return np.asarray(handlers.substitute(curve, dict(zip(sites, values, strict=True)))(t))

    def model(t, y):
        sample("y", dist.Normal(curve(t), 0.2), obs=y)

    t = RNG.uniform(0, 5, 300)
    y = RNG.normal(mean(t, *truth), 0.2)
    best, _ = optimize.curve_fit(mean, t, y, truth)
    fit = em.EM(model, prior=False).run(KEY, shift + scale * t, y)
    assert fit.objective == pytest.approx(stats.norm.logpdf(y, mean(t, *best), 0.2).sum(), abs=1e-3)


def test_a_covariate_that_overflows_behind_a_link_is_named():
    with pytest.raises(em.DataError, match=r"argument 'x'.*too large"):
        em.EM(logistic).run(KEY, 1e200 * X, SUCCESSES)
