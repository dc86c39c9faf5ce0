"""First guesses at which rows belong together. No one kind suits all data, so the starts take turns."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csc_array
from scipy.special import entr

from ppl_em.fitting import k_means
from ppl_em.graph.nodes import sources_of
from ppl_em.program.tables import Table
from ppl_em.rows.shards import least
from ppl_em.rows.table_rows import Rows

NUM_KINDS = 6  # `varied` takes this many turns before it repeats, or more with over two features or covariates.
_CAREFUL_ROWS = 2000  # Careful k-means uses at least this many rows, if the table has them.
_CAREFUL_ROWS_EACH = 60  # It also uses at least this many for each component.
_SORTED_ROWS = 2000  # Local spreads come from at most this many rows.
_MOST_TRENDS = 4  # A unit's trends count as features only if it has at most this many covariates.
_LLOYD_STEPS = 15  # Plain k-means takes at most this many iterations.
_STRETCH = 2.0  # The predicted part of the features is added at this scale, so that it outweighs the rest.
_LEAST_UNEXPLAINED = 1e-6  # If the covariates leave less of a feature's variance, it is one of them.


class Partitions:
    """Makes labels for one table's rows.

    Only rows with some weight are counted. Labels are for those alone, unless a method says that they are for all.

    Attributes:
        count: The number of components.
        weights: The counted rows' weights, which sum to 1.
        allowed: Which components each counted row may have, if some labels are known.
        standardized: The features that vary, centred and scaled, with shape (counted rows, features).
    """

    def __init__(self, table: Table, rows: Rows) -> None:
        self._counted = rows.weights > 0  # The others must not change the starts.
        rows = rows if self._counted.all() else rows.at(np.flatnonzero(self._counted))
        self.count = table.num_components
        self.weights = rows.weights / rows.total_frequency
        self.allowed = table.allowed(rows)
        features = _features(table, rows)
        known = np.isfinite(features)
        features = np.where(known, features, 0.0)
        centre = self.weights @ features / np.maximum(self.weights @ known, 1e-300)
        features = np.where(known, features - centre, 0.0)
        with np.errstate(over="ignore"):  # Data of such a size get an error that names them when the start fails.
            spread = np.sqrt(self.weights @ features**2)
        varies = spread > 1e-14 * np.abs(centre)
        self.standardized = features.compress(varies, 1) / spread[varies] if varies.any() else features[:, :1]
        self._units = spread[varies] if varies.any() else np.ones(1)
        self._concomitants = _concomitants(table, rows)

    def varied(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield partitions of each kind in turn, without end."""
        kinds = [self.k_means, self.whitened_k_means, self.random, self.nearest_seed]
        if self.standardized.shape[1] > 2:
            kinds += [self.k_means_in_own_units, self.k_means_in_local_units]
        if self._concomitants.size:
            kinds.insert(0, self.k_means_by_prediction)
        return (kind(rng) for kind in itertools.cycle([*kinds, self.whitened_k_means, self.slices]))

    def promising(self, rng: np.random.Generator, has_correlations: bool) -> list[np.ndarray]:
        """Partitions that suit many rows: careful k-means in several units, with the tightest clusters first."""
        size = min(max(_CAREFUL_ROWS, _CAREFUL_ROWS_EACH * self.count), len(self.weights))
        scalings = [np.ones(len(self._units)), 1 / self._local_spread, self._units / self._units.max()]
        if has_correlations:
            scalings = [np.diag(each) for each in scalings] + [self._whitening]

        def scaled(points: np.ndarray, scaling: np.ndarray) -> np.ndarray:
            return points @ scaling if has_correlations else points * scaling

        found = []
        for scaling in scalings:
            points, weights = self._subsample(rng, size)
            scaled_points = scaled(points, scaling)
            centres = k_means.careful(rng, scaled_points, weights, self.count)
            spread = _log_spread(points, weights, k_means.nearest(scaled_points, centres), has_correlations)
            found.append((spread, scaling, centres))
        found.sort(key=lambda each: each[0])
        partitions = []
        for _, scaling, centres in found:
            labels = k_means.nearest(scaled(self.standardized, scaling), centres)
            partitions.append(rng.permutation(self.count)[labels])
        return partitions

    def _subsample(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Choose `size` points, with new weights, by priority sampling, which keeps the frequent ones."""
        priorities = self.weights / (1 - rng.random(len(self.weights)))
        some = least(-priorities, size)
        threshold = priorities[some].min() if size < len(priorities) else 0.0
        return self.standardized[some], np.maximum(self.weights[some], threshold)

    def agreeing(self, labels: np.ndarray) -> np.ndarray:
        """Labels for all the rows, under the names that best match the rows whose labels are known."""
        if self.allowed is not None:
            votes = (labels == np.arange(self.count)[:, None]) * self.weights @ self.allowed
            labels = linear_sum_assignment(votes, maximize=True)[1][labels]
        return self.for_all_rows(labels)

    def in_order(self, labels: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """Rename all the rows' labels so that the clusters' means ascend in the first observed column.

        With `like`, which is another labelling, they instead follow the column and direction that best order it.
        """
        centres = self._centres(labels)
        if like is None:
            return np.argsort(np.argsort(centres[:, 0]))[labels]
        trends = np.sign(np.diff(self._centres(like), axis=0)).sum(0)
        column = np.abs(trends).argmax()
        return np.argsort(np.argsort(np.sign(trends[column]) * centres[:, column]))[labels]

    def _centres(self, labels: np.ndarray) -> np.ndarray:
        """Each cluster's means of the columns, and then their mean squares, for components that differ in spread."""
        points = np.hstack([self.standardized, self.standardized**2])
        if_empty = np.zeros((self.count, points.shape[1]))
        return k_means.centres_of(points, self.weights, labels[self._counted], if_empty)[0]

    def points_to_cut(self, labels: np.ndarray) -> np.ndarray:
        """The points by which a component is split, given the labels of all the rows."""
        return self.standardized

    def as_visited(self, labels: np.ndarray) -> np.ndarray:
        """Rename all the rows' labels to suit the order of the rows, if that matters."""
        return labels

    def drifting(self, labels: np.ndarray) -> list[int]:
        """The components that the order of the rows shows to be worth splitting, the plainest first."""
        return []

    def for_all_rows(self, of_counted: np.ndarray) -> np.ndarray:
        """Extend values for the counted rows to all the rows. One with no weight repeats a counted row's."""
        return of_counted if self._counted.all() else of_counted[np.cumsum(self._counted) - 1]

    def k_means(self, rng: np.random.Generator) -> np.ndarray:
        return self._cluster(rng, self.standardized, _LLOYD_STEPS)

    def whitened_k_means(self, rng: np.random.Generator) -> np.ndarray:
        """Cluster after whitening, for clusters that lie side by side along a direction in which all are long."""
        return self._cluster(rng, self.standardized @ self._whitening, _LLOYD_STEPS)

    @functools.cached_property
    def _whitening(self) -> np.ndarray:
        variances, axes = np.linalg.eigh(self.standardized.T * self.weights @ self.standardized)
        kept = variances >= 1e-10 * variances[-1]
        return axes[:, kept] / np.sqrt(np.maximum(variances[kept], 1e-300))

    def k_means_by_prediction(self, rng: np.random.Generator) -> np.ndarray:
        """Stretch the part of the features that the class's covariates predict, as the classes are to follow those.

        The covariates themselves are left out, or one that tells nothing would divide the rows.
        """
        root_weights = np.sqrt(self.weights)[:, None]
        design = self._concomitants - self.weights @ self._concomitants
        design /= np.abs(design).max(0)
        predicted = design @ np.linalg.lstsq(root_weights * design, root_weights * self.standardized, rcond=None)[0]
        is_response = self.weights @ (self.standardized - predicted) ** 2 > _LEAST_UNEXPLAINED
        if not is_response.any():
            return self.k_means(rng)
        points = np.hstack([self.standardized[:, is_response], _STRETCH * predicted[:, is_response]])
        return self._cluster(rng, points, _LLOYD_STEPS)

    def k_means_in_own_units(self, rng: np.random.Generator) -> np.ndarray:
        """Cluster in the data's own units, since standardizing shrinks just the features that set clusters apart."""
        return self._cluster(rng, self.standardized * (self._units / self._units.max()), _LLOYD_STEPS)

    def k_means_in_local_units(self, rng: np.random.Generator) -> np.ndarray:
        """Cluster in units of each feature's local spread, for features whose units differ or that have outliers."""
        return self._cluster(rng, self.standardized / self._local_spread, _LLOYD_STEPS)

    @functools.cached_property
    def _local_spread(self) -> np.ndarray:
        """Each standardized feature's spread where its values are dense, which is within a cluster."""
        windows = 4 * self.count
        some = self.standardized[:: len(self.weights) // _SORTED_ROWS + 1]
        widths = np.diff(np.quantile(some, np.linspace(0, 1, windows + 1), 0), axis=0)
        narrower_half = np.sort(widths, 0)[: windows // 2]
        # A standard Normal's interquartile range is 1.35, so dividing by twice that gives it a spread of about 1.
        spread = narrower_half.mean(0) * windows / 2.7
        return np.where(widths.min(0) > 0, spread, 1.0)

    def nearest_seed(self, rng: np.random.Generator) -> np.ndarray:
        """Give each row its nearest seed, unrefined, so that small and uneven clusters get their chance."""
        return self._cluster(rng, self.standardized, 0)

    def random(self, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(self.count, size=len(self.weights))

    def slices(self, rng: np.random.Generator) -> np.ndarray:
        """Slabs across a random direction, or shells for components that differ only in their spread."""
        points = self.standardized
        score = (points**2).sum(1) if rng.random() < 0.5 else points @ rng.normal(size=points.shape[1])
        order = np.argsort(score)
        labels = np.empty(len(score), int)
        cuts = np.cumsum(rng.dirichlet(np.full(self.count, 4.0)))[:-1]
        labels[order] = np.searchsorted(cuts, np.cumsum(self.weights[order]) - self.weights[order] / 2)
        return rng.permutation(self.count)[labels]

    def _cluster(self, rng: np.random.Generator, points: np.ndarray, iterations: int) -> np.ndarray:
        """Labels from k-means++ seeds and this many of Lloyd's iterations, numbered at random."""
        tries = max(3, 2 + int(np.log(self.count))) if iterations else 1
        centres = k_means.seeds(rng, points, self.weights, self.count, tries)
        names = rng.permutation(self.count)
        labels, _, _ = k_means.lloyd(points, self.weights, centres, iterations)
        return names[labels]


def _log_spread(points: np.ndarray, weights: np.ndarray, labels: np.ndarray, has_correlations: bool) -> float:
    """Minus the log likelihood of the labels for each row, under Gaussian clusters that share one covariance."""
    weights = weights / weights.sum()
    centres, sizes = k_means.centres_of(points, weights, labels, np.zeros((labels.max() + 1, points.shape[1])))
    residuals = points - centres[labels]
    variances = np.linalg.eigvalsh(residuals.T * weights @ residuals) if has_correlations else weights @ residuals**2
    return np.log(np.abs(variances) + 1e-6).sum() / 2 + entr(sizes).sum()


def _concomitants(table: Table, rows: Rows) -> np.ndarray:
    """The covariates on which the assignments' priors depend, if they are finite and vary, as (rows, covariates)."""
    used = sources_of([piece.log_prob for piece in table.pieces if piece.site in table.choices])
    columns = [rows.columns[name] for name in table.columns if name in used and name not in table.data.values()]
    found = np.hstack(
        [np.zeros((rows.count, 0)), *(each.reshape(rows.count, -1) for each in columns if each.dtype.kind == "f")]
    )
    found = found[:, np.isfinite(found).all(0)]
    return found[:, np.ptp(found, 0) > 0]


def _features(table: Table, rows: Rows) -> np.ndarray:
    """The features to cluster by, with shape (rows, features), and NaN for what was not seen.

    A column of zeros comes first, so that there is always one. The observed columns follow, then the others, and then
    summaries of any members. Known labels are left out, and so is whatever only records the missing cells.
    """
    site_of = {column: site for site, column in table.data.items()}
    found = [np.zeros((rows.count, 1))]
    for name in sorted(table.columns, key=lambda name: name not in site_of):
        column, site = rows.columns[name], site_of.get(name)
        values = column.reshape(len(column), -1).astype(float)
        if site in rows.cells and rows.cells[site].shape == values.shape:
            values[~rows.cells[site]] = np.nan
        is_left_out = site in table.label_sites if site else _records_gaps(table, rows, name)
        if not is_left_out:
            found.append(values)
    of_members = list(map(_of_members, table.members, rows.members, itertools.repeat(rows.count)))
    return np.concatenate(found + of_members, 1)


def _records_gaps(table: Table, rows: Rows, name: str) -> bool:
    """Whether a column is a mask, a count of the seen cells, or a copy of the data with its gaps filled for `impute`.

    The starts would otherwise sort the rows by which cells they lack.
    """
    if not rows.cells:
        return False
    column = rows.columns[name]
    only_for_means = sources_of(list(table.means.values())) - sources_of([each.log_prob for each in table.pieces])
    if column.dtype.kind != "f" or name in only_for_means:
        return True
    counts = (cells.reshape(rows.count, -1).sum(1) for cells in rows.cells.values())
    return any(_is_a_function_of(each, column) for each in counts)


def _is_a_function_of(counts: np.ndarray, column: np.ndarray) -> bool:
    """Whether rows with equal counts have equal values."""
    _, first, same = np.unique(counts, return_index=True, return_inverse=True)
    return np.array_equal(column[first][same], column)


def _of_members(table: Table, rows: Rows, count: int) -> np.ndarray:
    """Features for each of `count` owners, from the rows of its members.

    They are the means of the observed values, and the slope of the first on each covariate if those are few and real.
    If nothing is observed, or the members have members, they are the means of all the members' features.
    """
    features = _features(table, rows)[:, 1:]
    num_observed = sum(rows.columns[name][0].size for name in table.data.values())
    known = np.isfinite(features) & (rows.weights > 0)[:, None]
    members = csc_array((rows.weights, rows.owner, np.arange(rows.count + 1)), (count, rows.count))
    with np.errstate(invalid="ignore"):
        means = members @ np.where(known, features, 0.0) / (members @ known)
        if not num_observed or table.members:
            return means
        real = [table.columns[name].dtype.kind == "f" for name in table.columns if name not in table.data.values()]
        offsets = np.where(known, features - means[rows.owner], 0.0)
        response, covariates = offsets[:, :1], offsets[:, num_observed:]
        trends = members @ (response * covariates) / (members @ covariates**2)
    observed_means = means[:, :num_observed]
    if all(real) and trends.shape[1] <= _MOST_TRENDS:
        return np.hstack([observed_means, trends])
    return observed_means
