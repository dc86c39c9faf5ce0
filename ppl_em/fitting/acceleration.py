"""Leap to where the recent estimates are heading. A leap is kept only if the objective is no lower.

Each function takes a `trail`, which holds an estimate and the two plain steps that followed it.
"""

from dataclasses import replace

import numpy as np

from ppl_em.fitting.anderson import LEAST_LIMIT, MOST_LEAPS, MOST_REFUSALS, SHORTEST_LEAP, shaped_like
from ppl_em.fitting.direct import climb_directly, suits_direct_climbing
from ppl_em.fitting.expansion import expanded
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Estimate
from ppl_em.updates.scale_block import ScaleBlock

_WORTHWHILE = 10  # Parameter expansion has paid if it gains this many times what a plain step did.
_SKIPPED_EXPANSIONS = 2  # After it has not paid, it is skipped this many times.
_CRAWLING_LEAP = 30  # Plain steps crawl if a leap that stands for this many of them has succeeded.
_PASSES_TO_SPARE = 500  # A direct climb counts as one pass, so it is not made under a tight `max_steps`.
_LONGEST_LOG_LEAP = 3.0  # One leap moves the logarithm of a scale by at most this much.


def accelerated(run: Run, trail: list[Estimate], least_gain: float) -> Run:
    """The run after the leaps that suit its model. They stop once one gains less than `least_gain`."""
    program = run.derivation.program
    if not any(table.has_hidden for table in program.tables):
        return _in_scales(run, trail)
    if program.has_integrals:
        run, has_paid = _by_expansion(run, trail, least_gain)
        if has_paid:
            return run
        if _crawls(run):
            run = replace(run, acceleration=run.acceleration._replace(has_climbed=True))
            if better := climb_directly(run):
                return better
    return _in_statistics(run, trail, least_gain)


def _crawls(run: Run) -> bool:
    """Whether a model with latents and no clusters converges so slowly that quasi-Newton steps would be quicker.

    Where the data pin the latents down, EM cannot trade them against the parameters. A run climbs directly only once.
    """
    acceleration = run.acceleration
    if acceleration.has_climbed or run.derivation.numerical_sites("rows") or run.passes_left < _PASSES_TO_SPARE:
        return False
    return max(acceleration.lengths) >= _CRAWLING_LEAP and suits_direct_climbing(run.derivation)


def _by_expansion(run: Run, trail: list[Estimate], least_gain: float) -> tuple[Run, bool]:
    """Leap by parameter expansion, and say whether that did far better than plain steps."""
    acceleration = run.acceleration
    if acceleration.expansions_to_skip:
        one_fewer = acceleration._replace(expansions_to_skip=acceleration.expansions_to_skip - 1)
        return replace(run, acceleration=one_fewer), False
    plain_gain = trail[-1].objective - trail[-2].objective
    for _ in range(MOST_LEAPS):
        before = run.objective
        statistics = expanded(run.derivation, run.estimate)
        candidate = None if statistics is None else run.leap_from(run.estimate, statistics)
        run = run.after_leap(candidate)
        if run.objective - before < max(least_gain, plain_gain):
            break
    if run.objective - trail[-1].objective > max(least_gain, _WORTHWHILE * plain_gain):
        return run, True
    return replace(run, acceleration=acceleration._replace(expansions_to_skip=_SKIPPED_EXPANSIONS)), False


def _in_statistics(run: Run, trail: list[Estimate], least_gain: float) -> Run:
    """Leap by Anderson's acceleration of the sums."""
    acceleration = run.acceleration
    if trail[0] is not acceleration.last:  # Something else has moved the run, so the earlier visits are stale.
        acceleration = acceleration._replace(visits=()).visiting(trail[0])
    acceleration = acceleration.visiting(*trail[1:])
    current = trail[-1]
    if len(acceleration.visits) < 2 or not current.fitted_to:
        return replace(run, acceleration=acceleration._replace(last=current))

    here = acceleration.visits[-1]
    num_refusals = 0
    for _ in range(MOST_LEAPS):
        flat_sums, length = acceleration.peak(here)
        if length < SHORTEST_LEAP:
            break
        candidate = _leap_to(flat_sums, run, current)
        is_accepted = run.accepts(candidate)
        run = run.after_leap(candidate)
        acceleration = acceleration.adapted(is_accepted, length)
        if candidate is None:
            if length <= LEAST_LIMIT:  # The next leap would be no shorter.
                break
            continue
        acceleration = acceleration.visiting(candidate)  # Even one that was refused tells of the curvature.
        change = abs(candidate.objective - current.objective)
        num_refusals = 0 if is_accepted else num_refusals + 1
        if is_accepted:
            current = candidate
            here = acceleration.visits[-1]
        if num_refusals == MOST_REFUSALS or change < least_gain:
            break
    return replace(run, acceleration=acceleration._replace(last=current))


def _leap_to(flat_sums: np.ndarray, run: Run, current: Estimate) -> Estimate | None:
    """A step from these sums, or None if they are not valid."""
    sums = shaped_like(flat_sums, current.statistics.sums)
    if not all((each.count >= 0).all() for each in sums):
        return None
    return run.leap_from(current, current.statistics._replace(sums=sums))


def _in_scales(run: Run, trail: list[Estimate]) -> Run:
    """Leap in the logarithms of the scales.

    With nothing hidden the statistics never move. Only the scales converge slowly, each at a rate of its own.
    """
    scales, length = _extrapolated_scales(run, trail)
    if length < SHORTEST_LEAP:
        return run
    state = run.estimate.state
    start = run.estimate._replace(state=state._replace(values=state.values | scales))
    candidate = run.leap_from(start, start.statistics)
    if candidate is None:
        return run
    if not run.accepts(candidate):  # A leap stirs up the fast directions, and one plain step calms them.
        run = run.after_leap(candidate)
        candidate = run.leap_from(candidate, candidate.statistics)
    acceleration = run.acceleration.adapted(run.accepts(candidate), length)
    return replace(run.after_leap(candidate), acceleration=acceleration)


def _extrapolated_scales(run: Run, trail: list[Estimate]) -> tuple[dict[str, np.ndarray], float]:
    """Where each scale is heading, by Aitken's rule, and the most plain steps that any would take to get there."""
    blocks = run.stepper.solver.problem.blocks
    sites = [block.sites[0] for block in blocks if isinstance(block, ScaleBlock) and not block.event]
    scales = {}
    longest = 0.0
    for site in sites:
        first, second, third = (np.log(np.asarray(estimate.state.values[site])) for estimate in trail)
        velocity = third - second
        second_difference = np.abs(third - 2 * second + first)
        lengths = np.minimum(np.abs(velocity) / np.maximum(second_difference, 1e-300), run.acceleration.limit)
        scales[site] = np.exp(third + np.clip(lengths * velocity, -_LONGEST_LOG_LEAP, _LONGEST_LOG_LEAP))
        longest = max(longest, float(lengths.max()))
    return scales, longest
