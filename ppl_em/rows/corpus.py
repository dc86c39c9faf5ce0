"""All of a fit's documents, in parts that threads or Dask's workers take one at a time."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ppl_em.backend import num_cores, on_all_cores
from ppl_em.errors import DataError
from ppl_em.rows.counts import Counts

T = TypeVar("T")

_LEAST_FOR_A_THREAD = 2**14  # A part with fewer nonzero counts takes less time than a thread's turns would waste.
_FAN_IN = 8  # One of Dask's tasks joins the results of so many others.


class PartResult(NamedTuple):
    """What a function gives of one part. Each field is a tree of arrays."""

    by_document: Any  # These have a row for each document, and are joined.
    totals: Any = None  # These are added up.


@dataclass(frozen=True, eq=False)
class Corpus:
    """Documents in memory."""

    parts: Sequence[Any]
    lengths: Sequence[int]  # The number of documents in each part.

    @classmethod
    def of(cls, counts: Counts) -> "Corpus":
        """Give each core a part, with about as many nonzero counts as the others."""
        num_parts = int(np.clip(counts.matrix.nnz // _LEAST_FOR_A_THREAD, 1, num_cores()))
        inner = np.searchsorted(counts.matrix.indptr, np.linspace(0, counts.matrix.nnz, num_parts + 1)[1:-1])
        edges = np.unique([0, *inner, len(counts)])
        parts = [counts.at(slice(*span)) for span in itertools.pairwise(edges)] if len(edges) > 2 else [counts]
        return Corpus(parts, list(map(len, parts)))

    def __len__(self) -> int:
        return sum(self.lengths)

    @property
    def is_in_memory(self) -> bool:
        return True

    def map(self, function: Callable[..., PartResult], by_document: Any, *shared: Any) -> PartResult:
        """Call `function(counts, its rows of by_document, *shared)` on each part, and join the results."""
        jobs = zip(self.parts, self._split(by_document), strict=True)
        return _joined(on_all_cores(lambda job: function(*job, *shared), jobs))

    def gathered(self, documents: np.ndarray | None = None) -> Counts:
        """All the documents, or those with these ascending numbers, as one part in memory."""
        if documents is None:
            return Counts.joined(list(self.parts))
        return Counts.joined([part.at(own) for part, own in zip(self.parts, self._shared_out(documents), strict=True)])

    def in_turn(self) -> Iterator[tuple[int, Counts]]:
        """Each part in memory, after the number of its first document."""
        return zip(itertools.accumulate(self.lengths, initial=0), self.parts, strict=False)

    def like_its_rows(self, values: np.ndarray) -> Any:
        """An array with a row for each document, of the kind that the user passed."""
        return values

    @functools.cached_property
    def census(self) -> "Census":
        """What one pass tells of each document. It is also the pass that finds any fault in lazy data."""
        return Census(*self.map(_census, None).by_document)

    def _split(self, by_document: Any) -> list[Any]:
        """Each part's rows of a tree of arrays. An array with one row stands for all the documents."""

        def rows(span: tuple[int, int], array: np.ndarray) -> np.ndarray:
            return array if len(array) == 1 else array[slice(*span)]

        spans = itertools.pairwise(np.cumsum([0, *self.lengths]))
        return [jax.tree.map(functools.partial(rows, span), by_document) for span in spans]

    def _shared_out(self, documents: np.ndarray) -> list[np.ndarray]:
        """For each part, the places in it of those of the documents that it has."""
        starts = np.cumsum([0, *self.lengths])
        by_part = np.split(documents, np.searchsorted(documents, starts[1:-1]))
        return [own - start for own, start in zip(by_part, starts, strict=False)]


class Census(NamedTuple):
    """Some numbers for each document."""

    weights: np.ndarray  # Its frequency.
    totals: np.ndarray  # The total of its counts.
    sizes: np.ndarray  # Its number of nonzero counts.
    num_missing: np.ndarray
    signatures: np.ndarray  # A sum of its counts with arbitrary weights, which tells it from other documents.


class DaskCorpus(Corpus):
    """Documents on Dask. Each part is a delayed `Counts`, which is made anew in each pass."""

    @property
    def is_in_memory(self) -> bool:
        return False

    def map(self, function: Callable[..., PartResult], by_document: Any, *shared: Any) -> PartResult:
        import dask

        # What the parts share is one key in the graph, so that it is sent once and not with every part.
        job = dask.delayed(_Boxed((function, shared)), traverse=False)
        own_rows = map(_Boxed, self._split(by_document))
        tasks = [dask.delayed(_on_part)(job, *each) for each in zip(self.parts, own_rows, strict=True)]
        while len(tasks) > 1:
            tasks = [dask.delayed(_joined)(tasks[start : start + _FAN_IN]) for start in range(0, len(tasks), _FAN_IN)]
        return PartResult(*tasks[0].compute())

    def gathered(self, documents: np.ndarray | None = None) -> Counts:
        import dask

        wanted = self._shared_out(np.arange(len(self)) if documents is None else documents)
        tasks = [part.at(own) for part, own in zip(self.parts, wanted, strict=True) if len(own)]
        return Counts.joined(list(dask.compute(*tasks)))

    def in_turn(self) -> Iterator[tuple[int, Counts]]:
        return ((first, part.compute()) for first, part in super().in_turn())  # type: ignore[attr-defined]

    def like_its_rows(self, values: np.ndarray) -> Any:
        import dask.array as da

        return da.from_array(values, (tuple(self.lengths), *values.shape[1:]))


class AbsentCorpus(Corpus):
    """Documents that were on Dask, in a fit that was loaded from a file."""

    @property
    def is_in_memory(self) -> bool:
        return False

    def map(self, function: Callable[..., PartResult], by_document: Any, *shared: Any) -> PartResult:
        raise DataError("A fit to Dask data is saved without its rows. Pass them to log_likelihood or the like.")

    @functools.cached_property
    def census(self) -> Census:
        zeros = np.zeros(len(self), int)
        return Census(np.ones(len(self)), zeros, zeros, zeros, zeros)


class _Boxed:
    """Hides a tree from Dask, which would look for tasks in its tuples."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents


def _on_part(job: _Boxed, counts: Counts, rows: _Boxed) -> PartResult:
    function, shared = job.contents
    return PartResult(*function(counts, rows.contents, *shared))


def _joined(results: Sequence[PartResult]) -> PartResult:
    if len(results) == 1:
        return results[0]
    by_document = jax.tree.map(lambda *parts: np.concatenate(parts), *(each.by_document for each in results))
    totals = jax.tree.map(lambda *parts: functools.reduce(np.add, parts), *(each.totals for each in results))
    return PartResult(by_document, totals)


def _census(counts: Counts, _: None) -> PartResult:
    matrix = counts.matrix
    signatures = matrix @ (2 + np.sin(np.arange(matrix.shape[1])))
    return PartResult(Census(counts.weights, counts.totals, np.diff(matrix.indptr), counts.num_missing, signatures))
