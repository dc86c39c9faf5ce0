"""The rows on which starts are made and mended: all of them, or a few that stand for the rest."""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ppl_em.derive.derivation import Derivation
from ppl_em.derive.table_terms import TableTerms
from ppl_em.estep.e_step import EStep, Part
from ppl_em.estep.passes import Ranks, rank_shard, survey_shard
from ppl_em.loop.run import Run
from ppl_em.mstep.bound import Expectations, Origins
from ppl_em.rows.shards import Layout, Shards
from ppl_em.rows.subsets import outliers
from ppl_em.rows.table_rows import Rows
from ppl_em.starts.cuts import Members
from ppl_em.starts.partitions import Partitions

_CELLS = 2**21  # Of a pass. Past this a sample is cut down,
_LEAST_ROWS, _ROWS_EACH = 4096, 200  # but not below this many rows, in all and for each component.
_WORST_ROWS = 256, 4096
_SAVING = 5  # At most one row in this many is taken for being in doubt.
_DOUBT_LEFT_OUT = 0.005
_CERTAIN = 9.0  # A lead in the log joint.

Labels = np.ndarray | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class Sample:
    """Except in `e_step`, a row is one of the main table's."""

    derivation: Derivation
    e_step: EStep
    stands_for: np.ndarray  # For each row, how many of the data's.
    is_whole: bool  # Whether it has every row.
    num_added: int = 0  # At the end, for being fitted badly.

    @classmethod
    def of(cls, derivation: Derivation, all_rows: EStep, is_batched: bool) -> "Sample":
        chosen = [
            _random_rows(terms, part.width) for terms, part in zip(derivation.tables, all_rows.parts, strict=True)
        ]
        each = list(zip(derivation.tables, chosen, strict=True))
        if not is_batched and all(terms.rows.are_all(rows) for terms, rows in each):
            return cls(derivation, all_rows, np.ones(len(chosen[derivation.program.main])), True)
        rows, stands_for = zip(*itertools.starmap(_weighted_up, each), strict=True)
        is_whole = all(len(rows) == terms.rows.count for terms, rows in each)
        return cls(derivation, all_rows.on(list(rows)), stands_for[derivation.program.main], is_whole)

    @property
    def part(self) -> Part:
        return self.e_step.parts[self.derivation.program.main]

    @property
    def num_components(self) -> int:
        return self.part.kernel.num_components

    @property
    def weights(self) -> np.ndarray:
        return self.part.rows.weights

    @property
    def cells(self) -> int:
        """The work in a pass."""
        return sum(part.rows.count * part.width for part in self.e_step.parts)

    @property
    def error(self) -> float:
        """About how far its luck moves the objective of one fit against another's, were they equal on all the rows."""
        return math.sqrt(self.derivation.program.num_params) * float(self.stands_for.max() - 1)

    @functools.cached_property
    def partitions(self) -> Partitions:
        program = self.derivation.program
        return Partitions(program.tables[program.main], self.part.rows)

    @property
    def has_correlations(self) -> bool:
        """Whether a component has enough statistics or parameters to tell how the columns vary together."""
        sizes = [sums.features.shape[-1] for sums in self.e_step.blank.sums[self.part.terms]]
        params_each = self.derivation.program.num_params / self.num_components
        return self.partitions.standardized.shape[1] ** 2 <= 4 * max(sum(sizes), params_each, 16)

    def members(self, labels: np.ndarray) -> Members:
        points = self.partitions.for_all_rows(self.partitions.standardized)
        return Members(points, self.weights, labels, self.has_correlations)

    def labelled(self, labels: np.ndarray, certainty: float, shares: np.ndarray | None = None) -> list[Shards]:
        """The shards of each table, with these labels on the main one's rows, which count for these `shares`."""
        shards, weights = self.e_step.shards, None if shares is None else self.weights * shares
        shards[self.derivation.program.main] = self.part.shards.labelled(labels, certainty, weights)
        return shards

    def ranks(self, expected: Expectations, origins: Origins, labels: Labels = None) -> Ranks:
        """Of given labels, of some that a generator draws, or of the likeliest. Any pooled squares are left out."""
        kernel, given = self.part.pooled(self.part.own(expected.natural, origins, expected.draws))
        shards = self._snug_shards
        noise = np.zeros((kernel.num_components, shards.layout.tile_size))
        if isinstance(labels, np.ndarray):
            shards = shards.labelled(labels, 0.0)
        elif labels and self.e_step.operation.sums_out:
            noise = labels.gumbel(size=noise.shape)
        label, rival, of_label, of_rival = shards.map(rank_shard, kernel, given, noise).T
        return Ranks(label.astype(int), rival.astype(int), of_label, of_rival)

    def surveyed(self, all_rows: EStep, run: Run) -> tuple["Sample", EStep]:
        """After a pass over all the rows: this with those that are fitted worst, and the few that a shortcut needs.

        A cluster that the sample missed is among the first. The second are those whose component is most in doubt, and
        then the sample's, for the rest.
        """
        if self.num_components == 1:
            return self, self.e_step
        expected, origins = run.expected(), run.estimate.statistics.origins
        whole, own = all_rows.parts[self.derivation.program.main], self.part.rows
        counts = self._num_worst, min(own.count, whole.rows.count // _SAVING)
        given = whole.own(expected.natural, origins, expected.draws)
        worst, doubtful = whole.shards.lowest(counts, survey_shard, whole.kernel, given)
        # With a remainder or missing cells, even a certain row adds curvature.
        count = _num_in_doubt(doubtful.values) if whole.kernel.is_linear else len(doubtful.rows)
        numbers, places = np.unique(np.append(worst.rows, doubtful.rows[:count]), return_inverse=True)
        fetched = whole.rows.fetched(numbers)
        worst_rows, few = (fetched.at(np.sort(each)) for each in np.split(places, [len(worst.rows)]))
        if count == len(doubtful.rows):
            ranks = self.ranks(expected, origins)
            leads, limit = ranks.of_label - ranks.of_rival, _CERTAIN if whole.kernel.is_linear else np.inf
            few = few.joined(own.at(np.flatnonzero((leads > doubtful.values.max(initial=-1.0)) & (leads <= limit))))
        # A row that stands for many would blur the count of those that are now all there.
        own = replace(own, weights=np.where(np.isin(_signatures(own), _signatures(worst_rows)), 0.0, own.weights))
        stands_for = np.append(self.stands_for, np.ones(worst_rows.count))
        with_worst = Sample(self.derivation, self._on(own.joined(worst_rows)), stands_for, False, worst_rows.count)
        return with_worst, self._on(few if few.count else worst_rows)

    @property
    def _num_worst(self) -> int:
        """Enough for a cluster of which the sample may have only a few rows."""
        return int(np.clip(8 * self.stands_for.max(), *_WORST_ROWS))

    def _on(self, rows: Rows) -> EStep:
        return self.e_step.on([rows if part is self.part else part.rows for part in self.e_step.parts])

    @functools.cached_property
    def _snug_shards(self) -> Shards:
        """Those of a pass have room for many more rows. These have one shape with or without the worst rows."""
        rows, width = self.part.rows, self.part.width
        if self.is_whole:
            return self.part.shards
        layout = Layout.of(rows.count - self.num_added + self._num_worst, width)
        return rows.laid_out(layout, width, self.part.shards.parts[0].packed)


def _signatures(rows: Rows) -> np.ndarray:
    """A number for each row, which is the same for equal rows."""
    cells = np.hstack([np.zeros((rows.count, 0)), *(each.reshape(rows.count, -1) for each in rows.columns.values())])
    return np.nansum(cells * np.random.default_rng(0).normal(size=cells.shape[1]), 1)


def _num_in_doubt(leads: np.ndarray) -> int:
    """Of rows in order of their leads, those that hold nearly all the doubt. It is all of them if others hold some."""
    doubts = np.cumsum(np.exp(-leads))
    if not len(leads) or leads[-1] < _CERTAIN - 2:
        return len(leads)
    return min(int(np.searchsorted(doubts, (1 - _DOUBT_LEFT_OUT) * doubts[-1])) + 1, len(leads) - 1)


def _random_rows(terms: TableTerms, width: int) -> np.ndarray:
    table = terms.table
    cells = sum(math.prod(column.shape[1:]) for column in table.columns.values())
    # A covariance matrix needs rows in proportion to its size, and each group needs some.
    size = max(_CELLS // width, _LEAST_ROWS, table.num_components * max(_ROWS_EACH, 16 * width // max(cells, 1)))
    has_groups = any(reduced.strata for reduced in terms.reduced)
    return table.sample if has_groups or 2 * size > table.rows.count else table.sampled_rows(size)


def _weighted_up(terms: TableTerms, random: np.ndarray) -> tuple[Rows, np.ndarray]:
    """With the outliers that they missed, as one can be enough to spoil a shared scale. Those stand for themselves."""
    table = terms.table
    columns = [table.columns[name] for name in table.data.values()] if len(random) < table.num_rows else []
    far = np.unique(np.concatenate([np.zeros(0, int), *(outliers(each, random) for each in columns)]))
    some, missed = terms.rows.at(random), terms.rows.at(far[table.weights[far] > 0])
    total = table.rows.total_frequency - missed.total_frequency
    stands_for = np.repeat([total / some.total_frequency, 1.0], [some.count, missed.count])
    return some.weighted_to(total).joined(missed), stands_for
