"""Order a field's variables so that its Hessian is a narrow band with a dense border.

The steps of a chain, neighbours in space and the levels of the largest factor lie along the band. The other factors of
a crossed design, and effects that every row uses, form the border.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ppl_em.backend import pytree, static

_WORK_OF_A_LEVEL = 3e5  # The calls for one level of a reduction take at least as long as this many multiplications.
_WORK_OF_A_PAIR = 500  # Looking up and adding one pair of links takes as long as this many multiplications in BLAS.
_REDUCTION_PRODUCTS = 8  # Cyclic reduction takes about this many products of blocks for each block.


@pytree
class Shape:
    """The sizes of a bordered band. Its lower triangle is stored flat, in the order of `parts`."""

    num_blocks: int = static()
    block: int = static()  # The number of rows in a block.
    is_coupled: bool = static()  # Whether a block has entries in common with the next.
    border: int = static()  # The number of rows in the border.
    is_definite: bool = static()  # A matrix with Lagrange multipliers is not.
    # If only some blocks have entries in a column of the border, these count the `Links` and their pairs.
    num_links: int = static(default=0)
    num_pairs: int = static(default=0)

    @property
    def band(self) -> int:
        """The number of rows in the band, with its padding."""
        return self.num_blocks * self.block

    @property
    def parts(self) -> list[tuple[int, ...]]:
        """The shapes of the diagonal blocks, those below them, the band's entries in the border, and the corner."""
        num_below = self.num_blocks - 1 if self.is_coupled else 0
        square = self.block, self.block
        coupling = (self.num_links, self.block) if self.num_links else (self.band, self.border)
        return [(self.num_blocks, *square), (num_below, *square), coupling, (self.border, self.border)]

    @property
    def num_cells(self) -> int:
        return sum(map(math.prod, self.parts))

    @property
    def work(self) -> float:
        """About how many multiplications it takes to factor the matrix, and to invert it where it is not zero."""
        if self.num_links:
            return (self.band * self.block + _WORK_OF_A_PAIR * self.num_pairs) * self.block + self.border**3
        for_a_row = self.block * (self.block + self.border) * (_REDUCTION_PRODUCTS if self.is_coupled else 1)
        of_calls = _WORK_OF_A_LEVEL * math.log2(self.num_blocks) if self.is_coupled else 0.0
        return self.band * (for_a_row + 2 * self.border**2) + self.border**3 + of_calls


class Arrangement(NamedTuple):
    """Where a matrix keeps its entries.

    Attributes:
        rows: The row of each variable. The rows that no variable has are padding.
        links: If the shape has any, each one's block times the border's size plus its column, in ascending order.
    """

    shape: Shape
    rows: np.ndarray
    links: np.ndarray = np.zeros(0, int)

    @property
    def in_border(self) -> np.ndarray:
        return self.rows >= self.shape.band

    def cells(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entries for these pairs of variables are stored. Each pair must lie within the band or border.

        A pair that has no link gets the cell after the last.
        """
        shape = self.shape
        row = np.maximum(self.rows[first], self.rows[second])
        column = np.minimum(self.rows[first], self.rows[second])
        below, coupling, corner, _ = np.cumsum(list(map(math.prod, shape.parts)))
        in_own_block = row * shape.block + column % shape.block
        in_band = np.where(row // shape.block == column // shape.block, 0, below - shape.block**2) + in_own_block
        if shape.num_links:
            wanted = column // shape.block * shape.border + row - shape.band
            link = np.minimum(np.searchsorted(self.links, wanted), shape.num_links - 1)
            in_link = coupling + link * shape.block + column % shape.block
            in_coupling = np.where(self.links[link] == wanted, in_link, shape.num_cells)
        else:
            in_coupling = coupling + column * shape.border + row - shape.band
        in_corner = corner + (row - shape.band) * shape.border + column - shape.band
        return np.where(row < shape.band, in_band, np.where(column < shape.band, in_coupling, in_corner))


def arranged(graph: sparse.csr_array, is_dense: np.ndarray, site_sizes: np.ndarray, num_states: int = 0) -> Arrangement:
    """Find the arrangement that is the least work to factor.

    Args:
        graph: Which pairs of variables have an entry in the Hessian. It leaves out the dense ones.
        is_dense: Which variables may have an entry with any other.
        site_sizes: For each effect, the size of its site.
        num_states: The variables end with this many states, and then with their multipliers.
    """
    best = None
    for in_border in _borders(is_dense, site_sizes):
        if best is not None and float(in_border.sum()) ** 3 > best.shape.work:
            break
        found = _with_border(graph, in_border, num_states)
        found = min(found, _with_links(found, graph, is_dense), key=lambda each: each.shape.work)
        if best is None or found.shape.work < best.shape.work:
            best = found
    assert best is not None
    return best


def _borders(is_dense: np.ndarray, site_sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Yield ever larger borders. The smallest sites join first, as each of their entries is used by the most rows."""
    num_others = len(is_dense) - len(site_sizes)
    for largest in [0, *np.unique(site_sizes)]:
        yield is_dense | np.pad(site_sizes <= largest, (0, num_others))


def _with_border(graph: sparse.csr_array, in_border: np.ndarray, num_states: int) -> Arrangement:
    """Put the other variables in a band. A multiplier shares its state's block, which keeps blocks invertible."""
    size = len(in_border)
    is_multiplier = np.arange(size) >= size - num_states
    (leaders,) = np.nonzero(~in_border & ~is_multiplier)
    place = np.full(size, -1)
    place[leaders] = np.arange(len(leaders))
    place[is_multiplier] = place[size - 2 * num_states : size - num_states]
    first, second = (place[each] for each in graph.nonzero())
    in_band = (first >= 0) & (second >= 0)
    slots, block, is_coupled = _banded(first[in_band], second[in_band], len(leaders), must_align=num_states > 0)

    rows_per_slot = 2 if num_states else 1
    num_blocks = math.ceil((slots.max(initial=-1) + 1) / block)
    shape = Shape(num_blocks, rows_per_slot * block, is_coupled, int(in_border.sum()), is_definite=not num_states)
    rows = np.empty(size, int)
    rows[~in_border] = rows_per_slot * slots[place[~in_border]] + is_multiplier[~in_border]
    rows[in_border] = shape.band + np.arange(shape.border)
    return Arrangement(shape, rows)


def _with_links(arrangement: Arrangement, graph: sparse.csr_array, is_dense: np.ndarray) -> Arrangement:
    """Store only the entries that the blocks have in the border. Blocks that are coupled would fill in the others."""
    shape, rows, _ = arrangement
    if shape.is_coupled or not (shape.is_definite and shape.band and shape.border > is_dense.sum()):
        return arrangement
    row, column = (rows[each] for each in graph.nonzero())
    is_link = (row < shape.band) & (column >= shape.band)
    of_sparse = row[is_link] // shape.block * shape.border + column[is_link] - shape.band
    of_dense = np.arange(shape.num_blocks)[:, None] * shape.border + rows[is_dense] - shape.band
    links = np.unique(np.append(of_sparse, of_dense))
    counts = np.bincount(links // shape.border)
    num_pairs = int((counts * (counts + 1) // 2).sum())
    return Arrangement(replace(shape, num_links=len(links), num_pairs=num_pairs), rows, links)


def _banded(first: np.ndarray, second: np.ndarray, size: int, must_align: bool) -> tuple[np.ndarray, int, bool]:
    """Order a graph's nodes along a band. Return each one's slot, the slots in a block, and whether blocks are coupled.

    Each connected part begins a new block if it must, or if that wastes little room.
    """
    if (first == second).all():
        return np.arange(size), 1, False
    graph = sparse.csr_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    _, part = csgraph.connected_components(graph, directed=False)
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    order = order[np.argsort(part[order], stable=True)]
    rank = np.empty(size, int)
    rank[order] = np.arange(size)
    width = int(np.abs(rank[first] - rank[second]).max())

    part_sizes = np.bincount(part)
    is_coupled = bool(part_sizes.max() > 2 * width)
    block = width if is_coupled else int(part_sizes.max())
    padding = -part_sizes % block
    if padding.sum() > size and not must_align:
        return rank, width, True
    padding_before = np.cumsum(padding) - padding
    return rank + padding_before[part], block, is_coupled
