"""One iteration of Gibbs sampling: EM's step, with a draw in place of each expectation and each mode.

1. The pass draws what is hidden in the rows, and sums the statistics.
2. Each block is drawn from its complete conditional.
3. The `statistics` sites move on those statistics.
4. Some or all sites move with the hidden values summed out. That leaves step 1 to draw them afresh.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_serial, pytree, static, to_numpy
from ppl_em.fitting.solving import Solution
from ppl_em.posterior import hamiltonian, slices
from ppl_em.posterior.hamiltonian import Attempt, Stride
from ppl_em.posterior.likelihood import Likelihood
from ppl_em.posterior.target import Prior
from ppl_em.program.coordinates import Coordinates, constrain_each
from ppl_em.program.program import Program
from ppl_em.updates import bound
from ppl_em.updates.derivation import Derivation, Problem, derive
from ppl_em.updates.positions import position_of

ON_STATISTICS, SUMMED_OUT = "on the statistics", "summed out"
_ALWAYS = np.ones((), bool)
_RECORD_CELLS, _MOST_RECORDS = 2**18, 128


class Position(NamedTuple):
    values: Arrays  # Of all the sites.
    free: Arrays  # The coordinates of those in no block, which their values may be too rounded to give.


class Chain(NamedTuple):
    position: Position
    key: Array


class Move(NamedTuple):
    """A Hamiltonian move, and then slice sampling if it has `widths`."""

    stride: Stride
    widths: Array | None = None


class Record(NamedTuple):
    values: Arrays
    attempts: dict[str, Attempt]


@pytree
class Sampler:
    problem: Problem  # With only the blocks that are drawn.
    likelihood: Likelihood
    priors: dict[str, Prior]  # For each move, that of the sites that it moves.
    numerical: tuple[str, ...] = static()  # The sites in no block.
    needs_rows: bool = static()  # Whether some of them move only with the hidden values summed out.

    @classmethod
    def of(cls, solution: Solution) -> "Sampler":
        derivation, likelihood = _with_params_apart(solution.derivation), Likelihood.of(solution)
        program, latents = derivation.program, set(derivation.program.latents)
        can_sweep = _can_draw_hidden(program, likelihood)
        blocks = tuple(b for b in derivation.problem.blocks if can_sweep and b.can_draw and latents >= set(b.sites))
        numerical = tuple(name for name in program.latents if not any(name in block.sites for block in blocks))
        reduced = [name for name in numerical if can_sweep and derivation.updates[name] != "rows"]
        moves = {ON_STATISTICS: reduced, SUMMED_OUT: program.latents}
        priors = {name: Prior.of(program, {}, sites) for name, sites in moves.items()}
        priors = {name: prior for name, prior in priors.items() if prior.coordinates.size}
        problem = replace(derivation.problem, blocks=blocks)
        return jax.device_put(cls(problem, likelihood, priors, numerical, len(reduced) < len(numerical)))

    def narrowed(self, program: Program) -> "Sampler":
        """With the blocks left to the sweep."""
        return replace(self, priors=self.priors | {SUMMED_OUT: Prior.of(program, {}, self.numerical)})

    def start(self, program: Program, params: HostArrays) -> Position:
        if not self.numerical:
            return Position(dict(params), {})
        coordinates = Coordinates.of(program.sites[name] for name in self.numerical)
        free = position_of(program, params, coordinates)
        values = to_numpy(constrain_each(coordinates, free[None], params))
        return Position(params | {name: each[0, ...] for name, each in values.items()}, coordinates.split(free))

    def iterate(self, position: Position, moves: dict[str, Move], key: Array) -> tuple[Position, Record]:
        of_rows, of_blocks, *keys = jax.random.split(key, 4)
        attempts: dict[str, Attempt] = {}
        if self.problem.blocks or ON_STATISTICS in self.priors:
            statistics = self.likelihood.drawn(position.values, of_rows)
            position = position._replace(values=bound.drawn(self.problem, position.values, statistics, of_blocks))
        densities = {
            ON_STATISTICS: lambda values: self.likelihood.given(values, statistics.sums),
            SUMMED_OUT: self.likelihood.summed_out,
        }
        for (name, density), own in zip(densities.items(), keys, strict=True):
            if name in moves:
                position, attempts[name] = self._moved(position, self.priors[name], density, moves[name], own)
        return position, Record(position.values, attempts)

    def _moved(
        self, old: Position, prior: Prior, log_likelihood: Callable[[Arrays], Array], move: Move, key: Array
    ) -> tuple[Position, Attempt]:
        coordinates = prior.coordinates
        prior = replace(prior, fixed={name: v for name, v in old.values.items() if name not in coordinates.names})
        blocks = [block for block in self.problem.blocks if block.sites[0] in coordinates.names]

        def log_density(free: Array) -> Array:
            log_prior, values = prior(free)
            return log_prior + log_likelihood(prior.fixed | values)

        def is_resolved(values: Arrays) -> Array:
            return jnp.array([block.is_resolved(values) for block in blocks], bool).all()

        # A move that neither leaves the resolved values nor enters them is exact.
        start = coordinates.unconstrain(old.values, old.free)
        stride = move.stride._replace(num_steps=move.stride.num_steps * is_resolved(old.values))
        of_stride, of_slices = jax.random.split(key)
        is_taken, attempt = hamiltonian.move(log_density, start, stride, of_stride)
        end = start + attempt.shift
        if move.widths is not None:
            assert not blocks, "only the sweep is needed there"
            end, is_taken = slices.scan(log_density, jnp.where(is_taken, end, start), move.widths, of_slices), _ALWAYS
        values, parts = (
            old.values | coordinates.constrain(end, prior.fixed)[0],
            coordinates.split(coordinates.to_sites_own(end)),
        )
        new = Position(values, {name: parts.get(name, free) for name, free in old.free.items()})
        is_taken &= is_resolved(values)
        return jax.tree.map(lambda after, before: jnp.where(is_taken, after, before), new, old), attempt


def capacity(position: Position) -> int:
    """The most records that one call of `advance` gives."""
    return int(np.clip(_RECORD_CELLS // sum(value.size for value in position.values.values()), 1, _MOST_RECORDS))


@jit_serial
def advance(
    sampler: Sampler, moves: dict[str, Move], thinning: Array, chain: Chain, count: Array
) -> tuple[Chain, Record]:
    """The first `count` records are filled, each after `thinning` iterations."""
    sizes = {name: sampler.priors[name].coordinates.size for name in moves}
    attempts = {name: Attempt(np.zeros(size), np.zeros(size), np.zeros(())) for name, size in sizes.items()}
    blank = Record(chain.position.values, attempts)
    records = jax.tree.map(lambda each: jnp.zeros((capacity(chain.position), *each.shape)), blank)

    def iterate(index: Array, state: tuple[Chain, Record]) -> tuple[Chain, Record]:
        (position, key), records = state
        key, own = jax.random.split(key)
        position, record = sampler.iterate(position, moves, own)
        records = jax.tree.map(lambda kept, new: kept.at[index // thinning].set(new), records, record)
        return Chain(position, key), records

    return jax.lax.fori_loop(0, count * thinning, iterate, (chain, records))


def _with_params_apart(derivation: Derivation) -> Derivation:
    """EM updates a `param` jointly with other locations, but here it is held."""
    program = derivation.program
    params = set(program.unknowns) - set(program.latents)
    if not any(set() < params & set(block.sites) < set(block.sites) for block in derivation.problem.blocks):
        return derivation
    return derive(program, (), derivation.distrusted | params, derivation.tables)


def _can_draw_hidden(program: Program, likelihood: Likelihood) -> bool:
    """A fraction of a row has no assignment to draw, and each repeat of a row would need its own missing cells.

    The same goes for all that is hidden in a nested unit or a sequence. Quadrature gives no exact draw.
    """
    for table, own in zip(program.tables, likelihood.tables, strict=True):
        is_once = all(np.isin(level.weights, (0, 1)).all() for level in table.levels if level.has_hidden)
        if not table.structure.hides_only_assignments and (program.allowed_error or not is_once):
            return False
        if own.kernel.has_hidden and ((table.weights % 1).any() or (own.has_repeats and own.kernel.has_gaps)):
            return False
    return True
