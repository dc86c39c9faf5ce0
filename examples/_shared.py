"""Where the examples find their data and leave their pictures."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def load(name):
    """One of the files in data/, whose README has the credits."""
    return np.genfromtxt(Path(__file__).with_name("data") / f"{name}.csv", delimiter=",", names=True)


def figure(rows, columns, size, **options):
    canvas = Figure(figsize=size, layout="constrained")
    return canvas, canvas.subplots(rows, columns, **options)


def save(canvas, name):
    """Into the folder given on the command line, or output/."""
    path = Path(sys.argv[1] if len(sys.argv) > 1 else "output") / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=110)
    print(f"Saved {path}")
