"""Choose few directions whose second derivatives give a whole sparse Hessian, and say where each result belongs.

There are two ways. A product of the Hessian with one vector gives many columns at once, if no row has an entry in two
of them: a band needs only as many products as it is wide. In a crossed design nearly every two columns share a row.
But each summand's cell reads only a few variables, so the cells are differentiated along pairs of directions, one
for each factor.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ppl_em.structures.fields.arrangement import Arrangement
from ppl_em.structures.fields.dependence import Pattern
from ppl_em.structures.fields.lagrangian import Lagrangian


class Directions(NamedTuple):
    """The second derivatives to take. Each direction marks the variables that it moves.

    Attributes:
        products: As (directions, variables), the vectors to multiply by the Hessian.
        pairs: As (pairs, 2, variables), the directions along which to differentiate each cell of each summand.
        cells: For each number that results, in that order, where the matrix stores it. One that is not needed gets
            the cell after the last.
    """

    products: np.ndarray
    pairs: np.ndarray
    cells: np.ndarray


def directions_for(lagrangian: Lagrangian, arrangement: Arrangement) -> Directions:
    """Take the way that needs fewer directions."""
    graph, is_dense = lagrangian.links, lagrangian.is_dense
    in_border = arrangement.in_border
    first, second = graph.nonzero()
    in_band = ~in_border[first] & ~in_border[second] & (first >= second)
    edges = first[in_band], second[in_band]
    colours = _colours_along_the_band(edges, arrangement)
    num_products = colours.max(initial=-1) + 1 + in_border.sum()
    of_cells = _colours_within_cells(lagrangian, most_pairs=num_products - is_dense.sum() - 1)
    if of_cells is not None:
        products, cells = _full_columns(is_dense, arrangement)
        pairs, of_pairs = _by_pairs(lagrangian.patterns, of_cells, arrangement)
        return Directions(products, pairs, np.concatenate([cells, *of_pairs]))
    products, cells = _full_columns(in_border, arrangement)
    of_band = _marks(colours)
    band_cells = np.full(of_band.shape, arrangement.shape.num_cells)
    band_cells[colours[edges[1]], edges[0]] = arrangement.cells(*edges)
    no_pairs = np.zeros((0, 2, len(is_dense)), bool)
    return Directions(np.concatenate([products, of_band]), no_pairs, np.concatenate([cells, band_cells.ravel()]))


def _marks(colours: np.ndarray) -> np.ndarray:
    """For each colour, which variables have it. A variable with no colour has -1."""
    return colours == np.arange(colours.max(initial=-1) + 1)[:, None]


def _full_columns(is_chosen: np.ndarray, arrangement: Arrangement) -> tuple[np.ndarray, np.ndarray]:
    """A direction for each chosen variable of the border, and the cells of the columns that those give."""
    columns = np.flatnonzero(is_chosen)[:, None]
    rows = np.arange(len(is_chosen))
    is_mirror_image = is_chosen & (rows < columns)
    cells = np.where(is_mirror_image, arrangement.shape.num_cells, arrangement.cells(rows, columns))
    return rows == columns, cells.ravel()


def _colours_along_the_band(edges: tuple[np.ndarray, np.ndarray], arrangement: Arrangement) -> np.ndarray:
    """Colour the band's variables so that no row has an entry in two columns of one colour."""
    shape, rows, _ = arrangement
    (in_band,) = np.nonzero(~arrangement.in_border)
    order = in_band[np.argsort(rows[in_band])]
    colours = np.full(len(rows), -1)
    colours[order] = np.arange(len(order))
    if shape.is_coupled:
        width = np.abs(colours[edges[0]] - colours[edges[1]]).max()
        colours[order] %= 2 * width + 1
    elif len(order):
        colours[order] %= np.bincount(rows[order] // shape.block).max()
    return colours


def _colours_within_cells(lagrangian: Lagrangian, most_pairs: int) -> np.ndarray | None:
    """Colour the variables so that no two of one cell are alike, or return None if that makes too many pairs.

    Each colour is a maximal independent set, by Luby's method. The sites choose in turn, which gives each factor of a
    crossed design a colour of its own. Within a site, the variables with the fewest neighbours choose first.
    """
    graph, is_dense = lagrangian.links, lagrangian.is_dense
    first, second = graph.nonzero()
    sizes = [math.prod(shape) for _, shape in lagrangian.effects + lagrangian.others]
    site = np.repeat(np.arange(len(sizes)), sizes)
    tie_break = np.random.default_rng(0).random(len(site))
    priority = -np.argsort(np.lexsort((tie_break, np.diff(graph.indptr), site)))
    yields = priority[first] < priority[second]
    lower, higher = first[yields], second[yields]
    colours = np.full(len(is_dense), -1)
    for colour in itertools.count():
        is_open = (colours < 0) & ~is_dense
        if not is_open.any():
            break
        if (colour + 1) * (colour + 2) // 2 > most_pairs:
            return None
        while is_open.any():
            wins = is_open.copy()
            wins[lower[is_open[higher]]] = False
            colours[wins] = colour
            is_open &= ~wins
            is_open[lower[wins[higher]]] = False
    return colours


def _by_pairs(
    patterns: list[Pattern], colours: np.ndarray, arrangement: Arrangement
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each pair of colours as two directions, and for each summand the cells of its second derivatives."""
    marks = _marks(colours)
    pairs = np.column_stack(np.tril_indices(len(marks)))
    found = []
    for pattern in patterns:
        cell, variable = pattern.nonzero()
        variable_of = np.full((len(marks), pattern.shape[0]), -1)
        variable_of[colours[variable], cell] = variable
        first, second = variable_of[pairs.T]
        is_absent = (first < 0) | (second < 0)
        found.append(np.where(is_absent, arrangement.shape.num_cells, arrangement.cells(first, second)).ravel())
    return marks[pairs], found
