"""The log likelihood that default options reach on public data, beside scikit-learn's defaults, over five seeds."""

import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.mixture import GaussianMixture

import ppl_em as em
from ppl_em.models import gaussian_mixture

SEEDS = range(5)


def load(name, columns=slice(None)):
    (path,) = Path(__file__).parents[1].glob(f"*/data/{name}.csv")
    return pd.read_csv(path).select_dtypes("number").iloc[:, columns].dropna().to_numpy(float)


CASES = [
    ("crabs", load("crabs"), 4, "full"),
    ("crabs", load("crabs"), 4, "tied"),
    ("Old Faithful", load("faithful"), 3, "tied"),
    ("galaxies", load("galaxies"), 4, "full"),
    ("ethanol", load("ethanol", [0, -1]), 3, "full"),
    ("penguins", load("penguins", slice(4)), 3, "full"),
    ("air quality", load("airquality", slice(4)), 3, "full"),
    ("iris", datasets.load_iris().data, 3, "full"),
    ("wine", datasets.load_wine().data, 3, "diag"),
    ("breast cancer", datasets.load_breast_cancer().data[:, :10], 3, "full"),
    ("diabetes", np.delete(datasets.load_diabetes(scaled=False).data, 1, 1), 4, "diag"),
]


def ours(x, size, covariance, seed):
    fit = em.EM(gaussian_mixture, prior=False, progress_bar=False).run(jax.random.key(seed), x, size, covariance)
    return fit.objective, fit.params["weights"].min() * len(x), fit.num_agreeing_starts


def theirs(x, size, covariance, seed):
    return (GaussianMixture(size, covariance_type=covariance, random_state=seed).fit(x).score(x) * len(x),)


def medians(method, *case):
    found = []
    for seed in SEEDS:
        start = time.perf_counter()
        found.append([*method(*case, seed), time.perf_counter() - start])
    return np.median(found, 0)


header = (
    "Data | K | Covariance | Log likelihood | Smallest component | Starts agreeing | Seconds | scikit-learn | Seconds"
)
print(f"| {header} |\n" + "|---" * 9 + "|")
for name, *case in CASES:
    (objective, smallest, agreeing, taken), (peer, peer_taken) = medians(ours, *case), medians(theirs, *case)
    figures = f"{objective:.2f} | {smallest:.0f} | {agreeing:.0f} | {taken:.2f} | {peer:.2f} | {peer_taken:.3f}"
    print(f"| {name} | {case[1]} | {case[2]} | {figures} |", flush=True)
