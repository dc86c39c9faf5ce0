"""Scores of rows as the user gets them, from an array for each table."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import DataError, quoted
from ppl_em.estep.hidden import member_shares
from ppl_em.program.program import Program
from ppl_em.program.tables import Table


def stacked(program: Program, per_table: list[np.ndarray], combine: Callable[..., Any], padding: float) -> np.ndarray:
    """The rows that have an assignment, by the components that the user declared."""
    width, parts = max(program.tables[index].num_reported for index in program.assigned), []
    for index in program.assigned:
        each, count = per_table[index], program.tables[index].num_reported
        each = each if each.shape[1] == count else combine(each.reshape(len(each), count, -1), -1)
        parts.append(each if count == width else np.pad(each, [(0, 0), (0, width - count)], constant_values=padding))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def likeliest(program: Program, per_table: list[np.ndarray], draws: Callable[[], HostArrays]) -> dict[str, np.ndarray]:
    """Each assignment that the user declared, at its row's likeliest joint value. A member's is given its unit's."""
    found: HostArrays = {}
    for table, responsibilities in zip(program.tables, per_table, strict=True):
        found |= _likeliest(program, table, responsibilities)
        for number, level in list(enumerate(table.levels))[1:]:
            if level.choices:
                found |= _likeliest(program, level, member_shares(table, number, draws(), responsibilities.argmax(1)))
    return found


def _likeliest(program: Program, table: Table, responsibilities: np.ndarray) -> dict[str, np.ndarray]:
    found = {}
    best = table.reported(responsibilities).argmax(1) * (table.num_components // table.num_reported)
    for name in [name for name in table.choices if name in program.sites] or table.choices:
        site = program.sites.get(name) or program.sites[name.removesuffix("/component")].hidden
        assert site is not None
        stem = name.removesuffix("_unobserved")  # As the user named a site with an `obs_mask`.
        found[stem if stem in program.sites else name] = table.values_of(name, site.value.shape, best)
    return found


def defined(program: Program, per_table: list[np.ndarray], fault: str, tables: Sequence[int] = ()) -> list[np.ndarray]:
    """The values, which raise at a NaN in these `tables` or in any: now, or when they are computed."""
    checked, first = list(per_table), 0
    for index in tables or range(len(per_table)):
        rows = program.tables[index].rows
        checked[index] = rows.by_chunk(functools.partial(_defined, program.observed, fault, first), per_table[index])
        first += rows.count
    return checked


def _defined(sites: list[str], fault: str, first: int, values: np.ndarray, start: int) -> np.ndarray:
    if np.isnan(values).any():
        row = first + start + np.argwhere(np.isnan(values))[0, 0]
        raise DataError(f"Row {row} of {quoted(sites)} {fault}. Check its values and its covariates.")
    return values
