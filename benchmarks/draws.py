"""Effective draws a second of the worst parameter: Gibbs and NUTS beside one chain of stock NumPyro NUTS.

Each figure is the median of three keys, after a run that compiles. Ours includes the search for a mode. The stock chain
is given that mode, and its 500 steps of warm-up count.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pandas as pd
from _timing import effective_draws_a_second, table
from numpyro import infer, plate, sample

import ppl_em as em

ROOT = Path(__file__).parents[1]


def observe(x, num_components, component):
    weights = sample("weights", dist.Dirichlet(4 * jnp.ones(num_components)))
    with plate("rows", len(x)):
        sample("x", component(sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})), obs=x)


def with_correlations(x):
    means = sample("means", dist.Normal(0, 2).expand([3, 4]).to_event(2))
    spreads = sample("spreads", dist.HalfNormal(1).expand([3, 4]).to_event(2))
    roots = spreads[..., None] * sample("correlations", dist.LKJCholesky(4, 2.0).expand([3]).to_event(1))
    observe(x, 3, lambda z: dist.MultivariateNormal(means[z], scale_tril=roots[z]))


def with_pixels(x):
    ink = sample("ink", dist.Beta(1, 1).expand([3, 64]).to_event(2))
    observe(x, 3, lambda z: dist.Bernoulli(ink[z]).to_event(1))


def cases():
    birds = pd.read_csv(ROOT / "benchmarks/data/penguins.csv").select_dtypes("number").iloc[:, :4].dropna()
    yield "Penguins, LKJ", with_correlations, ((birds - birds.mean()) / birds.std()).to_numpy()
    yield "Digits", with_pixels, pd.read_csv(ROOT / "examples/data/digits234.csv").iloc[:, :64].to_numpy()


def measure(model, x):
    mode = em.EM(model).run(jax.random.key(0), x)
    # A probability of exactly 0 has no unconstrained value to start from.
    start = {name: value.clip(0.01, 0.99) if name == "ink" else value for name, value in mode.params.items()}
    kernel = infer.NUTS(model, init_strategy=infer.init_to_value(values=start))
    mcmc = infer.MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)

    def stock(key):
        mcmc.run(key, x)
        return jax.device_get(list(mcmc.get_samples(group_by_chain=True).values()))

    def by(method):
        def run(key):
            posterior = method(model, progress_bar=False).run(key, x).to_arviz(pointwise=False).posterior
            return [posterior[name].values for name in mode.params]

        return run

    return mode.num_params, *map(effective_draws_a_second, (stock, by(em.NUTS), by(em.Gibbs)))


row = table("Posterior", "Rows", "Parameters", "Stock NUTS", "`NUTS`", "`Gibbs`", "`Gibbs` over stock")
for name, model, x in cases():
    size, *rates = measure(model, x)
    row(name, f"{len(x):,}", size, *(f"{each:,.0f}" for each in rates), f"{rates[-1] / rates[0]:.0f}")
