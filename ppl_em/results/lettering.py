"""What all the plots share: their axes, and how names and legends are placed."""

from typing import Any

_MAX_NAME = 40  # In characters. A longer name loses its middle.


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


def beside(ax: Any) -> dict[str, Any]:
    """The options that put a legend beside the axes. Only a layout makes room there, so without one it stays inside."""
    has_layout = ax.figure.figure.get_layout_engine()
    return {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if has_layout else {}
