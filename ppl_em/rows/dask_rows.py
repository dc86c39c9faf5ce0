"""Passes over Dask data. A worker runs the same compiled function on its chunks, and returns only the result."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ppl_em.backend import portable
from ppl_em.backend.runtime import in_float64
from ppl_em.rows.shards import Layout, Rows

_MAX_SHARD_CELLS = 2**20
_FAN_IN = 16


class Stream:
    """Stands where a table's shards would. Each function takes some arguments, and then a shard."""

    def __init__(self, columns: dict[str, Any], weights: Any, width: int) -> None:
        import dask

        self.chunks, self.names = weights.chunks[0], sorted(columns)
        block_size = Layout.of(max(self.chunks), width).block_size
        cells = block_size * sum(math.prod(column.shape[1:]) for column in columns.values())
        capacity = min(math.ceil(max(self.chunks) / block_size), _MAX_SHARD_CELLS // max(cells, 1) + 1)
        self.layout = Layout(block_size, capacity, 1)
        arrays = [weights, *(columns[name] for name in self.names)]
        blank = [np.zeros((1, *array.shape[1:]), array.dtype) for array in arrays]
        self._example = next(_shards(self.layout, self.names, blank))[0]
        # Optimized together, so that a chunk that several columns come from is read once.
        blocks = (array.to_delayed(optimize_graph=False).ravel() for array in dask.optimize(*arrays))
        self._blocks = [list(each) for each in zip(*blocks, strict=True)]
        self._functions: dict[Any, portable.Portable] = {}

    def total(self, function: Callable[..., Any], *given: Any) -> Any:
        """The sum over all the shards, in an order that no worker's speed or death can change."""
        import dask

        compiled, tasks = self._tasks(_sum_chunk, function, given)
        while len(tasks) > 1:
            tasks = [dask.delayed(_add)(tasks[start : start + _FAN_IN]) for start in range(0, len(tasks), _FAN_IN)]
        return jax.tree.unflatten(compiled.structure, tasks[0].compute())

    def map(self, function: Callable[..., Any], *given: Any) -> Any:
        """A Dask array, from a function that gives an array with a shard's rows first."""
        import dask.array as da

        compiled, tasks = self._tasks(_map_chunk, function, given)
        shape, dtype = compiled.outputs[0].shape[1:], compiled.outputs[0].dtype
        return da.concatenate([da.from_delayed(t, (n, *shape), dtype) for t, n in zip(tasks, self.chunks, strict=True)])

    def _tasks(
        self, work: Callable[..., Any], function: Callable[..., Any], given: Any
    ) -> tuple[portable.Portable, Any]:
        import dask

        leaves, structure = jax.tree.flatten(given)
        key = function, structure, tuple(map(np.shape, leaves))
        if key not in self._functions:
            self._functions[key] = portable.Portable(function, *given, self._example)
        # One key in the graph, so that it is sent once and not with every chunk.
        job = self._functions[key].code, [np.asarray(leaf) for leaf in leaves], self.layout, self.names
        shared = dask.delayed(job, traverse=False)
        return self._functions[key], [dask.delayed(work)(shared, blocks) for blocks in self._blocks]


def _shards(layout: Layout, names: list[str], blocks: list[np.ndarray]) -> Iterator[tuple[Any, int]]:
    size = layout.block_size * layout.capacity
    for start in range(0, len(blocks[0]), size):
        weights, *columns = (block[start : start + size] for block in blocks)
        yield Rows(dict(zip(names, columns, strict=True)), weights, layout).shards[0], len(weights)


@in_float64
def _sum_chunk(job: Any, blocks: list[np.ndarray]) -> list[np.ndarray]:
    code, given, layout, names = job
    return _add([portable.run(code, given, shard) for shard, _ in _shards(layout, names, blocks)])


@in_float64
def _map_chunk(job: Any, blocks: list[np.ndarray]) -> np.ndarray:
    code, given, layout, names = job
    return np.concatenate([portable.run(code, given, s)[0][:count] for s, count in _shards(layout, names, blocks)])


def _add(parts: list[list[np.ndarray]]) -> list[np.ndarray]:
    return [functools.reduce(np.add, each) for each in zip(*parts, strict=True)]
