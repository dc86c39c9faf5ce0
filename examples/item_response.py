"""Item response: a thousand simulated abilities are integrated out, which leaves two parameters for each question."""

import jax
import numpy as np
import numpyro.distributions as dist
from _shared import figure, save
from numpyro import plate, sample
from scipy.special import expit

import ppl_em as em


def two_parameter(answers):
    with plate("item", answers.shape[1]):
        slope, ease = sample("slope", dist.LogNormal(0.0, 1.0)), sample("ease", dist.Normal(0.0, 3.0))
    with plate("person", len(answers), dim=-2):
        ability = sample("ability", dist.Normal())
        with plate("item", answers.shape[1]):
            sample("answers", dist.Bernoulli(logits=slope * ability + ease), obs=answers)


rng = np.random.default_rng(0)
answers = rng.binomial(1, expit(rng.normal(size=(1000, 1)) * np.linspace(0.7, 1.5, 5) + np.linspace(2.5, 0.0, 5)))
print(em.explain(two_parameter, answers))
fit = em.EM(two_parameter, prior=False).run(jax.random.key(0), answers)
print(fit.summary())

grid, patterns = np.linspace(-6, 3, 200), np.unique(answers, axis=0)
mean, sd = (each[:, 0] for each in fit.latent_moments(patterns)["ability"])
canvas, (curves, people) = figure(1, 2, (11, 4.5))
curves.plot(grid, expit(grid[:, None] * fit.params["slope"] + fit.params["ease"]), label=[f"item {i}" for i in "12345"])
curves.set(xlabel="ability", ylabel="chance of a right answer", title="The items")
curves.legend()
people.errorbar(patterns.sum(1) + np.linspace(-0.25, 0.25, len(patterns)), mean, sd, fmt="o", elinewidth=0.5)
people.set(xlabel="right answers", ylabel="ability, with 1 sd", title="Each pattern of answers")
save(canvas, "item_response")
