"""Learn from an excerpt of a large matrix what the model does with any of its rows, and do that to all of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ppl_em.backend import memory
from ppl_em.errors import DataError
from ppl_em.graph.nodes import are_same
from ppl_em.rows.corpus import AbsentCorpus, Corpus, DaskCorpus
from ppl_em.rows.counts import Counts
from ppl_em.structures.blends.cells import Cells
from ppl_em.structures.blends.indexing import NotAProduct
from ppl_em.structures.blends.product import Product
from ppl_em.tracing.sites import Site, observed_value
from ppl_em.tracing.whole_matrix import Arguments, WholeMatrix

_TOTALS = "#totals"  # This stands for the rows' total counts, among the arguments that a value by row may come from.
_TOLERANCE = 1e-6  # Values that are this close are taken to be the same, as a model may compute in float32.


@dataclass(frozen=True, eq=False)
class ByRow:
    """An array that broadcasts against the matrix: a `factor`, times each row's value of any `source`."""

    factor: np.ndarray
    source: str | None = None

    @classmethod
    def of(cls, values: np.ndarray, sources: Arguments) -> "ByRow":
        """Raise `NotAProduct` unless the values, which are (rows or 1, columns or 1), are of this form."""
        if (values == values[:1]).all():
            return cls(values[:1])
        for name, source in sources.items():
            surest = np.abs(source).argmax()
            if source[surest] and np.allclose(values, np.outer(source / source[surest], values[surest]), _TOLERANCE, 0):
                return cls(values[surest, None] / source[surest], name)
        raise NotAProduct

    def given(self, sources: Arguments) -> np.ndarray:
        if self.source is None:
            return self.factor
        by_row = sources[self.source][:, None]
        job = "An exposure that differs both by row and by column"
        memory.require(by_row.size * self.factor.size, job, "Put the columns' part in the prior of the topics.")
        return by_row * self.factor

    def equals(self, other: "ByRow") -> bool:
        is_alike = self.source == other.source and self.factor.shape == other.factor.shape
        return is_alike and np.allclose(self.factor, other.factor, _TOLERANCE, 0)


@dataclass(frozen=True, eq=False)
class Recipe:
    """Makes the `Counts` of any rows of the matrix. `template` has the excerpt's cells."""

    site: str
    name: str
    template: Cells
    by_row: dict[str, ByRow]  # For each field of `Cells` that may differ by row.
    needs_every_cell: bool  # Whether the topics are simplexes, so that a Poisson's closed forms need all of each.

    @classmethod
    def of(cls, product: Product, name: str, arrays: Arguments) -> "Recipe":
        """Raise `NotAProduct` unless the model observes the matrix `name` as it is, with a document in each row."""
        cells, observed = product.cells, product.observed
        matrix = sparse.csr_array(arrays[name])
        is_as_given = np.array_equal(observed_value(observed), matrix.toarray(), equal_nan=True)
        has_rows = (
            np.array_equal(cells.documents, np.arange(matrix.shape[0])[:, None])
            and len(cells.weights) == matrix.shape[0]
        )
        if (
            not (is_as_given and has_rows and cells.is_a_matrix)
            or observed.is_masked
            or cells.likelihood == "Categorical"
        ):
            raise NotAProduct
        fields = {field: getattr(cells, field) for field in ("coefficient", "offset", "scale", "trials")}
        sources = _sources(matrix, arrays)
        fields["weights"] = cells.weights[:, None]
        by_row = {field: ByRow.of(each, sources) for field, each in fields.items()}
        return cls(observed.name, name, cells, by_row, product.topics.family == "Dirichlet")

    def equals(self, other: "Recipe") -> bool:
        has_same_columns = np.array_equal(self.template.columns, other.template.columns)
        return has_same_columns and all(each.equals(other.by_row[name]) for name, each in self.by_row.items())

    def corpus_of(self, whole: WholeMatrix) -> Corpus:
        if not whole.arrays:
            return AbsentCorpus([], [whole.num_rows])
        if whole.is_on_dask:
            return DaskCorpus(whole.by_chunk(self.counts_of), whole.lengths)
        return Corpus.of(self.counts_of(whole.arrays, 0))

    def counts_of(self, arrays: Arguments, first_row: int) -> Counts:
        matrix = sparse.csr_array(arrays[self.name], dtype=float, copy=True)
        matrix.sum_duplicates()
        sources = _sources(matrix, arrays)
        fields: dict[str, Any] = {name: each.given(sources) for name, each in self.by_row.items()}
        weights = np.broadcast_to(fields.pop("weights")[:, 0], matrix.shape[0]).astype(float)
        rows, columns = matrix.tocoo().coords
        is_missing = np.isnan(matrix.data)
        is_counted = ~is_missing & (matrix.data != 0)
        cells = replace(
            self.template,
            shape=matrix.shape,
            nonzero=(rows[is_counted], columns[is_counted]),
            counts=matrix.data[is_counted],
            unseen=(rows[is_missing], columns[is_missing]),
            documents=np.arange(matrix.shape[0])[:, None],
            weights=weights,
            **fields,
        )
        self._check(cells, first_row)
        return cells.reduced

    def _check(self, cells: Cells, first_row: int) -> None:
        """Make the checks of the data that the excerpt has passed."""

        def require(is_valid: np.ndarray, rows: np.ndarray, fault: Callable[[Any], str]) -> None:
            if not is_valid.all():
                first = is_valid.argmin()
                raise DataError(
                    f"Row {first_row + rows[first]} of site {self.site!r} {fault(first)}. Correct or remove it."
                )

        counts, rows = cells.counts, np.arange(cells.shape[0])
        is_possible = np.isfinite(counts) & (counts > 0) & (np.floor(counts) == counts)
        is_possible &= np.broadcast_to(cells.coefficient, cells.shape)[cells.nonzero] > 0
        if cells.likelihood == "Binomial":
            is_possible &= counts <= np.broadcast_to(cells.trials, cells.shape)[cells.nonzero]
        require(
            is_possible,
            cells.nonzero[0],
            lambda at: f"has the value {counts[at]}, which a {cells.likelihood} cannot produce",
        )
        for each in (cells.coefficient, cells.offset, cells.scale, cells.weights[:, None]):
            require(
                (np.isfinite(each) & (each >= 0)).all(1),
                rows,
                lambda _: "has a negative or missing exposure or frequency",
            )
        num_missing = np.bincount(cells.unseen[0], minlength=len(rows))
        if cells.likelihood == "Multinomial":
            is_whole = (num_missing == 0) | (num_missing == cells.shape[1])
            require(is_whole, rows, lambda _: "is partly missing, and part of a Multinomial cannot be integrated out")
        elif cells.likelihood == "Poisson" and self.needs_every_cell:
            require(
                num_missing == 0, rows, lambda _: "has a missing cell, which Poisson counts of Dirichlet topics cannot"
            )


def have_same_priors(first: list[Site], second: list[Site], product: Product) -> bool:
    """Whether two readings on different excerpts have the same priors, so that none uses a summary of the rows."""
    own = {site.name for site in product.own_sites}
    others = [
        [site.piece and site.piece.log_prob for site in sites if site.name not in own] for sites in (first, second)
    ]
    return are_same(*others)


def _sources(matrix: sparse.csr_array, arrays: Arguments) -> Arguments:
    """All that a value by row may be a multiple of."""
    found = {name: np.ravel(each).astype(float) for name, each in arrays.items() if _is_a_number_by_row(each, matrix)}
    seen = sparse.csr_array((np.nan_to_num(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    return found | {_TOTALS: seen.sum(1).astype(float)}


def _is_a_number_by_row(array: Any, matrix: sparse.csr_array) -> bool:
    is_numeric = isinstance(array, np.ndarray) and array.ndim > 0 and array.dtype.kind in "biuf"
    return is_numeric and array.size == len(array) == matrix.shape[0]
