"""A `scan` means what it means to NumPyro, whatever it carries and whatever handlers are around it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from chain_programs import dummy_first_state, simulated, usual
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from reference import KEY
from scipy import stats

import ppl_em as em
from ppl_em.tracing import loops

Y = simulated(60)
STATES = (Y > 1.5).astype(int)
NOT_NUMPYROS = "'y', as it was read here, is not what NumPyro gives"


def third_lag(y):
    slope = sample("slope", dist.Normal())

    def step(earlier, value):
        sample("y", dist.Normal(slope * earlier[-1], 1.0), obs=value)
        return (value, *earlier[:-1]), None

    scan(step, (0, False, 0), y)


def chain(y, length=None, slope_on_state=False):
    moves, mu = usual()

    def step(before, value):
        state = sample("state", dist.Bernoulli(moves[0, 0]) if slope_on_state else dist.Categorical(moves[before]))
        sample("y", dist.Normal(mu[0] * state if slope_on_state else mu[state], 1.0), obs=value)
        return state, None

    scan(step, 0, y, length=length)


def test_a_carry_that_starts_as_integers_is_not_truncated_at_any_lag():
    expected = Y[3:] @ Y[:-3] / (Y[:-3] @ Y[:-3] + 1)
    assert em.EM(third_lag).run(KEY, Y).params["slope"] == pytest.approx(expected)


def test_the_witness_finds_a_truncated_carry(monkeypatch):
    monkeypatch.setattr(loops.Loop, "settled", lambda loop: loop)
    with pytest.raises(em.UnsupportedModel, match=NOT_NUMPYROS):
        em.EM(third_lag).run(KEY, Y)


def test_the_witness_finds_conditioned_values_that_are_out_of_step(monkeypatch):
    def model():
        mean = sample("mean", dist.Normal())
        scan(lambda _, t: (None, sample("y", dist.Normal(mean * t, 1.0))), None, np.arange(60.0))

    monkeypatch.setattr(loops._GivenValues, "_for_each_step", lambda _, site, values: values[::-1])
    with pytest.raises(em.UnsupportedModel, match=NOT_NUMPYROS):
        em.EM(handlers.condition(model, {"y": Y})).run(KEY)


def after_a_blocked_loop(y):
    with handlers.block():
        _, path = scan(lambda x, _: (sample("x", dist.Normal(x)),) * 2, 0.0, None, length=len(y))
    sample("y", dist.Normal(sample("mu", dist.Normal()) + path), obs=y)


def replayed(model, names):
    trace = handlers.trace(handlers.seed(model, 0)).get_trace(Y)
    return handlers.replay(model, {name: trace[name] for name in names})


@pytest.mark.parametrize(
    ("wrapped", "message"),
    [
        (lambda: handlers.block(chain, hide=["state"]), "'state' is in a `scan`, and `block` hides"),
        (lambda: handlers.block(chain, expose=["moves", "mu", "y"]), "'y' is in a `scan`, and `block` hides"),
        (lambda: handlers.block(chain, expose_types=["sample"]), "'state' is in a `scan`, and `block` hides"),
        (lambda: handlers.block(handlers.seed(chain, 1), hide=["state"]), "'state' is in a `scan`, and `block`"),
        (lambda: handlers.block(chain, hide=["mu"]), "'y' depends on a site .* under `block`"),
        (lambda: after_a_blocked_loop, "'y' depends on a site or a `scan` that is sampled under `block`"),
        (lambda: handlers.do(chain, {"state": STATES}), "'state' is in a `scan`, and `do`"),
        (lambda: replayed(chain, ["state"]), "'state' is in a `scan`, and `replay`"),
        (lambda: handlers.reparam(chain, {"y": LocScaleReparam(0)}), "'y' is in a `scan`, and `reparam`"),
        (lambda: handlers.condition(handlers.scope(chain, "a"), {"a/state": STATES}), "NumPyro ignores that value"),
        (lambda: handlers.condition(chain, {"state": STATES[:40]}), "'state' is given values for only some steps"),
        (
            lambda: handlers.substitute(functools.partial(chain, slope_on_state=True), {"state": STATES[:40]}),
            "'state' is given values for only some steps",
        ),
        (lambda: lambda y: chain(y, jnp.sum(jnp.ones(60, int))), "`length` of the model's `scan` is computed with JAX"),
    ],
)
def test_what_is_not_read_is_refused_by_name(wrapped, message):
    with pytest.raises(em.UnsupportedModel, match=message):
        em.explain(wrapped(), Y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrapped",
    [
        lambda: functools.partial(chain, length=jnp.array(60)),
        lambda: handlers.scope(handlers.scope(chain, "a"), "b", ".", hide_types=["plate"]),
        lambda: handlers.block(chain, hide=["something else"]),
        lambda: handlers.do(chain, {"something else": 0}),
        lambda: replayed(chain, ["y"]),
    ],
)
def test_handlers_that_change_nothing(wrapped):
    assert em.EM(wrapped()).run(KEY, Y).objective == pytest.approx(em.EM(dummy_first_state).run(KEY, Y).objective)


@pytest.mark.slow
def test_a_replayed_parameter_and_conditioned_states():
    model = handlers.condition(replayed(chain, ["moves"]), {"state": STATES})
    expected = [Y[k == STATES].sum() / ((k == STATES).sum() + 1 / 9) for k in range(2)]
    np.testing.assert_allclose(em.EM(model).run(KEY, Y).params["mu"], expected)


def test_a_param_may_start_at_random_under_block():
    def model(y):
        sample("y", dist.Normal(numpyro.param("mean", jax.random.normal)), obs=y)

    assert em.EM(handlers.block(model, hide=["other"])).run(KEY, Y).params["mean"] == pytest.approx(Y.mean())


@pytest.mark.parametrize("generator", ["rbg", pytest.param("unsafe_rbg", marks=pytest.mark.slow)])
def test_a_model_may_hold_a_key_of_any_generator(generator):
    key = jax.random.key(3, impl=generator)

    def model(y):
        noise = jax.random.uniform(key, y.shape, float)
        sample("y", dist.Normal(sample("mean", dist.Normal()) + noise), obs=y)

    fit = em.EM(model).run(KEY, Y)
    with jax.enable_x64():
        noise = np.asarray(jax.random.uniform(key, Y.shape, float))
    assert fit.log_likelihood().sum() == pytest.approx(stats.norm.logpdf(Y, fit.params["mean"] + noise).sum())
