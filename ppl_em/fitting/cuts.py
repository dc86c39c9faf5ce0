"""First guesses at how each component's rows divide in two. The model itself then refines and judges them."""

from collections.abc import Callable

import numpy as np

from ppl_em.rows.shards import least

_FAR_ROWS = 64  # A rare cluster is sought among this many of a component's farthest rows.
_POWER_STEPS = 6  # The widest direction is found by this many steps of power iteration.
_LLOYD_STEPS = 3  # The cut across it is refined by this many steps of 2-means.

# A cut takes one component's centred points, with shape (rows, features), and their weights. It flags those that leave.
Cut = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


class ComponentPoints:
    """Each component's points, about their own centre, and in the units of the spread within components."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, labels: np.ndarray, can_whiten: bool) -> None:
        (counted,) = np.nonzero(weights)
        order = counted[np.argsort(labels[counted], kind="stable")]
        bounds = np.flatnonzero(np.diff(labels[order])) + 1  # Each component but the first begins at one of these.
        points = points[order]
        own_weights = weights[order]
        self._rows = np.split(order, bounds)
        self._weights = np.split(own_weights, bounds)
        # The pieces are views, so this centres `points` in place.
        for own, its_weights in zip(np.split(points, bounds), self._weights, strict=True):
            own -= its_weights @ own / its_weights.sum()
        own_weights = own_weights / own_weights.sum()
        points /= np.sqrt(np.maximum(own_weights @ points**2, 1e-300))
        if can_whiten:
            variances, axes = np.linalg.eigh(points.T * own_weights @ points)
            points = points @ (axes / np.sqrt(np.maximum(variances, 1e-6)))
        self._points = np.split(points, bounds)
        self._count = len(labels)

    def leaving(self, cut: Cut, rng: np.random.Generator) -> np.ndarray:
        """Cut every component, and flag the rows that leave theirs."""
        leaves = np.zeros(self._count, bool)
        for rows, points, weights in zip(self._rows, self._points, self._weights, strict=True):
            leaves[rows] = cut(points, weights, rng)
        return leaves


def widest(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cut across the direction in which the points spread most."""
    direction = rng.normal(size=points.shape[1])
    for _ in range(_POWER_STEPS):
        direction = (weights * (points @ direction)) @ points
        direction /= np.linalg.norm(direction) + 1e-300
    return _two_means(points, weights, points @ direction > 0)


def farthest(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cut around the far point that would best serve the other far ones. A rare cluster hardly widens a component."""
    squared_lengths = np.einsum("ij,ij->i", points, points)
    is_far = np.isin(np.arange(len(points)), least(-squared_lengths, _FAR_ROWS))
    far, own = points[is_far], weights[is_far]
    # To join so small a part, a point must save this much squared distance: twice the log of 1 / its share.
    penalty = 2 * np.log(weights.sum() / own.sum())
    # Entry (i, j) is the squared distance that j saves by a centre at i, less the penalty, or 0 if none.
    savings = np.maximum(2 * far @ far.T - squared_lengths[is_far, None] - penalty, 0.0)
    is_near = savings[(savings @ own).argmax()] > 0
    if not is_near.any():
        return np.zeros(len(points), bool)
    centre = np.average(far[is_near], 0, own[is_near])
    return 2 * points @ centre - centre @ centre > penalty


def somewhere(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cut off the nearest 10% to 50% of the points around a random one, and any that tie with the last."""
    centre = points[rng.choice(len(points), p=weights / weights.sum())]
    distances = ((points - centre) ** 2).sum(1)
    return distances <= np.quantile(distances, rng.uniform(0.1, 0.5))


def _two_means(points: np.ndarray, weights: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """Refine the flags of the points that leave, by a few steps of 2-means."""
    for _ in range(_LLOYD_STEPS):
        first, second = (each @ points / (each.sum() + 1e-300) for each in (weights * leaves, weights * ~leaves))
        leaves = points @ (first - second) > (first @ first - second @ second) / 2
    return leaves
