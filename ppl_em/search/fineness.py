"""Check a quadrature at the result with more nodes, and go on from there with those if they change it."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays
from ppl_em.local.quadrature import FINEST, Quadrature
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.witness.witnessing import chosen_rows, log_joints


def quadrature_error(program: Program, values: HostArrays) -> float:
    """How far the log likelihood moves with the next number of nodes. Many units are judged by some of them."""
    fineness, rows = program.call.integration.fineness, chosen_rows(program)
    some = program.of_rows(rows)
    other = with_fineness(some, fineness + 1 if fineness < FINEST else fineness - 1)
    error = 0.0
    for whole, part, *pair in zip(
        program.tables, some.tables, log_joints(some, values), log_joints(other, values), strict=True
    ):
        gaps = np.abs(logsumexp(pair[0], 1) - logsumexp(pair[1], 1))
        error += whole.rows.total_frequency * np.average(np.where(part.weights > 0, gaps, 0.0), weights=part.weights)
    return float(error)


def with_fineness(program: Program, fineness: int) -> Program:
    def changed(table: Table) -> Table:
        integral = (
            replace(table.integral, fineness=fineness) if isinstance(table.integral, Quadrature) else table.integral
        )
        return replace(table, integral=integral, inner=tuple(map(changed, table.inner)))

    call = program.call.integrating(program.call.integration._replace(fineness=fineness))
    return replace(program, call=call, tables=tuple(map(changed, program.tables)))
