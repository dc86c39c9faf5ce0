"""The search from end to end: restarts on the sample, a finish on all the rows, and the checks before and after."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ppl_em.backend import concurrently
from ppl_em.checks.witness import Witness
from ppl_em.errors import FitError
from ppl_em.fitting.causes import causes
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.convergence import stepped_while_gaining
from ppl_em.fitting.finishing import Finisher
from ppl_em.fitting.pilot import from_pilot, pilot_context
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.records import Start
from ppl_em.fitting.restarts import Restarts, restarts_for
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Failed
from ppl_em.fitting.verification import mismatched
from ppl_em.updates import bound


class Mismatch(Exception):
    """What was derived for these sites does not hold."""

    def __init__(self, sites: set[str]) -> None:
        self.sites = sites


class Found(NamedTuple):
    """The best run of a search, and how each start went."""

    run: Run
    starts: tuple[Start, ...]
    was_interrupted: bool


@dataclass(frozen=True, eq=False)
class Search:
    """One search. It raises `Mismatch` or `BadGradient` where a search with another derivation might succeed."""

    context: SearchContext
    witness: Witness

    def best(self) -> Found:
        """Search from a pilot if there is one, and otherwise or if that fails, search the user's own problem."""
        pilot = pilot_context(self.context)
        if pilot and (found := self._verified(self._from_pilot, restarts_for(pilot))):
            return found
        restarts = restarts_for(self.context)
        if found := self._verified(self._directly, restarts):
            return found
        summary = _summary_of(restarts.outcomes.failures)
        raise FitError(" ".join([summary, *causes(self.context.derivation.program)]))

    def _verified(self, search: Callable[[Restarts], Run | None], restarts: Restarts) -> Found | None:
        """The verified result of a search, or None if every start fails. Ctrl-C gives the best run so far."""
        was_interrupted = False
        try:
            winner = search(restarts)
        except KeyboardInterrupt:
            was_interrupted = True
            winner = self._best_so_far(restarts)
            if winner is None:
                raise
        if winner is None:
            return None
        self._verify(winner, is_result=True)
        return Found(winner, restarts.outcomes.record(winner), was_interrupted)

    def _directly(self, restarts: Restarts) -> Run | None:
        """Make the starts of the user's own problem, with no pilot, and finish the best."""
        if not self._is_small:
            self._prepare(restarts)
        restarts.run_starts(on_first=self._verify)
        return Finisher(self.context, restarts, self.witness).winner(restarts.outcomes.distinct)

    @property
    def _is_small(self) -> bool:
        """Whether NumPy is likely to run all the steps. Nothing is then compiled, and threads would only take turns."""
        context = self.context
        return context.solver.problem.is_small and all(part.is_light for part in context.sample.e_step.parts)

    def _prepare(self, restarts: Restarts) -> None:
        """Compile the steps side by side, and meanwhile find the first partition."""
        *compile_m_step, compile_pass = self._compilations()

        def prepare() -> None:
            self.witness.prepare(self.context.derivation.point)
            compile_pass()

        concurrently(prepare, *compile_m_step, restarts.prepare)

    def _from_pilot(self, restarts: Restarts) -> Run | None:
        """Make the starts of an easier problem, and finish the best on the user's."""
        outcomes = restarts.outcomes
        # The user's problem compiles while the pilot's starts run.
        concurrently(lambda: restarts.run_starts(on_first=lambda _: None), *self._compilations())
        runs = Finisher(restarts.context, restarts, self.witness, is_pilot=True).on_sample(outcomes.distinct)
        outcomes.freeze()

        def continued(run: Run) -> Run:
            run = from_pilot(run, self.context)
            self._verify(run)
            return stepped_while_gaining(run, outcomes.margin, POLICY.handover_steps)

        finisher = Finisher(self.context, restarts, self.witness)
        survivors = finisher.surviving(runs, POLICY.pilot_runs_continued, continued)
        return finisher.winner(survivors[:1])

    def _best_so_far(self, restarts: Restarts) -> Run | None:
        """The best run that has taken a step, on all the rows if any has got that far."""
        alive = [run for run in restarts.outcomes.runs if run.latest_history]
        if not alive:
            return None
        furthest = [run for run in alive if run.history and run.stepper.e_step is self.context.all_rows]
        best = max(furthest or alive, key=lambda run: run.latest_history.latest)
        if best.stepper.solver is not self.context.solver:
            best = from_pilot(best, self.context)
        return replace(best, history=best.latest_history, converged=False)

    def _verify(self, run: Run, is_result: bool = False) -> None:
        """Raise `Mismatch` unless what was derived matches the model at the run's estimate."""
        context = self.context
        state, statistics = run.estimate.state, run.estimate.statistics
        if sites := mismatched(self.witness, context.solver, context.sample.e_step, state, statistics, is_result):
            raise Mismatch(sites)

    def _compilations(self) -> list[Callable[[], object]]:
        """Calls that compile the sweep, the expectations and the pass, in that order.

        They can run at the same time, as the pass needs only the shapes of what the M-step would give it.
        """
        solver, e_step = self.context.solver, self.context.sample.e_step
        state = solver.point_mass(solver.derivation.point, solver.centre)
        blank = e_step.blank
        draws = solver.problem.numerical.no_gradient()
        return [
            lambda: solver.swept(state, blank),
            lambda: bound.expectations(solver.problem, state, blank),
            lambda: [part.of_one_tile(e_step.operation, part.own(*blank, draws)) for part in e_step.parts],
        ]


def _summary_of(failures: list[Failed]) -> str:
    """A sentence that gives the commonest reason."""
    reason, count = Counter(map(str, failures)).most_common(1)[0]
    if len(failures) == 1:
        return f"The start failed: {reason}."
    return f"All {len(failures)} starts failed; in {count}, {reason}."
