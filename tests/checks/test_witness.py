"""The witness can fail: a fault that is planted anywhere between the model and the fit is caught."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import unoptimized
from numpyro import plate, sample
from reference import KEY

import ppl_em as em
from ppl_em.checks import interpreter
from ppl_em.graph import recording, slicing
from ppl_em.updates.conjugacy import Prober

RNG = np.random.default_rng(0)
U = RNG.normal(size=50_000)
Y = RNG.normal(2 * np.tanh(U))
MODE = np.tanh(U) @ Y / (np.tanh(U) @ np.tanh(U) + 1)
NOT_NUMPYROS = "'y', as it was read here, is not what NumPyro gives"


def line(u, y):
    slope = sample("slope", dist.Normal())
    with plate("n", len(y)):
        sample("y", dist.Normal(slope * jnp.tanh(u), 1.0), obs=y)


def test_a_fault_in_the_recording(monkeypatch):
    monkeypatch.setattr(recording, "_IDENTITIES", recording._IDENTITIES | {"tanh"})
    with pytest.raises(em.UnsupportedModel, match=NOT_NUMPYROS):
        em.EM(line).run(KEY, U, Y)


def test_a_fault_in_the_slicer_that_only_the_last_rows_show(monkeypatch):
    def column(slicer, name, original=slicing.RowSlicer.column):
        values = original(slicer, name)
        return np.concatenate([values[:-500], values[:-501:-1]])

    monkeypatch.setattr(slicing.RowSlicer, "column", column)
    with pytest.raises(em.UnsupportedModel, match=NOT_NUMPYROS):
        em.EM(line).run(KEY, U, Y)


def test_a_slicer_that_takes_tied_rows_for_independent(monkeypatch):
    def model(y):
        step = sample("step", dist.Normal())
        with plate("n", len(y)):
            sample("y", dist.Normal(step * jnp.cumsum(sample("z", dist.Bernoulli(0.5))), 1.0), obs=y)

    def input_axes(node, axis, size, original=slicing.input_axes):
        return [axis] if node.kind == "cumsum" else original(node, axis, size)

    monkeypatch.setattr(slicing, "input_axes", input_axes)
    with pytest.raises(em.UnsupportedModel, match=NOT_NUMPYROS):
        em.EM(model).run(KEY, Y[:50])


def test_a_fault_in_a_derived_map_gives_the_next_kind_of_update(monkeypatch):
    def dependence(*arguments, original=Prober.dependence):
        found = original(*arguments)
        wrong = dataclasses.replace(found.relations[0], matrix=300 * found.relations[0].matrix)
        return dataclasses.replace(found, relations=(wrong, *found.relations[1:]))

    monkeypatch.setattr(Prober, "dependence", dependence)
    assert em.EM(line).run(KEY, U, Y).params["slope"] == pytest.approx(MODE, rel=1e-5)


def test_a_wrong_custom_derivative_is_not_followed():
    @jax.custom_jvp
    def bent(x):
        return x

    bent.defjvp(lambda primals, tangents: (bent(*primals), tangents[0] * jnp.exp(primals[0] / 4)))

    def model(u, y):
        slope = sample("slope", dist.Normal())
        with plate("n", len(y)):
            sample("y", dist.Normal(bent(jnp.sinh(slope) * u), 1.0), obs=y)

    slope = em.EM(model, prior=False, num_starts=2).run(KEY, U[:300], Y[:300]).params["slope"]
    assert np.sinh(slope) == pytest.approx(U[:300] @ Y[:300] / (U[:300] @ U[:300]), rel=1e-4)


def test_a_model_that_changes_between_calls_is_refused():
    def model(y):
        sample("y", dist.Normal(sample("mean", dist.Normal()), 1 + RNG.random()).expand([len(y)]), obs=y)

    with pytest.raises(em.UnsupportedModel, match=NOT_NUMPYROS):
        em.EM(model).run(KEY, Y[:50])


def test_the_witness_looks_at_no_more_rows_when_there_are_more(monkeypatch):
    def evaluate(self, *arguments, original=interpreter.Interpreter.__call__):
        sizes.extend(np.size(each) for each in arguments)
        return original(self, *arguments)

    sizes = []
    monkeypatch.setattr(interpreter.Interpreter, "__call__", evaluate)
    assert em.EM(line).run(KEY, U, Y).params["slope"] == pytest.approx(MODE, rel=1e-9)
    assert 1000 < max(sizes) < 5000


@pytest.mark.parametrize(
    "function",
    [
        lambda x, i: (x[i], x[i, i[::-1]], x[:, i], jnp.take(x, 3 * i, axis=1), jnp.take_along_axis(x, i[:, None], 1)),
        lambda x, i: (jnp.einsum("ij,kj,k->ki", x, x, i), jnp.pad(x, 1)[::2], jnp.cumprod(x, 1), jnp.tile(x.T, (2, 1))),
        lambda x, i: ((i - 2) // 2, (i - 2) % 3, jnp.select([i < 1, i < 2], list(x[:2])), x.at[i, i].add(1.0)),
        lambda x, i: dist.MultivariateNormal(x[i], x @ x.T + jnp.eye(4)).log_prob(x),
        lambda x, i: [jax.scipy.linalg.solve_triangular(x, x.T, trans=t, lower=low) for t in (0, 1) for low in (0, 1)],
        lambda x, i: (jax.nn.log_softmax(x), jax.scipy.special.log_ndtr(9 * x), dist.Poisson(x**2).log_prob(i)),
        lambda x, i: jax.lax.scan(lambda lags, row: ((row, lags[0]), x[i] @ (row * lags[1])), (x[0], x[1]), x),
        lambda x, i: jax.lax.scan(lambda last, k: (k, x[last, k]), 1, i, reverse=True),
        lambda x, i: jax.lax.scan(lambda total, each: (total + each, total), 0.0, x.ravel()),
    ],
)
def test_numpy_computes_what_jax_does(function, monkeypatch):
    monkeypatch.setattr(interpreter, "_BLOCK_CELLS", 3 * 16)  # A loop then takes several blocks.
    arguments = RNG.normal(size=(4, 4)), np.array([2, 0, 3, 1])
    with jax.enable_x64():
        traced = jax.make_jaxpr(function)(*arguments)
        found = interpreter.Interpreter(traced.jaxpr)(*traced.consts, *arguments)
        expected = jax.tree.leaves(unoptimized.jit(function)(*arguments))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
