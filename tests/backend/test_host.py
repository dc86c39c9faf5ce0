"""NumPy gives what XLA gives, for each operation that is run on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import solve_triangular

from ppl_em.backend import host, jit_cold, on_host

X = np.random.default_rng(1).normal(size=(4, 4))
CODES = np.array([2, 0, 3, 1])
EDGES = np.array([np.nan, -np.inf, np.inf, -2.5, -1.0, 0.0, 0.5, 1.0, 1e30])
BY_CELL = "abs atan atanh ceil cos cosh exp exp2 expm1 floor log log1p logistic rsqrt sign sin sinh sqrt square tanh"

FUNCTIONS = {
    "cells": lambda x, i: [getattr(lax, name)(EDGES[:-1] * jnp.sign(x[0, 0])) for name in BY_CELL.split()],
    "special": lambda x, i: [f(jnp.tanh(x)) for f in (special.gammaln, special.digamma, special.erfinv, special.i1e)],
    "pairs": lambda x, i: [f(EDGES[:, None], x[0]) for f in (jnp.maximum, jnp.fmod, jnp.arctan2, jnp.less_equal)],
    "integers": lambda x, i: [
        f(i[:, None] - 2, i[None] - 1) for f in (lax.div, lax.rem, jnp.floor_divide, lax.bitwise_xor)
    ],
    "casts": lambda x, i: [(EDGES * x[0, 0]).astype(each) for each in (int, np.int8, np.uint8, bool, np.float32)],
    "choices": lambda x, i: (lax.select_n(i.astype(np.int32) % 3, *x[:3]), jnp.where(x > 0, x, 2), x.clip(0, 1)),
    "gathers": lambda x, i: (x[i], x[i, i[::-1]], x[:, i], x[i[:, None], 1:3], jnp.take_along_axis(x, i[:, None], 1)),
    "outside": lambda x, i: [x.at[3 * i - 4].get(mode=mode) for mode in ("clip", "fill")],
    "batched": lambda x, i: jax.vmap(lambda row, k: (row[k], lax.dynamic_slice(row, [k], [2]), row.at[k].set(7)))(x, i),
    "scatters": lambda x, i: (x.at[i // 2, 1].add(x[0]), x.at[:, 2 * i].set(x), x.at[2 * i].add(1, mode="clip")),
    "windows": lambda x, i: (x[i[0]], lax.dynamic_slice(x, i[:2], (3, 2)), lax.dynamic_update_slice(x, x[:2], i[2:])),
    "layout": lambda x, i: (x[::-2].T, jnp.tile(x, (2, 1)), jnp.split(x, [1], 1), jnp.stack([*x], 1), jnp.eye(3, k=1)),
    "pads": lambda x, i: lax.pad(x, 9.0, [(1, -2, 1), (-1, 2, 0)]),
    "products": lambda x, i: (jnp.einsum("ij,kj,k->ki", x, x, i), jnp.einsum("bi,bj->bji", x, x), i @ i),
    "reductions": lambda x, i: (x.max(0), x.prod(), (x > 0).any(1), x.argmin(1), x.argsort(0), jnp.sort(x)),
    "cumulative": lambda x, i: (lax.cumsum(x, 1, reverse=True), lax.cummax(x), jnp.cumprod(x, 1)),
    "cholesky": lambda x, i: jnp.linalg.cholesky(x[..., None] * x[:, None] + jnp.eye(4)),
    "solves": lambda x, i: [solve_triangular(x, x.T, trans=t, lower=low) for t in (0, 1) for low in (False, True)],
    "from the right": lambda x, i: lax.linalg.triangular_solve(x, x[:2], lower=True, unit_diagonal=True),
    "nonzero": lambda x, i: (jnp.nonzero(x > 0, size=5), jnp.tril_indices(3, -1)),
    "gradient": lambda x, i: jax.grad(lambda x: jax.nn.log_softmax(x[i, ::2]).prod())(x),
}


def assert_as_compiled(found, function, *arguments):
    expected = jit_cold(function)(*arguments)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(ours, np.ndarray)
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14, strict=True)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_operation(name, monkeypatch):
    monkeypatch.setattr(host, "jit_cold", lambda _: lambda *_: pytest.fail("It was compiled."))
    with jax.enable_x64():
        assert_as_compiled(on_host(FUNCTIONS[name])(X, CODES), FUNCTIONS[name], X, CODES)


@pytest.mark.parametrize(
    "function",
    [jnp.linalg.eigvalsh, lambda x: jnp.linalg.cholesky(jnp.stack([x @ x.T, -jnp.eye(4)])), lambda x: abs(1j * x)],
    ids=["an unknown operation", "a matrix with no root", "complex numbers"],
)
def test_what_numpy_cannot_do_is_compiled(function):
    with jax.enable_x64():
        assert_as_compiled(on_host(function)(X), function, X)


def test_a_result_is_no_view_of_an_argument():
    with jax.enable_x64():
        assert not np.shares_memory(on_host(lambda x: x.T)(X), X)
