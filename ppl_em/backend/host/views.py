"""An array of a plan, as a view of a slot. Broadcasts, transposes and axes of length 1 then cost no call."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ppl_em.backend.host.builder import CALL, CELL, Builder

Axes = tuple[int, ...]
Shape = tuple[int, ...]

VIEW = CALL / 3  # A view takes about this many microseconds.


class View(NamedTuple):
    """An array that is constant along all but its `axes`, and so is stored with only those, in that order.

    No stored axis has length 1. With no stored axes the slot holds one number, on which Python is quicker than NumPy.
    """

    slot: int
    axes: Axes
    shape: Shape
    dtype: np.dtype

    @property
    def stored_shape(self) -> Shape:
        return lengths(self.shape, self.axes)

    @property
    def num_stored(self) -> int:
        return math.prod(self.stored_shape)

    def placed(self, new_axis: Sequence[int] | dict[int, int], shape: Shape) -> "View":
        """The same numbers in another shape, where each old axis has become `new_axis[axis]`."""
        return View(self.slot, tuple(new_axis[axis] for axis in self.axes), shape, self.dtype)


def lengths(shape: Shape, axes: Sequence[int]) -> Shape:
    return tuple(shape[axis] for axis in axes)


def long_axes(shape: Shape) -> Axes:
    """The axes whose length is not 1."""
    return tuple(axis for axis, length in enumerate(shape) if length != 1)


def of_stored(slot: int, shape: Shape, dtype: np.dtype) -> View:
    """The view of a slot that has all the long axes of this shape, in order."""
    return View(slot, long_axes(shape), shape, dtype)


def of_whole(builder: Builder, slot: int, shape: Shape, dtype: np.dtype) -> View:
    """The view of a slot that has exactly this shape."""
    if not shape or 1 in shape:
        slot = indexed(builder, slot, tuple(0 if length == 1 else slice(None) for length in shape))
    return of_stored(slot, shape, dtype)


def whole(builder: Builder, view: View) -> int:
    """The slot of the array in its full shape."""
    slot = stored(builder, view)
    if 1 not in view.shape:
        return slot
    return indexed(builder, slot, tuple(None if length == 1 else slice(None) for length in view.shape))


def stored(builder: Builder, view: View, axes: Axes | None = None) -> int:
    """The slot of the array with exactly these axes, which by default are its long ones. They include its own."""
    axes = long_axes(view.shape) if axes is None else axes
    slot = aligned(builder, view, axes)
    if len(axes) == len(view.axes):
        return slot
    shape = lengths(view.shape, axes)
    return builder.call(_filled, slot, builder.constant(shape), cost=CALL + CELL * math.prod(shape))


def aligned(builder: Builder, view: View, axes: Axes) -> int:
    """The slot of the array in a form that NumPy broadcasts against one that is stored with these axes."""
    if view.axes == axes[len(axes) - len(view.axes) :]:
        return view.slot
    slot = view.slot
    in_order = tuple(axis for axis in axes if axis in view.axes)
    if in_order != view.axes:
        permutation = builder.constant(tuple(map(view.axes.index, in_order)))
        slot = builder.call(np.ndarray.transpose, slot, permutation, cost=VIEW)
    from_first = axes[axes.index(in_order[0]) :]
    if from_first == in_order:
        return slot
    return indexed(builder, slot, tuple(slice(None) if axis in view.axes else None for axis in from_first))


def common_axes(views: Sequence[View]) -> Axes:
    """The axes that any of the views stores. If one has them all, they keep its order."""
    widest = max((view.axes for view in views), key=len)
    union = {axis for view in views for axis in view.axes}
    return widest if len(widest) == len(union) else tuple(sorted(union))


def indexed(builder: Builder, slot: int, index: tuple[Any, ...]) -> int:
    return builder.call(operator.getitem, slot, builder.constant(index), cost=VIEW)


def reshaped(builder: Builder, slot: int, old: Shape, new: Shape) -> int:
    return slot if old == new else builder.call(np.ndarray.reshape, slot, builder.constant(new), cost=VIEW)


def _filled(value: np.ndarray, shape: Shape) -> np.ndarray:
    found = np.empty(shape, value.dtype)
    found[...] = value
    return found
