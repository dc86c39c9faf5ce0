"""The search where sites have no closed form: mixtures summed by hand, ordered means, and Gaussian factors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import unoptimized
from jax.nn import logsumexp
from numpyro import factor, plate, sample
from numpyro.distributions import constraints
from reference import KEY, assert_is_a_maximum

import ppl_em as em
from ppl_em.fitting.restarts import Restarts
from ppl_em.graph.nodes import Function, Node
from ppl_em.graph.recording import apply
from ppl_em.graph.summands import log_terms
from ppl_em.updates.numerical import Numerical

RNG = np.random.default_rng(1)
MEANS = np.array([-20.0, -8, -3, 4, 9, 30])
Y = np.tile(MEANS, 100) + RNG.normal(size=600)


def by_hand(y):
    weights = sample("weights", dist.Dirichlet(jnp.ones(6)))
    means = sample("means", dist.Normal(0.0, 1000.0).expand([6]).to_event(1))
    scales = sample("scales", dist.LogNormal().expand([6]).to_event(1))
    factor("y", logsumexp(jnp.log(weights) + dist.Normal(means, scales).log_prob(y[:, None]), 1).sum())


def ordered(y):
    weights = sample("weights", dist.Dirichlet(jnp.ones(6)))
    means = sample("means", dist.ImproperUniform(constraints.ordered_vector, (), (6,)))
    scales = sample("scales", dist.LogNormal().expand([6]).to_event(1))
    with plate("rows", len(y)):
        sample("y", dist.MixtureSameFamily(dist.Categorical(weights), dist.StudentT(20.0, means, scales)), obs=y)


@pytest.mark.parametrize(("method", "model"), [(em.EM, by_hand), (em.VBEM, by_hand), (em.EM, ordered)])
def test_every_cluster_is_found(method, model):
    fit = method(model).run(KEY, Y)
    np.testing.assert_allclose(np.sort(fit.params["means"]), Y.reshape(-1, 6).mean(0), atol=0.1)
    assert fit.converged
    assert fit.num_agreeing_starts > 1


def test_an_interrupted_pilot_gives_a_fit_of_the_users_own_model(monkeypatch):
    def interrupted(self, runs, original=Restarts._iterate_starts):
        original(self, runs)
        raise KeyboardInterrupt

    monkeypatch.setattr(Restarts, "_iterate_starts", interrupted)
    with pytest.warns(em.ConvergenceWarning, match="interrupted"):
        fit = em.EM(by_hand).run(KEY, Y)
    assert (fit.assignments(), fit.converged) == ({}, False)
    assert fit.log_likelihood().shape == Y.shape


@pytest.mark.parametrize(
    ("spelling", "terms"),
    [
        (logsumexp, lambda a: a),
        (lambda a: logsumexp(a[None], 1, keepdims=True) + a[0], lambda a: a + a[0]),
        (lambda a: jnp.log(jnp.sum(jnp.exp(a) * 0.5) + 1e-300), lambda a: a - np.log(2)),
        (lambda a: jnp.logaddexp(jnp.logaddexp(a[0], a[1]), a[2]), lambda a: a),
        (lambda a: jnp.log(jnp.exp(a[0]) + 0.5 * jnp.exp(a[2])), lambda a: [a[0], a[2] - np.log(2)]),
        (lambda a: a[0] - jnp.logaddexp(a[0], a[1]), lambda a: [a[0] - np.logaddexp(a[0], a[1])]),
    ],
)
def test_the_terms_of_a_sum_are_found_without_underflow(spelling, terms):
    values = np.array([-1.0, -2.0, -5000.0])
    with jax.enable_x64():
        found = Function.of(log_terms(apply(spelling, Node((3,), np.dtype(float), name="a"))))
        np.testing.assert_allclose(found({"a": values}), terms(values), rtol=1e-12)
        slope = jax.grad(lambda a: logsumexp(found({"a": a})))(values / 1000)
        np.testing.assert_allclose(slope, jax.grad(lambda a: spelling(a).sum())(values / 1000), atol=1e-12)


def test_the_natural_gradient_is_the_gradient_over_the_curvature_of_the_divergence():
    def model():
        sample("y", dist.Cauchy(sample("a", dist.Cauchy().expand([3]).to_event(1)).sum()), obs=np.zeros(2))

    numerical = em.VBEM(model, num_starts=1).run(KEY).__outcome__.approximation.problem.numerical
    here, gradient = 0.5 * RNG.normal(size=(2, 9))

    def gaussian(parameters):
        unit = jnp.eye(3).at[np.tril_indices(3, -1)].set(parameters[6:])
        return dist.MultivariateNormal(parameters[:3], scale_tril=jnp.exp(parameters[3:6, None]) * unit)

    with jax.enable_x64():
        fisher = unoptimized.jit(jax.hessian(lambda there: dist.kl_divergence(gaussian(there), gaussian(here))))(here)
    np.testing.assert_allclose(Numerical.natural(numerical, here, gradient), np.linalg.solve(fisher, gradient))


def test_a_gate_of_several_logits_has_a_gradient():
    def experts(u, y):
        gate = sample("gate", dist.Normal(0.0, 5.0).expand([2, 4]).to_event(2))
        means = sample("means", dist.Normal(0.0, 5.0).expand([4]).to_event(1))
        with plate("n", len(y)):
            z = sample("z", dist.Categorical(logits=gate[0] + gate[1] * u[:, None]), infer={"enumerate": "parallel"})
            sample("y", dist.StudentT(4.0, means[z], 0.3), obs=y)

    u = RNG.uniform(-3, 3, 800)
    y = np.digitize(u + 0.2 * RNG.logistic(size=800), [-1.5, 0, 1.5]) + 0.3 * RNG.normal(size=800)
    assert_is_a_maximum(experts, (u, y), em.EM(experts).run(KEY, u, y))


def test_a_held_maximum_that_does_not_cancel_is_still_climbed():
    def model(y):
        means = sample("means", dist.Normal(jnp.array([0.0, -9.0]), 1.0).to_event(1))
        sample("y", dist.Normal(jax.lax.stop_gradient(means.max()), 1.0).expand([len(y)]), obs=y)

    y = 3 + RNG.normal(size=20)
    np.testing.assert_allclose(em.EM(model, num_starts=1).run(KEY, y).params["means"], [y.sum() / 21, -9], atol=1e-4)


def test_components_of_different_families_find_their_own_clusters():
    def model(y):
        weights, means = sample("weights", dist.Dirichlet(jnp.ones(3))), sample("means", dist.Normal(np.zeros(3), 99.0))
        kinds = [dist.Normal(means[0], 1.0), dist.Cauchy(means[1], 0.2), dist.Laplace(means[2], 3.0)]
        sample("y", dist.MixtureGeneral(dist.Categorical(weights), kinds).expand([len(y)]), obs=y)

    y = np.hstack([RNG.normal(40, 1, 200), 0.2 * RNG.standard_cauchy(200).clip(-50, 50), RNG.laplace(-40, 3, 200)])
    for seed in range(3):
        fit = em.EM(model, num_starts=1).run(jax.random.key(seed), y)
        np.testing.assert_allclose(fit.params["means"], [40, 0, -40], atol=1)
