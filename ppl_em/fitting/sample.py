"""The rows on which starts are made and mended: all of them, or a few that stand for the rest."""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ppl_em.fitting.cuts import ComponentPoints
from ppl_em.fitting.partitions import Partitions
from ppl_em.fitting.policy import POLICY
from ppl_em.rows.shards import Layout, Shards
from ppl_em.rows.subsets import outliers, standard_sample
from ppl_em.rows.table_rows import Rows
from ppl_em.updates.bound import Expectations, Origins
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.e_step import EStep, TableStep
from ppl_em.updates.passes import Ranks, rank_shard
from ppl_em.updates.table_terms import TableTerms

Labels = np.ndarray | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that the search works on. Except in `e_step`, a row is one of the main table's.

    Attributes:
        derivation: The problem whose rows these are.
        e_step: A pass over the sampled rows of every table.
        stands_for: How many of the data's rows each row stands for, with shape (rows,).
        is_whole: Whether it has every row.
        num_added: How many rows at its end were added for being fitted badly.
    """

    derivation: Derivation
    e_step: EStep
    stands_for: np.ndarray
    is_whole: bool
    num_added: int = 0

    @classmethod
    def of(cls, derivation: Derivation, all_rows: EStep, is_batched: bool) -> "Sample":
        """Choose the rows. If they are all of them, in memory and not in batches, its pass is `all_rows` itself."""
        main = derivation.program.main
        widths = [part.width for part in all_rows.parts]
        chosen = list(map(_random_rows, derivation.tables, widths))
        by_table = list(zip(derivation.tables, chosen, strict=True))
        is_whole = all(len(rows) == terms.rows.count for terms, rows in by_table)
        if is_whole and derivation.program.is_in_memory and not is_batched:
            return cls(derivation, all_rows, np.ones(len(chosen[main])), True)
        rows, stands_for = zip(*itertools.starmap(_weighted_up, by_table), strict=True)
        return cls(derivation, all_rows.on(list(rows)), stands_for[main], is_whole)

    @property
    def part(self) -> TableStep:
        """The main table's part of the pass."""
        return self.e_step.parts[self.derivation.program.main]

    @property
    def num_components(self) -> int:
        return self.part.kernel.num_components

    @property
    def params_each(self) -> float:
        """The mean number of parameters for each component."""
        return self.derivation.program.num_params / self.num_components

    @property
    def weights(self) -> np.ndarray:
        return self.part.rows.weights

    @property
    def cells(self) -> int:
        """The number of cells that a pass over the sample computes."""
        return sum(part.rows.count * part.width for part in self.e_step.parts)

    @property
    def error(self) -> float:
        """Roughly, the sampling error in the gap between the objectives of two fits that are equal on all the rows."""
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
        num_features = self.partitions.standardized.shape[1]
        # A covariance matrix has about num_features² / 2 entries, and half of that is enough. Up to 8 features pass.
        return num_features**2 <= 4 * max(sum(sizes), self.params_each, 16)

    def points_by_component(self, labels: np.ndarray) -> ComponentPoints:
        """The points of each component under these labels, ready to be cut."""
        points = self.partitions.for_all_rows(self.partitions.points_to_cut(labels))
        return ComponentPoints(points, self.weights, labels, self.has_correlations)

    def labelled(self, labels: np.ndarray, certainty: float, shares: np.ndarray | None = None) -> list[Shards]:
        """The shards of each table, with these labels on the main one's rows.

        `certainty` is the log odds that a label is right, and `shares` multiplies each row's weight.
        """
        shards = self.e_step.shards
        weights = None if shares is None else self.weights * shares
        shards[self.derivation.program.main] = self.part.shards.labelled(labels, certainty, weights)
        return shards

    def ranks(self, expected: Expectations, origins: Origins, labels: Labels = None) -> Ranks:
        """Each row's label and the best other one, with their log joints. Any pooled squares are left out.

        `labels` holds the labels, or is a generator that draws them, or is None for the likeliest.
        """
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
        """How many badly fitted rows may be added: enough for a cluster of which the sample may have only a few."""
        return int(np.clip(POLICY.worst_rows_factor * self.stands_for.max(), *POLICY.worst_rows_range))

    def on(self, rows: Rows) -> EStep:
        """The sample's pass, with these rows in place of the main table's."""
        return self.e_step.on([rows if part is self.part else part.rows for part in self.e_step.parts])

    @functools.cached_property
    def _snug_shards(self) -> Shards:
        """The main table's shards, laid out to have one shape with or without the worst rows, so they compile once.

        The shards of a pass would do that too, but they are padded for many more rows.
        """
        rows, width = self.part.rows, self.part.width
        if self.is_whole:
            return self.part.shards
        layout = Layout.of(rows.count - self.num_added + self.room, width)
        return rows.laid_out(layout, width, self.part.shards.parts[0].packed)


def _random_rows(terms: TableTerms, width: int) -> np.ndarray:
    """The indices of a table's sampled rows. `width` is the number of cells that a pass computes for each row."""
    table = terms.table
    cells = sum(math.prod(column.shape[1:]) for column in table.columns.values())
    rows_each = max(POLICY.least_rows_per_component, POLICY.rows_per_width_ratio * width // max(cells, 1))
    size = max(POLICY.sample_cells // width, POLICY.least_sample_rows, table.num_components * rows_each)
    # Each group needs some rows, so a table with groups is not cut.
    has_groups = any(reduced.strata for reduced in terms.reduced)
    is_cut = not has_groups and POLICY.least_sample_saving * size <= table.rows.count
    # If most of the usual sample has no weight, the sample is of the rows that have some.
    if len(table.sample) < table.rows.count and 2 * np.count_nonzero(table.weights[table.sample]) < len(table.sample):
        (counted,) = np.nonzero(table.weights)
        return counted[standard_sample(len(counted), min(size, len(table.sample)))]
    return table.structure.sampled_rows(size) if is_cut else table.sample


def _weighted_up(terms: TableTerms, random: np.ndarray) -> tuple[Rows, np.ndarray]:
    """The sampled rows, weighted to stand for the whole table, and how many rows each stands for.

    Very frequent rows stand for themselves. So do outliers, as one can be enough to spoil a shared scale.
    """
    table = terms.table
    always_taken = np.zeros(0, int)
    if len(random) < table.num_rows:
        far = [outliers(table.columns[name], random) for name in table.data.values()]
        high_frequency = POLICY.frequent_row_factor * table.rows.total_frequency / len(random)
        frequent = np.flatnonzero(table.weights > high_frequency)
        always_taken = np.unique(np.concatenate([frequent, *far]))
        always_taken = always_taken[table.weights[always_taken] > 0]
    sampled = terms.rows.as_sample(np.setdiff1d(random, always_taken))
    unscaled = terms.rows.at(always_taken)
    frequency_left = max(table.rows.total_frequency - unscaled.total_frequency, 0.0)
    factor = frequency_left / (sampled.total_frequency or np.inf)
    stands_for = np.repeat([max(factor, 1.0), 1.0], [sampled.count, unscaled.count])
    return replace(sampled, weights=factor * sampled.weights).joined(unscaled), stands_for
