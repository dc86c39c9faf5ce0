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
    """The rows that have an assignment, by the components that the user declared."""
    parts = [program.tables[index].structure.declared(per_table[index], combine) for index in program.assigned]
    width = max(each.shape[1] for each in parts)
    parts = [
        x if x.shape[1] == width else np.pad(x, [(0, 0), (0, width - x.shape[1])], constant_values=padding)
        for x in parts
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def likeliest(program: Program, per_table: list[np.ndarray], scorer: Scorer, fitted: Approximation) -> HostArrays:
    """Each assignment that the user declared, at its unit's likeliest joint value."""
    found: HostArrays = {}
    for table, responsibilities in zip(scorer.tables, per_table, strict=True):
        found |= table.likeliest(program, responsibilities, fitted.scoring_draws, fitted.params)
    return {_as_declared(program, name): values for name, values in found.items()}


def _as_declared(program: Program, name: str) -> str:
    """As the user named a site with an `obs_mask`."""
    return stem if (stem := name.removesuffix("_unobserved")) in program.sites else name


def defined(program: Program, per_table: list[np.ndarray], fault: str, tables: Sequence[int] = ()) -> list[np.ndarray]:
    """The values, which raise at a NaN in these `tables` or in any: now, or when they are computed."""
    checked, first = list(per_table), 0
    for index in tables or range(len(per_table)):
        rows = program.tables[index].rows
        checked[index] = rows.by_chunk(functools.partial(_defined, program.observed, fault, first), per_table[index])
        first += len(per_table[index])
    return checked


def _defined(sites: list[str], fault: str, first: int, values: np.ndarray, start: int) -> np.ndarray:
    if np.isnan(values).any():
        row = first + start + np.argwhere(np.isnan(values))[0, 0]
        raise DataError(f"Row {row} of {quoted(sites)} {fault}. Check its values and its covariates.")
    return values
