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
from ppl_em.backend.arrays import Array, Arrays, ByRow, HostArrays, Scalar, depth_first, num_draws, pytree, static

T = TypeVar("T")

_TILE_CELLS = 48_000  # About 400 kB of features, which stays in a core's own cache.
_THREAD_CELLS = 300_000  # Less work than this does not pay for a thread.
_SHARD_CELLS = 20_000_000  # A shard cannot be interrupted, so it is kept short.
_PACKED_CELLS = 4_000_000  # A smaller column stays in cache from one pass to the next.
_BATCH = 32  # At most this many draws are scored in one call.
_BATCH_CELLS = 2**20  # One call scores about this many pairs of a draw and a row, at most.
_MAX_TILE_ROWS = 2048  # Tiles are cut to at most this many rows, however narrow a row is.
_MIN_SHRUNK_TILE_ROWS = 32  # A tile that is shrunk to fit a small table keeps at least this many rows.
_FREE_CELLS = 2**12  # Computing this many cells of padding takes about as long as a call of compiled code.
_ALIGNMENT = 64  # XLA takes over memory that starts at a multiple of this many bytes, and copies any other.
# These are the log odds that a row's label is right. A share of exactly zero might never move again under EM.
NEARLY_SURE = np.log(1e4)
SURE = np.log(1e100)
OWNER = "#owner"  # This column of members holds the owner's place in the tile.
NUMBER = "#number"  # This column of members holds the row's own number, or -1 for padding.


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

    @property
    def levels(self) -> list["Tile"]:
        return depth_first(self, lambda tile: tile.members)


class Lowest(NamedTuple):
    """The rows at which some function is least, by their numbers among all the rows, and its values there."""

    rows: np.ndarray
    values: np.ndarray

    def first(self, count: int) -> "Lowest":
        """Keep the `count` least, in order of value, and drop any that is +inf or NaN."""
        order = np.lexsort((self.rows, self.values))[:count]
        order = order[self.values[order] < np.inf]
        return Lowest(self.rows[order], self.values[order])


@pytree
class Shard:
    """The tiles that one thread takes in one call.

    The first `num_tiles` are in use. The last of those is filled up with a real row, which has no weight there.
    """

    columns: dict[str, Annotated[Array, "tiles *row rows"]]
    weight: Annotated[Array, "tiles rows"]
    labels: Annotated[Array, "tiles rows"]  # A component for each row while a start is made; -1 for none.
    num_tiles: Scalar
    packed: tuple[str, ...] = static()  # Columns of floats that are held as bytes.
    members: tuple["Shard", ...] = ()

    def reduce(self, step: Callable[[T, Tile], T], start: T) -> T:
        """Fold `step(total, tile)` over the tiles in use."""

        def body(total: T, index: Array | int, weight_and_labels: tuple[Array, Array]) -> T:
            weight, labels = weight_and_labels
            columns = self._unpacked({name: each[index] for name, each in self.columns.items()})
            members = jax.tree.map(lambda each: each[index], self.tiles.members)
            return step(total, Tile(columns, weight, labels, members))

        if len(self.weight) == 1:
            return body(start, 0, (self.weight[0], self.labels[0]))
        return vectorized.fold(body, start, (self.weight, self.labels), self.num_tiles)

    def map(self, function: Callable[[Tile], Array]) -> Array:
        """Apply `function` to each tile. It gives the rows last, and the result has them first."""
        found = jax.lax.map(lambda tile: function(tile._replace(columns=self._unpacked(tile.columns))), self.tiles)
        return jax.numpy.moveaxis(found, -1, 1).reshape(-1, *found.shape[1:-1])

    @property
    def tile_size(self) -> int:
        return self.weight.shape[1]

    @property
    def tiles(self) -> Tile:
        """All the tiles, stacked on a leading axis."""
        return Tile(self.columns, self.weight, self.labels, tuple(member.tiles for member in self.members))

    def _unpacked(self, tile: Arrays) -> Arrays:
        return tile | {name: tile[name].astype(float) for name in self.packed}


@dataclass(frozen=True)
class Layout:
    """The shape of a table's shards. It is rounded, so that a similar number of rows reuses the compiled pass."""

    tile_size: int  # The number of rows in a tile.
    capacity: int  # The number of tiles that a shard has room for.
    num_shards: int
    member_sizes: tuple[int, ...] = ()  # The least room in a tile for each level of members.

    @property
    def num_rows(self) -> int:
        """The number of rows that there is room for, including the padding."""
        return self.tile_size * self.capacity * self.num_shards

    @classmethod
    def of(cls, num_rows: int, width: int, parallel: bool = True) -> "Layout":
        """Choose a layout. `width` is how many numbers the pass computes for a row."""
        if num_rows == 1 and width > _TILE_CELLS:  # It is a whole data set, which padding would repeat many times.
            return cls(tile_size=1, capacity=1, num_shards=1)
        tile_size = _tile_size(width)
        tiles = math.ceil(num_rows / tile_size)
        cells = num_rows * width
        num_shards = 1
        if parallel and cells > _THREAD_CELLS * 2:
            cores = min(num_cores(), cells // _THREAD_CELLS)
            num_shards = min(tiles, cores * math.ceil(cells / _SHARD_CELLS / cores))
        # With a single tile, what depends on the data alone is computed once, for all the passes of a loop or a plan.
        if num_shards == 1 and tiles <= 3:
            room = max(num_rows, _MIN_SHRUNK_TILE_ROWS)
            return cls(rounded_for_reuse(room, width) if parallel else rounded_up(room), capacity=1, num_shards=1)
        capacity = math.ceil(tiles / num_shards)
        if capacity <= 2:  # With so few tiles, the padding in the last would be much of the work.
            even_size = max(math.ceil(num_rows / capacity / num_shards), _MIN_SHRUNK_TILE_ROWS)
            tile_size = min(rounded_for_reuse(even_size, width), tile_size)
        return cls(tile_size, rounded_up(capacity), num_shards)

    @classmethod
    def of_batches(cls, num_rows: int, batch_size: int) -> "Layout":
        """Choose a layout in which each shard is one minibatch."""
        batch_rows = min(batch_size, num_rows)
        capacity = math.ceil(batch_rows / _MAX_TILE_ROWS)
        tile_size = math.ceil(batch_rows / capacity)
        return cls(tile_size, capacity, math.ceil(num_rows / tile_size / capacity))

    def for_sample(self, num_rows: int, width: int) -> "Layout":
        """Lay out a sample in shards of this shape, spread evenly over the threads. The compiled pass is the same."""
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
        """Copy the rows into tiles. Each column is (rows, *row), and those in `packed` are held as bytes."""
        spans = _spans(len(weight), layout)
        lengths = {span.stop - span.start for span in spans}
        unlabelled = _tiled(layout, np.full(max(lengths), -1, np.int32), -1)
        # Equal frequencies come as one number, broadcast, and shards of one length then share them.
        shared_weights = {}
        if weight.strides == (0,):
            shared_weights = {length: _tiled(layout, weight[:length], 0.0) for length in lengths}

        def part(span: slice) -> Shard:
            length = span.stop - span.start
            tiled = {
                name: _tiled(layout, column[span], padding=column[span][-1], as_bytes=name in packed)
                for name, column in columns.items()
            }
            weights = shared_weights[length] if shared_weights else _tiled(layout, weight[span], 0.0)
            num_tiles = jax.device_put(np.int64(math.ceil(length / layout.tile_size)))
            return Shard(tiled, weights, unlabelled, num_tiles, packed)

        is_long = sum(column.size for column in columns.values()) > _THREAD_CELLS * len(spans)
        return Shards(on_all_cores(part, spans) if is_long else list(map(part, spans)), spans, layout)

    @property
    def at_hand(self) -> "Shards":
        """The rows that are in memory, as plain shards whose labels do not count."""
        return Shards(self.parts, self.spans, self.layout)

    def total(self, function: Callable[..., T], *given: Any) -> T:
        """Sum what `function` gives for each shard."""
        return added(on_all_cores(functools.partial(function, *given), self.parts))

    def map(self, function: Callable[..., Array], *given: Any) -> np.ndarray:
        """Join what `function` gives for each shard, which is an array with the shard's rows first."""
        return self.joined(on_all_cores(functools.partial(function, *given), self.parts))

    def lowest(self, counts: Sequence[int], function: Callable[..., Array], *given: Any) -> list[Lowest]:
        """Find the rows where each column of `function`'s result is least. `counts` says how many, by column."""

        def of_shard(index: int) -> list[Lowest]:
            span = self.spans[index]
            columns = np.asarray(function(*given, self.parts[index]))[: span.stop - span.start].T
            kept = map(least, columns, counts)
            return [Lowest(span.start + rows, column[rows]) for rows, column in zip(kept, columns, strict=True)]

        by_shard = on_all_cores(of_shard, range(len(self.parts)))
        found = jax.tree.map(lambda *parts: np.concatenate(parts), *by_shard)
        return [each.first(count) for each, count in zip(found, counts, strict=True)]

    def log_mean(self, function: Callable[..., Array], given: Any, draws: HostArrays, progress_bar: bool) -> np.ndarray:
        """Compute the log of each row's mean over the draws.

        `function(given, draws, count, shard)` gives the log of each row's sum over the first `count` draws.
        """
        # A batch cannot be interrupted, so it is kept short. Its shape is fixed, so that it is compiled once.
        size = int(np.clip(_BATCH_CELLS // self.parts[0].weight.size, 1, _BATCH))
        count = num_draws(draws)

        def of_shard(shard: Shard) -> np.ndarray:
            total: Any = -np.inf
            for start in range(0, count, size):
                wrapped = np.arange(start, start + size) % count
                batch = {name: each.take(wrapped, 0) for name, each in draws.items()}
                num_used = min(size, count - start)
                log_sum = np.asarray(function(given, batch, num_used, shard))
                with np.errstate(invalid="ignore"):
                    total = log_sum if start == 0 else np.logaddexp(total, log_sum)
                advance(num_used)
            return total - np.log(count)

        with progress("Scoring", "draws", count * len(self.parts), progress_bar) as advance:
            return self.map(of_shard)

    def batch(self, index: int) -> "Shards":
        """Keep only the shard at this index, or none if there are too few."""
        return Shards(self.parts[index : index + 1], self.spans[index : index + 1], self.layout)

    def labelled(self, labels: np.ndarray, certainty: float, weight: np.ndarray | None = None) -> "Shards":
        """Give each row a label that counts with this `certainty`, and a new `weight` if one is given."""
        parts = []
        for part, span in zip(self.parts, self.spans, strict=True):
            own = part.weight if weight is None else _tiled(self.layout, weight[span], 0.0)
            parts.append(replace(part, weight=own, labels=_tiled(self.layout, labels[span].astype(np.int32), -1)))
        return Shards(parts, self.spans, self.layout, certainty)

    def weights_in_tiles(self, weights: np.ndarray) -> np.ndarray:
        """Lay out many vectors of frequencies, as (vectors, rows), each as the `weight` of the only shard is."""
        found = np.zeros((len(weights), self.layout.capacity * self.layout.tile_size))
        found[:, : weights.shape[1]] = weights
        return found.reshape(len(weights), self.layout.capacity, -1)

    def joined(self, parts: list[Array]) -> np.ndarray:
        """Join the results of `Shard.map`, without their padding."""
        unpadded = [np.asarray(part)[: span.stop - span.start] for part, span in zip(parts, self.spans, strict=True)]
        return np.concatenate(unpadded)


def added(parts: list[T]) -> T:
    """Add trees of arrays leaf by leaf, in order, in NumPy."""
    return jax.tree.map(lambda first, *rest: sum(map(np.asarray, rest), np.asarray(first)), *parts)


def least(values: np.ndarray, count: int) -> np.ndarray:
    """Find the positions of the `count` least values, in no order."""
    return np.argpartition(values, count)[:count].copy() if count < len(values) else np.arange(len(values))


def _tile_size(width: int) -> int:
    """Choose the rows in a tile, so that it stays in cache when the pass computes `width` numbers for each."""
    # Adding up a tile's sums has a cost too, so a tile has a least size.
    if width < 2_400:
        smallest = 256
    elif width < 8_000:
        smallest = 128
    else:
        smallest = 16
    exponent = int(np.log2(_TILE_CELLS / width + 1))
    power_of_two = int(np.clip(2**exponent, smallest, _MAX_TILE_ROWS))
    # Arrays whose length is a power of two compete for the same places in the cache. So a sixteenth is taken off, and
    # the rest is rounded down to whole cache lines of eight floats.
    return max(power_of_two * 15 // 16, 16) // 8 * 8


def _spans(num_rows: int, layout: Layout) -> list[slice]:
    """Divide the rows evenly among the shards, in whole tiles."""
    num_tiles = math.ceil(num_rows / layout.tile_size)
    num_shards = min(num_tiles, layout.num_shards)
    tile_edges = np.linspace(0, num_tiles, num_shards + 1).round().astype(int)
    row_edges = np.minimum(tile_edges * layout.tile_size, num_rows)
    return [slice(start, stop) for start, stop in itertools.pairwise(row_edges)]


def _tiled(layout: Layout, values: np.ndarray, padding: ArrayLike, as_bytes: bool = False) -> Array:
    """Copy (rows, *row) into (tiles, *row, rows), and fill up the last tile in use with `padding`."""
    size = layout.tile_size
    tiles = _aligned((layout.capacity, *values.shape[1:], size), np.dtype(np.uint8) if as_bytes else values.dtype)
    by_row = np.moveaxis(tiles, -1, 1)
    full, rest = divmod(len(values), size)
    by_row[:full] = values[: full * size].reshape(full, size, *values.shape[1:])
    if rest:
        by_row[full, :rest] = values[full * size :]
        by_row[full, rest:] = padding
    return jax.device_put(tiles, may_alias=True)


def packable(columns: HostArrays) -> tuple[str, ...]:
    """Name the large columns of floats that bytes hold exactly, such as pixels. A pass over them waits for memory."""

    def fits_bytes(column: np.ndarray) -> bool:
        parts = np.array_split(column, column.size // _TILE_CELLS)
        with np.errstate(invalid="ignore"):
            return all(np.array_equal(part.astype(np.uint8), part) for part in parts)

    large = (name for name, column in columns.items() if column.size >= _PACKED_CELLS and column.dtype == np.float64)
    return tuple(name for name in large if fits_bytes(columns[name]))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Allocate zeros that XLA can take over without a copy. Those that are never used cost nothing."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def rounded_for_reuse(count: int, width: int) -> int:
    """Round a number of rows up to a power of two if padding costs next to nothing, and otherwise as `rounded_up`."""
    coarse = rounded_up(count, 1)
    return coarse if (coarse - count) * width <= _FREE_CELLS else rounded_up(count)


def rounded_up(count: int, bits: int = 3) -> int:
    """Round up to a number with at most `bits` significant bits. With three, it grows by less than a quarter."""
    step = 1 << max(count.bit_length() - bits, 0)
    return -(-count // step) * step
