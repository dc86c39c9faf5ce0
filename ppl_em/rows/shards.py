"""The working copy of a table: tiles that fit in cache, with the rows last, in shards for the cores."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from ppl_em.backend import num_cores, on_all_cores, progress, vectorized
from ppl_em.backend.arrays import Array, Arrays, ByRow, HostArrays, Scalar, num_draws, pytree, static

T = TypeVar("T")

_TILE_CELLS = 48_000  # About 400 kB of features, which stays in a core's own cache.
_THREAD_CELLS = 300_000  # Less work than this does not pay for a thread.
_SHARD_CELLS = 20_000_000  # A shard cannot be interrupted, so it is kept short.
_PACKED_CELLS = 4_000_000  # A smaller column stays in cache from one pass to the next.
_BATCH, _BATCH_CELLS = 32, 2**20  # Of draws.
# Columns of the rows that belong to others: the owner's place in the tile, and the row's own number, or -1.
OWNER, NUMBER = "#owner", "#number"


class Tile(NamedTuple):
    """The rows that compiled code takes at once. They are on each array's last axis."""

    columns: Arrays
    weight: ByRow
    labels: ByRow
    members: tuple["Tile", ...] = ()  # The rows that belong to these.
    lanes: Any = None  # If the rows are steps of sequences, the `LaneShard` that holds them.

    @property
    def size(self) -> int:
        return len(self.weight)


class Lowest(NamedTuple):
    rows: np.ndarray  # Their numbers among all the rows.
    values: np.ndarray

    def first(self, count: int) -> "Lowest":
        """Of those that are finite, in order of value."""
        order = np.lexsort((self.rows, self.values))[:count]
        order = order[self.values[order] < np.inf]
        return Lowest(self.rows[order], self.values[order])


@pytree
class Shard:
    """The last tile in use is filled up with a real row, which has no weight there."""

    columns: dict[str, Annotated[Array, "tiles *row rows"]]
    weight: Annotated[Array, "tiles rows"]
    labels: Annotated[Array, "tiles rows"]  # A component for each row while a start is made; -1 for none.
    num_tiles: Scalar  # In use.
    packed: tuple[str, ...] = static()  # Columns of floats that are held as bytes.
    members: tuple["Shard", ...] = ()

    def reduce(self, step: Callable[[T, Tile], T], start: T) -> T:
        """Fold `step(total, tile)` over the tiles in use."""

        def body(total: T, index: Array | int, narrow: tuple[Array, Array]) -> T:
            columns = self._unpacked({name: each[index] for name, each in self.columns.items()})
            return step(total, Tile(columns, *narrow, jax.tree.map(lambda each: each[index], self.tiles.members)))

        if len(self.weight) == 1:
            return body(start, 0, (self.weight[0], self.labels[0]))
        return vectorized.fold(body, start, (self.weight, self.labels), self.num_tiles)

    def map(self, function: Callable[[Tile], Array]) -> Array:
        """`function` gives the rows last, and the result has them first."""
        found = jax.lax.map(lambda tile: function(tile._replace(columns=self._unpacked(tile.columns))), self.tiles)
        return jax.numpy.moveaxis(found, -1, 1).reshape(-1, *found.shape[1:-1])

    @property
    def tile_size(self) -> int:
        return self.weight.shape[1]

    @property
    def tiles(self) -> Tile:
        """All of them, on a leading axis."""
        return Tile(self.columns, self.weight, self.labels, tuple(member.tiles for member in self.members))

    def _unpacked(self, tile: Arrays) -> Arrays:
        return tile | {name: tile[name].astype(float) for name in self.packed}


@dataclass(frozen=True)
class Layout:
    """The shape of a shard. It is rounded, so that a near row count reuses the compiled pass."""

    tile_size: int
    capacity: int
    num_shards: int
    member_sizes: tuple[int, ...] = ()  # The least room in a tile for each level of members.

    @property
    def num_rows(self) -> int:
        """With the padding."""
        return self.tile_size * self.capacity * self.num_shards

    @classmethod
    def of(cls, num_rows: int, width: int, parallel: bool = True) -> "Layout":
        """`width` is how many numbers the pass computes for a row."""
        smallest = 256 if width < 2_400 else 128 if width < 8_000 else 16  # Adding up a tile's sums has a cost too.
        # Lines whose length is a power of two compete for the same places in the cache.
        power = int(np.clip(2 ** int(np.log2(_TILE_CELLS / width + 1)), smallest, 2048))
        tile_size = max(power * 15 // 16, 16) // 8 * 8
        tiles, cells, num_shards = math.ceil(num_rows / tile_size), num_rows * width, 1
        if parallel and cells > _THREAD_CELLS * 2:
            cores = min(num_cores(), cells // _THREAD_CELLS)
            num_shards = min(tiles, cores * math.ceil(cells / _SHARD_CELLS / cores))
        if not parallel and tiles <= 3:  # In a sampler's loop, what one tile needs of the data alone is computed once.
            return cls(rounded_up(max(num_rows, 32)), 1, 1)
        if (capacity := math.ceil(tiles / num_shards)) <= 2:  # So few that a part-filled one would be felt.
            tile_size = min(rounded_up(max(math.ceil(num_rows / capacity / num_shards), 32)), tile_size)
        return cls(tile_size, rounded_up(capacity), num_shards)

    @classmethod
    def of_batches(cls, num_rows: int, batch_size: int) -> "Layout":
        capacity = math.ceil(min(batch_size, num_rows) / 2048)
        tile_size = math.ceil(min(batch_size, num_rows) / capacity)
        return cls(tile_size, capacity, math.ceil(num_rows / tile_size / capacity))

    def for_sample(self, num_rows: int, width: int) -> "Layout":
        """Fewer shards of this shape, so that the compiled pass is the same, spread evenly over the threads."""
        threads = min(Layout.of(num_rows, width).num_shards, num_cores())
        return replace(self, num_shards=threads * math.ceil(num_rows / (self.tile_size * self.capacity * threads)))


@dataclass(frozen=True, eq=False)
class Shards:
    """Some rows of one table, in order. Each `function` is compiled, and takes what is `given` and then a shard."""

    parts: list[Shard]
    spans: list[slice]  # The rows of each.
    layout: Layout
    certainty: float = 0.0  # The log odds that a row's label is its component, or 0 if the labels do not count.
    seeding: tuple[float, float] = (0.0, 0.0)  # How a start guesses the continuous latents. See `Seeding`.

    @staticmethod
    def of(columns: HostArrays, weight: np.ndarray, layout: Layout, packed: tuple[str, ...] = ()) -> "Shards":
        tiles = math.ceil(len(weight) / layout.tile_size)
        stops = np.linspace(0, tiles, min(tiles, layout.num_shards) + 1).round().astype(int) * layout.tile_size
        spans = [slice(start, stop) for start, stop in itertools.pairwise(np.minimum(stops, len(weight)))]
        unlabelled = _tiled(layout, np.full(max(span.stop - span.start for span in spans), -1, np.int32), -1)
        # Equal frequencies come as one number, broadcast, and shards of one length then share them.
        lengths = {span.stop - span.start for span in spans} if weight.strides == (0,) else ()
        shared = {length: _tiled(layout, weight[:length], 0.0) for length in lengths}

        def part(span: slice) -> Shard:
            own = {name: _tiled(layout, each[span], each[span][-1], name in packed) for name, each in columns.items()}
            weights = shared[span.stop - span.start] if shared else _tiled(layout, weight[span], 0.0)
            num_tiles = jax.device_put(np.int64(math.ceil((span.stop - span.start) / layout.tile_size)))
            return Shard(own, weights, unlabelled, num_tiles, packed)

        is_long = sum(column.size for column in columns.values()) > _THREAD_CELLS * len(spans)
        return Shards(on_all_cores(part, spans) if is_long else list(map(part, spans)), spans, layout)

    @property
    def at_hand(self) -> "Shards":
        return Shards(self.parts, self.spans, self.layout)

    def total(self, function: Callable[..., T], *given: Any) -> T:
        return added(on_all_cores(functools.partial(function, *given), self.parts))

    def map(self, function: Callable[..., Array], *given: Any) -> np.ndarray:
        """`function` gives an array with the shard's rows first."""
        return self.joined(on_all_cores(functools.partial(function, *given), self.parts))

    def lowest(self, counts: Sequence[int], function: Callable[..., Array], *given: Any) -> list[Lowest]:
        """For each column that `function` gives, so many rows where it is least."""

        def of_shard(index: int) -> list[Lowest]:
            span = self.spans[index]
            columns = np.asarray(function(*given, self.parts[index]))[: span.stop - span.start].T
            kept = map(least, columns, counts)
            return [Lowest(span.start + rows, column[rows]) for rows, column in zip(kept, columns, strict=True)]

        found = jax.tree.map(lambda *parts: np.concatenate(parts), *on_all_cores(of_shard, range(len(self.parts))))
        return [each.first(count) for each, count in zip(found, counts, strict=True)]

    def log_mean(self, function: Callable[..., Array], given: Any, draws: HostArrays, progress_bar: bool) -> np.ndarray:
        """Of each row over the draws. `function(given, draws, count, shard)` gives the log sum of the first `count`."""
        # A batch cannot be interrupted, so it is kept short. Its shape is fixed, so that it is compiled once.
        count, size = num_draws(draws), int(np.clip(_BATCH_CELLS // self.parts[0].weight.size, 1, _BATCH))

        def of_shard(shard: Shard) -> np.ndarray:
            total: Any = -np.inf
            for start in range(0, count, size):
                batch = {name: each.take(np.arange(start, start + size) % count, 0) for name, each in draws.items()}
                found = np.asarray(function(given, batch, min(size, count - start), shard))
                with np.errstate(invalid="ignore"):
                    total = np.logaddexp(total, found) if start else found
                advance(min(size, count - start))
            return total - np.log(count)

        with progress("Scoring", "draws", count * len(self.parts), progress_bar) as advance:
            return self.map(of_shard)

    def batch(self, index: int) -> "Shards":
        """One shard, or none if there are too few."""
        return Shards(self.parts[index : index + 1], self.spans[index : index + 1], self.layout)

    def labelled(self, labels: np.ndarray, certainty: float, weight: np.ndarray | None = None) -> "Shards":
        parts = []
        for part, span in zip(self.parts, self.spans, strict=True):
            own = part.weight if weight is None else _tiled(self.layout, weight[span], 0.0)
            parts.append(replace(part, weight=own, labels=_tiled(self.layout, labels[span].astype(np.int32), -1)))
        return Shards(parts, self.spans, self.layout, certainty)

    def joined(self, parts: list[Array]) -> np.ndarray:
        """The results of `Shard.map`, without their padding."""
        return np.concatenate([np.asarray(p)[: s.stop - s.start] for p, s in zip(parts, self.spans, strict=True)])


def added(parts: list[T]) -> T:
    return jax.tree.map(lambda first, *rest: sum(map(np.asarray, rest), np.asarray(first)), *parts)


def least(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` least, in no order."""
    return np.argpartition(values, count)[:count].copy() if count < len(values) else np.arange(len(values))


def _tiled(layout: Layout, values: np.ndarray, padding: ArrayLike, as_bytes: bool = False) -> Array:
    size = layout.tile_size
    tiles = _aligned((layout.capacity, *values.shape[1:], size), np.dtype(np.uint8) if as_bytes else values.dtype)
    by_row, (full, rest) = np.moveaxis(tiles, -1, 1), divmod(len(values), size)
    by_row[:full] = values[: full * size].reshape(full, size, *values.shape[1:])
    if rest:
        by_row[full, :rest], by_row[full, rest:] = values[full * size :], padding
    return jax.device_put(tiles, may_alias=True)


def packable(columns: HostArrays) -> tuple[str, ...]:
    """The large columns of floats that bytes hold exactly, such as pixels. A pass over them waits for memory."""

    def fits_bytes(column: np.ndarray) -> bool:
        parts = np.array_split(column, column.size // _TILE_CELLS)
        with np.errstate(invalid="ignore"):
            return all(np.array_equal(part.astype(np.uint8), part) for part in parts)

    large = (name for name, column in columns.items() if column.size >= _PACKED_CELLS and column.dtype == np.float64)
    return tuple(name for name in large if fits_bytes(columns[name]))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """XLA takes over memory that starts at a multiple of 64 bytes. Any other it copies. Unused zeros cost nothing."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def rounded_up(count: int, bits: int = 3) -> int:
    """To so many significant bits. Three waste under a quarter."""
    step = 1 << max(count.bit_length() - bits, 0)
    return -(-count // step) * step
