"""Random slopes beside statsmodels, their growth with the groups, and factor analysis beside scikit-learn.

Each line is measured in a new process, so that its first fit compiles.
"""

import multiprocessing
import resource
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
from _timing import table, timed
from numpyro import plate, sample

import ppl_em as em


def random_slopes(y, design, group):
    beta, sigma = sample("beta", dist.Normal(0.0, 500.0).expand([2])), sample("sigma", dist.HalfNormal(100.0))
    spread = sample("spread", dist.HalfNormal(50.0).expand([2]))
    root = spread[:, None] * sample("correlation", dist.LKJCholesky(2, 2.0))
    with plate("group", group.max() + 1):
        effects = sample("raw", dist.Normal().expand([2]).to_event(1)) @ root.T
    with plate("row", len(y)):
        sample("y", dist.Normal((design * (beta + effects[group])).sum(-1), sigma), obs=y)


def grouped(num_groups, sizes):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(num_groups), rng.integers(sizes[0], sizes[1] + 1, num_groups))
    design = np.column_stack([np.ones(len(group)), rng.uniform(0, 9, len(group))])
    lines = rng.normal([250, 10], [24, 6], (num_groups, 2))
    return rng.normal((design * lines[group]).sum(1), 25), design, group


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def twice(method, *args):
    fit, first = timed(method.run, jax.random.key(0), *args)
    return fit, first, timed(method.run, jax.random.key(0), *args)[1]


def beside_statsmodels(sizes):
    from statsmodels.regression.mixed_linear_model import MixedLM

    y, design, group = grouped(5000, sizes)
    fit, first, later = twice(em.EM(random_slopes, prior=False, latent=["raw"], progress_bar=False), y, design, group)
    with warnings.catch_warnings(action="ignore"):
        peer, theirs = timed(lambda: MixedLM(y, design, group, exog_re=design).fit(reml=False))
    times = (f"{each:.1f}" for each in (first, later, theirs, theirs / first, theirs / later))
    return "{} to {}".format(*sizes), *times, f"{fit.objective - peer.llf:+.4f}"


def growth(num_groups):
    data, before = grouped(num_groups, (1, 7)), peak_megabytes()
    fit, first, later = twice(em.EM(random_slopes, prior=False, latent=["raw"], progress_bar=False), *data)
    added = f"{peak_megabytes() - before:.0f}"
    return f"{num_groups:,}", f"{len(data[0]):,}", f"{first:.1f}", f"{later:.1f}", fit.num_steps, added


def beside_sklearn(rows, features, factors):
    from sklearn.decomposition import FactorAnalysis

    rng = np.random.default_rng(0)
    signal = rng.normal(size=(rows, factors)) @ rng.normal(size=(factors, features))
    x = rng.normal(signal, rng.uniform(0.5, 2, features))
    fit, first, later = twice(em.EM(em.models.factor_mixture, prior=False, progress_bar=False), x, 1, factors)
    peer, theirs = timed(FactorAnalysis(factors).fit, x)
    times = (f"{each:.2f}" for each in (first, later, theirs, theirs / first, theirs / later))
    return f"{rows:,} x {features:,}", factors, *times, f"{fit.objective - peer.score(x) * rows:+.3f}"


if __name__ == "__main__":
    ratios = "Ratio, first", "Ratio, later", "Log likelihood, less theirs"
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        row = table("Rows in a group", "First fit, s", "Later, s", "statsmodels, s", *ratios)
        for sizes in ((1, 7), (5, 15)):
            row(*pool.apply(beside_statsmodels, [sizes]))
        row = table("Groups", "Rows", "First fit, s", "Later, s", "Passes", "Added by the fits, MB")
        for num_groups in (5000, 50_000, 500_000):
            row(*pool.apply(growth, [num_groups]))
        row = table("Data", "Factors", "First fit, s", "Later, s", "scikit-learn, s", *ratios)
        for shape in ((2000, 50, 5), (50_000, 20, 3), (1000, 500, 10), (100, 2000, 3)):
            row(*pool.apply(beside_sklearn, shape))
