"""Chains are read as NumPyro means them, or are refused with the reason."""

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from chain_programs import CASES, dummy_first_state, every_path, log_likelihood, normal, simplex, simulated, usual
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from reference import KEY
from scipy.special import logsumexp, softmax

import ppl_em as em
from ppl_em.structures.chains.links import Linker
from ppl_em.tracing import unrolling

Y = simulated(60)
QUICK = {"padded_and_masked", "left_to_right"}
pytestmark = pytest.mark.filterwarnings("ignore:The fit of .* is degenerate")


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in CASES])
def test_a_spelling_equals_the_sum_over_every_path(name):
    case = CASES[name]
    args = case.data(4, 2)
    fit = em.EM(case.model, num_starts=1).run(KEY, *args)
    paths, log_joints = every_path(case.model, args, fit.params)
    assert fit.log_likelihood().sum() == pytest.approx(log_likelihood(case, log_joints), abs=1e-10)
    likeliest = fit.assignments()
    assert likeliest.keys() == paths.keys()
    is_found = np.all([(paths[s] == likeliest[s]).reshape(len(log_joints), -1).all(1) for s in paths], 0)
    assert log_joints[is_found].max() == pytest.approx(log_joints.max(), abs=1e-10)
    if list(paths) == ["state"] and not case.idle:
        expected = np.tensordot(softmax(log_joints), paths["state"], 1).ravel()
        np.testing.assert_allclose(fit.responsibilities()[:, 1], expected, atol=1e-10)
    derivation = fit.__outcome__.approximation.solution.derivation
    assert not derivation.distrusted
    assert {derivation.updates[site] for site in case.closed.split()} == {"closed_form"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_steps_remembered", "masked_steps_break_the_chain", "mixture_of_chains"])
def test_hard_em_climbs_the_likeliest_path(name):
    model, args = CASES[name].model, CASES[name].data(4, 2)
    fit = em.EM(model, hard=True, prior=False, num_starts=1).run(KEY, *args)
    assert fit.objective == pytest.approx(every_path(model, args, fit.params)[1].max(), abs=1e-9)


def window_in_an_array(y):
    moves, mu = simplex("moves", 2, 2, 2), normal("mu", 2)

    def step(window, value):
        with plate("sequence", y.shape[1]):
            state = sample("state", dist.Categorical(moves[window[:, 0], window[:, 2]]))
            sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return jnp.roll(window, -1, 1).at[:, -1].set(state), None

    scan(step, jnp.array([[0, 1, 1], [1, 0, 0]]), y)


def in_continuous_time(y):
    rates, mu = sample("rates", dist.Gamma(3.0, 3.0).expand([2, 1]).to_event(2)), normal("mu", 2)

    def step(before, given):
        moves = jax.scipy.linalg.expm(given[1][:, None, None] * rates * (1 - 2 * jnp.eye(2)))
        with plate("sequence", y.shape[1]):
            state = sample("state", dist.Categorical(moves[jnp.arange(y.shape[1]), before]))
            sample("y", dist.Normal(mu[state], 1.0), obs=given[0])
        return state, None

    scan(step, jnp.zeros(y.shape[1], int), (y, np.geomspace(0.01, 20, y.size).reshape(y.shape)))


@pytest.mark.slow
@pytest.mark.parametrize("model", [window_in_an_array, in_continuous_time])
def test_a_step_with_a_window_or_a_loop_of_its_own(model):
    fit = em.EM(model, num_starts=1).run(KEY, y := simulated(5, (2,)))
    assert fit.log_likelihood().sum() == pytest.approx(logsumexp(every_path(model, (y,), fit.params)[1]), abs=1e-10)


def conditioned_in_a_scope(y, future=0):
    moves, mu = usual()

    def step(before, _):
        state = sample("state", dist.Categorical(moves[before]))
        sample("y", dist.Normal(mu[state], 1.0))
        return state, None

    with handlers.scope(prefix="a"), handlers.condition(data={"y": y}):
        scan(step, 0, None, length=len(y) + future)


def with_a_factor(y):
    moves, mu = usual()

    def step(before, value):
        state = sample("state", dist.Categorical(moves[before]))
        numpyro.factor("y", dist.Normal(mu[state], 1.0).log_prob(value))
        return state, None

    scan(step, 0, y)


def summed_by_hand(y):
    moves, mu = usual()

    def step(belief, value):
        return jax.nn.logsumexp(belief[:, None] + jnp.log(moves), 0) + dist.Normal(mu, 1.0).log_prob(value), None

    numpyro.factor("y", jax.nn.logsumexp(scan(step, jnp.array([0.0, -1e9]), y)[0]))


@pytest.mark.slow
@pytest.mark.parametrize("model", [conditioned_in_a_scope, with_a_factor, summed_by_hand])
def test_other_spellings_reach_the_same_optimum(model):
    assert em.EM(model).run(KEY, Y).objective == pytest.approx(em.EM(dummy_first_state).run(KEY, Y).objective)


@pytest.mark.slow
def test_steps_past_the_conditioned_values_are_a_forecast():
    fit = em.EM(conditioned_in_a_scope).run(KEY, Y, 3)
    assert (fit.num_missing, fit.objective) == (3, pytest.approx(em.EM(dummy_first_state).run(KEY, Y).objective))
    last, moves, mu = fit.responsibilities(Y)[-1], fit.params["moves"], fit.params["mu"]
    np.testing.assert_allclose(
        fit.impute()["a/y"][-3:], [last @ np.linalg.matrix_power(moves, n) @ mu for n in (1, 2, 3)]
    )
    with pytest.raises(em.DataError, match="60 values, and its `scan` has 59 steps"):
        em.explain(conditioned_in_a_scope, Y, -1)


@pytest.mark.slow
def test_two_loops_with_their_own_states_are_both_found():
    def model(*series):
        for index, y in enumerate(series):
            handlers.scope(dummy_first_state, str(index))(y)

    series = Y, simulated(60, seed=1)
    apart = sum(em.EM(dummy_first_state).run(KEY, y).objective for y in series)
    assert em.EM(model).run(KEY, *series).objective == pytest.approx(apart)


@pytest.mark.slow
def test_known_states_and_frequencies():
    def model(y, states, is_known, frequency):
        moves, mu = usual()

        def step(before, given):
            with plate("sequence", 2), handlers.scale(scale=frequency):
                state = sample("state", dist.Categorical(moves[before]), obs=given[1], obs_mask=given[2])
                sample("y", dist.Normal(mu[state], 1.0), obs=given[0])
            return state, None

        scan(step, jnp.zeros(2, int), (y, states, is_known))

    y, frequency, is_known = simulated(4, (2,)), np.array([1.0, 3.0]), np.eye(4, 2, -1, bool)
    fit = em.EM(model).run(KEY, y, np.ones((4, 2), int), is_known, frequency)
    expected = []
    for sequence, known in zip(y.T, is_known.T, strict=True):
        paths, log_joints = every_path(dummy_first_state, (sequence,), fit.params)
        expected.append(np.logaddexp.reduce(log_joints[paths["state"][:, known].all(1)]))
    np.testing.assert_allclose(fit.log_likelihood(), expected)
    assert fit.bic == pytest.approx(4 * np.log(16) - 2 * frequency @ expected)
    assert fit.assignments()["state"][is_known].all()


def looping(body, first=0, **options):
    def model(y):
        moves, mu = usual()

        def step(carry, value):
            location, carry = body(lambda before: sample("state", dist.Categorical(moves[before])), mu, carry, value)
            sample("y", dist.Normal(location, 1.0), obs=value)
            return carry, None

        scan(step, first, y, **options)

    return model


def smoothing(draw, mu, carry, value):
    return mu[state := draw(carry[0])] + carry[1], (state, carry[1] + mu[0] * (value - carry[1]))


def masked_around_the_loop(y):
    with handlers.mask(mask=y > 0):
        scan(lambda _, value: (0, sample("y", dist.Normal(normal("mu"), 1.0), obs=value)), 0, y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            looping(lambda draw, mu, x, _: (sample("x", dist.Normal(x + mu[draw(0)])),) * 2, 0.0),
            "without an assignment",
        ),
        (looping(lambda draw, mu, n, _: (mu[n % 2], n + draw(0))), "every earlier value of 'state'"),
        (looping(lambda draw, mu, z, _: (sample("u", dist.Normal(mu[z := draw(z)])), z)), "'u' is continuous"),
        (looping(smoothing, (0, 0.0)), "'y' uses a value that the loop carries"),
        (looping(lambda draw, mu, z, _: (mu[z := draw(z)], z), reverse=True), "runs in reverse"),
        (looping(lambda draw, mu, z, v: (mu[z], jnp.where(v > 0, draw(z), z))), "keep the earlier value of 'state'"),
        (masked_around_the_loop, "`mask` around a `scan`"),
    ],
)
def test_what_cannot_be_exact_is_refused(model, message):
    with pytest.raises(em.UnsupportedModel, match=message):
        em.explain(model, Y)


def test_a_state_that_indexes_past_the_end_is_named():
    with pytest.raises(em.DataError, match=r"'state' can be 1.*only 1 entries"):
        em.explain(looping(lambda draw, mu, z, _: (mu[:1][z := draw(z)], z)), Y)


def test_a_missing_observation_that_a_later_step_uses_is_named():
    with pytest.raises(em.DataError, match=r"takes it as a covariate\. Mask the sites"):
        em.explain(CASES["autoregressive"].model, np.append(Y, [np.nan] * 2))


def test_dask_data_are_refused_by_name():
    with pytest.raises(em.UnsupportedModel, match="'state', 'y' are in a `scan`, and Dask"):
        em.explain(dummy_first_state, da.from_array(Y, 20))


def test_the_witness_finds_a_fault_in_the_carry(monkeypatch):
    monkeypatch.setattr(unrolling, "_delayed", lambda node, lag: node)
    with pytest.raises(em.UnsupportedModel, match="'y', as it was read here, is not what NumPyro gives"):
        em.EM(CASES["autoregressive"].model).run(KEY, Y)


@pytest.mark.slow
def test_the_witness_finds_a_link_that_was_missed(monkeypatch):
    monkeypatch.setattr(Linker, "_goes_on", lambda own, found=Linker._goes_on: found(own) & (np.arange(60) % 10 != 5))
    with pytest.raises(em.UnsupportedModel, match="'state', as it was read here, is not what NumPyro gives"):
        em.EM(dummy_first_state).run(KEY, Y)
