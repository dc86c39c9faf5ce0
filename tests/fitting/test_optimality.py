"""Where an optimizer stops at what is no optimum, the fit goes on or says so."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, param, plate, sample
from reference import KEY

import ppl_em as em
from ppl_em.fitting import convergence, repertoire
from ppl_em.fitting.solver import Solver
from ppl_em.fitting.starting import Starter

RNG = np.random.default_rng(0)
NOISE, TIME = RNG.normal(size=100), np.arange(100) / 10
CLUSTERS = NOISE + np.repeat([-4, 4], [30, 70])


def test_an_infinite_prior_density():
    def model(y):
        sample("y", dist.Normal(0.0, 1.5 + sample("extra", dist.Gamma(0.5, 1.0))).expand([100]), obs=y)

    with pytest.raises(em.FitError, match="without bound as 'extra'"):
        em.EM(model, num_starts=1).run(KEY, NOISE)


def test_a_component_that_follows_its_scale_onto_tied_values():
    def model(y):
        parts = dist.Normal(param("mean", jnp.array([0.1, 2.0])), jnp.exp(param("log_scale", jnp.zeros(2))))
        factor("y", jax.nn.logsumexp(parts.log_prob(y[:, None]), 1))

    with pytest.raises(em.FitError, match="without bound as 'log_scale'"):
        em.EM(model, num_starts=1).run(KEY, np.r_[np.zeros(40), NOISE[40:] + 2])


def test_a_scale_that_is_only_small_is_an_optimum():
    def model(y):
        factor("y", dist.Normal(1e-12 * param("mean", 0.0), jnp.exp(param("log_scale", -20.0))).log_prob(y))

    fit = em.EM(model, num_starts=1).run(KEY, 1e-12 * NOISE)
    assert fit.params["log_scale"] == pytest.approx(np.log(1e-12 * NOISE.std()), abs=1e-3)


def test_weights_that_a_factor_empties_stay_empty_in_the_draws():
    def model(y):
        w, mu = sample("w", dist.Dirichlet(jnp.full(3, 0.2))), sample("mu", dist.Normal(0.0, 5.0).expand([3]))
        factor("y", jax.nn.logsumexp(jnp.log(w) + dist.Normal(mu, 1.0).log_prob(y[:, None]), 1))

    with pytest.warns(em.ConvergenceWarning, match="'w' has no mode in 1"):
        fit = em.EM(model, init_params={"w": [0.01, 0.3, 0.69], "mu": [0.0, -4.0, 4.0]}).run(KEY, CLUSTERS)
    np.testing.assert_allclose(fit.get_samples(KEY, 1000)["w"].mean(0), [0, 0.3, 0.7], atol=0.01)


def test_weights_that_slide_to_zero_get_there_in_a_few_steps():
    def model(y):
        w, mu = sample("w", dist.Dirichlet(jnp.full(8, 0.1))), sample("mu", dist.Normal(0.0, 5.0).expand([8]))
        factor("y", jax.nn.logsumexp(jnp.log(w) + dist.Normal(mu, 1.0).log_prob(y[:, None]), 1))

    with pytest.warns(em.ConvergenceWarning, match="'w' has no mode"):
        fit = em.EM(model, max_steps=500).run(KEY, CLUSTERS)
    assert fit.converged
    np.testing.assert_allclose(np.sort(fit.params["w"])[-2:], [0.3, 0.7], atol=0.01)


def test_a_weight_that_starts_far_under_the_floor_is_named_too():
    def model(y):
        w, mu = sample("w", dist.Dirichlet(jnp.full(3, 0.2))), sample("mu", dist.Normal(0.0, 5.0).expand([3]))
        factor("y", jax.nn.logsumexp(jnp.log(w) + dist.Normal(mu, 1.0).log_prob(y[:, None]), 1))

    with pytest.warns(em.ConvergenceWarning, match="'w' has no mode in 1"):
        em.EM(model, init_params={"w": [1e-30, 0.3, 0.7], "mu": [0.0, -4.0, 4.0]}).run(KEY, CLUSTERS)


def test_a_fall_beside_emptied_weights_is_put_down_to_their_fitted_concentration(monkeypatch):
    def model(y):
        w = sample("w", dist.Dirichlet(jnp.ones(3) * sample("a", dist.Gamma(2.0, 20.0))))
        mu = sample("mu", dist.Normal(0.0, 5.0).expand([3]))
        with plate("n", len(y)):
            sample("y", dist.Normal(mu[sample("z", dist.Categorical(w))]), obs=y)

    # Real falls depend on the path that a start takes, so one is planted at the second step.
    monkeypatch.setattr(convergence, "_can_explain", lambda fall, run, candidate: not run.history)
    with pytest.raises(em.FitError, match=r"entries of 'w' went to an edge .* no mode for 'a'"):
        em.EM(model, init_params={"a": 0.1, "w": [0.01, 0.3, 0.69], "mu": [20.0, -4.0, 4.0]}).run(KEY, CLUSTERS)


def changepoint(y):
    when, levels = sample("when", dist.Uniform(0.0, 10.0)), sample("levels", dist.Normal(0.0, 5.0).expand([2]))
    sample("y", dist.Normal(jnp.where(when < TIME, levels[1], levels[0]), 1.0), obs=y)


def test_em_crosses_jumps():
    assert 2.9 <= em.EM(changepoint, num_starts=1).run(KEY, CLUSTERS).params["when"] < 3.0


def test_vbem_names_jumps():
    with pytest.warns(em.ConvergenceWarning, match="jumps or ends near the fitted 'when'"):
        em.VBEM(changepoint, num_starts=1).run(KEY, CLUSTERS)


def test_both_bounds_of_a_uniform_reach_the_data():
    def model(y):
        low = sample("low", dist.Normal(0.0, 10.0))
        sample("y", dist.Uniform(low, low + sample("width", dist.LogNormal(0.0, 2.0))).expand([100]), obs=y)

    params = em.EM(model, num_starts=1).run(KEY, 3 + TIME).params
    assert (params["low"], params["width"]) == pytest.approx((3, 9.9), abs=1e-4)


def test_the_mean_of_cholesky_factors_is_one():
    def model(y):
        root = sample("root", dist.LKJCholesky(2, 1.0))
        sample("y", dist.MultivariateNormal(scale_tril=root).expand([10]), obs=y)

    root = em.VBEM(model, num_starts=1).run(KEY, NOISE[:20].reshape(10, 2)).params["root"]
    np.testing.assert_allclose(np.diag(root @ root.T), 1)


def test_a_first_guess_at_a_scale_that_is_far_too_small_does_not_freeze_its_coordinate(monkeypatch):
    def model(y):
        sample("y", dist.Cauchy(sample("centre", dist.Normal(1.0, 100.0)), 1.0).expand([100]), obs=y)

    expected = em.EM(model, num_starts=1).run(KEY, NOISE).params["centre"]
    monkeypatch.setattr(Solver, "scale", np.array([1e-90]))
    assert em.EM(model, init_params={"centre": 1.0}).run(KEY, NOISE).params["centre"] == pytest.approx(expected, 1e-3)


def test_a_scale_that_starts_on_a_plateau_is_brought_back(monkeypatch):
    def model(y):
        spread = param("spread", 1.0, constraint=dist.constraints.positive)
        sample("y", dist.Logistic(0.0, 0.01 + jnp.tanh(spread)).expand([100]), obs=y)

    method = em.EM(model, num_starts=1)
    best = method.run(KEY, NOISE / 2).objective
    monkeypatch.setattr(Starter, "_jittered", lambda starter, _: starter._at(np.array([12.0])))
    assert method.run(KEY, NOISE / 2).objective == pytest.approx(best, abs=1e-5)
    monkeypatch.setattr(repertoire, "leave_plateaus", lambda _: None)
    assert method.run(KEY, NOISE / 2).objective < best - 10
