"""A Gibbs sampler in two blocks: the parameters given the effects' noise, and that noise given the parameters.

The two are all but independent, and the parameters are few. So most of their proposals come from one Student-t that is
fitted in warm-up, and the others are a random walk, which explores its tails. The noise takes Hamiltonian moves that
are exact for its Normal part.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size

from ppl_em.backend import Array, jit_warm, pytree, traced_once
from ppl_em.backend.randomness import quick_key
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.collapsed.target import CollapsedTarget
from ppl_em.posterior.running import Runner, Schedule, recorded, round_length

_DF = 6  # The proposal's degrees of freedom. Its tails must be heavier than a log scale's posterior has.
_WALKING_SHARE = 0.2  # So many proposals are a random walk, which frees a chain that the Student-t leaves stuck.
_WALKING_STEP = 2.38  # Over the root of the dimension, this is the best step for a Gaussian (Roberts et al., 1997).
_WINDOWS = (0.15, 0.25, 0.6)  # These shares of the warm-up are each followed by tuning.
_LEAST_ACCEPTANCE = 0.7  # The noise's leapfrog steps are doubled until its moves are accepted this often.
_MOST_LEAPFROGS = 32  # A move that needs more steps than this costs as much as one of NUTS.
_LONGEST_MEMORY = 30  # With more iterations than this for an effective draw, NUTS is quicker.
_CAPACITY = 50  # The most draws that a chain makes in one round.


@pytree
class _Tuning:
    """The proposal's centre and the root of its scale, the leapfrog steps of a move, and the iterations in a draw."""

    centre: Array
    root: Array
    num_leapfrogs: Array
    thinning: Array


class _State(NamedTuple):
    """One chain, between its rounds."""

    key: Array
    offset: Array
    noise: Array


class _Point(NamedTuple):
    """An offset, with its log prior and the transport's map there."""

    offset: Array
    log_prior: Array
    given: Any


def sample(
    target: CollapsedTarget, schedule: Schedule, rng: np.random.Generator, on_draws: Callable[[int], object]
) -> Chains | None:
    """Run the chains, or return None if warm-up shows that they would mix slowly."""
    size, noise_size = target.size, target.transport.noise_size
    states = [
        _State(quick_key(rng), jnp.array(rng.normal(size=size) / 2), jnp.array(rng.normal(size=noise_size)))
        for _ in range(schedule.num_chains)
    ]
    runner = Runner(states, on_draws)
    tuning = _Tuning(np.zeros(size), np.eye(size), np.array(2), np.array(1))
    length = round_length(target.cells, _CAPACITY)
    for share in _WINDOWS:
        if count := round(share * schedule.num_warmup):
            offsets, _, diagnostics = runner.run(functools.partial(_advance, target, tuning), count, length)
            tuning = _tuned(tuning, offsets, diagnostics["noise_acceptance"].mean())
    if schedule.num_warmup > _LONGEST_MEMORY:
        memory = _autocorrelation_time(offsets)
        if not memory <= _LONGEST_MEMORY:
            return None
        tuning = replace(tuning, thinning=np.array(math.ceil(memory / 2)))
    advance = functools.partial(_advance, target, tuning)
    length = round_length(target.cells * int(tuning.thinning), _CAPACITY)
    _, draws, diagnostics = runner.run_until_interrupted(advance, schedule.num_samples, length)
    draws = {name: each.reshape(-1, *each.shape[2:]) for name, each in draws.items()}
    return Chains(draws, {name: diagnostics[name] for name in ("lp", "acceptance_rate")}, runner.was_interrupted)


def _tuned(tuning: _Tuning, offsets: np.ndarray, noise_acceptance: float) -> _Tuning:
    """Move the proposal towards the draws' moments, by as much as the number of distinct draws warrants."""
    flat = offsets.reshape(-1, offsets.shape[-1])
    num_distinct = len(np.unique(flat[:, 0]))
    trust = num_distinct / (num_distinct + 10 * flat.shape[1])
    centred = flat - flat.mean(0)
    covariance = trust * centred.T @ centred / len(flat) + (1 - trust) * tuning.root @ tuning.root.T
    num_leapfrogs = tuning.num_leapfrogs * (1 if noise_acceptance >= _LEAST_ACCEPTANCE else 2)
    centre = trust * flat.mean(0) + (1 - trust) * tuning.centre
    return _Tuning(centre, np.linalg.cholesky(covariance), np.minimum(num_leapfrogs, _MOST_LEAPFROGS), tuning.thinning)


@np.errstate(all="ignore")
def _autocorrelation_time(offsets: np.ndarray) -> float:
    return float(np.max(np.prod(offsets.shape[:2]) / np.abs(effective_sample_size(offsets))))


@jit_warm
def _advance(target: CollapsedTarget, tuning: _Tuning, state: _State, count: Array) -> tuple[_State, Any]:
    """One round of a chain."""

    def iterated(carried: tuple[_State, _Point]) -> tuple[tuple[_State, _Point], Any]:
        state, here = carried
        key, proposal_key, choice_key, noise_key = jax.random.split(state.key, 4)
        offset, log_ratio = _proposed(tuning, here.offset, proposal_key)
        there = _Point(offset, *target.at(offset))
        before, after = (
            each.log_prior + target.transport.weighed(each.given, state.noise)[0] for each in (here, there)
        )
        acceptance = _acceptance(after - before + log_ratio)
        moves = jnp.isnan(before) | (jax.random.uniform(choice_key) < acceptance)  # A start may have no density.
        here = jax.lax.cond(moves, lambda: there, lambda: here)
        noise, noise_acceptance = _moved_noise(target, here.given, state.noise, tuning.num_leapfrogs, noise_key)
        log_weight, effects = target.transport.weighed(here.given, noise)
        _, values = target.prior(target.centre + target.root @ here.offset)
        diagnostics = {
            "lp": here.log_prior + log_weight,
            "acceptance_rate": acceptance,
            "noise_acceptance": noise_acceptance,
        }
        return (_State(key, here.offset, noise), here), (here.offset, values | effects, diagnostics)

    step = traced_once(iterated)
    first = state, _Point(state.offset, *target.at(state.offset))
    _, blank = jax.eval_shape(step, first)
    (state, _), records = recorded(step, first, blank, _CAPACITY, count, tuning.thinning)
    return state, records


def _acceptance(log_ratio: Array) -> Array:
    return jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0.0))


def _proposed(tuning: _Tuning, offset: Array, key: Array) -> tuple[Array, Array]:
    """Another offset, and the log of the ratio of the proposal's densities, backwards over forwards."""
    size = len(offset)
    normal_key, choice_key = jax.random.split(key)
    normal, spare = jnp.split(jax.random.normal(normal_key, (size + _DF,)), [size])
    standard = normal * jnp.sqrt(_DF / (spare @ spare))
    own = jax.scipy.linalg.solve_triangular(tuning.root, offset - tuning.centre, lower=True)
    log_ratio = (_DF + size) / 2 * (jnp.log1p(standard @ standard / _DF) - jnp.log1p(own @ own / _DF))
    walks = jax.random.uniform(choice_key) < _WALKING_SHARE
    chosen = jnp.where(walks, own + _WALKING_STEP / math.sqrt(size) * normal, standard)
    return tuning.centre + tuning.root @ chosen, jnp.where(walks, 0.0, log_ratio)


def _moved_noise(
    target: CollapsedTarget, given: Any, noise: Array, num_steps: Array, key: Array
) -> tuple[Array, Array]:
    """Turn the noise by about a quarter of a circle, which would make it a fresh draw if its weight were constant."""
    momentum_key, angle_key, choice_key = jax.random.split(key, 3)
    momentum = jax.random.normal(momentum_key, noise.shape)
    if target.transport.is_exact:
        return momentum, jnp.ones(())
    angle = np.pi / 2 * jax.random.uniform(angle_key, minval=0.5, maxval=1.1) / num_steps

    def log_weight(noise: Array) -> Array:
        return target.transport.weighed(given, noise)[0]

    def turned(noise: Array, momentum: Array) -> tuple[Array, Array]:
        cosine, sine = jnp.cos(angle / 2), jnp.sin(angle / 2)
        return cosine * noise + sine * momentum, cosine * momentum - sine * noise

    def leapfrog(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        noise, momentum = turned(*pair)
        return turned(noise, momentum + angle * jax.grad(log_weight)(noise))

    def log_density(noise: Array, momentum: Array) -> Array:
        return log_weight(noise) - (noise @ noise + momentum @ momentum) / 2

    end = jax.lax.fori_loop(0, num_steps, leapfrog, (noise, momentum))
    acceptance = _acceptance(log_density(*end) - log_density(noise, momentum))
    return jnp.where(jax.random.uniform(choice_key) < acceptance, end[0], noise), acceptance
