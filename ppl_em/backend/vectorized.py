"""Operations of a pass, written so that XLA indices them into vector instructions on a CPU."""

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

_MAX_UNROLLED = 16  # An operation over at most this many entries is written out, so that it fuses into one loop.
_ROOT_HALF_BITS = np.sqrt(0.5).view(np.int64)  # These are the bits of √½, the least mantissa in `log`.
# These two add up to log 2. The first has so few bits that its product with an exponent is exact.
_LOG_TWO_HIGH = 6.93147180369123816490e-01
_LOG_TWO_LOW = 1.90821492927058770002e-10
# The Taylor series in `exp` and `log` stop at these powers, as the next terms are within float64's rounding error.
_EXP_DEGREE = 12
_LOG_DEGREE = 21
_LEAST_EXPONENT = -708  # Not far below this, exp x is too small to be a normal float64.
_MANTISSA_BITS = 52  # In a float64, the exponent's field lies above this many bits.


def fold(step: Callable[[T, Array, Any], T], start: T, items: Any, count: ArrayLike) -> T:
    """Fold `step(total, index, item)` over the first `count` entries of some arrays' leading axis.

    Each item is sliced one iteration ahead, as XLA does not vectorize code into which it has fused a dynamic slice.
    """

    def body(index: Array, carried: tuple[T, Any]) -> tuple[T, Any]:
        total, current = carried
        return step(total, index, current), item(items, index + 1)

    total, _ = jax.lax.fori_loop(0, count, body, (start, item(items, 0)))
    return total


def mapped(function: Callable[[Any], Array], items: Any) -> Array:
    """Map over the leading axis as `jax.lax.map` does, but slice each item one iteration ahead, as in `fold`."""

    def body(current: Any, index: Array) -> tuple[Any, Array]:
        return item(items, index + 1), function(current)

    indices = jnp.arange(len(jax.tree.leaves(items)[0]))
    _, results = jax.lax.scan(body, item(items, 0), indices)
    return results


def item(items: Any, index: ArrayLike) -> Any:
    """Take one entry from the leading axis of each array in a tree."""
    return jax.tree.map(lambda each: jax.lax.dynamic_index_in_dim(each, index, keepdims=False), items)


def largest(values: Array) -> Array:
    """Take the maximum over the first axis. Written out, a few entries fuse into one loop."""
    return functools.reduce(jnp.maximum, values) if len(values) <= _MAX_UNROLLED else values.max(0)


def product(matrix: Array, columns: Array) -> Array:
    """Compute `matrix @ columns` inside a loop.

    Written out, a small product fuses with its neighbours, and is not handed to another thread.
    """
    if len(columns) > _MAX_UNROLLED:
        return matrix @ columns
    return functools.reduce(jnp.add, [matrix[:, index, None] * columns[index] for index in range(len(columns))])


def running_totals(values: Array) -> Array:
    """Take the cumulative sums of finite values over the first axis.

    A product with a triangle of ones is quicker than XLA's own sum, unless the values are very many.
    """
    return np.tri(len(values)) @ values if len(values) <= _MAX_UNROLLED**2 else jnp.cumsum(values, 0)


def first_largest(values: Array) -> Array:
    """Find the position of the first maximum on the first axis."""
    if len(values) > _MAX_UNROLLED**2:
        return values.argmax(0).astype(jnp.int32)
    best = values[0]
    position = jnp.zeros(values.shape[1:])
    for index in range(1, len(values)):
        new_best = jnp.maximum(best, values[index])
        position = jnp.where(values[index] > best, float(index), position)
        best = new_best
    # XLA would repeat all this for each entry that uses the result, but it never repeats a division.
    # The divisor is 1 unless a value is NaN, and then it is large enough to make the position 0.
    divisor = jnp.where(jnp.isnan(best), 2.0 * len(values), 1.0)
    return (position / divisor).astype(jnp.int32)


@jax.jit
def _vectorized_exp(x: Array) -> Array:
    """Compute exp x, to rounding, for a float64 that is at most 0.

    XLA's own exponential divides, and guards against what cannot happen here.

    With x = e log 2 + r and |r| < 0.35, exp x = 2^e exp r.
    """
    exponent = jnp.floor(x * (1 / np.log(2)) + 0.5)
    r = x - exponent * _LOG_TWO_HIGH - exponent * _LOG_TWO_LOW
    series: Array = np.array(1 / math.factorial(_EXP_DEGREE))
    for power in reversed(range(_EXP_DEGREE)):
        series = series * r + 1 / math.factorial(power)
    # Adding 2^52 puts e and its bias of 1023 in the low bits, and the shift moves them to the exponent's field.
    bits = jax.lax.bitcast_convert_type(exponent + (2.0**52 + 1023), jnp.int64) << _MANTISSA_BITS
    return jnp.where(x < _LEAST_EXPONENT, 0.0, series * jax.lax.bitcast_convert_type(bits, jnp.float64))


@jax.jit
def _vectorized_log(x: Array) -> Array:
    """Compute log x, to rounding, for a positive normal float64. XLA's own calls the C library for each number.

    With x = m 2^e and m within a factor √2 of 1, log m = 2 atanh s for s = (m - 1) / (m + 1), and |s| < 0.18.
    """
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series: Array = np.zeros(())
    for power in range(_LOG_DEGREE, 0, -2):
        series = series * (s * s) + 2 / power
    return exponent * np.log(2) + s * series + 0 * x  # The last term passes NaN on.


def _numpy_exp(x: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(x, _LEAST_EXPONENT)) * (x >= _LEAST_EXPONENT)


exp, log = _vectorized_exp, _vectorized_log
# A trace keeps these two whole, by name, so that NumPy can use its own functions in their place.
NUMPY_EQUIVALENTS: dict[str, Callable[..., Any]] = {"_vectorized_exp": _numpy_exp, "_vectorized_log": np.log}
