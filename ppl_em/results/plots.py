"""The data with its components, and the history of each start."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ppl_em.backend import HostArrays
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.fitting.records import Start
from ppl_em.results import category_plots, timeline
from ppl_em.results.clusters import Clusters
from ppl_em.results.lettering import axes_or_new, beside, component_colours, literal

_MAX_LEGEND = 10  # The most components in a legend.
_LEAST_SHARE = 5e-4  # A smaller share of the rows would read as 0.0% in the legend.
_MAX_PROFILE = 24  # The most discrete features that are drawn as lines. More become a heat map.
_PANEL_WIDTH = 5.0  # In inches.
_GRID = 64  # Points along each axis of the grid on which a contour is found.
_DARKER = (0.7, 0.7, 0.7, 1)  # RGBA factors that turn the colour of a component's points into that of its line.
_MAX_BARS = 80  # Whole numbers get a bar for each value if their range is less than this.
_FEWEST_FOR_OUTLINE = 3  # A component with fewer rows gets no outline.
_LEAST_RESPONSIBILITY = 0.3  # A component's line spans the rows for which its responsibility is larger.


def components(clusters: Clusters, features: Sequence[int | str] | None, ax: Any) -> Any:
    """Draw the plot that suits the data, as `Fit.plot` describes, and return the axes."""
    if not clusters.names:
        raise UnsupportedModel(
            f"{quoted(list(clusters.table.observed))} has no observed values to draw. Plot your own data, coloured by"
            " fit.responsibilities()."
        )
    chosen = None if features is None else _positions(features, clusters.names)
    ax = axes_or_new(ax)
    if clusters.in_time and (chosen is None or len(chosen) == 1):
        timeline.draw(
            ax, clusters, _colours(clusters), chosen[0] if chosen else None, list(map(literal, clusters.names))
        )
        _add_legend(ax, clusters)
        return ax
    by_kind = _by_kind(clusters, chosen)
    panels = _panels(ax, len(by_kind))
    for panel, own in zip(panels, by_kind, strict=True):
        _draw_panel(panel, clusters, own, are_chosen=chosen is not None)
    return panels[0]


def _by_kind(clusters: Clusters, chosen: list[int] | None) -> list[list[int]]:
    """The features of each panel: the measurements, the counts and the categorical items, if there are any.

    A measurement and a count that were asked for together share a panel.
    """
    features = list(range(len(clusters.names))) if chosen is None else chosen
    items = [each for each in features if clusters.num_levels[each]]
    others = [each for each in features if each not in items]
    counts = [each for each in others if clusters.are_discrete[each] and chosen is None]
    return [kind for kind in ([each for each in others if each not in counts], counts, items) if kind]


def _panels(ax: Any, count: int) -> list[Any]:
    """Axes side by side in the place of `ax`, which becomes the first."""
    if count == 1:
        return [ax]
    figure = ax.figure
    if ax.get_subplotspec() is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, 0.8 * width / count, height))
        places = [(left + index * width / count, bottom, 0.8 * width / count, height) for index in range(1, count)]
        return [ax, *map(figure.add_axes, places)]
    if figure.axes == [ax] and figure is figure.figure:  # The figure is this plot's alone, so it may grow.
        figure.set_figwidth(max(figure.get_figwidth(), _PANEL_WIDTH * count))
    first, *others = ax.get_subplotspec().subgridspec(1, count)
    ax.set_subplotspec(first)
    return [ax, *map(figure.add_subplot, others)]


def _draw_panel(ax: Any, clusters: Clusters, features: list[int], are_chosen: bool) -> None:
    """Draw some features of one kind. Unless they `are_chosen` by the user, the most telling stand for many."""
    colours = _colours(clusters)
    are_discrete = clusters.are_discrete[features].all()
    most_levels = clusters.num_levels[features].max()
    has_classes = len(colours) > 1
    shown = features if are_chosen else sorted([each for each in clusters.telling if each in features][:2])
    if most_levels > 2 or (most_levels and len(features) <= 2 and (has_classes or clusters.covariate is None)):
        category_plots.draw(ax, clusters, features)
        return
    if are_discrete and len(features) > _MAX_PROFILE:
        _heat_map(ax, clusters, features)
        return
    if are_discrete and len(features) > 2:
        _profiles(ax, clusters, colours, features)
    elif len(shown) == 2:
        _pairs(ax, clusters, colours, shown)
    elif (covariate := clusters.covariate) is not None:
        _against(ax, clusters, colours, covariate, shown[0])
    else:
        _histogram(ax, clusters, colours, shown[0])
    _add_legend(ax, clusters)


def _colours(clusters: Clusters) -> np.ndarray:
    return component_colours(len(clusters.shares))


def _add_legend(ax: Any, clusters: Clusters) -> None:
    colours = _colours(clusters)
    if len(colours) == 1:
        return
    largest = np.argsort(-clusters.shares)[:_MAX_LEGEND]
    shown = sorted(k for k in largest if clusters.shares[k] >= _LEAST_SHARE)
    handles = [Line2D([], [], color=colours[k], linewidth=5) for k in shown]
    labels = [f"{k}: {clusters.shares[k]:.1%}" for k in shown]
    ax.legend(handles, labels, title="state" if clusters.in_time else "component", **beside(ax))


def starts(ax: Any, record: Sequence[Start]) -> None:
    """Draw each start's objective by step, in colour if it agrees with the winner."""
    histories = [start.history for start in record if len(start.history)]
    for start in record:
        style = {"color": "C0", "zorder": 3} if start.agrees else {"color": "0.65"}
        steps = np.arange(len(start.history)) + 1
        last = [-1] if len(start.history) else None
        ax.plot(steps, start.history, linewidth=1, marker="o", markevery=last, markersize=4, **style)
    objectives = [history[-1] for history in histories]
    top, bottom = max(objectives), min(objectives)
    # The first steps are far below the rest, and would flatten the differences that matter.
    usual_rise = np.median([np.ptp(history) for history in histories])
    span = max(1.3 * (top - bottom), usual_rise / 3, 1.0)
    ax.set(xlabel="step", ylabel="objective", ylim=(top - span, top + span / 15))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def frequencies(observed: HostArrays, replicated: HostArrays) -> Figure:
    """A predictive check for whole numbers, which ArviZ's versions bin in different ways."""
    num_rows = math.ceil(len(observed) / 3)
    num_columns = min(len(observed), 3)
    figure = Figure((9, 0.5 + 1.8 * num_rows), layout="constrained")
    for index, (name, values) in enumerate(observed.items()):
        ax = figure.add_subplot(num_rows, num_columns, index + 1)
        replicates = replicated[name][0]
        low = min(values.min(), replicates.min())
        high = max(values.max(), np.quantile(replicates, 0.999))
        bin_width = (high - low) // 40 + 1
        edges = np.arange(low, high + 1 + bin_width, bin_width) - 0.5
        for replicate in replicates:
            _stairs(ax, replicate, edges, colour="C0", alpha=0.3)
        _stairs(ax, values, edges, colour="black", alpha=1.0)
        ax.set_title(literal(name), fontsize=10)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    handles = [Line2D([], [], color=colour) for colour in ("black", "C0")]
    figure.legend(handles, ["observed", "replicated"], loc="outside upper center", ncols=2, frameon=False)
    return figure


def _stairs(ax: Any, values: np.ndarray, edges: np.ndarray, colour: str, alpha: float) -> None:
    counts, _ = np.histogram(values, edges)
    ax.stairs(counts / len(values), edges, baseline=None, color=colour, alpha=alpha)


def _positions(features: Sequence[int | str], names: list[str]) -> list[int]:
    features = [features] if isinstance(features, int | str) else list(features)
    known: dict[int | str, int] = {int(name): index for index, name in enumerate(names) if name.isdecimal()}
    for index, name in enumerate(names):
        known[index] = index
        known[name] = index
    if not 1 <= len(features) <= 2 or not all(feature in known for feature in features):
        raise ValueError(
            f"features must be one or two of the {len(names)} columns, by position or by a name such as {names[0]!r},"
            f" but got {features!r}."
        )
    return [known[feature] for feature in features]


def _scatter(ax: Any, clusters: Clusters, colours: np.ndarray, points: np.ndarray) -> None:
    blended = np.clip(np.nan_to_num(clusters.responsibilities) @ colours, 0, 1)
    if clusters.are_discrete.any():  # Without jitter, equal rows would hide one another.
        jitter = np.random.default_rng(0).uniform(-0.25, 0.25, points.shape)
        has_fractions = (points % 1).any(0)
        points = points + np.where(has_fractions, 0.0, jitter)
    size = np.clip(5000 / len(points), 3, 18)
    ax.scatter(*points.T, c=blended, s=size, linewidths=0, alpha=0.8, rasterized=True)


def _pairs(ax: Any, clusters: Clusters, colours: np.ndarray, chosen: list[int]) -> None:
    """Draw two features against each other, and outline each component at two standard deviations.

    The outline is that of the fitted density if there are only two features, and otherwise that of the rows.
    """
    points = clusters.values[:, chosen]
    _scatter(ax, clusters, colours, points)
    ax.set(xlabel=literal(clusters.names[chosen[0]]), ylabel=literal(clusters.names[chosen[1]]))
    complete = ~np.isnan(points).any(1)
    for k, weights in enumerate(clusters.responsibilities[complete].T):
        if weights.sum() < _FEWEST_FOR_OUTLINE:
            continue
        mean = np.average(points[complete], 0, weights)
        covariance = np.cov(points[complete].T, aweights=weights, ddof=0)
        variances, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(variances, 0))
        ticks = np.linspace(-3.5, 3.5, _GRID)  # In standard deviations.
        grid = mean + np.stack(np.meshgrid(ticks, ticks), -1) @ root.T
        ordered = grid.reshape(-1, 2)[:, np.argsort(chosen)]
        has_density = not clusters.are_discrete[chosen].any() and variances[0] > 0
        density = clusters.densities(ordered) if has_density else None
        if density is None or not density[:, k].any():
            angles = np.linspace(0, 2 * np.pi, 100)
            outline = mean[:, None] + 2 * root @ [np.cos(angles), np.sin(angles)]
            ax.plot(*outline, color=colours[k] * _DARKER)
        else:
            xlim, ylim = ax.get_xlim(), ax.get_ylim()
            heights = density[:, k].reshape(_GRID, _GRID) / density[:, k].max()
            # At two standard deviations, a Gaussian has exp(-2) of its greatest density.
            ax.contour(grid[..., 0], grid[..., 1], heights, [np.exp(-2)], colors=[colours[k] * _DARKER])
            ax.set(xlim=xlim, ylim=ylim)


def _against(ax: Any, clusters: Clusters, colours: np.ndarray, covariate: np.ndarray, feature: int) -> None:
    """Draw a feature against a covariate, with a least-squares line through each component's rows."""
    response = clusters.values[:, feature]
    _scatter(ax, clusters, colours, np.column_stack([covariate, response]))
    ax.set(xlabel="covariate", ylabel=literal(clusters.names[feature]))
    if clusters.are_discrete[feature]:
        return
    seen_weights = clusters.responsibilities.T * ~np.isnan(response)
    for colour, weights in zip(colours, seen_weights, strict=True):
        own = covariate[weights > _LEAST_RESPONSIBILITY]
        if len(np.unique(own)) > 2:
            line = np.polynomial.Polynomial.fit(covariate, np.nan_to_num(response), 1, w=np.sqrt(weights))
            ends = np.array([own.min(), own.max()])
            ax.plot(ends, line(ends), color=colour * _DARKER)


def _histogram(ax: Any, clusters: Clusters, colours: np.ndarray, feature: int) -> None:
    seen = ~np.isnan(clusters.values[:, feature])
    values = clusters.values[seen, feature]
    weights = clusters.responsibilities[seen]
    is_discrete = clusters.are_discrete[feature]
    by_value = is_discrete and np.ptp(values) < _MAX_BARS
    num_bins = int(np.clip(2 * np.sqrt(len(values)), 10, 70))
    edges = np.histogram_bin_edges(values, num_bins)
    if by_value:
        edges = np.arange(values.min(), values.max() + 2) - 0.5
    stack = np.tile(values[:, None], len(colours))
    ax.hist(stack, edges, weights=weights, stacked=True, density=True, color=colours, alpha=0.45)
    ax.set(xlabel=literal(clusters.names[feature]), ylabel="probability" if by_value else "density")
    grid = np.linspace(values.min(), values.max(), 400)
    if is_discrete:
        grid = np.unique(grid.round())
    density = clusters.densities(grid[:, None])
    if density is not None:
        style = {"marker": "."} if by_value else {}
        _, top = ax.get_ylim()
        for colour, curve in zip(colours, density.T, strict=True):
            ax.plot(grid, curve, color=colour, **style)
        ax.plot(grid, density.sum(1), color="black", linewidth=1, **style)
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * top))


def _profiles(ax: Any, clusters: Clusters, colours: np.ndarray, features: list[int]) -> None:
    for k in np.flatnonzero(clusters.responsibilities.sum(0) >= 1):
        ax.plot(clusters.means[k, features], color=colours[k], marker="o")
    ax.set(ylabel=_what_a_mean_is(clusters, features))
    ax.set_xticks(range(len(features)), [literal(clusters.names[each]) for each in features], rotation=45, ha="right")


def _heat_map(ax: Any, clusters: Clusters, features: list[int]) -> None:
    shown = np.sort(np.argsort(-clusters.shares)[: 2 * _MAX_LEGEND])
    image = ax.imshow(clusters.means[shown][:, features], aspect="auto", interpolation="nearest", cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label=_what_a_mean_is(clusters, features))
    ax.set(xlabel="feature", ylabel="component")
    ax.set_yticks(range(len(shown)), [f"{k}: {clusters.shares[k]:.1%}" for k in shown])


def _what_a_mean_is(clusters: Clusters, features: list[int]) -> str:
    if not clusters.num_levels[features].all():
        return "mean in the component"
    # The mean of an item with two levels is the probability of its second.
    seconds = {clusters.level_names[each][1:2] for each in features}
    if len(seconds) == 1 and (level := seconds.pop()):
        return f"probability of {literal(level[0])} in the component"
    return "probability in the component"
