"""Operations of a pass, written so that XLA turns them into vector instructions on a CPU."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ppl_em.backend.arrays import Array

T = TypeVar("T")

_MAX_UNROLLED = 16
_ROOT_HALF_BITS = np.sqrt(0.5).view(np.int64)
_LOG_TWO = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # Any multiple of the first part is exact.


def fold(step: Callable[[T, Array, Any], T], start: T, items: Any, count: ArrayLike) -> T:
    """Fold `step(total, index, item)` over the first `count` entries of some arrays' leading axis.

    Each item is cut out a turn ahead. A slice that is fused into its consumer keeps that from being vectorized.
    """

    def body(index: Array, carried: tuple[T, Any]) -> tuple[T, Any]:
        return step(carried[0], index, carried[1]), item(items, index + 1)

    return jax.lax.fori_loop(0, count, body, (start, item(items, 0)))[0]


def mapped(function: Callable[[Any], Array], items: Any) -> Array:
    """`jax.lax.map`, with each item cut out a turn ahead."""
    turns = jnp.arange(len(jax.tree.leaves(items)[0]))
    return jax.lax.scan(lambda own, index: (item(items, index + 1), function(own)), item(items, 0), turns)[1]


def item(items: Any, index: ArrayLike) -> Any:
    return jax.tree.map(lambda each: jax.lax.dynamic_index_in_dim(each, index, keepdims=False), items)


def largest(values: Array) -> Array:
    """Over the first axis. Written out, a few entries fuse into one loop."""
    return functools.reduce(jnp.maximum, values) if len(values) <= _MAX_UNROLLED else values.max(0)


def product(matrix: Array, columns: Array) -> Array:
    """Inside a loop. Written out, a small one fuses with its neighbours, and is not handed to another thread."""
    if len(columns) > _MAX_UNROLLED:
        return matrix @ columns
    return functools.reduce(jnp.add, [matrix[:, index, None] * columns[index] for index in range(len(columns))])


def running_totals(values: Array) -> Array:
    """Over the first axis, of finite values. A product with a triangle is quicker than XLA's own, but for very many."""
    return np.tri(len(values)) @ values if len(values) <= _MAX_UNROLLED**2 else jnp.cumsum(values, 0)


def first_largest(values: Array) -> Array:
    """Its position on the first axis."""
    if len(values) > _MAX_UNROLLED**2:
        return values.argmax(0).astype(jnp.int32)
    best, position = values[0], jnp.zeros(values.shape[1:])
    for index in range(1, len(values)):
        best, position = jnp.maximum(best, values[index]), jnp.where(values[index] > best, float(index), position)
    # XLA would repeat all this for each entry that uses the result, but it never repeats a division.
    return (position / jnp.where(jnp.isnan(best), 2.0 * len(values), 1.0)).astype(jnp.int32)


def exp(x: Array) -> Array:
    """Of a float64 that is at most 0, to rounding. XLA's own divides, and guards against what cannot happen here.

    With x = e log 2 + r and |r| < 0.35, exp x = 2^e exp r.
    """
    exponent = jnp.floor(x * (1 / np.log(2)) + 0.5)
    r = x - exponent * _LOG_TWO[0] - exponent * _LOG_TWO[1]
    series: Array = np.array(1 / math.factorial(12))
    for power in range(11, -1, -1):
        series = series * r + 1 / math.factorial(power)
    bits = jax.lax.bitcast_convert_type(exponent + (2.0**52 + 1023), jnp.int64) << 52
    return jnp.where(x < -708, 0.0, series * jax.lax.bitcast_convert_type(bits, jnp.float64))


def log(x: Array) -> Array:
    """Of a positive normal float64, to rounding. XLA's own calls the C library for each number.

    With x = m 2^e and m within a factor √2 of 1, log m = 2 atanh s for s = (m - 1) / (m + 1), and |s| < 0.18.
    """
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series: Array = np.zeros(())
    for power in range(21, 0, -2):
        series = series * (s * s) + 2 / power
    return exponent * np.log(2) + s * series + 0 * x  # The last term passes NaN on.
