"""Where three successive estimates are heading. A leap there is kept only if the objective is no lower."""

from collections import deque
from collections.abc import Callable

import jax
import numpy as np

from ppl_em.derive.scale import ScaleBlock
from ppl_em.engine.bound import Statistics
from ppl_em.engine.stepping import Estimate, Stepper

_LONGEST_LOG_LEAP = 3.0


class Accelerator:
    """SQUAREM (Varadhan and Roland, 2008), with a limit on the leap that grows while leaps succeed."""

    def __init__(self) -> None:
        self._longest = 4.0
        self.lengths: deque[float] = deque([1.0], maxlen=8)

    def leap(self, stepper: Stepper, trail: list[Estimate], offer: Callable[[Estimate | None], bool]) -> None:
        has_assignment = any(table.num_components > 1 for table in stepper.solver.derivation.program.tables)
        candidate, length = (self._in_statistics if has_assignment else self._in_scales)(stepper, trail)
        if candidate is None:
            return
        # A leap stirs up the fast directions, and one plain step calms them.
        if offer(candidate) or offer(stepper.leap(candidate, candidate.statistics)):
            self.lengths.append(length)
            self._longest = max(self._longest, min(4 * length, 1e9))
        else:
            self._longest = max(4.0, length / 2)

    def _in_statistics(self, stepper: Stepper, trail: list[Estimate]) -> tuple[Estimate | None, float]:
        """EM is nearest to linear in the statistics."""
        sums = [estimate.statistics.sums for estimate in trail]
        velocity = jax.tree.map(lambda a, b: b - a, *sums[:2])
        bend = jax.tree.map(lambda a, b, c: c - 2 * b + a, *sums)
        units = jax.tree.map(lambda a: np.abs(a).sum((0, 1)) + 1e-300, sums[2])

        def norm(change: object) -> float:
            return float(np.sqrt(sum(jax.tree.leaves(jax.tree.map(lambda c, u: np.sum((c / u) ** 2), change, units)))))

        length = min(norm(velocity) / max(norm(bend), 1e-300), self._longest)
        while length > 1.5:
            leapt = jax.tree.map(lambda s, v, b, t=length: s + 2 * t * v + t**2 * b, sums[0], velocity, bend)
            statistics = Statistics(leapt, trail[-1].statistics.origins)
            if all((each.count >= 0).all() for each in leapt) and (candidate := stepper.leap(trail[-1], statistics)):
                return candidate, length
            length = (length + 1) / 2
        return None, length

    def _in_scales(self, stepper: Stepper, trail: list[Estimate]) -> tuple[Estimate | None, float]:
        """With no assignment the statistics never move. What is slow is a precision, each at a rate of its own."""
        blocks, state = stepper.problem.blocks, trail[-1].state
        leapt, longest = {}, 0.0
        for site in (block.sites[0] for block in blocks if isinstance(block, ScaleBlock) and not block.event):
            first, second, third = (np.log(np.asarray(estimate.state.values[site])) for estimate in trail)
            velocity, bend = third - second, np.abs(third - 2 * second + first)
            lengths = np.minimum(np.abs(velocity) / np.maximum(bend, 1e-300), self._longest)
            leapt[site] = np.exp(third + np.clip(lengths * velocity, -_LONGEST_LOG_LEAP, _LONGEST_LOG_LEAP))
            longest = max(longest, float(lengths.max()))
        if longest < 1.5:
            return None, longest
        moved = trail[-1]._replace(state=state._replace(values=state.values | leapt))
        return stepper.leap(moved, moved.statistics), longest
