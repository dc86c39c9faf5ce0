"""Whole jobs with default options, beside the R package that people use for each.

It needs Rscript, on the PATH or in $RSCRIPT, with the peers. One way to get them is

    micromamba create -p ./r -c conda-forge r-base r-mclust r-polca r-flexmix r-lme4 r-mirt r-depmixs4

R's time is the median of three fits. Each of our jobs has a new process: "first" is its first fit, and "later" the
median of three more with other keys. Imports are timed on neither side. Arguments choose jobs by words in their titles.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from _everyday import JOBS
from _timing import table, timed

RSCRIPT = os.environ.get("RSCRIPT", "Rscript")
TIME_LIMIT = 600  # In seconds, for all our fits of one job.
IN_R = """
suppressMessages(library({package}))
set.seed(1)
write.csv(local({{ {table} }}), "{path}", row.names = FALSE)
d <- read.csv("{path}")
runs <- sapply(1:3, function(seed) {{
    set.seed(seed)
    start <- Sys.time()
    found <- as.numeric({{ {theirs} }})
    c(as.numeric(Sys.time() - start, units = "secs"), found)
}})
cat("\\n", sprintf("%.6f", apply(runs, 1, median)))
"""


def theirs(job, path):
    """R's seconds and log likelihood. It leaves the table at `path`."""
    code = IN_R.format(path=path, **job._asdict())
    output = subprocess.run([RSCRIPT, "-e", code], capture_output=True, text=True, check=True).stdout
    return [float(word.replace("NA", "nan")) for word in output.split()[-2:]]


def ours(index, path):
    """The seconds of a first fit and of a later one, and the lowest log likelihood, from a process of their own."""
    command = [sys.executable, __file__, "--alone", str(index), str(path)]
    try:
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=TIME_LIMIT).stdout
    except subprocess.TimeoutExpired:
        return np.inf, np.inf, np.nan
    return json.loads(output.splitlines()[-1])


def alone(index, path):
    warnings.simplefilter("ignore")
    frame, seeds = pd.read_csv(path), range(1 + JOBS[index].later_fits)
    fits, seconds = zip(*(timed(JOBS[index].ours, jax.random.key(seed), frame) for seed in seeds), strict=True)
    print(json.dumps([seconds[0], np.median(seconds[1:] or np.nan), min(fit.objective for fit in fits)]))


def main(words):
    if shutil.which(RSCRIPT) is None:
        print(f"Skipped, as {RSCRIPT} was not found.\n\n{__doc__}")
        return
    row = table("Job", "Peer", "R, s", "First, s", "Later, s", "Ratio, first", "Ratio, later", "Gain")
    for index, job in enumerate(JOBS):
        if words and not any(word in job.title for word in words):
            continue
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "table.csv"
            peer, its_best = theirs(job, path)
            first, later, found = ours(index, path)
        gain = "" if np.isnan(found - its_best) else f"{round(found - its_best, 2) + 0.0:.2f}"
        times = f"{peer:.3f}", f"{first:.2f}", f"{later:.2f}"
        cells = *times, f"{peer / first:.2f}", f"{peer / later:.2f}"
        row(job.title, job.package, *(cell.replace("nan", "") for cell in cells), gain)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--alone"]:
        alone(int(sys.argv[2]), sys.argv[3])
    else:
        main(sys.argv[1:])
