"""Timing that leaves out compilation and set-up."""

import time

import jax
import numpy as np


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def seconds_per_pass(run, few, many, repeats=3):
    """The difference between the quickest long run and the quickest short one, for each extra pass."""
    short, long = zip(*((seconds(lambda: run(few)), seconds(lambda: run(many))) for _ in range(repeats)), strict=True)
    return (min(long) - min(short)) / (many - few)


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
