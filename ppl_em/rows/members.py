"""Rows that belong to other rows, as visits do to people. Each goes in the tile that holds its owner."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from ppl_em.rows.shards import NUMBER, OWNER, Shard, Shards, rounded_up

if TYPE_CHECKING:
    from ppl_em.rows.table_rows import Rows


def owned_by(owner: np.ndarray, count: int, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members of some of `count` owners, which may repeat, and the place among those of each one's owner."""
    sizes = np.bincount(owner, minlength=count)
    places = np.repeat(np.arange(len(chosen)), sizes[chosen])
    ranks = np.arange(len(places)) - (np.cumsum(sizes[chosen]) - sizes[chosen])[places]
    return np.argsort(owner, stable=True)[(np.cumsum(sizes) - sizes)[chosen][places] + ranks], places


def with_members(shards: Shards, rows: "Rows") -> Shards:
    """The layout remembers how much room they took, so that a sample can have the same shapes."""
    layout = shards.layout
    first = np.repeat([span.start for span in shards.spans], [span.stop - span.start for span in shards.spans])
    tile, place = np.divmod(np.arange(len(first)) - first, layout.tile_size)
    tile += layout.capacity * np.unique(first, return_inverse=True)[1]
    tiler = _Tiler((len(shards.parts), layout.capacity), iter(layout.member_sizes))
    members = jax.device_put(tiler.members(rows, tile, place))
    parts = [replace(part, members=own) for part, own in zip(shards.parts, members, strict=True)]
    return replace(shards, parts=parts, layout=replace(layout, member_sizes=tuple(tiler.sizes)))


def labelled_members(shards: Shards, labels: list[np.ndarray | None]) -> Shards:
    """`labels` are for each level below the top, in the order of `Rows.levels`."""

    def labelled(shard: Shard, left: Iterator[np.ndarray | None]) -> Shard:
        members = []
        for member in shard.members:
            if (own := next(left)) is not None:
                member = replace(
                    member, labels=jax.device_put(own.astype(np.int32)[np.asarray(member.columns[NUMBER])])
                )
            members.append(labelled(member, left))
        return replace(shard, members=tuple(members))

    return replace(shards, parts=[labelled(part, iter(labels)) for part in shards.parts])


class _Tiler:
    def __init__(self, grid: tuple[int, int], least_sizes: Iterator[int]) -> None:
        self.grid, self.least_sizes = grid, least_sizes  # The grid is (shards, tiles).
        self.sizes: list[int] = []

    def members(self, rows: "Rows", tile: np.ndarray, place: np.ndarray) -> list[tuple[Shard, ...]]:
        """For each shard. `tile` and `place` say where each of the `rows` lies."""
        found = [self._tiled(each, tile[each.owner], place[each.owner]) for each in rows.members]
        return [tuple(each[index] for each in found) for index in range(self.grid[0])]

    def _tiled(self, rows: "Rows", tile: np.ndarray, owner: np.ndarray) -> list[Shard]:
        counts = np.bincount(tile, minlength=self.grid[0] * self.grid[1])
        size = max(rounded_up(int(counts.max())), next(self.least_sizes, 1))
        self.sizes.append(size)
        order, starts = np.lexsort((owner, tile)), np.cumsum(counts) - counts
        place = np.argsort(order) - starts[tile]
        # A tile is filled up with its own last row, which has no weight there.
        taken = order[starts[:, None] + np.minimum(np.arange(size), counts[:, None] - 1)].reshape(*self.grid, size)
        is_real = (np.arange(size) < counts[:, None]).reshape(taken.shape)
        columns = rows.columns | {OWNER: owner.astype(np.int32)}
        return [
            Shard(
                {name: np.moveaxis(column[own], 1, -1) for name, column in columns.items()}
                | {NUMBER: np.where(real, own, -1).astype(np.int32)},
                np.where(real, rows.weights[own], 0.0),
                np.full(own.shape, -1, np.int32),
                np.zeros((), np.int64),
                (),
                inner,
            )
            for own, real, inner in zip(taken, is_real, self.members(rows, tile, place), strict=True)
        ]
