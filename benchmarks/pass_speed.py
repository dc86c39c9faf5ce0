"""Time per pass of a full-covariance Gaussian mixture in float64, beside scikit-learn."""

import warnings

from _timing import overlapping_clusters, passes_of, seconds_per_pass
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

import ppl_em as em
from ppl_em.models import gaussian_mixture


def peer_passes(peer, x, components):
    options = {"n_components": components, "tol": 0, "init_params": "random_from_data", "random_state": 0}
    return lambda passes: peer(max_iter=passes, **options).fit(x)


warnings.simplefilter("ignore", ConvergenceWarning)
print("| Rows | Features | Components | Method | ms per pass | scikit-learn, ms | Ratio |\n" + "|---" * 7 + "|")
for shape in [(1_000_000, 2, 8), (250_000, 16, 16), (60_000, 64, 16)]:
    x = overlapping_clusters(*shape)
    for method, peer in [(em.EM, GaussianMixture), (em.VBEM, BayesianGaussianMixture)]:
        ours = seconds_per_pass(passes_of(method, gaussian_mixture, x, shape[2]), 2, 14)
        theirs = seconds_per_pass(peer_passes(peer, x, shape[2]), 1, 3, repeats=2)
        cells = [f"{shape[0]:,}", *shape[1:], method.__name__, f"{ours * 1e3:.0f}", f"{theirs * 1e3:.0f}"]
        print("|", " | ".join(map(str, cells)), f"| {theirs / ours:.1f} |", flush=True)
