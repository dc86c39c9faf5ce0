"""Stock NumPyro on the unchanged model: its sampler as a reference, and its float32 left undisturbed."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import unoptimized
from numpyro import plate, sample
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from reference import FAITHFUL, KEY, log_joint
from scipy import special, stats

import ppl_em as em


def model(y, concentration=(2.0, 2.0)):
    w = sample("w", dist.Dirichlet(jnp.array(concentration)))
    with plate("k", 2):
        mu = sample("mu", dist.Normal(3.0, 3.0))
        tau = sample("tau", dist.Gamma(2.0, 0.2))
    with plate("n", len(y)):
        z = sample("z", dist.Categorical(w), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(mu[z], tau[z] ** -0.5), obs=y)


def in_order(draws):
    order = np.argsort(np.mean(draws["mu"], 0))
    return np.concatenate([np.asarray(draws[name])[:, order] for name in ("w", "mu", "tau")], 1)


@pytest.mark.slow
def test_nuts_and_vbem_agree_with_stock_nuts():
    y = FAITHFUL[:, 0]
    kernel = NUTS(model, init_strategy=init_to_value(values={"mu": jnp.array([2.0, 4.0]), "tau": jnp.full(2, 5.0)}))
    stock = MCMC(kernel, num_warmup=400, num_samples=4000, progress_bar=False)
    stock.run(KEY, y)
    reference = in_order(stock.get_samples())
    for method, mean_error in [(em.NUTS, 0.1), (em.VBEM, 0.2)]:
        fit = method(model).run(KEY, y)
        ours = in_order(fit.get_samples(KEY, 4000))
        assert fit.converged
        assert (np.abs(ours.mean(0) - reference.mean(0)) < mean_error * reference.std(0)).all()
        if method is em.NUTS:
            assert (ours.std(0) / reference.std(0) > 0.92).all()
        else:  # A mean-field posterior is narrower: as narrow as if the assignments were known.
            shape = 2 + fit.responsibilities().sum(0)[np.argsort(fit.params["mu"])] / 2
            np.testing.assert_allclose(ours.std(0)[-2:] / ours.mean(0)[-2:], shape**-0.5, rtol=0.05)
        assert (ours.std(0) / reference.std(0) < 1.1).all()
        grid = np.linspace(-2, 9, 272)
        assert np.trapezoid(np.exp(fit.log_likelihood(grid)), grid) == pytest.approx(1, abs=1e-6)
    assert Predictive(model, fit.get_samples(KEY, 3))(KEY, y)["z"].shape == (3, 272)


def test_em_draws_are_the_laplace_approximation():
    y = FAITHFUL[:, 0].copy()
    draws = em.EM(model).run(KEY, y).get_samples(KEY, 100_000)
    free = np.column_stack([special.logit(draws["w"][:, 0]), draws["mu"], np.log(draws["tau"])])

    def log_density(free):
        w, tau = jax.nn.sigmoid(jnp.array([1, -1]) * free[0]), jnp.exp(free[3:])
        return log_joint(model, (y,), {"w": w, "mu": free[1:3], "tau": tau}) + jnp.log(w).sum() + free[3:].sum()

    with jax.enable_x64():
        gradient, hessian = unoptimized.jit(lambda at: (jax.grad(log_density)(at), jax.hessian(log_density)(at)))(
            free.mean(0)
        )
    root = np.linalg.cholesky(-np.array(hessian))
    np.testing.assert_allclose(np.linalg.solve(root, np.array(gradient)), 0, atol=0.02)
    np.testing.assert_allclose(np.cov((free @ root).T), np.eye(5), atol=0.02)


@pytest.mark.slow
def test_float32_nuts_runs_on_the_same_arrays_before_and_after_a_fit():
    rng = np.random.default_rng(0)
    before, after = (rng.normal(size=40) + 1000 for _ in range(2))
    y = rng.normal(size=40)

    def regression_on(closed_over):
        def regression(y):
            sample(
                "y",
                dist.Normal(sample("b", dist.Normal(0.0, 1.0)) * closed_over - closed_over[0], 1.0),
                obs=y,
            )

        return regression

    def stock(model):
        sampler = MCMC(NUTS(model), num_warmup=5, num_samples=5, progress_bar=False)
        sampler.run(KEY, y)
        assert sampler.get_samples()["b"].dtype == np.float32
        return sampler

    alive = [stock(regression_on(before)), compiled := jax.jit(lambda s: s * before * y), compiled(1.0)]
    for x in (before, after):
        fit = em.VBEM(regression_on(x)).run(KEY, y)
        b = fit.params["b"]
        assert b == pytest.approx(x @ (y + x[0]) / (x @ x + 1), rel=1e-13)
        np.testing.assert_allclose(
            em.EM(regression_on(x)).run(KEY, y).log_likelihood(),
            stats.norm.logpdf(y, b * x - x[0]),
            rtol=1e-9,
        )
        alive.append(fit.to_arviz(num_samples=5))
    stock(regression_on(after))
    assert jax.jit(lambda s: s * after * y)(1.0).dtype == np.float32
    assert not jax.config.jax_enable_x64
    with pytest.raises(ValueError, match="invalid scale"):
        dist.Normal(0.0, -1.0)
