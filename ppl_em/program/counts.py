"""Tell an assignment that counts something, such as the animals at a site, from one that names a cluster."""

import numpy as np

from ppl_em.program.program import Program
from ppl_em.program.tables import Table

_LABEL_DISTRIBUTIONS = ("Bernoulli", "Categorical", "DiscreteUniform")


def is_a_count(program: Program, table: Table, name: str) -> bool:
    """Whether an assignment is a count, whose values have no parameters of their own, so that any may go unused.

    This is judged by its distribution, and by whether some unknown has an axis with an entry for each value.
    """
    if name not in program.sites:  # It is the assignment inside a mixture distribution.
        return False
    site = program.sites[name]
    num_values = len(np.unique(table.choices[name]))
    lengths = {length for unknown in program.unknowns.values() for length in unknown.value.shape}
    if site.piece is not None and site.piece.label not in _LABEL_DISTRIBUTIONS:
        return site.has_more_choices or num_values not in lengths  # A genotype, say, may have a mean for each value.
    # Stick-breaking weights, or contrasts with a baseline, have one entry fewer than there are values.
    has_an_entry_for_each = num_values in lengths or num_values - 1 in lengths
    return num_values > max(2, len(program.unknowns)) and not has_an_entry_for_each


def has_clusters(program: Program, table: Table) -> bool:
    """Whether the table has several components, and none of its assignments is a count."""
    return table.num_components > 1 and not any(is_a_count(program, table, name) for name in table.choices)
