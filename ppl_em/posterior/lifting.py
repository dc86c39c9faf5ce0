"""Lift a fit that ended below a smaller model's, by starting it from that one's responsibilities."""

import time
from dataclasses import replace

import numpy as np

from ppl_em.backend import blas
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.nested import from_smaller
from ppl_em.fitting.solving import solve
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.outcome import Outcome
from ppl_em.posterior.solved import Mode
from ppl_em.program.scoring import Scorer
from ppl_em.updates.bound import central_point


@blas.single_threaded()
def lifted(outcome: Outcome, smaller: Approximation, rng: np.random.Generator) -> Outcome | None:
    """A better outcome of the same model, or None if this start leads to none. It is checked as any fit is."""
    start = time.perf_counter()
    fitted, other = outcome.approximation, smaller.program
    is_free = fitted.settings.tol and not fitted.settings.init_params
    table = other.tables[other.main]
    has_room = table.num_reported <= fitted.program.tables[fitted.program.main].num_reported
    if not (isinstance(fitted, Mode) and is_free and has_room and other.is_in_memory and other.keeps_rows):
        return None
    shares = table.reported(smaller.responsibilities(other, Scorer(other))[other.main])
    solution = fitted.solution
    settings = replace(fitted.settings, batch_size=None, progress_bar=False)
    context = SearchContext.of(solution.derivation, settings, rng, lambda _: None)
    run = from_smaller(context, solution.state, solution.statistics, shares, float(fitted.history[-1]))
    if run is None:
        return None
    point = central_point(run.derivation, run.estimate.state)
    found = solve(fitted.program, (), replace(settings, init_params=point), rng)
    if found.was_interrupted:
        raise KeyboardInterrupt
    starts = (*(replace(each, agrees=False) for each in fitted.starts), *found.starts)
    better = Mode(replace(found, settings=fitted.settings, starts=starts))
    seconds = outcome.seconds + time.perf_counter() - start
    return Outcome(outcome.method, better, better.converged, seconds).warned_of_trouble()
