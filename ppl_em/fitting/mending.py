"""Mend a start: merge components that share a cluster, and split those that span several (Ueda et al., 2000)."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppl_em.fitting.appraisal import Appraisal, Merge, Splits
from ppl_em.fitting.convergence import converged, towards
from ppl_em.fitting.cuts import Cut, somewhere, widest
from ppl_em.fitting.labelled import refitted
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.sample import Sample
from ppl_em.fitting.stepping import Failed
from ppl_em.rows.shards import NEARLY_SURE

_NO_SPLIT = -1  # It stands in for the split component of a swap that only merges.


class Swap(NamedTuple):
    """A merge and a split. The component that the merge frees takes a part of the one that is split.

    Attributes:
        promise: The split's estimated gain less the merge's cost.
        merge: The merge that frees a component.
        split: The component to split, or `_NO_SPLIT` for a merge that gains by itself.
    """

    promise: float
    merge: Merge
    split: int


@dataclass(frozen=True, eq=False)
class Mender:
    """The split-and-merge move. Swaps that promise a gain are tried together, and half as many each time that fails.

    Attributes:
        sample: The rows whose labels are changed.
        cuts: The ways of dividing a component in two, in the order in which they are tried.
        rng: The source of the drawn labels and the random cuts.
        tolerance: The tolerance of a trial's steps.
        margin: The least gain that is worth a move.
        random_swaps: How many swaps to try at random, once none promises a gain.
    """

    sample: Sample
    cuts: Sequence[Cut]
    rng: np.random.Generator
    tolerance: float
    margin: float
    random_swaps: int = 0

    def __call__(self, run: Run) -> Run | None:
        """The run after the first proposal that raises its objective, or None if none does."""
        if run.passes_left < 1:
            return None
        appraisal = Appraisal(run, self.sample, self.rng)
        meter = run.stepper.solver.meter
        promising = [self._promising(appraisal, cut) for cut in self.cuts]
        at_random = itertools.takewhile(lambda _: not meter.is_spent, self._random_swaps(appraisal))
        proposals = itertools.chain(*promising, self._drifting_swaps(appraisal), at_random)
        return self._first_better(run, appraisal.labels, proposals)

    def swap_labels(self, run: Run) -> Run | None:
        """Try swapping each pair of labels, as components of different kinds may each be on the other's cluster."""
        labels = self.sample.ranks(run.expected(), run.estimate.statistics.origins, self.rng).label
        pairs = itertools.combinations(range(self.sample.num_components), 2)
        proposals = (np.select([labels == i, labels == j], [j, i], labels) for i, j in pairs)
        return self._first_better(run, labels, proposals)

    def move_units(self, run: Run) -> Run | None:
        """Try each doubtful unit in its next best component, as a unit's many rows hold it wherever it began."""
        sample, origins = self.sample, run.estimate.statistics.origins
        labels = sample.ranks(run.expected(), origins).label
        try:
            blurred = self._trial(run, labels, POLICY.blurred_log_odds)
        except Failed:
            return None
        ranks = sample.ranks(blurred.expected(), origins, labels)
        leads = np.where(sample.weights > 0, ranks.of_label - ranks.of_rival, np.inf)
        doubtful = np.argsort(leads)[: POLICY.moved_units]
        proposals = (np.where(np.arange(len(labels)) == unit, ranks.rival, labels) for unit in doubtful)
        return self._first_better(run, labels, proposals)

    def _promising(self, appraisal: Appraisal, cut: Cut) -> Iterator[np.ndarray]:
        """Yield the labels after all the swaps that promise a gain, then after the better half of them, and so on."""
        splits = appraisal.splits(cut)
        batch = _disjoint([swap for swap in _swaps(appraisal, splits) if swap.promise > self.margin])
        while batch:
            labels = appraisal.labels.copy()
            leaves = self.rng.random(len(splits.leaving)) < splits.leaving
            for swap in batch:
                labels[appraisal.labels == swap.merge.freed] = swap.merge.kept
                labels[(appraisal.labels == swap.split) & leaves] = swap.merge.freed
            yield labels
            batch = batch[: len(batch) // 2]

    def _drifting_swaps(self, appraisal: Appraisal) -> Iterator[np.ndarray]:
        """Yield labels that split a chain's drifting states.

        Most of what a chain gains by a split is in its transitions, which an appraisal cannot price.
        """
        for merge in _cheapest_merges(appraisal):
            labels = np.where(appraisal.labels == merge.freed, merge.kept, appraisal.labels)
            for split in self.sample.partitions.drifting(labels)[: POLICY.unpriced_choices]:
                leaves = self.sample.points_by_component(labels).leaving(widest, self.rng)
                yield np.where((labels == split) & leaves, merge.freed, labels)

    def _random_swaps(self, appraisal: Appraisal) -> Iterator[np.ndarray]:
        """Yield labels after a cheap merge and a random cut: in turn of the merged pair, and of a random component."""
        cheapest = _cheapest_merges(appraisal)
        if not cheapest:
            return
        for index in range(self.random_swaps):
            merge = cheapest[index // 2 % len(cheapest)]
            labels = np.where(appraisal.labels == merge.freed, merge.kept, appraisal.labels)
            if index % 2 == 0:
                split = merge.kept
            else:
                split = self.rng.choice(labels, p=self.sample.weights / self.sample.weights.sum())
            leaves = self.sample.points_by_component(labels).leaving(somewhere, self.rng)
            yield np.where((labels == split) & leaves, merge.freed, labels)

    def _first_better(self, run: Run, before: np.ndarray, proposals: Iterable[np.ndarray]) -> Run | None:
        """The run after the first proposed labelling that gains enough, or None. `before` has the present labels."""
        for labels in proposals:
            with contextlib.suppress(Failed):
                if better := self._improved(run, before, labels):
                    return better
        return None

    def _improved(self, run: Run, before: np.ndarray, labels: np.ndarray) -> Run | None:
        """Run a trial from `labels`, and move the run to where it ends if that gains enough."""
        partitions = self.sample.partitions
        if self.sample.derivation.program.is_ordered:
            labels = partitions.in_order(labels, like=before)
        # All the other rows together must not outweigh a rare cluster.
        certainty = max(NEARLY_SURE, np.log(10 * self.sample.weights.sum()))
        trial = self._trial(run, partitions.as_visited(labels), certainty)
        if trial.stepper.e_step is not run.stepper.e_step:
            trial = converged(trial, self.tolerance, POLICY.handover_steps)
            trial = trial.continued_by(replace(trial.stepper, e_step=run.stepper.e_step))
        trial = towards(trial, run.objective + self.margin, self.tolerance, POLICY.brief_steps)
        with_curvature = replace(run, stepper=replace(run.stepper, ascents=trial.stepper.ascents))
        least_gain = self.margin + self._spike_penalty(trial, before, labels)
        return with_curvature.moved_to(trial.estimate, least_gain)

    def _spike_penalty(self, trial: Run, old_labels: np.ndarray, new_labels: np.ndarray) -> float:
        """The extra gain that is asked of a trial for each new component with fewer rows than parameters.

        Such a component can be a spike on a few rows that lie in line by chance.
        """
        sample = self.sample
        sums = trial.estimate.statistics.sums[sample.part.terms]
        before = np.bincount(old_labels, sample.weights, sample.num_components)
        after = np.sum(sums[0].count, 0) if sums else np.bincount(new_labels, sample.weights, sample.num_components)

        def num_small(sizes: np.ndarray) -> int:
            is_occupied = sizes > 0.5  # A component with under half a row is empty.
            return int(np.sum(is_occupied & (sizes < sample.params_each)))

        num_before, num_after = num_small(before), num_small(after)
        return sample.params_each * max(num_after - num_before, 0)

    def _trial(self, run: Run, labels: np.ndarray, certainty: float) -> Run:
        """A new run on the sample, from the run's estimate refitted to labels that have these log odds."""
        stepper = run.stepper.for_trial(self.sample.e_step, self.tolerance)
        start = refitted(stepper, run.estimate, self.sample.labelled(labels, certainty))
        # The progress bar goes on counting, and shows the objective of the run itself.
        return Run(*start, observer=lambda _: run.observer(run))


def _cheapest_merges(appraisal: Appraisal) -> list[Merge]:
    return [merge for merge in appraisal.merges[: POLICY.unpriced_choices] if merge.cost < np.inf]


def _swaps(appraisal: Appraisal, splits: Splits) -> list[Swap]:
    """Pair merges with splits, the most promising first. A component that is merged can also give up a small part."""
    leaving = np.bincount(appraisal.labels, appraisal.sample.weights * splits.leaving, appraisal.count)
    is_small = leaving < POLICY.small_split_share * appraisal.sizes
    found = []
    for merge in appraisal.merges:
        for split in np.flatnonzero(leaving).tolist():
            is_merged = split in (merge.freed, merge.kept)
            if is_small[split] or not is_merged:
                found.append(Swap(splits.gains[split] - merge.cost, merge, split))
    found += [Swap(-merge.cost, merge, _NO_SPLIT) for merge in appraisal.merges if merge.cost < 0]
    return sorted((swap for swap in found if swap.promise > -np.inf), reverse=True)


def _disjoint(swaps: list[Swap]) -> list[Swap]:
    """The swaps that have no component in common with an earlier one that was kept."""
    taken: set[int] = set()
    found = []
    for swap in swaps:
        components = {swap.merge.freed, swap.merge.kept, swap.split} - {_NO_SPLIT}
        if taken.isdisjoint(components):
            taken.update(components)
            found.append(swap)
    return found
