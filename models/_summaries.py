"""Where each column lies, how widely, and how finely it is recorded. Missing cells and dropped rows do not count."""

from typing import Any

import numpy as np

from ._notes import has_raised_floor
from ._shared import cell_counts, checked_frequencies, namespace

# Only the first rows are sorted, as that is what lazy arrays can give exactly.
_SORTED_ROWS = 8192  # The most rows that are sorted.
_SORTED_CELLS = 2**21  # In rows x features. Wide data have fewer rows sorted.
_STEPS = 1024  # The parts into which a column's distinct values are cut, to find the gaps between them.
_BLOCK_CELLS = 2**15  # About how many cells of a large array are summed at once.


def centre_and_variance(x: Any, frequencies: Any = None) -> tuple[Any, Any]:
    """Return each column's mean and variance. A constant column gets a variance that its digits can resolve."""
    xp = namespace(x, frequencies)
    with np.errstate(invalid="ignore"):
        if type(x) is np.ndarray and frequencies is None and x.size > _BLOCK_CELLS:
            found = _in_blocks(x)
            if found is not None:
                return _with_spread(np, *found)
        if xp is np and frequencies is None and not np.isnan(x).any():
            return _with_spread(np, x.mean(0), x.var(0), x.max(0) == x.min(0))
        counts = cell_counts(x, frequencies)
        seen = counts > 0
        centre = (xp.where(seen, x, 0.0) * counts).sum(0) / counts.sum(0)
        variance = (xp.where(seen, x - centre, 0.0) ** 2 * counts).sum(0) / counts.sum(0)
        highest = xp.where(seen, x, -np.inf).max(0)
        lowest = xp.where(seen, x, np.inf).min(0)
        return _with_spread(xp, centre, variance, highest == lowest)


def _in_blocks(x: np.ndarray) -> list[np.ndarray] | None:
    """Return the means, the variances and which columns are constant, or None if a cell is missing.

    The sums go block by block, as NumPy is slow down narrow columns.
    """
    cells = x.reshape(len(x), -1)
    blocks = np.array_split(cells, min(x.size // _BLOCK_CELLS, len(x)))
    centre = np.sum([np.ones(len(block)) @ block for block in blocks], 0) / len(x)
    if not np.isfinite(centre).all():
        return None
    squares = np.zeros(len(centre))
    for block in blocks:
        centred = np.subtract(block.T, centre[:, None], order="C" if len(centre) < 8 else "K")
        squares += np.einsum("ij,ij->i", centred, centred)
    is_constant = (blocks[0] == cells[0]).all(0)
    for column in np.flatnonzero(is_constant):  # Only those that are constant in the first block are read whole.
        is_constant[column] = (cells[:, column] == cells[0, column]).all()
    return [each.reshape(x.shape[1:]) for each in (centre, squares / len(x), is_constant)]


def _with_spread(xp: Any, centre: Any, variance: Any, is_constant: Any) -> tuple[Any, Any]:
    return centre, xp.maximum(xp.where(is_constant, 1.0, variance), (1e-11 * centre) ** 2)


def count_rows(x: Any, frequencies: Any) -> Any:
    """Count the rows that are seen in the fullest column. `len` would count only the sample of a lazy array."""
    if type(x) is np.ndarray and frequencies is None and not np.isnan(x.min()):
        return np.int64(len(x))
    return cell_counts(x, frequencies).sum(0).max()


def step_and_range(x: Any, variance: Any, frequencies: Any = None) -> tuple[Any, Any]:
    """Return the median gap between each column's distinct values, and the width of the middle half of them.

    Outliers and fill values move neither. For rounded values the gap is the unit of rounding.
    """
    xp = namespace(x, frequencies)
    num_sorted = int(np.clip(_SORTED_CELLS // np.size(variance), 64, _SORTED_ROWS))
    first = slice(num_sorted)
    values = xp.asarray(x[first], float).T
    if frequencies is not None:
        is_counted = xp.asarray(checked_frequencies(frequencies, len(x))[first]) > 0
        values = xp.where(is_counted, values, np.nan)
    with np.errstate(invalid="ignore"):
        values = xp.sort(values)
        distinct = xp.where(xp.diff(values, prepend=np.nan) == 0, np.nan, values)
        grid = _quantiles(xp, distinct, _STEPS)
        gaps = xp.diff(grid)
        positive_gaps = xp.where(gaps > 0, gaps, np.nan)
        step = _quantiles(xp, positive_gaps, 2)[..., 1]  # This is the median.
        width = grid[..., 3 * _STEPS // 4] - grid[..., _STEPS // 4]
    spread = xp.sqrt(xp.where(variance > 0, variance, 1.0))
    if has_raised_floor():
        step = xp.maximum(step, spread / 100)
    return xp.where(step > 0, step, spread), xp.where(width > 0, width, spread)


def _quantiles(xp: Any, values: Any, parts: int) -> Any:
    """The `parts + 1` entries that cut the last axis evenly, leaving out NaN."""
    last = xp.maximum((~xp.isnan(values)).sum(-1, keepdims=True) - 1, 0)
    return xp.take_along_axis(xp.sort(values), last * np.arange(parts + 1) // parts, -1)
