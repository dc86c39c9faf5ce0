"""The rows that stand for many. They depend on the count alone, so they are the same wherever the data are."""

import numpy as np

SAMPLE_ROWS = 2**14
_MAX_WATCHED_COLUMNS = 32
_MAX_KINDS = 4096
_MAX_OUTLIERS = 256
_SCANNED_CELLS = 2**20


def standard_sample(num_rows: int, size: int = SAMPLE_ROWS) -> np.ndarray:
    if num_rows <= 2 * size:
        return np.arange(num_rows)
    return np.sort(np.random.default_rng(0).choice(num_rows, size, replace=False))


def outliers(array: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The rows that lie farthest out, of those that are beyond the sample's range by more than its length."""
    seen = array[sample].reshape(len(sample), -1).astype(float)
    low, high = np.fmin.reduce(seen), np.fmax.reduce(seen)
    centre, length = (low + high) / 2, np.where(high > low, high - low, np.inf)
    rows, distances, step = np.zeros(0, int), np.zeros(0), _SCANNED_CELLS // len(low) + 1
    for start in range(0, len(array), step):
        gaps = np.abs(array[start : start + step].reshape(-1, len(low)) - centre)
        far, columns = np.divmod(np.flatnonzero(gaps > 1.5 * length), len(low))
        rows, distances = np.append(rows, start + far), np.append(distances, gaps[far, columns] / length[columns])
        kept = np.argsort(-distances)[:_MAX_OUTLIERS]
        rows, distances = rows[kept], distances[kept]
    return rows


def extremes(array: np.ndarray) -> np.ndarray:
    """The rows of each column's least and greatest value. Many rows side by side make that quick at any width."""
    cells = array.reshape(len(array), -1)
    if not cells.strides[0] or not cells.size:
        return np.zeros(1, int)
    stride = min(max(4096 // cells.shape[1], 1), len(cells))
    lanes = cells[: len(cells) // stride * stride].reshape(-1, stride, cells.shape[1])
    columns = np.arange(cells.shape[1])
    found = [np.arange(len(lanes) * stride, len(cells))]
    for pick in (np.fmin, np.fmax):
        best = pick.reduce(lanes)
        lane = (best == pick.reduce(best)).argmax(0)
        found.append(stride * (lanes[:, lane, columns] == best[lane, columns]).argmax(0) + lane)
    tail = cells[found[0]]
    if len(tail):
        found[0] = found[0][[(tail == pick.reduce(tail)).argmax(0) for pick in (np.fmin, np.fmax)]].ravel()
    return np.concatenate(found)


def unusual_rows(arrays: list[np.ndarray]) -> np.ndarray:
    """Rows that a random sample could miss: extremes, a missing cell, a fraction, and one of each group."""
    found = [np.zeros(1, int)]
    for array in arrays:
        cells = array.reshape(len(array), -1)
        if cells.dtype.kind == "f":
            missing = np.isnan(cells)
            with np.errstate(invalid="ignore"):
                found.append(np.array([missing.argmax(), (cells % 1 > 0).argmax()]) // cells.shape[1])
            # Row sums show a row that is off a simplex.
            cells = np.column_stack([cells, cells.sum(1)]) if 1 < cells.shape[1] <= _MAX_WATCHED_COLUMNS else cells
            low = np.where(np.isnan(cells), np.inf, cells) if missing.any() else cells
            high = np.where(np.isnan(cells), -np.inf, cells) if missing.any() else cells
        else:
            low = high = cells
        if cells.shape[1] > _MAX_WATCHED_COLUMNS + 1:
            low, high = low.min(1, keepdims=True), high.max(1, keepdims=True)
        found += [low.argmin(0), high.argmax(0)]
    if keys := [array for array in arrays if array.dtype.kind != "f" and array[0].size == 1]:
        found.append(distinct_rows(keys)[0][:_MAX_KINDS])
    return np.unique(np.concatenate(found))


def distinct_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and each row's kind. Sorting integers is far quicker than sorting rows."""
    codes = np.zeros(len(columns[0]), np.int64)
    for part in np.concatenate([c.reshape(len(c), -1).astype(np.int64) for c in columns], 1).T:
        levels, level = np.unique(part, return_inverse=True)
        _, first, codes = np.unique(codes * len(levels) + level, return_index=True, return_inverse=True)
    return first, codes.astype(np.int32)
