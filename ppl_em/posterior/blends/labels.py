"""Give the topics of some draws the labels of a reference's. Topics whose priors differ never trade places."""

from collections.abc import Collection

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

from ppl_em.backend import HostArrays
from ppl_em.fitting.blends.factors import prior_of
from ppl_em.fitting.blends.hyperparameters import Hyperparameters
from ppl_em.fitting.blends.search import likeness
from ppl_em.program.blending import Blending
from ppl_em.program.program import Program


class TopicLabels:
    """As `Labels`, for a program that has a `Blending`."""

    def __init__(self, program: Program, blending: Blending, point: HostArrays, free: Collection[str]) -> None:
        """Find the topics that can trade places at `point`, if only the `free` sites may move."""
        self._blending = blending
        self._program = program
        self._hyperparameters = Hyperparameters.of(program, blending, ())
        count = blending.num_topics
        self._axes = {side.name: side.axis for side in blending.sides}
        for name in set(self._hyperparameters.names).intersection(free):
            if axes := [axis for axis, length in enumerate(point[name].shape) if length == count]:
                self._axes[name] = axes[0]
        self._groups = self._exchangeable(point) if blending.topics.name in free else []

    def aligned(self, draws: HostArrays, reference: HostArrays, together: bool = False) -> HostArrays:
        """Each draw gets its own best order, unless `together` asks for that of the first."""
        topics = self._blending.topics
        own = draws[topics.name]
        if topics.name not in reference or reference[topics.name].shape != own.shape[1:]:
            return draws
        target = topics.arranged(reference[topics.name])
        found = {name: each.copy() if name in self._axes else each for name, each in draws.items()}
        for number in range(len(own)):
            if not (together and number):
                order = self._order(likeness(target, topics.arranged(own[number])))
            for name in self._axes.keys() & draws.keys():
                found[name][number] = draws[name][number].take(order, self._axes[name])
        return found

    def _order(self, likenesses: np.ndarray) -> np.ndarray:
        order = np.arange(len(likenesses))
        for group in self._groups:
            order[group] = group[linear_sum_assignment(likenesses[np.ix_(group, group)], maximize=True)[1]]
        return order

    def _exchangeable(self, point: HostArrays) -> list[np.ndarray]:
        count = self._blending.num_topics
        groups: list[list[int]] = []
        for label in range(count):
            for group in groups:
                swapped = np.arange(count)
                swapped[[label, group[0]]] = group[0], label
                if self._keeps_the_priors(point, swapped):
                    group.append(label)
                    break
            else:
                groups.append([label])
        return [np.array(group) for group in groups]

    def _keeps_the_priors(self, point: HostArrays, order: np.ndarray) -> bool:
        hyperparameters = self._hyperparameters
        before = {name: point[name] for name in hyperparameters.names}
        after = {
            name: each.take(order, self._axes[name]) if name in self._axes else each for name, each in before.items()
        }
        for side in self._blending.sides:
            if side.prior and side.name not in self._program.left_out:
                old, new = (jax.tree.leaves(prior_of(side, each)) for each in (before, after))
                if not all(np.allclose(one[:, order], other) for one, other in zip(old, new, strict=True)):
                    return False
        return not before or bool(np.isclose(self._log_prior(before), self._log_prior(after)))

    def _log_prior(self, values: HostArrays) -> float:
        return self._hyperparameters.log_prior(self._hyperparameters.coordinates.position_of(values))
