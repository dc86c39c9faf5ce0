"""Reduce an observed site's cells to `Counts`, by the formula of its likelihood."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from ppl_em.backend import memory
from ppl_em.rows.counts import Counts, Outer
from ppl_em.structures.blends.indexing import NotAProduct

Index = tuple[np.ndarray, ...]  # The positions of some cells, with an array for each axis.

_ARRAYS_FOR_A_LIST = 14  # Reducing a list of cells holds about so many numbers for each.


@dataclass(frozen=True, eq=False)
class Cells:
    """Observed cells whose probability or rate is `coefficient * s[documents, columns] + offset`.

    Those four arrays, `scale` and `trials` broadcast against the `shape`. A token's column is that of its value, and
    its count is 1.

    Attributes:
        likelihood: "Categorical", "Multinomial", "Poisson" or "Binomial".
        nonzero: The seen cells whose count is not zero, and `counts` their counts.
        unseen: The cells that are missing or masked.
        scale: How often each cell counts, in one copy of its document.
        weights: Each document's frequency.
        counts_failures: Whether a Binomial's own probability is one less that, as in `1 - blend @ frequencies`.
    """

    likelihood: str
    shape: tuple[int, ...]
    nonzero: Index
    counts: np.ndarray
    unseen: Index
    documents: np.ndarray
    columns: np.ndarray
    coefficient: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    trials: np.ndarray
    weights: np.ndarray
    num_columns: int
    counts_failures: bool = False

    @functools.cached_property
    def reduced(self) -> Counts:
        if self.likelihood == "Binomial":
            return self._of_binomial()
        scale = self._at(self.scale, self.nonzero)
        base = self._by_document(scale * self.counts * np.log(self._at(self.coefficient, self.nonzero)), self.nonzero)
        if self.likelihood != "Categorical":
            base -= self._by_document(scale * gammaln(self.counts + 1), self.nonzero)
        if self.likelihood == "Multinomial":
            base += self._log_factorials_of_totals()
        exposure = None
        if self.likelihood == "Poisson":
            exposure = self._over_seen_cells(self.scale * self.coefficient)
            if self.offset.any():
                base -= self._over_seen_cells(self.scale * self.offset).times(np.ones((self.num_columns, 1)))[:, 0]
        matrix = self._matrix(scale * self.counts, self.nonzero)
        return Counts(matrix, base, self.weights, self._num_missing, self._offsets(), exposure)

    def _of_binomial(self) -> Counts:
        """Successes and failures each get a column, as 1 - (c s + o) = c (1 - s) + (1 - c - o)."""
        seen = self._seen()
        observed = np.zeros(self.shape)
        observed[self.nonzero] = self.counts
        trials, scale = self._at(self.trials, seen), self._at(self.scale, seen)
        successes = trials - observed[seen] if self.counts_failures else observed[seen]
        failures = trials - successes
        coefficient = self.coefficient.item()
        log_choices = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        base = self._by_document(scale * (log_choices + trials * np.log(coefficient)), seen)
        matrix = self._matrix(scale * successes, seen, 0) + self._matrix(scale * failures, seen, 1)

        of_success = self.offset.item()
        of_failure = max(1 - coefficient - of_success, 0.0)
        by_column = np.resize([of_success, of_failure], self.num_columns) / coefficient
        offsets = Outer(np.ones(len(base)), by_column) if by_column.any() else None
        return Counts(matrix, base, self.weights, self._num_missing, offsets)

    @property
    def _num_missing(self) -> np.ndarray:
        return np.bincount(self._at(self.documents, self.unseen), minlength=len(self.weights))

    def _log_factorials_of_totals(self) -> np.ndarray:
        """Each document's sum of log(n!) over its Multinomials, whose totals are n."""
        totals = np.zeros(self.shape[:-1])
        np.add.at(totals, self.nonzero[:-1], self.counts)
        documents, scale = (np.broadcast_to(each[..., 0], totals.shape) for each in (self.documents, self.scale))
        return np.bincount(documents.ravel(), (scale * gammaln(totals + 1)).ravel(), len(self.weights))

    def _offsets(self) -> Outer | None:
        if not self.offset.any():
            return None
        relative = self.offset / self.coefficient
        if (by_document := _by_label(relative, self.documents, len(self.weights))) is not None:
            return Outer(by_document, np.ones(self.num_columns))
        if (by_column := _by_label(relative, self.columns, self.num_columns)) is not None:
            return Outer(np.ones(len(self.weights)), by_column)
        raise NotAProduct

    def _over_seen_cells(self, values: np.ndarray) -> Outer:
        """For each document and column, the total of the values in its seen cells. A matrix's cells are not listed."""
        ones = np.ones((1,) * len(self.shape))
        if self.is_a_matrix and _fits(values, self.documents):
            of_documents, of_columns = values, ones
        elif self.is_a_matrix and _fits(values, self.columns):
            of_documents, of_columns = ones, values
        else:
            seen = self._seen()
            listed = self._matrix(self._at(values, seen), seen)
            return Outer(np.zeros(len(self.weights)), np.zeros(self.num_columns), listed)
        by_document = _totals(of_documents, self.documents, len(self.weights))
        by_column = _totals(of_columns, self.columns, self.num_columns)
        less_the_unseen = -self._matrix(self._at(values, self.unseen), self.unseen) if len(self.unseen[0]) else None
        return Outer(by_document, by_column, less_the_unseen)

    @property
    def is_a_matrix(self) -> bool:
        """Whether each axis runs over the documents or over the columns, and not over both or neither."""
        lengths = zip(self.documents.shape, self.columns.shape, self.shape, strict=True)
        return all(of_documents * of_columns == length for of_documents, of_columns, length in lengths)

    def _seen(self) -> Index:
        job = f"Listing every cell of these {self.likelihood} counts, of shape {self.shape},"
        memory.require(_ARRAYS_FOR_A_LIST * math.prod(self.shape), job, "Pass them as a Dask array, in smaller chunks.")
        is_seen = np.ones(self.shape, bool)
        is_seen[self.unseen] = False
        return is_seen.nonzero()

    def _at(self, array: np.ndarray, cells: Index) -> np.ndarray:
        if array.size == 1:
            return np.full(len(cells[0]), array.item())
        return np.asarray(np.broadcast_to(array, self.shape)[cells])

    def _by_document(self, values: np.ndarray, cells: Index) -> np.ndarray:
        return np.bincount(self._at(self.documents, cells), values, len(self.weights)).astype(float)

    def _matrix(self, values: np.ndarray, cells: Index, shift: int = 0) -> sparse.csr_array:
        places = self._at(self.documents, cells), self._at(self.columns, cells) + shift
        matrix = sparse.csr_array((values, places), (len(self.weights), self.num_columns), float)
        matrix.eliminate_zeros()
        return matrix


def _fits(values: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the values vary only along axes along which the labels do."""
    return np.broadcast_shapes(values.shape, labels.shape) == labels.shape


def _totals(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(labels.ravel(), np.broadcast_to(values, labels.shape).ravel(), count)


def _by_label(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray | None:
    """The value that goes with each of `count` labels, or None if some label has several."""
    if not _fits(values, labels):
        return None
    found = np.zeros(count)
    found[labels] = values
    return found if (found[labels] == values).all() else None
