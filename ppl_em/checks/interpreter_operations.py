"""The operations of the witness's interpreter, in float64. They share no code with `backend/host/`."""

import functools
import operator
import string
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.lax import GatherScatterMode
from scipy import special


@functools.cache
def widened(dtype: np.dtype) -> np.dtype:
    """The type in which a value is computed: float64 for any float."""
    return np.dtype(np.float64) if jax.dtypes.issubdtype(dtype, np.floating) else dtype


def _broadcast(params: Any, x: np.ndarray) -> np.ndarray:
    lengths = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
    x = x.reshape([lengths.get(axis, 1) for axis in range(len(params["shape"]))])
    return x if x.shape == params["shape"] else np.broadcast_to(x, params["shape"])


def _along(axis: int, ndim: int, length: int) -> np.ndarray:
    """The indices up to `length`, lying along one of `ndim` axes."""
    return np.arange(length).reshape([-1 if each == axis else 1 for each in range(ndim)])


def _gather(params: Any, operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """XLA's gather, as one NumPy index for each axis. A slice out of bounds is filled or clipped, by the mode."""
    numbers = params["dimension_numbers"]
    sizes = params["slice_sizes"]
    ndim = indices.ndim - 1 + len(numbers.offset_dims)
    # These are the dimension numbers of `operand[indices]`, which NumPy does directly.
    whole_rows = tuple(range(indices.ndim - 1, ndim)), (0,), (0,), (), ()
    if numbers == whole_rows and sizes[1:] == operand.shape[1:] and ((indices >= 0) & (indices < len(operand))).all():
        return operand[indices[..., 0]]
    batch_axes = [axis for axis in range(ndim) if axis not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    index: list[Any] = [0] * operand.ndim
    sliced_axes = [axis for axis in range(operand.ndim) if axis not in dropped]
    for axis, place in zip(sliced_axes, numbers.offset_dims, strict=True):
        index[axis] = _along(place, ndim, sizes[axis])
    for axis, source in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
        index[axis] = _along(batch_axes[source], ndim, operand.shape[axis])
    is_inside = np.expand_dims(np.ones(indices.shape[:-1], bool), numbers.offset_dims)
    for position, axis in enumerate(numbers.start_index_map):
        start = np.expand_dims(indices[..., position].astype(np.int64), numbers.offset_dims)
        clipped = np.clip(start, 0, operand.shape[axis] - sizes[axis])
        index[axis] = index[axis] + clipped
        is_inside = is_inside & (clipped == start)
    fills = params["mode"] is GatherScatterMode.FILL_OR_DROP
    found = operand[tuple(index)]
    return np.where(is_inside, found, params["fill_value"] if fills else found)


def _dot(params: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    contracted, batch = params["dimension_numbers"]
    # Each axis gets a letter for `einsum`, and axes that are paired share one.
    first = list(string.ascii_lowercase[: left.ndim])
    second = list(string.ascii_uppercase[: right.ndim])
    for i, j in [*zip(*contracted, strict=True), *zip(*batch, strict=True)]:
        second[j] = first[i]
    unpaired = [letter for letter in first + second if (letter in first) != (letter in second)]
    kept = [first[i] for i in batch[0]] + unpaired
    wide = widened(params["preferred_element_type"] or left.dtype)
    return np.einsum(f"{''.join(first)},{''.join(second)}->{''.join(kept)}", left.astype(wide), right.astype(wide))


def _cholesky(_: Any, matrices: np.ndarray) -> np.ndarray | None:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:  # JAX gives NaN for the matrices at fault.
        return None


def _triangular_solve(params: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solve by substitution. A system with the matrix on the right is transposed to one with it on the left."""
    # Either `transpose_a` or a matrix on the right transposes `a`, and the two together cancel.
    is_flipped = params["transpose_a"] == params["left_side"]
    if is_flipped:
        a = a.mT
    x = np.array(b if params["left_side"] else b.mT)
    size = a.shape[-1]
    is_lower = params["lower"] != is_flipped
    order = range(size) if is_lower else reversed(range(size))
    for i in order:
        solved = slice(i) if is_lower else slice(i + 1, None)
        x[..., i, :] -= np.einsum("...j,...jk->...k", a[..., i, solved], x[..., solved, :])
        x[..., i, :] /= 1.0 if params["unit_diagonal"] else a[..., i, i, None]
    return x if params["left_side"] else x.mT


def _pad(params: Any, x: np.ndarray, value: np.ndarray) -> np.ndarray | None:
    widths = np.reshape(params["padding_config"], (-1, 3))
    # Each axis has three widths: before, after, and between its entries. NumPy can neither crop nor pad between.
    is_simple = x.ndim and (widths >= 0).all() and not widths[:, 2].any()
    return np.pad(x, widths[:, :2], constant_values=value) if is_simple else None


def _iota(params: Any) -> np.ndarray:
    axis = params["dimension"]
    shape = params["shape"]
    return np.broadcast_to(_along(axis, len(shape), shape[axis]), shape)


def _reshape(params: Any, x: np.ndarray) -> np.ndarray:
    if params["dimensions"] is not None:
        x = x.transpose(params["dimensions"])
    return x.reshape(params["new_sizes"])


def _slice(params: Any, x: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _reduction(function: np.ufunc) -> Callable[..., np.ndarray]:
    return lambda params, x: function.reduce(x, tuple(params["axes"]))


def _cumulative(function: np.ufunc) -> Callable[..., np.ndarray | None]:
    return lambda params, x: None if params["reverse"] else function.accumulate(x, params["axis"])


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "add", "ceil", "floor", "sign", "sqrt", "square")},
    **{name: getattr(np, name) for name in ("cos", "exp", "expm1", "log", "log1p", "sin", "tanh")},
    **{name: getattr(operator, name) for name in ("eq", "ge", "gt", "le", "lt", "mul", "ne", "neg", "pow", "sub")},
    **{name: getattr(special, name) for name in ("erf", "erfc")},
    # The interpreter casts each value to its variable's type as it reads it, so a conversion does nothing here.
    **dict.fromkeys(["convert_element_type", "copy", "stop_gradient"], np.asarray),
    "and": np.bitwise_and,
    "bessel_i0e": special.i0e,
    # JAX rounds an integer quotient towards zero, and NumPy rounds it down.
    "div": lambda x, y: x / y if x.dtype.kind == "f" else (x - np.fmod(x, y)) // y,
    "is_finite": np.isfinite,
    "lgamma": special.gammaln,
    "logistic": special.expit,
    "max": np.maximum,
    "min": np.minimum,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": lambda which, *cases: np.where(which, *cases[::-1]) if len(cases) == 2 else np.choose(which, cases),
    "xor": np.bitwise_xor,
}

# Each takes the equation's parameters and then its inputs. It returns None to leave a case to JAX.
WITH_PARAMETERS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "cholesky": _cholesky,
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "cumprod": _cumulative(np.multiply),
    "cumsum": _cumulative(np.add),
    "dot_general": _dot,
    "gather": _gather,
    "integer_pow": lambda p, x: x ** p["y"],
    "iota": _iota,
    "pad": _pad,
    # This takes the default branch, whose platform is None. If there is none, JAX chooses.
    "platform_index": lambda p: p["platforms"].index(None) if None in p["platforms"] else None,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reshape": _reshape,
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "slice": _slice,
    "squeeze": lambda p, x: x.squeeze(p["dimensions"]),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "triangular_solve": _triangular_solve,
}
