"""The working copy of sequences. They are laid end to end, and that line is cut into lanes which run side by side.

A tile is one step of every lane. A shard holds whole sequences, and what it folds or maps over is all of them at once.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, HostArrays, pytree, static, vectorized
from ppl_em.rows.shards import Layout, Lowest, Shard, Shards, Tile, least, rounded_up

T = TypeVar("T")
ByStep = Annotated[Array, "steps * lanes"]

LINK = "#link"  # This column says whether a row goes on from the one before it in the line.
_MOST_LANES = 960  # The most lanes that run side by side, before their number is rounded.
_LEAST_LANES = 4  # With fewer than this, the line is left as one lane.
_LONG_ENOUGH = 200  # A sweep repeats a few dozen steps of each lane, which is a small share of this many.
_BITS = 5  # The number and the length of the lanes are rounded up to so many significant bits.
_BLOCK_ROWS = 240  # About how many rows are taken at once by work that need not take the steps in turn.
_REUSED_ROWS = 2**16  # Passing over up to this many rows costs less than compiling again for a smaller sample.


@dataclass(frozen=True)
class Lanes(Layout):
    """A layout whose `tile_size` is the number of lanes, and whose `capacity` is their length."""

    @classmethod
    def holding(cls, num_rows: int, least_steps: int, width: int, num_shards: int) -> "Lanes":
        """The lanes for shards of up to `num_rows` rows. Each is at least `least_steps` long, unless it is alone."""
        usual_tile_size = Layout.of(2**30, width).tile_size  # With so many rows, only `width` limits a tile.
        widest = min(_MOST_LANES, usual_tile_size)
        preferred_steps = min(math.isqrt(num_rows), _LONG_ENOUGH)
        steps = rounded_up(max(preferred_steps, num_rows // widest, least_steps), _BITS)
        lanes = num_rows // steps + 1  # The line ends with a spare row.
        if lanes < _LEAST_LANES:
            return cls(1, rounded_up(num_rows + 1, _BITS), num_shards)
        return cls(rounded_up(lanes, _BITS), steps, num_shards)

    def for_sample(self, num_rows: int, width: int) -> Layout:
        is_roomy = num_rows < self.tile_size * self.capacity <= _REUSED_ROWS
        return replace(self, num_shards=1) if is_roomy else Layout.of(num_rows, width)

    @property
    def block(self) -> int:
        """How many steps make a tile of the usual size, for work that need not take them in turn."""
        wanted = math.ceil(_BLOCK_ROWS / self.tile_size)
        if self.capacity <= 2 * wanted:  # A short line is one block, so that it needs no loop.
            return self.capacity
        power_of_two = 2 ** wanted.bit_length() // 2  # It is the greatest that is no more than `wanted`.
        return math.gcd(self.capacity, power_of_two)


@pytree
class LaneShard(Shard):
    """Whole sequences, laid out in lanes. `block` is the number of steps that are taken at once, as in `Lanes`."""

    block: int = static(default=1)

    @property
    def tile_size(self) -> int:
        return self.weight.size

    @property
    def whole(self) -> Tile:
        """All the shard's rows as one tile, a step after another. The columns are reached through `Tile.lanes`."""
        return Tile({}, self.weight.ravel(), self.labels.ravel(), lanes=self)

    def reduce(self, step: Callable[[T, Tile], T], start: T) -> T:
        return step(start, self.whole)

    def map(self, function: Callable[[Tile], Array]) -> Array:
        return jnp.moveaxis(function(self.whole), -1, 0)

    def reduce_rows(self, step: Callable[..., T], start: Any, *arrays: Any) -> T:
        """Fold `step(total, tile, *parts)` over blocks of steps.

        Each of `arrays` has shape (steps, ..., lanes), and its part for one block has shape (..., rows).
        """
        blocks = self._in_blocks((self.tiles, *arrays))
        count = len(self.weight) // self.block
        return vectorized.fold(lambda total, _, each: step(total, *each), start, blocks, count)

    def map_rows(self, function: Callable[..., Array], *arrays: Any) -> ByStep:
        """Map `function(tile, *parts)` over blocks of steps, as `reduce_rows` folds. It must give the rows last."""
        found = vectorized.mapped(lambda each: function(*each), self._in_blocks((self.tiles, *arrays)))
        if self.block == 1:
            return found
        found = jnp.moveaxis(found.reshape(*found.shape[:-1], self.block, -1), -2, 1)
        return found.reshape(-1, *found.shape[2:])

    def _in_blocks(self, tree: T) -> T:
        def in_blocks(steps: ByStep) -> Array:
            return jax.vmap(by_row)(steps.reshape(len(steps) // self.block, self.block, *steps.shape[1:]))

        return tree if self.block == 1 else jax.tree.map(in_blocks, tree)


def by_row(steps: ByStep) -> Array:
    """Reshape (steps, ..., lanes) to (..., rows), in the order of `LaneShard.whole`."""
    return jnp.moveaxis(steps, 0, -2).reshape(*steps.shape[1:-1], len(steps) * steps.shape[-1])


@dataclass(frozen=True, eq=False, kw_only=True)
class LaneShards(Shards):
    """All the shards of a table of sequences."""

    taken: np.ndarray  # The row that lies at each place in the shards.
    is_real: np.ndarray  # Whether each place counts, or is only padding.

    @classmethod
    def of_line(
        cls, columns: HostArrays, weight: np.ndarray, line: np.ndarray, stops: np.ndarray, layout: Lanes
    ) -> "LaneShards":
        """Cut the `line` of rows into shards at `stops`, and each shard into lanes. Its last row serves as padding."""
        places = np.arange(layout.tile_size * layout.capacity).reshape(layout.tile_size, -1).T.ravel()
        taken = np.concatenate(
            [line[np.minimum(start + places, stop - 1)] for start, stop in itertools.pairwise(stops)]
        )
        is_real = np.concatenate([places < size for size in np.diff(stops)])
        own = {name: column[taken] for name, column in columns.items()}
        plain = Shards.of(own | {LINK: own[LINK] & is_real}, np.where(is_real, weight[taken], 0.0), layout)
        parts: list[Shard] = [
            LaneShard(part.columns, part.weight, part.labels, part.num_tiles, part.packed, block=layout.block)
            for part in plain.parts
        ]
        return cls(parts, plain.spans, layout, taken=taken, is_real=is_real)

    @property
    def at_hand(self) -> Shards:
        return self

    def joined(self, parts: list[Array]) -> np.ndarray:
        places = np.empty(np.count_nonzero(self.is_real), int)
        places[self.taken[self.is_real]] = np.flatnonzero(self.is_real)
        return super().joined(parts)[places]

    def labelled(self, labels: np.ndarray, certainty: float, weight: np.ndarray | None = None) -> Shards:
        own = None if weight is None else np.where(self.is_real, weight[self.taken], 0.0)
        return replace(self, parts=super().labelled(labels[self.taken], certainty, own).parts, certainty=certainty)

    def weights_in_tiles(self, weights: np.ndarray) -> np.ndarray:
        return super().weights_in_tiles(np.where(self.is_real, weights[:, self.taken], 0.0))

    def lowest(self, counts: Sequence[int], function: Callable[..., Array], *given: Any) -> list[Lowest]:
        found = []
        for column, count in zip(self.map(function, *given).T, counts, strict=True):
            rows = least(column, count)
            found.append(Lowest(rows, column[rows]).first(count))
        return found
