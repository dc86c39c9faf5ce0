"""The few entries that independent blocks have in the border, as a student has in only some of the teachers' columns.

Values on the links have the shape (links, rows in a block). These are NumPy's arrays only.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ppl_em.structures.fields.arrangement import Arrangement, Shape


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
        first, second, cells = self._pairs
        products = sum(own[first] * other[second] for own, other in zip(left.T, right.T, strict=True))
        return np.bincount(cells, products, self.shape.border**2).reshape(self.shape.border, -1)

    def times_symmetric(self, values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The entries on the links of the product of the values and a symmetric matrix over the border."""
        first, second, cells = self._pairs
        entries = matrix.ravel()[cells]
        count = len(values)
        found = [
            np.bincount(first, entries * own[second], count) + np.bincount(second, entries * own[first], count)
            for own in values.T
        ]
        counted_twice = np.diag(matrix)[self.columns, None] * values  # These are the links paired with themselves.
        return np.column_stack(found) - counted_twice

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
    def _pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each link with itself and with each earlier one of its block, and the cell of the corner where they meet."""
        links = np.arange(len(self.blocks))
        counts = links - self._starts[self.blocks] + 1
        first = np.repeat(links, counts)
        second = np.arange(len(first)) - np.repeat(np.cumsum(counts) - links - 1, counts)
        return first, second, self.columns[first] * self.shape.border + self.columns[second]
