"""The types of arrays, and the records that compiled code takes. An annotation names the axes."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import private

# An `Array` is a NumPy array, a JAX array or a tracer. The mathematics is written once for all three.
Array: TypeAlias = jax.Array | np.ndarray
Arrays: TypeAlias = dict[str, Array]
HostArrays: TypeAlias = dict[str, np.ndarray]
Scalar: TypeAlias = Annotated[Array, ""]
# These are the arrays of one tile, inside compiled code.
ByRow: TypeAlias = Annotated[Array, "rows"]
ByComponent: TypeAlias = Annotated[Array, "components rows"]

T = TypeVar("T")
_CLASS = "_pytree_class"


def static(**options: Any) -> Any:
    """Declare a field of a `pytree` that is part of the compiled code, not an argument to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make the class a frozen dataclass that can be passed to compiled functions."""
    # JAX takes two dataclasses for equal if their static fields are, so that its caches can return the code of one for
    # the other. A static field that holds the class tells them apart.
    cls.__annotations__ = {**inspect.get_annotations(cls), _CLASS: type}
    setattr(cls, _CLASS, static(default=cls, kw_only=True, repr=False))
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_record(value: Any) -> bool:
    """Whether the value is an instance of a `pytree` class."""
    return hasattr(value, _CLASS)


def to_numpy(tree: Any) -> Any:
    """Copy a tree's arrays to NumPy, where they keep their precision outside `in_float64`."""
    return jax.tree.map(np.array, tree)


def array_module(array: Any) -> Any:
    """Return `jax.numpy` inside compiled code, and NumPy outside it, where that is quicker."""
    return jnp if private.is_traced(array) else np


def num_draws(draws: Mapping[str, Array]) -> int:
    return len(next(iter(draws.values())))


def depth_first(root: T, children: Callable[[T], Iterable[T]]) -> list[T]:
    """List the nodes of a tree in depth-first order, with each parent before its children."""
    return [root, *(node for child in children(root) for node in depth_first(child, children))]
