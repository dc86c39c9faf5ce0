"""First guesses at the states of a chain. Steps that are near in time tend to share one, however much they overlap."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from ppl_em.fitting import k_means
from ppl_em.fitting.partitions import Partitions
from ppl_em.graph.nodes import sources_of
from ppl_em.structures.chains.sequences import Sequences
from ppl_em.structures.chains.steps import Steps

_REACHES = 2, 6, 20  # Of a moving average, to either side.
_MOST_LEVELS = 32
_LEAST_DRIFT = 2.0  # About in standard errors.


class SequencePartitions(Partitions):
    def __init__(self, steps: Steps, rows: Sequences) -> None:
        table, self._memory = steps.table, steps.memory
        emitting = sources_of([piece.log_prob for piece in table.pieces if piece.site in table.observed])
        telling = {n: c for n, c in table.columns.items() if n in table.data.values() or c.dtype.kind == "f"}
        super().__init__(table.with_rows(columns={n: c for n, c in telling.items() if n in emitting}), rows)
        self._table, self._rows = table, rows.at(np.flatnonzero(rows.weights > 0))
        self._sizes = [len(np.unique(values)) for values in table.choices.values()]
        self._namings = itertools.cycle([True, True, False])

    def varied(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        in_time: list[Callable[[np.random.Generator], np.ndarray]]
        in_time = [functools.partial(self.smoothed, reach=reach) for reach in _REACHES]
        in_time = [self.stretches, *in_time] if self._memory.has_zeros else [*in_time, self.stretches]
        in_time = [kind for each in in_time for kind in (self.in_turn, each)] if len(self._sizes) > 1 else in_time
        for plain, kind in zip(super().varied(rng), itertools.cycle(in_time), strict=False):
            yield plain
            yield kind(rng)

    def promising(self, rng: np.random.Generator, has_correlations: bool) -> list[np.ndarray]:
        best, *others = super().promising(rng, has_correlations)
        if len(self._sizes) > 1:
            return [self.in_turn(rng), self.in_turn(rng), best, self.in_turn(rng)]
        return [best, self.stretches(rng) if self._memory.has_zeros else self.smoothed(rng, _REACHES[1]), *others]

    def agreeing(self, labels: np.ndarray) -> np.ndarray:
        labels = self.for_all_rows(labels)
        return super().agreeing((self.as_visited(labels) if next(self._namings) else labels)[self._counted])

    def as_visited(self, labels: np.ndarray) -> np.ndarray:
        """Where there is no way back, the states are mostly numbered in the order in which they are visited."""
        if self._rows.forgets or len(self._sizes) > 1:
            return labels
        times = k_means.centres_of(self._times[:, None], self.weights, labels[self._counted], np.ones((self.count, 1)))
        return np.argsort(np.argsort(times[0][:, 0]))[labels]

    def points_to_cut(self, labels: np.ndarray) -> np.ndarray:
        return self._residuals(labels)[1]

    def drifting(self, labels: np.ndarray) -> list[int]:
        """A state that stands for two has residuals that keep their sign for a while."""
        own = labels[self._counted]
        raw, summed = (csr_array((self.weights, (own, range(len(own))))) @ each**2 for each in self._residuals(labels))
        ratios = (summed / np.maximum(raw, 1e-300)).max(1)
        scores = (ratios - 1) * np.sqrt(np.bincount(own) / (2 * _REACHES[1] + 1))
        return [int(each) for each in np.argsort(-scores) if scores[each] > _LEAST_DRIFT]

    def _residuals(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """About each state's centre; and their moving sums, scaled to the same variance if they are independent."""
        own, points = labels[self._counted], self._moments
        raw = points - k_means.centres_of(points, self.weights, own, np.zeros((self.count, points.shape[1])))[0][own]
        return raw, self._averaged(raw, _REACHES[1], own, power=0.5)

    def smoothed(self, rng: np.random.Generator, reach: int) -> np.ndarray:
        return self._cluster(rng, self._averaged(self._moments, reach), 15)

    def stretches(self, rng: np.random.Generator) -> np.ndarray:
        """Each sequence passes through the states in order."""
        return np.searchsorted(np.cumsum(rng.dirichlet(np.full(self.count, 8.0)))[:-1], self._times)

    def in_turn(self, rng: np.random.Generator) -> np.ndarray:
        """For several assignments: each divides what those before it have left, the slowest first."""
        points = self.standardized
        found: dict[int, np.ndarray] = {}
        lasting, reach = len(self._memory.lasting), int(rng.choice([0, 0, *_REACHES]))
        for index in [*range(lasting), *lasting + rng.permutation(len(self._sizes) - lasting)]:
            is_lasting, count = index < lasting, self._sizes[index]
            own = self._averaged(np.hstack([points, self._changes]), len(points)) if is_lasting else points
            own = self._averaged(own, reach) if len(found) == lasting else own
            centres = k_means.seeds(rng, own, self.weights, count, 3)
            found[index] = k_means.lloyd(own, self.weights, centres, 15)[0]
            if not is_lasting:
                means, _ = k_means.centres_of(points, self.weights, found[index], np.zeros((count, points.shape[1])))
                points = points - means[found[index]]
        return np.ravel_multi_index([found[index] for index in sorted(found)], self._sizes)

    @functools.cached_property
    def _times(self) -> np.ndarray:
        """How far each row is through its run, from 0 to 1."""
        first, depth = self._rows.runs
        return (depth + 0.5) / np.bincount(first)[first]

    @functools.cached_property
    def _moments(self) -> np.ndarray:
        """With what tells of a state's spread, or of how often it emits each symbol."""
        levels, codes = np.unique(self.standardized[:, 0], return_inverse=True)
        if self.standardized.shape[1] == 1 and 2 < len(levels) <= _MOST_LEVELS:
            return np.hstack([self.standardized / 2, 2 * np.eye(len(levels))[codes]])
        return np.hstack([self.standardized, np.abs(self.standardized)])

    @functools.cached_property
    def _changes(self) -> np.ndarray:
        """Sequences may differ only in how often they change state."""
        return np.abs(self.standardized - self.standardized[self._rows.previous]) * (self._rows.previous >= 0)[:, None]

    def _averaged(
        self, points: np.ndarray, reach: int, labels: np.ndarray | None = None, power: float = 1.0
    ) -> np.ndarray:
        """Over so many steps to either side, within each run and for as long as the label stays the same."""
        line, places = self._rows.line, np.argsort(self._rows.line)
        begins = self._rows.previous[line] < 0
        begins |= False if labels is None else np.diff(labels[line], prepend=-1) != 0
        bounds, stretch = np.append(np.flatnonzero(begins), len(line)), np.cumsum(begins)[places]
        starts, stops = np.maximum(places - reach, bounds[stretch - 1]), np.minimum(places + reach + 1, bounds[stretch])
        totals = np.cumsum(np.pad(points[line], [(1, 0), (0, 0)]), 0)
        return (totals[stops] - totals[starts]) / (stops - starts)[:, None] ** power
