"""Steps, leaps and the rule for stopping, as one compiled loop for problems whose updates are all closed forms.

On few rows, a step from Python takes ten times as long as its arithmetic. The loop mends no trouble itself. At the
first sign of any, as of a collapse or an emptied component, it gives the last sound estimate back to `convergence.py`.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, Scalar, jit_cold, jit_either, jit_warm
from ppl_em.fitting import anderson
from ppl_em.fitting.anderson import Visit, flattened, shaped_like
from ppl_em.fitting.stopping import TINY_FALL, Goal, gain_to_come
from ppl_em.updates import bound
from ppl_em.updates.bound import State, Statistics
from ppl_em.updates.derivation import Problem
from ppl_em.updates.soundness import precise_flag
from ppl_em.updates.whole_pass import WholePass

T = TypeVar("T")

MOST_STEPS = 128  # One call takes at most this many, which keeps it short enough for Ctrl-C.
_SMALL_CELLS = 2**15  # Up to this many cells in a pass, optimizing takes as long as it saves in a few thousand steps.


class Standing(NamedTuple):
    """Where a run stands, as an `Estimate` says outside compiled code."""

    state: State
    objective: Scalar
    visit: Visit  # The sums that the state was fitted to, its natural parameters, and the gradient there.
    sums: Array  # The sums that its pass found, as one vector.


class Progress(NamedTuple):
    """What the loop carries from one pass to the next.

    Attributes:
        standing: The latest estimate that was accepted.
        history: The objective at the start and after each accepted estimate, and then padding.
        visits: The latest estimates, accepted or not, on a first axis.
        limit: The greatest length of a leap.
        lengths: The lengths of the latest leaps that succeeded.
        before_leap: The objective before the last leaps began.
        plain_steps_due: How many plain steps come before the next leap. The rule for stopping needs two.
        num_leaps: The leaps since the last plain step.
        num_refusals: How many of the latest leaps in a row were refused.
    """

    standing: Standing
    history: Array
    num_steps: Scalar
    num_passes: Scalar
    visits: Visit
    limit: Scalar
    lengths: Array
    before_leap: Scalar
    plain_steps_due: Scalar
    num_leaps: Scalar
    num_refusals: Scalar
    has_converged: Scalar
    is_in_trouble: Scalar


class Task(NamedTuple):
    """A run to iterate, and how far."""

    problem: Problem
    whole_pass: WholePass
    state: State
    objective: float
    statistics: Statistics
    modeless: tuple[Array, ...]
    limit: float  # This and the `lengths` are what its earlier leaps have learned.
    lengths: Array
    goal: Goal
    max_steps: int
    max_passes: float

    @property
    def is_small(self) -> bool:
        """Whether optimizing the loop's code would take longer than it saves."""
        return self.problem.is_small and self.whole_pass.cells <= _SMALL_CELLS


def iterated(task: Task) -> Progress:
    """Step and leap until the run converges, meets trouble, or is out of steps or passes."""

    def goes_on(progress: Progress) -> Array:
        has_room = (progress.num_steps < task.max_steps) & (progress.num_passes < task.max_passes)
        return has_room & ~progress.has_converged & ~progress.is_in_trouble

    return jax.lax.while_loop(goes_on, lambda progress: _advanced(task, progress), _beginning(task))


iterate = jit_either(jit_cold, jit_warm)(iterated)


def _beginning(task: Task) -> Progress:
    sums = flattened(task.statistics.sums)
    nowhere = Visit(sums, sums, sums)  # The first step replaces it.
    zero = jnp.zeros((), int)
    return Progress(
        standing=Standing(task.state, jnp.asarray(task.objective, float), nowhere, sums),
        history=jnp.full(MOST_STEPS + 1, task.objective, float),
        num_steps=zero,
        num_passes=zero,
        visits=jax.tree.map(lambda each: jnp.tile(each, (anderson.MEMORY, 1)), nowhere),
        limit=jnp.asarray(task.limit, float),
        lengths=task.lengths,
        before_leap=jnp.asarray(task.objective, float),
        plain_steps_due=zero + 2,
        num_leaps=zero,
        num_refusals=zero,
        has_converged=jnp.zeros((), bool),
        is_in_trouble=jnp.zeros((), bool),
    )


def _advanced(task: Task, old: Progress) -> Progress:
    """Make one pass, for a leap or for a plain step. They share their code, so that it is compiled only once."""
    here = old.standing
    leap_to, length = anderson.peak(old.visits, here.visit, old.limit)
    is_leap = (old.plain_steps_due == 0) & (length >= anderson.SHORTEST_LEAP)
    candidate, is_sound = _step_from(task, here.state, jnp.where(is_leap, leap_to, here.sums))
    gain = candidate.objective - here.objective
    allowed_fall = jnp.where(is_leap, 0.0, TINY_FALL * jnp.abs(here.objective))
    is_accepted = is_sound & (gain >= -allowed_fall)

    objective = jnp.where(is_accepted, jnp.maximum(candidate.objective, here.objective), here.objective)
    num_steps = old.num_steps + is_accepted
    new = old._replace(
        standing=_either(is_accepted, candidate._replace(objective=objective), here),
        history=jnp.asarray(old.history).at[num_steps].set(objective),
        num_steps=num_steps,
        num_passes=old.num_passes + 1,
        # Even a leap that was refused tells of the curvature.
        visits=_either(is_sound, _with_visit(old, candidate.visit), old.visits),
    )
    is_level = is_sound & (jnp.abs(gain) < task.goal.least_leap_gain)
    after_leap = _after_leap(task.goal, new, is_accepted, length, is_level)
    return _either(is_leap, after_leap, _after_plain_step(task.goal, new, is_accepted))


def _step_from(task: Task, state: State, flat_sums: Array) -> tuple[Standing, Array]:
    """An M-step from these sums and then a pass, and whether nothing about them needs a closer look."""
    statistics = task.statistics._replace(sums=shaped_like(flat_sums, task.statistics.sums))
    state, expected = bound.m_step(task.problem, state, statistics)
    log_likelihood, sums = task.whole_pass(expected.natural, task.statistics)
    objective = log_likelihood + expected.log_prior + expected.entropy
    found = flattened(sums)
    visit = Visit(flat_sums, flattened(expected.natural), found - flat_sums)

    flags: list[Any] = [jnp.isfinite(objective), precise_flag(expected)]
    flags += [(each.count >= 0).all() for each in statistics.sums]
    flags += [(now == before).all() for now, before in zip(expected.modeless, task.modeless, strict=True)]
    return Standing(state, objective, visit, found), jnp.stack(flags).all()


def _with_visit(progress: Progress, visit: Visit) -> Visit:
    """The visits, with this one in place of the oldest. The first of all takes every place."""

    def added(visits: Array, latest: Array) -> Array:
        return jnp.where(progress.num_passes == 0, latest, jnp.vstack([visits[1:], latest]))

    return jax.tree.map(added, progress.visits, visit)


def _after_leap(goal: Goal, progress: Progress, is_accepted: Array, length: Array, is_level: Array) -> Progress:
    """Adapt the limit, and go back to plain steps once the leaps fail or gain nothing."""
    num_refusals = jnp.where(is_accepted, 0, progress.num_refusals + 1)
    num_leaps = progress.num_leaps + 1
    is_last = is_level | (num_refusals >= anderson.MOST_REFUSALS) | (num_leaps >= anderson.MOST_LEAPS)
    # A trial is judged by its last leap, not by the whole series.
    before_last_leap = progress.history[jnp.maximum(progress.num_steps - 1, 0)]
    return progress._replace(
        limit=anderson.next_limit(progress.limit, is_accepted, length),
        lengths=jnp.where(is_accepted, jnp.append(progress.lengths[1:], length), progress.lengths),
        before_leap=jnp.where(goal.is_trial & is_accepted, before_last_leap, progress.before_leap),
        plain_steps_due=jnp.where(is_last, 2, 0),
        num_leaps=num_leaps,
        num_refusals=num_refusals,
    )


def _after_plain_step(goal: Goal, progress: Progress, is_accepted: Array) -> Progress:
    """Apply the rule for stopping, if this was the second plain step in a row."""
    is_second = progress.plain_steps_due == 1
    objectives = jax.lax.dynamic_slice(progress.history, [progress.num_steps - 2], [3])
    least_steps = jnp.maximum(goal.horizon, progress.lengths.max())
    is_near = gain_to_come(objectives, progress.before_leap, least_steps) < goal.tolerance
    zero = jnp.zeros_like(progress.num_leaps)
    return progress._replace(
        before_leap=jnp.where(is_second, progress.standing.objective, progress.before_leap),
        plain_steps_due=jnp.where(is_second, zero, 1),
        num_leaps=zero,
        num_refusals=zero,
        has_converged=is_accepted & is_second & is_near,
        is_in_trouble=~is_accepted,
    )


def _either(is_first: Any, first: T, second: T) -> T:
    """One of two trees of arrays. What they share is not copied."""
    return jax.tree.map(lambda one, other: one if one is other else jnp.where(is_first, one, other), first, second)
