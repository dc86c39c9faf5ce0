"""What is derived follows from what a program computes, however it is spelled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, plate, sample
from reference import FAITHFUL, KEY, assert_is_a_maximum

import ppl_em as em

X = (FAITHFUL - FAITHFUL.mean(0)) / FAITHFUL.std(0)
COVARIATE = np.linspace(-1, 2, len(X))


def mixture(prior, likelihood):
    def model(x):
        w = sample("w", dist.Dirichlet(jnp.full(2, 2.0)))
        with plate("k", 2):
            mu = sample("mu", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
            s = sample("s", prior())
        with plate("n", len(x)):
            z = sample("z", dist.Categorical(w))
            sample("x", likelihood(mu, s, z), obs=x)

    return model


def gamma():
    return dist.Gamma(2.0, 1.0)


def wishart():
    return dist.Wishart(4.0, jnp.eye(2))


def normal(loc, scale):
    return dist.Normal(loc, scale[:, None]).to_event(1)


def test_spellings_of_one_model_have_closed_forms_and_one_answer():
    spellings = [
        lambda mu, s, z: normal(mu[z], jax.lax.rsqrt(s)[z]),
        lambda mu, s, z: normal(jax.nn.one_hot(z, 2) @ mu, jnp.exp(-0.5 * jnp.log(jnp.where(z, s[1], s[0])))),
        lambda mu, s, z: dist.MultivariateNormal(
            mu[0] + z[:, None] * (mu[1] - mu[0]), jnp.linalg.inv(jnp.take(s, z)[:, None, None] * jnp.eye(2))
        ),
    ]
    models = [mixture(gamma, spelling) for spelling in spellings]
    assert all(set(em.explain(model, X).updates.values()) == {"closed_form"} for model in models)
    bounds = [em.VBEM(model, num_starts=2).run(KEY, X).objective for model in models]
    np.testing.assert_allclose(bounds, bounds[0], rtol=1e-8)


@pytest.mark.parametrize(
    ("prior", "likelihood", "mu", "s", "reason"),
    [
        (
            lambda: dist.HalfNormal(1.0),
            lambda mu, s, z: normal(mu[z], s[z]),
            "closed_form",
            "statistics",
            "an InverseGamma prior on its square would give",
        ),
        (
            gamma,
            lambda mu, s, z: normal(mu[z], s[z]),
            "closed_form",
            "statistics",
            "its prior is not conjugate",
        ),
        (
            gamma,
            lambda mu, s, z: normal(mu[z], jnp.minimum(s, 1e30)[z] ** -0.5),
            "closed_form",
            "statistics",
            "piecewise",
        ),
        (
            gamma,
            lambda mu, s, z: normal(jnp.tanh(mu)[z], s[z] ** -0.5),
            "statistics",
            "closed_form",
            "a location that is linear",
        ),
        (
            wishart,
            lambda mu, s, z: dist.MultivariateNormal(mu[z], precision_matrix=s[z, ::-1, ::-1]),
            "closed_form",
            "statistics",
            "a Wishart precision",
        ),
        (
            gamma,
            lambda mu, s, z: normal(
                mu[z] * COVARIATE[:, None] * COVARIATE[:, None], (s[z] * np.exp(COVARIATE)) ** -0.5
            ),
            "closed_form",
            "closed_form",
            "Gamma",
        ),
        (
            gamma,
            lambda mu, s, z: normal(mu[z], (1 / s[z] + COVARIATE**2) ** 0.5),
            "rows",
            "rows",
            "nor a known multiple",
        ),
        (
            gamma,
            lambda mu, s, z: dist.StudentT(s[z, None], mu[z]).to_event(1),
            "rows",
            "rows",
            "(StudentT) has no sufficient statistics",
        ),
    ],
)
def test_each_site_gets_the_best_valid_update_and_a_reason(prior, likelihood, mu, s, reason):
    plan = em.explain(mixture(prior, likelihood), X)
    assert plan.updates == {"w": "closed_form", "mu": mu, "s": s}
    assert reason in " ".join(str(plan).split())


def test_a_departure_that_shows_only_at_the_fit_is_caught_there():
    model, tiny = (
        mixture(lambda: dist.InverseGamma(2.0, 1e-20), lambda mu, s, z: normal(mu[z], (s[z] + 1e-19) ** 0.5)),
        X * 1e-9,
    )
    assert em.explain(model, tiny).updates["s"] == "closed_form"
    fit = em.EM(model, num_starts=2).run(KEY, tiny)
    residuals = ((tiny[:, None] - fit.params["mu"]) ** 2).sum(-1) * fit.responsibilities()
    assert fit.params["s"].max() < 0.5 * (residuals.sum(0) / (2 * fit.responsibilities().sum(0))).max()


def test_the_plan_prints_and_names_stay_text():
    def model(y):
        mu = sample("<mu>", dist.Normal(0.0, 3.0))
        factor("penalty", -(mu**4))
        sample("y", dist.Normal(mu, 1.0), obs=y)

    plan = em.explain(model, X[:, 0])
    assert str(plan).splitlines()[0] == "272 rows of y (Normal); no assignment"
    assert "the factor penalty" in str(plan)
    assert "&lt;mu&gt;" in plan._repr_html_()
    assert_is_a_maximum(model, (X[:, 0] + 2,), em.EM(model).run(KEY, X[:, 0] + 2))
