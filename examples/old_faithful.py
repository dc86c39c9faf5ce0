"""One model of the Old Faithful geyser, fitted by EM, VBEM and NUTS."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from _shared import ellipse, faithful, figure, options, save
from numpyro import plate, sample

import ppl_em as em


def model(x):
    w = sample("w", dist.Dirichlet(jnp.ones(2)))
    with plate("k", 2):
        cov = sample("cov", dist.InverseWishart(4.0, np.diag(x.var(0)) / 4))
        mu = sample("mu", dist.MultivariateNormal(x.mean(0), 100 * cov))
    with plate("n", len(x)):
        z = sample("z", dist.Categorical(w))
        sample("x", dist.MultivariateNormal(mu[z], cov[z]), obs=x)


def timed(method, key, x):
    start = time.perf_counter()
    return method.run(key, x), time.perf_counter() - start


def summaries(fit, key):
    """Draws of each quantity, with the components ordered by the length of their eruptions."""
    draws, (short, long) = fit.get_samples(key, 4000), np.argsort(fit.params["mu"][:, 0])
    return {
        "share of long eruptions": draws["w"][:, long],
        "short eruption (min)": draws["mu"][:, short, 0],
        "long eruption (min)": draws["mu"][:, long, 0],
        "wait after short (min)": draws["mu"][:, short, 1],
        "wait after long (min)": draws["mu"][:, long, 1],
    }


def draw(x, fits, columns):
    canvas, axes = figure(1, 3, (13, 4))
    fit = fits["EM"]
    axes[0].scatter(*x.T, c=fit.responsibilities()[:, 0], cmap="coolwarm", s=12)
    for mean, covariance in zip(fit.params["mu"], fit.params["cov"], strict=True):
        ellipse(axes[0], mean, covariance)
    axes[0].set(xlabel="eruption (min)", ylabel="wait (min)", title="EM: responsibilities and 2-sd ellipses")
    for axis, quantity in zip(axes[1:], ["share of long eruptions", "short eruption (min)"], strict=True):
        for name, column in columns.items():
            axis.hist(column[quantity], 40, density=True, histtype="step", label=name, linewidth=1.5)
        axis.set(xlabel=quantity, yticks=[], title="Posterior draws")
    axes[2].legend()
    save(canvas, "old_faithful")


def main():
    x, key = faithful(), jax.random.key(0)
    print(em.explain(model, x), end="\n\n")

    fits, first, again = {}, {}, {}
    nuts = em.NUTS(model, num_warmup=100, num_samples=200, num_chains=1) if options().small else em.NUTS(model)
    for name, method in {"EM": em.EM(model), "VBEM": em.VBEM(model), "NUTS": nuts}.items():
        fits[name], first[name] = timed(method, key, x)
        _, again[name] = timed(method, key, x)

    columns = {name: summaries(fit, key) for name, fit in fits.items()}
    table = {"": list(fits)}
    for quantity in columns["EM"]:
        table[quantity] = [f"{c[quantity].mean():.3f} +- {c[quantity].std():.3f}" for c in columns.values()]
    table["seconds, with compiling"] = [f"{seconds:.1f}" for seconds in first.values()]
    table["seconds, compiled"] = [f"{seconds:.1f}" for seconds in again.values()]
    for label, cells in table.items():
        print(f"{label:<24}" + "".join(f"{cell:>18}" for cell in cells))
    draw(x, fits, columns)


if __name__ == "__main__":
    main()
