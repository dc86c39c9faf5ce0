"""Models whose rows, assignments or sites are arranged in ways that the random programs do not reach."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, param, plate, sample
from numpyro.distributions import constraints
from numpyro.ops.indexing import Vindex
from reference import FAITHFUL, KEY, assert_is_a_maximum
from scipy import stats

import ppl_em as em

RNG = np.random.default_rng(0)
TRUTH, GROUP = RNG.integers(2, size=150), RNG.integers(3, size=150)
COVARIATE = RNG.normal(size=150)
Y = 4.0 * TRUTH + RNG.normal(size=150)
COUNTS = RNG.poisson(np.array([1, 8])[TRUTH ^ (RNG.random(150) < 0.2)])


def vector(name, distribution, *shape):
    return sample(name, distribution.expand(shape).to_event(len(shape)))


def test_dawid_skene():
    annotator = np.array([0, 0, 1, 2, 3])
    answers = np.where(RNG.random((150, 5)) < 0.75, GROUP[:, None], RNG.integers(3, size=(150, 5)))

    def model(annotator, answers):
        with plate("annotator", 4, dim=-2), plate("class", 3):
            confusion = sample("confusion", dist.Dirichlet(1.5 + 2 * jnp.eye(3)))
        w = sample("w", dist.Dirichlet(jnp.full(3, 2.0)))
        with plate("n", len(answers), dim=-2):
            truth = sample("truth", dist.Categorical(w))
            with plate("position", 5):
                sample("y", dist.Categorical(Vindex(confusion)[annotator, truth, :]), obs=answers)

    fit = em.EM(model, num_starts=2).run(KEY, annotator, answers)
    assert_is_a_maximum(model, (annotator, answers), fit)
    # The prior says that annotators are mostly right, so the labels themselves must come out right.
    assert (fit.responsibilities().argmax(1) == GROUP).mean() > 0.9


@pytest.mark.slow
def test_two_assignments_and_weights_by_group():
    def model(y, counts, group):
        w, flip = vector("w", dist.Dirichlet(jnp.full(2, 2.0)), 3), vector("flip", dist.Beta(2.0, 2.0), 2)
        mu, rate = vector("mu", dist.Normal(0.0, 10.0), 2), vector("rate", dist.Gamma(2.0, 0.5), 2)
        with plate("n", len(y)):
            z = sample("z", dist.Categorical(w[group]))
            s = sample("s", dist.Bernoulli(flip[z]))
            sample("y", dist.Normal(mu[z], 1.0), obs=y)
            sample("counts", dist.Poisson(rate[s]), obs=counts)

    assert_is_a_maximum(model, (Y, COUNTS, GROUP), em.EM(model).run(KEY, Y, COUNTS, GROUP))
    fit = em.VBEM(model).run(KEY, Y, COUNTS, GROUP)
    assert fit.responsibilities().shape == (150, 4)
    rows = GROUP == 2  # New rows that lack some of the fitted groups.
    np.testing.assert_allclose(fit.responsibilities(Y[rows], COUNTS[rows], GROUP[rows]), fit.responsibilities()[rows])


def test_labelled_rows_a_mask_and_a_tempered_site():
    def model(labelled, label, y, seen):
        w, mu = sample("w", dist.Dirichlet(jnp.full(2, 2.0))), vector("mu", dist.Normal(0.0, 10.0), 2)
        sigma = vector("tau", dist.Gamma(2.0, 1.0), 2) ** -0.5
        with plate("m", len(label)):
            sample("labelled", dist.Normal(mu[label], sigma[label]), obs=labelled)
        with plate("n", len(y)):
            z = sample("z", dist.Categorical(w))
            with handlers.mask(mask=seen), handlers.scale(scale=0.7):
                sample("y", dist.Normal(mu[z], sigma[z]), obs=y)

    args = Y[:6], 1 - TRUTH[:6], Y[6:], COVARIATE[6:] > -1
    fit = em.EM(model).run(KEY, *args)
    assert_is_a_maximum(model, args, fit)
    assert fit.params["mu"][0] > fit.params["mu"][1], "the labelled rows decide which component is which"
    assert fit.responsibilities().shape == (144, 2)
    assert fit.log_likelihood().shape == (150,)
    np.testing.assert_allclose(fit.responsibilities()[~args[3]] - fit.params["w"], 0, atol=1e-12)


def test_a_gate_a_custom_expert_and_a_bound_that_is_unknown():
    class Hyperbolic(dist.Distribution):
        arg_constraints = {"loc": constraints.real}  # noqa: RUF012
        support = constraints.real

        def __init__(self, loc):
            self.loc = loc
            super().__init__(jnp.shape(loc))

        def log_prob(self, value):
            return -jnp.log(jnp.pi * jnp.cosh(value - self.loc))

    def model(x, y):
        gate, low = vector("gate", dist.Normal(0.0, 2.0), 2), sample("low", dist.Normal(0.0, 5.0))
        high = sample("high", dist.TruncatedNormal(0.0, 5.0, low=low))
        with plate("n", len(y)):
            z = sample("z", dist.Bernoulli(logits=gate[0] + gate[1] * x))
            sample("y", Hyperbolic(jnp.where(z, high, low)), obs=y)

    args = COVARIATE + TRUTH, Y
    fit = em.EM(model, num_starts=3).run(KEY, *args)
    assert_is_a_maximum(model, args, fit)
    with pytest.warns(UserWarning, match="posterior_predictive was left out"):
        assert "posterior" in fit.to_arviz(num_samples=10)


def test_a_mixture_distribution_and_a_sum_by_hand_equal_an_assignment():
    def parameters():
        return sample("w", dist.Dirichlet(jnp.full(2, 2.0))), vector("mu", dist.Normal(0.0, 5.0), 2)

    def same_family(y):
        w, mu = parameters()
        sample("y", dist.MixtureSameFamily(dist.Categorical(w), dist.Normal(mu, 1.0)), obs=y.reshape(50, 3))

    def by_hand(y):
        w, mu = parameters()
        factor("y", jax.nn.logsumexp(jnp.log(w) + dist.Normal(mu, 1.0).log_prob(y[:, None]), -1).sum())

    first, second = (em.EM(model).run(KEY, Y) for model in (same_family, by_hand))
    assert_is_a_maximum(same_family, (Y,), first)
    np.testing.assert_allclose(second.log_likelihood(), first.log_likelihood(), atol=1e-3)


def test_components_with_different_supports():
    def model(y):
        w, mu = sample("w", dist.Dirichlet(jnp.full(3, 2.0))), sample("mu", dist.Normal(0.0, 5.0))
        parts = [
            dist.Normal(mu, 1.0),
            dist.Gamma(16.0, sample("rate", dist.Gamma(4.0, 1.0))),
            dist.Uniform(-1.0, 20.0),
        ]
        sample("y", dist.MixtureGeneral(dist.Categorical(w), parts, support=constraints.real), obs=y)

    assert set(em.explain(model, Y).updates.values()) == {"closed_form"}
    fit = em.EM(model).run(KEY, Y)
    w, mu, rate = fit.params.values()
    density = w @ [
        stats.norm.pdf(Y, mu),
        stats.gamma.pdf(Y, 16, scale=1 / rate),
        stats.uniform.pdf(Y, -1, 21),
    ]
    prior = stats.dirichlet.logpdf(w, [2, 2, 2]) + stats.norm.logpdf(mu, 0, 5) + stats.gamma.logpdf(rate, 4)
    assert fit.objective == pytest.approx(np.log(density).sum() + prior, rel=1e-10)


def test_lkj_correlations_with_a_hyperprior():
    def model(x):
        w, centre = sample("w", dist.Dirichlet(jnp.full(2, 2.0))), vector("centre", dist.Normal(0.0, 50.0), 2)
        with plate("k", 2):
            mu = sample("mu", dist.Normal(centre, 20.0).to_event(1))
            root = vector("sigma", dist.HalfCauchy(2.0), 2)[..., None] * sample("corr", dist.LKJCholesky(2, 2.0))
        with plate("n", len(x)):
            z = sample("z", dist.Categorical(w))
            sample("x", dist.MultivariateNormal(mu[z], scale_tril=root[z]), obs=x)

    assert_is_a_maximum(model, (FAITHFUL,), em.EM(model, num_starts=2).run(KEY, FAITHFUL))


@pytest.mark.parametrize(
    ("fix", "declare"),
    [
        (handlers.condition, sample),
        (handlers.substitute, sample),
        (lambda model, data: handlers.condition(model, condition_fn=lambda site: data.get(site["name"])), sample),
        (lambda model, data: handlers.scope(handlers.condition(model, data), "a", hide_types=["plate"]), sample),
        (handlers.substitute, lambda name, _: param(name, jnp.zeros(2))),
    ],
    ids=["condition", "substitute", "function", "scope", "param"],
)
def test_a_fixed_site_is_not_data_and_can_be_indexed(fix, declare):
    def model(y):
        w = sample("w", dist.Dirichlet(jnp.ones(2)))
        with plate("k", 2):
            mu = declare("mu", dist.Normal(0.0, 10.0))
        with plate("n", len(y)):
            sample("y", dist.Normal(mu[sample("z", dist.Categorical(w))], 1.0), obs=y)

    fit = em.EM(fix(model, {"mu": np.array([0.1, 4.1])}), num_starts=1).run(KEY, Y)
    (w,) = fit.params.values()
    likelihood = np.log(stats.norm.pdf(Y[:, None], [0.1, 4.1]) @ w).sum()
    assert fit.bic == pytest.approx(np.log(len(Y)) - 2 * likelihood, rel=1e-10)
    (replicated,) = fit.to_arviz(num_samples=50).posterior_predictive.data_vars.values()
    assert float(replicated.mean()) == pytest.approx(w @ [0.1, 4.1], abs=0.2)


@pytest.mark.parametrize("fix", [handlers.condition, handlers.substitute])
def test_params_are_points_and_conditioned_sites_stay_fixed(fix):
    def model(y):
        w, mu = sample("w", dist.Dirichlet(jnp.full(2, 2.0))), vector("mu", dist.Normal(0.0, 10.0), 2)
        sigma = param("sigma", 3.0, constraint=constraints.positive)
        with plate("n", len(y), subsample_size=10) as rows:
            sample("y", dist.Normal(mu[sample("z", dist.Categorical(w))], sigma), obs=jnp.asarray(y)[rows])

    fit = em.VBEM(fix(model, {"mu": np.array([0.0, 4.0])}), tol=1e-13).run(KEY, Y)
    assert set(fit.params) == {"w", "sigma"}
    assert set(fit.posterior) == {"w"}
    variance = (fit.responsibilities() * (Y[:, None] - [0, 4]) ** 2).sum() / len(Y)
    assert fit.params["sigma"] ** 2 == pytest.approx(variance, rel=1e-6)
    np.testing.assert_array_equal(fit.get_samples(KEY, 3)["sigma"], np.repeat(fit.params["sigma"], 3))
