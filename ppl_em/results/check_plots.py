"""Pictures by which a model is chosen and checked: a criterion over a grid, and residuals."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from ppl_em.backend import HostArrays
from ppl_em.results.lettering import beside, literal

if TYPE_CHECKING:
    import pandas as pd

_MARKERS = "osD^v<>"  # With ten colours, these tell seventy lines apart.
_MOST_POINTS = 2000  # A plot of quantiles has at most this many, which include the extremes.
_MOST_SITES = 6  # The residuals of at most this many sites are drawn.


def criterion(ax: Any, table: "pd.DataFrame", keywords: list[str], name: str, best: int) -> None:
    """Draw a column of the table against the grid's longest run of numbers, with a line for each value of the rest."""
    are_numbers = {each: table[each].dtype.kind in "iuf" for each in keywords}
    along = max(keywords, key=lambda each: (are_numbers[each], table[each].astype(str).nunique()))
    others = [each for each in keywords if each != along]
    places = table[along].to_numpy() if are_numbers[along] else np.array([literal(each) for each in table[along]])
    lines = np.array([", ".join(literal(table[each][row]) for each in others) for row in table.index])
    styles = zip(itertools.cycle(colormaps["tab10"](range(10))), itertools.cycle(_MARKERS))
    values = table[name].to_numpy(float)
    for label, (colour, marker) in zip(dict.fromkeys(lines), styles, strict=False):
        (own,) = np.nonzero(lines == label)
        own = own[np.argsort(places[own])] if are_numbers[along] else own
        ax.plot(places[own], values[own], color=colour, marker=marker, markersize=4, linewidth=1.2, label=label)
    ax.scatter(places[best], values[best], s=180, facecolors="none", edgecolors="black", zorder=3)
    ax.set(xlabel=literal(along), ylabel=name)
    if table[along].dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if others:
        ax.legend(title=literal(", ".join(others)), fontsize="small", **beside(ax))


def quantiles(residuals: HostArrays) -> Figure:
    """Each site's sorted residuals against those that a standard Normal would give."""
    sites = list(residuals)[:_MOST_SITES]
    num_columns = min(len(sites), 3)
    num_rows = math.ceil(len(sites) / num_columns)
    figure = Figure((max(3.2 * num_columns, 5.4), 3.2 * num_rows), layout="constrained")
    for index, site in enumerate(sites):
        ax = figure.add_subplot(num_rows, num_columns, index + 1)
        values = np.sort(residuals[site][np.isfinite(residuals[site])])
        ranks = np.unique(np.linspace(0, len(values) - 1, min(len(values), _MOST_POINTS)).astype(int))
        expected = ndtri((ranks + 0.5) / len(values))
        ax.plot(expected, expected, color="0.6", linewidth=1)
        ax.plot(expected, values[ranks], ".", markersize=4)
        ax.set(xlabel="Normal quantile", ylabel=f"residual of {literal(site)}")
    return figure
