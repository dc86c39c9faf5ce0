"""What the witness adds to a first fit of Old Faithful, and how its cost follows the rows."""

import contextlib
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from _timing import overlapping_clusters, seconds, table

import ppl_em as em
from ppl_em.models import gaussian_mixture
from ppl_em.results import health
from ppl_em.search import multistart, solving

FAITHFUL = Path(__file__).parents[1] / "examples" / "data" / "faithful.csv"


def fit(x, checked):
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(health, "faults", return_value=[]))  # It would compile the same code.
        if not checked:
            stack.enter_context(mock.patch.object(solving, "Witness"))
            stack.enter_context(mock.patch.object(multistart, "mismatched", return_value=set()))
        return seconds(lambda: em.EM(gaussian_mixture, progress_bar=False).run(jax.random.key(0), x, 2))


def first_fit(checked):
    return float(subprocess.check_output([sys.executable, __file__, str(checked)]))


def compare(label, timing, repeats):
    checked, unchecked = np.min([[timing(True), timing(False)] for _ in range(repeats)], 0)
    row(label, f"{checked:.2f}", f"{unchecked:.2f}", f"{checked / unchecked - 1:.0%}")


if sys.argv[1:]:
    print(fit(np.loadtxt(FAITHFUL, delimiter=",", skiprows=1), sys.argv[1] == "True"))
else:
    row = table("Fit", "Seconds", "With no check", "Added")
    compare("Old Faithful, in a new process", first_fit, 5)
    for rows in (10**5, 10**6, 10**7):
        x = overlapping_clusters(rows, 2, 2)
        compare(f"{rows:,} rows, compiled", lambda checked, x=x: fit(x, checked), 3)
