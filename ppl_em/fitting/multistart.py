"""The search from end to end: restarts on the sample, a finish on all the rows, and the checks before and after."""

from collections.abc import Callable

from ppl_em.backend import concurrently
from ppl_em.checks.witness import Witness
from ppl_em.errors import FitError
from ppl_em.fitting.causes import causes
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.finishing import Finisher
from ppl_em.fitting.pilot import pilot_context, transfer_from_pilot
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.restarts import restarts_for
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Stepper
from ppl_em.fitting.verification import mismatched
from ppl_em.updates import bound


class Mismatch(Exception):
    """What was derived for these sites does not hold."""

    def __init__(self, sites: set[str]) -> None:
        self.sites = sites


class Search:
    """One search. It raises `Mismatch` or `BadGradient` where a search with another derivation might succeed."""

    def __init__(self, context: SearchContext, witness: Witness) -> None:
        self.context, self.witness = context, witness
        self.finisher = Finisher(context, restarts_for(context), witness)
        self.was_interrupted = False

    def best(self) -> Run:
        """Search for the best run, and verify it. Ctrl-C gives the best run so far."""
        try:
            best = self._from_pilot() or self._directly()
        except KeyboardInterrupt:
            alive = [run for run in self.finisher.outcomes.runs if run.latest_history]
            if not alive:
                raise
            best = self._best_so_far(alive)
        self._verify(best, is_result=True)
        return best

    def _directly(self) -> Run:
        """Search the user's own problem, with no pilot."""
        context, restarts = self.context, self.finisher.restarts
        *compile_m_step, compile_pass = self._compilations()

        def prepare() -> None:
            self.witness.prepare(context.derivation.point)
            compile_pass()

        concurrently(prepare, *compile_m_step, restarts.prepare)
        restarts.run_starts(on_first=self._verify)
        if winner := self.finisher.winner(restarts.outcomes.distinct):
            return winner
        raise FitError(" ".join([self._summary_of_failures(), *causes(context.derivation.program)]))

    def _summary_of_failures(self) -> str:
        failures = self.finisher.outcomes.failures
        reason, count = failures.most_common(1)[0]
        which = "The start failed" if failures.total() == 1 else f"All {failures.total()} starts failed; in {count}"
        return f"{which}, {reason}.".replace("failed, ", "failed: ")

    def _from_pilot(self) -> Run | None:
        """Search an easier problem, and finish its best run on the user's. Return None if there is none or it fails."""
        context, direct_finisher = self.context, self.finisher
        pilot = pilot_context(context)
        if pilot is None:
            return None
        restarts = restarts_for(pilot)
        pilot_finisher = Finisher(pilot, restarts, self.witness, is_pilot=True)
        self.finisher = Finisher(context, restarts, self.witness)
        # The user's problem compiles while the pilot's starts run.
        concurrently(lambda: restarts.run_starts(on_first=lambda _: None), *self._compilations())
        runs = pilot_finisher.on_sample(restarts.outcomes.distinct)
        restarts.outcomes.freeze()

        def continue_from_pilot(run: Run) -> None:
            self._take_over(run)
            self._verify(run)
            run.step_while_gaining(restarts.outcomes.margin, context.settings.max_steps, POLICY.steps_after_pilot)

        continued = self.finisher.surviving(runs, POLICY.pilot_runs_continued, continue_from_pilot)
        winner = self.finisher.winner(continued[:1])
        if not winner:
            self.finisher = direct_finisher
        return winner

    def _take_over(self, run: Run) -> None:
        stepper = Stepper(self.context.solver, self.context.sample.e_step, self.finisher.restarts.tolerance)
        transfer_from_pilot(run, stepper)

    def _best_so_far(self, alive: list[Run]) -> Run:
        furthest = [run for run in alive if run.history and run.stepper.e_step is self.context.all_rows]
        best = max(furthest or alive, key=lambda run: run.latest_history[-1])
        if best.stepper.solver is not self.context.solver:
            self._take_over(best)
        best.history = best.latest_history
        best.converged = False
        self.was_interrupted = True
        return best

    def _verify(self, run: Run, is_result: bool = False) -> None:
        context = self.context
        state, statistics = run.estimate.state, run.estimate.statistics
        if sites := mismatched(self.witness, context.solver, context.sample.e_step, state, statistics, is_result):
            raise Mismatch(sites)

    def _compilations(self) -> list[Callable[[], object]]:
        """A first call of each function of a step. The pass needs only the shapes of what the M-step would give it."""
        solver, e_step = self.context.solver, self.context.sample.e_step
        state = solver.point_mass(solver.derivation.point, solver.centre)
        blank = e_step.blank
        draws = solver.problem.numerical.no_gradient()
        return [
            lambda: solver.problem.blocks and bound.sweep(solver.problem, state, blank),
            lambda: bound.expectations(solver.problem, state, blank),
            lambda: [part.of_one_tile(e_step.operation, part.own(*blank, draws)) for part in e_step.parts],
        ]
