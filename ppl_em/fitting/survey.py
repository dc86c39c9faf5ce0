"""One pass over all the rows picks out those that a sample cannot stand for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_em.fitting.run import Run
from ppl_em.fitting.sample import Sample
from ppl_em.rows.table_rows import Rows
from ppl_em.updates.e_step import EStep
from ppl_em.updates.passes import survey_shard

_SAVING = 5  # At most one row in this many is taken for being in doubt.
_DOUBT_LEFT_OUT = 0.005
_CERTAIN = 9.0  # A lead of one log joint over the next.


class Survey(NamedTuple):
    with_worst: Sample  # With the rows that are fitted worst. A cluster that the sample missed is among them.
    in_doubt: EStep  # The rows whose component is most in doubt, and the sample's for the rest.


def survey(run: Run, sample: Sample) -> Survey:
    """Of a run that is on all the rows."""
    if sample.num_components == 1:
        return Survey(sample, sample.e_step)
    expected, origins = run.expected(), run.estimate.statistics.origins
    whole, own = run.stepper.e_step.parts[sample.derivation.program.main], sample.part.rows
    counts = sample.room, min(own.count, whole.rows.count // _SAVING)
    given = whole.own(expected.natural, origins, expected.draws)
    worst, doubtful = whole.shards.lowest(counts, survey_shard, whole.kernel, given)
    structure = sample.derivation.program.tables[sample.derivation.program.main].structure
    if not structure.rows_are_units:  # Then no few rows can stand for the doubt in all of them.
        with_neighbours = structure.with_neighbours(worst.rows)[: sample.room]
        return Survey(_with(sample, whole.rows.at(with_neighbours)), sample.e_step)
    # With a remainder or missing cells, even a certain row adds curvature.
    count = _num_in_doubt(doubtful.values) if whole.kernel.is_linear else len(doubtful.rows)
    numbers, places = np.unique(np.append(worst.rows, doubtful.rows[:count]), return_inverse=True)
    fetched = whole.rows.fetched(numbers)
    worst_rows, few = (fetched.at(np.sort(each)) for each in np.split(places, [len(worst.rows)]))
    if count == len(doubtful.rows):
        ranks = sample.ranks(expected, origins)
        leads, limit = ranks.of_label - ranks.of_rival, _CERTAIN if whole.kernel.is_linear else np.inf
        few = few.joined(own.at(np.flatnonzero((leads > doubtful.values.max(initial=-1.0)) & (leads <= limit))))
    return Survey(_with(sample, worst_rows), sample.on(few if few.count else worst_rows))


def _num_in_doubt(leads: np.ndarray) -> int:
    """Of rows in order of their leads, those that hold nearly all the doubt. It is all of them if others hold some."""
    if not len(leads) or leads[-1] < _CERTAIN - 2:
        return len(leads)
    doubts = np.cumsum(np.exp(-leads), dtype=float)
    return min(int(np.searchsorted(doubts, (1 - _DOUBT_LEFT_OUT) * doubts[-1])) + 1, len(leads) - 1)


def _with(sample: Sample, worst: Rows) -> Sample:
    """Those that it had already count once, and no longer for many."""
    own = sample.part.rows
    own = replace(own, weights=np.where(np.isin(_signatures(own), _signatures(worst)), 0.0, own.weights))
    stands_for = np.append(sample.stands_for, np.ones(worst.count))
    return replace(sample, e_step=sample.on(own.joined(worst)), stands_for=stands_for, num_added=worst.count)


def _signatures(rows: Rows) -> np.ndarray:
    """A number for each row, which is the same for equal rows."""
    cells = np.hstack([np.zeros((rows.count, 0)), *(each.reshape(rows.count, -1) for each in rows.columns.values())])
    own = np.sum(cells * np.random.default_rng(0).normal(size=cells.shape[1]), 1, where=np.isfinite(cells))
    return sum((np.bincount(each.owner, _signatures(each), rows.count) for each in rows.members), own)
