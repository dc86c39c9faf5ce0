"""Collapsed updates. A count's topic is guessed from the other counts in its document and in its column."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ppl_em.backend import on_all_cores
from ppl_em.rows.corpus import Corpus, PartResult
from ppl_em.rows.count_layouts import Padded, is_dense
from ppl_em.rows.counts import ByColumn, ByDocument, Counts

_LEAST_CONCENTRATION = 0.01  # A prior that is sparser than this would leave the updates no smoothing.


class Guess(NamedTuple):
    """Something for each topic in each document, and in each column. Mostly that is an expected count."""

    by_document: ByDocument
    by_column: ByColumn


class Collapsed(ABC):
    """The state of the updates, which they change in place, as it may be large."""

    def __init__(self, counts: Counts, concentrations: Guess, simplex_length: int | None, guess: Guess) -> None:
        self.guess = guess
        self._corpus = Corpus.of(counts)
        self._priors = Guess(*(np.maximum(each, _LEAST_CONCENTRATION) for each in concentrations))
        self._simplex_length = simplex_length or len(guess.by_column)

    @abstractmethod
    def step(self) -> None: ...

    def merge(self, merger: np.ndarray) -> None:
        """Add topics together, as this matrix of zeros and ones says."""
        self.guess = Guess(*(each @ merger for each in self.guess))

    def _smoothed(self) -> tuple[ByDocument, ByColumn, np.ndarray]:
        """The counts with their priors, and the total of each topic's simplexes."""
        by_document, by_column = (own + prior for own, prior in zip(self.guess, self._priors, strict=True))
        totals = np.einsum("slk->sk", by_column.reshape(-1, self._simplex_length, by_column.shape[1]))
        return by_document, by_column, totals


class _KeepingOwn(Collapsed):
    """For dense counts. Each is too small a part of its document and of its column to be worth leaving out."""

    def step(self) -> None:
        by_document, by_column, totals = self._smoothed()
        topics = by_column / totals.repeat(self._simplex_length, 0)
        self.guess = Guess(*self._corpus.map(_expected_counts, by_document, topics))


def _expected_counts(counts: Counts, blends: ByDocument, topics: ByColumn) -> PartResult:
    sums = counts.layout.sums(blends, topics, counts.weights, logs=False)
    return PartResult(blends * sums.by_document, topics * sums.by_column)


class _LeavingOwnOut(Collapsed):
    """For sparse counts. It holds each count's responsibilities, in float32."""

    def __init__(self, counts: Counts, concentrations: Guess, simplex_length: int | None, guess: Guess) -> None:
        super().__init__(counts, concentrations, simplex_length, guess)
        self._parts = [_Part(part, guess.by_column.shape[1]) for part in self._corpus.parts]

    def step(self) -> None:
        by_document, by_column, totals = (each.astype(np.float32) for each in self._smoothed())
        rows = np.split(by_document, np.cumsum(self._corpus.lengths)[:-1])
        jobs = zip(self._parts, rows, strict=True)
        found = on_all_cores(lambda job: job[0].stepped(job[1], by_column, 1 / totals[0]), jobs)
        self.guess = Guess(
            np.concatenate([each.by_document for each in found]), np.sum([each.by_column for each in found], 0, float)
        )

    def merge(self, merger: np.ndarray) -> None:
        super().merge(merger)
        for part in self._parts:
            part.shares = part.shares @ merger.astype(np.float32)


class _Part:
    """One thread's documents, with the responsibilities of one token of each of their counts."""

    def __init__(self, counts: Counts, num_topics: int) -> None:
        self._layout = layout = counts.layout if isinstance(counts.layout, Padded) else Padded(counts.matrix)
        self.shares = np.zeros((len(layout.columns), num_topics), np.float32)
        self._counts = [block.counts.astype(np.float32)[:, None] for block in layout.blocks]
        weighted = [
            (block.counts * counts.weights[layout.order[block.documents], None]).ravel() for block in layout.blocks
        ]
        flat = np.concatenate([np.zeros(0), *weighted]).astype(np.float32)
        shape = counts.matrix.shape[1], len(flat)
        self._by_column = sparse.csc_array((flat, layout.columns, np.arange(len(flat) + 1)), shape)

    def stepped(self, by_document: ByDocument, by_column: ByColumn, inverse_totals: np.ndarray) -> Guess:
        """A token's new odds are (its column's count - its share) (its document's count - its share) / the total."""
        layout = self._layout
        num_topics = len(inverse_totals)
        in_order = by_document[layout.order]
        found = np.zeros(by_document.shape)
        least = np.float32(_LEAST_CONCENTRATION)
        for block, counts in zip(layout.blocks, self._counts, strict=True):
            shares = self.shares[block.entries].reshape(*block.columns.shape, num_topics)
            odds = by_column.take(block.columns, 0)
            odds -= shares
            others_in_document = np.subtract(in_order[block.documents, None], shares, out=shares)
            odds *= others_in_document
            np.maximum(odds, least**2, out=odds)
            odds *= inverse_totals
            totals = odds.reshape(-1, num_topics) @ np.ones(num_topics, np.float32)
            np.divide(odds, totals.reshape(*block.columns.shape, 1), out=shares)
            found[layout.order[block.documents]] = (counts @ shares)[:, 0]
        return Guess(found, self._by_column @ self.shares)


def collapsed(counts: Counts, concentrations: Guess, simplex_length: int | None, blends: ByDocument) -> Collapsed:
    """The updates that suit these counts. At first each document shares every count out as its blend says."""
    guess = Guess(counts.totals[:, None] * blends, counts.matrix.T @ (counts.weights[:, None] * blends))
    is_sparse = not is_dense(counts.matrix) and simplex_length in (None, len(guess.by_column))
    kind = _LeavingOwnOut if is_sparse else _KeepingOwn
    return kind(counts, concentrations, simplex_length, guess)
