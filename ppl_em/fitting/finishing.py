"""From the starts to one result: settle the best few, try the moves, and finish the winner on all the rows."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np

from ppl_em.checks.witness import Witness
from ppl_em.fitting import cuts
from ppl_em.fitting.context import Arena
from ppl_em.fitting.jumps import MOST_SEARCHED, cross_jumps, cross_kinks, sites_at_jumps
from ppl_em.fitting.mending import Mender
from ppl_em.fitting.moves import is_exchangeable, prune, relabel, reseed
from ppl_em.fitting.optimality import BadGradient, Edges, examine
from ppl_em.fitting.plateaus import leave_plateaus
from ppl_em.fitting.restarts import BRIEF_STEPS, MOST_MOVES, Heats
from ppl_em.fitting.run import Run
from ppl_em.fitting.shortcut import hasten
from ppl_em.fitting.stepping import Failed, OutOfPasses
from ppl_em.fitting.survey import survey
from ppl_em.fitting.vanishing import slide
from ppl_em.graph.derivatives import Derivatives
from ppl_em.updates.bound import central_point
from ppl_em.updates.simplex_block import SimplexBlock

_AUDITIONS = 3
_MOST_TRADED = 5
_FINALISTS_STEPS = 3 * BRIEF_STEPS
_SAMPLING_ERROR = 0.01  # Of the difference between two fits, for each row. Seldom more, on a sample of 16,384.
_LEAST_GAIN = 1.0  # Of a move on all of many rows.

Move = Callable[[Run], bool]


class Finals:
    """A scout's runs are not examined: that is done under the user's own problem."""

    def __init__(self, arena: Arena, heats: Heats, witness: Witness, is_scout: bool = False) -> None:
        self.arena, self.heats, self.standings, self._witness = arena, heats, heats.standings, witness
        self._is_scout = is_scout
        self.edges: dict[Run, Edges] = {}
        self._bad_gradient: BadGradient | None = None
        self._has_other_derivatives = arena.derivation.program.derivatives < max(Derivatives)

    def winner(self, runs: list[Run]) -> Run | None:
        """None if they all fail."""
        arena = self.arena
        if arena.sample.e_step is arena.all_rows or (arena.is_given and not arena.settings.batch_size):
            finished = self._settled(runs, arena.tolerance(), np.inf)
        else:
            finished = self._on_all_rows(self.on_sample(runs))
        if not finished and self._bad_gradient and self._has_other_derivatives:
            raise self._bad_gradient
        return finished[0] if finished else None

    def on_sample(self, runs: list[Run]) -> list[Run]:
        """Those that could still win: by keeping their pace, or by the sample's error."""
        arena, sample = self.arena, self.arena.sample
        if not arena.settings.tol or (arena.settings.batch_size and sample.is_whole and self.heats.most_starts == 1):
            return runs
        goal = max((run.objective for run in runs), default=0.0) - arena.tolerance(_SAMPLING_ERROR)
        reach = {run: run.objective + _FINALISTS_STEPS * np.diff(run.history[-10:]).max(initial=0.0) for run in runs}
        near, far = ([run for run in runs if (sample.is_whole or reach[run] >= goal) == each] for each in (True, False))
        limits = max(self.heats.tolerance / 10, sample.error), _FINALISTS_STEPS
        return self._settled(near, *limits) or self._settled(far, *limits)

    def surviving(self, runs: list[Run], count: int, work: Callable[[Run], None]) -> list[Run]:
        """Do `work` on the best `count` distinct runs that survive it, and return those, the best first."""
        done: dict[Run, float] = {}  # With the objective that each had before.
        for run in sorted(runs, key=lambda run: -run.objective):
            objective = run.objective
            if twins := [other for other, before in done.items() if abs(objective - before) < self.heats.tolerance]:
                self.standings.follow(run, twins[0])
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
                self.standings.fail(run, str(failure))
                continue
            done[run] = objective
        return sorted(done, key=lambda run: self._unearned(run) - run.objective)

    def unsearched_jumps(self, run: Run) -> list[str]:
        return [] if self._can_cross_jumps or self.edges.get(run, Edges()).entries else sites_at_jumps(run)

    def _settled(self, runs: list[Run], tolerance: float, steps: float) -> list[Run]:
        """The finalists, of which only the first has all its digits."""
        moves: list[Move] = [relabel] if self._may_relabel else []
        polish: list[Move] = [*moves, slide] if self._may_vanish else moves
        brief = max(tolerance, self.heats.tolerance / 10), _FINALISTS_STEPS

        def improve(run: Run, last_moves: list[Move]) -> None:
            self.arena.solver.meter.allow(self.heats.work_for_moves)
            self._converge(run, polish + [functools.partial(self._alone, move) for move in last_moves], *brief)
            self._converge(run, polish, tolerance, steps)

        def crown(run: Run) -> None:
            last_moves = self._last_moves(run)
            if not ((last_moves or self._may_vanish) and run.attempt(lambda: improve(run, last_moves))):
                self._converge(run, moves, tolerance, steps)

        while finalists := runs:
            if len(runs) > 1:
                finalists = self.surviving(runs, self.heats.num_finalists, lambda r: self._converge(r, moves, *brief))
            for index, run in enumerate(finalists):
                if self.surviving([run], 1, crown):
                    return finalists[index:]
            runs = [run for run in runs if run in self.standings.distinct]
        return []

    def _last_moves(self, run: Run) -> list[Move]:
        """For the winner alone."""
        arena, derivation = self.arena, self.arena.derivation
        moves: list[Move] = []
        if not arena.settings.tol:
            return moves
        if derivation.numerical_sites() and not arena.settings.init_params:
            moves.append(leave_plateaus)
        has_weights = any(isinstance(block, SimplexBlock) and block.variational for block in derivation.problem.blocks)
        if has_weights and not (derivation.numerical_sites("rows") or arena.has_counts):
            moves.append(prune)
        if derivation.numerical_sites("statistics") and self._can_cross_jumps and not arena.settings.init_params:
            moves.append(cross_kinks)
        if self.heats.arena is not arena or not arena.can_mend:  # A scout has been mended already.
            return moves
        plain = Mender(arena.sample, (), arena.rng, self.heats.tolerance, self.standings.margin)
        if self._may_trade_places:
            moves.append(plain.trade_places)
        is_disputed = 2 * self.standings.num_agreeing() <= len(self.standings.runs)
        if arena.sample.part.rows.members and arena.sample.is_whole and is_disputed:
            moves.append(plain.move_units)
        if arena.sample.is_whole and (mender := self.heats.last_mender(run)):
            moves.append(mender)
        return moves

    def _alone(self, move: Move, run: Run) -> bool:
        """A move that the other starts do not get, so that they no longer agree with its result."""
        if has_moved := move(run):
            self.standings.set_apart(run)
        return has_moved

    def _on_all_rows(self, runs: list[Run]) -> list[Run]:
        """Compare the best on one pass, and finish only one."""

        def audition(run: Run) -> None:
            run.move_to(self.arena.all_rows)
            run.approach(np.inf, self.arena.settings.max_steps, 1)

        self.standings.freeze()
        return self.surviving(self.surviving(runs, _AUDITIONS, audition), 1, self._complete)

    def _complete(self, run: Run) -> None:
        arena, settings = self.arena, self.arena.settings
        polish: list[Move] = [slide] if self._may_vanish else []
        if settings.tol and not (arena.sample.is_whole or settings.batch_size):
            run.approach(np.inf, settings.max_steps, 1)  # The sample's parameters would misjudge the rows.
            sample, few_rows = survey(run, arena.sample)
            hasten(run, few_rows, arena.tolerance())
            mender = Mender(sample, (cuts.widest, cuts.farthest), arena.rng, self.heats.tolerance, _LEAST_GAIN)

            def mend() -> None:
                for _ in range(MOST_MOVES):
                    if run.is_out_of_passes or not self._alone(mender, run):
                        break
                    run.advance(self.heats.tolerance, settings.max_steps, BRIEF_STEPS)
                self._converge(run, polish, arena.tolerance(), np.inf)

            if arena.can_mend and run.attempt(mend):
                return
        self._converge(run, polish, arena.tolerance(), np.inf)

    def _converge(self, run: Run, moves: Sequence[Move], tolerance: float, steps: float) -> None:
        if not (steps < np.inf and run.converged and run.stepper.tolerance <= tolerance):
            run.advance(tolerance, self.arena.settings.max_steps, steps)
        self._move(run, moves, tolerance, steps)
        if self._is_scout:
            return
        self.edges[run] = self._examined(run)
        if not self.edges[run].entries and self._can_cross_jumps and sites_at_jumps(run):
            self._move(run, [cross_jumps], tolerance, steps)
            self.edges[run] = self._examined(run)

    def _examined(self, run: Run) -> Edges:
        """A quadrature with too few nodes has a gradient that is off too, and it will get more nodes or a warning."""
        program = self.arena.derivation.program
        try:
            return examine(run)
        except BadGradient as failure:
            point = central_point(self.arena.derivation, run.estimate.state)
            if failure.is_undefined or all(each.check(program, point).is_passed for each in program.accuracies):
                raise
            return Edges()

    def _move(self, run: Run, moves: Sequence[Move], tolerance: float, steps: float) -> None:
        with contextlib.suppress(OutOfPasses):
            while not run.is_out_of_passes and any(move(run) for move in (reseed, *moves)):
                run.advance(tolerance, self.arena.settings.max_steps, steps)

    @functools.cached_property
    def _may_relabel(self) -> bool:
        """With closed forms alone, `relabel` finds out as quickly by itself."""
        derivation = self.arena.derivation
        if derivation.numerical_sites("rows") or self.arena.has_counts:
            return False
        return not (derivation.numerical_sites() and self._is_exchangeable)

    @functools.cached_property
    def _may_trade_places(self) -> bool:
        """With no statistics to score, each order of the labels takes a trial."""
        derivation, is_few = self.arena.derivation, self.arena.sample.num_components <= _MOST_TRADED
        if not (is_few and derivation.numerical_sites("rows")) or derivation.program.is_ordered:
            return False
        return not self._is_exchangeable

    @functools.cached_property
    def _is_exchangeable(self) -> bool:
        """A trial point may saturate a link, and a start may have equal components. Either would hide the labels."""
        derivation = self.arena.derivation
        fitted = [central_point(run.stepper.solver.derivation, run.estimate.state) for run in self.standings.runs[:1]]
        return all(is_exchangeable(derivation, self._witness, point) for point in (derivation.point, *fitted))

    @property
    def _may_vanish(self) -> bool:
        settings = self.arena.settings
        return bool(self.arena.derivation.program.has_integrals and settings.tol and not settings.batch_size)

    @property
    def _can_cross_jumps(self) -> bool:
        """Under a Gaussian's fixed draws, a search would fit the gaps between those draws."""
        numerical = self.arena.derivation.problem.numerical
        is_few = numerical.coordinates.size <= MOST_SEARCHED
        return is_few and not (numerical.variational or self.arena.settings.batch_size)

    def _unearned(self, run: Run) -> float:
        return self.edges.get(run, Edges()).unearned
