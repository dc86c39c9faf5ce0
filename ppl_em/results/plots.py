"""The data with its components, and the course of each start."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ppl_em.backend import HostArrays
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.fitting.records import Start
from ppl_em.results import timeline
from ppl_em.results.clusters import Clusters

_MAX_LEGEND = 10
_MAX_PROFILE = 24
_GRID = 64


def literal(name: object) -> str:
    """A name as matplotlib must be given it, to show it as it is and not as mathematics."""
    text = "".join(character if character.isprintable() else " " for character in str(name))
    return (text if len(text) <= 40 else f"{text[:24]}...{text[-13:]}").replace("$", r"\$")


def components(clusters: Clusters, features: Sequence[int | str] | None, ax: Any) -> Any:
    if not clusters.names:
        raise UnsupportedModel(
            f"{quoted(list(clusters.table.observed))} has no observed values to draw. Plot your own data, coloured by"
            " fit.responsibilities()."
        )
    chosen = sorted(clusters.telling[:2]) if features is None else _positions(features, clusters.names)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    count = len(clusters.shares)
    colours = colormaps["tab10" if count <= 10 else "tab20"](np.arange(count) % 20)
    if clusters.in_time and (features is None or len(chosen) == 1):
        timeline.draw(
            ax, clusters, colours, None if features is None else chosen[0], list(map(literal, clusters.names))
        )
    elif features is None and clusters.is_discrete and len(clusters.names) > _MAX_PROFILE:
        return _heat_map(ax, clusters)
    elif features is None and clusters.is_discrete and len(clusters.names) > 2:
        _profiles(ax, clusters, colours)
    elif len(chosen) == 2:
        _pairs(ax, clusters, colours, chosen)
    elif (covariate := clusters.covariate) is not None:
        _against(ax, clusters, colours, covariate, chosen[0])
    else:
        _histogram(ax, clusters, colours, chosen[0])
    if count > 1:
        shown = sorted(k for k in np.argsort(-clusters.shares)[:_MAX_LEGEND] if clusters.shares[k] >= 5e-4)
        handles = [Line2D([], [], color=colours[k], linewidth=5) for k in shown]
        labels = [f"{k}: {clusters.shares[k]:.1%}" for k in shown]
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        place = beside if ax.figure.figure.get_layout_engine() else {}  # Only a layout makes room beside the axes.
        ax.legend(handles, labels, title="state" if clusters.in_time else "component", **place)
    return ax


def starts(ax: Any, record: Sequence[Start]) -> None:
    histories = [start.history for start in record if len(start.history)]
    for start in record:
        style = {"color": "C0", "zorder": 3} if start.agrees else {"color": "0.65"}
        steps, last = np.arange(len(start.history)) + 1, [-1] if len(start.history) else None
        ax.plot(steps, start.history, linewidth=1, marker="o", markevery=last, markersize=4, **style)
    top, bottom = max(history[-1] for history in histories), min(history[-1] for history in histories)
    # The first steps are far below the rest, and would flatten the differences that matter.
    span = max(1.3 * (top - bottom), np.median([np.ptp(history) for history in histories]) / 3, 1.0)
    ax.set(xlabel="step", ylabel="objective", ylim=(top - span, top + span / 15))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def frequencies(observed: HostArrays, replicated: HostArrays) -> Figure:
    """A predictive check for whole numbers, which ArviZ's versions bin in different ways."""
    figure = Figure((9, 0.5 + 1.8 * -(-len(observed) // 3)), layout="constrained")
    for index, (name, values) in enumerate(observed.items()):
        ax, others = figure.add_subplot(-(-len(observed) // 3), min(len(observed), 3), index + 1), replicated[name][0]
        low, high = min(values.min(), others.min()), max(values.max(), np.quantile(others, 0.999))
        edges = np.arange(low, high + 1 + (step := (high - low) // 40 + 1), step) - 0.5
        for each, colour, alpha in [*((each, "C0", 0.3) for each in others), (values, "black", 1.0)]:
            ax.stairs(np.histogram(each, edges)[0] / len(each), edges, baseline=None, color=colour, alpha=alpha)
        ax.set_title(literal(name), fontsize=10)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    handles = [Line2D([], [], color=colour) for colour in ("black", "C0")]
    figure.legend(handles, ["observed", "replicated"], loc="outside upper center", ncols=2, frameon=False)
    return figure


def _positions(features: Sequence[int | str], names: list[str]) -> list[int]:
    features = [features] if isinstance(features, int | str) else list(features)
    known: dict[int | str, int] = {int(name): index for index, name in enumerate(names) if name.isdecimal()}
    known |= {key: index for index, name in enumerate(names) for key in (index, name)}
    if not 1 <= len(features) <= 2 or not all(feature in known for feature in features):
        raise ValueError(
            f"features must be one or two of the {len(names)} columns, by position or by a name such as {names[0]!r},"
            f" but got {features!r}."
        )
    return [known[feature] for feature in features]


def _scatter(ax: Any, clusters: Clusters, colours: np.ndarray, points: np.ndarray) -> None:
    blended = np.clip(np.nan_to_num(clusters.responsibilities) @ colours, 0, 1)
    if clusters.is_discrete:  # Or equal rows would hide one another.
        points = points + np.random.default_rng(0).uniform(-0.25, 0.25, points.shape) * ~(points % 1).any(0)
    ax.scatter(*points.T, c=blended, s=np.clip(5000 / len(points), 3, 18), linewidths=0, alpha=0.8, rasterized=True)


def _pairs(ax: Any, clusters: Clusters, colours: np.ndarray, chosen: list[int]) -> None:
    """Each outline is at two standard deviations: of the fitted density with two features, else of its rows."""
    points = clusters.values[:, chosen]
    _scatter(ax, clusters, colours, points)
    ax.set(xlabel=literal(clusters.names[chosen[0]]), ylabel=literal(clusters.names[chosen[1]]))
    complete = ~np.isnan(points).any(1)
    for k, weights in enumerate(clusters.responsibilities[complete].T):
        if weights.sum() < 3:
            continue
        mean = np.average(points[complete], 0, weights)
        covariance = np.cov(points[complete].T, aweights=weights, ddof=0)
        variances, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(variances, 0))
        grid = mean + np.stack(np.meshgrid(*[np.linspace(-3.5, 3.5, _GRID)] * 2), -1) @ root.T
        ordered = grid.reshape(-1, 2)[:, np.argsort(chosen)]
        density = None if clusters.is_discrete or not variances[0] > 0 else clusters.densities(ordered)
        if density is None or not density[:, k].any():
            angles = np.linspace(0, 2 * np.pi, 100)
            outline = mean[:, None] + 2 * root @ [np.cos(angles), np.sin(angles)]
            ax.plot(*outline, color=colours[k] * [0.7, 0.7, 0.7, 1])
        else:
            limits = ax.get_xlim(), ax.get_ylim()
            heights = density[:, k].reshape(_GRID, _GRID) / density[:, k].max()
            ax.contour(grid[..., 0], grid[..., 1], heights, [np.exp(-2)], colors=[colours[k] * [0.7, 0.7, 0.7, 1]])
            ax.set(xlim=limits[0], ylim=limits[1])


def _against(ax: Any, clusters: Clusters, colours: np.ndarray, covariate: np.ndarray, feature: int) -> None:
    """The lines are least-squares fits to each component's rows."""
    response = clusters.values[:, feature]
    _scatter(ax, clusters, colours, np.column_stack([covariate, response]))
    ax.set(xlabel="covariate", ylabel=literal(clusters.names[feature]))
    for colour, weights in zip(colours, clusters.responsibilities.T * ~np.isnan(response), strict=True):
        if not clusters.is_discrete and len(np.unique(own := covariate[weights > 0.3])) > 2:
            line = np.polynomial.Polynomial.fit(covariate, np.nan_to_num(response), 1, w=np.sqrt(weights))
            ax.plot(ends := np.array([own.min(), own.max()]), line(ends), color=colour * [0.7, 0.7, 0.7, 1])


def _histogram(ax: Any, clusters: Clusters, colours: np.ndarray, feature: int) -> None:
    seen = ~np.isnan(clusters.values[:, feature])
    values, weights = clusters.values[seen, feature], clusters.responsibilities[seen]
    by_value = clusters.is_discrete and np.ptp(values) < 80
    edges = np.histogram_bin_edges(values, int(np.clip(2 * np.sqrt(len(values)), 10, 70)))
    edges = np.arange(values.min(), values.max() + 2) - 0.5 if by_value else edges
    stack = np.tile(values[:, None], len(colours))
    ax.hist(stack, edges, weights=weights, stacked=True, density=True, color=colours, alpha=0.45)
    ax.set(xlabel=literal(clusters.names[feature]), ylabel="probability" if by_value else "density")
    grid = np.linspace(values.min(), values.max(), 400)
    grid = np.unique(grid.round()) if clusters.is_discrete else grid
    if (density := clusters.densities(grid[:, None])) is not None:
        style, top = {"marker": "."} if by_value else {}, ax.get_ylim()[1]
        for colour, curve in zip(colours, density.T, strict=True):
            ax.plot(grid, curve, color=colour, **style)
        ax.plot(grid, density.sum(1), color="black", linewidth=1, **style)
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * top))


def _profiles(ax: Any, clusters: Clusters, colours: np.ndarray) -> None:
    for k in np.flatnonzero(clusters.responsibilities.sum(0) >= 1):
        ax.plot(clusters.means[k], color=colours[k], marker="o")
    ax.set(ylabel="mean in the component")
    ax.set_xticks(range(len(clusters.names)), map(literal, clusters.names), rotation=45, ha="right")


def _heat_map(ax: Any, clusters: Clusters) -> Any:
    shown = np.sort(np.argsort(-clusters.shares)[: 2 * _MAX_LEGEND])
    image = ax.imshow(clusters.means[shown], aspect="auto", interpolation="nearest", cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="mean in the component")
    ax.set(xlabel="feature", ylabel="component")
    ax.set_yticks(range(len(shown)), [f"{k}: {clusters.shares[k]:.1%}" for k in shown])
    return ax
