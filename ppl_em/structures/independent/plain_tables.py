"""Make a table of independent rows from a part of another structure, by turning its hidden values into data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.rows.table_rows import Rows
from ppl_em.structures.independent.structure import Independent


def by_itself(table: Table, columns: HostArrays, choices: HostArrays, weights: np.ndarray) -> Table:
    """The table's own rows, untied from all others, with more columns and with these choices and weights."""
    rows = Rows(table.columns | columns, weights, table.cells)
    if not table.rows.are_in_memory:  # They must go on standing for the rows that are elsewhere.
        rows = replace(table.rows, columns=rows.columns, weights=weights)
    return replace(table, choices=choices, rows=rows, inner=(), structure_of=Independent)


def joint_choices(factors: Sequence[HostArrays]) -> HostArrays:
    """The Cartesian product of several sets of choices. The last set varies fastest."""
    sizes = [max(map(len, choices.values()), default=1) for choices in factors]
    grid = np.array(list(np.ndindex(*sizes)))
    joint: HostArrays = {}
    for choices, index in zip(factors, grid.T, strict=True):
        joint |= {name: each[index] for name, each in choices.items()}
    return joint


def summed_by_the_model(table: Table, program: Program) -> HostArrays:
    """The joint values of the assignments that are inside mixture distributions, and so are no sites of the model."""
    inner = [name for name in table.choices if name not in program.sites]
    return joint_choices([{name: np.unique(table.choices[name], axis=0)} for name in inner])
