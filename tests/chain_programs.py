"""Chains as people spell them, and their likelihood by a sum over every path under stock NumPyro."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import unoptimized
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy.special import logsumexp


class Case(NamedTuple):
    model: object
    data: object  # From a number of steps and of sequences to the model's arguments.
    closed: str = ""
    idle: int = 0  # Of the short data, the masked states on which nothing depends. NumPyro counts log 2 for each.


CASES = {}


def case(data, closed="", idle=0):
    def register(model):
        CASES[model.__name__] = Case(model, data, closed, idle)
        return model

    return register


def simulated(steps, lanes=(), seed=0):
    rng = np.random.default_rng(seed)
    states = np.cumsum(rng.random((steps, *lanes)) < 0.15, 0) % 2
    return 3.0 * states + rng.normal(size=states.shape)


def one(steps, _):
    return (simulated(steps),)


def many(steps, sequences):
    return (simulated(steps, (sequences,)),)


def padded(steps, sequences):
    lengths = np.resize([steps, steps - 2], sequences)
    return np.where(np.arange(steps)[:, None] < lengths, *many(steps, sequences), 0.0), lengths


def with_a_covariate(steps, _):
    return simulated(steps), np.cos(np.arange(steps))


def simplex(name, *shape):
    return sample(name, dist.Dirichlet(jnp.full(shape, 2.0)).to_event(len(shape) - 1))


def normal(name, *shape):
    return sample(name, dist.Normal(0.0, 3.0).expand(shape).to_event(len(shape)))


def usual():
    return simplex("moves", 2, 2), normal("mu", 2)


@case(one, "moves mu")
def dummy_first_state(y):
    moves, mu = usual()

    def step(before, value):
        state = sample("state", dist.Categorical(moves[before]))
        sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return state, None

    scan(step, 0, y)


@case(one, "moves mu")
def start_as_a_further_row(y):
    moves, mu = simplex("moves", 3, 2), normal("mu", 2)

    def step(before, t):
        state = sample("state", dist.Categorical(moves[before]))
        sample("y", dist.Normal(mu[state], 1.0), obs=jnp.asarray(y)[t])
        return state, state

    scan(step, 2, jnp.arange(len(y)))


@case(one, "start moves mu")
def carried_probabilities(y):
    start, (moves, mu) = simplex("start", 2), usual()

    def step(carry, value):
        state = sample("state", dist.Categorical(carry["probs"]))
        sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return {"probs": moves[state], "visits": carry["visits"] + state}, None

    numpyro.deterministic("visits", scan(step, {"probs": start, "visits": 0}, y)[0]["visits"])


@case(many, "start moves mu")
def first_state_outside(y):
    start, (moves, mu) = simplex("start", 2), usual()
    with plate("sequence", y.shape[1]):
        first = sample("first", dist.Categorical(start))
        sample("first_y", dist.Normal(mu[first], 1.0), obs=y[0])

    def step(before, value):
        with plate("sequence", y.shape[1]):
            state = sample("state", dist.Categorical(moves[before]))
            sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return state, None

    scan(step, first, y[1:])


@case(one, "start moves mu")
def emitted_before_moving(y):
    start, (moves, mu) = simplex("start", 2), usual()

    def step(state, value):
        sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return sample("state", dist.Categorical(moves[state])), None

    scan(step, sample("first", dist.Categorical(start)), y)


@case(one, "start moves mu")
def emitted_after_the_loop(y):
    start, (moves, mu) = simplex("start", 2), usual()
    first = sample("first", dist.Categorical(start))
    _, states = scan(lambda before, _: (sample("state", dist.Categorical(moves[before])),) * 2, first, None, len(y) - 1)
    with plate("step", len(y)):
        sample("y", dist.Normal(mu[jnp.concatenate([first[None], states])], 1.0), obs=y)


@case(padded, "moves mu", idle=2)
def padded_and_masked(y, lengths):
    moves, mu = usual()

    def step(carry, value):
        before, t = carry
        with plate("sequence", len(lengths)), handlers.mask(mask=t < lengths):
            state = sample("state", dist.Categorical(moves[before]))
            sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return (state, t + 1), None

    scan(step, (jnp.zeros(len(lengths), int), 0), y)


@case(many, "moves mu", idle=2)
def held_over_gaps(y):
    moves, mu = usual()

    def step(before, given):
        value, is_real = given
        with plate("sequence", y.shape[1]), handlers.mask(mask=is_real):
            state = sample("state", dist.Categorical(moves[before]))
            sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return jnp.where(is_real, state, before), None

    scan(step, jnp.zeros(y.shape[1], int), (y, np.arange(len(y))[:, None] % 5 != 1 + np.arange(y.shape[1]) % 2))


@case(one, "moves mu")
def masked_steps_break_the_chain(y):
    moves, mu = usual()

    def step(before, given):
        with handlers.mask(mask=given[1]):
            state = sample("state", dist.Categorical(moves[before]))
            sample("y", dist.Normal(mu[state], 1.0), obs=given[0])
        return state, None

    scan(step, 0, (y, np.arange(len(y)) % 7 != 2))


@case(with_a_covariate, "mu")
def moves_follow_a_covariate(y, x):
    odds, pull, mu = normal("odds", 2), normal("pull", 2), normal("mu", 2)

    def step(before, given):
        state = sample("state", dist.Bernoulli(logits=odds[before] + pull[before] * given[1]))
        sample("y", dist.Normal(mu[state], 1.0), obs=given[0])
        return state, None

    scan(step, 0, (y, x))


@case(one, "moves mu")
def moves_follow_the_season(y):
    moves, mu = simplex("moves", 3, 2, 2), normal("mu", 2)

    def step(carry, value):
        before, t = carry
        state = sample("state", dist.Categorical(moves[t % 3, before]))
        sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return (state, t + 1), None

    scan(step, (0, 0), y)


@case(one, "moves mu slope")
def autoregressive(y):
    (moves, mu), slope = usual(), normal("slope", 2)

    def step(carry, value):
        state = sample("state", dist.Categorical(moves[carry[0]]))
        return (state, sample("y", dist.Normal(mu[state] + slope[state] * carry[1], 1.0), obs=value)), None

    scan(step, (0, 0), y)


@case(one, "moves")
def switching_mean_in_the_lag(y):
    """Hamilton's: what is emitted depends on two steps' states."""
    (moves, mu), slope = usual(), normal("slope")

    def step(carry, value):
        state = sample("state", dist.Categorical(moves[carry[0]]))
        sample("y", dist.Normal(mu[state] + slope * (carry[1] - mu[carry[0]]), 1.0), obs=value)
        return (state, value), None

    scan(step, (0, y[0]), y[1:])


@case(one, "moves other_moves mu shift")
def side_by_side(y):
    (moves, mu), other_moves, shift = usual(), simplex("other_moves", 2, 2, 2), normal("shift")

    def step(carry, value):
        state = sample("state", dist.Categorical(moves[carry[0]]))
        other = sample("other", dist.Categorical(other_moves[state, carry[1]]))
        sample("y", dist.Normal(mu[state] + shift * other, 1.0), obs=value)
        return (state, other), None

    scan(step, (0, 1), y)


@case(one, "start moves mu")
def two_steps_remembered(y):
    start, moves, mu = simplex("start", 2), simplex("moves", 2, 2, 2), normal("mu", 2)
    first = sample("first", dist.Categorical(start))
    second = sample("second", dist.Categorical(moves[0, first]))
    sample("first_y", dist.Normal(mu[second], 1.0), obs=y[0])

    def step(carry, value):
        state = sample("state", dist.Categorical(moves[carry]))
        sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return (carry[1], state), None

    scan(step, (first, second), y[1:], history=2)


@case(one, "leave mu")
def left_to_right(y):
    leave, mu = sample("leave", dist.Beta(2.0, 2.0)), normal("mu", 2)

    def step(before, value):
        state = sample("state", dist.Bernoulli(jnp.where(before == 1, 1.0, leave)))
        sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return state, None

    scan(step, 0, y)


@case(many, "weights moves mu")
def mixture_of_chains(y):
    weights, moves, mu = simplex("weights", 2), simplex("moves", 2, 2, 2), normal("mu", 2)
    with plate("sequence", y.shape[1]):
        kind = sample("kind", dist.Categorical(weights))

    def step(before, value):
        with plate("sequence", y.shape[1]):
            state = sample("state", dist.Categorical(moves[kind, before]))
            sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return state, None

    scan(step, jnp.zeros(y.shape[1], int), y)


@case(one, "weights moves mu")
def mixture_in_each_state(y):
    weights, moves, mu = simplex("weights", 2, 2), simplex("moves", 2, 2), normal("mu", 2, 2)

    def step(before, value):
        state = sample("state", dist.Categorical(moves[before]))
        sample("y", dist.MixtureSameFamily(dist.Categorical(weights[state]), dist.Normal(mu[state], 1.0)), obs=value)
        return state, None

    scan(step, 0, y)


@case(many, "mu")
def parameter_sampled_in_each_step(y):
    mu = normal("mu", 2)

    def step(before, value):
        odds = sample("odds", dist.Normal(1.0, 1.0))
        with plate("sequence", y.shape[1]):
            state = sample("state", dist.Bernoulli(logits=odds * (2 * before - 1)))
            sample("y", dist.Normal(mu[state], 1.0), obs=value)
        return state, None

    scan(step, jnp.zeros(y.shape[1], int), y)


@case(one, "moves mu slope")
def nothing_hidden(y):
    (moves, mu), slope = usual(), normal("slope")

    def step(carry, value):
        sign = sample("sign", dist.Categorical(moves[carry[0]]), obs=(value > 1).astype(int))
        return (sign, sample("y", dist.Normal(mu[sign] + slope * carry[1], 1.0), obs=value)), None

    scan(step, (0, 0.0), y)


def every_path(model, args, params):
    """The hidden sites' values on a new first axis, and the log likelihood under each."""
    with jax.enable_x64():
        args, params = jax.tree.map(jnp.array, (args, params))
        sites = handlers.trace(handlers.seed(handlers.substitute(model, params), 0)).get_trace(*args)
        hidden = {n: s["value"].shape for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}
        hidden = {name: shape for name, shape in hidden.items() if name not in params}
        sizes = [math.prod(shape) for shape in hidden.values()]
        paths = np.split(np.array(list(itertools.product(range(2), repeat=sum(sizes)))), np.cumsum(sizes)[:-1], 1)
        paths = {name: each.reshape(-1, *hidden[name]) for name, each in zip(hidden, paths, strict=bool(hidden))}
        log_prior = sum(sites[name]["fn"].log_prob(value).sum() for name, value in params.items())
        under = jax.vmap(lambda path: log_density(model, args, {}, params | path)[0], axis_size=2 ** sum(sizes))
        return paths, np.asarray(unoptimized.jit(under)(paths) - log_prior)


def log_likelihood(case, log_joints):
    return logsumexp(log_joints) - case.idle * np.log(2)
