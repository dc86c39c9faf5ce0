"""Whole fits with default options: the passes that acceleration saves, and a new process."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import ppl_em as em
from ppl_em.models import gaussian_mixture

KEY = jax.random.key(0)
SMALL_FIT = """
import time
start = time.perf_counter()
import numpyro
imported = time.perf_counter()
import jax, numpy as np, ppl_em as em
x = np.loadtxt("examples/data/faithful.csv", delimiter=",", skiprows=1)
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append("backend_compile" in name))

def fit(rows):
    before, count = time.perf_counter(), sum(compiled)
    em.EM(em.models.gaussian_mixture).run(jax.random.key(0), rows, 2)
    return f"{time.perf_counter() - before:.1f} s and {sum(compiled) - count} compilations"

first = fit(x)
ratio = (time.perf_counter() - start) / (imported - start)
print(f"import numpyro {imported - start:.1f} s. Old Faithful {first}; with all imports, {ratio:.1f} times the import.")
print(f"Other data of that shape {fit(x[::-1] * 2)}. Five rows fewer {fit(x[5:])}.")
"""


def acceleration():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(0, 1, 25_000), rng.normal(2, 1, 75_000)])
    start = {"weights": [0.5, 0.5], "means": [[0.5], [2.5]], "covariances": 1.0}
    options = {"prior": False, "init_params": start, "progress_bar": False}
    fit = em.EM(gaussian_mixture, **options).run(KEY, y, 2)
    plain = em.EM(gaussian_mixture, tol=0, max_steps=4000, **options).run(KEY, y, 2).history
    print(f"Overlapping mixture: {fit.num_steps} passes; plain EM needs {np.sum(plain < fit.objective - 1e-6):,}.")


subprocess.run([sys.executable, "-c", SMALL_FIT], check=True, cwd=Path(__file__).resolve().parents[1])
acceleration()
