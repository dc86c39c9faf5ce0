"""Cluster the documents by their leading principal components. Updates from a random start take long to find those."""

import numpy as np
from scipy import sparse

from ppl_em.fitting import k_means
from ppl_em.rows.counts import Counts

_POWER_STEPS = 5  # The components need only be rough, as the updates go on from them.
_SPARE_DIRECTIONS = 5  # With these, the last components that are wanted converge nearly as fast as the first.
_RARE_SHARE = 0.1  # This share of the average column's count is added to each, so that rare ones do not stand out.


def clustered(counts: Counts, num_topics: int, num_clusters: int, rng: np.random.Generator) -> np.ndarray:
    """The label of each document's cluster."""
    points = _directions(counts.matrix, num_topics, rng)
    weights = counts.weights * (counts.totals > 0)
    if not weights.any():
        return np.zeros(len(counts), int)
    return k_means.nearest(points, k_means.careful(rng, points, weights, num_clusters))


def _directions(matrix: sparse.csr_array, num_topics: int, rng: np.random.Generator) -> np.ndarray:
    """Each document's direction in a correspondence analysis, by the randomized method of Halko et al. (2011)."""
    by_column = matrix.sum(0)
    of_rows = sparse.diags_array((matrix.sum(1) + 1) ** -0.5)
    of_columns = sparse.diags_array((by_column + 1 + _RARE_SHARE * by_column.mean()) ** -0.5)
    scaled = sparse.csr_array(of_rows @ matrix @ of_columns)
    basis = rng.normal(size=(matrix.shape[1], num_topics + _SPARE_DIRECTIONS))
    for _ in range(_POWER_STEPS):
        basis, _ = np.linalg.qr(scaled.T @ (scaled @ basis))
    scores = scaled @ basis
    _, axes = np.linalg.eigh(scores.T @ scores)
    # The leading component is the average document, and K topics span K - 1 more.
    points = scores @ axes[:, ::-1][:, 1:num_topics]
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), np.finfo(float).tiny)
