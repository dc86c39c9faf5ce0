"""Replace a unit's many rows by a few that give the same sums, so that a pass need not visit them all.

A Gaussian density needs only the count, the means and the cross-products of a unit's rows. With m numbers in a row,
m + 1 weighted points have all of those. Under any other density, rows that are equal can still be counted once.
"""

import math

import numpy as np
from scipy.linalg import helmert
from scipy.sparse import csc_array

from ppl_em.families.gaussian import Gaussian
from ppl_em.graph.degrees import degree
from ppl_em.graph.nodes import sources_of
from ppl_em.rows.subsets import distinct_rows
from ppl_em.rows.table_rows import Rows
from ppl_em.tracing.pieces import Form
from ppl_em.updates.table_terms import TableTerms

_LEAST_SAVING = 2  # The rows are replaced only if that leaves at most one in this many.
_MOST_CELLS = 64  # With more real cells in a row, finding the cross-products would take as long as a fit.
_LINEAR = {"value", "regressors"}  # A Gaussian's features are the products of these statistics.


def condensed(terms: TableTerms, rows: Rows) -> Rows:
    """The rows, with fewer members at each level that hides nothing of its own and has no members itself."""
    levels = rows.levels
    for number, level in enumerate(terms.table.levels):
        if number and not level.has_hidden and not _has_gaps(terms, number):
            own = levels[number]
            levels[number] = _by_moments(own, _quadratic_columns(terms, number)) or own.merged()
    return rows.with_levels(iter(levels))


def _forms(terms: TableTerms, number: int) -> list[Form]:
    return [reduced.form for reduced, at in zip(terms.reduced, terms.level_of, strict=True) if at == number]


def _has_gaps(terms: TableTerms, number: int) -> bool:
    """Whether a level's rows may lack part of a multivariate value. A sampler draws that part for each row."""
    return any("missing" in form.statistics for form in _forms(terms, number))


def _quadratic_columns(terms: TableTerms, number: int) -> list[str]:
    """Any real columns in which the log density of one level's rows is proved to be at most quadratic."""
    forms = _forms(terms, number)
    if terms.remainders[number] or not all(isinstance(form.family, Gaussian) for form in forms):
        return []
    statistics = [each for form in forms for each in form.statistics.items()]
    in_weights = sources_of([node for name, node in statistics if name not in _LINEAR])
    columns = terms.table.levels[number].columns
    real = [name for name, column in columns.items() if column.dtype.kind == "f" and name not in in_weights]
    are_linear = all(degree(node, real) <= 1 for _, node in statistics)
    return real if are_linear and all(degree(base, real) <= 2 for base in terms.bases[number]) else []


def _by_moments(rows: Rows, real: list[str]) -> Rows | None:
    """Weighted points with the moments of each block of rows, or None if they would be too many.

    A block is the rows of one owner that agree in every column but the `real` ones. A short block keeps its own rows.
    """
    size = sum(rows.columns[name][0].size for name in real)
    if not 0 < size <= _MOST_CELLS:
        return None
    cells = np.hstack([rows.columns[name].reshape(rows.count, -1) for name in real])
    is_usable = (rows.weights > 0) & np.isfinite(cells).all(1)
    others = [_as_codes(column) for name, column in rows.columns.items() if name not in real]
    first, block = distinct_rows([rows.owner, is_usable, *others])
    is_long = is_usable[first] & (np.bincount(block) > size + 1)
    (replaced,), (kept,) = np.nonzero(is_long[block]), np.nonzero(~is_long[block])
    if _LEAST_SAVING * (len(kept) + (size + 1) * is_long.sum()) > rows.count:
        return None

    place_among_long = np.cumsum(is_long) - 1
    points, weights = _simplex_points(cells[replaced], rows.weights[replaced], place_among_long[block[replaced]])
    found = rows.members_at(np.concatenate([first[is_long].repeat(size + 1), kept]))
    found.weights[: len(weights)] = weights
    stops = np.cumsum([rows.columns[name][0].size for name in real])
    for name, part in zip(real, np.split(points, stops[:-1], 1), strict=True):
        found.columns[name][: len(points)] = part.reshape(-1, *rows.columns[name].shape[1:])
    return found


def _as_codes(column: np.ndarray) -> np.ndarray:
    """Whole numbers that are equal where the column's values are."""
    return np.unique(column, return_inverse=True)[1].reshape(column.shape)


def _simplex_points(cells: np.ndarray, weights: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a simplex with each block's mean and covariance, one block after another, and their weights."""
    num_rows, size = cells.shape
    totals = np.bincount(block, weights)
    averaging = csc_array((weights / totals[block], block, np.arange(num_rows + 1)), (len(totals), num_rows))
    means = averaging @ cells
    offsets = cells - means[block]
    covariances = np.stack([averaging @ (offsets * offsets[:, [index]]) for index in range(size)], 1)

    # The root is taken of the correlations, so that a column in large units does not swamp the others.
    spreads = np.sqrt(np.diagonal(covariances, 0, 1, 2))
    units = np.where(spreads > 0, spreads, 1.0)
    variances, axes = np.linalg.eigh(covariances / units[:, :, None] / units[:, None, :])
    roots = spreads[:, :, None] * axes * np.sqrt(variances.clip(0))[:, None, :]
    corners = math.sqrt(size + 1) * helmert(size + 1).T  # Their mean is zero, and their covariance the identity.
    points = means[:, None, :] + corners @ roots.mT
    return points.reshape(-1, size), (totals / (size + 1)).repeat(size + 1)
