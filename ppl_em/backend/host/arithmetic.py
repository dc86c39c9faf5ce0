"""Plan the primitives that compute. Each rule takes the builder, the result's type, views and the parameters."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl_em.backend.host import operations, views
from ppl_em.backend.host.builder import CALL, CELL, Builder
from ppl_em.backend.host.views import Axes, View

_SCALAR_CALL = 0.15  # An operator on single numbers takes about this many microseconds.
_DEAR_CELL = 8 * CELL  # A logarithm or the like takes about this long for each number.
_MATRIX = 0.1  # Each matrix in a batch of products takes about this long, however small it is.

# On single numbers Python's operators are ten times as quick as NumPy's functions, and on arrays they are the same.
_OPERATORS: dict[Any, Callable[..., Any]] = {
    np.absolute: operator.abs,
    np.add: operator.add,
    np.bitwise_and: operator.and_,
    np.bitwise_or: operator.or_,
    np.divide: operator.truediv,
    np.equal: operator.eq,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.invert: operator.invert,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.multiply: operator.mul,
    np.negative: operator.neg,
    np.not_equal: operator.ne,
    np.subtract: operator.sub,
}
_CHEAP = {*_OPERATORS, np.maximum, np.minimum, np.isfinite, np.sign, np.floor, np.square, np.where}
_RIGHT_IDENTITY = {np.add: 0, np.subtract: 0, np.multiply: 1, np.divide: 1}
_COMMUTING = {np.add, np.multiply}


def by_cell(function: Callable[..., Any], builder: Builder, result: Any, *operands: View, **_: Any) -> View:
    """Apply a function that broadcasts, to only the numbers that are stored."""
    if result.dtype != bool and function in _OPERATORS:
        operands = tuple(cast(builder, each, result.dtype) for each in operands)
    if unchanged := _other_than_identity(function, builder, operands):
        return unchanged._replace(shape=result.shape)
    axes = views.common_axes(operands)
    slots = [views.aligned(builder, each, axes) for each in operands]
    cells = math.prod(views.lengths(result.shape, axes))
    cost = CALL + cells * (CELL if function in _CHEAP else _DEAR_CELL)
    if function in _OPERATORS and not axes:
        cost = _SCALAR_CALL
    return View(builder.call(_OPERATORS.get(function, function), *slots, cost=cost), axes, result.shape, result.dtype)


def _other_than_identity(function: Any, builder: Builder, operands: tuple[View, ...]) -> View | None:
    """The operand that an operation leaves as it is, such as x in x * 1."""
    if function not in _RIGHT_IDENTITY:
        return None
    left, right = operands
    if _known_number(builder, right) == _RIGHT_IDENTITY[function]:
        return left
    return right if function in _COMMUTING and _known_number(builder, left) == _RIGHT_IDENTITY[function] else None


def _known_number(builder: Builder, view: View) -> Any:
    """The number that every cell is known to hold, or None."""
    return None if view.axes else builder.constants[view.slot]


def cast(builder: Builder, x: View, dtype: np.dtype) -> View:
    if x.dtype == dtype:
        return x
    slot = builder.call(operations.converted, x.slot, builder.constant(dtype), cost=CALL + CELL * x.num_stored)
    return x._replace(slot=slot, dtype=dtype)


def converted(builder: Builder, result: Any, x: View, **_: Any) -> View:
    return cast(builder, x, result.dtype)


def quotient(builder: Builder, result: Any, x: View, y: View, **_: Any) -> View:
    return by_cell(np.divide if result.dtype.kind == "f" else operations.whole_quotient, builder, result, x, y)


def power(builder: Builder, result: Any, x: View, y: View, **_: Any) -> View:
    return by_cell(np.power, builder, result, x, cast(builder, y, x.dtype))


def whole_power(builder: Builder, result: Any, x: View, *, y: int, **_: Any) -> View:
    if y == 1:
        return x
    if y == 2:
        return by_cell(np.multiply, builder, result, x, x)
    return by_cell(np.power, builder, result, x, _number(builder, y, x))


def _number(builder: Builder, value: float, like: View) -> View:
    return like._replace(slot=builder.constant(like.dtype.type(value)), axes=())


def selected(builder: Builder, result: Any, which: View, *cases: View, **_: Any) -> View:
    known = _known_number(builder, which)
    if known is not None:
        return cases[int(known)]
    if which.dtype != bool:
        return by_cell(operations.selected, builder, result, which, *cases)
    if_false, if_true = cases
    if if_false == if_true:
        return if_true
    if not which.axes and if_false.axes == if_true.axes:
        return if_true._replace(slot=builder.call(_either, which.slot, if_true.slot, if_false.slot, cost=_SCALAR_CALL))
    return by_cell(np.where, builder, result, which, if_true, if_false)


def _either(is_first: Any, first: Any, second: Any) -> Any:
    return first if is_first else second


def reduced(function: np.ufunc, builder: Builder, result: Any, x: View, *, axes: Axes, **_: Any) -> View:
    """Reduce the axes that are stored. Along the others a sum is a multiple, and an extreme is the number itself."""
    repeated = tuple(axis for axis in views.long_axes(x.shape) if axis in axes and axis not in x.axes)
    if repeated and function is not np.maximum and function is not np.minimum:
        x = x._replace(slot=views.stored(builder, x, x.axes + repeated), axes=x.axes + repeated)
    slot = x.slot
    if places := tuple(place for place, axis in enumerate(x.axes) if axis in axes):
        options = map(builder.constant, (places, result.dtype))
        slot = builder.call(function.reduce, slot, *options, cost=3 * CALL + 2 * CELL * x.num_stored)
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    return View(slot, tuple(kept.index(axis) for axis in x.axes if axis not in axes), result.shape, result.dtype)


def product(builder: Builder, result: Any, left: View, right: View, *, dimension_numbers: Any, **_: Any) -> View:
    """Plan `dot_general` as a batch of matrix products, or as a product of cells if nothing long is summed."""
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    # The operands are put in one space, whose axes are the result's and then those that are summed.
    space = result.shape + views.lengths(left.shape, left_summed)
    summed = range(len(result.shape), len(space))
    batch = range(len(left_batch))
    rows = range(len(batch), len(left.shape) - len(summed))
    columns = range(rows.stop, len(result.shape))
    left = cast(builder, _in_space(left, space, (left_batch, left_summed), (batch, rows, summed)), result.dtype)
    right = cast(builder, _in_space(right, space, (right_batch, right_summed), (batch, columns, summed)), result.dtype)
    long_batch, long_rows, long_columns, long_summed = (
        tuple(axis for axis in group if space[axis] != 1) for group in (batch, rows, columns, summed)
    )
    if not long_summed:
        return by_cell(np.multiply, builder, result, left, right)

    first = _as_matrices(builder, left, long_batch, long_rows, long_summed)
    second = _as_matrices(builder, right, long_batch, long_summed, long_columns)
    num_matrices = math.prod(views.lengths(space, long_batch))
    cells = left.num_stored + right.num_stored + math.prod(result.shape) + math.prod(space) / 8
    slot = builder.call(np.matmul, first, second, cost=2 * CALL + _MATRIX * num_matrices + CELL * cells)
    shape = views.lengths(space, long_batch + long_rows + long_columns)
    if shape:
        slot = views.reshaped(builder, slot, _matrix_shape(space, long_batch, long_rows, long_columns), shape)
    return views.of_stored(slot, result.shape, result.dtype)


def _in_space(x: View, space: views.Shape, named: tuple[Axes, Axes], places: tuple[range, range, range]) -> View:
    """An operand of a product with its batch, own and summed axes at these `places`. The own ones are not `named`."""
    batch, summed = named
    own = [axis for axis in range(len(x.shape)) if axis not in (*batch, *summed)]
    new_axes = [place for group in places for place in group]
    return x.placed(dict(zip((*batch, *own, *summed), new_axes, strict=True)), space)


def _as_matrices(builder: Builder, x: View, batch: Axes, rows: Axes, columns: Axes) -> int:
    axes = batch + rows + columns
    slot = views.stored(builder, x, axes)
    return views.reshaped(builder, slot, views.lengths(x.shape, axes), _matrix_shape(x.shape, batch, rows, columns))


def _matrix_shape(space: views.Shape, batch: Axes, rows: Axes, columns: Axes) -> views.Shape:
    """The batch, with the rows and the columns each merged. With no batch, a single row or column is a vector."""
    merged = [math.prod(views.lengths(space, group)) for group in (rows, columns) if group or batch]
    return (*views.lengths(space, batch), *merged)
