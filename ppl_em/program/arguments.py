"""The boundary between the user's arrays and the library's.

JAX remembers, for each NumPy array object, the precision at which a live trace first saw it. So the
model gets private views, and an array that it closes over is looked up again at full precision.
"""

import functools
import gc
import inspect
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.errors import DataError

_SEARCH_LIMIT = 100_000
# A copy keeps a fit apart from later changes to the user's array. Large data are not worth one.
_LARGEST_COPY = 2**23


class Call:
    """A model with private float64 views of its arguments."""

    def __init__(self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if not callable(model):
            raise TypeError(f"model must be a NumPyro function, but got {type(model).__name__}.")
        self.model = model
        self._views: dict[tuple[Any, ...], np.ndarray] = {}
        self.args = tuple(map(self.private, args))
        self.kwargs = {name: self.private(value) for name, value in kwargs.items()}

    def __call__(self) -> None:
        self.model(*self.args, **self.kwargs)

    def with_rows(self, rows: np.ndarray, num_rows: int) -> "Call":
        """The call on some rows of every argument that has `num_rows` of them."""

        def cut(value: Any) -> Any:
            return np.asarray(value)[rows] if getattr(value, "shape", ())[:1] == (num_rows,) else value

        return Call(self.model, *jax.tree.map(cut, (self.args, self.kwargs)))

    def private(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
            with jax.ensure_compile_time_eval():
                return jax.device_put(np.asarray(value, np.float64))
        if type(value) in (dict, tuple, list) and any(isinstance(v, np.ndarray | jax.Array) for v in _items(value)):
            return jax.tree.map(self.private, value)
        if not isinstance(value, np.ndarray):
            return value
        view = np.asarray(value, np.float64 if value.dtype.kind == "f" else None).view()
        view = view.copy() if view.nbytes <= _LARGEST_COPY else view
        view.flags.writeable = False
        self._views[_identity(view)] = view
        return view

    def adopt(self, constant: np.ndarray) -> np.ndarray:
        """The array to keep for a constant of the trace, holding no reference to JAX's wrapper."""
        if (view := self._views.get(_identity(constant))) is not None:
            return view
        if constant.dtype == np.float32 and constant.ndim:
            for candidate in self._reachable:
                if candidate.shape == constant.shape and _rounds_to(candidate, constant):
                    return candidate.copy()
        return np.array(constant)

    def check_arguments(self) -> None:
        """Look for a fault in the data that would explain why the model failed."""
        try:
            named = dict(inspect.signature(self.model).bind_partial(*self.args, **self.kwargs).arguments)
        except (TypeError, ValueError):
            named = {}
        for name, value in named.items():
            for array in jax.tree.leaves(value):
                if isinstance(array, np.ndarray | jax.Array) and array.ndim:
                    check_values(f"The argument {name!r}", np.asarray(array))

    @functools.cached_property
    def _reachable(self) -> list[np.ndarray]:
        roots = [self.model, self.args, self.kwargs]
        return [found for found in _walk(roots) if isinstance(found, np.ndarray) and found.dtype == np.float64]


def check_values(subject: str, values: np.ndarray, seen: np.ndarray | bool = True) -> None:
    if not values.size:
        raise DataError(f"{subject} is empty, with shape {values.shape}. Pass at least one row.")
    if values.dtype.kind not in "biuf":
        raise DataError(f"{subject} holds values of type {values.dtype}, not numbers. Convert it to numbers.")
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        check_each(subject, values, np.isfinite(values) | ~np.asarray(seen), "is not finite")


def check_each(subject: str, values: np.ndarray, valid: np.ndarray, fault: str) -> None:
    """`valid` covers the leading axes of `values`."""
    if not valid.all():
        where = tuple(map(int, np.unravel_index(np.argmin(valid), valid.shape)))
        place = f" at index {where[0] if len(where) == 1 else where}" if where else ""
        raise DataError(
            f"{subject} has the value {values[where]}{place}, which {fault}"
            f" ({valid.size - valid.sum()} such in all). Correct or remove those rows."
        )


def _items(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


def _identity(array: np.ndarray) -> tuple[Any, ...]:
    return array.__array_interface__["data"][0], array.shape, array.strides, array.dtype


def _rounds_to(wide: np.ndarray, narrow: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(wide.astype(np.float32), narrow, equal_nan=True)


def _walk(roots: list[Any]) -> Iterator[Any]:
    """Objects that the model's code can name, nearest first: closures, globals, attributes and items."""
    queue: deque[tuple[Any, frozenset[str]]] = deque((root, frozenset()) for root in roots)
    seen: dict[Any, Any] = {}
    while queue and len(seen) < _SEARCH_LIMIT:
        found, names = queue.popleft()
        is_namespace = isinstance(found, types.ModuleType | type)
        if (key := (id(found), names if is_namespace else None)) in seen:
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
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
