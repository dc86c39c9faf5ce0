"""Find the rows that are equal in every column, so that a pass can count each kind once."""

from typing import NamedTuple

import numpy as np

_TRIAL_SIZE = 64  # A table is first tried on this many stretches of this many rows, and this many cells of each column.
_LEAST_TRIAL_SHARE = 0.02  # If a smaller share of those are repeats, sorting all the rows is unlikely to pay.
_LEAST_SHARE = 0.25  # With a smaller share of repeats, a second copy of the rows is not worth its memory.
_CELLS_AT_ONCE = 2**20  # About this many cells are copied at a time.


class Kinds(NamedTuple):
    """The distinct rows of a table."""

    first: np.ndarray  # The position of the first row of each kind.
    of_row: np.ndarray  # The kind of each row.


def kinds_of(columns: list[np.ndarray]) -> Kinds | None:
    """Sort the rows into kinds, or return None if too few of them repeat. Each column is (rows, *row)."""
    num_rows = len(columns[0])
    starts = np.linspace(0, num_rows, _TRIAL_SIZE, endpoint=False).astype(int)
    some = np.unique((starts[:, None] + np.arange(_TRIAL_SIZE)) % num_rows)  # Rows that repeat are often neighbours.
    trial = _digests([column[some].reshape(len(some), -1)[:, :_TRIAL_SIZE] for column in columns])
    if len(np.unique(trial)) > (1 - _LEAST_TRIAL_SHARE) * len(trial):
        return None
    _, first, of_row = np.unique(_digests(columns), return_index=True, return_inverse=True)
    if len(first) > (1 - _LEAST_SHARE) * num_rows:
        return None
    # Rows that differ can share a digest, as where one cell is so large that it hides the others.
    for column in columns:
        for part in _parts(column):
            if not np.array_equal(column[part], column[first[of_row[part]]], equal_nan=True):
                return None
    return Kinds(first, of_row)


@np.errstate(all="ignore")
def _digests(columns: list[np.ndarray]) -> np.ndarray:
    """One number for each row, which is a fixed random combination of its cells."""
    rng = np.random.default_rng(0)
    digests = np.zeros(len(columns[0]))
    for column in columns:
        coefficients = rng.normal(size=column[0].size)
        stand_in = rng.normal()
        for part in _parts(column):
            cells = column[part].reshape(len(digests[part]), -1).real.astype(float)
            digests[part] += np.einsum("ij,j->i", np.where(np.isfinite(cells), cells, stand_in), coefficients)
    return digests


def _parts(column: np.ndarray) -> list[slice]:
    """Stretches of the rows that are short enough to copy."""
    length = _CELLS_AT_ONCE // max(column[0].size, 1) + 1
    return [slice(start, start + length) for start in range(0, len(column), length)]
