"""One model of the Old Faithful geyser, fitted by EM, VBEM, Gibbs and NUTS, and a report that compares them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from _shared import faithful, figure, options, save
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


def main():
    x, key, is_small = faithful(), jax.random.key(0), options().small
    print(em.explain(model, x), end="\n\n")

    fits = {"EM": em.EM(model).run(key, x), "VBEM": em.VBEM(model).run(key, x)}
    fits["refined"] = fits["VBEM"].refine(key)
    if not is_small:
        fits["Gibbs"] = em.Gibbs(model).run(key, x)
        fits["NUTS"] = em.NUTS(model).run(key, x)
    print(fits.get("Gibbs", fits["refined"]), em.compare(fits).round(2).to_string(), sep="\n\n", end="\n\n")

    canvas, axis = figure(1, 1, (6.5, 4.2))
    fits["VBEM"].plot(ax=axis).set(xlabel="eruption (min)", ylabel="wait (min)")
    save(canvas, "old_faithful")
    print("Saved", em.report(fits, options().output / "report.html"))


if __name__ == "__main__":
    main()
