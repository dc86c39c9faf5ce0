"""Random numbers inside compiled loops. On a CPU, JAX's own generator and Gamma draws take longer than a small pass."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import private, vectorized
from ppl_em.backend.arrays import Array

# These are the steps between SplitMix64's states: one for random bits, and another for the keys that are split off.
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_CHILD_STRIDE = np.uint64(0xD1342543DE82EF95)
# Each round of SplitMix64's mixing has a shift, in bits, and a multiplier.
_MIXING = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))
_LAST_SHIFT = 31  # The mixing ends with this shift, and no multiplier.


def _hashed(key: Array, counters: Any, stride: np.uint64) -> Array:
    """The outputs of SplitMix64 (Steele et al., 2014) at the positions `counters` in the key's stream."""
    bits = jax.lax.bitcast_convert_type(key, jnp.uint64) + (counters + np.uint64(1)) * stride
    for shift, multiplier in _MIXING:
        bits = (bits ^ (bits >> shift)) * multiplier
    return bits ^ (bits >> _LAST_SHIFT)


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape)


def _child_keys(key: Array, counters: Array) -> Any:
    return jax.lax.bitcast_convert_type(_hashed(key, counters, _CHILD_STRIDE), jnp.uint32)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Any:
    words = _hashed(key, _counters(shape), _STRIDE)
    highest_bits = words >> (64 - width)
    return highest_bits.astype(f"uint{width}")


@functools.cache
def _generator(define: Callable[..., Any]) -> Any:
    """Define the generator once, so that code that was compiled for its keys is found again."""
    return define(
        key_shape=(2,),
        seed=lambda seed: jax.lax.bitcast_convert_type(seed.astype(jnp.uint64), jnp.uint32),
        split=lambda key, shape: _child_keys(key, _counters(shape)),
        random_bits=_bits,
        fold_in=lambda key, index: _child_keys(key, jnp.asarray(index, jnp.uint64)),
        name="splitmix64",
        tag="mix",
    )


def quick_key(rng: np.random.Generator) -> Array:
    """Draw a SplitMix64 key, which any function of `jax.random` accepts under 64-bit JAX.

    If this release of JAX cannot define a new generator, the key is of its slower Threefry kind.
    """
    define = private.DEFINE_GENERATOR.get_or(None)
    generator = "threefry2x32" if define is None else _generator(define)
    return jax.random.wrap_key_data(rng.integers(2**32, size=2, dtype=np.uint32), impl=generator)  # type: ignore[arg-type]


def open_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draw uniform numbers that are never 0 or 1."""
    # JAX draws multiples of 2^-52 from [0, 1), so half a step keeps them off both ends.
    return jax.random.uniform(key, shape) + 2.0**-53


def log_gamma(key: Array, shape: Array) -> Array:
    """Draw the logs of unit-rate Gammas (Marsaglia and Tsang, 2000). They are -inf at a shape of 0, and NaN below.

    `shape` holds the Gammas' shape parameters. A Gamma(a) draw is a Gamma(a + 1) draw times U ** (1 / a), for a uniform
    U. That product is taken in logs, so it does not underflow at a tiny a.
    """
    if shape.ndim != 1:  # A short last axis is not vectorized.
        return log_gamma(key, shape.ravel()).reshape(shape.shape)
    d = shape + 2 / 3  # This is the paper's a - 1/3, for a = shape + 1.
    key, power_key = jax.random.split(key)
    is_valid = (shape >= 0) & (shape < np.inf)

    def attempt(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        key, draws = state
        key, normal_key, test_key = jax.random.split(key, 3)
        x = jax.random.normal(normal_key, d.shape)
        v = (1 + x / jnp.sqrt(9 * d)) ** 3
        log_ratio = x**2 / 2 + d * (1 - v + vectorized.log(v))
        is_accepted = (v > 0) & (vectorized.log(open_uniform(test_key, d.shape)) < log_ratio)
        return key, jnp.where((draws == 0) & is_accepted, d * v, draws)

    def is_unfinished(state: tuple[Any, jax.Array]) -> jax.Array:
        _, draws = state
        return (draws == 0).any()

    pending = jnp.where(is_valid, 0.0, np.nan)  # A zero marks an entry that has no accepted draw yet.
    _, draws = jax.lax.while_loop(is_unfinished, attempt, (key, pending))
    return vectorized.log(draws) + vectorized.log(open_uniform(power_key, d.shape)) / jnp.abs(shape)
