"""The search from end to end: heats on the sample, finals on all the rows, and the checks before and after."""

from collections.abc import Callable

from ppl_em.backend import concurrently
from ppl_em.checks.witness import Witness
from ppl_em.errors import FitError
from ppl_em.fitting.causes import causes
from ppl_em.fitting.context import Arena
from ppl_em.fitting.finishing import Finals
from ppl_em.fitting.restarts import heats_for
from ppl_em.fitting.run import Run
from ppl_em.fitting.scouting import hand_over, scouted
from ppl_em.fitting.stepping import Stepper
from ppl_em.fitting.verification import mismatched
from ppl_em.updates import bound

_SCOUTS_HEARD, _STEPS_HEARD = 2, 4


class Mismatch(Exception):
    """What was derived for these sites does not hold."""

    def __init__(self, sites: set[str]) -> None:
        self.sites = sites


class Search:
    """Raises `Mismatch` or `BadGradient` where a search with another derivation might succeed."""

    def __init__(self, arena: Arena, witness: Witness) -> None:
        self.arena, self.witness = arena, witness
        self.finals = Finals(arena, heats_for(arena), witness)
        self.was_interrupted = False

    def best(self) -> Run:
        """Ctrl-C gives the best run so far."""
        try:
            best = self._after_scouting() or self._directly()
        except KeyboardInterrupt:
            if not (alive := [run for run in self.finals.standings.runs if run.latest_history]):
                raise
            best = self._best_so_far(alive)
        self._verify(best, is_result=True)
        return best

    def _directly(self) -> Run:
        arena, heats = self.arena, self.finals.heats
        *of_m_step, of_pass = self._compilations()

        def prepare() -> None:
            self.witness.prepare(arena.derivation.point)
            of_pass()

        concurrently(prepare, *of_m_step, heats.prepare)
        heats.hold(on_first=self._verify)
        if winner := self.finals.winner(heats.standings.distinct):
            return winner
        failures = heats.standings.failures
        reason, count = failures.most_common(1)[0]
        which = "The start failed" if failures.total() == 1 else f"All {failures.total()} starts failed; in {count}"
        summary = f"{which}, {reason}.".replace("failed, ", "failed: ")
        raise FitError(" ".join([summary, *causes(arena.derivation.program)]))

    def _after_scouting(self) -> Run | None:
        """From the best runs of an easier problem, if there is one. This one compiles meanwhile."""
        arena, direct = self.arena, self.finals
        if (easier := scouted(arena)) is None:
            return None
        heats = heats_for(easier)
        scouts, self.finals = Finals(easier, heats, self.witness, is_scout=True), Finals(arena, heats, self.witness)
        concurrently(lambda: heats.hold(on_first=lambda _: None), *self._compilations())
        runs = scouts.on_sample(heats.standings.distinct)
        heats.standings.freeze()

        def hear(run: Run) -> None:
            self._take_over(run)
            self._verify(run)
            run.approach(heats.standings.margin, arena.settings.max_steps, _STEPS_HEARD)

        winner = self.finals.winner(self.finals.surviving(runs, _SCOUTS_HEARD, hear)[:1])
        self.finals = self.finals if winner else direct
        return winner

    def _take_over(self, run: Run) -> None:
        hand_over(run, Stepper(self.arena.solver, self.arena.sample.e_step, self.finals.heats.tolerance))

    def _best_so_far(self, alive: list[Run]) -> Run:
        furthest = [run for run in alive if run.history and run.stepper.e_step is self.arena.all_rows]
        best = max(furthest or alive, key=lambda run: run.latest_history[-1])
        if best.stepper.solver is not self.arena.solver:
            self._take_over(best)
        best.history, best.converged, self.was_interrupted = best.latest_history, False, True
        return best

    def _verify(self, run: Run, is_result: bool = False) -> None:
        arena, state, statistics = self.arena, run.estimate.state, run.estimate.statistics
        if sites := mismatched(self.witness, arena.solver, arena.sample.e_step, state, statistics, is_result):
            raise Mismatch(sites)

    def _compilations(self) -> list[Callable[[], object]]:
        """A first call of each function of a step. The pass needs only the shapes of what the M-step would give it."""
        solver, e_step = self.arena.solver, self.arena.sample.e_step
        state, blank = solver.point_mass(solver.derivation.point, solver.centre), e_step.blank
        draws = solver.problem.numerical.no_gradient()
        return [
            lambda: solver.problem.blocks and bound.sweep(solver.problem, state, blank),
            lambda: bound.expectations(solver.problem, state, blank),
            lambda: [part.of_one_tile(e_step.operation, part.own(*blank, draws)) for part in e_step.parts],
        ]
