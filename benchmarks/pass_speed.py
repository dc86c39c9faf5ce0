"""Time per pass beside the special-purpose libraries. gmmx computes in float32, and the rest in float64."""

import os
import subprocess
import sys
import warnings

import jax
import numpy as np
from _timing import overlapping_clusters, passes_of, seconds, seconds_per_pass, table
from gmmx import EMFitter, GaussianMixtureModelJax
from sklearn.cluster import KMeans
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from stepmix.stepmix import StepMix

import ppl_em as em
from ppl_em.models import bernoulli_mixture, gaussian_mixture, kmeans


def scikit_learn(peer, x, size, covariance="full"):
    options = {"covariance_type": covariance, "tol": 0, "init_params": "random_from_data", "random_state": 0}
    return lambda passes: peer(n_components=size, max_iter=passes, **options).fit(x), 1, 6


def gmmx(x, size):
    rows, identity = jax.numpy.asarray(x), np.tile(np.eye(x.shape[1]), (size, 1, 1))
    start = GaussianMixtureModelJax.from_squeezed(rows[:size], jax.numpy.asarray(identity), np.full(size, 1 / size))

    def run(passes):
        assert EMFitter(max_iter=passes, tol=-1.0).fit(x=rows, gmm=start).n_iter == passes

    return seconds_per_pass((run, 1, 6))[0]


def gmmx_apart(shape):
    """In a process with more XLA threads than cores. Without them, gmmx deadlocks at 64 features."""
    threads = {"PJRT_NPROC": str(4 * os.cpu_count())} if shape[1] >= 64 else {}
    command = [sys.executable, __file__, *map(str, shape)]
    return float(subprocess.check_output(command, env=os.environ | threads, timeout=300))


def stepmix(x, size):
    options = {"measurement": "bernoulli", "abs_tol": 0, "rel_tol": 0, "random_state": 0, "progress_bar": 0}
    return lambda passes: StepMix(size, max_iter=passes, **options).fit(x), 1, 11


def lloyd(x, size):
    def run(passes):
        return KMeans(size, init=x[:size], max_iter=passes, tol=0).fit(x).n_iter_

    return run, 2, run(82)  # It stops early once no row moves.


def product_rate():
    square = np.ones((1500, 1500))
    return 2 * 1500**3 / min(seconds(lambda: square @ square) for _ in range(5))


def compare(name, x, size, features, ours, peer, trial, apart=None):
    """A pass is taken to be two products of rows x features x components. `apart` has other peers' seconds per pass."""
    taken, theirs = seconds_per_pass((ours, 2, 82), trial)
    share = f"{4 * len(x) * features * size / taken / RATE:.0%}" if features else ""
    mine = name, f"{len(x):,} x {x.shape[1]}", size, f"{taken * 1e3:.0f}", share
    for other, each in ({peer: theirs} | (apart or {})).items():
        row(*mine, other, f"{each * 1e3:.0f}", f"{each / taken:.1f}")


warnings.simplefilter("ignore")
if shape := list(map(int, sys.argv[1:])):
    print(gmmx(overlapping_clusters(*shape), shape[2]))
    sys.exit()

RATE = product_rate()
print(f"NumPy multiplies matrices at {RATE / 1e9:.0f} GFLOP/s.")
row = table("Fit", "Data", "K", "ms per pass", "Share of that rate", "Peer", "Peer, ms", "Ratio")
for shape in [(1_000_000, 2, 8), (250_000, 16, 16), (60_000, 64, 16)]:
    x, size, features = overlapping_clusters(*shape), shape[2], (shape[1] + 1) * (shape[1] + 2) // 2
    ours, theirs = passes_of(em.EM, gaussian_mixture, x, size), scikit_learn(GaussianMixture, x, size)
    compare("EM, full", x, size, features, ours, "scikit-learn", theirs, {"gmmx": gmmx_apart(shape)})
    ours, theirs = passes_of(em.VBEM, gaussian_mixture, x, size), scikit_learn(BayesianGaussianMixture, x, size)
    compare("VBEM, full", x, size, features, ours, "scikit-learn", theirs)

ours, theirs = passes_of(em.EM, gaussian_mixture, x, size, "tied"), scikit_learn(GaussianMixture, x, size, "tied")
compare("EM, tied", x, size, x.shape[1] + 1, ours, "scikit-learn", theirs)

for shape in [(1_000_000, 3, 10), (250_000, 32, 16)]:
    x, size = overlapping_clusters(*shape), shape[2]
    ours, theirs = passes_of(em.EM, gaussian_mixture, x, size, "diag"), scikit_learn(GaussianMixture, x, size, "diag")
    compare("EM, diagonal", x, size, 2 * shape[1] + 1, ours, "scikit-learn", theirs)

for shape in [(1_000_000, 3, 10), (250_000, 32, 16), (250_000, 8, 100)]:
    x, size = overlapping_clusters(*shape), shape[2]
    compare("Hard EM", x, size, None, passes_of(em.EM, kmeans, x, size, hard=True), "KMeans", lloyd(x, size))

rng = np.random.default_rng(0)
x = (rng.random((60_000, 784)) < rng.beta(2, 8, (10, 784))[rng.integers(10, size=60_000)]).astype(float)
compare("EM, Bernoulli", x, 10, 785, passes_of(em.EM, bernoulli_mixture, x, 10), "StepMix", stepmix(x, 10))
