"""One iteration of Gibbs sampling: EM's step, with a draw in place of each expectation and each mode.

1. The pass draws what is hidden in the rows, and sums the statistics.
2. Each block is drawn from its complete conditional.
3. The sites that are in no block, and that the rows reach only through the statistics, move given those.
4. Some or all sites move with the hidden values summed out. That leaves step 1 to draw them afresh.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_either, jit_serial, jit_warm, pytree, static
from ppl_em.fitting.prior import Prior
from ppl_em.fitting.solving import Solution
from ppl_em.posterior import hamiltonian, slices
from ppl_em.posterior.hamiltonian import MoveAttempt, Stride
from ppl_em.posterior.likelihood import Likelihood
from ppl_em.posterior.running import recorded
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.program import Program
from ppl_em.updates import bound
from ppl_em.updates.derivation import Derivation, Problem, derive
from ppl_em.updates.positions import position_of

# These name the moves of steps 3 and 4.
ON_STATISTICS = "on the statistics"
SUMMED_OUT = "summed out"

_ALWAYS = np.ones((), bool)
_RECORD_CELLS = 2**18  # One call of `advance` records about this many of the sites' cells at most.
_MOST_RECORDS = 128  # One call of `advance` gives no more draws than this, however small they are.


class Position(NamedTuple):
    """Where a chain is.

    `values` holds all the sites. `free` holds the unconstrained coordinates of the sites in no block, as their values
    may be too rounded to give those back.
    """

    values: Arrays
    free: Arrays


class GibbsState(NamedTuple):
    """What one chain carries from an iteration to the next."""

    position: Position
    key: Array


class Move(NamedTuple):
    """A Hamiltonian move, and then slice sampling if it has `widths`."""

    stride: Stride
    widths: Array | None = None


class Record(NamedTuple):
    """The sites' values after an iteration, and what each move attempted in it."""

    values: Arrays
    attempts: dict[str, MoveAttempt]


@pytree
class Sampler:
    """The parts of a Gibbs iteration that warm-up does not tune."""

    problem: Problem  # With only the blocks that are drawn.
    likelihood: Likelihood
    priors: dict[str, Prior]  # For each move, the prior of the sites that it moves.
    numerical: tuple[str, ...] = static()  # The sites in no block.
    needs_rows: bool = static()  # Whether some of them move only with the hidden values summed out.

    @property
    def is_small(self) -> bool:
        return self.likelihood.is_small

    @classmethod
    def of(cls, solution: Solution) -> "Sampler":
        derivation = _with_params_apart(solution.derivation)
        likelihood = Likelihood.of(solution)
        program = derivation.program
        latents = set(program.latents)
        can_sweep = _can_draw_hidden(program, likelihood)
        candidates = derivation.problem.blocks if can_sweep else ()
        blocks = tuple(block for block in candidates if block.can_draw and latents >= set(block.sites))
        numerical = tuple(name for name in program.latents if not any(name in block.sites for block in blocks))
        on_statistics = [name for name in numerical if can_sweep and derivation.updates[name] != "rows"]
        moves = {ON_STATISTICS: on_statistics, SUMMED_OUT: program.latents}
        priors = {name: Prior.of(program, {}, sites) for name, sites in moves.items()}
        priors = {name: prior for name, prior in priors.items() if prior.coordinates.size}
        problem = replace(derivation.problem, blocks=blocks)
        needs_rows = len(on_statistics) < len(numerical)
        return jax.device_put(cls(problem, likelihood, priors, numerical, needs_rows))

    def narrowed(self, program: Program) -> "Sampler":
        """Return a sampler whose summed-out move leaves the blocks to the sweep."""
        return replace(self, priors=self.priors | {SUMMED_OUT: Prior.of(program, {}, self.numerical)})

    def start(self, program: Program, params: HostArrays) -> Position:
        if not self.numerical:
            return Position(dict(params), {})
        coordinates = Coordinates.of(program.sites[name] for name in self.numerical)
        free = position_of(program, params, coordinates)
        return Position({**params, **coordinates.values_at(free, params)}, coordinates.split(free))

    def iterate(self, position: Position, moves: dict[str, Move], key: Array) -> tuple[Position, Record]:
        """Take steps 1 to 4 once, with those moves that are in `moves`."""
        rows_key, blocks_key, *move_keys = jax.random.split(key, 4)
        attempts: dict[str, MoveAttempt] = {}
        if self.problem.blocks or ON_STATISTICS in self.priors:
            statistics = self.likelihood.drawn(position.values, rows_key)
            position = position._replace(values=bound.drawn(self.problem, position.values, statistics, blocks_key))
        densities = {
            ON_STATISTICS: lambda values: self.likelihood.given(values, statistics.sums),
            SUMMED_OUT: self.likelihood.summed_out,
        }
        for (name, density), move_key in zip(densities.items(), move_keys, strict=True):
            if name in moves:
                position, attempts[name] = self._moved(position, self.priors[name], density, moves[name], move_key)
        return position, Record(position.values, attempts)

    def _moved(
        self, old: Position, prior: Prior, log_likelihood: Callable[[Arrays], Array], move: Move, key: Array
    ) -> tuple[Position, MoveAttempt]:
        """Move the sites of `prior`, with the others held. Return the next position, and what was attempted."""
        coordinates = prior.coordinates
        prior = replace(prior, fixed={name: v for name, v in old.values.items() if name not in coordinates.names})
        blocks = [block for block in self.problem.blocks if block.sites[0] in coordinates.names]

        def log_density(free: Array) -> Array:
            log_prior, values = prior(free)
            return log_prior + log_likelihood(prior.fixed | values)

        def is_resolved(values: Arrays) -> Array:
            return jnp.array([block.is_resolved(values) for block in blocks], bool).all()

        start = coordinates.unconstrain(old.values, old.free)
        # A weight too near zero is not resolved by the coordinates. The move stays exact by never starting or ending at
        # such a value.
        stride = move.stride._replace(num_steps=move.stride.num_steps * is_resolved(old.values))
        stride_key, slices_key = jax.random.split(key)
        is_taken, attempt = hamiltonian.move(log_density, start, stride, stride_key)
        end = start + attempt.shift
        if move.widths is not None:
            assert not blocks, "only the sweep is needed there"
            end = slices.scan(log_density, jnp.where(is_taken, end, start), move.widths, slices_key)
            is_taken = _ALWAYS
        values = old.values | coordinates.constrain(end, prior.fixed)[0]
        parts = coordinates.split(coordinates.to_sites_own(end))
        new = Position(values, {name: parts.get(name, free) for name, free in old.free.items()})
        is_taken &= is_resolved(values)
        return jax.tree.map(lambda after, before: jnp.where(is_taken, after, before), new, old), attempt


def capacity(position: Position) -> int:
    """The most records that one call of `advance` gives."""
    cells = sum(value.size for value in position.values.values())
    return int(np.clip(_RECORD_CELLS // cells, 1, _MOST_RECORDS))


@jit_either(jit_warm, jit_serial)
def advance(
    sampler: Sampler, moves: dict[str, Move], thinning: Array, chain: GibbsState, count: Array
) -> tuple[GibbsState, Record]:
    """Advance one chain, and fill its first `count` records, each after `thinning` iterations."""
    sizes = {name: sampler.priors[name].coordinates.size for name in moves}
    attempts = {name: MoveAttempt(np.zeros(size), np.zeros(size), np.zeros(())) for name, size in sizes.items()}
    blank = Record(chain.position.values, attempts)

    def step(current: GibbsState) -> tuple[GibbsState, Record]:
        key, iteration_key = jax.random.split(current.key)
        position, record = sampler.iterate(current.position, moves, iteration_key)
        return GibbsState(position, key), record

    return recorded(step, chain, blank, capacity(chain.position), count, thinning)


def _with_params_apart(derivation: Derivation) -> Derivation:
    """Derive again if a block mixes `param` sites with others. EM updates them jointly, but here a `param` is held."""
    program = derivation.program
    params = set(program.unknowns) - set(program.latents)
    block_sites = (set(block.sites) for block in derivation.problem.blocks)
    if not any(sites & params and sites - params for sites in block_sites):
        return derivation
    return derive(program, (), derivation.distrusted | params, derivation.tables)


def _can_draw_hidden(program: Program, likelihood: Likelihood) -> bool:
    """Whether the pass can draw all that is hidden in the rows exactly.

    A fraction of a row has no assignment to draw, and each repeat of a row would need its own missing cells.
    The same goes for all that is hidden in a nested unit or a sequence. Quadrature gives no exact draw.
    """
    for table, own, has_repeats in zip(program.tables, likelihood.tables, likelihood.has_repeats, strict=True):
        occurs_at_most_once = all(np.isin(level.weights, (0, 1)).all() for level in table.levels if level.has_hidden)
        if not table.structure.hides_only_assignments and (program.allowed_error or not occurs_at_most_once):
            return False
        if own.kernel.has_hidden:
            has_fractions = (table.weights % 1).any()
            if has_fractions or (has_repeats and own.kernel.has_gaps):
                return False
    return True
