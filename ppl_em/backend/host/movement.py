"""Plan the primitives that only move numbers about. Each rule is called as those of `arithmetic.py` are.

A rule returns None for a case that it leaves to the plain operation.
"""

import itertools
import math
import operator
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np

from ppl_em.backend.host import operations, views
from ppl_em.backend.host.builder import CALL, CELL, Builder
from ppl_em.backend.host.views import VIEW, Axes, Shape, View

_FINDING_CELLS = 60.0  # Working out which cells a gather reads takes at least about this many microseconds.


def unchanged(builder: Builder, result: Any, x: View, **_: Any) -> View:
    return x


def broadcast(builder: Builder, result: Any, x: View, *, broadcast_dimensions: Axes, **_: Any) -> View:
    return x.placed(broadcast_dimensions, result.shape)


def transposed(builder: Builder, result: Any, x: View, *, permutation: Axes, **_: Any) -> View:
    return x.placed({old: new for new, old in enumerate(permutation)}, result.shape)


def reshaped(builder: Builder, result: Any, x: View, **_: Any) -> View:
    old, new = views.long_axes(x.shape), views.long_axes(result.shape)
    old_lengths, new_lengths = views.lengths(x.shape, old), views.lengths(result.shape, new)
    if old_lengths == new_lengths or not x.axes:
        return x.placed(dict(zip(old, new, strict=False)), result.shape)
    slot = views.reshaped(builder, views.stored(builder, x), old_lengths, new_lengths)
    return views.of_stored(slot, result.shape, x.dtype)


def reshaped_in_order(builder: Builder, result: Any, x: View, *, dimensions: Axes | None, **_: Any) -> View | None:
    return reshaped(builder, result, x) if dimensions is None else None


def iota(builder: Builder, result: Any, *, dimension: int, **_: Any) -> View:
    length = result.shape[dimension]
    counts = builder.constant(np.arange(length, dtype=result.dtype))
    return views.of_whole(builder, counts, (length,), result.dtype).placed([dimension], result.shape)


def _part(builder: Builder, x: View, cuts: dict[int, range]) -> View:
    """The array with only these entries along some of its axes."""
    shape = tuple(len(cuts[axis]) if axis in cuts else length for axis, length in enumerate(x.shape))
    index = tuple(_as_index(cuts.get(axis), x.shape[axis]) for axis in x.axes)
    is_whole = all(each == slice(None) for each in index)
    slot = x.slot if is_whole else views.indexed(builder, x.slot, index)
    return View(slot, tuple(axis for axis in x.axes if shape[axis] != 1), shape, x.dtype)


def _as_index(cut: range | None, length: int) -> slice | int:
    if cut is None or cut == range(length):
        return slice(None)
    if len(cut) == 1:
        return cut[0]
    return slice(cut.start, cut.stop if cut.stop >= 0 else None, cut.step)


def sliced(
    builder: Builder, result: Any, x: View, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None, **_: Any
) -> View:
    cuts = map(range, start_indices, limit_indices, strides or itertools.repeat(1))
    return _part(builder, x, dict(enumerate(cuts)))


def flipped(builder: Builder, result: Any, x: View, *, dimensions: Axes, **_: Any) -> View:
    return _part(builder, x, {axis: range(x.shape[axis])[::-1] for axis in dimensions})


def split(builder: Builder, results: list[Any], x: View, *, sizes: Axes, axis: int, **_: Any) -> list[View]:
    edges = itertools.accumulate(map(int, sizes), initial=0)
    return [_part(builder, x, {axis: range(*each)}) for each in itertools.pairwise(edges)]


def unstacked(builder: Builder, results: list[Any], x: View, *, axis: int, **_: Any) -> list[View]:
    parts = split(builder, results, x, sizes=(1,) * len(results), axis=axis)
    return [reshaped(builder, *each) for each in zip(results, parts, strict=True)]


def window(builder: Builder, result: Any, x: View, *starts: View, **_: Any) -> View:
    """Plan `dynamic_slice`, one axis at a time."""
    for axis, (start, size) in enumerate(zip(starts, result.shape, strict=True)):
        length = x.shape[axis]
        shape = (*x.shape[:axis], size, *x.shape[axis + 1 :])
        if axis in x.axes and size < length:
            builder.longest_indexed = max(builder.longest_indexed, length)
            options = map(builder.constant, (x.axes.index(axis), size, length))
            index = builder.call(_window_index, start.slot, *options)
            slot = builder.call(operator.getitem, x.slot, index, cost=VIEW)
            x = x._replace(slot=slot, axes=tuple(each for each in x.axes if shape[each] != 1))
        x = x._replace(shape=shape)
    return x


def _window_index(start: Any, num_axes_before: int, size: int, length: int) -> tuple[slice | int, ...]:
    first = min(max(int(start), 0), length - size)
    return (slice(None),) * num_axes_before + (first if size == 1 else slice(first, first + size),)


def concatenated(builder: Builder, result: Any, *parts: View, dimension: int, **_: Any) -> View:
    edges = itertools.accumulate((part.shape[dimension] for part in parts), initial=0)
    return _assembled(builder, result, parts, [{dimension: range(*each)} for each in itertools.pairwise(edges)])


def stacked(builder: Builder, result: Any, *parts: View, axis: int, **_: Any) -> View:
    others = [each for each in range(len(result.shape)) if each != axis]
    shape = (*result.shape[:axis], 1, *result.shape[axis + 1 :])
    return concatenated(builder, result, *(part.placed(others, shape) for part in parts), dimension=axis)


def padded(builder: Builder, result: Any, x: View, fill: View, *, padding_config: Any, **params: Any) -> View:
    kept, places = {}, {}
    for axis, (before, _, between) in enumerate(padding_config):
        spread = range(before, before + x.shape[axis] * (between + 1), between + 1)
        # A negative width cuts off the entries that would lie outside.
        kept[axis] = range(bisect_left(spread, 0), bisect_left(spread, result.shape[axis]))
        places[axis] = spread[kept[axis].start : kept[axis].stop]
    return _assembled(builder, result, [fill._replace(shape=result.shape), _part(builder, x, kept)], [{}, places])


def _assembled(builder: Builder, result: Any, parts: Sequence[View], places: list[dict[int, range]]) -> View:
    """A new array into which each part is written in turn, at its place."""
    written = [(part, place) for part, place in zip(parts, places, strict=True) if 0 not in part.shape]
    last, _ = written[-1]
    if last.shape == result.shape:
        return last
    axes = views.long_axes(result.shape)
    indices = tuple(tuple(_as_index(place.get(axis), result.shape[axis]) for axis in axes) for _, place in written)
    slots = [views.aligned(builder, part, views.long_axes(part.shape)) for part, _ in written]
    layout = builder.constant((views.lengths(result.shape, axes), result.dtype, indices))
    cost = CALL * (1 + len(slots)) + CELL * math.prod(result.shape)
    return views.of_stored(builder.call(_written, layout, *slots, cost=cost), result.shape, result.dtype)


def _written(layout: tuple[Shape, np.dtype, tuple[Any, ...]], *parts: np.ndarray) -> np.ndarray:
    shape, dtype, indices = layout
    found = np.empty(shape, dtype)
    for index, part in zip(indices, parts, strict=True):
        found[index] = part
    return found


# The cells that a gather or a scatter touches depend on its indices alone. Those are mostly known before the numbers,
# so finding the cells is a step of its own, which then goes in an earlier stage.


def gathered(builder: Builder, result: Any, x: View, indices: View, *, fill_value: Any, **params: Any) -> View:
    num_cells = math.prod(result.shape)
    find = builder.bound(operations.gathered_cells, x.shape, **params)
    cells = builder.call(find, views.whole(builder, indices), cost=_cost_of_finding(x, num_cells))
    cells = views.of_whole(builder, cells, result.shape, np.dtype(int)).slot
    known = builder.constants[cells]
    may_be_outside = params["mode"] is operations.FILL and (known is None or (known < 0).any())
    take = builder.bound(_taken_or_filled, fill_value) if may_be_outside else _taken
    slot = builder.call(take, views.stored(builder, x), cells, cost=2 * CALL + 3 * CELL * num_cells)
    return views.of_stored(slot, result.shape, result.dtype)


def _taken(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return x.take(cells)


def _taken_or_filled(fill_value: Any, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return np.append(x, x.dtype.type(fill_value)).take(cells)  # A cell that lies outside has the number -1.


def scattered(
    combine: np.ufunc | None, builder: Builder, result: Any, x: View, indices: View, updates: View, **params: Any
) -> View:
    num_cells = math.prod(updates.shape)
    if not num_cells:
        return x
    find = builder.bound(operations.scattered_cells, x.shape, updates.shape, **params)
    cells = builder.call(find, views.whole(builder, indices), cost=_cost_of_finding(x, num_cells))
    operands = views.whole(builder, x), cells, views.whole(builder, updates)
    cost = 6 * CALL + CELL * (4 * num_cells + math.prod(x.shape))
    slot = builder.call(operations.combined_at, builder.constant(combine), *operands, cost=cost)
    return views.of_whole(builder, slot, result.shape, result.dtype)


def _cost_of_finding(x: View, num_cells: int) -> float:
    return _FINDING_CELLS + CELL * (math.prod(x.shape) + 10 * num_cells)
