"""Fit the parameters to rows whose labels are given, as at a start or after a split."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppl_em.backend import Array
from ppl_em.fitting.solver import Solver
from ppl_em.fitting.stepping import Estimate, Step, Stepper
from ppl_em.rows.shards import Shards
from ppl_em.updates.bound import State, Statistics

_MOST_SETTLING_SWEEPS = 50  # Hyperparameters get at most this many sweeps before the first E-step.
_SETTLED_SHARE = 0.01  # They have settled once a sweep changes each by less than this share.
_ROUGHNESS = 1e4  # Labels are only a guess, so a fit to them has this many times the usual tolerance.
_MOST_ROUNDS = 3  # The two kinds of numerical site take turns at most this many times.


def fitted_afresh(stepper: Stepper, state: State, labelled: list[Shards], seeded: Sequence[list[Shards]] = ()) -> Step:
    """Fit to the labelled shards, from a state that knows nothing of the rows.

    If the model has continuous latents, `seeded` holds the shards for each guess at them. Those are fitted first.
    """
    first, *others = *seeded, labelled
    estimate = stepper.look(state, stepper.e_step.blank, first)
    estimate = estimate._replace(state=with_hyperparameters_settled(stepper.solver, state, estimate.statistics))
    for shards, following in zip(seeded, others, strict=True):
        found = stepper.precise_m_step(estimate, shards, sweeps=3, iterations=30)
        estimate = stepper.look(found.state, found.statistics, following)
    return _fitted_roughly(stepper, estimate, labelled, sweeps=3)


def refitted(stepper: Stepper, estimate: Estimate, labelled: list[Shards]) -> Step:
    """Fit from an estimate that suits most of the labels already."""
    return _fitted_roughly(stepper, stepper.look(estimate.state, estimate.statistics, labelled), labelled, sweeps=1)


def quickly_fitted(stepper: Stepper, state: State, statistics: Statistics, labelled: list[Shards]) -> State:
    """One M-step on the statistics of some labels. The state that it gives may not be valid."""
    state = stepper.m_step(state, statistics).state
    if "rows" not in stepper.ascents:
        return state
    return stepper.climb_rows(stepper.look(state, statistics, labelled), labelled, iterations=8).estimate.state


def with_hyperparameters_settled(solver: Solver, state: State, statistics: Statistics) -> State:
    """Sweep until the hyperparameters settle, which takes no pass.

    A shared scale starts in arbitrary units, and would blur the first E-step.
    """
    derivation = solver.derivation
    sites = [name for name in derivation.program.hyperparameters if name in derivation.block_sites]
    if not sites:
        return state
    for _ in range(_MOST_SETTLING_SWEEPS):
        swept = solver.swept(state, statistics)
        if not all(np.isfinite(value).all() for value in swept.values.values()):
            break
        has_settled = all(_is_near(swept.values[name], state.values[name]) for name in sites)
        state = swept
        if has_settled:
            break
    return state


def _is_near(new: Array, old: Array) -> bool:
    return bool(np.linalg.norm(np.subtract(new, old)) <= _SETTLED_SHARE * np.linalg.norm(new))


def _fitted_roughly(stepper: Stepper, estimate: Estimate, labelled: list[Shards], sweeps: int) -> Step:
    """Fit to the labels at a loose tolerance. The M-step and the climb in any "rows" sites take turns."""
    rough = replace(stepper, tolerance=_ROUGHNESS * stepper.tolerance, is_careful=False)
    has_rows_sites = "rows" in rough.ascents
    if has_rows_sites:  # Far from its new rows, a heavy tail is much flatter than was measured.
        rough = rough.with_ascent("rows", replace(rough.ascents["rows"], is_stale=True))
    for _ in range(_MOST_ROUNDS):
        rough, state, _, statistics = rough.precise_m_step(estimate, labelled, sweeps, iterations=30)
        if has_rows_sites:
            rough, estimate = rough.climb_rows(rough.look(state, statistics, labelled), labelled, iterations=20)
        else:
            estimate = estimate._replace(state=state, statistics=statistics)
        if rough.settled:
            break
    return Step(replace(rough, tolerance=stepper.tolerance), estimate)
