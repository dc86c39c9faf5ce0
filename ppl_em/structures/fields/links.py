"""The few entries that independent blocks have in the border, as a student has in only some of the teachers' columns.

Values on the links have the shape (links, rows in a block). These are NumPy's arrays only.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ppl_em.structures.fields.arrangement import Arrangement, Shape


class _Pairs(NamedTuple):
    """Each link paired with itself and with each earlier one of its block, laid out as a sparse matrix's rows are."""

    starts: np.ndarray  # Where each link's pairs begin.
    partners: np.ndarray  # The other link of each pair.
    cells: np.ndarray  # The cell of the corner in which the two meet.


@dataclass(frozen=True, eq=False)
class Links:
    """Each link's block and its column in the border, sorted by both."""

    shape: Shape
    blocks: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, arrangement: Arrangement) -> "Links":
        return cls(arrangement.shape, *np.divmod(arrangement.links, arrangement.shape.border))

    def as_matrix(self, values: np.ndarray) -> sparse.csr_array:
        """The values as (rows of the band, columns of the border)."""
        shape = self.shape
        return sparse.bsr_array((values[..., None], self.columns, self._starts), (shape.band, shape.border)).tocsr()

    def lower_product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The lower triangle of leftᵀ right."""
        starts, partners, cells = self._pairs
        size = self.shape.border
        total = np.zeros(size**2)
        for own, other in zip(left.T, right.T, strict=True):
            total += sparse.csc_array((other.take(partners), cells, starts), (size**2, len(own))) @ own
        return total.reshape(size, size)

    def times_symmetric(self, values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The entries on the links of the product of the values and a symmetric matrix over the border.

        Only the lower triangle of that matrix is read.
        """
        starts, partners, cells = self._pairs
        lower = sparse.csr_array((matrix.take(cells), partners, starts), (len(values),) * 2)
        counted_twice = np.diag(matrix)[self.columns, None] * values  # These are the links paired with themselves.
        return np.asarray(lower @ values + lower.T @ values - counted_twice)

    def by_block(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The blocks on the diagonal of left rightᵀ."""
        size = self.shape.block
        products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
        sums = [np.bincount(self.blocks, each, self.shape.num_blocks) for each in products.T]
        return np.column_stack(sums).reshape(-1, size, size)

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.blocks, np.arange(self.shape.num_blocks + 1))

    @functools.cached_property
    def _pairs(self) -> _Pairs:
        links = np.arange(len(self.blocks))
        counts = links - self._starts[self.blocks] + 1
        stops = np.cumsum(counts)
        partners = np.arange(stops[-1]) - np.repeat(stops - links - 1, counts)
        cells = np.repeat(self.columns, counts) * self.shape.border + self.columns[partners]
        return _Pairs(np.append(0, stops), partners, cells)
