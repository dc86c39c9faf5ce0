"""Effects with their intervals, and states and signals with their bands."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.program.names import coordinates_of, dims_of, feature_names
from ppl_em.results.bands import Band, Bands
from ppl_em.results.lettering import axes_or_new, label_steps, literal, title_of_steps
from ppl_em.results.quantities import Quantity, Subject, data_of, quantities_of
from ppl_em.tracing.sites import Kind

_MOST_INTERVALS = 200  # A caterpillar of more groups shows this many, at evenly spaced ranks.
_MOST_LABELS = 30  # A caterpillar of more groups has ranks in place of their labels.
_MOST_COLUMNS = 4  # A report shows so many columns of one quantity.
_MOST_NAMES = 8  # An error lists so many of the names that can be drawn.

Column = tuple[Quantity, int]


class EffectPlots:
    """The plots of one fit's effects, states and signals. Each shows one column of a quantity."""

    def __init__(self, named: NamedLatents) -> None:
        self._program = named.program
        self._bands = Bands(named)
        self._found: dict[str, Band] = {}
        self._quantities = quantities_of(named.program)

    def chosen(self, features: Sequence[int | str] | None) -> Column | None:
        """The column that `Fit.plot` should draw, or None if it should draw the data and the components."""
        has_rows = self._program.keeps_rows
        if features is None:
            telling = (each for each in self._quantities if not has_rows or each.subject is not Subject.COEFFICIENT)
            first = next(filter(self._can_be_drawn, telling), None)
            if first is None and not has_rows:
                raise UnsupportedModel(f"The fit of {quoted(self._program.observed)} has no effect or state to draw.")
            return None if first is None else (first, 0)
        wanted = [features] if isinstance(features, int | str) else list(features)
        known = self._columns_by_name()
        if len(wanted) == 1 and wanted[0] in known:
            return known[wanted[0]]
        names = [name for each in self._quantities for name in each.column_names]
        if has_rows and not self._asks_for_an_effect(wanted):
            return None
        raise ValueError(
            f"features must name one effect, state or series, such as {quoted(names[:_MOST_NAMES])}, but got"
            f" {features!r}."
        )

    def columns_to_report(self) -> Iterator[Column]:
        for quantity in filter(self._can_be_drawn, self._quantities):
            for column in range(min(len(quantity.column_names), _MOST_COLUMNS)):
                yield quantity, column

    def draw(self, quantity: Quantity, column: int, ax: Any) -> Any:
        band = self._band(quantity).at(np.s_[:, column])
        ax = axes_or_new(ax)
        if quantity.subject is Subject.SIGNAL:
            _over_time(ax, quantity.positions, band, self._labels(quantity))
            _add_data(ax, quantity.positions, data_of(quantity)[:, column])
        elif quantity.subject is Subject.STATE:
            _over_time(ax, quantity.positions, band, self._labels(quantity))
        else:
            _caterpillar(ax, band, self._labels(quantity))
        ax.set_ylabel(literal(self._titles(quantity)[column]))
        return ax

    @property
    def _effects(self) -> list[Quantity]:
        return [each for each in self._quantities if each.subject is not Subject.SIGNAL]

    def _asks_for_an_effect(self, wanted: Sequence[int | str]) -> bool:
        """Whether an effect is named, or a deterministic site that may be a scaled effect, and no column of data."""
        sites = self._program.sites
        derived = [name for name in sites if self._effects and sites[name].kind is Kind.DETERMINISTIC]
        columns = {column for names in self._program.call.columns.values() for column in names or ()}
        return not {*(each.name for each in self._effects), *(set(derived) - columns)}.isdisjoint(wanted)

    def _band(self, quantity: Quantity) -> Band:
        if quantity.name not in self._found:
            self._found[quantity.name] = self._bands.of(quantity)
        return self._found[quantity.name]

    def _can_be_drawn(self, quantity: Quantity) -> bool:
        """Whether it is anything but data whose distribution has no mean."""
        return quantity.subject is not Subject.SIGNAL or bool(np.isfinite(self._band(quantity).mean).any())

    def _columns_by_name(self) -> dict[int | str, Column]:
        """A site's name stands for its first column. The series of data also go by their positions."""
        known: dict[int | str, Column] = {}
        series: list[Column] = []
        for quantity in self._quantities:
            known |= {site.name: (quantity, 0) for site in quantity.sites}
            known[quantity.name] = quantity, 0
            for column, (name, title) in enumerate(zip(quantity.column_names, self._titles(quantity), strict=True)):
                known[name] = known[title] = quantity, column
                if quantity.subject is Subject.SIGNAL:
                    series.append((quantity, column))
        known.update(enumerate(series))
        return known

    def _titles(self, quantity: Quantity) -> list[str]:
        """The name of each column, which for the data of a frame is the frame's own."""
        names = quantity.column_names
        if quantity.subject is not Subject.SIGNAL or quantity.is_stacked or quantity.axis:
            return names
        return feature_names(self._program, quantity.sites[0], len(names))

    def _labels(self, quantity: Quantity) -> np.ndarray:
        """Each group's or step's label in a frame, or else its number."""
        dims = () if quantity.is_stacked else dims_of(self._program, quantity.sites[0])
        if not dims:
            return quantity.positions
        labels: dict[str, Any] = coordinates_of(self._program)
        for table in self._program.tables:
            labels |= table.structure.labels(self._program)
        return np.asarray(labels.get(dims[quantity.axis], quantity.positions))


def _caterpillar(ax: Any, band: Band, labels: np.ndarray) -> None:
    """Draw the means in rising order, each with its interval."""
    count = len(band.mean)
    ranks = np.linspace(0, count - 1, min(count, _MOST_INTERVALS)).round().astype(int)
    groups = np.argsort(band.mean, stable=True)[ranks]
    shown = band.at(groups)
    is_labelled = count <= _MOST_LABELS
    ax.vlines(ranks + 1, shown.lower, shown.upper, color="C0", alpha=0.6, linewidth=1.5 if is_labelled else 0.7)
    ax.plot(ranks + 1, shown.mean, "o", color="C0", markersize=5 if is_labelled else 2)
    ax.axhline(band.mean.mean(), color="0.6", linewidth=0.8, zorder=0)
    if is_labelled:
        texts = [literal(each) for each in labels[groups]]
        is_crowded = count * (max(map(len, texts)) + 1) > 2 * _MOST_LABELS
        ax.set_xticks(ranks + 1, texts, rotation=90 if is_crowded else 0)
        ax.set_xlabel("group, in order of its mean")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_xlabel("rank" if len(ranks) == count else f"rank ({len(ranks)} of the {count:,} are shown)")


def _over_time(ax: Any, steps: np.ndarray, band: Band, labels: np.ndarray) -> None:
    ax.fill_between(steps, band.lower, band.upper, color="C0", alpha=0.25, linewidth=0, label="95% band")
    ax.plot(steps, band.mean, color="C0", label="mean")
    if np.array_equal(labels, steps):
        ax.set_xlabel("step")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set_xlabel(title_of_steps(labels))
        label_steps(ax, labels)


def _add_data(ax: Any, steps: np.ndarray, values: np.ndarray) -> None:
    is_seen = ~np.isnan(values)
    size = np.clip(1500 / len(values), 1, 14)
    ax.scatter(steps[is_seen], values[is_seen], s=size, color="0.25", linewidths=0, label="observed", rasterized=True)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, borderaxespad=0)
