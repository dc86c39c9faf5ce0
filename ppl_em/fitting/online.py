"""Online learning: earlier rows live on only as their statistics."""

from dataclasses import replace

import jax
import numpy as np

from ppl_em.backend import Array, blas
from ppl_em.checks.witness import Witness
from ppl_em.errors import FitError, UnsupportedModel, quoted
from ppl_em.fitting.convergence import converged
from ppl_em.fitting.optimality import examine
from ppl_em.fitting.run import Run
from ppl_em.fitting.solver import Solver
from ppl_em.fitting.solving import Solution, solution_of
from ppl_em.fitting.stepping import Failed, Stepper
from ppl_em.fitting.verification import mismatched
from ppl_em.program.program import Program
from ppl_em.updates import bound
from ppl_em.updates.derivation import extended
from ppl_em.updates.e_step import EStep, UnvisitedRows
from ppl_em.updates.passes import inner_product
from ppl_em.updates.terms import Term


@blas.single_threaded()
def absorb(earlier: Solution, batch: Program) -> Solution:
    """Iterate on the new rows, with the earlier rows' responsibilities as they were when last seen."""
    if sites := earlier.derivation.numerical_sites("rows"):
        raise UnsupportedModel(
            f"{quoted(sites)} have no sufficient statistics, so earlier rows cannot be let go. Fit all the rows at"
            " once, with init_params=fit.params."
        )
    ranges = batch.call.integration.ranges
    if ranges != earlier.derivation.program.call.integration.ranges:
        raise UnsupportedModel(
            f"These rows need the count {quoted(list(ranges))} summed over a wider range than the earlier rows were."
            " Fit all the rows at once, with init_params=fit.params."
        )
    derivation = extended(earlier.derivation, batch)
    settings = earlier.settings
    e_step = EStep(derivation, settings.operation)
    earlier_rows = _earlier_rows(earlier, derivation.problem.row_terms, e_step.blank)
    e_step = e_step.with_unvisited(earlier_rows)
    solver = Solver.of(derivation)
    state = earlier.state
    if derivation.problem is not earlier.derivation.problem:  # New groups may have changed the factors' shapes.
        state = solver.point_mass(bound.central_values(earlier.derivation.problem, state), solver.centre)
        state = bound.sweep(solver.problem, state._replace(free=earlier.state.free), earlier_rows.statistics)
    tolerance = settings.tol * batch.total_frequency
    stepper = Stepper(solver, e_step, tolerance, solver.ascents(solver.scale, means_only=False))
    run = Run(stepper, stepper.look(state, earlier_rows.statistics), settings.max_steps)
    try:
        run = converged(run, tolerance)
        run = replace(run, edges=examine(run))
    except Failed as failure:
        raise FitError(f"The update failed: {failure}. The earlier fit is unchanged.") from None
    witness = Witness(batch, with_priors=False)
    sites = sorted(mismatched(witness, solver, e_step, run.estimate.state, run.estimate.statistics, is_result=True))
    if sites:
        raise UnsupportedModel(
            f"With these rows, what was derived for {quoted(sites)} no longer matches the model's own density. The"
            " likelihood may use a summary of the batch, such as its mean. Compute that once, outside the model."
        )
    return replace(solution_of(run, settings), earlier_rows=earlier_rows)


def _earlier_rows(earlier: Solution, terms: tuple[Term, ...], blank: bound.Statistics) -> UnvisitedRows:
    """The earlier rows' share of the objective, discounted by `forgetting` and laid out for the new terms."""
    expected = bound.expectations(earlier.derivation.problem, earlier.state, earlier.statistics)
    in_sums = inner_product(expected.natural, earlier.statistics.sums)
    constant = earlier.history[-1] - float(expected.log_prior) - float(expected.entropy) - in_sums
    kept = 1 - earlier.settings.forgetting

    def grown(old: Array, strata: int, mode: str) -> np.ndarray:
        return np.pad(old, [(0, strata - len(old))] + [(0, 0)] * (old.ndim - 1), mode)  # type: ignore[call-overload]

    before = zip(earlier.derivation.problem.row_terms, *earlier.statistics, terms, blank.sums, strict=True)
    sums = tuple(
        each if old.shapes == new.shapes else old.relaid(each, origin, new, empty.features.shape[-1])
        for old, each, origin, new, empty in before
    )
    sums = jax.tree.map(lambda old, new: kept * grown(old, len(new), "constant"), sums, blank.sums)
    origins = tuple(
        origin if origin is None or origin.shape[:2] == (1, 1) else grown(origin, len(each.count), "edge")
        for origin, each in zip(earlier.statistics.origins, sums, strict=True)
    )
    return UnvisitedRows(bound.Statistics(sums, origins), kept * constant)
