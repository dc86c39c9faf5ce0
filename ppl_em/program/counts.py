"""Tell an assignment that counts something, such as the animals at a site, from one that names a cluster."""

import numpy as np

from ppl_em.program.program import Program
from ppl_em.program.tables import Table

_OF_LABELS = ("Bernoulli", "Categorical", "DiscreteUniform")


def is_a_count(program: Program, table: Table, name: str) -> bool:
    """Whether the assignment's values have no parameters of their own, so that an unused one is no fault."""
    if name not in program.sites:  # It is a mixture distribution's own.
        return False
    piece, count = program.sites[name].piece, len(np.unique(table.choices[name]))
    lengths = {length for site in program.unknowns.values() for length in site.value.shape}
    if piece is not None and piece.label not in _OF_LABELS:
        return program.sites[name].is_cut or count not in lengths  # A genotype, say, may have a mean for each value.
    has_an_entry_for_each = count in lengths or count - 1 in lengths
    return count > max(2, len(program.unknowns)) and not has_an_entry_for_each


def has_clusters(program: Program, table: Table) -> bool:
    """Whether the table has several components, and none of its assignments is a count."""
    return table.num_components > 1 and not any(is_a_count(program, table, name) for name in table.choices)
