"""Simulated judges who each score a few wines: the wines are ranked with the judges' harshness taken out."""

import jax
import numpy as np
import numpyro.distributions as dist
from _shared import figure, save
from numpyro import plate, sample

import ppl_em as em


def tasting(score, wine, judge):
    typical = sample("typical", dist.Normal(80.0, 20.0))
    wine_spread = sample("wine_spread", dist.HalfNormal(10.0))
    judge_spread = sample("judge_spread", dist.HalfNormal(10.0))
    noise = sample("noise", dist.HalfNormal(10.0))
    with plate("wine", wine.max() + 1):
        quality = sample("quality", dist.Normal(0.0, wine_spread))
    with plate("judge", judge.max() + 1):
        leniency = sample("leniency", dist.Normal(0.0, judge_spread))
    with plate("glass", len(score)):
        sample("score", dist.Normal(typical + quality[wine] + leniency[judge], noise), obs=score)


rng = np.random.default_rng(0)
num_wines, num_judges, judges_per_wine = 80, 14, 3
wine = np.repeat(np.arange(num_wines), judges_per_wine)
judge = np.concatenate([rng.choice(num_judges, judges_per_wine, replace=False) for _ in range(num_wines)])
quality, leniency = rng.normal(0, 3, num_wines), rng.normal(0, 4, num_judges)
score = rng.normal(85 + quality[wine] + leniency[judge], 2)
fit = em.EM(tasting, latent="auto").run(jax.random.key(0), score, wine, judge)
print(fit)
print(fit.summary().loc[["typical", "wine_spread", "judge_spread", "noise"]].round(2))

averages = score.reshape(num_wines, judges_per_wine).mean(1) - score.mean()
canvas, (wines, judges, errors) = figure(1, 3, (14, 4.2))
fit.plot(features=["quality"], ax=wines)
wines.set(title="The wines, with 95% intervals")
fit.plot(features=["leniency"], ax=judges)
judges.set(xlabel="judge", title="The judges")
errors.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
errors.scatter(quality, averages, color="0.6", s=14, label="its average score")
errors.scatter(quality, fit.params["quality"], s=14, label="given who judged it")
errors.set(xlabel="true quality", ylabel="estimate", title="Each wine against the truth")
errors.legend()
save(canvas, "crossed_effects")
