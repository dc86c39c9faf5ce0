"""Categorical items by class: for each item, a stacked bar of its levels' probabilities in each class."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.patches import Patch

from ppl_em.results.clusters import Clusters
from ppl_em.results.lettering import beside, literal

MOST_ITEMS = 24  # More would leave no room for their names, so those that best separate the classes are drawn.
_MOST_CLASSES = 10  # The largest are drawn.
_MOST_IN_LEGEND = 12  # With more levels, the legend has only the first and the last.


def draw(ax: Any, clusters: Clusters, items: list[int]) -> None:
    """Draw a band for each class, with a bar for each of these features."""
    if len(items) > MOST_ITEMS:
        items = sorted([each for each in clusters.telling if each in items][:MOST_ITEMS])
    classes = np.sort(np.argsort(-clusters.shares)[:_MOST_CLASSES])
    probabilities = level_probabilities(clusters, items)[classes]
    num_levels = probabilities.shape[-1]
    colours = colormaps["viridis_r"](np.linspace(0.05, 0.95, num_levels))
    spacing = 1.15  # Each band is 1 high, and the rest is a gap.
    floors = spacing * np.arange(len(classes))[::-1]
    for floor, of_class in zip(floors, probabilities, strict=True):
        bottoms = floor + of_class.cumsum(1) - of_class
        for level in range(num_levels):
            ax.bar(range(len(items)), of_class[:, level], 0.85, bottom=bottoms[:, level], color=colours[level])
    names = [literal(clusters.names[item]) for item in items]
    ax.set_xticks(range(len(items)), names, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(floors + 0.5, [f"{k}: {clusters.shares[k]:.1%}" for k in classes])
    ax.set(ylabel="probability, by class", ylim=(0, floors[0] + 1))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    shown = range(num_levels) if num_levels <= _MOST_IN_LEGEND else [0, num_levels - 1]
    labels = _level_names(clusters, items, num_levels)
    handles = [Patch(color=colours[level], label=labels[level]) for level in reversed(shown)]
    ax.legend(handles=handles, title="level", **beside(ax))


def level_probabilities(clusters: Clusters, items: list[int]) -> np.ndarray:
    """(classes, items, levels): the share of each answer among a class's, which is EM's estimate of its probability."""
    levels = np.arange(clusters.num_levels[items].max())
    counts = np.stack([clusters.responsibilities.T @ (clusters.values[:, items] == level) for level in levels], -1)
    return counts / np.maximum(counts.sum(-1, keepdims=True), np.finfo(float).tiny)


def _level_names(clusters: Clusters, items: list[int], num_levels: int) -> list[str]:
    """Each level's labels among the items, or its number if they have none."""
    found = []
    for level in range(num_levels):
        of_items = [clusters.level_names[item] for item in items]
        labels = dict.fromkeys(each[level] for each in of_items if level < len(each))
        found.append(literal(" / ".join(labels)) if labels else str(level))
    return found
