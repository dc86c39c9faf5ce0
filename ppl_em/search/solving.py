"""Derive, search and verify. A site whose derivation does not hold gets the next kind of update."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ppl_em.backend import HostArrays, blas, progress, to_numpy
from ppl_em.derive.derivation import Derivation, derive, with_covariates_centred
from ppl_em.errors import FitError, UnsupportedModel, differentiating, quoted
from ppl_em.estep.e_step import Memory
from ppl_em.graph.derivatives import Derivatives
from ppl_em.local.quadrature import NUM_GRADES
from ppl_em.loop.optimality import BadGradient, Edges
from ppl_em.loop.run import Run
from ppl_em.loop.vanishing import vanished
from ppl_em.mstep.bound import State, Statistics, central_point
from ppl_em.program.program import Program
from ppl_em.search.count_check import wider_if_needed
from ppl_em.search.multistart import Mismatch, Search
from ppl_em.search.quadrature_check import QuadratureCheck, scans, shows_several_peaks, with_fineness
from ppl_em.starts.arena import Arena
from ppl_em.starts.records import Settings, Start
from ppl_em.witness.witnessing import Witness


@dataclass(frozen=True, eq=False)
class Solution:
    derivation: Derivation
    settings: Settings
    state: State
    statistics: Statistics
    history: np.ndarray
    num_steps: int
    converged: bool
    modeless: dict[str, np.ndarray]  # For each site with entries that have no mode, which.
    memory: Memory | None = None  # The rows of earlier batches.
    starts: tuple[Start, ...] = ()
    was_interrupted: bool = False
    at_jumps: Sequence[str] = ()  # Sites that gradients may have left short of an optimum.
    quadrature_error: float = 0.0  # Of the log likelihood, if the most nodes leave more than is allowed.
    loss_of_range: float = 0.0  # The same, if the widest range of a hidden count does.
    vanished: HostArrays = field(default_factory=dict)  # For each site with variances that are best at zero, which.

    def point(self) -> HostArrays:
        """One value of each site: its mode, or the centre of its factor."""
        return central_point(self.derivation, self.state)


@blas.single_threaded()
def solve(program: Program, variational: Collection[str], settings: Settings, rng: np.random.Generator) -> Solution:
    solution = _with_these_ranges(program, variational, settings, rng)
    while program.call.integration.ranges and not solution.was_interrupted:
        wider, loss = wider_if_needed(solution.derivation.program, solution.point())
        if wider is None or not settings.tol:
            return replace(solution, loss_of_range=loss)
        # The narrow range may have held the search at its edge, so it is begun afresh.
        solution = _with_these_ranges(wider, variational, settings, rng)
    return solution


def _with_these_ranges(
    program: Program, variational: Collection[str], settings: Settings, rng: np.random.Generator
) -> Solution:
    if not program.has_quadrature:
        return _with_these_nodes(program, variational, settings, rng)
    if not scans(program) and shows_several_peaks(program):
        program = with_fineness(program, NUM_GRADES)
    try:
        solution = _with_these_nodes(program, variational, settings, rng)
    except FitError as error:
        if isinstance(error, MemoryError) or scans(program):
            raise
        # Nodes that jump from one peak to another make the objective fall, which ends a start.
        program = with_fineness(program, NUM_GRADES)
        solution = _with_these_nodes(program, variational, settings, rng)
    while not solution.was_interrupted:
        if (check := QuadratureCheck(program, solution.point())).is_passed:
            break
        if not settings.tol or (better := check.better_program()) is None:
            return replace(solution, quadrature_error=check.error)
        if scans(better) and not scans(program):  # Missed peaks may have led the search to another optimum.
            solution = _with_these_nodes(better, variational, settings, rng)
        else:
            onwards = _with_these_nodes(better, variational, replace(settings, init_params=solution.point()), rng)
            solution = replace(onwards, settings=settings, starts=solution.starts)
        program = better
    return solution


def _with_these_nodes(
    program: Program, variational: Collection[str], settings: Settings, rng: np.random.Generator
) -> Solution:
    distrusted: set[str] = set()
    witness, derivatives = Witness(program), Derivatives.AS_IN_JAX
    while True:
        try:
            with progress("Fitting", "steps", None, settings.progress_bar) as advance:
                derivation = derive(program.differentiated(derivatives), variational, distrusted)
                derivation = with_covariates_centred(derivation)
                with differentiating(derivation.numerical_sites()):
                    return _solve(derivation, witness, settings, rng, lambda x: advance(1, f"objective {x:.8g}"))
        except BadGradient:
            derivatives = Derivatives(derivatives + 1)
        except Mismatch as mismatch:
            if mismatch.sites <= distrusted:
                raise UnsupportedModel(
                    f"What was derived for {quoted(mismatch.sites)} does not match the model's own log density, so"
                    " no fit is given. Check that their parameters stay valid, or use NumPyro's NUTS or SVI."
                ) from None
            distrusted |= mismatch.sites
        except FitError:
            program.call.check_arguments()  # An infinite covariate is the likeliest cause.
            raise


def _solve(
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
    search = Search(Arena.of(derivation, settings, rng, on_step), witness)
    best, finals = search.best(), search.finals
    solution = solution_of(best, settings, finals.edges.get(best, Edges()))
    at_jumps = [] if search.was_interrupted else finals.unsearched_jumps(best)
    if derivation.program.has_integrals and best.converged:
        solution = replace(solution, vanished=vanished(best))
    starts = finals.standings.record(best)
    return replace(solution, starts=starts, was_interrupted=search.was_interrupted, at_jumps=at_jumps)


def solution_of(run: Run, settings: Settings, edges: Edges) -> Solution:
    derivation, estimate = run.stepper.solver.derivation, run.stepper.exact(run.estimate)
    flags = zip(derivation.problem.blocks, estimate.modeless, strict=True)
    state, statistics = to_numpy((estimate.state, estimate.statistics))
    history = np.array([*run.history[:-1], max(run.objective, estimate.objective)])
    modeless = {block.sites[0]: flagged for block, flagged in flags if flagged.any()} | edges.entries
    return Solution(derivation, settings, state, statistics, history, run.stepper.passes, run.converged, modeless)
