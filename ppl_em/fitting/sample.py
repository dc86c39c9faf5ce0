"""The rows on which starts are made and mended: all of them, or a few that stand for the rest."""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ppl_em.fitting.cuts import Members
from ppl_em.fitting.partitions import Partitions
from ppl_em.rows.shards import Layout, Shards
from ppl_em.rows.subsets import outliers, standard_sample
from ppl_em.rows.table_rows import Rows
from ppl_em.updates.bound import Expectations, Origins
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.e_step import EStep, TableStep
from ppl_em.updates.passes import Ranks, rank_shard
from ppl_em.updates.table_terms import TableTerms

_CELLS = 2**21  # Of a pass. Past this a sample is cut down,
_LEAST_ROWS, _ROWS_EACH = 4096, 200  # but not below this many rows, in all and for each component.
_WORST_ROWS = 256, 4096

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
        chosen = list(map(_random_rows, derivation.tables, (part.width for part in all_rows.parts)))
        each = list(zip(derivation.tables, chosen, strict=True))
        is_whole = all(len(rows) == terms.rows.count for terms, rows in each)
        if is_whole and derivation.program.is_in_memory and not is_batched:
            return cls(derivation, all_rows, np.ones(len(chosen[derivation.program.main])), True)
        rows, stands_for = zip(*itertools.starmap(_weighted_up, each), strict=True)
        return cls(derivation, all_rows.on(list(rows)), stands_for[derivation.program.main], is_whole)

    @property
    def part(self) -> TableStep:
        return self.e_step.parts[self.derivation.program.main]

    @property
    def num_components(self) -> int:
        return self.part.kernel.num_components

    @property
    def params_each(self) -> float:
        return self.derivation.program.num_params / self.num_components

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
        return self.partitions_of(self.derivation.program.main)

    def partitions_of(self, index: int) -> Partitions:
        table, rows = self.derivation.program.tables[index], self.e_step.parts[index].rows
        return table.structure.partitions(rows)

    @property
    def has_correlations(self) -> bool:
        """Whether a component has enough statistics or parameters to tell how the columns vary together."""
        sizes = [sums.features.shape[-1] for sums in self.e_step.blank.sums[self.part.terms]]
        return self.partitions.standardized.shape[1] ** 2 <= 4 * max(sum(sizes), self.params_each, 16)

    def members(self, labels: np.ndarray) -> Members:
        points = self.partitions.for_all_rows(self.partitions.points_to_cut(labels))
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
        noise = np.zeros((kernel.num_components, shards.parts[0].tile_size))
        if isinstance(labels, np.ndarray):
            shards = shards.labelled(labels, 0.0)
        elif labels and self.e_step.operation.sums_out:
            noise = labels.gumbel(size=noise.shape)
        label, rival, of_label, of_rival = shards.map(rank_shard, kernel, given, noise).T
        return Ranks(label.astype(int), rival.astype(int), of_label, of_rival)

    @property
    def room(self) -> int:
        """For rows that are fitted badly: enough for a cluster of which the sample may have only a few."""
        return int(np.clip(8 * self.stands_for.max(), *_WORST_ROWS))

    def on(self, rows: Rows) -> EStep:
        """With other rows of the main table."""
        return self.e_step.on([rows if part is self.part else part.rows for part in self.e_step.parts])

    @functools.cached_property
    def _snug_shards(self) -> Shards:
        """Those of a pass have room for many more rows. These have one shape with or without the worst rows."""
        rows, width = self.part.rows, self.part.width
        if self.is_whole:
            return self.part.shards
        layout = Layout.of(rows.count - self.num_added + self.room, width)
        return rows.laid_out(layout, width, self.part.shards.parts[0].packed)


def _random_rows(terms: TableTerms, width: int) -> np.ndarray:
    table = terms.table
    cells = sum(math.prod(column.shape[1:]) for column in table.columns.values())
    # A covariance matrix needs rows in proportion to its size, and each group needs some.
    size = max(_CELLS // width, _LEAST_ROWS, table.num_components * max(_ROWS_EACH, 16 * width // max(cells, 1)))
    has_groups = any(reduced.strata for reduced in terms.reduced)
    is_cut = not has_groups and 2 * size <= table.rows.count
    if len(table.sample) < table.rows.count and 2 * np.count_nonzero(table.weights[table.sample]) < len(table.sample):
        (counted,) = np.nonzero(table.weights)
        return counted[standard_sample(len(counted), min(size, len(table.sample)))]
    return table.structure.sampled_rows(size) if is_cut else table.sample


def _weighted_up(terms: TableTerms, random: np.ndarray) -> tuple[Rows, np.ndarray]:
    """Very frequent rows stand for themselves. So do outliers, as one can be enough to spoil a shared scale."""
    table, apart = terms.table, np.zeros(0, int)
    if len(random) < table.num_rows:
        far = [outliers(table.columns[name], random) for name in table.data.values()]
        frequent = np.flatnonzero(table.weights > 2 * table.rows.total_frequency / len(random))
        apart = np.unique(np.concatenate([frequent, *far]))
        apart = apart[table.weights[apart] > 0]
    some, own = terms.rows.as_sample(np.setdiff1d(random, apart)), terms.rows.at(apart)
    factor = max(table.rows.total_frequency - own.total_frequency, 0.0) / (some.total_frequency or np.inf)
    stands_for = np.repeat([max(factor, 1.0), 1.0], [some.count, own.count])
    return replace(some, weights=factor * some.weights).joined(own), stands_for
