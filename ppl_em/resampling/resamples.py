"""Resamples of a fit's units, each as the same rows with other frequencies."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.rows.table_rows import are_copies


def resamples(program: Program, rng: np.random.Generator) -> Iterator[Program]:
    """Programs without end, in each of which every table has its units drawn with replacement."""
    resamplers = list(map(_Resampler, program.tables))
    while True:
        yield replace(program, tables=tuple(each.resampled(rng) for each in resamplers))


class _Resampler:
    """Draws one table's units, from all their copies."""

    def __init__(self, table: Table) -> None:
        unit_of_row = table.structure.independent_unit_of_row
        frequencies = table.structure.unit_weights
        self._copies = frequencies if are_copies(frequencies) else 1.0 * (frequencies > 0)
        if unit_of_row is None or self._copies.sum() < 2:
            raise UnsupportedModel(
                f"{quoted(list(table.observed))} is all one unit, as one sequence or crossed effects are, so it cannot"
                " be resampled. Use bootstrap(rng_key, parametric=True)."
            )
        self._table = table
        self._unit_of_row = unit_of_row

    def resampled(self, rng: np.random.Generator) -> Table:
        total = self._copies.sum()
        counts = rng.multinomial(round(total), self._copies / total)
        # The order of these steps keeps whole frequencies whole.
        weights = self._table.weights * counts[self._unit_of_row] / np.maximum(self._copies, 1.0)[self._unit_of_row]
        return self._table.with_rows(weights=weights)
