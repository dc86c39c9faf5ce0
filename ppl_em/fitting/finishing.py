"""From the starts to one result: settle the best few, try the moves, and finish the winner on all the rows."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np

from ppl_em.checks.witness import Witness
from ppl_em.fitting import cuts
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.jumps import MOST_SEARCHED, cross_jumps, cross_kinks, sites_at_jumps
from ppl_em.fitting.mending import Mender
from ppl_em.fitting.moves import is_exchangeable, prune, relabel, reseed
from ppl_em.fitting.optimality import BadGradient, Edges, examine
from ppl_em.fitting.plateaus import leave_plateaus
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.restarts import Restarts
from ppl_em.fitting.run import Run
from ppl_em.fitting.shortcut import converge_on_few_rows
from ppl_em.fitting.stepping import Failed, OutOfPasses
from ppl_em.fitting.survey import survey
from ppl_em.fitting.vanishing import search_weak_scales
from ppl_em.graph.derivatives import Derivatives
from ppl_em.updates.bound import central_point
from ppl_em.updates.simplex_block import SimplexBlock

Move = Callable[[Run], bool]


class Finisher:
    """Takes the starts' runs to one result. A pilot's runs are not examined until they are on the user's problem."""

    def __init__(self, context: SearchContext, restarts: Restarts, witness: Witness, is_pilot: bool = False) -> None:
        self.context = context
        self.restarts = restarts
        self.outcomes = restarts.outcomes
        self._witness = witness
        self._is_pilot = is_pilot
        self.edges: dict[Run, Edges] = {}
        self._bad_gradient: BadGradient | None = None
        self._has_other_derivatives = context.derivation.program.derivatives < max(Derivatives)

    def winner(self, runs: list[Run]) -> Run | None:
        """The best of these runs, finished on all the rows, or None if they all fail."""
        context = self.context
        if context.sample.e_step is context.all_rows or (context.is_given and not context.settings.batch_size):
            finished = self._settled(runs, context.tolerance(), np.inf)
        else:
            finished = self._on_all_rows(self.on_sample(runs))
        if not finished and self._bad_gradient and self._has_other_derivatives:
            raise self._bad_gradient
        return finished[0] if finished else None

    def on_sample(self, runs: list[Run]) -> list[Run]:
        """Settle the runs that could still win, by their pace or the sample's error, and return them best first."""
        context, sample = self.context, self.context.sample
        if not context.settings.tol:
            return runs
        if context.settings.batch_size and sample.is_whole and self.restarts.most_starts == 1:
            return runs
        best_objective = max((run.objective for run in runs), default=0.0)
        goal = best_objective - context.tolerance(POLICY.sampling_error_per_row)
        near, far = [], []
        for run in runs:
            pace = np.diff(run.history[-POLICY.pace_window :]).max(initial=0.0)
            reach = run.objective + POLICY.finalist_steps * pace
            if sample.is_whole or reach >= goal:
                near.append(run)
            else:
                far.append(run)
        tolerance = max(self.restarts.tolerance / POLICY.finalist_tightening, sample.error)
        steps = POLICY.finalist_steps
        return self._settled(near, tolerance, steps) or self._settled(far, tolerance, steps)

    def surviving(self, runs: list[Run], count: int, work: Callable[[Run], None]) -> list[Run]:
        """Do `work` on the best `count` distinct runs that survive it, and return those, the best first."""
        done: dict[Run, float] = {}  # Each run is kept with the objective that it had before the work.
        for run in sorted(runs, key=lambda run: -run.objective):
            objective = run.objective
            twins = [other for other, before in done.items() if abs(objective - before) < self.restarts.tolerance]
            if twins:
                self.outcomes.follow(run, twins[0])
            # An infinite edge flatters a run, which must not take the place of one that might beat it.
            if twins or sum(not self._unearned(other) for other in done) == count:
                continue
            try:
                work(run)
            except Failed as failure:
                if isinstance(failure, BadGradient):
                    self._bad_gradient = failure
                    if failure.is_undefined and self._has_other_derivatives:
                        raise
                self.outcomes.fail(run, str(failure))
                continue
            done[run] = objective
        return sorted(done, key=lambda run: self._unearned(run) - run.objective)

    def unsearched_jumps(self, run: Run) -> list[str]:
        """The sites that ended at a jump in the density, if no search without gradients was made across it."""
        if self._can_cross_jumps or self.edges.get(run, Edges()).entries:
            return []
        return sites_at_jumps(run)

    def _settled(self, runs: list[Run], tolerance: float, steps: float) -> list[Run]:
        """Settle the best runs and return them, the best first. Only the first is taken all the way to `tolerance`."""
        moves: list[Move] = [relabel] if self._may_relabel else []
        polish: list[Move] = [*moves, search_weak_scales] if self._may_vanish else moves
        brief_tolerance = max(tolerance, self.restarts.tolerance / POLICY.finalist_tightening)

        def settle(run: Run) -> None:
            self._converge(run, moves, brief_tolerance, POLICY.finalist_steps)

        def improve(run: Run, last_moves: list[Move]) -> None:
            self.context.solver.meter.allow(self.restarts.work_for_moves)
            all_moves = polish + [functools.partial(self._move_apart, move) for move in last_moves]
            self._converge(run, all_moves, brief_tolerance, POLICY.finalist_steps)
            self._converge(run, polish, tolerance, steps)

        def finish(run: Run) -> None:
            last_moves = self._last_moves(run)
            if (last_moves or self._may_vanish) and run.attempt(lambda: improve(run, last_moves)):
                return
            self._converge(run, moves, tolerance, steps)

        while runs:
            finalists = self.surviving(runs, self.restarts.num_finalists, settle) if len(runs) > 1 else runs
            for index, run in enumerate(finalists):
                if self.surviving([run], 1, finish):
                    return finalists[index:]
            runs = [run for run in runs if run in self.outcomes.distinct]
        return []

    def _last_moves(self, run: Run) -> list[Move]:
        """The moves that only the winner gets."""
        context, derivation = self.context, self.context.derivation
        moves: list[Move] = []
        if not context.settings.tol:
            return moves
        if derivation.numerical_sites() and not context.settings.init_params:
            moves.append(leave_plateaus)
        has_weights = any(isinstance(block, SimplexBlock) and block.variational for block in derivation.problem.blocks)
        if has_weights and not (derivation.numerical_sites("rows") or context.has_counts):
            moves.append(prune)
        if derivation.numerical_sites("statistics") and self._can_cross_jumps and not context.settings.init_params:
            moves.append(cross_kinks)
        if self.restarts.context is not context or not context.can_mend:  # A pilot has been mended already.
            return moves
        plain = Mender(context.sample, (), context.rng, self.restarts.tolerance, self.outcomes.margin)
        if self._may_swap_labels:
            moves.append(plain.swap_labels)
        is_disputed = 2 * self.outcomes.num_agreeing() <= len(self.outcomes.runs)
        if context.sample.part.rows.members and context.sample.is_whole and is_disputed:
            moves.append(plain.move_units)
        if context.sample.is_whole and (mender := self.restarts.last_mender(run)):
            moves.append(mender)
        return moves

    def _move_apart(self, move: Move, run: Run) -> bool:
        """Make a move that the other starts do not get. If it succeeds, they cease to agree with this run."""
        if has_moved := move(run):
            self.outcomes.set_apart(run)
        return has_moved

    def _on_all_rows(self, runs: list[Run]) -> list[Run]:
        """Compare the best on one pass, and finish only one."""

        def step_on_all_rows(run: Run) -> None:
            run.move_to(self.context.all_rows)
            run.step_while_gaining(np.inf, self.context.settings.max_steps, 1)

        self.outcomes.freeze()
        compared = self.surviving(runs, POLICY.runs_compared_on_all_rows, step_on_all_rows)
        return self.surviving(compared, 1, self._complete)

    def _complete(self, run: Run) -> None:
        """Take the winner to convergence on all the rows, with a last mending if the starts saw only a sample."""
        context, settings = self.context, self.context.settings
        polish: list[Move] = [search_weak_scales] if self._may_vanish else []
        if settings.tol and not (context.sample.is_whole or settings.batch_size):
            # The sample's parameters would misjudge the rows, so one more step comes before the survey.
            run.step_while_gaining(np.inf, settings.max_steps, 1)
            sample, few_rows = survey(run, context.sample)
            converge_on_few_rows(run, few_rows, context.tolerance())
            mender = Mender(
                sample,
                (cuts.widest, cuts.farthest),
                context.rng,
                self.restarts.tolerance,
                POLICY.least_gain_on_all_rows,
            )

            def mend() -> None:
                for _ in range(POLICY.most_moves):
                    if run.is_out_of_passes or not self._move_apart(mender, run):
                        break
                    run.iterate_to_convergence(self.restarts.tolerance, settings.max_steps, POLICY.brief_steps)
                self._converge(run, polish, context.tolerance(), np.inf)

            if context.can_mend and run.attempt(mend):
                return
        self._converge(run, polish, context.tolerance(), np.inf)

    def _converge(self, run: Run, moves: Sequence[Move], tolerance: float, steps: float) -> None:
        """Iterate the run, make the moves until none gains, and examine where it ends."""
        is_trial = steps < np.inf
        if not (is_trial and run.converged and run.stepper.tolerance <= tolerance):
            run.iterate_to_convergence(tolerance, self.context.settings.max_steps, steps)
        self._move(run, moves, tolerance, steps)
        if self._is_pilot:
            return
        self.edges[run] = self._examined(run)
        if not self.edges[run].entries and self._can_cross_jumps and sites_at_jumps(run):
            self._move(run, [cross_jumps], tolerance, steps)
            self.edges[run] = self._examined(run)

    def _examined(self, run: Run) -> Edges:
        """Examine the run, and excuse a wrong gradient if some sum over hidden values fails its check.

        A quadrature with too few nodes has a gradient that is off too, and it will get more nodes or a warning.
        """
        program = self.context.derivation.program
        try:
            return examine(run)
        except BadGradient as failure:
            point = central_point(self.context.derivation, run.estimate.state)
            if failure.is_undefined or all(each.check(program, point).is_passed for each in program.accuracies):
                raise
            return Edges()

    def _move(self, run: Run, moves: Sequence[Move], tolerance: float, steps: float) -> None:
        with contextlib.suppress(OutOfPasses):
            while not run.is_out_of_passes and any(move(run) for move in (reseed, *moves)):
                run.iterate_to_convergence(tolerance, self.context.settings.max_steps, steps)

    @functools.cached_property
    def _may_relabel(self) -> bool:
        """Whether to try `relabel`. With closed forms alone, it is as quick as a test of exchangeability."""
        derivation = self.context.derivation
        if derivation.numerical_sites("rows") or self.context.has_counts:
            return False
        return not (derivation.numerical_sites() and self._is_exchangeable)

    @functools.cached_property
    def _may_swap_labels(self) -> bool:
        """Whether to swap labels by trials, which is the only way where there are no statistics to score."""
        derivation = self.context.derivation
        is_few = self.context.sample.num_components <= POLICY.most_components_to_swap
        if not (is_few and derivation.numerical_sites("rows")) or derivation.program.is_ordered:
            return False
        return not self._is_exchangeable

    @functools.cached_property
    def _is_exchangeable(self) -> bool:
        """Whether the labels make no difference to the density, both at the trial point and at the first run's.

        A trial point may saturate a link, and a start may have equal components. Either would hide the labels.
        """
        derivation = self.context.derivation
        fitted = [central_point(run.stepper.solver.derivation, run.estimate.state) for run in self.outcomes.runs[:1]]
        return all(is_exchangeable(derivation, self._witness, point) for point in (derivation.point, *fitted))

    @property
    def _may_vanish(self) -> bool:
        settings = self.context.settings
        return bool(self.context.derivation.program.has_integrals and settings.tol and not settings.batch_size)

    @property
    def _can_cross_jumps(self) -> bool:
        """Whether to search without gradients. Under a Gaussian's fixed draws, that would fit the gaps between them."""
        numerical = self.context.derivation.problem.numerical
        is_few = numerical.coordinates.size <= MOST_SEARCHED
        return is_few and not (numerical.variational or self.context.settings.batch_size)

    def _unearned(self, run: Run) -> float:
        return self.edges.get(run, Edges()).unearned
