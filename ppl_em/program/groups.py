"""Which of a program's sites have a value for each group of rows."""

import jax
import numpy as np

from ppl_em.program.effects import is_indexed_by_codes, is_picked_by_indicators
from ppl_em.program.program import Program

# Codes are looked for in this many columns of an argument. Each takes a sort, and a wider argument holds features.
_MOST_COLUMNS = 64


def hidden_by_group(program: Program) -> list[str]:
    """The hidden sites that several rows share."""
    levels = [level for _, _, level in program.levels if level.members]
    return [name for level in levels for name in (*level.choices, *level.latents)]


def parameters_by_group(program: Program) -> list[str]:
    """The fitted sites that have an entry for each group, which a row picks by its code or by its indicators."""
    levels = [level for table in program.tables for level in table.structure.plain_tables]

    def is_by_group(name: str) -> bool:
        if any(is_indexed_by_codes(name, level) for level in levels):
            return True
        return any(is_picked_by_indicators(name, level) for level in levels)

    return [name for name in program.unknowns if is_by_group(name)]


def has_group_codes(program: Program) -> bool:
    """Whether an argument gives each row's group. In a wide table, or under `repeat`, only the layout does."""
    owners = [level.rows.owner for table in program.tables for level in table.levels[1:]]
    arrays = [np.asarray(each) for each in jax.tree.leaves(program.call.arguments) if getattr(each, "shape", ())]
    for owner in owners:
        for array in arrays:
            if len(array) != len(owner):
                continue
            columns = array.reshape(len(owner), -1)
            if any(labels_the_groups(column, owner) for column in columns.T[:_MOST_COLUMNS]):
                return True
    return False


def labels_the_groups(values: np.ndarray, owner: np.ndarray) -> bool:
    """Whether the values are the same within each group and differ between groups, as codes and names do."""
    _, first_rows, group_of_row = np.unique(owner, return_index=True, return_inverse=True)
    if values.dtype.kind == "f" and (values % 1 != 0).any():  # A measurement of each group is no label.
        return False
    by_group = values[first_rows]
    is_constant_in_groups = bool((values == by_group[group_of_row]).all())
    return is_constant_in_groups and len(set(by_group.tolist())) == len(first_rows)
