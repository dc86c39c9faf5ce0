"""VBEM and `refine` beside one chain of stock NumPyro NUTS, each as a whole process with nothing cached."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from _timing import seconds
from numpyro import plate, sample

CENTRES = np.array([[-3.0, 0.0], [0.0, 2.0], [3.0, 0.0]])


def model(x):
    w = sample("w", dist.Dirichlet(jnp.ones(3)))
    with plate("k", 3):
        lam = sample("lam", dist.Wishart(4.0, scale_matrix=jnp.eye(2)))
        mu = sample("mu", dist.MultivariateNormal(jnp.zeros(2), precision_matrix=0.1 * lam))
    with plate("n", len(x)):
        z = sample("z", dist.Categorical(w), infer={"enumerate": "parallel"})
        sample("x", dist.MultivariateNormal(mu[z], precision_matrix=lam[z]), obs=x)


def refined(key, x):
    import ppl_em as em

    return em.VBEM(model, progress_bar=False).run(key, x).refine(key).get_samples(key, 4000)


def stock(key, x):
    from numpyro.infer import MCMC, NUTS

    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
    mcmc.run(key, x)
    return mcmc.get_samples()


def stock64(key, x):
    with jax.enable_x64():
        return jax.device_get(stock(key, x))


def in_a_process(method):
    """The time, and the draws as one matrix with the components in order."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draws.npz"
        taken = seconds(lambda: subprocess.run([sys.executable, __file__, method, path], check=True))
        draws = dict(np.load(path))
    order = draws["mu"].mean(0)[:, 0].argsort()
    return taken, np.hstack([draws[site][:, order].reshape(len(draws[site]), -1) for site in ("w", "mu", "lam")])


if len(sys.argv) > 1:
    rng = np.random.default_rng(0)
    rows = CENTRES[rng.choice(3, 10_000, p=[0.5, 0.3, 0.2])] + rng.normal(size=(10_000, 2))
    np.savez(
        sys.argv[2], **{"refined": refined, "stock": stock, "stock64": stock64}[sys.argv[1]](jax.random.key(0), rows)
    )
else:
    # In turns, as a shared machine's speed drifts.
    runs = [(method, *in_a_process(method)) for method in ("refined", "stock", "refined", "stock64", "refined")]
    fast, ours = np.median([taken for _, taken, _ in runs[::2]]), runs[0][2]
    print(f"VBEM and refine: {fast:.1f} s, the median of three")
    for (_, slow, theirs), precision in zip(runs[1::2], ("float32, its default", "float64"), strict=True):
        error = np.abs(ours.mean(0) - theirs.mean(0)) / theirs.std(0)
        print(f"NUTS in {precision}: {slow:.1f} s, ratio {slow / fast:.1f}. Means within {error.max():.3f} sd")
