"""What all the plots share: their axes, their colours, and how names and legends are placed."""

from typing import Any

import numpy as np

_MAX_NAME = 40  # In characters. A longer name loses its middle.
_SHORT_LABEL = 6  # In characters. An axis has fewer ticks for longer labels.


def literal(name: object) -> str:
    """A name as matplotlib must be given it, to show it as it is and not as mathematics."""
    text = "".join(character if character.isprintable() else " " for character in str(name))
    if len(text) > _MAX_NAME:
        text = f"{text[:24]}...{text[-13:]}"
    return text.replace("$", r"\$")


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def component_colours(count: int) -> np.ndarray:
    """A colour for each component, as (count, 4)."""
    from matplotlib import colormaps

    return colormaps["tab10" if count <= 10 else "tab20"](np.arange(count) % 20)


def label_steps(ax: Any, labels: np.ndarray) -> None:
    """Write each step's label, such as its date, at the ticks of an axis that counts the steps from 0."""
    from matplotlib.ticker import MaxNLocator

    def text_at(place: float, _: int | None) -> str:
        step = round(place)
        return _as_text(labels[step]) if 0 <= step < len(labels) else ""

    has_room = len(_as_text(labels[-1])) <= _SHORT_LABEL
    ax.xaxis.set_major_locator(MaxNLocator("auto" if has_room else 4, integer=True))
    ax.xaxis.set_major_formatter(text_at)


def title_of_steps(labels: np.ndarray | None) -> str:
    """The title of an axis whose ticks show these labels of the steps."""
    if labels is None or np.array_equal(labels, np.arange(len(labels))):
        return "step"
    return "date" if labels.dtype.kind == "M" else "time"


def _as_text(label: Any) -> str:
    """A label of a frame's index. One that is missing, as a first state's is, has no text."""
    if isinstance(label, np.datetime64):
        return "" if np.isnat(label) else str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, float | np.floating):
        return "" if np.isnan(label) else f"{label:.10g}"
    return literal(label)


def beside(ax: Any) -> dict[str, Any]:
    """The options that put a legend beside the axes. Only a layout makes room there, so without one it stays inside."""
    has_layout = ax.figure.figure.get_layout_engine()
    return {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if has_layout else {}
