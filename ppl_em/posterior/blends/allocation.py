"""Draw the topic of every counted token, given the blends and the topics."""

import numpy as np

from ppl_em.rows.counts import ByColumn, ByDocument, Counts

_CELLS_AT_ONCE = 2**17  # In tokens x topics. So many stay in the cache.
_MOST_ONE_BY_ONE = 16  # A larger count is shared out by one Multinomial draw, which takes as long as this many tokens.


class Allocator:
    """Holds a matrix of whole counts as a list of tokens, and a list of the large counts."""

    def __init__(self, counts: Counts) -> None:
        self._counts = counts
        cells = counts.matrix.tocoo()
        sizes = np.rint(cells.data).astype(int)
        places = np.array(cells.coords, np.intp)
        is_large = sizes > _MOST_ONE_BY_ONE
        self._tokens = places[:, ~is_large].repeat(sizes[~is_large], 1)
        self._large = places[:, is_large]
        self._large_sizes = sizes[is_large]

    @property
    def size(self) -> int:
        """The work of one draw for each topic, in tokens."""
        return self._tokens.shape[1] + _MOST_ONE_BY_ONE * len(self._large_sizes)

    def drawn(self, rng: np.random.Generator, blends: ByDocument, topics: ByColumn) -> tuple[ByDocument, ByColumn]:
        """The tokens that each topic gives to each document, and to each column."""
        num_topics = blends.shape[1]
        sides = self._counts.with_offsets(blends, topics)
        width = sides[0].shape[1]
        chosen = self._one_by_one(rng, *sides)
        found = [
            np.bincount(rows * width + chosen, minlength=side.size).reshape(side.shape)
            for rows, side in zip(self._tokens, sides, strict=True)
        ]
        for start in range(0, len(self._large_sizes), _CELLS_AT_ONCE):
            documents, columns = self._large[:, start : start + _CELLS_AT_ONCE]
            odds = sides[0][documents] * sides[1][columns]
            shared = rng.multinomial(
                self._large_sizes[start : start + _CELLS_AT_ONCE], odds / odds.sum(1, keepdims=True)
            )
            np.add.at(found[0], documents, shared)
            np.add.at(found[1], columns, shared)
        return found[0][:, :num_topics], found[1][:, :num_topics]

    def _one_by_one(self, rng: np.random.Generator, blends: ByDocument, topics: ByColumn) -> np.ndarray:
        by_document, by_column = np.ascontiguousarray(blends.T), np.ascontiguousarray(topics.T)
        chosen = np.empty(self._tokens.shape[1], np.intp)
        length = _CELLS_AT_ONCE // len(by_column) + 1
        for start in range(0, len(chosen), length):
            documents, columns = self._tokens[:, start : start + length]
            totals = by_document.take(documents, 1) * by_column.take(columns, 1)
            for topic in range(1, len(totals)):  # NumPy's own running sum is slow across rows.
                totals[topic] += totals[topic - 1]
            marks = rng.random(len(documents)) * totals[-1]
            chosen[start : start + length] = (totals[:-1] < marks).sum(0, np.int32)
        return chosen
