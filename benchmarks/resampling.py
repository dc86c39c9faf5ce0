"""Whether the bootstrap's intervals cover as often as they should, and its test of the classes holds its level."""

import warnings

import jax
import numpy as np
from _timing import table

import ppl_em as em
from ppl_em import models

FOR_COVERAGE = 500  # So many data sets leave a sampling error of 1.3 points.
FOR_THE_LEVEL = 200
WEIGHTS = np.array([0.35, 0.65])
MEANS = np.array([[0.0, 0.0], [4.0, 3.0]])


def likelihood(model):
    return em.EM(model, prior=False, progress_bar=False)


def coverage(parametric):
    """For each kind of parameter, the share of 90% intervals that hold the truth, in two clusters of 500 rows."""
    rng = np.random.default_rng(0)
    truth = {"weights": WEIGHTS, "means": MEANS, "covariances": np.array([np.eye(2)] * 2)}
    held = {name: [] for name in truth}
    for seed in range(FOR_COVERAGE):
        key = jax.random.key(seed)
        fit = likelihood(models.gaussian_mixture).run(key, rng.normal(MEANS[rng.choice(2, 500, p=WEIGHTS)]), 2)
        draws = fit.bootstrap(key, parametric=parametric).get_samples(key, 200)
        order = np.argsort(fit.params["means"][:, 0])
        for name, value in truth.items():
            lower, upper = np.quantile(draws[name][:, order], [0.05, 0.95], 0)
            held[name].append((lower <= value) & (value <= upper))
    return [f"{np.mean(each):.1%}" for each in held.values()]


def rejections(levels):
    """How often the test of one class against two rejects at each level, where there is one class of 300 people.

    Each data set gets one replicate, and all those together give the critical value (Giacomini et al., 2013).
    """
    rng = np.random.default_rng(0)
    statistics, replicates = [], []
    for seed in range(FOR_THE_LEVEL):
        key, answers = jax.random.key(seed), rng.binomial(1, np.linspace(0.3, 0.7, 5), (300, 5))
        fits = [likelihood(models.bernoulli_mixture).run(key, answers, count) for count in (1, 2)]
        test = em.likelihood_ratio_test(*fits, key, num_samples=1)
        statistics.append(test.statistic)
        replicates += list(test.replicates)
    return [f"{np.mean(statistics > np.quantile(replicates, 1 - level)):.1%}" for level in levels]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    row = table("Bootstrap", "Weights", "Means", "Covariances")
    row("Resampled", *coverage(parametric=False))
    row("Parametric", *coverage(parametric=True))
    print()
    levels = 0.05, 0.1, 0.25, 0.5
    table("Level", *(f"{level:.0%}" for level in levels))("Rejected", *rejections(levels))
