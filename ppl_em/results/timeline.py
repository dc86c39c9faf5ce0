"""The states of a chain over time."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ppl_em.results.clusters import Clusters
from ppl_em.results.lettering import label_steps, title_of_steps

_MOST_STEPS = 1000  # The most steps that are drawn in one line.
_MOST_IN_LINE = 8  # The most sequences in one line. More are drawn one above another.
_MOST_STACKED = 100  # The most sequences that are drawn one above another.
_BAND = 0.16  # The share of the height that shows the states' probabilities.


def draw(ax: Any, clusters: Clusters, colours: np.ndarray, feature: int | None, names: list[str]) -> None:
    """Draw one feature over time, coloured by state. With no `feature` and many sequences, draw only their states."""
    sequences = clusters.sequence_of_row
    shares = np.nan_to_num(clusters.responsibilities)
    if feature is None and sequences[:_MOST_STEPS].max() >= _MOST_IN_LINE:
        _stacked(ax, sequences, np.clip(shares @ colours, 0, 1))
        return
    if feature is None:  # What is observed before the loop has a value in only a few rows.
        seen = (~np.isnan(clusters.values)).sum(0)
        feature = next(each for each in clusters.telling if 2 * seen[each] >= seen.max())
    _in_line(ax, clusters.values[:_MOST_STEPS, feature], sequences[:_MOST_STEPS], shares[:_MOST_STEPS], colours)
    if clusters.step_labels is not None:
        label_steps(ax, clusters.step_labels)
    title = title_of_steps(clusters.step_labels)
    is_cut_short = len(sequences) > _MOST_STEPS
    ax.set(xlabel=f"{title} (the first {_MOST_STEPS:,} steps)" if is_cut_short else title, ylabel=names[feature])


def _in_line(ax: Any, values: np.ndarray, sequences: np.ndarray, shares: np.ndarray, colours: np.ndarray) -> None:
    """Draw the values, over a band that each step's probabilities fill."""
    steps = np.arange(len(values))
    breaks = np.flatnonzero(np.diff(sequences))
    # A NaN between two sequences breaks the line.
    ax.plot(np.insert(steps, breaks + 1, 0), np.insert(values, breaks + 1, np.nan), color="0.75", linewidth=0.6)
    size = np.clip(3000 / len(values), 4, 18)
    ax.scatter(steps, values, c=np.clip(shares @ colours, 0, 1), s=size, linewidths=0, zorder=3)
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    edges = np.arange(len(values) + 1) - 0.5
    tops = _BAND * np.cumsum(shares, 1).T
    for colour, top, share in zip(colours, tops, _BAND * shares.T, strict=True):
        ax.stairs(top, edges, baseline=top - share, fill=True, color=colour, transform=ax.get_xaxis_transform())
    for place in breaks:
        ax.axvline(place + 0.5, color="black", linewidth=0.6)
    ax.set(yticks=ticks, xlim=(edges[0], edges[-1]), ylim=(high - (high - low) / (1 - _BAND), high))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _stacked(ax: Any, sequences: np.ndarray, blended: np.ndarray) -> None:
    """Draw an image with a line for each sequence. `blended` holds each step's colour, with shape (rows, 4)."""
    first_rows = np.searchsorted(sequences, sequences)
    steps = np.arange(len(sequences)) - first_rows
    shown = sequences < _MOST_STACKED
    image = np.zeros((sequences[shown].max() + 1, steps[shown].max() + 1, 4))
    image[sequences[shown], steps[shown]] = blended[shown]
    ax.imshow(image, aspect="auto", interpolation="nearest")
    ax.set(xlabel="step", ylabel="sequence")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
