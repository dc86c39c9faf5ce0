"""Mend a start: merge components that share a cluster, and split those that span several (Ueda et al., 2000)."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppl_em.fitting.appraisal import Appraisal, Merge, Splits
from ppl_em.fitting.cuts import Cut, somewhere, widest
from ppl_em.fitting.run import Run
from ppl_em.fitting.sample import Sample
from ppl_em.fitting.starting import NEARLY_SURE
from ppl_em.fitting.stepping import Failed, OutOfPasses

_TRIAL_STEPS = 30
_SMALL_SHARE = 0.1
_CHEAP_MERGES = 2
_DRIFTING = 2
_MOVED_UNITS = 12
_BLURRED = 1.0  # The log odds on a label, under which no component fits its own units closely.


class Swap(NamedTuple):
    """A merge frees a component, which takes a part of the `split` one. If the merge alone gains, that may be -1."""

    promise: float
    merge: Merge
    split: int


@dataclass(frozen=True, eq=False)
class Mender:
    """A move. The swaps that promise a gain are tried together, and half as many each time that fails."""

    sample: Sample
    cuts: Sequence[Cut]
    rng: np.random.Generator
    tolerance: float  # Of a trial's steps.
    margin: float  # The least gain that is worth a move.
    long_shots: int = 0  # How many swaps to try at random, once none promises a gain.

    def __call__(self, run: Run) -> bool:
        appraisal, meter = Appraisal(run, self.sample, self.rng), run.stepper.solver.meter
        long_shots = itertools.takewhile(lambda _: not meter.is_spent, self._long_shots(appraisal))
        proposals = itertools.chain(
            *(self._promising(appraisal, cut) for cut in self.cuts), self._in_time(appraisal), long_shots
        )
        return any(self._improves(run, appraisal.labels, labels) for labels in proposals)

    def trade_places(self, run: Run) -> bool:
        """Another move. Components of different kinds may each be on the other's cluster."""
        labels = self.sample.ranks(run.expected(), run.estimate.statistics.origins, self.rng).label
        pairs = itertools.combinations(range(self.sample.num_components), 2)
        return any(self._improves(run, labels, np.select([labels == i, labels == j], [j, i], labels)) for i, j in pairs)

    def move_units(self, run: Run) -> bool:
        """A third. Many rows hold a unit to whichever component they were fitted to, so each doubtful one is tried."""
        sample, origins = self.sample, run.estimate.statistics.origins
        labels = sample.ranks(run.expected(), origins).label
        with contextlib.suppress(Failed):
            stepper = run.stepper.fork(sample.e_step, self.tolerance)
            blurred = stepper.restart(run.estimate, sample.labelled(labels, _BLURRED))
            ranks = sample.ranks(stepper.solver.expectations(blurred.state, blurred.statistics), origins, labels)
            doubtful = np.argsort(np.where(sample.weights > 0, ranks.of_label - ranks.of_rival, np.inf))[:_MOVED_UNITS]
            moved = (np.where(np.arange(len(labels)) == unit, ranks.rival, labels) for unit in doubtful)
            return any(self._improves(run, labels, each) for each in moved)
        return False

    def _promising(self, appraisal: Appraisal, cut: Cut) -> Iterator[np.ndarray]:
        splits = appraisal.splits(cut)
        batch = _apart([swap for swap in _swaps(appraisal, splits) if swap.promise > self.margin])
        while batch:
            labels, leaves = appraisal.labels.copy(), self.rng.random(len(splits.leaving)) < splits.leaving
            for _, (_, freed, kept), split in batch:
                labels[appraisal.labels == freed] = kept
                labels[(appraisal.labels == split) & leaves] = freed
            yield labels
            batch = batch[: len(batch) // 2]

    def _in_time(self, appraisal: Appraisal) -> Iterator[np.ndarray]:
        """Most of what a chain gains by a split is in its transitions, which an appraisal cannot price."""
        for _, freed, kept in [merge for merge in appraisal.merges[:_CHEAP_MERGES] if merge.cost < np.inf]:
            labels = np.where(appraisal.labels == freed, kept, appraisal.labels)
            for split in self.sample.partitions.drifting(labels)[:_DRIFTING]:
                yield np.where((labels == split) & self.sample.members(labels).leaving(widest, self.rng), freed, labels)

    def _long_shots(self, appraisal: Appraisal) -> Iterator[np.ndarray]:
        """Every other one cuts the merged pair itself anew."""
        cheapest = [merge for merge in appraisal.merges[:_CHEAP_MERGES] if merge.cost < np.inf]
        for shot in range(self.long_shots if cheapest else 0):
            _, freed, kept = cheapest[shot // 4 % len(cheapest)]
            labels = np.where(appraisal.labels == freed, kept, appraisal.labels)
            split = self.rng.choice(labels, p=self.sample.weights / self.sample.weights.sum()) if shot % 2 else kept
            yield np.where((labels == split) & self.sample.members(labels).leaving(somewhere, self.rng), freed, labels)

    def _improves(self, run: Run, before: np.ndarray, labels: np.ndarray) -> bool:
        if self.sample.derivation.program.is_ordered:
            labels = self.sample.partitions.in_order(labels, like=before)
        with contextlib.suppress(Failed, OutOfPasses):
            trial = self._trial(run, self.sample.partitions.as_visited(labels))
            goal = run.objective + self.margin
            if trial.stepper.e_step is not run.stepper.e_step:
                trial.advance(self.tolerance, np.inf, 4)
                trial.move_to(run.stepper.e_step)
            trial.pursue(goal, self.tolerance, _TRIAL_STEPS)
            if trial.objective > goal + self._doubt(trial, before, labels) and run.offer(trial.estimate):
                run.stepper.ascents = trial.stepper.ascents
                return True
        return False

    def _doubt(self, trial: Run, *labels: np.ndarray) -> float:
        """With fewer rows than parameters, a new component can be a spike on a few rows that lie in line by chance."""
        sample, sums = self.sample, trial.estimate.statistics.sums[self.sample.part.terms]
        before, after = (np.bincount(each, sample.weights, sample.num_components) for each in labels)
        after = np.sum(sums[0].count, 0) if sums else after
        were_few, are_few = (np.sum((sizes > 0.5) & (sizes < sample.params_each)) for sizes in (before, after))
        return sample.params_each * max(are_few - were_few, 0)

    def _trial(self, run: Run, labels: np.ndarray) -> Run:
        stepper = run.stepper.fork(self.sample.e_step, self.tolerance)
        # All the other rows together must not outweigh a rare cluster.
        certainty = max(NEARLY_SURE, np.log(10 * self.sample.weights.sum()))
        estimate = stepper.restart(run.estimate, self.sample.labelled(labels, certainty))
        return Run(stepper, estimate, lambda _: run.on_step(run.objective))


def _swaps(appraisal: Appraisal, splits: Splits) -> list[Swap]:
    """The most promising first. A component that is merged can also give up a small part."""
    leaving = np.bincount(appraisal.labels, appraisal.sample.weights * splits.leaving, appraisal.count)
    is_small = leaving < _SMALL_SHARE * appraisal.sizes
    best = np.argsort(-splits.gains)[: len(appraisal.merges) + 2]
    found = [
        Swap(splits.gains[split] - merge.cost, merge, split)
        for merge in appraisal.merges
        for split in best
        if leaving[split] > 0 and (is_small[split] or split not in (merge.freed, merge.kept))
    ]
    found += [Swap(-merge.cost, merge, -1) for merge in appraisal.merges if merge.cost < 0]
    return sorted((swap for swap in found if swap.promise > -np.inf), reverse=True)


def _apart(swaps: list[Swap]) -> list[Swap]:
    """Those that have no component in common with an earlier one."""
    taken: set[int] = set()
    found = []
    for swap in swaps:
        if taken.isdisjoint(components := {swap.merge.freed, swap.merge.kept, swap.split} - {-1}):
            taken.update(components)
            found.append(swap)
    return found
