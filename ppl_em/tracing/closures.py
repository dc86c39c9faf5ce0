"""Find the arrays that a model closes over, as JAX may have rounded its own copies of them to float32."""

import gc
import types
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

_SEARCH_LIMIT = 100_000  # At most this many objects are visited, so that the search takes under a second.


def float64_arrays_within(roots: list[Any]) -> list[np.ndarray]:
    """The float64 arrays that these functions and containers can reach, nearest first."""
    return [found for found in _walk(roots) if isinstance(found, np.ndarray) and found.dtype == np.float64]


def rounds_to(wide: np.ndarray, narrow: np.ndarray) -> bool:
    """Whether the float64 array `wide`, rounded to float32, equals `narrow`."""
    with np.errstate(over="ignore"):
        return np.array_equal(wide.astype(np.float32), narrow, equal_nan=True)


def _walk(roots: list[Any]) -> Iterator[Any]:
    """Objects that the model's code can name, nearest first: closures, globals, attributes and items."""
    queue: deque[tuple[Any, frozenset[str]]] = deque((root, frozenset()) for root in roots)
    seen: dict[Any, Any] = {}
    while queue and len(seen) < _SEARCH_LIMIT:
        found, names = queue.popleft()
        is_namespace = isinstance(found, types.ModuleType | type)
        # A namespace is visited again for each set of names, as only those names are looked up in it.
        key = (id(found), names if is_namespace else None)
        if key in seen:
            continue
        seen[key] = found
        yield found
        if isinstance(found, types.FunctionType):
            names = frozenset(_names_in(found.__code__))
            children = [found.__closure__, found.__defaults__, found.__kwdefaults__]
            if not (found.__module__ or "").startswith(("jax", "numpy")):
                children += [found.__globals__.get(name) for name in sorted(names)]
        elif is_namespace:
            children = [vars(found).get(name) for name in sorted(names)]
        else:
            children = gc.get_referents(found)
        queue.extend((child, names) for child in children)


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Yield the names of the globals and attributes that this code, or any function nested in it, refers to."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
