"""Scores of rows as the user gets them, from an array for each table."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import DataError, quoted
from ppl_em.posterior.approximations import Approximation
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer


def stacked(program: Program, per_table: list[np.ndarray], combine: Callable[..., Any], padding: float) -> np.ndarray:
    """Stack the tables that have an assignment, as (rows, the components that the user declared).

    `combine` merges the components that were not declared, and `padding` fills out a table that has fewer.
    """
    parts = [program.tables[index].structure.declared(per_table[index], combine) for index in program.assigned]
    width = max(part.shape[1] for part in parts)
    parts = [_widened(part, width, padding) for part in parts]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _widened(values: np.ndarray, width: int, padding: float) -> np.ndarray:
    if values.shape[1] == width:
        return values
    return np.pad(values, [(0, 0), (0, width - values.shape[1])], constant_values=padding)


def likeliest(program: Program, per_table: list[np.ndarray], scorer: Scorer, fitted: Approximation) -> HostArrays:
    """Each assignment that the user declared, at its unit's likeliest joint value."""
    found: HostArrays = {}
    for table, responsibilities in zip(scorer.tables, per_table, strict=True):
        found |= table.likeliest(program, responsibilities, fitted.scoring_draws, fitted.params)
    return {_as_declared(program, name): values for name, values in found.items()}


def _as_declared(program: Program, name: str) -> str:
    """Return a site's name without the suffix that NumPyro adds under an `obs_mask`."""
    stem = name.removesuffix("_unobserved")
    return stem if stem in program.sites else name


def defined(program: Program, per_table: list[np.ndarray], fault: str, tables: Sequence[int] = ()) -> list[np.ndarray]:
    """Return the values, checked for NaN in the given `tables`, or in all if none is given.

    Lazy values are checked when they are computed. `fault` says in the error what is wrong with the row.
    """
    checked = list(per_table)
    first_row = 0
    for index in tables or range(len(per_table)):
        check = functools.partial(_defined, program.observed, fault, first_row)
        checked[index] = program.tables[index].rows.by_chunk(check, per_table[index])
        first_row += len(per_table[index])
    return checked


def _defined(sites: list[str], fault: str, first: int, values: np.ndarray, start: int) -> np.ndarray:
    """Check one chunk, which begins at row `start` of a table that begins at row `first`."""
    if np.isnan(values).any():
        row = first + start + np.argwhere(np.isnan(values))[0, 0]
        raise DataError(f"Row {row} of {quoted(sites)} {fault}. Check its values and its covariates.")
    return values
