"""Rows that are the steps of sequences. Any selection of them is a set of shorter sequences, its *runs*."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from ppl_em.rows.shards import Layout, Shards
from ppl_em.rows.table_rows import Rows
from ppl_em.structures.chains.lanes import LINK, Lanes, LaneShards

_LEAST_RUNS = 16  # If a sample would hold fewer whole runs than this, it holds stretches instead.
_WINDOWS = 128  # The number of those stretches.
_LEAST_LENGTH = 8  # The fewest steps in one of them.


@dataclass(frozen=True, eq=False, kw_only=True)
class Sequences(Rows):
    """Rows that are each linked to the step before.

    Before the first row of a run, every state is as likely as any other. A true first step does not look back.
    """

    previous: Annotated[np.ndarray, "rows"]  # The position of the step before, or -1.
    unit: Annotated[np.ndarray, "rows"]  # What the row is scored with: its sequence, or its step if there is only one.
    is_observed: Annotated[np.ndarray, "rows"]
    forgets: bool  # Whether each state can lead to every other, so that a long run can be cut into lanes.

    @functools.cached_property
    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the position of its run's first row, and the number of steps since that row."""
        first = np.where(self.previous < 0, np.arange(self.count), self.previous)
        depth = (self.previous >= 0).astype(int)
        # Each round doubles how far back a row points, until all point to the start of their run.
        while (further := depth[first]).any():
            first = first[first]
            depth = depth + further
        return first, depth

    @functools.cached_property
    def unit_number(self) -> np.ndarray:
        """For each row, the place of its unit among those that these rows have."""
        return np.unique(self.unit, return_inverse=True)[1]

    @functools.cached_property
    def line(self) -> np.ndarray:
        """The positions of all the rows, one run after another, with each run in order of time."""
        first, depth = self.runs
        return np.lexsort((depth, first, self.unit[first]))

    def sample(self, size: int) -> np.ndarray:
        return np.arange(self.count) if self.count <= 2 * size else self.windows(size)

    def merged(self) -> "Sequences":
        """Equal steps differ in their neighbours, so none are merged."""
        return self

    def windows(self, size: int) -> np.ndarray:
        """The positions of at most `size` rows that have weight: random whole runs, or stretches of the long ones."""
        _, depth = self.runs
        line = self.line[self.weights[self.line] > 0]
        length = size // _LEAST_RUNS
        if depth.max() >= length:
            length = max(size // _WINDOWS, _LEAST_LENGTH)
        window = np.cumsum(depth[line] % length == 0)
        ranks = np.random.default_rng(0).permutation(window[-1] + 1)[window]
        return np.sort(line[np.argsort(ranks, kind="stable")[:size]])

    def with_following(self, positions: np.ndarray, count: int) -> np.ndarray:
        """These positions, with those of the `count` rows that follow each in the `line`."""
        places = np.argsort(self.line)[positions, None] + np.arange(count + 1)
        return np.unique(self.line[np.minimum(places, self.count - 1)])

    def at(self, positions: np.ndarray) -> "Sequences":
        """Select rows, keeping the links among them. A row that is repeated is linked only the first time."""
        distinct, first = np.unique(positions, return_index=True)
        places = np.full(self.count + 1, -1)  # The last entry is for rows that follow no other.
        previous = np.full(len(positions), -1)
        places[distinct] = first
        previous[first] = places[self.previous[distinct]]
        own = {"previous": previous, "unit": self.unit[positions], "is_observed": self.is_observed[positions]}
        return replace(self, **vars(super().at(positions)), **own)

    def as_sample(self, positions: np.ndarray) -> "Sequences":
        """Select rows that are to stand for all.

        In a chain that does not forget, each stretch goes on from the one before it in its run, across any gap.
        """
        some = self.at(positions)
        if self.forgets:
            return some
        first, depth = (each[positions] for each in self.runs)
        line = np.lexsort((depth, first))
        previous = np.full(len(positions), -1)
        previous[line[1:]] = np.where(np.diff(first[line]) == 0, line[:-1], -1)
        return replace(some, previous=previous)

    def joined(self, other: Rows) -> "Sequences":
        assert isinstance(other, Sequences)
        return replace(
            self,
            **vars(super().joined(other)),
            previous=np.append(self.previous, np.where(other.previous < 0, -1, self.count + other.previous)),
            unit=np.append(self.unit, other.unit),
            is_observed=np.append(self.is_observed, other.is_observed),
        )

    def laid_out(self, layout: Layout, width: int, packed: tuple[str, ...] = ()) -> Shards:
        """Lay the rows out in lanes, with whole runs in each shard. A run is cut where its weight changes.

        If `layout` is not a `Lanes`, only its number of shards is used.
        """
        is_linked = (self.previous >= 0) & (self.weights == self.weights[self.previous])
        ends = np.append(np.flatnonzero(~is_linked[self.line]), self.count)
        longest = int(np.diff(ends).max())
        most_shards = min(layout.num_shards, math.ceil(self.count / longest))
        even_cuts = np.linspace(0, self.count, most_shards + 1)
        nearest_end = np.abs(ends - even_cuts[:, None]).argmin(1)
        stops = np.unique(ends[nearest_end])
        if not isinstance(layout, Lanes):
            fullest = int(np.diff(stops).max())
            if layout.capacity == layout.num_shards == 1:  # Its room is rounded, so other lengths share the code.
                fullest = layout.num_rows
            least_steps = 1 if self.forgets else longest
            layout = Lanes.holding(fullest, least_steps, width, num_shards=len(stops) - 1)
        return LaneShards.of_line(self.columns | {LINK: is_linked}, self.weights, self.line, stops, layout)
