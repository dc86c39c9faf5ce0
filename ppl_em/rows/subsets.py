"""Choose rows that stand for many: a random sample, and the unusual rows that it could miss.

The sample depends on the number of rows alone, so it is the same wherever the data are.
"""

import numpy as np

SAMPLE_ROWS = 2**14  # A sample has this many rows by default.
_MAX_WATCHED_COLUMNS = 32  # Up to this many columns, and their sum, each give their own extremes.
_MAX_KINDS = 4096  # At most this many groups each give a row.
_MAX_OUTLIERS = 256  # At most this many outlying cells each give a row.
_SCANNED_CELLS = 2**20  # About this many cells are searched for outliers at a time.
_SIDE_BY_SIDE_CELLS = 4096  # About this many cells are compared at once in a search for extremes.


def standard_sample(num_rows: int, size: int = SAMPLE_ROWS) -> np.ndarray:
    """Choose `size` rows with a fixed seed, in order. If there are at most twice as many, choose them all."""
    if num_rows <= 2 * size:
        return np.arange(num_rows)
    return np.sort(np.random.default_rng(0).choice(num_rows, size, replace=False))


def outliers(array: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Find the rows of the cells that lie farthest outside the range of their column in the `sample` of rows.

    A cell counts only if it is outside that range by more than the range's length.
    """
    seen = array[sample].reshape(len(sample), -1).astype(float)
    low, high = np.fmin.reduce(seen), np.fmax.reduce(seen)
    centre = (low + high) / 2
    length = np.where(high > low, high - low, np.inf)
    width = len(low)
    step = _SCANNED_CELLS // width + 1
    rows = np.zeros(0, int)
    distances = np.zeros(0)
    for start in range(0, len(array), step):
        gaps = np.abs(array[start : start + step].reshape(-1, width) - centre)
        # The range ends half a length from its centre, so one more length makes 1.5.
        far, columns = np.divmod(np.flatnonzero(gaps > 1.5 * length), width)
        rows = np.append(rows, start + far)
        distances = np.append(distances, gaps[far, columns] / length[columns])
        kept = np.argsort(-distances)[:_MAX_OUTLIERS]
        rows, distances = rows[kept], distances[kept]
    return rows


def extremes(array: np.ndarray) -> np.ndarray:
    """Find rows that hold each column's least and greatest value.

    Many rows are compared side by side, which is quick at any width.
    """
    cells = array.reshape(len(array), -1)
    is_broadcast = cells.strides[0] == 0
    if is_broadcast or cells.size == 0:
        return np.zeros(1, int)
    num_rows, width = cells.shape
    stride = min(max(_SIDE_BY_SIDE_CELLS // width, 1), num_rows)
    num_stacked = num_rows // stride * stride
    stacked = cells[:num_stacked].reshape(-1, stride, width)
    columns = np.arange(width)
    found = []
    for pick in (np.fmin, np.fmax):
        best = pick.reduce(stacked)
        offset = (best == pick.reduce(best)).argmax(0)
        layer = (stacked[:, offset, columns] == best[offset, columns]).argmax(0)
        found.append(stride * layer + offset)
    tail_rows = np.arange(num_stacked, num_rows)
    tail = cells[tail_rows]
    if len(tail):
        in_tail = [(tail == pick.reduce(tail)).argmax(0) for pick in (np.fmin, np.fmax)]
        tail_rows = tail_rows[in_tail].ravel()
    return np.concatenate([tail_rows, *found])


def unusual_rows(arrays: list[np.ndarray]) -> np.ndarray:
    """Find rows that a random sample could miss: extremes, a missing cell, a fraction, and one of each group."""
    found = [np.zeros(1, int)]
    for array in arrays:
        found += _unusual_in(array.reshape(len(array), -1))
    keys = [array for array in arrays if array.dtype.kind != "f" and array[0].size == 1]
    if keys:
        first_of_kind, _ = distinct_rows(keys)
        found.append(first_of_kind[:_MAX_KINDS])
    return np.unique(np.concatenate(found))


def _unusual_in(cells: np.ndarray) -> list[np.ndarray]:
    """Find the rows of a (rows, cells) array with its first missing cell, its first fraction, and its extremes."""
    found = []
    low = high = cells
    if cells.dtype.kind == "f":
        missing = np.isnan(cells)
        with np.errstate(invalid="ignore"):
            first_fraction = (cells % 1 > 0).argmax()
            found.append(np.array([missing.argmax(), first_fraction]) // cells.shape[1])
        if 1 < cells.shape[1] <= _MAX_WATCHED_COLUMNS:  # Row sums show a row that is off a simplex.
            cells = np.column_stack([cells, cells.sum(1)])
        low = np.where(np.isnan(cells), np.inf, cells) if missing.any() else cells
        high = np.where(np.isnan(cells), -np.inf, cells) if missing.any() else cells
    if cells.shape[1] > _MAX_WATCHED_COLUMNS + 1:
        low, high = low.min(1, keepdims=True), high.max(1, keepdims=True)
    return [*found, low.argmin(0), high.argmax(0)]


def distinct_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of some integer columns. Return the first row with each number, and each row's number.

    The columns are merged into one code, one at a time, since sorting integers is far quicker than sorting rows.
    """
    codes = np.zeros(len(columns[0]), np.int64)
    table = np.concatenate([column.reshape(len(column), -1).astype(np.int64) for column in columns], 1)
    for part in table.T:
        levels, level = np.unique(part, return_inverse=True)
        _, first, codes = np.unique(codes * len(levels) + level, return_index=True, return_inverse=True)
    return first, codes.astype(np.int32)
