"""Scores of rows as the user gets them, in NumPy or Dask arrays."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ppl_em.errors import DataError, quoted
from ppl_em.program.reading import Program


def stacked(program: Program, per_table: list[Any], combine: Callable[..., Any], padding: float) -> Any:
    """The rows that have an assignment, by the components that the user declared."""
    width, parts = max(program.tables[index].num_reported for index in program.assigned), []
    for index in program.assigned:
        each, count = per_table[index], program.tables[index].num_reported
        each = each if each.shape[1] == count else combine(each.reshape(len(each), count, -1), -1)
        parts.append(each if count == width else np.pad(each, [(0, 0), (0, width - count)], constant_values=padding))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def likeliest(program: Program, per_table: list[Any]) -> dict[str, Any]:
    """Each assignment that the user declared, at its row's likeliest joint value."""
    found = {}
    for table, responsibilities in zip(program.tables, per_table, strict=True):
        shares = defined(program, table.reported(responsibilities), "has zero density under every component")
        best = shares.argmax(1) * (table.num_components // table.num_reported)
        for name in [name for name in table.choices if name in program.sites] or table.choices:
            site = program.sites.get(name) or program.sites[name.removesuffix("/component")].hidden
            assert site is not None
            stem = name.removesuffix("_unobserved")  # As the user named a site with an `obs_mask`.
            found[stem if stem in program.sites else name] = table.values_of(name, site.value.shape, best)
    return found


def defined(program: Program, values: Any, fault: str) -> Any:
    """The values, which raise at a NaN: now, or when Dask computes them."""
    check = functools.partial(_check_defined, [name for table in program.tables for name in table.observed], fault)
    return check(values) if isinstance(values, np.ndarray) else values.map_blocks(check, meta=values._meta)


def _check_defined(sites: list[str], fault: str, values: np.ndarray, block_info: Any = None) -> np.ndarray:
    if np.isnan(values).any():
        row = np.argwhere(np.isnan(values))[0, 0] + (block_info[0]["array-location"][0][0] if block_info else 0)
        raise DataError(f"Row {row} of {quoted(sites)} {fault}. Check its values and its covariates.")
    return values
