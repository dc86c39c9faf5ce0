"""JAX's primitives in NumPy. Each takes a primitive's inputs, and its parameters by name. The caller sets the dtype."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

Operation = Callable[..., Any]
Axes = Sequence[int]


def _unchanged(x: np.ndarray, **_: Any) -> np.ndarray:
    return x


def _converted(x: np.ndarray, *, new_dtype: np.dtype, **_: Any) -> np.ndarray:
    """Convert as XLA does. In an integer type, NaN becomes 0 and a float that is out of range is clipped."""
    if x.dtype.kind != "f" or np.dtype(new_dtype).kind not in "iu":
        return x.astype(new_dtype)
    limits = np.iinfo(new_dtype)
    found = np.nan_to_num(x).astype(new_dtype)
    return np.where(x >= limits.max, limits.max, np.where(x <= limits.min, limits.min, found))


def _remainder(x: np.ndarray, y: np.ndarray, **_: Any) -> np.ndarray:
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y))


def _quotient(x: np.ndarray, y: np.ndarray, **_: Any) -> np.ndarray:
    """Divide as XLA does. A quotient of integers is rounded towards zero, and has all bits set if `y` is zero."""
    if x.dtype.kind == "f":
        return x / y
    floor = x // y
    is_negative_fraction = (x % y != 0) & ((x < 0) != (y < 0))
    towards_zero = floor + is_negative_fraction
    return np.where(y == 0, ~np.zeros_like(x), towards_zero)


def _selected(which: np.ndarray, *cases: np.ndarray, **_: Any) -> np.ndarray:
    if which.dtype == bool:
        return np.where(which, cases[1], cases[0])
    found = cases[0]
    for index, case in enumerate(cases[1:], 1):
        found = np.where(which == index, case, found)
    return found


def _broadcast(x: np.ndarray, *, shape: Axes, broadcast_dimensions: Axes, **_: Any) -> np.ndarray:
    index = tuple(slice(None) if axis in broadcast_dimensions else None for axis in range(len(shape)))
    found = np.empty(shape, x.dtype)
    found[...] = x[index]
    return found


def _iota(*, shape: Axes, dimension: int, **_: Any) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def _reshaped(x: np.ndarray, *, new_sizes: Axes, dimensions: Axes | None, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _sliced(x: np.ndarray, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None, **_: Any) -> np.ndarray:
    bounds = zip(start_indices, limit_indices, strides or [1] * x.ndim, strict=True)
    return x[tuple(slice(*each) for each in bounds)]


def _window(shape: Axes, starts: Sequence[np.ndarray], sizes: Axes) -> tuple[slice, ...]:
    """The index of a block of these sizes, moved as little as is needed to lie within the shape."""
    inside = [min(max(int(start), 0), length - size) for length, start, size in zip(shape, starts, sizes, strict=True)]
    return tuple(slice(start, start + size) for start, size in zip(inside, sizes, strict=True))


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: Axes, **_: Any) -> np.ndarray:
    return x[_window(x.shape, starts, slice_sizes)]


def _dynamic_update(x: np.ndarray, update: np.ndarray, *starts: np.ndarray, **_: Any) -> np.ndarray:
    found = x.copy()
    found[_window(x.shape, starts, update.shape)] = update
    return found


def _padded(x: np.ndarray, value: np.ndarray, *, padding_config: Sequence[Axes], **_: Any) -> np.ndarray:
    """Pad each axis before, after and between its entries. A negative width cuts entries off."""
    if all(before >= 0 and after >= 0 and not between for before, after, between in padding_config):
        widths = list(zip(x.shape, padding_config, strict=True))
        found = np.full([before + length + after for length, (before, after, _) in widths], value)
        found[tuple(slice(before, before + length) for length, (before, _, _) in widths)] = x
        return found
    for axis, (before, after, between) in enumerate(padding_config):
        length = x.shape[axis]
        places = before + (between + 1) * np.arange(length)
        new_length = before + length + between * max(length - 1, 0) + after
        is_kept = (places >= 0) & (places < new_length)
        found = np.full((*x.shape[:axis], new_length, *x.shape[axis + 1 :]), value)
        found.swapaxes(0, axis)[places[is_kept]] = x.swapaxes(0, axis)[is_kept]
        x = found
    return x


def _gathered(
    x: np.ndarray,
    indices: np.ndarray,
    *,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Axes,
    mode: GatherScatterMode,
    fill_value: Any,
    **_: Any,
) -> np.ndarray:
    """Take a window of `x` for each index, whose last axis gives that window's first corner."""
    numbers = dimension_numbers
    batch = indices.shape[:-1]
    if _is_a_take(x, indices, numbers, slice_sizes):
        return x.take(indices[:, 0], numbers.start_index_map[0])
    corner: list[np.ndarray] = [np.zeros(batch, int)] * x.ndim
    for axis, batch_axis in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
        corner[axis] = _iota(shape=batch, dimension=batch_axis)
    is_outside = np.zeros(batch, bool)
    for position, axis in enumerate(numbers.start_index_map):
        wanted = indices[..., position].astype(int)
        corner[axis] = np.minimum(np.maximum(wanted, 0), x.shape[axis] - slice_sizes[axis])
        is_outside |= corner[axis] != wanted

    windows = sliding_window_view(x, slice_sizes)[tuple(corner)] if x.ndim else np.full(batch, x)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    window_shape = [size for axis, size in enumerate(slice_sizes) if axis not in dropped]
    found = np.reshape(windows, [*batch, *window_shape])
    if mode is GatherScatterMode.FILL_OR_DROP and is_outside.any():
        found = np.where(is_outside.reshape(batch + (1,) * len(numbers.offset_dims)), fill_value, found)
    return np.moveaxis(found, range(len(batch), found.ndim), numbers.offset_dims)


def _is_a_take(x: np.ndarray, indices: np.ndarray, numbers: GatherDimensionNumbers, slice_sizes: Axes) -> bool:
    """Whether a gather is `np.take` along one axis, by a vector of valid indices. That is several times quicker."""
    if indices.shape[1:] != (1,) or numbers.operand_batching_dims or not indices.size:
        return False
    (axis,) = numbers.start_index_map
    others = tuple(each for each in range(x.ndim) if each != axis)
    is_whole = all(slice_sizes[each] == x.shape[each] for each in others)
    is_in_place = tuple(numbers.offset_dims) == others and tuple(numbers.collapsed_slice_dims) == (axis,)
    return is_whole and is_in_place and indices.min() >= 0 and indices.max() < x.shape[axis]


def _scattered(
    combine: np.ufunc | None,
    x: np.ndarray,
    indices: np.ndarray,
    updates: np.ndarray,
    *,
    dimension_numbers: Any,
    mode: GatherScatterMode,
    **_: Any,
) -> np.ndarray:
    """Combine each update with the cell that a gather would read at its index. If `combine` is None, overwrite it."""
    numbers = dimension_numbers
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window_sizes = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    cells = _gathered(
        np.arange(x.size).reshape(x.shape),
        indices,
        dimension_numbers=GatherDimensionNumbers(*numbers),  # The two records have the same fields, by other names.
        slice_sizes=[1 if axis in dropped else next(window_sizes) for axis in range(x.ndim)],
        mode=mode if mode is GatherScatterMode.CLIP else GatherScatterMode.FILL_OR_DROP,
        fill_value=-1,
    )
    is_inside = cells >= 0
    found = x.flatten()
    if combine is None:
        found[cells[is_inside]] = updates[is_inside]
    else:
        combine.at(found, cells[is_inside], updates[is_inside])
    return found.reshape(x.shape)


def _product(
    left: np.ndarray, right: np.ndarray, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> np.ndarray:
    """Compute `dot_general` as a batch of matrix products."""
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    dtype = preferred_element_type or np.result_type(left, right)

    def as_matrices(x: np.ndarray, batch: Axes, summed: Axes) -> tuple[np.ndarray, list[int]]:
        """The array as (batch, own, summed), and the lengths of the axes that are its own."""
        own = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, own, summed)]
        matrices = x.astype(dtype, copy=False).transpose([*batch, *own, *summed]).reshape(sizes)
        return matrices, [x.shape[axis] for axis in own]

    first, left_own = as_matrices(left, left_batch, left_summed)
    second, right_own = as_matrices(right, right_batch, right_summed)
    return np.reshape(first @ second.mT, [*(left.shape[axis] for axis in left_batch), *left_own, *right_own])


def _triangular_solve(
    a: np.ndarray, b: np.ndarray, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> np.ndarray:
    """Bring the system to the form L x = b with L lower triangular, and eliminate one column of L at a time."""
    solve = functools.partial(_triangular_solve, left_side=True, unit_diagonal=unit_diagonal)
    if not left_side:
        return solve(a, b.mT, lower=lower, transpose_a=not transpose_a).mT
    if transpose_a:
        return solve(a.mT, b, lower=not lower, transpose_a=False)
    if not lower:
        return solve(a[..., ::-1, ::-1], b[..., ::-1, :], lower=True, transpose_a=False)[..., ::-1, :]
    x = b.copy()
    for column in range(a.shape[-1]):
        if not unit_diagonal:
            x[..., column, :] /= a[..., column, [column]]
        x[..., column + 1 :, :] -= a[..., column + 1 :, [column]] * x[..., [column], :]
    return x


def _cholesky(x: np.ndarray, **_: Any) -> np.ndarray:
    """Factor as JAX does, which gives NaN for a matrix that is not positive definite, and values for the others."""
    try:
        return np.linalg.cholesky(x)
    except np.linalg.LinAlgError:
        return np.full_like(x, np.nan) if x.ndim == 2 else np.stack([_cholesky(each) for each in x])


def _sorted(*arrays: np.ndarray, dimension: int, num_keys: int, **_: Any) -> list[np.ndarray]:
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(each, order, dimension) for each in arrays]


def _reduced(function: np.ufunc, x: np.ndarray, *, axes: Axes, **_: Any) -> np.ndarray:
    return function.reduce(x, tuple(axes))


def _accumulated(function: np.ufunc, x: np.ndarray, *, axis: int, reverse: bool, **_: Any) -> np.ndarray:
    if reverse:
        return np.flip(function.accumulate(np.flip(x, axis), axis), axis)
    return function.accumulate(x, axis)


# Each of these primitives is one of NumPy's or SciPy's elementwise functions.
_SAME_NAME = "abs add ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh"
_ELEMENTWISE: dict[str, np.ufunc] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "add_any": np.add,
    "and": np.bitwise_and,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "bessel_i0e": special.i0e,
    "bessel_i1e": special.i1e,
    "digamma": special.digamma,
    "eq": np.equal,
    "erf": special.erf,
    "erf_inv": special.erfinv,
    "erfc": special.erfc,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lgamma": special.gammaln,
    "logistic": special.expit,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
_REDUCTIONS = {
    "and": np.bitwise_and,
    "max": np.maximum,
    "min": np.minimum,
    "or": np.bitwise_or,
    "prod": np.multiply,
    "sum": np.add,
}

OPERATIONS: dict[str, Operation] = {
    **_ELEMENTWISE,
    **{f"reduce_{name}": functools.partial(_reduced, each) for name, each in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_accumulated, _REDUCTIONS[name]) for name in ("max", "min", "prod", "sum")},
    **dict.fromkeys(["copy", "stage", "stop_gradient"], _unchanged),
    "argmax": lambda x, *, axes, **_: x.argmax(*axes),
    "argmin": lambda x, *, axes, **_: x.argmin(*axes),
    "broadcast_in_dim": _broadcast,
    "cholesky": _cholesky,
    "clamp": lambda low, x, high, **_: np.minimum(np.maximum(x, low), high),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "convert_element_type": _converted,
    "div": _quotient,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gathered,
    "integer_pow": lambda x, *, y, **_: x**y,
    "iota": _iota,
    "pad": _padded,
    "rem": _remainder,
    "reshape": _reshaped,
    "rev": lambda x, *, dimensions, **_: np.flip(x, dimensions),
    "rsqrt": lambda x, **_: 1 / np.sqrt(x),
    "scatter": functools.partial(_scattered, None),
    "scatter-add": functools.partial(_scattered, np.add),
    "select_n": _selected,
    "slice": _sliced,
    "sort": _sorted,
    "split": lambda x, *, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions, **_: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "tile": lambda x, *, reps, **_: np.tile(x, reps),
    "transpose": lambda x, *, permutation, **_: np.transpose(x, permutation),
    "triangular_solve": _triangular_solve,
    "unstack": lambda x, *, axis, **_: list(np.moveaxis(x, axis, 0)),
}
