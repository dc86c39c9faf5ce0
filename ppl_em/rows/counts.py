"""The counts of some documents, in the one form to which every likelihood of a sum of products is reduced.

With s[d, w] = Σ_k blends[d, k] topics[w, k], the log likelihood of document d is

    base[d] + Σ_w matrix[d, w] log(s[d, w] + offsets[d, w]) - Σ_w exposure[d, w] s[d, w].
"""

import functools
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from scipy import sparse

from ppl_em.rows.count_layouts import CountLayout, ProductSums, laid_out

ByDocument = Annotated[np.ndarray, "documents topics"]
ByColumn = Annotated[np.ndarray, "columns topics"]


class Outer(NamedTuple):
    """A matrix of documents by columns that is never built: an outer product, plus any sparse `rest`."""

    by_document: np.ndarray
    by_column: np.ndarray
    rest: sparse.csr_array | None = None

    def times(self, topics: ByColumn) -> ByDocument:
        found = np.outer(self.by_document, self.by_column @ topics)
        return found if self.rest is None else np.maximum(found + self.rest @ topics, 0.0)

    def transposed_times(self, blends: ByDocument) -> ByColumn:
        found = np.outer(self.by_column, self.by_document @ blends)
        return found if self.rest is None else np.maximum(found + self.rest.T @ blends, 0.0)

    def at(self, documents: np.ndarray | slice) -> "Outer":
        return Outer(self.by_document[documents], self.by_column, None if self.rest is None else self.rest[documents])


@dataclass(frozen=True, eq=False)
class Counts:
    """The terms of the formula above.

    Attributes:
        weights: Each document's frequency.
        num_missing: Each document's number of cells that are missing or masked.
        offsets: What is added to each sum, such as a small constant for safety. It has no `rest`.
        exposure: Only a Poisson likelihood has one.
    """

    matrix: sparse.csr_array
    base: np.ndarray
    weights: np.ndarray
    num_missing: np.ndarray
    offsets: Outer | None = None
    exposure: Outer | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @functools.cached_property
    def totals(self) -> np.ndarray:
        """The total count of each document."""
        return self.matrix.sum(1)

    @functools.cached_property
    def layout(self) -> CountLayout:
        return laid_out(self.matrix)

    def at(self, documents: np.ndarray | slice) -> "Counts":
        offsets, exposure = (each and each.at(documents) for each in (self.offsets, self.exposure))
        base, weights, num_missing = (each[documents] for each in (self.base, self.weights, self.num_missing))
        return Counts(self.matrix[documents], base, weights, num_missing, offsets, exposure)

    @classmethod
    def joined(cls, parts: list["Counts"]) -> "Counts":
        """The documents of all the parts, in order."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            matrix=sparse.vstack([part.matrix for part in parts], "csr"),
            base=np.concatenate([part.base for part in parts]),
            weights=np.concatenate([part.weights for part in parts]),
            num_missing=np.concatenate([part.num_missing for part in parts]),
            offsets=_joined([part.offsets for part in parts if part.offsets]),
            exposure=_joined([part.exposure for part in parts if part.exposure]),
        )

    def with_offsets(self, blends: ByDocument, topics: ByColumn) -> tuple[ByDocument, ByColumn]:
        """The two arrays with the offsets as one more topic, which is known."""
        if self.offsets is None:
            return blends, topics
        return np.column_stack([blends, self.offsets.by_document]), np.column_stack([topics, self.offsets.by_column])

    def sums(self, blends: ByDocument, topics: ByColumn, by_column: bool = True, logs: bool = True) -> ProductSums:
        """Pass over the nonzero counts. The flags say which of the sums are wanted, beside those by document."""
        num_topics = blends.shape[1]
        topics = np.ascontiguousarray(topics)  # Looking rows up in any other layout takes five times as long.
        found = self.layout.sums(*self.with_offsets(blends, topics), self.weights if by_column else None, logs)
        return ProductSums(found.logs, found.by_document[:, :num_topics], found.by_column[:, :num_topics])

    def log_likelihoods(self, blends: ByDocument, topics: ByColumn) -> np.ndarray:
        """The formula above, for each document."""
        found = self.base + self.sums(blends, topics, by_column=False).logs
        return found if self.exposure is None else found - np.vecdot(blends, self.exposure.times(topics))


def _joined(parts: list[Outer]) -> Outer | None:
    """Stack matrices that have the same `by_column`."""
    if not parts:
        return None
    by_column = parts[0].by_column
    rest = None
    if any(part.rest is not None for part in parts):
        blanks = [sparse.csr_array((len(part.by_document), len(by_column))) for part in parts]
        rests = [blank if part.rest is None else part.rest for part, blank in zip(parts, blanks, strict=True)]
        rest = sparse.vstack(rests, "csr")
    return Outer(np.concatenate([part.by_document for part in parts]), by_column, rest)
