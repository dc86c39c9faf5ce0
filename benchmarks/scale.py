"""Time and peak memory as the rows grow, in memory and from disk. Each size is a process of its own."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import psutil
from _timing import table

import ppl_em as em
from ppl_em.models import gaussian_mixture

CENTRES, PART = 4 * np.array([[0, 0], [1, 0], [0, 1], [1, 1]]), 10**6


def part(seed):
    rng = np.random.default_rng(seed)
    return CENTRES[rng.integers(4, size=PART)] + rng.normal(size=(PART, 2))


def measure(millions, folder):
    method = em.EM(gaussian_mixture, progress_bar=False)
    if folder:
        import dask.dataframe as dd

        x = dd.read_parquet(folder)
    else:
        x = np.empty((millions * PART, 2))
        for index in range(millions):
            x[index * PART : (index + 1) * PART] = part(index)
        method.run(jax.random.key(0), part(0), 4)
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    fit = method.run(jax.random.key(0), x, 4)
    taken, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    assert fit.converged
    print(f"{taken:.1f}", fit.num_steps, f"{peak / 1e6:.0f}", f"{max(peak - before, 0) / 1e6:.0f}", sep=",")


def in_a_process(*arguments):
    found = subprocess.run(
        [sys.executable, __file__, *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True
    )
    return found.stdout.strip().split(",")


if len(sys.argv) > 1:
    measure(int(sys.argv[1]), sys.argv[2:] and sys.argv[2])
else:
    row = table("Million rows", "Where", "Data, MB", "Seconds", "Passes", "Peak, MB", "Added by the fit, MB")
    for millions in (1, 10):
        row(millions, "memory", 16 * millions, *in_a_process(millions))
    with tempfile.TemporaryDirectory() as folder:
        for index in range(50):
            pd.DataFrame(part(index), columns=["a", "b"]).to_parquet(Path(folder) / f"{index:02}.parquet")
        row(50, "Parquet", 800, *in_a_process(50, folder))
