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

_REACHES = 2, 6, 20  # A short, a middling and a long moving average take this many steps to either side.
_MOST_LEVELS = 32  # A single feature with at most so many values is also treated as a symbol.
_LEAST_DRIFT = 2.0  # A state drifts if its residuals' moving sums vary too much, by about this many standard errors.
_K_MEANS_ITERATIONS = 15  # The most iterations of Lloyd's algorithm.


class SequencePartitions(Partitions):
    """Partitions of steps, which add guesses that use their order in time to those for independent rows."""

    def __init__(self, steps: Steps, rows: Sequences) -> None:
        table = steps.table
        self._description = steps.description
        emitting = sources_of([piece.log_prob for piece in table.pieces if piece.site in table.observed])
        data_and_covariates = {
            name: column
            for name, column in table.columns.items()
            if name in table.data.values() or column.dtype.kind == "f"
        }
        features = {name: column for name, column in data_and_covariates.items() if name in emitting}
        super().__init__(table.with_rows(columns=features), rows)
        self._table = table
        self._rows = rows.at(np.flatnonzero(rows.weights > 0))
        self._sizes = [len(np.unique(values)) for values in table.choices.values()]
        # The order of the visits may mislead, so one start in three keeps its own numbering.
        self._should_renumber = itertools.cycle([True, True, False])

    def varied(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        in_time: list[Callable[[np.random.Generator], np.ndarray]]
        in_time = [functools.partial(self.smoothed, reach=reach) for reach in _REACHES]
        if self._description.has_zeros:
            in_time.insert(0, self.stretches)
        else:
            in_time.append(self.stretches)
        if len(self._sizes) > 1:
            in_time = [kind for each in in_time for kind in (self.in_turn, each)]
        for plain, kind in zip(super().varied(rng), itertools.cycle(in_time), strict=False):
            yield plain
            yield kind(rng)

    def promising(self, rng: np.random.Generator, has_correlations: bool) -> list[np.ndarray]:
        best, *others = super().promising(rng, has_correlations)
        if len(self._sizes) > 1:
            return [self.in_turn(rng), self.in_turn(rng), best, self.in_turn(rng)]
        in_time = self.stretches(rng) if self._description.has_zeros else self.smoothed(rng, _REACHES[1])
        return [best, in_time, *others]

    def agreeing(self, labels: np.ndarray) -> np.ndarray:
        labels = self.for_all_rows(labels)
        if next(self._should_renumber):
            labels = self.as_visited(labels)
        return super().agreeing(labels[self._counted])

    def as_visited(self, labels: np.ndarray) -> np.ndarray:
        """Renumber the states in order of time if some cannot be returned to, as such models mostly number them so."""
        if self._rows.forgets or len(self._sizes) > 1:
            return labels
        if_empty = np.ones((self.count, 1))
        mean_times, _ = k_means.centres_of(self._times[:, None], self.weights, labels[self._counted], if_empty)
        rank_of_state = np.argsort(np.argsort(mean_times[:, 0]))
        return rank_of_state[labels]

    def points_to_cut(self, labels: np.ndarray) -> np.ndarray:
        _, moving_sums = self._residuals(labels)
        return moving_sums

    def drifting(self, labels: np.ndarray) -> list[int]:
        """The states whose residuals keep their sign for a while, as when one stands for two, the plainest first."""
        own = labels[self._counted]
        weights_by_state = csr_array((self.weights, (own, range(len(own)))))
        raw, summed = (weights_by_state @ each**2 for each in self._residuals(labels))
        variance_ratios = (summed / np.maximum(raw, 1e-300)).max(1)
        window = 2 * _REACHES[1] + 1
        scores = (variance_ratios - 1) * np.sqrt(np.bincount(own) / window)
        return [int(each) for each in np.argsort(-scores) if scores[each] > _LEAST_DRIFT]

    def _residuals(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals about each state's centre, and their moving sums.

        The sums are scaled to have the residuals' own variance if those are independent.
        """
        own = labels[self._counted]
        points = self._moments
        centres, _ = k_means.centres_of(points, self.weights, own, np.zeros((self.count, points.shape[1])))
        raw = points - centres[own]
        return raw, self._averaged(raw, _REACHES[1], own, power=0.5)

    def smoothed(self, rng: np.random.Generator, reach: int) -> np.ndarray:
        """Labels by k-means on moving averages, which take `reach` steps to either side."""
        return self._cluster(rng, self._averaged(self._moments, reach), _K_MEANS_ITERATIONS)

    def stretches(self, rng: np.random.Generator) -> np.ndarray:
        """Labels by which each sequence passes through the states in order."""
        # With this concentration, each state's share varies by at most about a third of itself.
        shares_of_time = rng.dirichlet(np.full(self.count, 8.0))
        return np.searchsorted(np.cumsum(shares_of_time)[:-1], self._times)

    def in_turn(self, rng: np.random.Generator) -> np.ndarray:
        """Labels for several assignments. Each divides what those before it have left, the slowest first."""
        points = self.standardized
        found: dict[int, np.ndarray] = {}
        num_lasting = len(self._description.lasting)
        reach = int(rng.choice([0, 0, *_REACHES]))
        changing = num_lasting + rng.permutation(len(self._sizes) - num_lasting)
        for index in [*range(num_lasting), *changing]:
            is_lasting = index < num_lasting
            count = self._sizes[index]
            if is_lasting:  # A sequence's class shows in averages over the whole sequence.
                own = self._averaged(np.hstack([points, self._changes]), len(points))
            elif len(found) == num_lasting:  # The first that changes is taken to be the slowest.
                own = self._averaged(points, reach)
            else:
                own = points
            centres = k_means.seeds(rng, own, self.weights, count, tries=3)
            found[index], _, _ = k_means.lloyd(own, self.weights, centres, _K_MEANS_ITERATIONS)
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
        """The standardized features, followed by their absolute values or, for a symbol, by its levels' indicators."""
        levels, codes = np.unique(self.standardized[:, 0], return_inverse=True)
        if self.standardized.shape[1] == 1 and 2 < len(levels) <= _MOST_LEVELS:
            return np.hstack([self.standardized / 2, 2 * np.eye(len(levels))[codes]])
        return np.hstack([self.standardized, np.abs(self.standardized)])

    @functools.cached_property
    def _changes(self) -> np.ndarray:
        """How far each row is from the one before, as sequences may differ only in how often they change state."""
        previous = self._rows.previous
        is_linked = previous >= 0
        return np.abs(self.standardized - self.standardized[previous]) * is_linked[:, None]

    def _averaged(
        self, points: np.ndarray, reach: int, labels: np.ndarray | None = None, power: float = 1.0
    ) -> np.ndarray:
        """Moving averages over `reach` steps to either side, within each run and while the label stays the same.

        Each sum is divided by its number of steps to this `power`.
        """
        line = self._rows.line
        places = np.argsort(line)
        begins = self._rows.previous[line] < 0
        if labels is not None:
            begins |= np.diff(labels[line], prepend=-1) != 0
        bounds = np.append(np.flatnonzero(begins), len(line))
        stretch = np.cumsum(begins)[places]
        starts = np.maximum(places - reach, bounds[stretch - 1])
        stops = np.minimum(places + reach + 1, bounds[stretch])
        totals = np.cumsum(np.pad(points[line], [(1, 0), (0, 0)]), 0)
        return (totals[stops] - totals[starts]) / (stops - starts)[:, None] ** power
