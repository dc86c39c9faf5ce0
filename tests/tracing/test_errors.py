"""Bad input gets an error that names the site, the cause and the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from reference import FAITHFUL, KEY

import ppl_em as em
from ppl_em.models import gaussian_mixture, latent_class, poisson_mixture

Y = FAITHFUL[:, 0]


def means():
    return sample("mu", dist.Normal(0.0, 5.0).expand([2]).to_event(1))


def coin(name="z"):
    return sample(name, dist.Bernoulli(0.5))


def markov_by_loop(y):
    mu, z = means(), 0
    for t, value in enumerate(y[:40]):
        z = sample(f"z_{t}", dist.Bernoulli(jnp.array([0.1, 0.9])[z]))
        sample(f"y_{t}", dist.Normal(mu[z], 1.0), obs=value)


def in_rows(location):
    def model(y):
        mu = means()
        with plate("n", len(y)):
            sample("y", dist.Normal(location(mu), 1.0), obs=y)

    return model


def random_effects(y):
    effect = numpyro.param("effect", jnp.zeros(len(y)))
    sample("y", dist.Normal(effect, 1.0), obs=y)


def unknown_scale(y):
    mu = means()
    with handlers.scale(scale=jnp.exp(mu[0])):
        sample("y", dist.Normal(mu[1], 1.0), obs=y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (markov_by_loop, r"'z_0'.*limit of 1024.*hidden Markov"),
        (in_rows(lambda mu: mu[jnp.roll(coin(), 1)]), r"'y' depends on the assignment 'z' of other rows"),
        (random_effects, r"'effect' has a value for each row.*prior"),
        (in_rows(lambda mu: sample("m", dist.Multinomial(3, np.ones(2) / 2)) @ mu), r"'m' is an unobserved Multi"),
        (in_rows(lambda mu: mu[0] if mu[1] > 0 else 0.0), r"after site 'mu'.*jnp.where"),
        (in_rows(lambda mu: np.array([1.0, 2.0])[coin()]), r"after site 'z'.*jnp.asarray"),
        (in_rows(lambda mu: mu[coin() + coin()]), r"Two sites are named 'z'"),
        (in_rows(lambda mu: jax.lax.while_loop(lambda m: m < 3, jnp.exp, mu[0])), r"no gradient in 'mu'"),
        (unknown_scale, r"scale on site 'y' depends on 'mu'"),
        (lambda y: means(), r"no observed site"),
        (lambda y: sample("y", dist.Normal(), obs=y), r"no continuous site"),
    ],
)
def test_unsupported_models(model, message):
    with pytest.raises(em.UnsupportedModel, match=message):
        em.EM(model).run(KEY, Y)


def with_value(values, index, value):
    changed = np.array(values, float)
    changed[index] = value
    return changed


PLAIN = in_rows(lambda mu: mu[coin()])


def bivariate(x):
    sample("x", dist.MultivariateNormal(means(), jnp.eye(2)), obs=x)


def by_group(group, y):
    sample("y", dist.Normal(means()[group], 1.0), obs=y)


def line(x, y):
    mu = means()
    sample("y", dist.Normal(mu[0] + mu[1] * x, 1.0), obs=y)


@pytest.mark.parametrize(
    ("model", "args", "message"),
    [
        (PLAIN, (Y[:0],), r"'y' is empty"),
        (bivariate, (FAITHFUL[:0],), r"'x' is given empty data"),
        (PLAIN, (with_value(Y, 17, np.inf),), r"'y' has the value inf at index 17"),
        (
            gaussian_mixture,
            (with_value(FAITHFUL, (5, 1), -np.inf), 2),
            r"'x' has the value -inf at index \(5, 1\)",
        ),
        (PLAIN, (Y[:, None],), r"'y' is given data of shape \(272, 1\)"),
        (bivariate, (np.ones((10, 3)),), r"'x' is given data of shape \(10, 3\)"),
        (gaussian_mixture, (np.ones((4, 3, 2)), 2), r"'x' must be numbers of shape"),
        (PLAIN, (np.array(["a", "b"]),), r"'y'.*not numbers"),
        (
            poisson_mixture,
            (with_value(np.ones(20), 7, 2.5), 2),
            r"'x' has the value 2.5 at index \(7, 0\)",
        ),
        (latent_class, (np.array([[0, 1], [3, 2]]), 2, 3), r"'x'.*index \(1, 0\).*Categorical cannot produce"),
        (by_group, (np.arange(272) % 2 + 1, Y), r"Row 1 has the index 2.*'y'.*'mu'.*only 2"),
        (in_rows(lambda mu: mu[sample("z", dist.Categorical(jnp.ones(3) / 3))]), (Y,), r"'z' can be 2.*only 2"),
        (line, (Y[:100], Y), r"'y' is given data of shape \(272,\)"),
        (line, (with_value(Y, 4, np.inf), Y), r"'x' has the value inf at index 4"),
        (line, (with_value(Y, 3, np.nan), Y), r"'x' has the value nan at index 3"),
        (
            lambda y: sample("y", dist.Normal(means()[0], jnp.zeros(())), obs=y),
            (Y,),
            r"'y' has an invalid scale",
        ),
    ],
)
def test_bad_data(model, args, message):
    with pytest.raises(em.DataError, match=message):
        em.EM(model).run(KEY, *args)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_starts": 0}, "num_starts"),
        ({"max_steps": 2.5}, "max_steps"),
        ({"tol": -1}, "tol"),
        ({"init_params": {"nu": 1.0}}, r"names 'nu'.*'means'"),
        ({"init_params": {"means": np.ones((3, 2))}}, r"'means'.*shape \(3, 2\)"),
        ({"init_params": {"weights": [0.9, 0.9]}}, r"'weights'.*support"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        em.EM(gaussian_mixture, **options).run(KEY, FAITHFUL, 2)


def test_a_forgotten_key_or_argument():
    with pytest.raises(TypeError, match="rng_key must be"):
        em.EM(gaussian_mixture).run(FAITHFUL, 2)
    with pytest.raises(TypeError, match="num_components"):
        em.EM(gaussian_mixture).run(KEY, FAITHFUL)


def test_new_rows_must_suit_the_fit():
    fit = em.EM(gaussian_mixture, prior=False).run(KEY, FAITHFUL, 2)
    with pytest.raises(em.DataError, match=r"'covariances' has shape \(2, 1, 1\)"):
        fit.log_likelihood(Y, 2)


def test_when_every_start_fails_the_error_says_why():
    def model(y):
        sample("y", dist.Laplace(0.0, -jnp.exp(sample("s", dist.Normal()))), obs=y)

    with pytest.raises(em.FitError, match=r"All 8 starts failed.*'y'.*not finite"):
        em.EM(model).run(KEY, Y)
