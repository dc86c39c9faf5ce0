"""Make starts for the blends and the topics until two agree, and finish the best."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppl_em.backend import blas, progress
from ppl_em.fitting.blends.ascent import Run, ascending
from ppl_em.fitting.blends.batches import swept
from ppl_em.fitting.blends.problem import Priors, Problem, State
from ppl_em.fitting.blends.starting import Starter
from ppl_em.fitting.records import Settings, Start

# The tolerance is this many times `tol`, times the number of unknowns. By default the estimates are then within about
# 0.005 standard deviations of the optimum. A tolerance for each row would be far less, and take thousands of steps.
_TOLERANCE_FACTOR = 1000
_ROUGHER = 10  # Starts are compared once they meet a tolerance that is so many times as wide.
_MOST_STARTS = 6
_MOST_SMOOTH_PASSES = 200
_WORK_FOR_STARTS = 2**20  # By default, there are as many starts as fit in so many nonzero counts x topics.
_SAME_TOPIC = 0.95  # Two starts agree if their topics can be paired so that each pair's `likeness` is above this.


class Found(NamedTuple):
    run: Run
    starts: tuple[Start, ...]
    was_interrupted: bool = False


@blas.single_threaded()
def search(problem: Problem, priors: Priors, settings: Settings, rng: np.random.Generator) -> Found:
    """Raise `KeyboardInterrupt` only if that comes before any start has an objective."""
    with progress("Fitting", "steps", None, settings.progress_bar) as advance:
        runs: list[Run] = []
        was_interrupted = True
        with contextlib.suppress(KeyboardInterrupt):
            _make_runs(runs, problem, Starter(problem, priors, settings.init_params, rng, advance), settings, advance)
            was_interrupted = False
    if not runs:
        raise KeyboardInterrupt
    best = max(runs, key=_objective)
    starts = tuple(Start(np.array(run.history), _agree(problem, run, best)) for run in runs)
    return Found(best._replace(converged=best.converged and not was_interrupted), starts, was_interrupted)


def _make_runs(runs: list[Run], problem: Problem, starter: Starter, settings: Settings, advance: Callable) -> None:
    """Fill `runs`, which always holds each start's latest state, so that Ctrl-C loses nothing."""

    def ascend(index: int, tolerance: float) -> None:
        for run in ascending(problem, runs[index], tolerance, settings.max_steps):
            runs[index] = run
            advance(1, f"objective {run.here.objective:.8g}")

    blending = problem.blending
    num_unknowns = (len(blending.corpus) + blending.topics.length) * blending.num_topics
    tolerance = settings.tol * _TOLERANCE_FACTOR * num_unknowns
    most = _most_starts(problem, starter, settings)
    for index in range(most):
        runs.append(Run.of(problem, _first_state(problem, starter, settings, index, _ROUGHER * tolerance)))
        if most > 1:
            ascend(index, _ROUGHER * tolerance)
            best = max(runs, key=_objective)
            if not settings.num_starts and sum(_agree(problem, run, best) for run in runs) > 1:
                break
    ascend(max(range(len(runs)), key=lambda index: _objective(runs[index])), tolerance)


def _first_state(problem: Problem, starter: Starter, settings: Settings, index: int, tolerance: float) -> State:
    state = starter.state(index)
    if starter.is_unsettled and not any(family.is_point for family in problem.families):
        # Mean-field steps would soon shut out each small share of a blend, so the topics first settle without them.
        smooth, start = problem.by_means(state)
        for run in ascending(smooth, Run.of(smooth, start), tolerance, _MOST_SMOOTH_PASSES):
            state = run.here.state._replace(priors=state.priors)
            starter.on_step()
    return swept(problem, state, settings.batch_size, starter.rng) if settings.batch_size else state


def _most_starts(problem: Problem, starter: Starter, settings: Settings) -> int:
    if starter.is_given:
        return 1
    if settings.num_starts:
        return settings.num_starts
    work = problem.blending.corpus.census.sizes.sum() * problem.blending.num_topics
    fewest = 2 if starter.has_seeded_prior else 1
    return int(np.clip(_WORK_FOR_STARTS // (work + 1), fewest, _MOST_STARTS))


def _objective(run: Run) -> float:
    return run.here.objective


def _agree(problem: Problem, first: Run, second: Run) -> bool:
    if first is second:
        return True
    one, other = (problem.of_topics.mean(run.here.state.topics) for run in (first, second))
    likenesses = likeness(one, other)
    return bool(likenesses[linear_sum_assignment(likenesses, maximize=True)].min() > _SAME_TOPIC)


def likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How alike each topic in one arranged array is to each in another, from -1 to 1.

    It is the cosine between their departures from the average topic, after square roots have evened out the noise.
    """
    if first.shape[1] == 1:
        return np.ones((1, 1))
    roots = [np.sqrt(each / each.sum(0)) for each in (first, second)]
    one, other = (each - roots[0].mean(1, keepdims=True) for each in roots)
    lengths = np.outer(np.linalg.norm(one, axis=0), np.linalg.norm(other, axis=0))
    return np.asarray(one.T @ other / np.maximum(lengths, np.finfo(float).tiny))
