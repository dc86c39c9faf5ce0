"""Programs whose density is easy to misread: supports, kinks, masks, scales, and rows that are moved about."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from every_distribution import DISTRIBUTIONS, NOT_DISTRIBUTIONS, as_likelihood, as_prior
from numpyro import factor, handlers, plate, sample
from reference import KEY, assert_is_a_maximum

import ppl_em as em

RNG = np.random.default_rng(0)
X, U = RNG.normal(RNG.choice([-3.0, 3.0], 100)), RNG.normal(size=100)
ORDER, ROWS, SEEN = RNG.permutation(100), np.arange(100), RNG.random(100) < 0.8


def test_every_distribution_of_numpyro_is_in_the_sweep():
    assert set(dist.__all__) - NOT_DISTRIBUTIONS == set(DISTRIBUTIONS)


@pytest.mark.parametrize(
    ("use", "name"),
    [
        *((as_likelihood, name) for name in ("GaussianStateSpace", "IntervalCensoredDistribution", "OrderedLogistic")),
        *((as_likelihood, name) for name in ("Poisson", "Uniform")),
        (as_prior, "TransformedDistribution"),
    ],
)
def test_a_distribution_is_fitted_and_exported(use, name):
    model, args = use(name)
    fit = em.EM(model, num_starts=2).run(KEY, *args)
    assert_is_a_maximum(model, args, fit)
    assert np.isfinite(fit.to_arviz(num_samples=5).posterior_predictive["y"]).all()


def mixture(locations, values=lambda x: x):
    def model(x):
        mu = sample("mu", dist.Normal(0.0, 5.0).expand([2]))
        with plate("n", len(x)):
            z = sample("z", dist.Bernoulli(0.4))
        sample("x", dist.Normal(locations(mu, z), 1.0), obs=values(x))

    return em.EM(model, num_starts=4).run(KEY, X)


@pytest.mark.parametrize(
    "spelling",
    [
        (lambda mu, z: mu[z[ORDER]], lambda x: x[ORDER]),
        (lambda mu, z: jnp.concatenate([mu[z[:30]], mu[z][30:]]),),
        (lambda mu, z: jnp.zeros((100, 2)).at[ROWS, z].set(1.0) @ mu,),
        (lambda mu, z: jnp.zeros(100).at[SEEN].set(mu[z[SEEN]]).at[~SEEN].add(mu[z[~SEEN]]),),
    ],
)
def test_rows_that_stay_apart_are_fitted(spelling):
    assert mixture(*spelling).objective == pytest.approx(mixture(lambda mu, z: mu[z]).objective, abs=1e-6)


@pytest.mark.parametrize("other", [lambda z: z[::-1], lambda z: z[0], lambda z: z.at[1:].set(z[:-1]), jnp.sort])
def test_rows_that_are_tied_are_refused(other):
    with pytest.raises(em.UnsupportedModel, match="'x' depends on the assignment 'z' of other rows"):
        mixture(lambda mu, z: mu[z] + other(z))


def test_a_density_in_a_factor_is_zero_outside_its_support():
    def model(x):
        signal = dist.Normal(sample("mean", dist.Normal(0.0, 5.0)), 1.0).log_prob(x)
        factor("x", jnp.logaddexp(signal, dist.Uniform(0.0, 7.0).log_prob(x)))

    fit = em.EM(model, num_starts=4).run(KEY, X)
    assert fit.params["mean"] == pytest.approx(X[X < 0].mean(), abs=0.05)


def test_probabilities_that_do_not_sum_to_one_are_refused():
    def model(y):
        sample("y", dist.Categorical(sample("p", dist.Gamma(2.0, 1.0).expand([2]))).expand([len(y)]), obs=y)

    with pytest.raises(em.UnsupportedModel, match=r"'y'.*sum to one"):
        em.EM(model).run(KEY, 1 * SEEN)


def test_a_kink_from_a_reduction_rules_out_a_closed_form():
    def model(x):
        sample("x", dist.Normal(jnp.stack([sample("mean", dist.Normal()), 1e9]).min(), 1.0).expand([100]), obs=x)

    assert em.explain(model, X).updates["mean"] == "statistics"


def test_a_stable_function_keeps_its_own_derivative_at_zero():
    def model(u):
        factor("y", jax.nn.log_sigmoid(sample("slope", dist.Normal()) * (u + 1)))

    fit = em.EM(model, init_params={"slope": 0.0}).run(KEY, U)
    assert_is_a_maximum(model, (U,), fit)


@pytest.mark.parametrize("shaped", [jnp.sum, lambda each: each, lambda each: each[:, None]])
def test_a_scale_broadcasts_against_a_factor_as_in_numpyro(shaped):
    def model(x):
        mean = sample("mean", dist.Normal(0.0, 0.1))
        with handlers.scale(scale=1.0 + ROWS % 3):
            factor("x", shaped(dist.Normal(mean, 3.0).log_prob(x)))

    assert_is_a_maximum(model, (X,), em.EM(model, num_starts=1).run(KEY, X))


def test_a_masked_covariate_may_be_missing():
    def model(u, y):
        slope = sample("slope", dist.Normal())
        sample("y", dist.Normal(slope * u, 1.0).mask(SEEN), obs=y)

    fit = em.EM(model).run(KEY, np.where(SEEN, U, np.nan), X)
    assert fit.params["slope"] == pytest.approx(U[SEEN] @ X[SEEN] / (1 + U[SEEN] @ U[SEEN]))


def test_a_hidden_count_that_is_used_later_is_refused():
    def model(count, y):
        rate, step = sample("rate", dist.Gamma(2.0, 2.0)), sample("step", dist.Normal())
        with plate("n", len(y)):
            count = sample("count", dist.Poisson(rate), obs=count, obs_mask=SEEN)
            sample("y", dist.Normal(step * (count > 2), 1.0), obs=y)

    with pytest.raises(em.UnsupportedModel, match="'y' uses the values of 'count' that obs_mask hides"):
        em.EM(model).run(KEY, ROWS % 6, X)


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_a_negative_group_code_is_named(as_array):
    def model(y, group):
        sample("y", dist.Normal(sample("mu", dist.Normal().expand([3]))[group], 1.0), obs=y)

    with pytest.warns(UserWarning, match="Row 3 has the index -1 .25 such.*'y'"):
        em.EM(model).run(KEY, X, as_array(np.resize([0, 1, 2, -1], 100)))


def test_a_float32_table_that_the_model_closes_over():
    grid = jnp.linspace(-4, 4, 9)

    def model(u):
        mean = sample("mean", dist.Normal())
        factor("u", jax.scipy.special.log_ndtr(grid + mean).sum() + dist.Normal(mean, 1.0).log_prob(u).sum())

    assert_is_a_maximum(model, (U,), em.EM(model, num_starts=1).run(KEY, U))
