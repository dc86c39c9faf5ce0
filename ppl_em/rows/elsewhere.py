"""Take apart rows that are not all in memory, so that a fit can be saved, and put them together again."""

from typing import NamedTuple

from ppl_em.rows.dask_rows import DaskRows
from ppl_em.rows.table_rows import Rows


class Rest(NamedTuple):
    """What is known of all the rows, beside the sample that is at hand."""

    num_rows: int
    num_random: int  # This many of the sample's rows are random. The others are unusual ones.
    frequency: float
    lazy: Rows | None  # All the rows, as Dask arrays. A file cannot hold these.


def rest_of(rows: Rows) -> Rest | None:
    """Return what is known of the rows beyond their sample, or None if they are all in memory."""
    return Rest(rows.count, rows.num_random, rows.frequency, rows.lazy) if isinstance(rows, DaskRows) else None


def with_rest(sample: Rows, rest: Rest) -> Rows:
    """Rebuild the rows from their sample and from what `rest_of` gave."""
    return DaskRows(
        sample.columns,
        sample.weights,
        sample.cells,
        num_all_rows=rest.num_rows,
        num_random=rest.num_random,
        frequency=rest.frequency,
        lazy=rest.lazy,
    )
