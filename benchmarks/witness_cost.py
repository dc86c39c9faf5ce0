"""What the witness adds to a first fit of Old Faithful, and how its cost follows the rows."""

import contextlib
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from _timing import overlapping_clusters, seconds, table

import ppl_em as em
from ppl_em.checks import components
from ppl_em.checks.witness import Witness
from ppl_em.fitting import multistart, solving
from ppl_em.models import gaussian_mixture

FAITHFUL = Path(__file__).parents[1] / "examples" / "data" / "faithful.csv"


def fit(x, checked):
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(components, "faults", return_value=[]))  # It would compile the same code.
        if not checked:
            stack.enter_context(mock.patch.object(solving, "Witness"))
            stack.enter_context(mock.patch.object(multistart, "mismatched", return_value=set()))
        return seconds(lambda: em.EM(gaussian_mixture, progress_bar=False).run(jax.random.key(0), x, 2))


def first_fit(checked):
    return float(subprocess.check_output([sys.executable, __file__, str(checked)]))


def time_in_checks(x):
    """And that of the whole fit, once it is compiled."""
    spent = []

    def timed(function):
        def wrapper(*args):
            start = time.perf_counter()
            found = function(*args)
            spent.append(time.perf_counter() - start)
            return found

        return wrapper

    fit(x, True)
    with (
        mock.patch.object(solving, "Witness", timed(solving.Witness)),
        mock.patch.object(Witness, "prepare", timed(Witness.prepare)),
        mock.patch.object(multistart, "mismatched", timed(multistart.mismatched)),
    ):
        whole = fit(x, True)
    return whole, sum(spent)


if sys.argv[1:]:
    print(fit(np.loadtxt(FAITHFUL, delimiter=",", skiprows=1), sys.argv[1] == "True"))
else:
    pairs = np.array([[first_fit(True), first_fit(False)] for _ in range(15)])
    added = np.quantile(pairs[:, 0] / pairs[:, 1] - 1, [0.25, 0.5, 0.75])
    print(f"Old Faithful: {np.median(pairs[:, 0]):.2f} s; the quartiles of what is added are {added.round(2)}.")
    row = table("Rows", "Fit, seconds", "In the checks")
    for rows in (10**5, 10**6, 10**7):
        row(f"{rows:,}", *(f"{each:.2f}" for each in time_in_checks(overlapping_clusters(rows, 2, 2))))
