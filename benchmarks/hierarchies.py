"""Effective draws a second of the worst parameter or effect: Gibbs and NUTS beside one chain of stock NumPyro NUTS.

Each figure is the median of three keys, after a run that compiles. Warm-up counts, and so does our search for a mode.
"""

import jax
import numpy as np
import numpyro.distributions as dist
from _timing import effective_draws_a_second, table
from numpyro import infer, plate, sample

import ppl_em as em


def crossed(y, first, second):
    mean, noise = sample("mean", dist.Normal(0.0, 10.0)), sample("noise", dist.HalfNormal(2.0))
    for name, codes in (("first", first), ("second", second)):
        spread = sample(f"of_{name}", dist.HalfNormal(2.0))
        with plate(f"{name}s", codes.max() + 1):
            mean += sample(name, dist.Normal(0.0, spread))[codes]
    sample("y", dist.Normal(mean, noise), obs=y)


def local_level(y):
    drift, noise = sample("drift", dist.HalfNormal(1.0)), sample("noise", dist.HalfNormal(2.0))
    sample("y", dist.Normal(sample("level", dist.GaussianRandomWalk(drift, len(y))), noise), obs=y)


def cases():
    rng = np.random.default_rng(0)
    first, second = np.indices((24, 6)).reshape(2, -1)
    y = 5 + rng.normal(0, 0.8, 24)[first] + rng.normal(0, 2, 6)[second] + rng.normal(0, 0.5, 144)
    yield "Crossed effects, 24 x 6", crossed, (y, first, second)
    yield "Local level, 500 steps", local_level, (np.cumsum(rng.normal(0, 0.2, 500)) + rng.normal(size=500),)


def measure(model, args):
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)

    def stock(key):
        mcmc.run(key, *args)
        return jax.device_get(list(mcmc.get_samples(group_by_chain=True).values()))

    def by(method):
        def run(key):
            posterior = method(model, progress_bar=False).run(key, *args).to_arviz(pointwise=False).posterior
            return [posterior[name].values for name in mcmc.get_samples()]

        return run

    return list(map(effective_draws_a_second, (stock, by(em.NUTS), by(em.Gibbs))))


row = table("Posterior", "Stock NUTS", "`NUTS`", "`Gibbs`", "`Gibbs` over stock")
for name, model, args in cases():
    rates = measure(model, args)
    row(name, *(f"{each:,.0f}" for each in rates), f"{rates[-1] / rates[0]:.0f}")
