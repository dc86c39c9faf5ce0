"""Search other data as a fit searched its own, with the same starts and moves, for the likelihood at the optimum."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_em.backend import blas
from ppl_em.checks.witness import Witness
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.finishing import Finisher
from ppl_em.fitting.nested import from_smaller
from ppl_em.fitting.restarts import restarts_for
from ppl_em.fitting.run import Run
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.routes import route_of
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.resampling.refits import derived_like, with_same_updates


class Optimum(NamedTuple):
    """The log likelihood that a search reached, and the responsibilities there if it has them at hand."""

    log_likelihood: float
    shares: np.ndarray | None = None


class Searcher:
    """Searches programs that are like the `fitted` one. If they keep its graph, they share its updates."""

    def __init__(self, fitted: Approximation, keeps_graph: bool, num_searches: int) -> None:
        self._settings = replace(fitted.settings, batch_size=None, progress_bar=False)
        self._derivation = fitted.derivation
        self._keeps_graph = keeps_graph
        self._num_searches = num_searches

    @blas.single_threaded()
    def optimum(self, program: Program, rng: np.random.Generator, smaller: Optimum | None = None) -> Optimum | str:
        """The best optimum, or in words why there is none.

        If it is below that of a `smaller` model, the search starts again from that one's responsibilities. So those are
        returned only when no smaller model is given.
        """
        if self._derivation is None:
            return self._by_its_route(program, rng)
        same = with_same_updates(self._derivation, program) if self._keeps_graph else None
        derivation = same or derived_like(self._derivation, program)
        context = SearchContext.of(derivation, self._settings, rng, lambda _: None, self._num_searches)
        restarts = restarts_for(context)
        restarts.run_starts(on_first=lambda _: None)
        run = Finisher(context, restarts, Witness(program)).winner(restarts.outcomes.distinct)
        if run is None:
            return str(restarts.outcomes.failures[0])
        if smaller and smaller.shares is not None and _log_likelihood(run) < smaller.log_likelihood:
            estimate = run.estimate
            run = from_smaller(context, estimate.state, estimate.statistics, smaller.shares, run.objective) or run
        return Optimum(_log_likelihood(run), None if smaller else _shares(context, run))

    def _by_its_route(self, program: Program, rng: np.random.Generator) -> Optimum:
        found = route_of(program).by_em(self._settings, rng)
        if found.was_interrupted:
            raise KeyboardInterrupt
        return Optimum(log_likelihood_of(found))


def log_likelihood_of(fitted: Approximation) -> float:
    program = fitted.program
    if not program.priors:
        return float(fitted.history[-1])
    of_units = np.concatenate(fitted.log_likelihoods(program, Scorer(program)))
    return float(program.weights @ np.where(program.weights > 0, of_units, 0.0))


def _log_likelihood(run: Run) -> float:
    return run.objective - float(run.expected().log_prior)


def _shares(context: SearchContext, run: Run) -> np.ndarray:
    """The responsibilities in the main table."""
    program, e_step = context.derivation.program, context.all_rows
    table = program.tables[program.main]
    if table.num_components == 1:
        return np.ones((table.num_rows, 1))
    scores = e_step.scores(run.expected(), run.estimate.statistics.origins, e_step.shards)
    return table.reported(np.exp(scores[program.main][:, 1:]))
