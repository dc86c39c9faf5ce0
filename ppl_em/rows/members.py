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
    """Find the members of the `chosen` owners, which may repeat.

    `owner` gives each member's owner, one of `count`. The results are the members' positions, and for each the place
    of its owner in `chosen`.
    """
    sizes = np.bincount(owner, minlength=count)
    chosen_sizes = sizes[chosen]
    places = np.repeat(np.arange(len(chosen)), chosen_sizes)
    rank_in_owner = np.arange(len(places)) - _starts(chosen_sizes)[places]
    by_owner = np.argsort(owner, stable=True)
    owner_starts = _starts(sizes)[chosen][places]
    return by_owner[owner_starts + rank_in_owner], places


def with_members(shards: Shards, rows: "Rows") -> Shards:
    """Put the members of `rows` in the tiles of their owners.

    The new layout records how much room they took, so that a sample can have the same shapes.
    """
    layout = shards.layout
    lengths = [span.stop - span.start for span in shards.spans]
    shard_start = np.repeat([span.start for span in shards.spans], lengths)
    tile, place = np.divmod(np.arange(len(shard_start)) - shard_start, layout.tile_size)
    _, shard_of_row = np.unique(shard_start, return_inverse=True)
    tile += layout.capacity * shard_of_row
    tiler = _Tiler(len(shards.parts), layout.capacity, iter(layout.member_sizes))
    members = jax.device_put(tiler.members(rows, tile, place))
    parts = [replace(part, members=own) for part, own in zip(shards.parts, members, strict=True)]
    return replace(shards, parts=parts, layout=replace(layout, member_sizes=tuple(tiler.sizes)))


def labelled_members(shards: Shards, labels: list[np.ndarray | None]) -> Shards:
    """Give the members new labels. `labels` has an entry for each level below the top, ordered as `Rows.levels`."""

    def labelled(shard: Shard, left: Iterator[np.ndarray | None]) -> Shard:
        members = []
        for member in shard.members:
            level_labels = next(left)
            if level_labels is not None:
                numbers = np.asarray(member.columns[NUMBER])
                member = replace(member, labels=jax.device_put(level_labels.astype(np.int32)[numbers]))
            members.append(labelled(member, left))
        return replace(shard, members=tuple(members))

    return replace(shards, parts=[labelled(part, iter(labels)) for part in shards.parts])


def _starts(sizes: np.ndarray) -> np.ndarray:
    """Find where each group begins, when groups of these sizes are laid end to end."""
    return np.cumsum(sizes) - sizes


class _Tiler:
    """Lays out each level of members in turn, and records the size of its tiles in `sizes`."""

    def __init__(self, num_shards: int, capacity: int, least_sizes: Iterator[int]) -> None:
        self.num_shards = num_shards
        self.capacity = capacity
        self.least_sizes = least_sizes
        self.sizes: list[int] = []

    def members(self, rows: "Rows", tile: np.ndarray, place: np.ndarray) -> list[tuple[Shard, ...]]:
        """Lay out the members of `rows`, as a tuple for each shard. `tile` and `place` say where each row lies."""
        found = [self._tiled(each, tile[each.owner], place[each.owner]) for each in rows.members]
        return [tuple(each[index] for each in found) for index in range(self.num_shards)]

    def _tiled(self, rows: "Rows", tile: np.ndarray, owner: np.ndarray) -> list[Shard]:
        """Lay out one level. For each row, `tile` gives its owner's tile, and `owner` that owner's place in it."""
        counts = np.bincount(tile, minlength=self.num_shards * self.capacity)
        size = max(rounded_up(int(counts.max())), next(self.least_sizes, 1))
        self.sizes.append(size)
        order = np.lexsort((owner, tile))
        starts = _starts(counts)
        place = np.argsort(order) - starts[tile]
        # A tile is filled up with its own last row, which has no weight there.
        rank_in_tile = np.minimum(np.arange(size), counts[:, None] - 1)
        taken = order[starts[:, None] + rank_in_tile].reshape(self.num_shards, self.capacity, size)
        is_real = (np.arange(size) < counts[:, None]).reshape(taken.shape)
        columns = rows.columns | {OWNER: owner.astype(np.int32)}
        shards = []
        for numbers, real, members in zip(taken, is_real, self.members(rows, tile, place), strict=True):
            tiled = {name: np.moveaxis(column[numbers], 1, -1) for name, column in columns.items()}
            tiled[NUMBER] = np.where(real, numbers, -1).astype(np.int32)
            shard = Shard(
                columns=tiled,
                weight=np.where(real, rows.weights[numbers], 0.0),
                labels=np.full(numbers.shape, -1, np.int32),
                num_tiles=np.zeros((), np.int64),
                packed=(),
                members=members,
            )
            shards.append(shard)
        return shards
