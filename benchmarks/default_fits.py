"""A whole default fit beside scikit-learn's, by maximum likelihood. Each shape is compiled afresh for its first fit."""

import warnings
from pathlib import Path

import jax
import numpy as np
from _timing import seconds, table, timed
from sklearn.mixture import GaussianMixture

import ppl_em as em
from ppl_em.models import gaussian_mixture

# Rows, features, components, covariance, and the spread of the centres.
SHAPES = [
    (1_000_000, 2, 8, "full", 8.0),
    (200_000, 3, 20, "full", 6.0),
    (30_000, 8, 100, "full", 3.0),
    (100_000, 16, 16, "full", 1.2),
    (20_000, 64, 8, "full", 0.6),
    (300_000, 10, 5, "tied", 1.0),
    (100_000, 32, 32, "diag", 1.0),
    (40_000, 100, 12, "diag", 0.5),
    (10_000, 6, 12, "full", 2.0),
]
SEEDS = range(5)


def from_the_truth(x, centres, covariance):
    size, features = centres.shape
    identity = {
        "full": np.tile(np.eye(features), (size, 1, 1)),
        "tied": np.eye(features),
        "diag": np.ones(centres.shape),
    }
    start = {"weights_init": np.full(size, 1 / size), "means_init": centres, "precisions_init": identity[covariance]}
    return GaussianMixture(size, covariance_type=covariance, init_params="random", tol=1e-5, **start).fit(x).score(x)


def large(rng, rows, features, size, covariance, spread):
    centres, labels = spread * rng.normal(size=(size, features)), rng.integers(size, size=rows)
    x = centres[labels] + rng.normal(size=(rows, features)) * rng.uniform(0.6, 1.4, (size, 1))[labels]
    method, ours, theirs = em.EM(gaussian_mixture, prior=False, progress_bar=False), [], []
    jax.clear_caches()
    for seed in SEEDS:
        peer, taken = timed(GaussianMixture(size, covariance_type=covariance, random_state=seed).fit, x)
        theirs.append((taken, peer.score(x)))
        fit, taken = timed(method.run, jax.random.key(seed), x, size, covariance)
        ours.append((taken, fit.objective / rows))
    (times, objectives), (peer_times, peer_objectives) = np.transpose(ours), np.transpose(theirs)
    first, later, peer, best = (
        times[0],
        np.median(times[1:]),
        np.median(peer_times),
        from_the_truth(x, centres, covariance),
    )
    figures = [f"{each:.2f}" for each in (first, later, peer, peer / first, peer / later)]
    return *figures, *(f"{max(best - each.min(), 0):.3f}" for each in (objectives, peer_objectives))


def small():
    x = np.loadtxt(Path(__file__).parents[1] / "examples/data/faithful.csv", delimiter=",", skiprows=1)
    method, row = em.EM(gaussian_mixture, progress_bar=False), table("Old Faithful", "Seconds", "scikit-learn", "Ratio")

    def report(name, ours, theirs, seeds):
        pairs = np.array(
            [(seconds(lambda s=s: ours(jax.random.key(s))), seconds(lambda s=s: theirs(s))) for s in seeds]
        )
        row(name, *(f"{each:.2f}" for each in (*np.median(pairs, 0), np.median(pairs[:, 1] / pairs[:, 0]))))

    def loop(seed):
        return [GaussianMixture(size, n_init=10, random_state=seed).fit(x).bic(x) for size in range(1, 10)]

    def select(key):
        return em.select(method, key, x, grid={"num_components": range(1, 10)})

    jax.clear_caches()
    report("`select` over nine values of K, compiling each", select, loop, [0])
    report("The same, compiled", select, loop, range(3))
    peer = GaussianMixture(2, n_init=10)
    report("K = 2, compiled", lambda key: method.run(key, x, 2), lambda _: peer.fit(x), range(15))


warnings.simplefilter("ignore")
header = "First fit, s", "Later, s", "scikit-learn, s", "Ratio, first", "Ratio, later", "Short", "scikit-learn, short"
row = table("Data", "K", "Covariance", *header)
for index, shape in enumerate(SHAPES):
    row(f"{shape[0]:,} x {shape[1]}", *shape[2:4], *large(np.random.default_rng(index), *shape))
small()
