"""Hard EM beside scikit-learn's KMeans on the pixels of a photograph, each with its default options."""

import functools

import jax
import matplotlib.cbook
import matplotlib.image
from _timing import seconds
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

import ppl_em as em
from ppl_em.models import kmeans

pixels = matplotlib.image.imread(matplotlib.cbook.get_sample_data("grace_hopper.jpg")).reshape(-1, 3).astype(float)


@functools.cache
def ours(size, _):
    return em.EM(kmeans, hard=True, progress_bar=False).run(jax.random.key(0), pixels, size).params["means"]


@functools.cache
def theirs(size, starts):
    return KMeans(size, n_init=starts, random_state=0).fit(pixels).cluster_centers_


print("| K | Method | Seconds | Distortion per pixel |\n" + "|---" * 4 + "|")
for size in (3, 10):
    for name, fit, option in [
        ("hard EM, with compiling", ours, 0),
        ("hard EM, compiled", ours, 1),
        ("KMeans", theirs, "auto"),
        ("KMeans, `n_init=10`", theirs, 10),
    ]:
        taken = seconds(functools.partial(fit, size, option))
        distortion = cdist(pixels, fit(size, option), "sqeuclidean").min(1).mean()
        print(f"| {size} | {name} | {taken:.2f} | {distortion:.2f} |", flush=True)
