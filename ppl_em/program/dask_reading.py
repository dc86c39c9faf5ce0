"""From a program that was read on a sample of Dask data, to all of the rows."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ppl_em.backend import portable
from ppl_em.backend.runtime import Array, Arrays
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.nodes import Function, Node, ancestry, constant, inputs_of
from ppl_em.graph.slicing import Entangled, RowSlicer, Spec
from ppl_em.inputs.dask_stand_ins import ADVICE, Source
from ppl_em.program.building import TableBuilder, without_empty_rows
from ppl_em.program.grouping import batch_of
from ppl_em.program.tables import Table, Whole

_BATCH = 4096
_LAYOUT_ONLY = {"", "broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}


class _ToTheData(RowSlicer):
    """Goes on through what is computed from the data, to the arrays that the model was given."""

    def _resolve(self, request: Any) -> Any:
        node, found = request.node, super()._resolve(request)
        if node.op is not None and isinstance(found, Node) and found.name is not None:
            raise Entangled(operation=node.kind)
        return found

    def _is_column(self, node: Node, inputs: list[Node]) -> bool:
        return False


def scaled_up(builder: TableBuilder, table: Table, source: Source) -> Table:
    """The table with its columns as Dask arrays too, if its rows are those of the source."""
    import dask

    if len(source.row_numbers) not in table.sizes:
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
    whole: Any = functools.partial(_whole_column, table, source)
    columns = {name: whole(*builder.slicer.columns[name]) for name in table.columns}
    sites = [site for site in builder.group.members if site.name in table.cells and site.cells is not None]
    cells = {s.name: whole(s.cells, table.axes[s.name]).reshape(source.num_rows, -1) for s in sites}
    columns, weights = without_empty_rows(table, builder.masks, columns, _frequencies(builder, table, source), cells)
    counts = dask.compute(weights.sum(), replace(table, weights=weights, cells=cells).count_missing())
    found = Whole(source.num_rows, source.num_random, float(counts[0]), round(counts[1]), columns, weights, cells)
    return replace(table, whole=found)


def recipes(builder: TableBuilder, source: Source) -> list[Any]:
    """How the model computes one row of each column, and the frequency that all rows share."""
    slicer = _ToTheData(builder.group.sizes, (), ())
    used = inputs_of([builder.pieces, builder.means])
    rows = [slicer(*request) for name, request in builder.slicer.columns.items() if name in used]
    # An array that the model fills with one number could hide a summary too.
    uniform = [column[0] for name in inputs_of(rows) if source.recall(column := slicer.column(name)) is None]
    return [
        rows,
        [constant(value) for value in uniform],
        None if np.ndim(builder.frequency) else constant(builder.frequency),
    ]


def are_same(first: Any, second: Any) -> bool:
    one, other = Function.of(first), Function.of(second)
    constants = zip(one.constants, other.constants, strict=True)
    return one.code is other.code and all(np.array_equal(a, b, equal_nan=True) for a, b in constants)


def from_a_sample(site: str) -> DataError:
    return DataError(f"Site {site!r} uses a summary of the Dask data that cannot be taken over all the rows. {ADVICE}")


def untraced(site: str) -> DataError:
    return DataError(
        f"Site {site!r} uses rows that cannot be traced back to those of the Dask data. Pass every array that has rows"
        " as an argument, filter it before the call, and do not convert it with np.asarray."
    )


def _frequencies(builder: TableBuilder, table: Table, source: Source) -> Any:
    import dask.array as da

    first = builder.group.members[0]
    if any(relative is not None and relative.ndim for relative in builder.tempering):
        raise UnsupportedModel(
            f"The sites {quoted(list(table.observed))} have scales that differ by row. With Dask data, put one scale"
            " around the whole row plate."
        )
    if first.scale is None or not np.ndim(builder.frequency):
        return da.full(source.num_rows, float(builder.frequency), chunks=(source.chunks,))
    axis = table.axes[first.name][0] - len(batch_of(first))
    return _whole_column(table, source, first.scale, (axis % len(first.scale.shape),)).reshape(-1).astype(float)


def _whole_column(table: Table, source: Source, node: Node, spec: Spec) -> Any:
    import dask.array as da

    slicer, site = _ToTheData(table.sizes, (), ()), table.observed[0]
    try:
        row = slicer(node, spec)
    except Entangled as error:
        raise UnsupportedModel(
            f"The rows of site {site!r} pass through `{error.operation}`, which cannot be applied to one chunk of Dask"
            " data at a time. Do that step with Dask, and pass its result."
        ) from None
    samples = {name: slicer.column(name) for name in inputs_of(row)}
    given = {name: _recalled(source, sample, site) for name, sample in samples.items()}
    constants = [each for each in ancestry([row], lambda each: not each.sources) if not each.sources]
    if table.num_rows < source.num_rows and any(table.num_rows in each.shape for each in ancestry(constants)):
        raise from_a_sample(site)
    if len(given) == 1 and all(each.kind in _LAYOUT_ONLY for each in ancestry([row])):
        (only,) = given.values()
        if np.prod(only.shape[1:]) == np.prod(row.shape):
            return only.reshape(-1, *row.shape).astype(row.dtype)
    function = Function.of(row)
    batch = {name: np.zeros((_BATCH, *sample.shape[1:]), sample.dtype) for name, sample in samples.items()}
    work = functools.partial(_on_chunk, portable.Portable(_on_batch, function, batch).code, function.constants)
    flat = [given[name].reshape(source.num_rows, -1) for name in sorted(given)]
    counter = da.zeros((source.num_rows, 0), chunks=(source.chunks, 0))
    shapes = [batch[name].shape for name in sorted(given)]
    chunks, empty = (source.chunks, (int(np.prod(row.shape)),)), np.zeros((0, 0), row.dtype)
    found = da.map_blocks(functools.partial(work, shapes), counter, *flat, chunks=chunks, meta=empty)
    return found.reshape(-1, *row.shape)


def _recalled(source: Source, sample: np.ndarray, site: str) -> Any:
    import dask.array as da

    if (whole := source.recall(sample)) is not None:
        return whole
    if (sample == sample[0]).all():
        return da.broadcast_to(sample[0], (source.num_rows, *sample.shape[1:]), (source.chunks, *sample.shape[1:]))
    raise untraced(site)


def _on_batch(function: Function, rows: Arrays) -> Array:
    return jax.vmap(function, axis_size=_BATCH)(rows).reshape(_BATCH, -1)


def _on_chunk(
    code: bytes, constants: list[Array], shapes: list[Any], counter: np.ndarray, *blocks: Array
) -> np.ndarray:
    parts = []
    for start in range(0, len(counter), _BATCH):
        batch = [np.resize(block[start : start + _BATCH], shape) for block, shape in zip(blocks, shapes, strict=True)]
        parts += portable.run(code, constants, batch)
    return np.concatenate(parts)[: len(counter)]
