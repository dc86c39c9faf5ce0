"""A matrix of counts, laid out for a pass over a sum of products.

With s = blends @ topics.T, the pass takes ratios = counts / s, and multiplies them by each of the two arrays. No array
has an axis for the topics beside one for all the counts, so the responsibilities are never stored.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

# With a larger share of nonzero cells, products of whole matrices are quicker than looking each count's topics up.
_DENSE_SHARE = 0.25
_BLOCK_COUNTS = 2**12  # A block has about so many counts, so that their topics stay in the cache between its steps.
_DENSE_BLOCK_CELLS = 2**16  # A dense block has about so many cells, for the same reason.
_NO_SUMS = np.zeros((0, 0))


class ProductSums(NamedTuple):
    """What a pass gives. A sum that was not asked for is zero or empty."""

    logs: np.ndarray  # For each document, Σ counts log s.
    by_document: np.ndarray  # ratios @ topics
    by_column: np.ndarray  # ratios.T @ blends, with each document counted as its weight says.


class CountLayout(Protocol):
    def sums(self, blends: np.ndarray, topics: np.ndarray, weights: np.ndarray | None, logs: bool) -> ProductSums:
        """Make a pass. The sums by column are taken only if the documents' `weights` are given."""


def laid_out(matrix: sparse.csr_array) -> CountLayout:
    return Dense(matrix.toarray()) if is_dense(matrix) else Padded(matrix)


def is_dense(matrix: sparse.csr_array) -> bool:
    num_documents, num_columns = matrix.shape
    return bool(matrix.nnz > _DENSE_SHARE * num_documents * num_columns)


class Dense(NamedTuple):
    """Counts of which few are zero, as genotypes are."""

    counts: np.ndarray

    def sums(self, blends: np.ndarray, topics: np.ndarray, weights: np.ndarray | None, logs: bool) -> ProductSums:
        by_column = _NO_SUMS if weights is None else np.zeros(topics.shape)
        found = ProductSums(np.zeros(len(blends)), np.empty(blends.shape), by_column)
        length = _DENSE_BLOCK_CELLS // len(topics) + 1
        for start in range(0, len(blends), length):
            rows = slice(start, start + length)
            products = blends[rows] @ topics.T
            if logs:
                found.logs[rows] = np.vecdot(self.counts[rows], np.log(products))
            ratios = np.divide(self.counts[rows], products, out=products)
            found.by_document[rows] = ratios @ topics
            if weights is not None:
                by_column += ratios.T @ (weights[rows, None] * blends[rows])
        return found


class Block(NamedTuple):
    """Documents of about the same length, padded with counts of zero."""

    documents: slice  # Their places in the layout's `order`.
    entries: slice  # The places of their counts in the layout's flat arrays.
    columns: np.ndarray  # (documents, length)
    counts: np.ndarray  # (documents, length)


class Padded:
    """Sparse counts in blocks, so that one call of BLAS's small products serves many documents.

    Attributes:
        order: The documents that have any counts, the longest first.
        columns: The column of each count of each block, in one flat array.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        lengths = np.diff(matrix.indptr)
        self.order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
        self._num_columns = matrix.shape[1]
        lengths = lengths[self.order]
        spans = _spans_of_blocks(lengths)
        padded_lengths = np.empty_like(lengths)
        for span in spans:
            padded_lengths[span] = lengths[span.start]
        self._starts = np.append(0, np.cumsum(padded_lengths))

        in_order = matrix[self.order]
        places = np.arange(in_order.nnz) + np.repeat(self._starts[:-1] - in_order.indptr[:-1], lengths)
        self.columns = np.zeros(self._starts[-1], np.intp)
        self.columns[places] = in_order.indices
        counts = np.zeros(len(self.columns))
        counts[places] = in_order.data
        self.blocks = []
        for span in spans:
            entries = slice(self._starts[span.start], self._starts[span.stop])
            shape = -1, lengths[span.start]
            self.blocks.append(
                Block(span, entries, self.columns[entries].reshape(shape), counts[entries].reshape(shape))
            )

    def sums(self, blends: np.ndarray, topics: np.ndarray, weights: np.ndarray | None, logs: bool) -> ProductSums:
        in_order = blends[self.order]
        of_logs = np.zeros(len(in_order))
        by_document = np.empty(in_order.shape)
        all_ratios = np.empty(len(self.columns))
        for documents, entries, columns, counts in self.blocks:
            looked_up = topics.take(columns, 0)  # (documents, length, topics)
            products = (looked_up @ in_order[documents, :, None])[..., 0]
            if logs:
                of_logs[documents] = np.vecdot(counts, np.log(products))
            ratios = np.divide(counts, products, out=all_ratios[entries].reshape(counts.shape))
            np.matmul(ratios[:, None], looked_up, out=by_document[documents, None])

        by_column = _NO_SUMS if weights is None else self._by_column(all_ratios, weights[self.order, None] * in_order)
        found = ProductSums(np.zeros(len(blends)), np.zeros(blends.shape), by_column)
        found.logs[self.order] = of_logs
        found.by_document[self.order] = by_document
        return found

    def _by_column(self, ratios: np.ndarray, blends: np.ndarray) -> np.ndarray:
        transposed = sparse.csc_array((ratios, self.columns, self._starts), (self._num_columns, len(self.order)))
        return np.asarray(transposed @ blends)


def _spans_of_blocks(lengths: np.ndarray) -> list[slice]:
    """Part documents of these lengths, which descend, into blocks."""
    spans = []
    start = 0
    while start < len(lengths):
        stop = min(start + _BLOCK_COUNTS // int(lengths[start]) + 1, len(lengths))
        spans.append(slice(start, stop))
        start = stop
    return spans
