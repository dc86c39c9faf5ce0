"""One pass over all the rows picks out those that a sample cannot stand for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.sample import Sample
from ppl_em.rows.table_rows import Rows
from ppl_em.updates.e_step import EStep
from ppl_em.updates.passes import survey_shard


class Survey(NamedTuple):
    """Two small sets of rows that serve in place of all of them.

    Attributes:
        with_worst: The sample with the rows that are fitted worst. A cluster that the sample missed is among them.
        in_doubt: A pass over the rows whose component is most in doubt, and the sample's for the rest.
    """

    with_worst: Sample
    in_doubt: EStep


def survey(run: Run, sample: Sample) -> Survey:
    """Find the worst and the most doubtful rows at the estimate of a run that is on all the rows."""
    if sample.num_components == 1:
        return Survey(sample, sample.e_step)
    expected, origins = run.expected(), run.estimate.statistics.origins
    whole = run.stepper.e_step.parts[sample.derivation.program.main]
    sampled = sample.part.rows
    most_doubtful = min(sampled.count, whole.rows.count // POLICY.least_doubtful_saving)
    counts = sample.room, most_doubtful
    given = whole.own(expected.natural, origins, expected.draws)
    worst, doubtful = whole.shards.lowest(counts, survey_shard, whole.kernel, given)
    structure = sample.derivation.program.tables[sample.derivation.program.main].structure
    if not structure.rows_are_units:  # Then no few rows can stand for the doubt in all of them.
        with_neighbours = structure.with_neighbours(worst.rows)[: sample.room]
        return Survey(_with_worst_rows(sample, whole.rows.at(with_neighbours)), sample.e_step)
    # With a remainder or missing cells, even a certain row adds curvature.
    count = _num_in_doubt(doubtful.values) if whole.kernel.is_linear else len(doubtful.rows)
    numbers, places = np.unique(np.append(worst.rows, doubtful.rows[:count]), return_inverse=True)
    fetched = whole.rows.fetched(numbers)
    worst_rows, few = (fetched.at(np.sort(each)) for each in np.split(places, [len(worst.rows)]))
    if count == len(doubtful.rows):  # Other rows may be in doubt too, and the sample stands for those.
        ranks = sample.ranks(expected, origins)
        leads = ranks.of_label - ranks.of_rival
        limit = POLICY.certain_lead if whole.kernel.is_linear else np.inf
        largest_lead_taken = doubtful.values.max(initial=-1.0)
        stands_for_rest = (leads > largest_lead_taken) & (leads <= limit)
        few = few.joined(sampled.at(np.flatnonzero(stands_for_rest)))
    return Survey(_with_worst_rows(sample, worst_rows), sample.on(few if few.count else worst_rows))


def _num_in_doubt(leads: np.ndarray) -> int:
    """How many of the first rows hold nearly all the doubt, or all of them if even the last is in doubt.

    A row's lead is the log joint of its best component less that of its second best. The `leads` ascend.
    """
    if not len(leads) or leads[-1] < POLICY.certain_lead:
        return len(leads)
    doubts = np.cumsum(np.exp(-leads), dtype=float)
    last_needed = int(np.searchsorted(doubts, (1 - POLICY.doubt_left_out) * doubts[-1]))
    return min(last_needed + 1, len(leads) - 1)


def _with_worst_rows(sample: Sample, worst: Rows) -> Sample:
    """The sample with these rows added. Any that it had already count once, and cease to stand for many."""
    own = sample.part.rows
    is_repeated = np.isin(_signatures(own), _signatures(worst))
    own = replace(own, weights=np.where(is_repeated, 0.0, own.weights))
    stands_for = np.append(sample.stands_for, np.ones(worst.count))
    return replace(sample, e_step=sample.on(own.joined(worst)), stands_for=stands_for, num_added=worst.count)


def _signatures(rows: Rows) -> np.ndarray:
    """A hash of each row: a fixed random projection of its cells and its members', so equal rows have the same."""
    cells = np.hstack([np.zeros((rows.count, 0)), *(each.reshape(rows.count, -1) for each in rows.columns.values())])
    own = np.sum(cells * np.random.default_rng(0).normal(size=cells.shape[1]), 1, where=np.isfinite(cells))
    return sum((np.bincount(each.owner, _signatures(each), rows.count) for each in rows.members), own)
