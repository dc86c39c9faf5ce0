"""Make several starts, run each briefly, and finish the best."""

import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ppl_em.backend import HostArrays, concurrently, to_numpy
from ppl_em.derive.derivation import Derivation
from ppl_em.derive.gaussian_block import GaussianBlock
from ppl_em.derive.natural_block import NaturalBlock
from ppl_em.derive.scale_block import ScaleBlock
from ppl_em.derive.simplex_block import SimplexBlock
from ppl_em.errors import FitError
from ppl_em.estep.e_step import EStep
from ppl_em.graph.derivatives import Derivatives
from ppl_em.graph.nodes import fold
from ppl_em.loop.incremental import IncrementalStepper
from ppl_em.loop.jumps import MOST_SEARCHED, cross_jumps, sites_at_jumps
from ppl_em.loop.optimality import BadGradient, Edges, examine
from ppl_em.loop.run import Run
from ppl_em.loop.stepping import Failed, OutOfPasses, Solver, Stepper
from ppl_em.mstep import bound
from ppl_em.mstep.bound import State
from ppl_em.program.coordinates import constrain_each, unconstrain
from ppl_em.rows.shards import Shards
from ppl_em.search.causes import causes
from ppl_em.search.moves import prune, relabel, reseed
from ppl_em.search.partitions import NUM_KINDS, Partitions
from ppl_em.search.records import Settings, Start
from ppl_em.search.verification import mismatched
from ppl_em.tracing.sites import Kind
from ppl_em.witness.witnessing import Witness

_MANY_ROWS = 4096
_BRIEF_STEPS = 30
_BRIEF_TOLERANCE = 1e-5
_FINALISTS = 4
_SAMPLING_ERROR = 0.01  # Of the difference between two fits, for each row. Seldom more, on a sample of 16,384.
_JITTERS = (0.01, 0.3, 0.05, 1.0)
_WIDER_JITTERS = np.geomspace(0.3, 10, 60)


class Mismatch(Exception):
    """What was derived for these sites does not hold."""

    def __init__(self, sites: set[str]) -> None:
        self.sites = sites


class Search:
    """Raises `Mismatch` or `BadGradient` where a search with another derivation might succeed."""

    def __init__(
        self,
        derivation: Derivation,
        witness: Witness,
        settings: Settings,
        rng: np.random.Generator,
        on_step: Callable[[float], None],
    ) -> None:
        self.solver, self.settings, self.rng, self.on_step = Solver.of(derivation), settings, rng, on_step
        self.witness, self.tables = witness, derivation.program.tables
        # Batches are shuffled, as rows often come sorted.
        order = [rng.permutation(table.num_rows) for table in self.tables] if settings.batch_size else None
        self.all_rows = EStep(derivation, settings.operation, order, settings.batch_size)
        self.chosen = [np.concatenate([table.sample, table.outliers]) for table in self.tables]
        self.is_sampled = not all(table.rows.are_all(table.sample) for table in self.tables)
        self.sample = EStep(derivation, settings.operation, self.chosen) if self.is_sampled or order else self.all_rows
        self._left_open = set(derivation.updates) - set(settings.init_params)
        self.is_given = bool(settings.init_params) and self._left_open <= set(derivation.program.hyperparameters)
        self.tolerance = settings.tol * derivation.program.total_frequency
        self.brief_tolerance = settings.tol and max(settings.tol, _BRIEF_TOLERANCE) * derivation.program.total_frequency
        self.failures: Counter[str] = Counter()
        self.starts: tuple[Start, ...] = ()
        self.was_interrupted = False
        self.edges: dict[Run, Edges] = {}
        self._bad_gradient: BadGradient | None = None
        self._has_other_derivatives = derivation.program.derivatives < max(Derivatives)
        self._failed: set[Run] = set()
        self._leaders: dict[Run, Run] = {}  # For a run that was dropped as a duplicate, the one that went on.

    @property
    def num_starts(self) -> int:
        derivation = self.solver.derivation
        if self.is_given:
            return 1
        if self.settings.num_starts is not None:
            return self.settings.num_starts
        is_numerical = bool(derivation.numerical_sites())
        if all(table.num_components == 1 for table in self.tables):
            return 8 if is_numerical else 1
        return 12 if is_numerical or self.is_sampled else 24

    @property
    def _is_final(self) -> bool:
        """Whether the starts run on all the rows."""
        return self.sample is self.all_rows or (self.is_given and not self.settings.batch_size)

    def best(self) -> Run:
        """Ctrl-C gives the best run so far."""
        runs: list[Run] = []
        try:
            best = self._search(runs)
        except KeyboardInterrupt:
            if not (alive := [run for run in runs if run.latest_history and run not in self._failed]):
                raise
            best = self._best_so_far(alive)
        self._verify(best, is_result=True)
        return best

    def _verify(self, run: Run, is_result: bool) -> None:
        state, statistics = run.estimate.state, run.estimate.statistics
        if sites := mismatched(self.witness, self.solver, self.sample, state, statistics, is_result):
            raise Mismatch(sites)

    def _best_so_far(self, alive: list[Run]) -> Run:
        furthest = [run for run in alive if run.history and run.stepper.e_step is self.all_rows]
        best = max(furthest or alive, key=lambda run: run.latest_history[-1])
        best.history, best.converged, self.was_interrupted = best.latest_history, False, True
        self.starts = self._record({run: np.array(run.latest_history) for run in alive}, best)
        return best

    def _search(self, runs: list[Run]) -> Run:
        self._compile()
        for start in itertools.islice(self._starts(), self.num_starts):
            if self._is_decided(runs):
                break
            run = None
            try:
                run = start()
                if not runs:  # Before any time is spent.
                    self._verify(run, is_result=False)
                runs.append(run)
                if self.num_starts > 1 or (self.is_sampled and self.tolerance and not self.is_given):
                    run.advance(self.brief_tolerance, self.settings.max_steps, _BRIEF_STEPS)
            except Failed as failure:
                self.failures[str(failure)] += 1
                runs[:] = [each for each in runs if each is not run]
        finished = self._on_sample(runs)
        histories = {run: np.array(run.history) for run in runs}
        finished = finished if self._is_final else self._on_all_rows(finished)
        if not finished:
            if self._bad_gradient and self._has_other_derivatives:
                raise self._bad_gradient
            reason, count = self.failures.most_common(1)[0]
            which = "The start failed" if self.num_starts == 1 else f"All {self.num_starts} starts failed; in {count}"
            summary = f"{which}, {reason}.".replace("failed, ", "failed: ")
            raise FitError(" ".join([summary, *causes(self.solver.derivation.program)]))
        self.starts = self._record(histories, finished[0])
        return finished[0]

    def _compile(self) -> None:
        solver, blank, zero = self.solver, self.sample.blank, np.zeros(())
        state = solver.point_mass(point := solver.derivation.point, solver.centre)
        expected = bound.Expectations(blank.sums, self.sample.no_gradient, zero, zero, zero, {}, ())
        concurrently(
            lambda: solver.problem.blocks and bound.sweep(solver.problem, state, blank),
            lambda: bound.expectations(solver.problem, state, blank),
            lambda: (self.sample.total(expected, blank.origins, self.sample.shards), self.witness.recorded(point)),
        )

    def _is_decided(self, runs: list[Run]) -> bool:
        """With many rows, starts cost more and optima are fewer. The default stops once most starts agree."""
        is_large = sum(map(len, self.chosen)) >= _MANY_ROWS
        if self.settings.num_starts or len(runs) < NUM_KINDS or self.failures or not is_large:
            return False
        objectives = np.array([run.objective for run in runs])
        return 2 * np.sum(objectives > objectives.max() - 10 * self.brief_tolerance) > len(runs)

    def _record(self, histories: dict[Run, np.ndarray], winner: Run) -> tuple[Start, ...]:
        def reached(run: Run) -> float:
            while run in self._leaders:
                run = self._leaders[run]
            return max(histories[run], default=-np.inf)

        margin = max(10 * self.brief_tolerance, 0.01)
        agrees = {run: run is winner or abs(reached(run) - reached(winner)) < margin for run in histories}
        courses = {run: each if len(each) else np.array(run.history) for run, each in histories.items()}
        kept = [Start(courses[run], agrees[run]) for run in histories if run not in self._failed]
        return (*kept, *(Start(np.zeros(0), False, reason) for reason in self.failures.elements()))

    def _on_sample(self, runs: list[Run]) -> list[Run]:
        """Settle the best runs, and try the moves on them."""
        is_final = self._is_final
        if not is_final and not (self.tolerance and (self.is_sampled or self.num_starts > 1)):
            return runs
        limits = (self.tolerance, np.inf) if is_final else (self.brief_tolerance / 10, 3 * _BRIEF_STEPS)
        derivation = self.solver.derivation
        moves = [relabel] if not derivation.numerical_sites("rows") else []
        runs = self._in_reach(runs, limits[1]) if self.is_sampled and not is_final else runs
        runs = self._finish(runs, _FINALISTS, lambda run: self._converge(run, moves, *limits))
        if moves and any(isinstance(block, SimplexBlock) and block.variational for block in derivation.problem.blocks):
            runs = self._finish(runs[:1], 1, lambda run: self._move(run, [relabel, prune], *limits)) + runs[1:]
        return runs

    def _in_reach(self, runs: list[Run], steps: float) -> list[Run]:
        """Those that could still win: by keeping their recent pace for this many steps, or by the sample's error."""
        goal = max((run.objective for run in runs), default=0.0)
        goal -= _SAMPLING_ERROR * self.solver.derivation.program.total_frequency
        return [run for run in runs if run.objective + steps * np.diff(run.history[-10:]).max(initial=0.0) >= goal]

    def _on_all_rows(self, runs: list[Run]) -> list[Run]:
        """Compare the best on one pass, and finish only one."""

        def audition(run: Run) -> None:
            run.move_to(self.all_rows)
            run.advance(self.tolerance, self.settings.max_steps, 1)

        runs = self._finish(runs, _FINALISTS - 1, audition)
        return self._finish(runs, 1, lambda run: self._converge(run, [], self.tolerance, np.inf))

    def _converge(self, run: Run, moves: Sequence[Callable[[Run], bool]], tolerance: float, steps: float) -> None:
        run.advance(tolerance, self.settings.max_steps, steps)
        self._move(run, moves, tolerance, steps)
        self.edges[run] = examine(run)
        if not self.edges[run].entries and self._can_cross_jumps and sites_at_jumps(run):
            self._move(run, [cross_jumps], tolerance, steps)
            self.edges[run] = examine(run)

    @property
    def _can_cross_jumps(self) -> bool:
        """Under a Gaussian's fixed draws, a search would fit the gaps between those draws."""
        numerical = self.solver.derivation.problem.numerical
        return not (numerical.variational or self.settings.batch_size) and numerical.coordinates.size <= MOST_SEARCHED

    def unsearched_jumps(self, run: Run) -> list[str]:
        is_unsearched = not (self._can_cross_jumps or self.was_interrupted or self.edges.get(run, Edges()).entries)
        return sites_at_jumps(run) if is_unsearched else []

    def _move(self, run: Run, moves: Sequence[Callable[[Run], bool]], tolerance: float, steps: float) -> None:
        with contextlib.suppress(OutOfPasses):
            while run.converged and any(move(run) for move in (reseed, *moves)):
                run.advance(tolerance, self.settings.max_steps, steps)

    def _finish(self, runs: list[Run], count: int, work: Callable[[Run], None]) -> list[Run]:
        """Do `work` on the best `count` distinct runs that survive it, and return those, the best first."""
        done: dict[Run, float] = {}  # With the objective that each had before.
        for run in sorted(runs, key=lambda run: -run.objective):
            objective = run.objective
            if twins := [other for other, before in done.items() if abs(objective - before) < self.brief_tolerance]:
                self._leaders[run] = twins[0]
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
                self.failures[str(failure)] += 1
                self._failed.add(run)
                continue
            done[run] = objective
        return sorted(done, key=lambda run: self._unearned(run) - run.objective)

    def _unearned(self, run: Run) -> float:
        return self.edges.get(run, Edges()).unearned

    def _starts(self) -> Iterator[Callable[[], Run]]:
        main = self.solver.derivation.program.main
        partitions = Partitions(self.tables[main], self.chosen[main], self.tables[main].num_components)
        kinds = partitions.kinds()
        if self.settings.init_params:  # Clusters would not match the given values, so the first start has none.
            kinds = itertools.chain([partitions.random], kinds)
        for kind, jitter in zip(kinds, itertools.cycle(_JITTERS), strict=False):
            shards = self.sample.shards
            shards[main] = shards[main].labelled(partitions.agreeing(kind(self.rng)))
            yield functools.partial(self._start, shards, jitter)

    def _start(self, labelled: list[Shards], jitter: float) -> Run:
        solver, given = self.solver, self.settings.init_params
        stepper = Stepper(solver, self.sample, self.brief_tolerance)
        if self.settings.batch_size:
            stepper = IncrementalStepper(solver, self.sample, self.brief_tolerance, self.all_rows)
        state = self._jittered(jitter)
        if self.is_given:
            stepper.e_step = self.all_rows
            estimate = stepper.look(self._overridden(state), self.all_rows.blank)
            if self._left_open:
                state = stepper.with_hyperparameters_settled(estimate.state, estimate.statistics)
                estimate = stepper.look(self._overridden(state), self.all_rows.blank)
                stepper.passes -= 1  # It repeats the last one.
        else:
            estimate = stepper.begin(self._within_support(stepper, state), labelled)
            if given:
                estimate = stepper.look(self._overridden(estimate.state), estimate.statistics)
        # At given values no curvature has been measured, and a prior's spread may be far too wide.
        return Run(stepper, stepper.widen(estimate, 1e-6 if given else 0.5), self.on_step)

    def _jittered(self, jitter: float) -> State:
        solver = self.solver
        mean = solver.centre + jitter * solver.spread * self.rng.normal(size=len(solver.centre))
        return solver.point_mass(solver.derivation.point | self._initial_params, mean)

    def _within_support(self, stepper: Stepper, first: State) -> State:
        """Where the density is zero, as under a Uniform that misses some rows, no gradient shows the way out."""
        states = itertools.chain([first], map(self._jittered, _WIDER_JITTERS))
        return next(filter(stepper.is_possible, states), first) if len(self.solver.centre) else first

    @functools.cached_property
    def _initial_params(self) -> HostArrays:
        """The values that the model gives its params, and a valid one for each natural parameter."""
        derivation = self.solver.derivation
        sites = [derivation.program.sites[name] for name in derivation.block_sites]
        values = fold({site.name: site.value.stands_for for site in sites if site.kind is Kind.PARAM})
        for block in derivation.problem.blocks:
            if isinstance(block, ScaleBlock) and block.event and block.sites[0] not in values:
                # Correlations would carry the rounding errors of large columns into small ones.
                values[block.sites[0]] = derivation.point[block.sites[0]] * np.eye(block.event[0])
            elif isinstance(block, GaussianBlock):  # Only from zero is a step precise at any scale.
                values |= {site: 0 * derivation.point[site] for site in block.sites if site not in values}
            elif isinstance(block, NaturalBlock):
                values[block.sites[0]] = np.broadcast_to(block.interior, derivation.point[block.sites[0]].shape)
        return values

    def _overridden(self, state: State) -> State:
        given, coordinates = self.settings.init_params, self.solver.derivation.problem.numerical.coordinates
        mean = np.asarray(state.free)[: coordinates.size]
        if not set(given).isdisjoint(coordinates.names):
            current = {name: value[0] for name, value in to_numpy(constrain_each(coordinates, mean[None])).items()}
            mean = np.asarray(unconstrain(coordinates, current | {n: v for n, v in given.items() if n in current}))
        return self.solver.point_mass(bound.central_values(self.solver.problem, state) | given, mean)
