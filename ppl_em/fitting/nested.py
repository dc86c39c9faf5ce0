"""Start a model from the responsibilities of a smaller one.

If the smaller is nested in it, an M-step from those is no worse than the smaller's optimum, and EM only climbs.
"""

from dataclasses import replace

import numpy as np

from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.convergence import converged, stepped
from ppl_em.fitting.labelled import refitted
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Failed, Stepper
from ppl_em.rows.shards import SURE
from ppl_em.updates.bound import State, Statistics

_LEAST_SHARE = 1e-12  # A row's share in a component is left out if it is smaller.


def from_smaller(
    context: SearchContext, state: State, statistics: Statistics, shares: np.ndarray, objective: float
) -> Run | None:
    """A converged run that is above the `objective`, or None if these `shares` lead to none.

    Args:
        context: The larger model.
        state: Any valid state of it.
        statistics: Sums with the origins that suit that state.
        shares: The smaller model's responsibilities, as (rows of the main table, components).
        objective: The best that the larger model has reached so far.
    """
    program = context.derivation.program
    table = program.tables[program.main]
    is_comparable = shares.shape[0] == table.num_rows and shares.shape[1] <= table.num_reported == table.num_components
    if not (is_comparable and program.is_in_memory):
        return None
    tolerance = context.tolerance()
    # Equal halves keep the smaller model's likelihood, and never part. Unequal ones lose a little, and may part.
    adds_components = shares.shape[1] < table.num_components
    halves = _with_more_components(shares, table.num_components, np.full(len(shares), 0.5))
    unequal = _with_more_components(shares, table.num_components, context.rng.random(len(shares)))
    even_split = _started(context, state, statistics, halves)
    if even_split and not table.structure.rows_are_units:
        # A sequence starts from drawn labels, which lose some of the likelihood at first.
        even_split = _converged(even_split, tolerance)
    if even_split is None or not even_split.objective > objective + tolerance:
        return None
    random_split = _started(context, state, statistics, unequal) if adds_components else None
    for start in filter(None, [random_split, even_split]):
        run = _converged(start, tolerance)
        if run and run.objective >= even_split.objective:
            return run
    return even_split


def _converged(start: Run, tolerance: float) -> Run | None:
    try:
        return converged(start, tolerance)
    except Failed:
        return None


def _with_more_components(shares: np.ndarray, count: int, split: np.ndarray) -> np.ndarray:
    """Split the largest component until there are `count`. Each row gives this part of its share to the new one."""
    while shares.shape[1] < count:
        largest = shares.sum(0).argmax()
        new = split * shares[:, largest]
        shares = np.column_stack([shares - np.outer(new, np.arange(shares.shape[1]) == largest), new])
        split = np.roll(split, 1)  # Otherwise every new component would take the same rows.
    return shares


def _started(context: SearchContext, state: State, statistics: Statistics, shares: np.ndarray) -> Run | None:
    """A run that has taken a step from an M-step on these responsibilities, or None if that fails."""
    solver, all_rows, main = context.solver, context.all_rows, context.derivation.program.main
    rows = all_rows.parts[main].rows
    # Each row is repeated for each component, with its share as its weight. A sequence is repeated whole.
    if context.derivation.program.tables[main].structure.rows_are_units:
        labels, positions = np.nonzero(shares.T > _LEAST_SHARE)
        repeated = replace(rows.at(positions), weights=rows.weights[positions] * shares[positions, labels])
    else:
        labels, repeated = (shares.cumsum(1)[:, :-1] < context.rng.random((len(shares), 1))).sum(1), rows
    e_step = all_rows.on([repeated if index == main else part.rows for index, part in enumerate(all_rows.parts)])
    labelled = [each.labelled(labels, SURE) if index == main else each for index, each in enumerate(e_step.shards)]
    stepper = Stepper(solver, e_step, context.tolerance(), solver.ascents(solver.scale, means_only=True))
    try:
        stepper, estimate = refitted(stepper, stepper.look(state, statistics, labelled), labelled)
        stepper = replace(stepper, e_step=all_rows)
        return stepped(Run(stepper, stepper.look(estimate.state, estimate.statistics), context.settings.max_steps))
    except Failed:
        return None
