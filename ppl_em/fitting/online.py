"""Online learning: earlier rows live on only as their statistics."""

from dataclasses import replace
from typing import Literal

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
from ppl_em.updates.terms import Sums, Term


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
    fitted_rule = earlier.derivation.program.call.integration.rule
    if fitted_rule.is_shared and batch.call.integration.rule != fitted_rule:  # The statistics are kept by node.
        raise UnsupportedModel(
            f"These rows need {quoted(batch.call.integration.sites)} integrated on a finer grid than the earlier rows"
            " were. Fit all the rows at once, with init_params=fit.params."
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
    old_terms = earlier.derivation.problem.row_terms
    old_sums, old_origins = earlier.statistics
    expected = bound.expectations(earlier.derivation.problem, earlier.state, earlier.statistics)
    of_rows = earlier.history[-1] - float(expected.log_prior) - float(expected.entropy)
    # This is what the earlier rows added to the objective besides their sums. It stays fixed from now on.
    constant = of_rows - inner_product(expected.natural, old_sums)
    kept = 1 - earlier.settings.forgetting

    all_sums = []
    origins = []
    for old_term, sums, origin, term, empty in zip(old_terms, old_sums, old_origins, terms, blank.sums, strict=True):
        if old_term.shapes != term.shapes:
            sums = old_term.relaid(sums, origin, term, empty.features.shape[-1])
        num_strata = len(empty.count)
        all_sums.append(Sums(*(kept * _padded(each, num_strata, "constant") for each in sums)))
        # An origin that all the strata and components share needs no padding.
        origins.append(origin if origin is None or origin.shape[:2] == (1, 1) else _padded(origin, num_strata, "edge"))
    return UnvisitedRows(bound.Statistics(tuple(all_sums), tuple(origins)), kept * constant)


def _padded(array: Array, num_strata: int, mode: Literal["constant", "edge"]) -> np.ndarray:
    """The array with entries for new strata: zeros for "constant", or copies of the last for "edge"."""
    widths = [(0, num_strata - len(array))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, widths, mode)
