"""How often 90% intervals hold the truth, on data sets simulated from the prior of two mixtures.

Their priors tell the components apart, so the truth has labels.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

import ppl_em as em

ROWS, CONCENTRATION, MEAN_SPREAD, SHAPE = 500, 8.0, 0.3, 12.0
CHAINS = {"num_warmup": 300, "num_samples": 500, "progress_bar": False}


class Case(NamedTuple):
    name: str
    centres: np.ndarray  # (components, features)
    num_data_sets: int


CASES = [
    Case("Overlapping, 5 parameters", np.array([[-1.25], [1.25]]), 200),
    Case("Wide, 50 parameters", 1.2 * (np.arange(8) % 3 == np.arange(3)[:, None]), 100),
]


def model(x, centres):
    w = sample("w", dist.Dirichlet(jnp.full(len(centres), CONCENTRATION)))
    with plate("k", len(centres)):
        mu = sample("mu", dist.Normal(centres, MEAN_SPREAD).to_event(1))
        tau = sample("tau", dist.Gamma(SHAPE, SHAPE).expand([centres.shape[1]]).to_event(1))
    with plate("n", len(x)):
        z = sample("z", dist.Categorical(w))
        sample("x", dist.Normal(mu[z], tau[z] ** -0.5).to_event(1), obs=x)


def simulate(rng, centres):
    w = rng.dirichlet([CONCENTRATION] * len(centres))
    mu, tau = rng.normal(centres, MEAN_SPREAD), rng.gamma(SHAPE, 1 / SHAPE, centres.shape)
    z = rng.choice(len(w), ROWS, p=w)
    return {"w": w, "mu": mu, "tau": tau}, rng.normal(mu[z], tau[z] ** -0.5)


def covers(fit, truth, key):
    intervals = {site: np.quantile(draws, [0.05, 0.95], 0) for site, draws in fit.get_samples(key, 2000).items()}
    held = [np.mean((intervals[site][0] < value) & (value < intervals[site][1])) for site, value in truth.items()]
    return [*held, not fit.converged]


def fits(key, *args):
    fast = em.VBEM(model, num_starts=3, progress_bar=False).run(key, *args)
    sampled = {method.__name__: method(model, **CHAINS).run(key, *args) for method in (em.Gibbs, em.NUTS)}
    return {"VBEM": fast, "refined": fast.refine(key, num_samples=2000)} | sampled


warnings.simplefilter("ignore", em.ConvergenceWarning)
print("| Mixture | Draws | Weights | Means | Precisions | Not converged |\n" + "|---" * 6 + "|")
for case in CASES:
    rng, hits = np.random.default_rng(0), {}
    for seed in range(case.num_data_sets):
        (truth, x), key = simulate(rng, case.centres), jax.random.key(seed)
        for name, fit in fits(key, x, case.centres).items():
            hits.setdefault(name, []).append(covers(fit, truth, key))
    for name, found in hits.items():
        print(f"| {case.name} | {name} |", " | ".join(f"{share:.1%}" for share in np.mean(found, 0)), "|", flush=True)
