"""EM climbs lower bounds that touch its objective, and gets to the top sooner than gradient ascent does."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from _shared import faithful, figure, options, save
from numpyro import optim, plate, sample
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoDelta
from scipy import special, stats

import ppl_em as em

y, key = faithful()[:, 0], jax.random.key(0)


def one_unknown(y):
    means = jnp.stack([2.0, sample("mu", dist.Normal(0.0, 10.0))])
    sample("y", dist.MixtureSameFamily(dist.Categorical(jnp.full(2, 0.5)), dist.Normal(means, 1.0)), obs=y)


def draw_bounds(axis):
    """The bound at q is a function of the parameter, and touches the objective where q is exact."""
    grid = np.linspace(0.5, 7, 200)
    log_joint = np.log(0.5) + stats.norm.logpdf(y[:, None], np.stack([np.full(200, 2.0), grid], 1)[:, None])
    axis.plot(grid, special.logsumexp(log_joint, 2).sum(1), "k", label="log likelihood")
    for step in (1, 2):
        fit = em.EM(one_unknown, prior=False, max_steps=step, tol=0, init_params={"mu": 9.0 if step == 1 else 0.5}).run(
            key, y
        )
        q = fit.responsibilities()
        (line,) = axis.plot(
            grid, (q * log_joint + special.entr(q)).sum((1, 2)), label=f"bound at {fit.params['mu']:.2f}"
        )
        axis.plot(fit.params["mu"], fit.decompose(q)[0], "o", color=line.get_color())
    axis.set(xlabel="mean of the second component", ylim=(-900, -400), title="Lower bounds touch the objective")
    axis.legend()


def mixture(y):
    w = sample("w", dist.Dirichlet(jnp.ones(2)))
    with plate("k", 2):
        mu, tau = sample("mu", dist.Normal(3.0, 3.0)), sample("tau", dist.Gamma(2.0, 0.2))
    sample("y", dist.MixtureSameFamily(dist.Categorical(w), dist.Normal(mu, tau**-0.5)), obs=y)


def timed(work):
    """The second run, so that neither method is charged for compiling."""
    work()
    start = time.perf_counter()
    return np.asarray(work()), time.perf_counter() - start


def draw_race(by_passes, by_seconds):
    start = {"w": jnp.full(2, 0.5), "mu": jnp.array([3.0, 4.0]), "tau": jnp.ones(2)}
    svi = SVI(mixture, AutoDelta(mixture, init_loc_fn=init_to_value(values=start)), optim.Adam(0.05), Trace_ELBO())
    state, update = svi.init(key, y), jax.jit(svi.update)

    def ascend():
        current, objectives = state, []
        for _ in range(100 if options().small else 400):
            current, loss = update(current, y)
            objectives.append(-float(loss))
        return objectives

    method = em.EM(mixture, max_steps=40, tol=0, init_params=start)
    runs = {"EM": timed(lambda: method.run(key, y).history), "SVI with AutoDelta and Adam": timed(ascend)}
    for name, (history, seconds) in runs.items():
        gap = np.maximum(runs["EM"][0][-1] - history, 1e-3)  # SVI computes in float32.
        by_passes.semilogy(np.arange(1, len(gap) + 1), gap, label=name)
        by_seconds.semilogy(np.linspace(0, seconds, len(gap) + 1)[1:], gap)
    by_passes.set(xlabel="passes", ylabel="nats below the maximum", title="By passes")
    by_seconds.set(xlabel="seconds, spread evenly over the passes", title="By time; EM's includes its derivation")
    by_passes.legend()


canvas, axes = figure(1, 3, (14, 4))
draw_bounds(axes[0])
draw_race(*axes[1:])
save(canvas, "bounds")
