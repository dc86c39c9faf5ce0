"""ArviZ's plots, under either of its major versions. Each takes scalars by name, and gives a matplotlib figure."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import arviz as az
import numpy as np
from matplotlib import pyplot
from matplotlib.lines import Line2D

from ppl_em.backend import HostArrays
from ppl_em.posterior.arviz_statistics import dataset, grouped, is_legacy
from ppl_em.results.lettering import literal

_COLUMNS = 3  # Panels in each row of a figure.
_PANEL_HEIGHT = 1.8  # In inches.
_MODERN = {"backend": "matplotlib", "col_wrap": _COLUMNS}  # Options for ArviZ 1.x.


@contextlib.contextmanager
def unseen() -> Iterator[None]:
    """Hide, and then close, the figures that are made within. ArviZ uses pyplot, which would show and keep them."""
    before = set(pyplot.get_fignums())
    try:
        with pyplot.ioff():
            yield
    finally:
        for number in set(pyplot.get_fignums()) - before:
            pyplot.close(number)


def posteriors(fits: dict[str, HostArrays]) -> Any:
    """The densities of several fits, overlaid. Arrays are (chain, draw)."""
    names = list(next(iter(fits.values())))
    trees = [grouped({"posterior": _numbered(scalars)}) for scalars in fits.values()]
    colours = [f"C{index}" for index in range(len(fits))]
    if is_legacy():
        figure, axes = _grid(len(names))
        options = {"hdi_prob": 0.999, "point_estimate": None, "colors": colours, "textsize": 9}
        az.plot_density(trees, ax=axes, show=False, backend="matplotlib", **options)
    else:
        hidden = dict.fromkeys(["credible_interval", "point_estimate", "point_estimate_text"], False)
        data = {str(index): tree for index, tree in enumerate(trees)}
        drawn = az.plot_dist(data, kind="kde", visuals=hidden, color=colours, **_layout(len(names)))
        figure = drawn.viz["figure"].item()
    return _titled(figure, names, dict(zip(fits, colours, strict=True)))


def predictive(observed: HostArrays, replicated: HostArrays) -> Any:
    """Draw the observed density, from arrays (rows,), over the replicated ones, from arrays (chain, draw, rows)."""
    groups = {"posterior_predictive": _numbered(replicated), "observed_data": _numbered(observed, ())}
    count = next(iter(replicated.values())).shape[1]
    if is_legacy():
        figure, axes = _grid(len(observed))
        options = {"num_pp_samples": count, "mean": False, "legend": False, "random_seed": None, "textsize": 9}
        state = np.random.get_state()  # noqa: NPY002 (It picks draws with NumPy's global generator.)
        az.plot_ppc(grouped(groups), kind="kde", ax=axes, show=False, backend="matplotlib", **options)
        np.random.set_state(state)  # noqa: NPY002
    else:
        drawn = az.plot_ppc_dist(grouped(groups), num_samples=count, **_layout(len(observed)))
        figure = drawn.viz["figure"].item()
    return _titled(figure, list(observed), {"observed": "black", "replicated": "C0"})


def traces(scalars: HostArrays, diverging: np.ndarray) -> Any:
    """Draw each scalar's chains, with the divergences marked. Arrays are (chain, draw)."""
    tree = grouped({"posterior": _numbered(scalars), "sample_stats": dataset({"diverging": diverging})})
    if is_legacy():
        figure, axes = _grid(2 * len(scalars), columns=2, height=1.3)
        az.plot_trace(tree, axes=axes.reshape(-1, 2), compact=False, show=False, backend="matplotlib")
        return _titled(figure, [name for name in scalars for _ in range(2)], {})
    drawn = az.plot_trace(tree, **_layout(len(scalars)))
    return _titled(drawn.viz["figure"].item(), list(scalars), {})


def _numbered(scalars: HostArrays, leading: tuple[str, ...] = ("chain", "draw")) -> Any:
    """Make a dataset with numbers for names, as some of the user's names mean something to xarray or matplotlib."""
    return dataset({f"v{index}": each for index, each in enumerate(scalars.values())}, leading)


def _size(count: int, columns: int, height: float) -> tuple[float, float]:
    return 9.0, 0.5 + height * math.ceil(count / columns)


def _grid(count: int, columns: int = _COLUMNS, height: float = _PANEL_HEIGHT) -> tuple[Any, np.ndarray]:
    figure = pyplot.figure(figsize=_size(count, columns, height), layout="constrained")
    shape = math.ceil(count / columns), min(columns, count)
    return figure, np.array([figure.add_subplot(*shape, index + 1) for index in range(count)])


def _layout(count: int) -> dict[str, Any]:
    size = _size(count, _COLUMNS, _PANEL_HEIGHT)
    return _MODERN | {"figure_kwargs": {"figsize": size, "layout": "constrained"}}


def _titled(figure: Any, names: list[str], legend: dict[str, str]) -> Any:
    """Title the panels with the `names`, and replace their legends by one. `legend` gives each label's colour."""
    for ax, name in zip(figure.axes, names, strict=False):
        ax.set(xlabel="", ylabel="")
        ax.set_title(literal(name), fontsize=10)
        ax.tick_params(labelsize=8)
        ax.locator_params(axis="x", nbins=5)
        if ax.get_legend():
            ax.get_legend().remove()
    if legend:
        handles = [Line2D([], [], color=colour) for colour in legend.values()]
        figure.legend(handles, map(literal, legend), loc="outside upper center", ncols=4, frameon=False)
    return figure
