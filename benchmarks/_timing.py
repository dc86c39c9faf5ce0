"""Timing that leaves out compilation and set-up."""

import functools
import time

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size


def timed(function, *args):
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def seconds(work):
    return timed(work)[1]


def seconds_per_pass(*trials, repeats=3):
    """For each `(run, few, many)`, the quickest long run less the quickest short one, for each extra pass.

    They take turns, as a shared machine's speed drifts.
    """
    taken = [
        [[seconds(functools.partial(run, passes)) for passes in lengths] for run, *lengths in trials]
        for _ in range(repeats)
    ]
    return np.diff(np.min(taken, 0))[:, 0] / [many - few for _, few, many in trials]


def effective_draws_a_second(run):
    """The median over three keys, after a run that compiles. `run(key)` gives arrays shaped (chain, draw, ...)."""
    run(jax.random.key(0))
    rates = []
    for seed in range(1, 4):
        draws, taken = timed(run, jax.random.key(seed))
        flat = np.concatenate([each.reshape(*each.shape[:2], -1) for each in draws], -1)
        rates.append(effective_sample_size(flat[..., flat.std((0, 1)) > 1e-6]).min() / taken)
    return np.median(rates)


def passes_of(method, model, *args, **options):
    def run(passes):
        fitter = method(model, num_starts=1, max_steps=passes, tol=0, progress_bar=False, **options)
        return fitter.run(jax.random.key(0), *args)

    return run


def overlapping_clusters(rows, features, components):
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(components, features)) * 2 / np.sqrt(features)
    return centres[rng.integers(components, size=rows)] + rng.normal(size=(rows, features))


def table(*header):
    """Print a Markdown header, and return a function that prints a row."""

    def row(*cells):
        print("|", " | ".join(map(str, cells)), "|", flush=True)

    row(*header)
    print("|---" * len(header) + "|")
    return row
