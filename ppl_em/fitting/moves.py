"""Ways out of a local optimum that no step would take. Each says whether it raised the run's objective."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays
from ppl_em.checks.witness import Witness
from ppl_em.fitting.run import Run
from ppl_em.fitting.starting import NEARLY_SURE
from ppl_em.updates.bound import Statistics
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.e_step import TableStep
from ppl_em.updates.operations import HARD
from ppl_em.updates.terms import Sums

_EMPTY = 0.01  # Rows.
_TRIAL_STEPS = 15


def reseed(run: Run) -> bool:
    """Under hard EM an emptied component never gets a row back by itself. Give it those that are fitted worst."""
    stepper, estimate, e_step = run.stepper, run.estimate, run.stepper.e_step
    terms = [estimate.statistics.sums[part.terms] for part in e_step.parts]
    if e_step.operation is not HARD or all(sums and (sums[0].count.sum(0) > 0).all() for sums in terms):
        return False
    expected = run.expected()
    at_hand = [shards.at_hand for shards in e_step.shards]
    log_joints = [each[:, :1] + each[:, 1:] for each in e_step.scores(expected, estimate.statistics.origins, at_hand)]
    labels = [log_joint.argmax(1) for log_joint in log_joints]
    for index, log_joint in enumerate(log_joints):
        sizes = np.bincount(labels[index], minlength=log_joint.shape[1])
        worst_first = np.argsort(log_joint.max(1))
        worst_first = worst_first[sizes[labels[index][worst_first]] > 1]
        if sizes.all() or not len(worst_first):
            continue
        neighbours = worst_first[labels[index][worst_first] == labels[index][worst_first[0]]]
        # One row is enough for a mean, but a component with a spread of its own needs more.
        for rows in (neighbours[:1], neighbours[: len(neighbours) // 2]):
            moved = [each.copy() for each in labels]
            moved[index][rows] = sizes.argmin()
            shards = [own.labelled(each, NEARLY_SURE) for own, each in zip(at_hand, moved, strict=True)]
            candidate = stepper.leap(estimate, stepper.look(estimate.state, estimate.statistics, shards).statistics)
            if candidate and candidate.objective > run.objective + stepper.tolerance and run.offer(candidate):
                return True
    return False


def relabel(run: Run) -> bool:
    """Where priors differ between components, which cluster has which label matters. Scoring an order takes no pass."""
    margin = max(run.stepper.tolerance, 1e-9 * abs(run.objective))
    for part, sizes in _mixtures(run):

        def score(order: np.ndarray, part: TableStep = part) -> float:
            return run.stepper.score(run.estimate.state, _reordered(run.estimate.statistics, part, order))

        order = np.arange(len(sizes))
        first = best = score(order)
        if abs(score(np.roll(order, 1)) - first) < margin:
            continue
        if (value := score(by_size := np.argsort(-sizes, kind="stable"))) > best + margin:
            best, order = value, by_size
        # With numerical sites a score is an optimization, so only neighbours trade places.
        labels = range(len(sizes))
        for i, j in itertools.pairwise(labels) if run.stepper.ascents else itertools.combinations(labels, 2):
            swapped = order.copy()
            swapped[[i, j]] = order[[j, i]]
            if sizes[order[[i, j]]].max() > _EMPTY and (value := score(swapped)) > best + margin:
                best, order = value, swapped
        statistics = _reordered(run.estimate.statistics, part, order)
        if best > first and run.offer(run.stepper.leap(run.estimate, statistics, sweeps=4)):
            return True
    return False


def is_exchangeable(derivation: Derivation, witness: Witness, point: HostArrays) -> bool:
    """Whether the density at this point stays the same as the labels go round, so that they do not matter."""
    program = derivation.program
    count = program.tables[program.main].num_components

    def rolled(value: np.ndarray, which: slice) -> np.ndarray:
        axes = [axis for axis, length in enumerate(value.shape) if length == count]
        return np.roll(value, 1, axes[which]) if axes else value

    def density(values: HostArrays) -> float:
        recorded = witness.recorded(values)
        return sum(p.sum() for p in recorded.priors) + sum(logsumexp(each, 1).sum() for each in recorded.log_joints())

    choices = slice(1), slice(-1, None), slice(None)  # A matrix of transitions has the labels on both axes.
    guesses = ({name: rolled(value, which) for name, value in point.items()} for which in choices)
    is_moved = all(count in point[name].shape for name in derivation.tables[program.main].sites_by_component)
    with np.errstate(all="ignore"):
        return (
            is_moved and not program.is_ordered and any(abs(density(g) / density(point) - 1) < 1e-10 for g in guesses)
        )


def prune(run: Run) -> bool:
    """VBEM can leave a cluster split between components. Empty each in turn, and give the rest time to close up."""
    stepper, estimate = run.stepper, run.estimate
    for part, sizes in _mixtures(run):
        (live,) = np.nonzero(sizes > _EMPTY)
        for component in live[np.argsort(sizes[live])] if len(live) > 2 else []:
            if stepper.ascents and stepper.solver.meter.is_spent:
                return False
            kept = np.arange(len(sizes)) != component
            sums = list(estimate.statistics.sums)
            sums[part.terms] = [Sums(each.count * kept, each.features * kept[:, None]) for each in sums[part.terms]]
            emptied = estimate.statistics._replace(sums=tuple(sums))
            # Sticks favour the early labels, so the empty one may do better at the end.
            options = emptied, _reordered(emptied, part, np.argsort(~kept, kind="stable"))
            trial = stepper.leap(estimate, max(options, key=lambda s: stepper.score(estimate.state, s)), sweeps=4)
            for left in range(_TRIAL_STEPS, 0, -1):
                if trial is None:
                    break
                if trial.objective > run.objective + stepper.tolerance:
                    return run.offer(trial)
                before, trial = trial.objective, stepper.leap(trial, trial.statistics)
                if trial and trial.objective + left * (trial.objective - before) < run.objective:
                    break
    return False


def _mixtures(run: Run) -> Iterator[tuple[TableStep, np.ndarray]]:
    """For each table with an assignment, its part of the pass and the rows in each component."""
    for part in run.stepper.e_step.parts:
        if part.kernel.num_components > 1 and (sums := run.estimate.statistics.sums[part.terms]):
            yield part, np.sum(sums[0].count, 0)


def _reordered(statistics: Statistics, part: TableStep, order: np.ndarray) -> Statistics:
    def permuted(each: tuple[Any, ...]) -> tuple[Any, ...]:
        own = zip(part.kernel.collectors, each[part.terms], strict=True)
        inner = (jax.tree.map(functools.partial(part.kernel.reordered, c, order), term) for c, term in own)
        return *each[: part.terms.start], *inner, *each[part.terms.stop :]

    return Statistics(*map(permuted, statistics))
