"""Evaluate a jaxpr with NumPy and SciPy, in float64.

Compiling the model a second time would add a third to a small fit, and again for each new number of rows. So the
common operations are done by NumPy, and only the rest by JAX.
"""

import functools
import operator
import string
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.lax import GatherScatterMode
from scipy import special

from ppl_em.backend import jit_cold, private

_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call"}
_interpreters: weakref.WeakKeyDictionary[Any, "Interpreter"] = weakref.WeakKeyDictionary()


def needed(jaxpr: Any) -> list[Any]:
    """The equations that the results depend on, in order."""
    wanted, kept = set(_variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(equation.outvars):
            kept.append(equation)
            wanted.update(_variables(equation.invars))
    return kept[::-1]


class Interpreter:
    """What each equation needs is worked out once, as a fit calls the same jaxpr several times."""

    def __init__(self, jaxpr: Any) -> None:
        equations = needed(jaxpr)
        last_use = {variable: equation for equation in equations for variable in _variables(equation.invars)}
        last_use |= dict.fromkeys(_variables(jaxpr.outvars))
        self._inputs, self._outputs = [*jaxpr.constvars, *jaxpr.invars], list(map(_reader, jaxpr.outvars))
        self._steps = [
            (
                _operation(e),
                list(map(_reader, e.invars)),
                e.outvars,
                {v for v in _variables(e.invars) if last_use[v] is e},
            )
            for e in equations
        ]

    @np.errstate(all="ignore")
    def __call__(self, *arguments: Any) -> list[Any]:
        """`arguments` begin with the constants."""
        values = dict(zip(self._inputs, arguments, strict=True))
        for operation, readers, results, spent in self._steps:
            values.update(zip(results, operation(*[read(values) for read in readers]), strict=True))
            for variable in spent:
                del values[variable]
        return [read(values) for read in self._outputs]


def _reader(atom: Any) -> Callable[[dict[Any, Any]], Any]:
    dtype = _widened(atom.aval.dtype) if _is_plain(atom) else None
    if private.is_literal(atom):
        return lambda _: atom.val if dtype is None else np.asarray(atom.val, dtype)
    return operator.itemgetter(atom) if dtype is None else lambda values: np.asarray(values[atom], dtype)


def _operation(equation: Any) -> Callable[..., Sequence[Any]]:
    kind, params = equation.primitive.name, equation.params
    if kind in _CALLS:
        return _called(params.get("jaxpr") or params["call_jaxpr"])
    if kind == "cond":
        return lambda index, *inputs: _called(params["branches"][index])(*inputs)
    is_plain = all(map(_is_plain, [*equation.invars, *equation.outvars]))
    if is_plain and kind in _ELEMENTWISE:
        return lambda *inputs: [_ELEMENTWISE[kind](*inputs)]

    def results(*inputs: Any) -> Sequence[Any]:
        if is_plain and kind in _WITH_PARAMETERS and (found := _WITH_PARAMETERS[kind](params, *inputs)) is not None:
            return [found]
        typed = [x.astype(v.aval.dtype) if _is_plain(v) else x for x, v in zip(inputs, equation.invars, strict=True)]
        found = _compiled(equation.primitive, tuple(params.items()))(*typed)
        return found if equation.primitive.multiple_results else [found]

    return results


def _called(closed: Any) -> Callable[..., Sequence[Any]]:
    """JAX keeps the jaxprs of its own functions, so most are met again."""
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    if jaxpr not in _interpreters:
        _interpreters[jaxpr] = Interpreter(jaxpr)
    return functools.partial(_interpreters[jaxpr], *constants)


@functools.lru_cache(maxsize=256)
def _compiled(primitive: Any, params: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    return jit_cold(lambda *inputs: primitive.bind(*inputs, **dict(params)))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not private.is_literal(atom)]


def _is_plain(atom: Any) -> bool:
    """A random key or a complex number is not, and is left to JAX."""
    dtype = getattr(atom.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind != "c"


@functools.cache
def _widened(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float64) if jax.dtypes.issubdtype(dtype, np.floating) else dtype


def _broadcast(params: Any, x: np.ndarray) -> np.ndarray:
    lengths = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
    x = x.reshape([lengths.get(axis, 1) for axis in range(len(params["shape"]))])
    return x if x.shape == params["shape"] else np.broadcast_to(x, params["shape"])


def _along(axis: int, ndim: int, length: int) -> np.ndarray:
    return np.arange(length).reshape([-1 if each == axis else 1 for each in range(ndim)])


def _gather(params: Any, operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    ndim = indices.ndim - 1 + len(numbers.offset_dims)
    whole_rows = tuple(range(indices.ndim - 1, ndim)), (0,), (0,), (), ()
    if numbers == whole_rows and sizes[1:] == operand.shape[1:] and ((indices >= 0) & (indices < len(operand))).all():
        return operand[indices[..., 0]]
    batch_axes = [axis for axis in range(ndim) if axis not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    index: list[Any] = [0] * operand.ndim
    for axis, place in zip((a for a in range(operand.ndim) if a not in dropped), numbers.offset_dims, strict=True):
        index[axis] = _along(place, ndim, sizes[axis])
    for axis, source in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
        index[axis] = _along(batch_axes[source], ndim, operand.shape[axis])
    is_inside = np.expand_dims(np.ones(indices.shape[:-1], bool), numbers.offset_dims)
    for position, axis in enumerate(numbers.start_index_map):
        start = np.expand_dims(indices[..., position].astype(np.int64), numbers.offset_dims)
        clipped = np.clip(start, 0, operand.shape[axis] - sizes[axis])
        index[axis], is_inside = index[axis] + clipped, is_inside & (clipped == start)
    fills = params["mode"] is GatherScatterMode.FILL_OR_DROP
    found = operand[tuple(index)]
    return np.where(is_inside, found, params["fill_value"] if fills else found)


def _dot(params: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    contracted, batch = params["dimension_numbers"]
    first, second = list(string.ascii_lowercase[: left.ndim]), list(string.ascii_uppercase[: right.ndim])
    for i, j in [*zip(*contracted, strict=True), *zip(*batch, strict=True)]:
        second[j] = first[i]
    kept = [first[i] for i in batch[0]] + [c for c in first + second if (c in first) != (c in second)]
    wide = _widened(params["preferred_element_type"] or left.dtype)
    return np.einsum(f"{''.join(first)},{''.join(second)}->{''.join(kept)}", left.astype(wide), right.astype(wide))


def _cholesky(_: Any, matrices: np.ndarray) -> np.ndarray | None:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:  # JAX gives NaN for the matrices at fault.
        return None


def _triangular_solve(params: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    is_flipped = params["transpose_a"] == params["left_side"]
    a, x = a.mT if is_flipped else a, np.array(b if params["left_side"] else b.mT)
    size, is_lower = a.shape[-1], params["lower"] != is_flipped
    for i in range(size) if is_lower else reversed(range(size)):
        solved = slice(i) if is_lower else slice(i + 1, None)
        x[..., i, :] -= np.einsum("...j,...jk->...k", a[..., i, solved], x[..., solved, :])
        x[..., i, :] /= 1.0 if params["unit_diagonal"] else a[..., i, i, None]
    return x if params["left_side"] else x.mT


def _pad(params: Any, x: np.ndarray, value: np.ndarray) -> np.ndarray | None:
    widths = np.reshape(params["padding_config"], (-1, 3))
    is_simple = x.ndim and (widths >= 0).all() and not widths[:, 2].any()
    return np.pad(x, widths[:, :2], constant_values=value) if is_simple else None


def _reduction(function: np.ufunc) -> Callable[..., np.ndarray]:
    return lambda params, x: function.reduce(x, tuple(params["axes"]))


def _cumulative(function: np.ufunc) -> Callable[..., np.ndarray | None]:
    return lambda params, x: None if params["reverse"] else function.accumulate(x, params["axis"])


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "add", "ceil", "floor", "sign", "sqrt", "square")},
    **{name: getattr(np, name) for name in ("cos", "exp", "expm1", "log", "log1p", "sin", "tanh")},
    **{name: getattr(operator, name) for name in ("eq", "ge", "gt", "le", "lt", "mul", "ne", "neg", "pow", "sub")},
    **{name: getattr(special, name) for name in ("erf", "erfc")},
    **dict.fromkeys(["convert_element_type", "copy", "stop_gradient"], np.asarray),
    "and": np.bitwise_and,
    "bessel_i0e": special.i0e,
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

# A None leaves that case to JAX.
_WITH_PARAMETERS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "cholesky": _cholesky,
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "cumprod": _cumulative(np.multiply),
    "cumsum": _cumulative(np.add),
    "dot_general": _dot,
    "gather": _gather,
    "integer_pow": lambda p, x: x ** p["y"],
    "iota": lambda p: np.broadcast_to(_along(p["dimension"], len(p["shape"]), p["shape"][p["dimension"]]), p["shape"]),
    "pad": _pad,
    "platform_index": lambda p: p["platforms"].index(None) if None in p["platforms"] else None,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reshape": lambda p, x: (x if p["dimensions"] is None else x.transpose(p["dimensions"])).reshape(p["new_sizes"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "slice": lambda p, x: x[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))],
    "squeeze": lambda p, x: x.squeeze(p["dimensions"]),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "triangular_solve": _triangular_solve,
}
