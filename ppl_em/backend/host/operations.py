"""JAX's primitives in NumPy. Each takes a primitive's inputs, and its parameters by name. The caller sets the dtype."""

import contextlib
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

FILL = GatherScatterMode.FILL_OR_DROP
_FEW_CELLS = 2**10  # Up to this many, one call of LAPACK for each matrix is quicker than a loop over the rows of all.


def _unchanged(x: np.ndarray, **_: Any) -> np.ndarray:
    return x


def converted(x: np.ndarray, new_dtype: np.dtype, **_: Any) -> np.ndarray:
    """Convert as XLA does. In an integer type, NaN becomes 0 and a float that is out of range is clipped."""
    if x.dtype.kind != "f" or np.dtype(new_dtype).kind not in "iu":
        return x.astype(new_dtype)
    limits = np.iinfo(new_dtype)
    found = np.nan_to_num(x).astype(new_dtype)
    return np.where(x >= limits.max, limits.max, np.where(x <= limits.min, limits.min, found))


def _inverse_root(x: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(x)


def _one_minus_square(x: np.ndarray) -> np.ndarray:
    return (1 - x) * (1 + x)


def _clamped(low: np.ndarray, x: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(x, low), high)


def _polygamma(order: np.ndarray, x: np.ndarray) -> np.ndarray:
    return special.polygamma(order.astype(int), x).astype(x.dtype)


def _remainder(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y))


def whole_quotient(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Divide integers as XLA does. The quotient is rounded towards zero, and has all bits set if `y` is zero."""
    floor = x // y
    is_negative_fraction = (x % y != 0) & ((x < 0) != (y < 0))
    towards_zero = floor + is_negative_fraction
    return np.where(y == 0, ~np.zeros_like(x), towards_zero)


def selected(which: np.ndarray, *cases: np.ndarray, **_: Any) -> np.ndarray:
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
    if mode is FILL and is_outside.any():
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


def gathered_cells(shape: Axes, indices: np.ndarray, **params: Any) -> np.ndarray:
    """The flat position of each cell that a gather reads from an array of this shape, or -1 if it reads none."""
    return _gathered(np.arange(math.prod(shape)).reshape(shape), indices, fill_value=-1, **params)


def scattered_cells(
    shape: Axes, of_updates: Axes, indices: np.ndarray, *, dimension_numbers: Any, mode: GatherScatterMode, **_: Any
) -> np.ndarray:
    """The flat position of the cell that each update goes to, which is the one that a gather would read."""
    numbers = dimension_numbers
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window_sizes = iter(of_updates[axis] for axis in numbers.update_window_dims)
    return gathered_cells(
        shape,
        indices,
        dimension_numbers=GatherDimensionNumbers(*numbers),  # The two records have the same fields, by other names.
        slice_sizes=[1 if axis in dropped else next(window_sizes) for axis in range(len(shape))],
        mode=mode if mode is GatherScatterMode.CLIP else FILL,
    ).ravel()


def combined_at(combine: np.ufunc | None, x: np.ndarray, cells: np.ndarray, updates: np.ndarray) -> np.ndarray:
    """Combine each update with its cell. If `combine` is None, overwrite the cell."""
    found = np.empty(x.size + 1, x.dtype)  # The spare cell takes the updates that are dropped.
    found[:-1] = x.ravel()
    if combine is None:
        found[cells] = updates.ravel()
    else:
        combine.at(found, cells, updates.ravel())
    return found[:-1].reshape(x.shape)


def _scattered(
    combine: np.ufunc | None, x: np.ndarray, indices: np.ndarray, updates: np.ndarray, **params: Any
) -> np.ndarray:
    return combined_at(combine, x, scattered_cells(x.shape, updates.shape, indices, **params), updates)


def _triangular_solve(
    a: np.ndarray, b: np.ndarray, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> np.ndarray:
    """Bring the system to the form U x = b, with U upper triangular, and solve that."""
    if not left_side:
        b, transpose_a = b.mT, not transpose_a
    if transpose_a:
        a, lower = a.mT, not lower
    if lower:
        x = _back_substituted(a[..., ::-1, ::-1], b[..., ::-1, :], unit_diagonal)[..., ::-1, :]
    else:
        x = _back_substituted(a, b, unit_diagonal)
    return x if left_side else x.mT


def _back_substituted(a: np.ndarray, b: np.ndarray, unit_diagonal: bool) -> np.ndarray:
    """Solve with the upper triangle of `a`."""
    size = a.shape[-1]
    if not unit_diagonal and b.size <= _FEW_CELLS:
        # LAPACK finds nothing to pivot in an upper triangle, so this is the same substitution in one call.
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.solve(np.where(_upper_triangle(size), a, 0), b)
    x = b.copy()
    for row in reversed(range(size)):
        if not unit_diagonal:
            x[..., row, :] /= a[..., row, row, None]
        x[..., :row, :] -= a[..., :row, row, None] * x[..., row, None, :]
    return x


@functools.cache
def _upper_triangle(size: int) -> np.ndarray:
    return ~np.tri(size, k=-1, dtype=bool)


def _cholesky(x: np.ndarray, **_: Any) -> np.ndarray:
    """Factor as JAX does, which gives NaN for a matrix that is not positive definite, and values for the others."""
    try:
        return np.linalg.cholesky(x)
    except np.linalg.LinAlgError:
        return np.full_like(x, np.nan) if x.ndim == 2 else np.stack([_cholesky(each) for each in x])


def _sorted(*arrays: np.ndarray, dimension: int, num_keys: int, **_: Any) -> list[np.ndarray]:
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(each, order, dimension) for each in arrays]


def _accumulated(function: np.ufunc, x: np.ndarray, *, axis: int, reverse: bool, **_: Any) -> np.ndarray:
    if reverse:
        return np.flip(function.accumulate(np.flip(x, axis), axis), axis)
    return function.accumulate(x, axis)


# Each of these primitives works cell by cell, and takes no parameters.
_SAME_NAME = "abs add ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh"
ELEMENTWISE: dict[str, Operation] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "acos": np.arccos,
    "acosh": np.arccosh,
    "add_any": np.add,
    "and": np.bitwise_and,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "bessel_i0e": special.i0e,
    "bessel_i1e": special.i1e,
    "clamp": _clamped,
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
    "log2": np.log2,
    "logistic": special.expit,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "one_minus_square": _one_minus_square,
    "or": np.bitwise_or,
    "polygamma": _polygamma,
    "rem": _remainder,
    "rsqrt": _inverse_root,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
REDUCTIONS = {
    "and": np.bitwise_and,
    "max": np.maximum,
    "min": np.minimum,
    "or": np.bitwise_or,
    "prod": np.multiply,
    "sum": np.add,
}

OPERATIONS: dict[str, Operation] = {
    **{f"cum{name}": functools.partial(_accumulated, REDUCTIONS[name]) for name in ("max", "min", "prod", "sum")},
    **dict.fromkeys(["copy", "stage", "stop_gradient"], _unchanged),
    "argmax": lambda x, *, axes, **_: x.argmax(*axes),
    "argmin": lambda x, *, axes, **_: x.argmin(*axes),
    "broadcast_in_dim": _broadcast,
    "cholesky": _cholesky,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "convert_element_type": converted,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gathered,
    "iota": _iota,
    "pad": _padded,
    "reshape": _reshaped,
    "rev": lambda x, *, dimensions, **_: np.flip(x, dimensions),
    "scatter": functools.partial(_scattered, None),
    "scatter-add": functools.partial(_scattered, np.add),
    "select_n": selected,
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
