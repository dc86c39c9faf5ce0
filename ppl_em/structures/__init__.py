"""The kinds of hidden structure that a table can have. Each is a `Structure`, in a folder of its own."""

import importlib
from collections.abc import Iterator

from ppl_em.program.structure import Structure

# Each one's folder and class. A table gets the first that recognizes it. `Independent` takes any, so it comes last.
_STRUCTURES = {
    "blends": "Blends",
    "fields": "Field",
    "chains": "HiddenChains",
    "latents": "Latents",
    "groups": "Groups",
    "independent": "Independent",
}


def structures() -> Iterator[type[Structure]]:
    """The structures in order. Each is imported only when it is reached, as that is much of a small first fit."""
    for folder, name in _STRUCTURES.items():
        yield getattr(importlib.import_module(f"{__name__}.{folder}.structure"), name)
