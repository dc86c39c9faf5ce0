"""Incremental EM (Neal and Hinton, 1998): an E-step on one batch, then an M-step."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from ppl_em.fitting.stepping import Estimate, MStep, Step, Stepper
from ppl_em.updates import bound
from ppl_em.updates.bound import Expectations, Statistics
from ppl_em.updates.e_step import EStep
from ppl_em.updates.passes import assignment_entropy, inner_product
from ppl_em.updates.soundness import is_precise
from ppl_em.updates.terms import Sums


class Batch(NamedTuple):
    """What the last visit to a batch found: its sums, and the entropy of its assignments."""

    sums: tuple[Sums, ...]
    entropy: float


@dataclass(frozen=True, eq=False, kw_only=True)
class IncrementalStepper(Stepper):
    """Each batch's statistics replace those of its last visit, so the bound rises and the optimum is the same.

    A step visits every batch, and its objective is that bound.

    Attributes:
        batched: The pass whose shards are the batches. On any other rows, a step is a plain one.
        batches: What the last step found in each batch.
        summed: Their total. An estimate with other statistics has come from elsewhere, and needs new visits.
    """

    batched: EStep
    batches: tuple[Batch, ...] = ()
    summed: Statistics | None = None

    @property
    def can_leap(self) -> bool:
        return super().can_leap and self.e_step is not self.batched

    def step(self, estimate: Estimate, max_passes: float = np.inf) -> Step:
        if self.e_step is not self.batched:
            return super().step(estimate, max_passes)
        if estimate.statistics is self.summed:
            found, batches = self._revisited(estimate)
            if not is_precise(found.expected):  # A plain step recentres, or says what went wrong.
                return super().step(estimate, max_passes)
        else:
            found = self.precise_m_step(estimate)
            num_batches = max(len(shards.parts) for shards in self.batched.shards)
            batches = tuple(self._visit(index, found) for index in range(num_batches))

        # The batches are summed afresh, so that rounding does not build up.
        sums = jax.tree.map(lambda *parts: sum(parts), *(batch.sums for batch in batches))
        summed = Statistics(sums, found.statistics.origins)
        objective = self._bound(found.expected, sums, batches)
        modeless = tuple(map(np.asarray, found.expected.modeless))
        stepper = replace(self, ascents=found.stepper.ascents, batches=batches, summed=summed)
        return Step(stepper, Estimate(found.state, objective, summed, estimate.draw_gradients, modeless))

    def exact(self, estimate: Estimate) -> Estimate:
        return self.look(estimate.state, estimate.statistics)

    def _revisited(self, estimate: Estimate) -> tuple[MStep, tuple[Batch, ...]]:
        """Visit each batch in turn, and take an M-step after each."""
        expected = bound.expectations(self.solver.problem, estimate.state, estimate.statistics)
        found = MStep(self, estimate.state, expected, estimate.statistics)
        batches = []
        for index, old in enumerate(self.batches):
            new = self._visit(index, found)
            batches.append(new)
            sums = jax.tree.map(_exchanged, found.statistics.sums, old.sums, new.sums)
            found = found.stepper.m_step(found.state, found.statistics._replace(sums=sums))
        return found, tuple(batches)

    def _visit(self, index: int, m_step: MStep) -> Batch:
        """The E-step on one batch."""
        shards = [each.batch(index) for each in self.e_step.shards]
        totals = self.e_step.total(m_step.expected, m_step.statistics.origins, shards)
        return Batch(totals.sums, assignment_entropy(totals, m_step.expected))

    def _bound(self, expected: Expectations, sums: tuple[Sums, ...], batches: tuple[Batch, ...]) -> float:
        """The bound on the objective, with each batch's responsibilities as they were at its last visit."""
        of_rows = inner_product(expected.natural, sums) + math.fsum(batch.entropy for batch in batches)
        return of_rows + self.e_step.log_base + float(expected.log_prior) + float(expected.entropy)


def _exchanged(total: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return total - old + new
