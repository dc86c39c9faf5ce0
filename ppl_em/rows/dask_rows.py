"""Rows on Dask. A worker runs the same compiled function on its chunks, and returns only the result."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ppl_em.backend import HostArrays, in_float64, num_draws, portable
from ppl_em.backend.portable import Portable
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.rows.shards import Layout, Lowest, Shards, added
from ppl_em.rows.subsets import distinct_rows
from ppl_em.rows.table_rows import Rows

_MAX_SHARD_CELLS = 2**20  # A worker lays out about this many cells of a chunk at a time.
_FAN_IN = 16  # One task adds up this many partial sums.


@dataclass(frozen=True, eq=False)
class DaskRows(Rows):
    """Rows that Dask holds. The rows at hand are `num_random` random ones, followed by the unusual ones."""

    num_all_rows: int
    num_random: int
    frequency: float
    lazy: Rows | None = None  # These are all the rows, as Dask arrays. A fit that was loaded has none.

    @property
    def everywhere(self) -> Rows:
        if self.lazy is None:
            raise DataError("A fit to Dask data is saved without its rows. Pass them to log_likelihood or the like.")
        return self.lazy

    @property
    def count(self) -> int:
        return self.num_all_rows

    @property
    def total_frequency(self) -> float:
        return self.frequency

    @property
    def are_in_memory(self) -> bool:
        return False

    def require_in_memory(self, job: str, sites: list[str], remedy: str) -> None:
        raise UnsupportedModel(f"{job} needs the rows of {quoted(sites)} in memory, and they are Dask's. {remedy}")

    def sample(self, size: int) -> np.ndarray:
        return np.arange(self.num_random)

    def fetched(self, numbers: np.ndarray) -> Rows:
        import dask

        lazy = self.everywhere.at(numbers)
        return Rows(*dask.compute(lazy.columns, lazy.weights, lazy.cells))

    def with_strata(self, name: str, stratum_of_row: np.ndarray, strata: HostArrays, site: str) -> Rows:
        lazy = self.lazy
        if lazy:
            keys = _side_by_side([lazy.columns[each] for each in strata]).rechunk({1: -1})
            look_up = functools.partial(_looked_up, _side_by_side(list(strata.values())), site)
            found = keys.map_blocks(look_up, drop_axis=1, meta=np.zeros(0, np.int32))
            lazy = lazy.with_strata(name, found, strata, site)
        return replace(self, columns=self.columns | {name: stratum_of_row}, lazy=lazy)

    def laid_out(self, layout: Layout, width: int, packed: tuple[str, ...] = ()) -> Shards:
        at_hand = super().laid_out(layout, width, packed)
        chunks = functools.cache(lambda: _Chunks(self.everywhere, width))
        return Stream(at_hand.parts, at_hand.spans, layout, chunks=chunks)

    def by_chunk(self, function: Callable[[np.ndarray, int], np.ndarray], values: Any) -> np.ndarray:
        if isinstance(values, np.ndarray):  # These values are of the rows at hand.
            return function(values, 0)
        return values.map_blocks(functools.partial(_at_its_place, function), meta=values._meta)


@dataclass(frozen=True, eq=False, kw_only=True)
class Stream(Shards):
    """Shards whose functions run on Dask's chunks. Its own `parts` hold only the rows at hand."""

    chunks: Callable[[], "_Chunks"]

    def total(self, function: Callable[..., Any], *given: Any) -> Any:
        """Sum `function` over the chunks, in an order that no worker's speed or death can change."""
        import dask

        compiled, tasks = self.chunks().tasks(_sum_chunk, function, given)
        while len(tasks) > 1:
            tasks = [dask.delayed(added)(tasks[start : start + _FAN_IN]) for start in range(0, len(tasks), _FAN_IN)]
        return jax.tree.unflatten(compiled.structure, tasks[0].compute())

    def map(self, function: Callable[..., Any], *given: Any) -> Any:
        import dask.array as da

        compiled, tasks = self.chunks().tasks(_map_chunk, function, given)
        shapes = [(length, *compiled.outputs[0].shape[1:]) for length in self.chunks().lengths]
        dtype = compiled.outputs[0].dtype
        return da.concatenate([da.from_delayed(task, shape, dtype) for task, shape in zip(tasks, shapes, strict=True)])

    def lowest(self, counts: Sequence[int], function: Callable[..., Any], *given: Any) -> list[Lowest]:
        import dask

        found = self.map(function, *given)
        lazy = []
        for index, count in enumerate(counts):
            column = found[:, index]
            k = -min(count, len(found))  # A negative k asks Dask for the least values.
            lazy.append((column.argtopk(k), column.topk(k)))
        computed = dask.compute(*lazy)
        return [Lowest(rows, values).first(count) for (rows, values), count in zip(computed, counts, strict=True)]

    def log_mean(self, function: Callable[..., Any], given: Any, draws: HostArrays, progress_bar: bool) -> Any:
        return self.map(function, given, draws, num_draws(draws)) - np.log(num_draws(draws))


class _Chunks:
    """A table's chunks as delayed blocks, and the functions that have been exported to run on them."""

    def __init__(self, rows: Any, width: int) -> None:
        import dask

        self.lengths = rows.weights.chunks[0]
        self._names = sorted(rows.columns)
        tile_size = Layout.of(max(self.lengths), width).tile_size
        tile_cells = tile_size * sum(math.prod(column.shape[1:]) for column in rows.columns.values())
        tiles_in_longest_chunk = math.ceil(max(self.lengths) / tile_size)
        capacity = min(tiles_in_longest_chunk, _MAX_SHARD_CELLS // max(tile_cells, 1) + 1)
        self._layout = Layout(tile_size, capacity, 1)
        arrays = [rows.weights, *(rows.columns[name] for name in self._names)]
        blank = [np.zeros((1, *array.shape[1:]), array.dtype) for array in arrays]
        self._example, _ = next(_shards(self._layout, self._names, blank))
        # The arrays are optimized together, so that a chunk that several columns come from is read once.
        blocks = (array.to_delayed(optimize_graph=False).ravel() for array in dask.optimize(*arrays))
        self._blocks = [list(each) for each in zip(*blocks, strict=True)]
        self._functions: dict[Any, Portable] = {}

    def tasks(self, work: Callable[..., Any], function: Callable[..., Any], given: Any) -> tuple[Portable, Any]:
        """Export `function`, and return it with a delayed call of `work` for each chunk."""
        import dask

        leaves, structure = jax.tree.flatten(given)
        key = function, structure, tuple(map(np.shape, leaves))
        if key not in self._functions:
            self._functions[key] = Portable(function, *given, self._example)
        # The job is one key in the graph, so that it is sent once and not with every chunk.
        job = self._functions[key].code, [np.asarray(leaf) for leaf in leaves], self._layout, self._names
        shared = dask.delayed(job, traverse=False)
        return self._functions[key], [dask.delayed(work)(shared, blocks) for blocks in self._blocks]


def _side_by_side(columns: list[Any]) -> Any:
    """Join columns into one integer array of shape (rows, cells)."""
    return np.concatenate([column.reshape(len(column), -1).astype(np.int64) for column in columns], 1)


def _looked_up(known: np.ndarray, site: str, keys: np.ndarray) -> np.ndarray:
    """Find which row of `known` each row of `keys` equals."""
    first_row, kind = distinct_rows([np.concatenate([known, keys])])
    if first_row.max() >= len(known):
        raise DataError(
            f"Site {site!r} has more groups of rows than a sample of the Dask data showed. Pass the groups as one"
            " one-dimensional integer argument, with at most 4,096 values."
        )
    return first_row[kind[len(known) :]].astype(np.int32)


def _at_its_place(function: Callable[..., np.ndarray], part: np.ndarray, block_info: Any = None) -> np.ndarray:
    """Call `function` with a chunk and the number of its first row."""
    first_row = block_info[0]["array-location"][0][0] if block_info else 0
    return function(part, first_row)


def _shards(layout: Layout, names: list[str], blocks: list[np.ndarray]) -> Iterator[tuple[Any, int]]:
    """Yield each shard of a chunk with its number of rows. The `blocks` are the weights and then the columns."""
    size = layout.tile_size * layout.capacity
    for start in range(0, len(blocks[0]), size):
        weights, *columns = (block[start : start + size] for block in blocks)
        yield Shards.of(dict(zip(names, columns, strict=True)), weights, layout).parts[0], len(weights)


@in_float64
def _sum_chunk(job: Any, blocks: list[np.ndarray]) -> list[np.ndarray]:
    code, given, layout, names = job
    return added([portable.run(code, given, shard) for shard, _ in _shards(layout, names, blocks)])


@in_float64
def _map_chunk(job: Any, blocks: list[np.ndarray]) -> np.ndarray:
    code, given, layout, names = job
    results = []
    for shard, num_rows in _shards(layout, names, blocks):
        padded = portable.run(code, given, shard)[0]
        results.append(padded[:num_rows])
    return np.concatenate(results)
