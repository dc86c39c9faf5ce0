"""The bound as a function of the summed statistics, and the closed-form updates that raise it."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, Scalar, by_size, inlined, jit_cold, on_host, traced_once
from ppl_em.families.base import EPSILON
from ppl_em.families.gaussian import Gaussian
from ppl_em.program.density import total
from ppl_em.updates.derivation import Derivation, Problem
from ppl_em.updates.gaussian_block import GaussianBlock
from ppl_em.updates.scale_block import ScaleBlock
from ppl_em.updates.terms import Sums

T = TypeVar("T")
Factors = tuple[Any, ...]  # One for each block.
# Each row term has an origin, or None if it is not Gaussian. The first two axes have length 1 while all share one.
Origins = tuple[Annotated[Array, "strata components *location"] | None, ...]

_RESOLVED_ROUNDINGS = 1e3  # A prior's spread is lost if it is under this many rounding errors of the site's value.
_LEAST_SPREAD = 1e-60  # It is also lost under this size, which matters for a value of zero.


class State(NamedTuple):
    """The variational distribution q of every site."""

    values: Arrays  # Of the sites in blocks.
    factors: Factors
    free: Annotated[Array, "parameters"]  # Of the numerical sites.


class Statistics(NamedTuple):
    """For each row term, its sums and the origin about which they were taken."""

    sums: tuple[Sums, ...]
    origins: Origins


class Expectations(NamedTuple):
    """What a pass needs of a state, and the part of the bound that needs no pass."""

    natural: tuple[Sums, ...]
    draws: dict[str, Annotated[Array, "draws *site"]]
    log_prior: Scalar
    entropy: Scalar
    cancellation: Scalar  # The worst of any Gaussian term.
    squeezed: Arrays  # For each site that its prior can squeeze to a point, whether it has.
    modeless: tuple[Annotated[Array, "entries"], ...]  # For each block.
    bound: Scalar  # It is taken at the given sums, and leaves out the assignments' entropy.
    slope: Annotated[Array, "parameters"]  # The gradient of the bound in the numerical sites.


@by_size
def sweep(problem: Problem, state: State, statistics: Statistics) -> State:
    """Update each block in turn, given the others."""
    draws, _ = problem.numerical.draws(state.free)
    for index in range(len(problem.blocks)):
        state = _update(problem, state, statistics, draws, index)
    return state


def m_step(problem: Problem, state: State, statistics: Statistics) -> tuple[State, Expectations]:
    """A sweep and then the expectations, as a part of other compiled code. Their traces are used again."""
    state = inlined(sweep)(problem, state, statistics)
    return state, inlined(_expectations)(problem, state, statistics, problem.numerical.no_gradient())


def drawn(problem: Problem, values: Arrays, statistics: Statistics, key: Array) -> Arrays:
    """The sweep of Gibbs sampling: draw each block in turn, given the `values` of all other sites."""
    factors = tuple(block.point_mass() for block in problem.blocks)
    for index, block in enumerate(problem.blocks):
        slots = _expected_slots(problem, values, factors)
        message = block.message(values, slots, _gradients(problem, slots, statistics))
        values = values | block.draw(message, values, jax.random.fold_in(key, index))
    return values


def log_joint(problem: Problem, values: Arrays, factors: Factors, statistics: Statistics) -> Array:
    """Return the expected log density of the priors plus that of the summed rows."""
    slots = _expected_slots(problem, values, factors)
    log_prior, of_rows = _log_densities(problem, slots, statistics)
    return total([log_prior, of_rows])


def expectations(
    problem: Problem, state: State, statistics: Statistics, draw_gradients: Arrays | None = None
) -> Expectations:
    """Compute the bound at a state, and what the next pass needs of that state.

    `draw_gradients` is the gradient in the draws of whatever has no statistics. It adds to the slope alone.
    """
    of_all_draws = problem.numerical.no_gradient() | (draw_gradients or {})
    return _expectations(problem, state, statistics, of_all_draws)


@by_size
def _expectations(problem: Problem, state: State, statistics: Statistics, draw_gradients: Arrays) -> Expectations:
    """Evaluate the bound and its gradients. It is linear in the sums, so that gradient is the natural parameters."""

    def at_one_draw(sums: tuple[Sums, ...], values: Arrays, factors: Factors) -> tuple[Any, ...]:
        slots = _expected_slots(problem, values, factors)
        log_prior, of_rows = _log_densities(problem, slots, Statistics(sums, statistics.origins))
        values, slots = jax.lax.stop_gradient((values, slots))
        priors = zip(problem.priors, slots, strict=False)
        squeezed = {term.shrinks: _is_squeezed(values[term.shrinks], own) for term, own in priors if term.shrinks}
        return log_prior, of_rows, _entropy(problem, factors), _cancellation(problem, slots, statistics), squeezed

    def bound(sums: tuple[Sums, ...], free: Array) -> tuple[Array, tuple[Any, ...]]:
        draws, entropy = problem.numerical.draws(free)
        by_draw = _for_each_draw(problem, state, draws, functools.partial(at_one_draw, sums))
        log_prior, of_rows, block_entropy, cancellation, squeezed = _mean(by_draw)
        value = log_prior + of_rows + block_entropy + entropy
        rest = value, draws, log_prior, entropy + block_entropy, cancellation, squeezed
        return value + total([draws[name] * draw_gradients[name] for name in draws]), rest

    (natural, slope), rest = jax.grad(bound, argnums=(0, 1), has_aux=True)(statistics.sums, state.free)
    value, draws, log_prior, entropy, cancellation, squeezed = rest
    modeless = tuple(block.modeless(factor) for block, factor in zip(problem.blocks, state.factors, strict=True))
    return Expectations(
        natural=natural,
        draws=draws,
        log_prior=log_prior,
        entropy=entropy,
        cancellation=cancellation,
        squeezed=squeezed,
        modeless=modeless,
        bound=value,
        slope=slope,
    )


@jit_cold
def conditional_factors(problem: Problem, state: State, statistics: Statistics, noise: Array) -> dict[str, Any]:
    """Return the factors of the sites in `problem.conditional`, with the numerical sites drawn from this `noise`."""
    problem = replace(problem, numerical=replace(problem.numerical, noise=noise))
    indices = {b.sites[0]: i for i, b in enumerate(problem.blocks) if b.sites[0] in problem.conditional}

    def repeated_mean(stacked: Any) -> Any:
        """Repeat the mean over the old draws once for each new draw."""
        return jax.tree.map(lambda each: jnp.repeat(each.mean(0, keepdims=True), len(noise), 0), stacked)

    factors = tuple(repeated_mean(f) if i in indices.values() else f for i, f in enumerate(state.factors))
    conditional_values = repeated_mean({site: state.values[site] for site in indices})
    state = State(state.values | conditional_values, factors, state.free)
    for index in indices.values():
        draws, _ = problem.numerical.draws(state.free)
        state = _update(problem, state, statistics, draws, index)
    return {site: state.factors[index] for site, index in indices.items()}


@on_host
def recentred(problem: Problem, statistics: Statistics, least_count: float) -> tuple[Origins, Array]:
    """Find a least-squares origin for each component of each Gaussian term.

    Also return the smallest share of a second moment that would remain about the new origins, among the components
    whose count is over `least_count`.
    """
    origins = []
    shares = [jnp.ones(())]
    for term, sums, origin in zip(problem.row_terms, statistics.sums, statistics.origins, strict=True):
        if isinstance(term.family, Gaussian):
            summed = term.statistics(sums, origin)
            origin, share = term.family.recentred(summed)
            shares.append(jnp.where(summed["count"] > least_count, share, 1.0).min())
        origins.append(origin)
    return tuple(origins), jnp.stack(shares).min()


def _update(problem: Problem, state: State, statistics: Statistics, draws: Arrays, index: int) -> State:
    """Update the block at `index`, and rescale the factors of any means that are coupled to it."""
    block = problem.blocks[index]
    factors = list(state.factors)
    means = {i: each for i, each in enumerate(problem.blocks) if isinstance(each, GaussianBlock)}
    partners = {i: each for i, each in means.items() if each.coupled_to in block.sites}

    def message(values: Arrays, given: Factors) -> Any:
        # A coupled mean's spread is inversely proportional to the scale, so it says nothing about it.
        given = tuple(partners[i].point_mass() if i in partners else factor for i, factor in enumerate(given))
        slots = _expected_slots(problem, values, given)
        return block.message(values, slots, _gradients(problem, slots, statistics))

    messages = _for_each_draw(problem, state, draws, message)
    if block.sites[0] in problem.conditional:
        changed, factors[index] = jax.vmap(block.solve, (0, None))(messages, state.values)
    else:
        changed, factors[index] = block.solve(_mean(messages), state.values)
    for i, partner in partners.items():
        assert isinstance(block, ScaleBlock)
        old_tau = block.tau(state.values)
        new_tau = block.tau(changed)
        factors[i] = partner.rescaled(factors[i], old_tau, new_tau, is_matrix=bool(block.event))
    return State(state.values | changed, tuple(factors), state.free)


@traced_once
def _gradients(problem: Problem, slots: list[Arrays], statistics: Statistics) -> list[Arrays]:
    return jax.grad(lambda each: sum(_log_densities(problem, each, statistics)))(slots)


@traced_once
def _expected_slots(problem: Problem, values: Arrays, factors: Factors) -> list[Arrays]:
    slots = [term.evaluate(values) for term in problem.priors + problem.row_terms]
    for block, factor in zip(problem.blocks, factors, strict=True):
        block.expect(slots, factor)
    return slots


def _log_densities(problem: Problem, slots: list[Arrays], statistics: Statistics) -> tuple[Array, Array]:
    """Return the log density of the priors and that of the rows. The priors' slots come first in `slots`."""
    priors = zip(problem.priors, slots, strict=False)
    log_prior = total([term.log_density(own, None, None) for term, own in priors])
    row_slots = slots[len(problem.priors) :]
    rows = zip(problem.row_terms, row_slots, statistics.sums, statistics.origins, strict=True)
    of_rows = total([term.log_density(own, sums, origin) for term, own, sums, origin in rows])
    return log_prior, of_rows


def _entropy(problem: Problem, factors: Factors) -> Array:
    return total([b.entropy(f) for b, f in zip(problem.blocks, factors, strict=True) if b.variational])


def _cancellation(problem: Problem, slots: list[Arrays], statistics: Statistics) -> Array:
    """The greatest factor by which cancellation costs precision, in any Gaussian term that has weight."""
    row_slots = slots[len(problem.priors) :]
    worst = []
    for term, own, sums, origin in zip(problem.row_terms, row_slots, statistics.sums, statistics.origins, strict=True):
        if isinstance(term.family, Gaussian):
            has_weight = own.get("weight", 1.0) > 0
            worst.append(has_weight * term.family.cancellation(own | term.statistics(sums, origin)))
    return jnp.stack([jnp.zeros(()), *map(jnp.max, worst)]).max()


def _is_squeezed(value: Array, slots: Arrays) -> Array:
    """Whether the prior's spread is lost in the rounding of the value."""
    precision = jnp.diagonal(slots["precision"], 0, -2, -1).ravel()
    resolution = jnp.maximum(_RESOLVED_ROUNDINGS * EPSILON * jnp.abs(value).ravel(), _LEAST_SPREAD)
    return (precision * resolution**2 > 1).any()


def _for_each_draw(problem: Problem, state: State, draws: Arrays, function: Callable[[Arrays, Factors], T]) -> T:
    """Evaluate `function(values, factors)` at all the sites, stacked over the draws of the numerical ones."""
    if not problem.numerical.variational:
        only = state.values | {name: draw[0] for name, draw in draws.items()}
        return jax.tree.map(lambda each: each[None], function(only, state.factors))
    axes = {name: 0 if name in draws or name in problem.conditional else None for name in state.values | draws}
    of_factors = tuple(axes[block.sites[0]] for block in problem.blocks)
    return jax.vmap(function, (axes, of_factors))(state.values | draws, state.factors)


def _mean(stacked: T) -> T:
    """Average each array over its first axis, which holds the draws."""
    return jax.tree.map(lambda each: each[0] if len(each) == 1 else each.mean(0), stacked)


def point_mass(problem: Problem, values: HostArrays, mean: np.ndarray) -> State:
    """The state that is certain of these values of the blocks' sites, and these numerical coordinates."""

    def repeated_for_draws(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, (len(problem.numerical.noise), *array.shape))

    block_values: Arrays = {}
    factors = []
    for block in problem.blocks:
        own = {site: np.asarray(values[site]) for site in block.sites}
        factor = block.point_mass()
        if block.sites[0] in problem.conditional:
            own, factor = jax.tree.map(repeated_for_draws, (own, factor))
        block_values |= own
        factors.append(factor)
    return State(block_values, tuple(factors), problem.numerical.point_mass(mean))


def central_values(problem: Problem, state: State) -> HostArrays:
    """Return one value of each of the blocks' sites. A conditional site's is its mean over the draws."""
    return {
        name: np.array(value).mean(0) if name in problem.conditional else np.array(value)
        for name, value in state.values.items()
    }


def central_point(derivation: Derivation, state: State) -> HostArrays:
    """Return one value of each site. A numerical site's is its unconstrained mean, mapped to its support."""
    coordinates = derivation.problem.numerical.coordinates
    mean = np.asarray(state.free)[: coordinates.size]
    values = central_values(derivation.problem, state) | coordinates.values_at(mean)
    return {name: values[name] for name in derivation.updates}
