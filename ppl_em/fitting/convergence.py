"""The loop that iterates a run: steps, leaps, and the rule for stopping."""

from dataclasses import replace

import numpy as np

from ppl_em.errors import quoted
from ppl_em.fitting.acceleration import accelerated
from ppl_em.fitting.funnels import watched
from ppl_em.fitting.history import History
from ppl_em.fitting.looping import can_loop, iterated_in_the_loop
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Estimate, Failed, Step, same_support
from ppl_em.fitting.stopping import TINY_FALL, Goal, gain_to_come
from ppl_em.graph.nodes import sources_of
from ppl_em.updates.bound import central_point

_WORST_FALL = 1e-7  # Rounding may explain a fall of this share of the objective's size plus the number of rows.
_TRICKLE = 8  # A run has converged if this many steps together gain far less than the objective's error.


def converged(run: Run, tolerance: float, max_steps: float = np.inf) -> Run:
    """Step and leap until the gain still to come is under `tolerance`, or the run is out of passes.

    A tolerance of 0 takes plain steps to the limit. A run with `max_steps` is a trial, and stops on weaker evidence.
    """
    if run.proven_tolerance <= tolerance:
        return run
    goal = Goal.of(tolerance, is_trial=max_steps < np.inf)
    last_step = len(run.history) + max_steps
    run = with_first_step(run, goal)
    if can_loop(run):
        run = iterated_in_the_loop(run, goal, last_step)
    return iterated_in_python(run, goal, last_step)


def with_first_step(run: Run, goal: Goal) -> Run:
    """The run with its stepper set for this goal, and with a first step if it has taken none."""
    stepper = replace(run.stepper, tolerance=goal.tolerance, is_careful=not goal.is_trial)
    run = replace(run, stepper=stepper, converged=False)
    return run if run.history else stepped(run)


def iterated_in_python(run: Run, goal: Goal, last_step: float) -> Run:
    """Step and leap from Python, until the run converges or its history has `last_step` entries."""
    tolerance, is_trial = goal.tolerance, goal.is_trial
    if run.converged:
        return run if is_trial else run.proven(tolerance)
    before_leap = run.objective
    while len(run.history) < last_step and run.passes_left > 0:
        if is_trial and len(run.history) > 1:  # A trial is judged by its last leap, not by the whole series.
            before_leap = max(before_leap, run.history.last(2)[0])
        once = stepped(run)
        if once.passes_left < 1:
            return once
        twice = stepped(once)
        trail = [run.estimate, once.estimate, twice.estimate]
        run = _watched_for_funnels(twice)
        if not tolerance or not all(_comparable(trail[0], later) for later in trail[1:]):
            continue
        least_steps = max(goal.horizon, *run.acceleration.lengths)
        objectives = np.array([estimate.objective for estimate in trail])
        is_near = gain_to_come(objectives, before_leap, least_steps) < tolerance
        if (is_near and run.stepper.settled) or _is_lost_in_noise(run):
            return replace(run, converged=True) if is_trial else run.proven(tolerance)
        before_leap = run.objective
        if run.stepper.can_leap:
            run = accelerated(run, trail, goal.least_leap_gain)
    return run


def stepped_while_gaining(run: Run, least_gain: float, max_steps: int) -> Run:
    """Take up to `max_steps` plain steps, and stop after one that gains less than `least_gain`."""
    run = replace(run, converged=False)
    for _ in range(max_steps):
        before = run.objective
        run = stepped(run)
        if run.objective - before < least_gain:
            break
    return run


def towards(run: Run, goal: float, tolerance: float, max_steps: int) -> Run:
    """Iterate until the objective passes `goal`, or its pace could not bring it there in the remaining steps."""
    if can_loop(run):  # All the steps take less time there than a few do here, so `goal` need not cut them short.
        return converged(run, tolerance, max_steps)
    run = converged(run, tolerance, max_steps=1)
    while run.objective <= goal and not run.converged:
        steps_left = max_steps - len(run.history)
        if steps_left <= 0:
            break
        run = converged(run, tolerance, max_steps=2)
        if run.objective + steps_left * run.pace(2) < goal:
            break
    return run


def stepped(run: Run) -> Run:
    """The run after one plain step, if it has a pass left. A step that would lower the objective is not taken."""
    if run.passes_left < 1:
        return run
    stepper, candidate = run.stepper.step(run.estimate, run.passes_left)
    if not same_support(candidate.modeless, run.estimate.modeless):
        run = replace(run, history=History())  # An emptied component takes its prior's term out of the objective.
    fall = run.objective - candidate.objective
    if not _can_explain(fall, run, candidate):
        raise Failed(_cause_of_a_fall(run))
    if fall > 0:
        kept = candidate if fall < TINY_FALL * abs(run.objective) else run.estimate
        candidate = kept._replace(objective=run.objective, num_passes=candidate.num_passes)
    return run.after(Step(stepper, candidate))


def _cause_of_a_fall(run: Run) -> str:
    """Why a step may have lowered the objective, with the remedy."""
    derivation = run.derivation
    flags = zip(derivation.problem.blocks, run.estimate.modeless, strict=True)
    emptied = [block.sites[0] for block, flagged in flags if flagged.any()]
    priors = [piece.log_prob for piece in derivation.program.priors if piece.site in emptied]
    if fitted := sources_of(priors).intersection(derivation.numerical_sites()):
        return (
            f"entries of {quoted(emptied)} went to an edge where their prior is infinite, which leaves no mode for"
            f" {quoted(fitted)}. Use VBEM or Gibbs, or give that prior known parameters"
        )
    return (
        "the objective fell, which only a loss of precision can cause. Look for a component that has"
        " collapsed, or nearly collinear columns, and give the scales a prior that keeps them from zero"
    )


def _can_explain(fall: float, run: Run, candidate: Estimate) -> bool:
    """Whether rounding, or the error that the structures state at the two estimates, accounts for a fall."""
    program = run.derivation.program
    unexplained = fall - _WORST_FALL * (abs(run.objective) + program.total_frequency)
    if not unexplained > program.allowed_error:
        return True
    points = [central_point(run.derivation, each.state) for each in (run.estimate, candidate)]
    errors = [accuracy.check(program, point).error for accuracy in program.accuracies for point in points]
    # A check measures the gap to a closer sum, which may itself be off by as much again.
    return unexplained <= 2 * sum(errors)


def _watched_for_funnels(run: Run) -> Run:
    sightings = watched(run.stepper.solver, run.estimate, run.sightings)
    return replace(run, sightings=sightings) if sightings else run


def _is_lost_in_noise(run: Run) -> bool:
    """Whether the gains are far under the objective's own error.

    A quadrature's gradient is not quite that of its value, so the last gains can trickle on for ever.
    """
    if len(run.history) <= _TRICKLE:
        return False
    recent_gain = run.objective - run.history.last(_TRICKLE + 1)[0]
    return recent_gain < run.derivation.program.allowed_error / 1000


def _comparable(first: Estimate, second: Estimate) -> bool:
    """Whether two estimates share their origins and their modeless entries, so that one can extrapolate from both."""
    origins = zip(first.statistics.origins, second.statistics.origins, strict=True)
    return same_support(first.modeless, second.modeless) and all(a is b for a, b in origins)
