"""From a program that was read on a sample of Dask data, to all of the rows."""

import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ppl_em.backend import Array, Arrays, portable
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.nodes import Function, Node, ancestry, are_same, constant, inputs_of
from ppl_em.graph.slicing import Entangled, RowSlicer, Spec
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.reading.building import TableBuilder
from ppl_em.rows.dask_rows import DaskRows
from ppl_em.rows.table_rows import Rows
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.dask_stand_ins import ADVICE, DaskArguments
from ppl_em.tracing.sites import batch_of

_BATCH = 4096  # The compiled function of a column takes so many rows at once.
_Read = Callable[[Call, bool], tuple[Program, list[TableBuilder]]]
_LAYOUT_ONLY = {"", "broadcast_in_dim", "reshape", "squeeze"}


class _ToTheData(RowSlicer):
    """A slicer whose columns are the arrays that the model was given, and never values computed from them."""

    def _resolve(self, request: Any) -> Any:
        node = request.node
        found = super()._resolve(request)
        if node.op is not None and isinstance(found, Node) and found.name is not None:
            raise Entangled(operation=node.kind)
        return found

    def _is_column(self, node: Node, inputs: list[Node]) -> bool:
        return False


def read_on_dask(call: Call, data: DaskArguments, read: _Read, check_priors: bool) -> Program:
    """Read the model on the sample, and extend its tables to all the rows.

    `read` treats the call's stand-ins as if they were the whole data.
    """
    try:
        program, builders = read(call, check_priors)
    except DataError as error:  # Its message numbers the rows within the sample.
        place = re.compile(r"(?:(?<=at index )|(?<=at index \()|(?<=^Row ))\d+")
        raise DataError(place.sub(lambda row: str(data.row_numbers[int(row[0])]), str(error))) from None
    tables = tuple(_scaled_up(b, table, data) for b, table in zip(builders, program.tables, strict=True))
    if len(data.row_numbers) < data.num_rows:
        _check_on_other_rows(read, program, tables, builders, data)
    return replace(program, tables=tables)


def _check_on_other_rows(
    read: _Read, program: Program, tables: tuple[Table, ...], builders: list[TableBuilder], data: DaskArguments
) -> None:
    """Read the model again on fewer rows, and raise `DataError` if anything but the rows has changed.

    A change means that the model computed a summary of the sample, such as its mean.
    """
    try:
        other, other_builders = read(program.call.on_fewer_rows(), False)
    except DataError:
        raise _from_a_sample(next(iter(program.unknowns))) from None

    for before, after, table in zip(program.tables, other.tables, tables, strict=False):
        if table is before and not are_same(*(jax.tree.map(constant, t.columns) for t in (before, after))):
            raise _untraced(table.observed[0])

    def parts(program: Program, builders: list[TableBuilder]) -> Iterator[tuple[str, Any]]:
        for piece in program.pieces:
            yield piece.site, piece.log_prob
        yield from ((name, site.support) for name, site in program.unknowns.items())
        for builder, table in zip(builders, tables, strict=False):
            yield table.observed[0], _recipes(builder, data) if isinstance(table.rows, DaskRows) else None

    for (site, first), (_, second) in zip(parts(program, builders), parts(other, other_builders), strict=False):
        if not are_same(first, second):
            raise _from_a_sample(site)


def _scaled_up(builder: TableBuilder, table: Table, data: DaskArguments) -> Table:
    """The table with its columns as Dask arrays too, if its rows are those of the Dask data."""
    import dask

    if any(len(data.row_numbers) in level.sizes for level in table.levels) and table.members:
        raise UnsupportedModel(
            f"The rows of {quoted(list(table.observed))} are in groups that share a hidden variable, and Dask data are"
            " read a chunk at a time, which could split a group. Pass rows that fit in memory, as NumPy arrays."
        )
    if len(data.row_numbers) not in table.sizes:
        return table
    if len(table.sizes) > 1:
        raise UnsupportedModel(
            f"Each cell of {quoted(list(table.observed))} has its own assignment, and Dask data must have one row for"
            " each. Flatten the data first."
        )
    if table.site_rows:
        raise UnsupportedModel(
            f"{quoted(list(table.site_rows))} take the rows in another order, or only some of them, and Dask data are"
            " read a chunk at a time. Give every site all the rows, with a mask."
        )
    whole: Any = functools.partial(_whole_column, table, data)
    columns = {name: whole(*builder.slicer.columns[name]) for name in table.columns}
    sites = [site for site in builder.group.members if site.name in table.cells and site.cells is not None]
    cells = {s.name: whole(s.cells, table.axes[s.name]).reshape(data.num_rows, -1) for s in sites}
    given = Rows(columns, _frequencies(builder, table, data), cells)
    lazy = builder.without_empty(given)
    frequency, num_missing = dask.compute(lazy.weights.sum(), table.count_missing(given))
    rows = DaskRows(table.columns, table.weights, table.cells, data.num_rows, data.num_random, float(frequency), lazy)
    return replace(table, rows=rows, num_missing=round(num_missing))


def _recipes(builder: TableBuilder, data: DaskArguments) -> list[Any]:
    """Collect the nodes that must be the same for any sample of the rows.

    They are the computation of one row of each column, the value of each array that is not one of the Dask arguments,
    and the frequency if all rows share one.
    """
    slicer = _ToTheData(builder.group.sizes, (), ())
    used = inputs_of([builder.pieces, builder.means, builder.latents])
    rows = [slicer(*request) for name, request in builder.slicer.columns.items() if name in used]
    # An array that the model fills with one number could hide a summary too.
    columns = (slicer.column(name) for name in inputs_of(rows))
    uniform = [column[0] for column in columns if data.recall(column) is None]
    frequency = None if np.ndim(builder.frequency) else constant(builder.frequency)
    return [rows, [constant(value) for value in uniform], frequency]


def _from_a_sample(site: str) -> DataError:
    return DataError(f"Site {site!r} uses a summary of the Dask data that cannot be taken over all the rows. {ADVICE}")


def _untraced(site: str) -> DataError:
    return DataError(
        f"Site {site!r} uses rows that cannot be traced back to those of the Dask data. Pass every array that has rows"
        " as an argument, filter it before the call, and do not convert it with np.asarray."
    )


def _frequencies(builder: TableBuilder, table: Table, data: DaskArguments) -> Any:
    """Compute the frequency of every row, as a Dask array."""
    import dask.array as da

    first = builder.group.members[0]
    if any(relative is not None and relative.ndim for relative in builder.tempering):
        raise UnsupportedModel(
            f"The sites {quoted(list(table.observed))} have scales that differ by row. With Dask data, put one scale"
            " around the whole row plate."
        )
    if first.scale is None or not np.ndim(builder.frequency):
        return da.full(data.num_rows, float(builder.frequency), chunks=(data.chunks,))
    axis = table.axes[first.name][0] - len(batch_of(first))
    return _whole_column(table, data, first.scale, (axis % len(first.scale.shape),)).reshape(-1).astype(float)


def _whole_column(table: Table, data: DaskArguments, node: Node, spec: Spec) -> Any:
    """A column for all the rows, as a Dask array. `node` computes it on the sample, with its rows where `spec` says."""
    slicer = _ToTheData(table.sizes, (), ())
    site = table.observed[0]
    try:
        row = slicer(node, spec)
    except Entangled as error:
        raise UnsupportedModel(
            f"The rows of site {site!r} pass through `{error.operation}`, which cannot be applied to one chunk of Dask"
            " data at a time. Do that step with Dask, and pass its result."
        ) from None
    samples = {name: slicer.column(name) for name in inputs_of(row)}
    given = {name: _recalled(data, sample, site) for name, sample in samples.items()}
    constants = [each for each in ancestry([row], lambda each: not each.sources) if not each.sources]
    if table.num_rows < data.num_rows and any(table.num_rows in each.shape for each in ancestry(constants)):
        raise _from_a_sample(site)
    if len(given) == 1 and all(_keeps_the_values(each, row.dtype) for each in ancestry([row])):
        (only,) = given.values()
        if np.prod(only.shape[1:]) == np.prod(row.shape):
            return only.reshape(-1, *row.shape).astype(row.dtype)
    return _computed_by_chunk(data, row, samples, given)


def _keeps_the_values(node: Node, final: np.dtype) -> bool:
    """Whether the node changes nothing in a column that one cast to the `final` type would not."""
    if node.kind == "convert_element_type":
        return node.dtype == final or np.can_cast(node.inputs[0].dtype, node.dtype)
    return node.kind in _LAYOUT_ONLY


def _computed_by_chunk(data: DaskArguments, row: Node, samples: dict[str, np.ndarray], given: dict[str, Any]) -> Any:
    """Map the computation of one `row` over Dask arrays.

    For each of its named inputs, `given` holds the Dask array and `samples` holds the rows at hand.
    """
    import dask.array as da

    function = Function.of(row)
    batch = {name: np.zeros((_BATCH, *sample.shape[1:]), sample.dtype) for name, sample in samples.items()}
    exported = portable.Portable(_on_batch, function, batch)
    work = functools.partial(_on_chunk, exported.code, function.constants)
    flat = [given[name].reshape(data.num_rows, -1) for name in sorted(given)]
    # This array has no cells. It tells each chunk its number of rows, even if the function has no inputs.
    counter = da.zeros((data.num_rows, 0), chunks=(data.chunks, 0))
    shapes = [batch[name].shape for name in sorted(given)]
    chunks = data.chunks, (int(np.prod(row.shape)),)
    empty = np.zeros((0, 0), row.dtype)
    found = da.map_blocks(functools.partial(work, shapes), counter, *flat, chunks=chunks, meta=empty)
    return found.reshape(-1, *row.shape)


def _recalled(data: DaskArguments, sample: np.ndarray, site: str) -> Any:
    """The Dask array from which a sample was taken. A sample of equal rows stands for that row, repeated."""
    import dask.array as da

    if (whole := data.recall(sample)) is not None:
        return whole
    if (sample == sample[0]).all():
        return da.broadcast_to(sample[0], (data.num_rows, *sample.shape[1:]), (data.chunks, *sample.shape[1:]))
    raise _untraced(site)


def _on_batch(function: Function, rows: Arrays) -> Array:
    return jax.vmap(function, axis_size=_BATCH)(rows).reshape(_BATCH, -1)


def _on_chunk(
    code: bytes, constants: list[Array], shapes: list[Any], counter: np.ndarray, *blocks: Array
) -> np.ndarray:
    """Run exported code on a chunk, in batches of one fixed size. The last batch is padded with repeated rows."""
    parts = []
    for start in range(0, len(counter), _BATCH):
        batch = [np.resize(block[start : start + _BATCH], shape) for block, shape in zip(blocks, shapes, strict=True)]
        parts += portable.run(code, constants, batch)
    return np.concatenate(parts)[: len(counter)]
