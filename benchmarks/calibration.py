"""How often 90% intervals hold the truth, on data sets simulated from the prior of an overlapping mixture."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

import ppl_em as em

DATA_SETS, ROWS = 200, 500
# The priors tell the components apart, so the truth has labels. The means are about 2.5 sd from each other.
CONCENTRATION, CENTRES, MEAN_SPREAD, SHAPE = 8.0, np.array([-1.25, 1.25]), 0.3, 12.0


def model(x):
    w = sample("w", dist.Dirichlet(jnp.full(2, CONCENTRATION)))
    with plate("k", 2):
        mu = sample("mu", dist.Normal(CENTRES, MEAN_SPREAD))
        tau = sample("tau", dist.Gamma(SHAPE, SHAPE))
    with plate("n", len(x)):
        z = sample("z", dist.Categorical(w))
        sample("x", dist.Normal(mu[z], tau[z] ** -0.5), obs=x)


def simulate(rng):
    w, mu, tau = rng.dirichlet([CONCENTRATION] * 2), rng.normal(CENTRES, MEAN_SPREAD), rng.gamma(SHAPE, 1 / SHAPE, 2)
    z = rng.choice(2, ROWS, p=w)
    return {"w": w, "mu": mu, "tau": tau}, rng.normal(mu[z], tau[z] ** -0.5)


def covers(fit, truth, key):
    intervals = {site: np.quantile(draws, [0.05, 0.95], 0) for site, draws in fit.get_samples(key, 4000).items()}
    return [np.mean((intervals[site][0] < value) & (value < intervals[site][1])) for site, value in truth.items()]


warnings.simplefilter("ignore", em.ConvergenceWarning)
rng, hits, unreliable = np.random.default_rng(0), {"VBEM": [], "refined": []}, 0
for seed in range(DATA_SETS):
    (truth, x), key = simulate(rng), jax.random.key(seed)
    fit = em.VBEM(model, num_starts=3, progress_bar=False).run(key, x)
    refined = fit.refine(key)
    unreliable += not refined.converged
    hits["VBEM"].append(covers(fit, truth, key))
    hits["refined"].append(covers(refined, truth, key))

print("| Draws | Weights | Means | Precisions |\n" + "|---" * 4 + "|")
for name, found in hits.items():
    print(f"| {name} |", " | ".join(f"{share:.1%}" for share in np.mean(found, 0)), "|")
print(f"refine warned on {unreliable} of {DATA_SETS} data sets, which are counted above.")
