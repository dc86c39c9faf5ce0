"""Give the hidden sites of nested tables and chains random values, so that they can be compared as plain tables."""

import itertools
import math
from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.structures.chains.structure import ChainTable
from ppl_em.structures.groups.plain_tables import with_columns


def is_conditioned(table: Table) -> bool:
    return table.is_nested or isinstance(table, ChainTable)


def conditioned(program: Program) -> tuple[Program, HostArrays]:
    """Those values are in the sites' own shapes, and a continuous site's are unconstrained."""
    if not any(map(is_conditioned, program.tables)):
        return program, {}
    rng, tables = np.random.default_rng(0), []
    values: HostArrays = {}

    def add(table: Table, above: HostArrays, weights: np.ndarray) -> None:
        own = _drawn(program, table, rng)
        values.update({name: _in_own_shape(program, table, name, column) for name, column in own.items()})
        # A mixture distribution's own assignment is no site of the user's, so it is still summed out.
        choices = {name: np.unique(each, axis=0) for name, each in table.choices.items() if name not in own}
        tables.append(with_columns(table, above | own, _product(choices), weights))
        for member in table.members:
            owner = member.rows.owner
            add(member, {name: each[owner] for name, each in (above | own).items()}, weights[owner] * member.weights)

    for table in program.tables:
        if isinstance(table, ChainTable):
            pairs = _path(table, rng)
            declared = [name for name in (*table.choices, *table.first_states) if name in program.sites]
            values |= table.assignments({name: program.sites[name].value.shape for name in declared}, pairs)
            inner = {name: np.unique(each, axis=0) for name, each in table.choices.items() if name not in declared}
            columns = {name: each[pairs] for name, each in table.pairs.items() if name not in inner}
            tables.append(with_columns(table.as_plain(table.pieces, {}), columns, _product(inner), table.weights))
        elif table.is_nested:
            add(table, {}, table.weights)
        else:
            tables.append(table)
    return replace(program, tables=tuple(tables)), values


def _path(table: ChainTable, rng: np.random.Generator) -> np.ndarray:
    """Each row's pair. A row that is linked to none gets any lags, so a link that was missed shows."""
    count, previous = table.num_components, table.rows.previous
    changing = count // math.prod(len(np.unique(table.choices[name])) for name in table.lasting)
    lasting = np.resize(rng.integers(count // changing, size=math.prod(table.sizes[1:])), table.num_rows)
    lags = changing * lasting + rng.integers(changing, size=(table.order + 1, table.num_rows))
    for later, earlier in itertools.pairwise(lags):
        earlier[previous >= 0] = later[previous[previous >= 0]]
    return count ** np.arange(len(lags)) @ lags


def _drawn(program: Program, table: Table, rng: np.random.Generator) -> HostArrays:
    """As columns."""
    components = rng.integers(table.num_components, size=table.num_rows)
    found = {name: each[components] for name, each in table.choices.items() if name in program.sites}
    shapes = table.integral.shapes if table.integral else ()
    return found | {name: rng.normal(size=(table.num_rows, *shape)) for name, shape in shapes}


def _in_own_shape(program: Program, table: Table, name: str, column: np.ndarray) -> np.ndarray:
    site = program.sites[name]
    return table.in_shape_of(name, (site.free or site.value).shape, column)


def _product(choices: HostArrays) -> HostArrays:
    grid = np.array(list(np.ndindex(*map(len, choices.values()))))
    return {name: each[index] for (name, each), index in zip(choices.items(), grid.T, strict=True)}
