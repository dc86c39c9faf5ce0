"""What a saved fit keeps of rows that are not all in memory, and the way back."""

from typing import NamedTuple

from ppl_em.rows.dask_rows import DaskRows
from ppl_em.rows.table_rows import Rows


class Rest(NamedTuple):
    """What is known of all the rows, beside the sample that is at hand."""

    num_rows: int
    num_random: int  # Of the sample's rows. The others are unusual ones.
    frequency: float
    lazy: Rows | None  # A file cannot hold these.


def rest_of(rows: Rows) -> Rest | None:
    """None if all the rows are in memory."""
    return Rest(rows.count, rows.num_random, rows.frequency, rows.lazy) if isinstance(rows, DaskRows) else None


def with_rest(sample: Rows, rest: Rest) -> Rows:
    """The rows of which this is the sample."""
    return DaskRows(sample.columns, sample.weights, sample.cells, *rest)
