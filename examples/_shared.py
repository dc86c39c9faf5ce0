"""Where the examples find their data and leave their pictures."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def options():
    parser = argparse.ArgumentParser()
    parser.add_argument("--output", type=Path, default="output", help="the folder for the picture")
    parser.add_argument("--small", action="store_true", help="do less work")
    return parser.parse_args()


def load(name):
    """One of the files in data/, whose README has the credits."""
    return np.genfromtxt(Path(__file__).with_name("data") / f"{name}.csv", delimiter=",", names=True)


def figure(rows, columns, size, **options):
    canvas = Figure(figsize=size, layout="constrained")
    return canvas, canvas.subplots(rows, columns, **options)


def faithful():
    data = load("faithful")
    return np.column_stack([data["eruptions"], data["waiting"]])


def ellipse(axis, mean, covariance):
    """At two standard deviations."""
    circle = np.stack([f(np.linspace(0, 2 * np.pi, 100)) for f in (np.cos, np.sin)])
    axis.plot(*(mean[:, None] + 2 * np.linalg.cholesky(covariance) @ circle), "k", linewidth=1)


def save(canvas, name):
    path = options().output / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=110)
    print(f"Saved {path}")
