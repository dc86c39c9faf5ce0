"""First guesses at which rows belong together. No one kind suits all data, so the starts take turns."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csc_array

from ppl_em.program.tables import Table

NUM_KINDS = 6
_CACHED_CELLS = 2**14
_SORTED_ROWS = 2000


class Partitions:
    def __init__(self, table: Table, rows: np.ndarray, num_components: int) -> None:
        self._counted = table.weights[rows] > 0  # The others must not change the starts.
        rows = rows[self._counted]
        self.count, self.weights = num_components, table.weighted_up(rows) / table.rows.total_frequency
        part = table.of_rows(rows)
        self.allowed, features = part.allowed(part.rows), _features(part)
        known = np.isfinite(features)
        features = np.where(known, features, 0.0)
        centre = self.weights @ features / np.maximum(self.weights @ known, 1e-300)
        features = np.where(known, features - centre, 0.0)
        spread = np.sqrt(self.weights @ features**2)
        varies = spread > 1e-14 * np.abs(centre)
        self.standardized = features[:, varies] / spread[varies] if varies.any() else features[:, :1]
        self._units = spread[varies] if varies.any() else np.ones(1)
        self._whitened: np.ndarray | None = None

    def kinds(self) -> Iterator[Callable[[np.random.Generator], np.ndarray]]:
        kinds = [self.k_means, self.whitened_k_means, self.random, self.nearest_seed]
        if self.standardized.shape[1] > 2:
            kinds += [self.k_means_in_own_units, self.k_means_in_local_units]
        return itertools.cycle([*kinds, self.whitened_k_means, self.slices])

    def agreeing(self, labels: np.ndarray) -> np.ndarray:
        """For all the rows: the partition under the names that best match the rows whose labels are known."""
        if self.allowed is not None:
            votes = (labels == np.arange(self.count)[:, None]) * self.weights @ self.allowed
            labels = linear_sum_assignment(votes, maximize=True)[1][labels]
        return labels[np.cumsum(self._counted) - 1]

    def k_means(self, rng: np.random.Generator) -> np.ndarray:
        return self._cluster(rng, self.standardized, 15)

    def whitened_k_means(self, rng: np.random.Generator) -> np.ndarray:
        """For clusters that lie side by side along a direction in which they are all long."""
        if self._whitened is None:
            variances, axes = np.linalg.eigh(self.standardized.T * self.weights @ self.standardized)
            kept = variances >= 1e-10 * variances[-1]
            self._whitened = self.standardized @ axes[:, kept] / np.sqrt(np.maximum(variances[kept], 1e-300))
        return self._cluster(rng, self._whitened, 15)

    def k_means_in_own_units(self, rng: np.random.Generator) -> np.ndarray:
        """Standardizing shrinks just the features that set clusters apart, and many others then drown them."""
        return self._cluster(rng, self.standardized * (self._units / self._units.max()), 15)

    def k_means_in_local_units(self, rng: np.random.Generator) -> np.ndarray:
        """The same, for features whose units differ or that have outliers."""
        return self._cluster(rng, self.standardized / self._local_spread, 15)

    @functools.cached_property
    def _local_spread(self) -> np.ndarray:
        """Of each standardized feature where its values are dense, which is within a cluster."""
        windows = 4 * self.count
        some = self.standardized[:: len(self.weights) // _SORTED_ROWS + 1]
        widths = np.diff(np.quantile(some, np.linspace(0, 1, windows + 1), 0), axis=0)
        spread = np.sort(widths, 0)[: windows // 2].mean(0) * windows / 2.7  # About 1 for a Normal.
        return np.where(widths.min(0) > 0, spread, 1.0)

    def nearest_seed(self, rng: np.random.Generator) -> np.ndarray:
        """Unrefined, so that small and uneven clusters get their chance."""
        return self._cluster(rng, self.standardized, 0)

    def random(self, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(self.count, size=len(self.weights))

    def slices(self, rng: np.random.Generator) -> np.ndarray:
        """Slabs across a random direction, or shells for components that differ only in their spread."""
        points = self.standardized
        score = (points**2).sum(1) if rng.random() < 0.5 else points @ rng.normal(size=points.shape[1])
        order, labels = np.argsort(score), np.empty(len(score), int)
        cuts = np.cumsum(rng.dirichlet(np.full(self.count, 4.0)))[:-1]
        labels[order] = np.searchsorted(cuts, np.cumsum(self.weights[order]) - self.weights[order] / 2)
        return rng.permutation(self.count)[labels]

    def _cluster(self, rng: np.random.Generator, points: np.ndarray, iterations: int) -> np.ndarray:
        tries = max(3, 2 + int(np.log(self.count))) if iterations else 1
        centres, labels = self._seeds(rng, points, tries), None
        for _ in range(iterations + 1):
            nearest = _nearest(points, centres)
            if labels is not None and (nearest == labels).all():
                break
            labels = nearest
            members = csc_array((self.weights, labels, np.arange(len(labels) + 1)), (self.count, len(labels)))
            sizes = np.bincount(labels, self.weights, self.count)[:, None]
            np.divide(members @ points, sizes, out=centres, where=sizes > 0)
        return rng.permutation(self.count)[nearest]

    def _seeds(self, rng: np.random.Generator, points: np.ndarray, tries: int) -> np.ndarray:
        """k-means++ (Arthur and Vassilvitskii, 2007), keeping the best of a few `tries` for each seed."""
        chosen: list[int] = []
        norms, distance = (points**2).sum(1), np.full(len(points), np.inf)
        for _ in range(self.count):
            odds = self.weights * distance if chosen and (self.weights * distance).any() else self.weights
            candidates = rng.choice(len(points), tries if chosen else 1, p=odds / odds.sum())
            to_each = norms[candidates, None] + norms - 2 * points[candidates] @ points.T
            reduced = np.minimum(distance, np.maximum(to_each, 0.0))
            best = (reduced @ self.weights).argmin()
            chosen.append(candidates[best])
            distance = reduced[best]
        return points[chosen]


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    slopes, norms = -2 * centres.T, (centres**2).sum(1)
    blocks = np.array_split(points, len(points) * len(centres) // _CACHED_CELLS + 1)
    return np.concatenate([(block @ slopes + norms).argmin(1) for block in blocks])


def _features(table: Table) -> np.ndarray:
    """The columns side by side, with NaN for what was not seen. Masks and known labels are no features."""
    site_of, found = {column: site for site, column in table.data.items()}, [np.zeros((table.num_rows, 1))]
    for name, column in table.columns.items():
        values, site = column.reshape(len(column), -1).astype(float), site_of.get(name)
        if site in table.cells and table.cells[site].shape == values.shape:
            values[~table.cells[site]] = np.nan
        is_mask = table.cells and site is None and column.dtype.kind != "f"
        found += [] if is_mask or site in table.label_sites else [values]
    return np.concatenate(found, 1)
