"""A mixed model of simulated people who slow down on short sleep: each one's line borrows from the others."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from _shared import figure, save
from numpyro import plate, sample

import ppl_em as em


def random_slopes(reaction, day, person):
    typical = sample("typical", dist.Normal(0.0, 500.0).expand([2]).to_event(1))
    covariance = sample("covariance", dist.InverseWishart(4.0, jnp.diag(jnp.array([500.0, 30.0]))))
    noise = sample("noise", dist.HalfNormal(100.0))
    with plate("person", person.max() + 1):
        line = sample("line", dist.MultivariateNormal(typical, covariance))
    with plate("day", len(day)):
        sample("reaction", dist.Normal(line[person, 0] + line[person, 1] * day, noise), obs=reaction)


rng = np.random.default_rng(0)
person, day = np.repeat(np.arange(18), 10), np.tile(np.arange(10.0), 18)
intercept, slope = rng.normal([250, 10], [24, 6], (18, 2)).T
reaction = rng.normal(intercept[person] + slope[person] * day, 25)
fit = em.EM(random_slopes, prior=False, latent=["line"]).run(jax.random.key(0), reaction, day, person)
print(fit)

mean, sd = fit.latent_moments()["line"]
alone = np.array([np.polyfit(day[person == each], reaction[person == each], 1)[::-1] for each in range(len(mean))])
canvas, (lines, effects) = figure(1, 2, (11, 4.5))
lines.scatter(day, reaction, c=person, cmap="tab20", s=12)
lines.plot([0, 9], (mean @ [[1, 1], [0, 9]]).T, color="0.6", linewidth=1, zorder=0)
lines.plot([0, 9], fit.params["typical"] @ [[1, 1], [0, 9]], "k", linewidth=3)
lines.set(xlabel="days of short sleep", ylabel="reaction time, ms", title="Each person's line, and the typical one")
effects.plot(*np.stack([alone, mean]).transpose(2, 0, 1), color="0.8", zorder=0)
effects.scatter(*alone.T, color="0.6", label="fitted alone")
effects.errorbar(*mean.T, xerr=sd[:, 0], yerr=sd[:, 1], fmt="o", elinewidth=0.5, label="given the others, with 1 sd")
effects.set(xlabel="intercept, ms", ylabel="slope, ms a day", title="Shrinkage")
effects.legend()
save(canvas, "sleep_study")
