"""The outer loop of a fit: derive, search and verify, and amend the attempt until its result passes."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ppl_em.backend import HostArrays, blas, progress, to_numpy
from ppl_em.checks.sums import checked_sums
from ppl_em.checks.witness import Witness
from ppl_em.errors import FitError, UnsupportedModel, differentiating, quoted, warn
from ppl_em.fitting.attempts import Attempt
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.jumps import can_cross_jumps, sites_at_jumps
from ppl_em.fitting.multistart import Mismatch, Search
from ppl_em.fitting.optimality import BadGradient
from ppl_em.fitting.records import Settings, Start
from ppl_em.fitting.run import Run
from ppl_em.fitting.vanishing import vanished
from ppl_em.program.program import Program
from ppl_em.updates.bound import State, Statistics, central_point
from ppl_em.updates.derivation import Derivation, derive, with_covariates_centred
from ppl_em.updates.e_step import UnvisitedRows


@dataclass(frozen=True, eq=False)
class Solution:
    """A verified optimum, with what is known of how it was reached.

    Attributes:
        history: The winner's objective after each step.
        num_steps: The passes that the winner counted against `max_steps`.
        modeless: For each site that has entries with no mode, flags for those entries.
        earlier_rows: What is kept of the rows of earlier batches.
        at_jumps: The sites that gradients may have left short of an optimum.
        doubts: A sentence for each sum over hidden values that fails its check.
        vanished: For each site that has variances that are best at zero, flags for those entries.
    """

    derivation: Derivation
    settings: Settings
    state: State
    statistics: Statistics
    history: np.ndarray
    num_steps: int
    converged: bool
    modeless: dict[str, np.ndarray]
    earlier_rows: UnvisitedRows | None = None
    starts: tuple[Start, ...] = ()
    was_interrupted: bool = False
    at_jumps: Sequence[str] = ()
    doubts: tuple[str, ...] = ()
    vanished: HostArrays = field(default_factory=dict)

    def point(self) -> HostArrays:
        """One value of each site: its mode, or the centre of its factor."""
        return central_point(self.derivation, self.state)


@blas.single_threaded()
def solve(
    program: Program,
    variational: Collection[str],
    settings: Settings,
    rng: np.random.Generator,
    may_raise_floor: bool = False,
) -> Solution:
    """The best optimum that the search finds, with a posterior for the `variational` sites and a mode for the others.

    The solution's program may differ from the one given, in the ways that `Attempt` lists.
    """
    attempt = Attempt.first(program, may_raise_floor, has_only_points=not variational)
    while True:
        try:
            solution = _attempted(attempt, variational, settings, rng)
        except (BadGradient, Mismatch, FitError) as failure:
            attempt = attempt.after(failure)
            continue
        if solution.was_interrupted:
            break
        # With no tolerance the user asked for some steps, and another search would take more.
        checked, doubts = checked_sums(attempt.program, solution.point(), may_improve=settings.tol > 0)
        if checked is attempt.program:
            solution = replace(solution, doubts=doubts)
            break
        attempt = attempt.with_better_sums(checked, solution.point(), solution.starts)

    if attempt.program.call.notes.raised_floor and not program.call.notes.raised_floor:
        warn(
            f"Some values of {quoted(program.observed)} lie so far out that float64 loses the spread of the rest, so"
            " the floor under each component's spread was raised, and clusters may have merged. Turn fill values into"
            " NaN, or drop those rows."
        )
    return solution


def _attempted(
    attempt: Attempt, variational: Collection[str], settings: Settings, rng: np.random.Generator
) -> Solution:
    """Derive the updates for one attempt, and search with them."""
    own_settings = settings if attempt.start_from is None else replace(settings, init_params=attempt.start_from)
    witness = Witness(attempt.program)
    with progress("Fitting", "steps", None, settings.progress_bar) as advance:
        derivation = derive(attempt.program.differentiated(attempt.derivatives), variational, attempt.distrusted)
        derivation = with_covariates_centred(derivation)
        with differentiating(derivation.numerical_sites()):
            found = _searched(derivation, witness, own_settings, rng, lambda x: advance(1, f"objective {x:.8g}"))
    return replace(found, settings=settings, starts=attempt.earlier_starts or found.starts)


def _searched(
    derivation: Derivation,
    witness: Witness,
    settings: Settings,
    rng: np.random.Generator,
    on_step: Callable[[float], None],
) -> Solution:
    if settings.batch_size and (sites := derivation.numerical_sites("rows")):
        raise UnsupportedModel(
            f"{quoted(sites)} have no sufficient statistics to keep for each batch. Leave batch_size out."
        )
    if settings.batch_size:
        derivation.program.require_independent_rows("batch_size", "Leave it out, or give `update` whole sequences.")
        derivation.program.require_all_rows("batch_size", "Leave it out: the chunks are read one at a time already.")
    context = SearchContext.of(derivation, settings, rng, on_step)
    best, starts, was_interrupted = Search(context, witness).best()
    solution = replace(solution_of(best, settings), starts=starts, was_interrupted=was_interrupted)
    if not (was_interrupted or can_cross_jumps(context) or best.edges.entries):
        solution = replace(solution, at_jumps=sites_at_jumps(best))
    if derivation.program.has_integrals and best.converged:
        solution = replace(solution, vanished=vanished(best))
    return solution


def solution_of(run: Run, settings: Settings) -> Solution:
    """The run's last estimate as a solution, in NumPy arrays and with its exact objective."""
    derivation = run.derivation
    estimate = run.stepper.exact(run.estimate)
    flags = zip(derivation.problem.blocks, estimate.modeless, strict=True)
    state, statistics = to_numpy((estimate.state, estimate.statistics))
    before_the_last = list(run.history)[:-1]
    history = np.array([*before_the_last, max(run.objective, estimate.objective)])
    modeless = {block.sites[0]: flagged for block, flagged in flags if flagged.any()} | run.edges.entries
    return Solution(derivation, settings, state, statistics, history, run.num_passes, run.converged, modeless)
