"""A pilot: a problem that is easier to search than the user's, and whose optima are good starts for it."""

import math
from dataclasses import replace

import numpy as np

from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Stepper
from ppl_em.graph.nodes import Node, fold_beneath
from ppl_em.graph.recording import apply
from ppl_em.graph.summands import log_terms
from ppl_em.updates import bound
from ppl_em.updates.operations import SOFT
from ppl_em.updates.table_terms import TableTerms

_SUMMAND = "#summand"


def pilot_context(context: SearchContext) -> SearchContext | None:
    """The context of an easier problem to search first, or None if there is none.

    There are three kinds of pilot:

    - A mixture that the model sums out by hand gets an assignment, so that it can be partitioned and mended.
    - If a pass goes over the rows once for each draw of the numerical sites, the pilot has fewer, uncorrelated draws.
    - Under hard EM a chain's path holds its parameters where they began, so the pilot sums its states out.
    """
    derivation, settings = context.derivation, context.settings
    if settings.init_params or settings.batch_size or not settings.tol:
        return None
    if not settings.operation.sums_out:
        if not derivation.program.tables[derivation.program.main].structure.has_transitions:
            return None
        return SearchContext.of(derivation, replace(settings, operation=SOFT), context.rng, context.on_step)
    problem = derivation.problem
    tables = tuple(map(_with_assignment, derivation.tables))
    num_draws = len(problem.numerical.noise)
    cells = num_draws * sum(terms.table.rows.count * terms.remainder_width for terms in derivation.tables)
    if tables == derivation.tables and (num_draws == 1 or cells <= POLICY.most_cells_without_pilot):
        return None
    if num_draws > 1:
        problem = replace(problem, numerical=problem.numerical.roughened(), has_many_rows=False)
    program = replace(derivation.program, tables=tuple(terms.table for terms in tables))
    easier = replace(derivation, program=program, problem=problem, tables=tables)
    return SearchContext.of(easier, settings, context.rng, context.on_step)


def _with_assignment(terms: TableTerms) -> TableTerms:
    """The terms with an assignment in place of their one hand-written sum, or unchanged if they have no such sum."""
    if terms.table.choices or terms.table.has_hidden or terms.reduced or terms.table.rows.count < 2:
        return terms
    summands = {index: log_terms(node) for index, node in enumerate(terms.remainder) if math.prod(node.shape) == 1}
    sums = [index for index, vector in summands.items() if vector.shape[0] > 1]
    if len(sums) != 1:
        return terms
    (position,) = sums
    vector = summands[position]
    assignment = Node((), np.dtype(int), name=_SUMMAND)
    remainder = list(terms.remainder)
    remainder[position] = apply(lambda each, index: each[index], vector, assignment)
    fold_beneath(remainder)
    table = replace(terms.table, choices={_SUMMAND: np.arange(vector.shape[0])})
    return replace(terms, table=table, remainders=[remainder])


def from_pilot(run: Run, context: SearchContext) -> Run:
    """A pilot's run, ready to go on under the user's own problem."""
    solver, problem = context.solver, context.derivation.problem
    tolerance = context.tolerance(POLICY.brief_tolerance_per_row)
    stepper = Stepper(solver, context.sample.e_step, tolerance, run.stepper.ascents, run.stepper.is_careful)
    state = run.estimate.state
    if problem.numerical.variational:
        stepper = replace(stepper, ascents=solver.ascents(solver.scale, means_only=False), is_careful=True)
        if problem.conditional:  # Conditional blocks have a factor for each draw.
            values = bound.central_values(run.stepper.solver.problem, state)
            state = solver.point_mass(values, solver.centre)._replace(free=state.free)
    return replace(run.continued_by(stepper), estimate=stepper.look(state, run.estimate.statistics))
