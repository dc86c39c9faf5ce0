"""Each topic's leading words, or each person's blend of ancestries."""

from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from ppl_em.backend import HostArrays
from ppl_em.program.blending import Blending
from ppl_em.program.names import coordinates_of, dims_of
from ppl_em.program.program import Program
from ppl_em.results.lettering import axes_or_new, beside, component_colours, literal

_MOST_TOPICS = 30  # Only the largest are drawn.
_MOST_WORDS = 8
_MOST_CHARACTERS = 70  # A line of words ends before it is longer than this.
_LINE_HEIGHT = 0.26  # In inches.
_MOST_DOCUMENTS = 2000  # Beyond this, evenly spaced documents stand for all.


def draw(program: Program, blending: Blending, blends: np.ndarray, params: HostArrays, ax: Any) -> Any:
    """`blends` is the mean of that site."""
    topics = blending.topics.arranged(params[blending.topics.name])
    shares = blending.blends.arranged(blends) * topics.sum(0)
    shares /= shares.sum(1, keepdims=True)
    has_words = blending.topics.simplex_length in (None, len(topics)) and blending.topics.family != "Beta"
    ax = axes_or_new(ax)
    if not has_words:
        _blends(ax, shares)
        return ax
    census = blending.corpus.census
    sizes = census.weights * census.totals
    _leading_words(ax, topics, _names(program, blending), sizes @ shares / sizes.sum())
    if ax.figure.axes == [ax] and ax.figure is ax.figure.figure:  # The figure is this plot's alone, so it may grow.
        height = 1 + _LINE_HEIGHT * min(blending.num_topics, _MOST_TOPICS)
        ax.figure.set_figheight(max(ax.figure.get_figheight(), height))
    return ax


def _names(program: Program, blending: Blending) -> list[str]:
    topics = blending.topics
    dims = [dim for axis, dim in enumerate(dims_of(program, program.sites[topics.name])) if axis != topics.axis]
    names = coordinates_of(program).get(dims[0]) if len(dims) == 1 else None
    return list(map(str, names or range(topics.length)))


def _leading_words(ax: Any, topics: np.ndarray, names: list[str], shares: np.ndarray) -> None:
    shown = np.argsort(-shares)[:_MOST_TOPICS]
    places = np.arange(len(shown))
    ax.barh(places, shares[shown], color="#cfe0f1")
    for place, topic in zip(places, shown, strict=True):
        words = [literal(names[column]) for column in np.argsort(-topics[:, topic])[:_MOST_WORDS]]
        count = max(int((np.cumsum([len(word) + 2 for word in words]) <= _MOST_CHARACTERS).sum()), 1)
        ax.annotate(", ".join(words[:count]), (0, place), (4, 0), textcoords="offset points", va="center", fontsize=9)
    ax.set_yticks(places, list(map(str, shown)))
    ax.set(xlabel="share of the counts", ylabel="topic", ylim=(len(shown) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))


def _blends(ax: Any, shares: np.ndarray) -> None:
    """Stacked bars, in the order of each row's largest share."""
    order = np.lexsort((-shares.max(1), shares.argmax(1)))[:: len(shares) // _MOST_DOCUMENTS + 1]
    count = shares.shape[1]
    colours = component_colours(count)
    heights = shares[[*order, order[-1]]].T
    edges = np.linspace(0, len(shares), len(order) + 1)
    ax.stackplot(edges, heights, colors=colours, labels=list(map(str, range(count))), step="post", linewidth=0)
    ax.set(xlabel="rows, in the order of their largest share", ylabel="share", xlim=(0, len(shares)), ylim=(0, 1))
    ax.legend(title="component", **beside(ax))
