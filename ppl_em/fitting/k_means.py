"""Weighted k-means in NumPy, for first guesses. It needs no compiling, and costs less than a step of most models."""

import numpy as np
from scipy.sparse import csc_array

_CACHED_CELLS = 2**14  # Distances are computed in blocks of about this many, so that they stay in the cache.
_SETTLED_SHARE = 0.003  # Lloyd's iterations stop once a smaller share of the labels changes.


def careful(rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Find `count` centres for `points`, which have shape (rows, features).

    It seeds over twice as many, so that each cluster is likely to get one, and merges them by Ward's criterion.
    """
    too_many = seeds(rng, points, weights, 2 * count + 2, tries=2)
    _, centres, sizes = lloyd(points, weights, too_many, iterations=4)
    _, centres, _ = lloyd(points, weights, _merged(centres, sizes, count), iterations=4)
    return centres


def seeds(rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, count: int, tries: int) -> np.ndarray:
    """Choose `count` points by k-means++ (Arthur and Vassilvitskii, 2007), each the best of a few `tries`."""
    chosen: list[int] = []
    norms = np.einsum("ij,ij->i", points, points)
    distance = np.full(len(points), np.inf)  # This is each point's squared distance from its nearest seed.
    slopes = np.ascontiguousarray(-2 * points.T)
    for _ in range(count):
        odds = weights * distance if chosen else weights
        cumulative = np.cumsum(odds if odds.any() else weights)
        draws = rng.random(tries if chosen else 1) * cumulative[-1]
        candidates = np.searchsorted(cumulative[:-1], draws, "right")
        to_candidates = points[candidates] @ slopes + norms + norms[candidates, None]
        reduced = np.clip(to_candidates, 0.0, distance)
        best = (reduced @ weights).argmin()
        chosen.append(candidates[best])
        distance = reduced[best]
    return points[chosen]


def lloyd(
    points: np.ndarray, weights: np.ndarray, centres: np.ndarray, iterations: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Refine the centres by Lloyd's algorithm, and return the labels, the centres and the clusters' sizes."""
    labels = np.full(len(points), -1)
    for _ in range(iterations + 1):
        before, labels = labels, nearest(points, centres)
        centres, sizes = centres_of(points, weights, labels, centres)
        if np.mean(labels != before) < _SETTLED_SHARE:
            break
    return labels, centres, sizes


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The index of each point's nearest centre."""
    slopes, norms = -2 * centres.T, (centres**2).sum(1)
    blocks = np.array_split(points, len(points) * len(centres) // _CACHED_CELLS + 1)
    return np.concatenate([(block @ slopes + norms).argmin(1) for block in blocks])


def centres_of(
    points: np.ndarray, weights: np.ndarray, labels: np.ndarray, if_empty: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's weighted mean and its size. An empty cluster takes its row of `if_empty`."""
    members = csc_array((weights, labels, np.arange(len(labels) + 1)), (len(if_empty), len(labels)))
    sizes = np.bincount(labels, weights, len(if_empty))
    return np.divide(members @ points, sizes[:, None], out=if_empty.copy(), where=sizes[:, None] > 0), sizes


def _merged(centres: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """Merge the cheapest pair by Ward's criterion until `count` centres are left. It overwrites `centres`."""
    sizes = np.maximum(sizes, 1e-100)
    is_left = np.ones(len(sizes), bool)

    def costs_of(one: int) -> np.ndarray:
        costs = ((centres - centres[one]) ** 2).sum(1) / (1 / sizes + 1 / sizes[one])
        return np.where(is_left & (np.arange(len(sizes)) != one), costs, np.inf)

    costs = np.stack([costs_of(one) for one in range(len(sizes))])
    for _ in range(len(sizes) - count):
        kept, gone = divmod(int(costs.argmin()), len(sizes))
        centres[kept] = np.average(centres[[kept, gone]], 0, sizes[[kept, gone]])
        sizes[kept] += sizes[gone]
        is_left[gone] = False
        costs[gone] = costs[:, gone] = np.inf
        costs[kept] = costs[:, kept] = costs_of(kept)
    return centres[is_left]
