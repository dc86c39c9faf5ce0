"""From the starts to one result: settle the best few, try the moves, and finish the winner on all the rows."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppl_em.checks.witness import Witness
from ppl_em.fitting import cuts
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.convergence import converged, stepped
from ppl_em.fitting.jumps import can_cross_jumps, cross_jumps, sites_at_jumps
from ppl_em.fitting.mending import Mender
from ppl_em.fitting.moves import reseed
from ppl_em.fitting.optimality import BadGradient, examine
from ppl_em.fitting.outcomes import StartOutcomes
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.records import Edges
from ppl_em.fitting.repertoire import Repertoire
from ppl_em.fitting.restarts import Restarts
from ppl_em.fitting.run import Move, Run
from ppl_em.fitting.shortcut import converged_on_few_rows
from ppl_em.fitting.stepping import Failed
from ppl_em.fitting.survey import survey
from ppl_em.graph.derivatives import Derivatives
from ppl_em.updates.bound import central_point


@dataclass(frozen=True, eq=False)
class Finisher:
    """Takes the starts' runs to one result. A pilot's runs are not examined until they are on the user's problem."""

    context: SearchContext
    restarts: Restarts
    witness: Witness
    is_pilot: bool = False

    def winner(self, runs: list[Run]) -> Run | None:
        """The best of these runs, finished on all the rows, or None if they all fail."""
        context = self.context
        has_given_start = context.is_given and not context.settings.batch_size
        if context.sample.e_step is context.all_rows or has_given_start:
            finished = self._settled(runs, context.tolerance(), np.inf)
        else:
            finished = self._best_on_all_rows(self.on_sample(runs))
        if finished:
            return finished[0]
        bad_gradients = [failure for failure in self._outcomes.failures if isinstance(failure, BadGradient)]
        if bad_gradients and self._has_other_derivatives:
            raise bad_gradients[-1]
        return None

    def on_sample(self, runs: list[Run]) -> list[Run]:
        """Settle the runs that could still win, by their pace or the sample's error, and return them best first."""
        context, sample = self.context, self.context.sample
        if not context.settings.tol:
            return runs
        if context.settings.batch_size and sample.is_whole and self.restarts.most_starts == 1:
            return runs
        steps = POLICY.finalist_steps
        best_objective = max((run.objective for run in runs), default=0.0)
        threshold = best_objective - context.tolerance(POLICY.sampling_error_per_row)

        def could_win(run: Run) -> bool:
            return sample.is_whole or run.objective + steps * run.pace(POLICY.pace_steps) >= threshold

        contenders = [run for run in runs if could_win(run)]
        others = [run for run in runs if not could_win(run)]
        tolerance = max(self._finalist_tolerance, sample.error)
        return self._settled(contenders, tolerance, steps) or self._settled(others, tolerance, steps)

    def surviving(self, runs: list[Run], count: int, work: Callable[[Run], Run]) -> list[Run]:
        """Do `work` on distinct runs, the best first, until `count` have survived it and are at no infinite edge.

        Survivors at such an edge are returned too, so there may be more than `count`. All are ranked by the objective
        less what their edges add to it. A run that is level with an earlier one is noted as its duplicate, and skipped.
        """
        done: list[tuple[Run, Run]] = []  # Each is a run before the work and after it.
        for run in sorted(runs, key=lambda run: -run.objective):
            twins = [after for before, after in done if abs(run.objective - before.objective) < self.restarts.tolerance]
            if twins:
                self._outcomes.follow(run, twins[0])
                continue
            # An infinite edge flatters a run, which must not take the place of one that might beat it.
            num_without_edges = sum(not after.edges.false_gain for _, after in done)
            if num_without_edges == count:
                continue
            try:
                done.append((run, self._outcomes.note(work(run))))
            except Failed as failure:
                if isinstance(failure, BadGradient) and failure.is_undefined and self._has_other_derivatives:
                    raise
                self._outcomes.fail(run.number, failure)
        return sorted((after for _, after in done), key=lambda run: run.edges.false_gain - run.objective)

    def _settled(self, runs: list[Run], tolerance: float, steps: float) -> list[Run]:
        """Settle the best runs and return them, the best first. Only the first is taken all the way to `tolerance`."""
        numbers = {run.number for run in runs}
        settle = functools.partial(self._briefly_converged, moves=self._moves.for_finalists, tolerance=tolerance)
        finish = functools.partial(self._polished, tolerance=tolerance, steps=steps)
        while runs:
            finalists = self.surviving(runs, self.restarts.num_finalists, settle) if len(runs) > 1 else runs
            for index, finalist in enumerate(finalists):
                if winner := self.surviving([finalist], 1, finish):
                    return winner + finalists[index + 1 :]
            # Every finalist has failed, so go on with the rest, including any that were stopped as their duplicates.
            runs = [run for run in self._outcomes.distinct if run.number in numbers]
        return []

    def _polished(self, run: Run, tolerance: float, steps: float) -> Run:
        """Make the winner's own moves and converge to `tolerance`. If that fails, converge without those moves."""
        last_moves = [_as_departure(move) for move in self._moves.for_winner(run)]
        polish = self._moves.for_finalists + self._moves.for_scales

        def improved(run: Run) -> Run:
            self.context.solver.meter.allow(self.restarts.work_for_moves)
            run = self._briefly_converged(run, polish + last_moves, tolerance)
            return self._converged(run, polish, tolerance, steps)

        if (last_moves or self._moves.for_scales) and (better := self._outcomes.attempt(improved, run)):
            return better
        return self._converged(run, self._moves.for_finalists, tolerance, steps)

    def _best_on_all_rows(self, runs: list[Run]) -> list[Run]:
        """Compare the best few runs by one step on all the rows, and finish the first that does not fail."""

        def after_one_pass(run: Run) -> Run:
            return stepped(run.continued_by(replace(run.stepper, e_step=self.context.all_rows)))

        self._outcomes.freeze()
        compared = self.surviving(runs, POLICY.runs_compared_on_all_rows, after_one_pass)
        return self.surviving(compared, 1, self._finished_on_all_rows)

    def _finished_on_all_rows(self, run: Run) -> Run:
        """The winner at convergence on all the rows, with a last mending if the starts saw only a sample."""
        context, settings = self.context, self.context.settings
        finish = functools.partial(
            self._converged, moves=self._moves.for_scales, tolerance=context.tolerance(), steps=np.inf
        )
        if context.sample.is_whole or settings.batch_size or not settings.tol:
            return finish(run)
        # The sample's parameters would misjudge the rows, so one more step comes before the survey.
        run = stepped(run)
        sample, few_rows = survey(run, context.sample)
        run = converged_on_few_rows(run, few_rows, context.tolerance())
        if not context.can_mend:
            return finish(run)
        ways_to_cut = cuts.widest, cuts.farthest
        mender = Mender(sample, ways_to_cut, context.rng, self.restarts.tolerance, POLICY.least_gain_on_all_rows)
        return self._outcomes.attempt(lambda run: finish(self._mended(run, mender)), run) or finish(run)

    def _mended(self, run: Run, mender: Mender) -> Run:
        """The run after all the splits and merges that gain, with a brief iteration after each."""
        for _ in range(POLICY.most_moves):
            better = mender(run)
            if better is None:
                break
            run = converged(better.departed(), self.restarts.tolerance, POLICY.brief_steps)
        return run

    def _briefly_converged(self, run: Run, moves: Sequence[Move], tolerance: float) -> Run:
        return self._converged(run, moves, max(tolerance, self._finalist_tolerance), POLICY.finalist_steps)

    def _converged(self, run: Run, moves: Sequence[Move], tolerance: float, steps: float) -> Run:
        """Iterate the run, make the moves until none gains, and examine where it ends."""
        is_trial = steps < np.inf
        is_close_enough = is_trial and run.converged and run.stepper.tolerance <= tolerance
        if not is_close_enough:
            run = converged(run, tolerance, steps)
        run = _moved(run, moves, tolerance, steps)
        if self.is_pilot:
            return run
        run = _examined(run)
        if not run.edges.entries and can_cross_jumps(self.context) and sites_at_jumps(run):
            run = _examined(_moved(run, [cross_jumps], tolerance, steps))
        return run

    @functools.cached_property
    def _moves(self) -> Repertoire:
        return Repertoire(self.context, self.restarts, self.witness)

    @property
    def _outcomes(self) -> StartOutcomes:
        return self.restarts.outcomes

    @property
    def _finalist_tolerance(self) -> float:
        return self.restarts.tolerance / POLICY.tightening

    @property
    def _has_other_derivatives(self) -> bool:
        """Whether another attempt could differentiate the model in another way."""
        return self.context.derivation.program.derivatives < max(Derivatives)


def _moved(run: Run, moves: Sequence[Move], tolerance: float, steps: float) -> Run:
    """Make the first move that gains and iterate from there, until none gains or the run is out of passes."""
    while run.passes_left > 0:
        results = (move(run) for move in (reseed, *moves))
        better = next(filter(None, results), None)
        if better is None:
            break
        run = converged(better, tolerance, steps)
    return run


def _as_departure(move: Move) -> Move:
    """Mark a move as one that the other starts do not get. If it succeeds, they cease to agree with the run."""

    def departure(run: Run) -> Run | None:
        better = move(run)
        return better.departed() if better else None

    return departure


def _examined(run: Run) -> Run:
    """The run with its edges. A wrong gradient is excused if some sum over hidden values fails its check.

    A quadrature with too few nodes has a gradient that is off too, and it will get more nodes or a warning.
    """
    program = run.derivation.program
    try:
        return replace(run, edges=examine(run))
    except BadGradient as failure:
        point = central_point(run.derivation, run.estimate.state)
        if failure.is_undefined or all(each.check(program, point).is_passed for each in program.accuracies):
            raise
        return replace(run, edges=Edges())
