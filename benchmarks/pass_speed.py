"""Time per pass beside the special-purpose libraries. gmmx computes in float32, and the rest in float64."""

import os
import subprocess
import sys
import warnings

import jax
import numpy as np
from _timing import overlapping_clusters, passes_of, seconds_per_pass, table
from gmmx import EMFitter, GaussianMixtureModelJax
from sklearn.cluster import KMeans
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from stepmix.stepmix import StepMix

import ppl_em as em
from ppl_em.models import bernoulli_mixture, gaussian_mixture, kmeans

try:
    import daal4py
except ImportError:  # It is built only for x86 Linux and Windows.
    daal4py = None


def scikit_learn(peer, x, size, covariance="full"):
    options = {"covariance_type": covariance, "tol": 0, "init_params": "random_from_data", "random_state": 0}
    return lambda passes: peer(n_components=size, max_iter=passes, **options).fit(x), 1, 4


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

    return run, 2, run(42)  # It stops early once no row moves.


def one_dal(x, size, storage=None):
    """Through the classic interface of scikit-learn-intelex, which alone has its Gaussian mixture."""
    if daal4py is None:
        return None

    def run(passes):
        if storage is None:
            return daal4py.kmeans(size, passes, accuracyThreshold=0.0).compute(x, x[:size].copy()).nIterations.item()
        spreads = [np.eye(x.shape[1]) if storage == "full" else np.ones((1, x.shape[1])) for _ in range(size)]
        method = daal4py.em_gmm(size, maxIterations=passes, accuracyThreshold=0.0, covarianceStorage=storage)
        return method.compute(x, np.full((1, size), 1 / size), x[:size].copy(), spreads).nIterations.item()

    return run, 2, run(10 if storage else 102)


def compare(name, x, size, ours, peers, apart=None, passes=42):
    """`peers` take turns with ours. `apart` has other peers' seconds per pass."""
    peers = {peer: trial for peer, trial in peers.items() if trial}
    taken, *theirs = seconds_per_pass((ours, 2, passes), *peers.values())
    each = dict(zip(peers, theirs, strict=True)) | (apart or {})
    ratios = ", ".join(f"{peer} {seconds / taken:.1f}" for peer, seconds in each.items())
    row(name, f"{len(x):,} x {x.shape[1]}", size, f"{taken * 1e3:.0f}", ratios)


warnings.simplefilter("ignore")
if shape := list(map(int, sys.argv[1:])):
    print(gmmx(overlapping_clusters(*shape), shape[2]))
    sys.exit()

row = table("Fit", "Data", "K", "ms per pass", "Times as fast as")
for shape in [(1_000_000, 2, 8), (250_000, 16, 16), (60_000, 64, 16)]:
    x, size = overlapping_clusters(*shape), shape[2]
    peers = {"oneDAL": one_dal(x, size, "full"), "scikit-learn": scikit_learn(GaussianMixture, x, size)}
    compare("EM, full", x, size, passes_of(em.EM, gaussian_mixture, x, size), peers, {"gmmx": gmmx_apart(shape)})
    peers = {"scikit-learn": scikit_learn(BayesianGaussianMixture, x, size)}
    compare("VBEM, full", x, size, passes_of(em.VBEM, gaussian_mixture, x, size), peers)

peers = {"scikit-learn": scikit_learn(GaussianMixture, x, size, "tied")}
compare("EM, tied", x, size, passes_of(em.EM, gaussian_mixture, x, size, "tied"), peers)

for shape in [(1_000_000, 3, 10), (250_000, 32, 16)]:
    x, size = overlapping_clusters(*shape), shape[2]
    peers = {"oneDAL": one_dal(x, size, "diagonal"), "scikit-learn": scikit_learn(GaussianMixture, x, size, "diag")}
    compare("EM, diagonal", x, size, passes_of(em.EM, gaussian_mixture, x, size, "diag"), peers)

for shape in [(1_000_000, 3, 10), (250_000, 32, 16), (250_000, 8, 100)]:
    x, size = overlapping_clusters(*shape), shape[2]
    peers = {"oneDAL": one_dal(x, size), "KMeans": lloyd(x, size)}
    compare(
        "Hard EM", x, size, passes_of(em.EM, kmeans, x, size, hard=True), peers, passes=202
    )  # Its set-up varies by many passes.

rng = np.random.default_rng(0)
x = (rng.random((60_000, 784)) < rng.beta(2, 8, (10, 784))[rng.integers(10, size=60_000)]).astype(float)
compare("EM, Bernoulli", x, 10, passes_of(em.EM, bernoulli_mixture, x, 10), {"StepMix": stepmix(x, 10)})
