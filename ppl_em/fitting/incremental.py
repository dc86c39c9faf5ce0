"""Incremental EM (Neal and Hinton, 1998): an E-step on one batch, then an M-step."""

import math

import jax
import numpy as np

from ppl_em.fitting.solver import Solver
from ppl_em.fitting.stepping import Estimate, Stepper
from ppl_em.updates import bound
from ppl_em.updates.bound import Statistics
from ppl_em.updates.e_step import EStep
from ppl_em.updates.kernels import Totals
from ppl_em.updates.passes import assignment_entropy, inner_product
from ppl_em.updates.soundness import is_precise


class IncrementalStepper(Stepper):
    """Each batch's statistics replace those of its last visit, so the bound rises and the optimum is the same.

    A step visits every batch, and its objective is that bound. On any rows but `batched` it is a plain step.
    """

    def __init__(self, solver: Solver, e_step: EStep, tolerance: float, batched: EStep) -> None:
        super().__init__(solver, e_step, tolerance)
        self.batched = batched
        self._num_batches = max(len(shards.parts) for shards in batched.shards)
        # Each batch has its totals here, with the entropy of its assignments.
        self._visits: list[tuple[Totals, float]] = []
        self._summed: Statistics | None = None

    @property
    def can_leap(self) -> bool:
        return super().can_leap and self.e_step is not self.batched

    def step(self, estimate: Estimate) -> Estimate:
        if self.e_step is not self.batched:
            return super().step(estimate)
        if estimate.statistics is self._summed:
            self.count_pass()
            state, statistics = estimate.state, estimate.statistics
            expected = bound.expectations(self.problem, state, statistics)
            for index, (old, _) in enumerate(self._visits):
                new, new_entropy = self._visit(index, expected, statistics)
                self._visits[index] = new, new_entropy
                sums = jax.tree.map(lambda total, a, b: total - a + b, statistics.sums, old.sums, new.sums)
                statistics = statistics._replace(sums=sums)
                state, expected = self.maximize(state, statistics)
            if not is_precise(expected):  # A plain step recentres, or says what went wrong.
                self.passes -= 1
                return super().step(estimate)
        else:
            state, expected, estimate = self.precise_m_step(estimate, None)
            self.count_pass()
            statistics = estimate.statistics
            self._visits = [self._visit(index, expected, statistics) for index in range(self._num_batches)]
        # The batches are summed afresh, so that rounding does not build up.
        sums = jax.tree.map(lambda *parts: sum(parts), *(totals.sums for totals, _ in self._visits))
        self._summed = Statistics(sums, statistics.origins)
        rows = inner_product(expected.natural, sums) + math.fsum(entropy for _, entropy in self._visits)
        objective = rows + self.e_step.log_base + float(expected.log_prior) + float(expected.entropy)
        return Estimate(state, objective, self._summed, estimate.of_draws, tuple(map(np.asarray, expected.modeless)))

    def exact(self, estimate: Estimate) -> Estimate:
        self.limit = np.inf
        self.passes -= 1  # The pass below is not a step, so it is not counted.
        return self.look(estimate.state, estimate.statistics)

    def _visit(self, index: int, expected: bound.Expectations, statistics: Statistics) -> tuple[Totals, float]:
        totals = self.e_step.total(expected, statistics.origins, [each.batch(index) for each in self.e_step.shards])
        return totals, assignment_entropy(totals, expected)
