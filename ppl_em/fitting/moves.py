"""Ways out of a local optimum that no step would take. Each gives a better run, or None."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays
from ppl_em.checks.witness import Witness
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Estimate
from ppl_em.rows.shards import NEARLY_SURE
from ppl_em.updates.bound import Statistics
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.e_step import TableStep
from ppl_em.updates.operations import HARD
from ppl_em.updates.terms import Sums


def reseed(run: Run) -> Run | None:
    """Give an empty component the rows that are fitted worst, as under hard EM it never gets one back by itself."""
    stepper, estimate = run.stepper, run.estimate
    e_step = stepper.e_step
    by_table = [estimate.statistics.sums[part.terms] for part in e_step.parts]
    if e_step.operation is not HARD or all(sums and (sums[0].count.sum(0) > 0).all() for sums in by_table):
        return None
    expected = run.expected()
    at_hand = [shards.at_hand for shards in e_step.shards]
    log_joints = [each[:, :1] + each[:, 1:] for each in e_step.scores(expected, estimate.statistics.origins, at_hand)]
    labels = [log_joint.argmax(1) for log_joint in log_joints]
    for index, log_joint in enumerate(log_joints):
        sizes = np.bincount(labels[index], minlength=log_joint.shape[1])
        worst_first = np.argsort(log_joint.max(1))
        can_be_spared = sizes[labels[index][worst_first]] > 1
        worst_first = worst_first[can_be_spared]
        if sizes.all() or not len(worst_first):
            continue
        worst_component = labels[index][worst_first[0]]
        its_rows = worst_first[labels[index][worst_first] == worst_component]
        # One row is enough for a mean, but a component with a spread of its own needs more.
        for rows in (its_rows[:1], its_rows[: len(its_rows) // 2]):
            moved = [each.copy() for each in labels]
            moved[index][rows] = sizes.argmin()
            shards = [own.labelled(each, NEARLY_SURE) for own, each in zip(at_hand, moved, strict=True)]
            relabelled = stepper.look(estimate.state, estimate.statistics, shards)
            if better := run.moved_to(stepper.step_from(estimate, relabelled.statistics), stepper.tolerance):
                return better
    return None


def relabel(run: Run) -> Run | None:
    """Try other orders of the labels, which matter where priors differ between components."""
    margin = max(run.stepper.tolerance, 1e-9 * abs(run.objective))
    for part, sizes in _mixtures(run):
        order = _better_order(run, part, sizes, margin)
        if order is None:
            continue
        statistics = _reordered(run.estimate.statistics, part, order)
        candidate = run.stepper.step_from(run.estimate, statistics, sweeps=POLICY.sweeps_after_move)
        if better := run.moved_to(candidate, least_gain=0.0):
            return better
    return None


def _better_order(run: Run, part: TableStep, sizes: np.ndarray, margin: float) -> np.ndarray | None:
    """An order of one table's labels that raises the bound, or None if none is found. Scoring one takes no pass."""

    def score(order: np.ndarray) -> float:
        return _bound_on(_reordered(run.estimate.statistics, part, order), run)

    order = np.arange(len(sizes))
    initial = best = score(order)
    # If rotating the labels leaves the bound as it was, their order is taken not to matter.
    if abs(score(np.roll(order, 1)) - initial) < margin:
        return None
    by_size = np.argsort(-sizes, kind="stable")
    value = score(by_size)
    if value > best + margin:
        best, order = value, by_size
    # With numerical sites a score is an optimization, so only neighbours are swapped.
    labels = range(len(sizes))
    pairs = itertools.pairwise(labels) if run.stepper.ascents else itertools.combinations(labels, 2)
    for i, j in pairs:
        if sizes[order[[i, j]]].max() > POLICY.empty_component_rows:
            swapped = order.copy()
            swapped[[i, j]] = order[[j, i]]
            value = score(swapped)
            if value > best + margin:
                best, order = value, swapped
    return order if best > initial else None


def is_exchangeable(derivation: Derivation, witness: Witness, point: HostArrays) -> bool:
    """Whether the density at this point stays the same when the labels are rotated, so that they do not matter.

    It uses the witness's density, which is compiled already. `posterior/symmetry.py` finds which labels go with which
    values, and takes a compilation and many evaluations for that.
    """
    program = derivation.program
    count = program.tables[program.main].num_components

    def rolled(value: np.ndarray, which: slice) -> np.ndarray:
        axes = [axis for axis, length in enumerate(value.shape) if length == count]
        return np.roll(value, 1, axes[which]) if axes else value

    def density(values: HostArrays) -> float:
        recorded = witness.recorded(values)
        log_prior = sum(each.sum() for each in recorded.priors)
        log_likelihood = sum(logsumexp(each, 1).sum() for each in recorded.log_joints())
        return log_prior + log_likelihood

    # The labels may be on the first axis of that length, on the last, or on all, as in a matrix of transitions.
    choices = slice(1), slice(-1, None), slice(None)
    guesses = ({name: rolled(value, which) for name, value in point.items()} for which in choices)
    # Each site that the assignment chooses from needs an axis of that length, or a roll would miss it.
    has_label_axes = all(count in point[name].shape for name in derivation.tables[program.main].sites_by_component)
    if not has_label_axes or program.is_ordered:
        return False
    with np.errstate(all="ignore"):
        unmoved = density(point)
        return any(abs(density(guess) / unmoved - 1) < 1e-10 for guess in guesses)


def prune(run: Run) -> Run | None:
    """Try emptying each component in turn, since VBEM can leave a cluster split between several.

    The smallest is tried first, and the others get some steps to take over its rows. A mixture with only two
    components in use is left alone.
    """
    stepper = run.stepper
    for part, sizes in _mixtures(run):
        (live,) = np.nonzero(sizes > POLICY.empty_component_rows)
        if len(live) <= 2:
            continue
        for component in live[np.argsort(sizes[live])]:
            if stepper.ascents and stepper.solver.meter.is_spent:
                return None
            is_kept = np.arange(len(sizes)) != component
            better = _once_better(run, _emptied(run, part, is_kept))
            if better is not None:
                return run.moved_to(better, stepper.tolerance)
    return None


def _emptied(run: Run, part: TableStep, is_kept: np.ndarray) -> Estimate | None:
    """A step from the run's statistics, with those of the components that are not kept set to zero."""
    stepper, estimate = run.stepper, run.estimate
    sums = list(estimate.statistics.sums)
    sums[part.terms] = [Sums(each.count * is_kept, each.features * is_kept[:, None]) for each in sums[part.terms]]
    emptied = estimate.statistics._replace(sums=tuple(sums))
    # A stick-breaking prior favours the early labels, so the empty one may do better at the end.
    empty_last = _reordered(emptied, part, np.argsort(~is_kept, kind="stable"))
    statistics = max(emptied, empty_last, key=lambda option: _bound_on(option, run))
    return stepper.step_from(estimate, statistics, sweeps=POLICY.sweeps_after_move)


def _once_better(run: Run, trial: Estimate | None) -> Estimate | None:
    """Step the trial until it passes the run's objective. Return None if it fails, or is too slow to get there."""
    for steps_left in range(POLICY.pruning_steps, 0, -1):
        if trial is None:
            break
        if trial.objective > run.objective + run.stepper.tolerance:
            return trial
        before = trial.objective
        trial = run.stepper.step_from(trial, trial.statistics)
        if trial and trial.objective + steps_left * (trial.objective - before) < run.objective:
            break
    return None


def _bound_on(statistics: Statistics, run: Run) -> float:
    """The bound that an M-step reaches on these statistics, less what depends on the rows alone."""
    return float(run.stepper.m_step(run.estimate.state, statistics, POLICY.sweeps_after_move).expected.bound)


def _mixtures(run: Run) -> Iterator[tuple[TableStep, np.ndarray]]:
    """For each table with an assignment, its part of the pass and the rows in each component."""
    for part in run.stepper.e_step.parts:
        if part.kernel.num_components > 1 and (sums := run.estimate.statistics.sums[part.terms]):
            yield part, np.sum(sums[0].count, 0)


def _reordered(statistics: Statistics, part: TableStep, order: np.ndarray) -> Statistics:
    """The statistics with the components of one table put in this order."""

    def permuted(each: tuple[Any, ...]) -> tuple[Any, ...]:
        inner = (
            jax.tree.map(functools.partial(part.kernel.reordered, collector, order), term)
            for collector, term in zip(part.kernel.collectors, each[part.terms], strict=True)
        )
        return *each[: part.terms.start], *inner, *each[part.terms.stop :]

    return Statistics(*map(permuted, statistics))
