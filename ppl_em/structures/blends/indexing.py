"""Follow an array's entries through the operations that only move them.

Each array here is *compact*: an axis along which it is constant has length 1. It also has one more axis than its node,
the last, which runs over the topics.
"""

import math
from collections.abc import Sequence

import numpy as np

from ppl_em.graph.axes import VIEWS
from ppl_em.graph.nodes import Node, fold

MOVES = VIEWS | {"transpose", "slice", "gather"}
_MOST_RESHAPED = 2**25  # A reshape that merges axes is followed cell by cell, up to this many.

Positions = list[np.ndarray]  # For each axis of an operation's input, the position that each result is taken from.


class NotAProduct(Exception):
    """The model is not of the form that this structure takes, so it is left to the others."""


def along(axis: int, length: int, ndim: int) -> np.ndarray:
    """The numbers up to `length`, along one axis of a node that has `ndim` of them."""
    return np.arange(length).reshape([length if each == axis else 1 for each in range(ndim + 1)])


def with_rank(array: np.ndarray, ndim: int) -> np.ndarray:
    """Put axes of length 1 in front, as broadcasting against a node with `ndim` axes would."""
    return array.reshape((1,) * (ndim + 1 - array.ndim) + array.shape)


def compacted(array: np.ndarray) -> np.ndarray:
    for axis in range(array.ndim):
        first = array.take([0], axis)
        if (array == first).all():
            array = first
    return array


def moved(array: np.ndarray, positions: Positions, ndim: int) -> np.ndarray:
    """An array that goes with an operation's input, as one that goes with its result, which has `ndim` axes."""
    origin = np.zeros((1,) * (ndim + 1), int)
    index = [own if length > 1 else origin for own, length in zip(positions, array.shape, strict=False)]
    return np.asarray(array[*index, along(ndim, array.shape[-1], ndim)])


def known(node: Node) -> np.ndarray:
    """The value of a node that depends on no unknown. A broadcast is not carried out."""
    if node.kind == "broadcast_in_dim":
        return moved(known(node.inputs[0]), positions_in(node), len(node.shape))
    return np.asarray(fold(node))[..., None]


def positions_in(node: Node, choices: dict[str, int] | None = None) -> Positions:
    """Where one of the `MOVES` takes its entries from. `choices` has the number of values of any assignment."""
    source = node.inputs[0].shape
    ndim = len(node.shape)

    def over(axes: Sequence[int]) -> Positions:
        return [along(axis, length, ndim) for axis, length in zip(axes, source, strict=True)]

    if node.kind == "broadcast_in_dim":
        return over(node.params["broadcast_dimensions"])
    if node.kind == "transpose":
        return over(np.argsort(node.params["permutation"]).tolist())
    if node.kind == "slice":
        strides = node.params["strides"] or (1,) * ndim
        by_axis = enumerate(zip(node.params["start_indices"], strides, strict=True))
        return [start + stride * along(axis, node.shape[axis], ndim) for axis, (start, stride) in by_axis]
    if node.kind == "gather":
        return _gathered(node, choices or {})
    if node.params.get("dimensions") is not None and node.kind == "reshape":
        raise NotAProduct
    return _reshaped(source, node.shape)


def _reshaped(source: tuple[int, ...], shape: tuple[int, ...]) -> Positions:
    ndim = len(shape)
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    if [shape[axis] for axis in long_axes] == [length for length in source if length > 1]:
        places = iter(long_axes)
        return [along(next(places) if length > 1 else 0, length, ndim) for length in source]
    if math.prod(shape) > _MOST_RESHAPED:
        raise NotAProduct
    flat = np.arange(math.prod(shape)).reshape(*shape, 1)
    return [compacted(each) for each in np.unravel_index(flat, source)]


def _gathered(node: Node, choices: dict[str, int]) -> Positions:
    operand, indices = node.inputs
    numbers = node.params["dimension_numbers"]
    ndim = len(node.shape)
    batch_axes = [axis for axis in range(ndim) if axis not in numbers.offset_dims]
    positions = [along(0, 1, ndim) for _ in operand.shape]

    dropped = {*numbers.collapsed_slice_dims, *numbers.operand_batching_dims}
    kept = [axis for axis in range(len(operand.shape)) if axis not in dropped]
    for axis, place in zip(kept, numbers.offset_dims, strict=True):
        positions[axis] = along(place, node.shape[place], ndim)
    for axis, own in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
        positions[axis] = along(batch_axes[own], operand.shape[axis], ndim)
    for axis, start in zip(numbers.start_index_map, _index_columns(indices, choices), strict=True):
        positions[axis] = positions[axis] + np.expand_dims(start, tuple(numbers.offset_dims))
    if any(own.min() < 0 or own.max() >= length for own, length in zip(positions, operand.shape, strict=True)):
        raise NotAProduct  # The usual reader names the index that is out of range.
    return positions


def _index_columns(indices: Node, choices: dict[str, int]) -> list[np.ndarray]:
    """One array for each entry along the last axis of a gather's indices."""
    if indices.kind == "concatenate" and indices.params["dimension"] == len(indices.shape) - 1:
        return [column for part in indices.inputs for column in _index_columns(part, choices)]
    if not indices.sources:
        values = known(indices).astype(int)
        return [values[..., min(place, values.shape[-2] - 1), :] for place in range(indices.shape[-1])]
    ndim = len(indices.shape) - 1
    return [along(ndim, choices[_assignment_behind(indices, choices)], ndim)]


def _assignment_behind(node: Node, choices: dict[str, int]) -> str:
    """The assignment of which this index is a view. The witness confirms that each cell has its own."""
    while node.name is None:
        if node.kind == "select_n" and node.inputs[0].kind == "lt":  # JAX wraps a negative index around.
            node = node.inputs[1]
        elif node.kind in {*VIEWS, "convert_element_type"}:
            node = node.inputs[0]
        else:
            raise NotAProduct
    if node.name not in choices:
        raise NotAProduct
    return node.name
