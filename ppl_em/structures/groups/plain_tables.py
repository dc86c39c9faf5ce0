"""The levels of a nested table as plain tables, in which hidden values are choices or columns like any other."""

import itertools
from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.program.tables import Table
from ppl_em.structures.chains.structure import ChainTable


def unnested(table: Table) -> list[Table]:
    """For each level: its components are joint with those above it, and each latent is a column of arbitrary values.

    A chain gives two: one for what does not look back, and one whose components are its pairs.
    """
    if isinstance(table, ChainTable):
        return list(map(table.as_plain, table.parts, (table.choices, table.pairs)))
    return list(map(_unnested, table.lineages)) if table.is_nested else [table]


def joint_choices(lineage: tuple[Table, ...]) -> HostArrays:
    """The last table's vary fastest."""
    grid = np.array(list(itertools.product(*(range(table.num_components) for table in lineage))))
    return {
        name: each[index] for table, index in zip(lineage, grid.T, strict=True) for name, each in table.choices.items()
    }


def inner_choices(table: Table, level: int) -> HostArrays:
    """The joint values of what one of the `unnested` tables has beside the unit's own component."""
    if not (level and isinstance(table, ChainTable)):
        return joint_choices(table.lineages[level][1:])
    return {name: each[:: table.num_components] for name, each in table.pairs.items() if name not in table.choices}


def with_columns(table: Table, columns: HostArrays, choices: HostArrays, weights: np.ndarray) -> Table:
    """A level by itself."""
    rows = replace(table.rows, columns=table.columns | columns, members=())
    rows = rows if weights is table.weights else replace(rows, weights=weights)
    return replace(table, choices=choices, rows=rows, integral=None, inner=())


def _unnested(lineage: tuple[Table, ...]) -> Table:
    table, columns = lineage[-1], {}
    for name, shape in (each for above in lineage if above.integral for each in above.integral.shapes):
        # No generator, whose stream could change, as a saved fit is known by its density at these.
        columns[name] = np.sin(np.arange(1, 1 + table.num_rows * np.prod(shape, dtype=int))).reshape(-1, *shape)
    latents = {name: node for above in lineage for name, node in above.latents.items()}
    return replace(with_columns(table, columns, joint_choices(lineage), table.weights), latents=latents)
