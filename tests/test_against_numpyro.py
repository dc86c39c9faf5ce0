"""Stock NumPyro on the unchanged model: its sampler as a reference, and its float32 left undisturbed."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from reference import FAITHFUL, KEY
from scipy import stats

import ppl_em as em


def model(y):
    w = sample("w", dist.Dirichlet(jnp.full(2, 2.0)))
    with plate("k", 2):
        mu = sample("mu", dist.Normal(3.0, 3.0))
        tau = sample("tau", dist.Gamma(2.0, 0.2))
    with plate("n", len(y)):
        z = sample("z", dist.Categorical(w), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(mu[z], tau[z] ** -0.5), obs=y)


def in_order(draws):
    order = np.argsort(np.mean(draws["mu"], 0))
    return np.concatenate([np.asarray(draws[name])[:, order] for name in ("w", "mu", "tau")], 1)


def test_all_three_methods_agree_with_stock_nuts():
    y = FAITHFUL[:, 0]
    kernel = NUTS(
        model, init_strategy=init_to_value(values={"mu": jnp.array([2.0, 4.0]), "tau": jnp.full(2, 5.0)})
    )
    stock = MCMC(kernel, num_warmup=400, num_samples=4000, progress_bar=False)
    stock.run(KEY, y)
    reference = in_order(stock.get_samples())
    # Mean-field posteriors are too narrow, and a Laplace approximation misses the skew.
    for method, mean_error, sd_ratio in [(em.NUTS, 0.1, 0.92), (em.EM, 0.2, 0.9), (em.VBEM, 0.2, 0.8)]:
        fit = method(model).run(KEY, y)
        ours = in_order(fit.get_samples(KEY, 4000))
        assert fit.converged
        assert (np.abs(ours.mean(0) - reference.mean(0)) < mean_error * reference.std(0)).all()
        assert (sd_ratio < ours.std(0) / reference.std(0)).all()
        assert (ours.std(0) / reference.std(0) < 1.1).all()
        grid = np.linspace(-2, 9, 272)
        assert np.trapezoid(np.exp(fit.log_likelihood(grid)), grid) == pytest.approx(1, abs=1e-6)
    assert Predictive(model, fit.get_samples(KEY, 3))(KEY, y)["z"].shape == (3, 272)


def test_chains_agree_on_labels_where_components_overlap():
    y = np.random.default_rng(1).normal(size=272) * 0.5 + np.repeat([2.6, 3.4], 136)
    means = em.NUTS(model).run(KEY, y).to_arviz(pointwise=False).posterior["mu"].values
    lower = (means[..., 0] < means[..., 1]).mean(1)
    assert (lower > 0.85).all() or (lower < 0.15).all()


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
