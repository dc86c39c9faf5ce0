"""Data sets that are simulated from a fit, with its covariates and its pattern of missing cells."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays, memory
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.nodes import are_same
from ppl_em.program.missing_draws import seen_cells
from ppl_em.program.program import Program
from ppl_em.program.simulation import replicate
from ppl_em.program.tables import Table
from ppl_em.reading.other_rows import on_other_rows
from ppl_em.rows.table_rows import Rows, are_copies
from ppl_em.tracing.sites import Kind, observed_value

_CELLS_AT_ONCE = 2**22  # One call simulates about this many cells.


def simulations(program: Program, params: HostArrays, count: int, rng: np.random.Generator) -> Iterator[HostArrays]:
    """Data sets without end, of which about `count` will be used. Each site is (draws, *its shape).

    There are as many draws as the largest frequency. A row of frequency f takes its units from the first f.
    """
    if factors := [name for name in program.observed if program.sites[name].kind is Kind.FACTOR]:
        raise UnsupportedModel(
            f"The model cannot be simulated, as {quoted(factors)} is a factor, which gives a density and no draws."
            " Observe the data with numpyro.sample, or resample the units with bootstrap(rng_key)."
        )
    num_copies = max(int(_copies_of_rows(table).max()) for table in program.tables)
    cells = num_copies * sum(program.sites[name].size for name in program.observed)
    memory.require(4 * cells, f"Simulating every unit of {quoted(program.observed)}", "Resample the units instead.")
    batch = int(np.clip(_CELLS_AT_ONCE // cells, 1, count))
    draws = {name: np.broadcast_to(value, (batch * num_copies, *value.shape)) for name, value in params.items()}
    while True:
        simulated = replicate(program, draws, rng)
        for start in range(0, batch * num_copies, num_copies):
            yield {name: each[start : start + num_copies] for name, each in simulated.items()}


class Observer:
    """Gives a program other values of its observed sites.

    Attributes:
        keeps_graph: Whether only their own columns change. If the model computes others from them, as a lag, it must be
            read again for each data set.
    """

    def __init__(self, program: Program, example: HostArrays) -> None:
        self._program = program
        one_copy = {name: each[:1] for name, each in example.items()}
        by_reading = self._read_again(one_copy)
        by_columns = [_with_columns(table, one_copy) for table in program.tables]
        self.keeps_graph = len(by_columns) == len(by_reading.tables) and all(
            map(_are_same, by_columns, by_reading.tables)
        )
        for table in program.tables:
            is_plain = self.keeps_graph and table.structure.rows_are_units and not table.members
            if any((_copies_of_rows(level) > 1).any() for level in table.levels) and not is_plain:
                raise UnsupportedModel(
                    f"{quoted(list(table.observed))} has frequencies on groups or sequences, whose copies cannot be"
                    " simulated one by one. Write each copy out, or resample the units with bootstrap(rng_key)."
                )

    def observing(self, data: HostArrays) -> Program:
        if not self.keeps_graph:
            return self._read_again(data)
        return replace(self._program, tables=tuple(_written_out(table, data) for table in self._program.tables))

    def _read_again(self, data: HostArrays) -> Program:
        program = self._program
        values = {}
        for name, copies in data.items():
            site = program.sites[name]
            old = observed_value(site)
            values[name] = np.where(seen_cells(site), copies[0], old).astype(np.result_type(old, copies))
        found = on_other_rows(program, program.call.observing(values))
        for name, value in values.items():
            if not np.array_equal(observed_value(found.sites[name]), value, equal_nan=True):
                raise UnsupportedModel(
                    f"Site {name!r} cannot be given simulated values, as numpyro.handlers.condition does not reach it."
                    " Resample the units with bootstrap(rng_key)."
                )
        return found


def _copies_of_rows(table: Table) -> np.ndarray:
    """How many units each row stands for."""
    return table.weights.astype(int) if are_copies(table.weights) else np.ones(table.num_rows, int)


def _written_out(table: Table, data: HostArrays) -> Table:
    """The table with simulated columns, and a row for each unit."""
    copies = _copies_of_rows(table)
    if copies.max() <= 1:
        return _with_columns(table, data)
    rows = np.repeat(np.arange(table.num_rows), copies)
    copy_of_row = np.arange(len(rows)) - np.repeat(np.cumsum(copies) - copies, copies)
    whole = table.of_rows(rows)
    simulated = {site: table.by_row(site, data[site])[copy_of_row, rows] for site in table.data}
    return replace(whole, rows=replace(_where_seen(whole, simulated), weights=np.ones(len(rows))))


def _with_columns(table: Table, data: HostArrays) -> Table:
    levels = [
        _where_seen(each, {site: each.by_row(site, data[site][:1])[0] for site in each.data}) for each in table.levels
    ]
    return replace(table, rows=table.rows.with_levels(iter(levels)) if table.members else levels[0])


def _where_seen(level: Table, simulated: HostArrays) -> Rows:
    """The level's rows, with the `simulated` values, each as (rows, cells), in the cells that were seen."""
    columns = dict(level.columns)
    for site, values in simulated.items():
        old = columns[level.data[site]]
        is_seen = level.cells.get(site, True) & (level.own_rows(site) >= 0)[:, None]
        dtype = np.result_type(old, values) if values.dtype.kind == "f" else old.dtype
        columns[level.data[site]] = (
            np.where(is_seen, values, old.reshape(values.shape)).astype(dtype).reshape(old.shape)
        )
    return replace(level.rows, columns=columns)


def _are_same(first: Table, second: Table) -> bool:
    """Whether two tables have the same rows and the same densities."""
    for one, other in itertools.zip_longest(first.levels, second.levels):
        if not (one and other and one.columns.keys() == other.columns.keys()):
            return False
        pairs = [(one.weights, other.weights), *((one.columns[name], other.columns[name]) for name in one.columns)]
        if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            return False
        if not are_same(*([piece.log_prob for piece in level.pieces] for level in (one, other))):
            return False
    return first.structure.keeps_rows
