"""NumPy gives what XLA gives, for each operation that is run on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import solve_triangular

from ppl_em.backend import jit_cold, on_host, pytree, switch, vectorized

X = np.random.default_rng(1).normal(size=(4, 4))
CODES = np.array([2, 0, 3, 1])
EDGES = np.array([np.nan, -np.inf, np.inf, -2.5, -1.0, 0.0, 0.5, 1.0, 1e30])
BY_CELL = "abs atan atanh ceil cos cosh exp exp2 expm1 floor log log1p logistic rsqrt sign sin sinh sqrt square tanh"

FUNCTIONS = {
    "cells": lambda x, i: [getattr(lax, name)(EDGES[:-1] * jnp.sign(x[0, 0])) for name in BY_CELL.split()],
    "special": lambda x, i: [f(jnp.tanh(x)) for f in (special.gammaln, special.digamma, special.erfinv, special.i1e)],
    "inverses": lambda x, i: [f(jnp.tanh(x)) for f in (jnp.arccos, jnp.arcsin, jnp.arcsinh, jnp.arccosh, jnp.log2)],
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
    "repeats": lambda x, i: [f(jnp.broadcast_to(x[0], (3, 4)), 0) for f in (jnp.sum, jnp.prod, jnp.max, jnp.cumsum)],
    "units": lambda x, i: (x[:1].T @ x[:1], x[:1] @ x[:, :1], x[:1, :1][i], x[0, 0] * 1 + 0, x[:0].sum(0), x[:0] + 1),
    "powers": lambda x, i: (x**2, x**-3, jnp.abs(x) ** x, jnp.abs(x) ** i, i**3, special.polygamma(1, jnp.abs(x))),
    "own series": lambda x, i: (vectorized.exp(-jnp.abs(EDGES) * jnp.abs(x[0, 0])), vectorized.log(x**2)),
    "scans": lambda x, i: [
        lax.scan(lambda total, row: (total * row + x[0], (total, i)), x[1], x[:length], reverse=reverse)
        for length in (1, 4)
        for reverse in (False, True)
    ],
    "loops": lambda x, i: lax.fori_loop(0, i[2], lambda k, y: lax.map(lambda row: row * x[k] + y[0, k], y), x),
    "batched loops": lambda x, i: jax.vmap(lambda row: lax.fori_loop(0, i[0], lambda k, y: y * row[k], row))(x),
    "branches": lambda x, i: [lax.switch(k, [jnp.sin, lambda y: y * x[0], jnp.ones_like], x) for k in (*i, 1)],
    "gradient": lambda x, i: jax.grad(lambda x: jax.nn.log_softmax(x[i, ::2]).prod())(x),
}


def never_compiled(function):
    return on_host(function, otherwise=lambda _: lambda *_: pytest.fail("It was compiled."))


def assert_as_compiled(found, function, *arguments):
    expected = jit_cold(function)(*arguments)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(ours, np.ndarray)
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14, strict=True)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_operation(name):
    with jax.enable_x64():
        assert_as_compiled(never_compiled(FUNCTIONS[name])(X, CODES), FUNCTIONS[name], X, CODES)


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


def _moves(rng, a, b, axis):
    return [
        lambda: jnp.broadcast_to(jnp.expand_dims(a, axis), (*a.shape[:axis], 3, *a.shape[axis:])),
        lambda: a.transpose(rng.permutation(a.ndim)),
        lambda: a.reshape(1, *a.shape[::-1]),
        lambda: lax.slice_in_dim(jnp.flip(a, axis), 0, None, 2, axis),
        lambda: jnp.concatenate([a, jnp.ones_like(a), a * b.mean()], axis),
        lambda: jnp.stack([a, -a], axis),
        lambda: lax.pad(a, b.max(), [(rng.integers(-1, 2), 1, rng.integers(2)) for _ in a.shape]),
        lambda: jnp.where(a > 0.01 + a.mean(axis, keepdims=True), a, a.max(0) * b.min()),
        lambda: jnp.tensordot(a, jnp.tanh(a), (axis, axis)),
        lambda: a[..., None, :] @ jnp.ones_like(a)[..., None],
        lambda: jnp.take(a, rng.integers(-5, 6, (2, 1)), axis, fill_value=0.5),
        lambda: lax.dynamic_slice_in_dim(a, b.argmax(), max(a.shape[axis] - 2, 1), axis),
        lambda: jnp.tanh(a.sum(axis)),
    ]


def random_program(seed):
    """A chain of moves, products and reductions on arrays with axes of length 1 and broadcast axes."""

    def program(x):
        rng = np.random.default_rng(seed)
        found = [x, x[0], x[:1, :3], x[0, 0]]
        for _ in range(14):
            a, b = (found[rng.integers(len(found))] for _ in range(2))
            a = a.ravel()[:6] if a.size > 100 or a.ndim > 3 else a
            a = a if a.ndim else a[None]
            axis = int(rng.integers(a.ndim))
            moves = _moves(rng, a, b, axis)
            found.append(moves[rng.integers(len(moves))]())
        return found

    return lambda x: (program(x), jax.grad(lambda x: sum(jnp.sin(each).sum() for each in program(x)))(x))


@pytest.mark.parametrize("seed", range(8))
def test_views_of_views_are_right(seed):
    with jax.enable_x64():
        found = never_compiled(random_program(seed))(X)
        for ours, theirs in zip(*map(jax.tree.leaves, (found, jit_cold(random_program(seed))(X))), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, strict=True)


@pytree
class Record:
    array: jax.Array


def test_what_is_kept_of_one_record_is_not_used_for_another():
    function = never_compiled(lambda first, second, x: jnp.exp(first.array) * second.array + x)
    with jax.enable_x64():
        one, two = (Record(jnp.asarray(each)) for each in (X, 2 * X))
        for first, second in [(one, one), (two, one), (one, two), (one, one)]:
            np.testing.assert_allclose(function(first, second, X), np.exp(first.array) * second.array + X)


def test_a_record_of_arrays_that_can_change_is_read_each_time():
    function, record = never_compiled(lambda record: record.array.sum()), Record(np.ones(3))
    with jax.enable_x64():
        assert function(record) == 3
        record.array[0] = 5
        assert function(record) == 7


def test_a_switch_gives_the_same_on_as_off():
    function = never_compiled(lambda x, power: jnp.where(power > 0, x**power, x + power))
    with jax.enable_x64():
        np.testing.assert_allclose([function(X, switch(each)) for each in (0, 2, 0)], [X, X**2, X])


def test_a_long_search_is_compiled_after_the_same_number_of_calls_each_time():
    calls = []

    def otherwise(function):
        return lambda *arguments: calls.append(1) or function(*arguments)

    function = on_host(lambda record, x: jnp.sin(record.array * x).sum(), otherwise=otherwise, may_go_on=True)
    num_compiled = []
    with jax.enable_x64():
        for _ in range(2):
            record = Record(jnp.ones(2**17))
            calls.clear()
            for _ in range(40):
                function(record, 0.5)
            num_compiled.append(len(calls))
    assert 0 < num_compiled[0] == num_compiled[1] < 40
