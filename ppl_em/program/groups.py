"""Which of a program's sites have a value for each group of rows."""

import jax
import numpy as np

from ppl_em.program.conditioning import unnested
from ppl_em.program.effects import is_indexed_by_codes
from ppl_em.program.program import Program


def hidden_by_group(program: Program) -> list[str]:
    """The hidden sites that several rows share."""
    levels = [level for _, _, level in program.levels if level.members]
    return [name for level in levels for name in (*level.choices, *level.latents)]


def parameters_by_group(program: Program) -> list[str]:
    """The fitted sites of which each row takes an entry by its code."""
    levels = [level for table in program.tables for level in unnested(table)]
    return [name for name in program.unknowns if any(is_indexed_by_codes(name, level) for level in levels)]


def has_group_codes(program: Program) -> bool:
    """Whether an argument gives each row's group. In a wide table, or under `repeat`, only the layout does."""
    owners = [level.rows.owner for table in program.tables for level in table.levels[1:]]
    arrays = [np.asarray(each) for each in jax.tree.leaves(program.call.arguments) if getattr(each, "shape", ())]
    for owner in owners:
        for array in (each for each in arrays if len(each) == len(owner)):
            columns = array.reshape(len(owner), -1)
            if (columns == owner[:, None]).all(0).any() or (columns == owner[:, None] + 1).all(0).any():
                return True
    return False
