"""Make starts on the sample until enough of them agree. How many, and what is done with each, follows the data."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ppl_em.fitting import cuts
from ppl_em.fitting.batches import converged_together
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.convergence import converged, stepped_while_gaining
from ppl_em.fitting.mending import Mender
from ppl_em.fitting.outcomes import StartOutcomes
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.starting import Starter
from ppl_em.fitting.stepping import Failed, Step
from ppl_em.fitting.stopping import Goal
from ppl_em.program.counts import is_a_count


def restarts_for(context: SearchContext) -> "Restarts":
    """Choose the way of making starts that suits the number of rows."""
    has_many_rows = np.count_nonzero(context.sample.weights) >= POLICY.many_rows
    return MendedRestarts(context) if has_many_rows and context.can_mend else Restarts(context)


class Restarts:
    """Makes brief starts from each kind of partition. This suits few rows, which have many optima and cheap passes."""

    def __init__(self, context: SearchContext) -> None:
        self.context = context
        self.tolerance = context.tolerance(POLICY.brief_tolerance_per_row)
        self._is_numerical = bool(context.derivation.numerical_sites())
        margin = max(POLICY.margin_in_tolerances * self.tolerance, _least_margin(context), context.sample.error)
        self.outcomes = StartOutcomes(margin)
        self._starts = Starter(context, self.tolerance).starts(self._partitions())

    def prepare(self) -> None:
        """Find the first partition. It takes no compiled code, so this can run while that is compiled."""
        self._starts = itertools.chain([next(self._starts)], self._starts)

    def run_starts(self, on_first: Callable[[Run], None]) -> None:
        """Make and iterate starts until enough agree, or their number or their budget is used up.

        `on_first` is called with a new run, before its first step, if no earlier run has survived.
        """
        meter = self.context.solver.meter
        meter.allow(self._evaluations_for(POLICY.work_for_starts))
        numbered = enumerate(itertools.islice(self._starts, self.most_starts))
        while batch := list(itertools.islice(numbered, self._batch_size)):
            self._iterate_starts([run for each in batch if (run := self._new_run(*each, on_first))])
            is_spent = meter.is_spent and len(self.outcomes.runs) >= POLICY.least_starts
            if not self.context.settings.num_starts and (self._is_decided or is_spent):
                break
            meter.uses_loop = meter.uses_loop or self._would_repay_loop

    def _new_run(self, number: int, start: Callable[[], Step], on_first: Callable[[Run], None]) -> Run | None:
        """Make a start and enter it in the ledger. If it fails, enter that, and return None."""
        try:
            run = Run(*start(), self.context.settings.max_steps, number, self._observe)
            if not self.outcomes.runs:
                on_first(run)
        except Failed as failure:
            self.outcomes.fail(number, failure)
            return None
        return self.outcomes.note(run)

    @property
    def _batch_size(self) -> int:
        """How many starts to make next. In the compiled loop it is those that are sure to be needed, up to a limit."""
        if not self.context.solver.meter.uses_loop:
            return 1
        return min(max(self._least_starts_left, 1), POLICY.most_starts_in_a_batch)

    @property
    def _would_repay_loop(self) -> bool:
        """Whether the problem suits the compiled loop, and the starts that are still needed would repay it."""
        context = self.context
        has_closed_forms = not (self._is_numerical or context.derivation.program.has_integrals or context.has_counts)
        takes_leaps = context.settings.tol and not context.settings.batch_size and self._has_components
        if not (has_closed_forms and takes_leaps and context.sample.cells <= POLICY.cheap_pass_cells):
            return False
        work_ahead = self._least_starts_left * context.solver.meter.count / self._num_made
        return context.num_searches * work_ahead >= POLICY.work_for_the_loop

    @property
    def _num_made(self) -> int:
        return len(self.outcomes.runs) + len(self.outcomes.failures)

    @property
    def most_starts(self) -> int:
        """The most starts that may be made, counting those that fail."""
        context, program = self.context, self.context.derivation.program
        if context.is_given:
            return 1
        if context.settings.num_starts:
            return context.settings.num_starts
        if not self._has_components:
            may_have_other_optima = self._is_numerical or program.has_integrals or context.has_counts
            return POLICY.most_starts_without_clusters if may_have_other_optima else 1
        return POLICY.most_numerical_starts if self._is_numerical else POLICY.most_starts

    @property
    def _has_components(self) -> bool:
        """Whether some assignment chooses among clusters, and is not a hidden count."""
        program = self.context.derivation.program
        levels = [level for _, _, level in program.levels if level.num_components > 1]
        return not all(is_a_count(program, level, name) for level in levels for name in level.choices)

    @property
    def num_finalists(self) -> int:
        """How many of the best distinct starts are iterated further before the winner is chosen."""
        return POLICY.numerical_finalists if self._is_numerical else POLICY.finalists

    @property
    def work_for_moves(self) -> float:
        """The evaluations allowed for optional moves. Numerical updates are slow, and get none if most starts agree."""
        num_runs = len(self.outcomes.runs)
        if self._is_numerical and 2 * self.outcomes.num_agreeing() > num_runs > 1:
            return 0.0
        return self._evaluations_for(POLICY.work_for_moves)

    def last_mender(self, winner: Run) -> Mender | None:
        """The mender for the winner on a sample that has all the rows, or None if it is not to be mended."""
        sample = self.context.sample
        random_swaps = 0 if self._is_decided else POLICY.random_swaps
        ways_to_cut = cuts.widest, cuts.farthest
        mender = Mender(sample, ways_to_cut, self.context.rng, self.tolerance, self.outcomes.margin, random_swaps)
        # A swap merges two components and splits a third.
        return mender if sample.num_components > 2 else None

    @property
    def _is_decided(self) -> bool:
        """Whether enough starts agree, given how many ended elsewhere or failed."""
        return self._agreements_missing <= 0

    @property
    def _agreements_missing(self) -> int:
        """How many more starts must agree with the best."""
        context = self.context
        num_agreeing = self.outcomes.num_agreeing()
        needed = POLICY.agreeing_numerical_starts if self._is_numerical and context.can_mend else POLICY.agreeing_starts
        if (context.derivation.program.has_integrals or context.has_counts) and not self._has_components:
            needed = POLICY.agreeing_starts_without_clusters
        num_disagreeing = self._num_made - num_agreeing
        return needed + POLICY.extra_starts_per_disagreement * num_disagreeing - num_agreeing

    @property
    def _least_starts_left(self) -> int:
        """The fewest starts that are yet to be made, if the budget lasts."""
        num_left = self.most_starts - self._num_made
        return num_left if self.context.settings.num_starts else min(self._agreements_missing, num_left)

    def _evaluations_for(self, work: float) -> float:
        """The evaluations of the bound that this much work pays for. Starts that the user asked for have no budget."""
        derivation, sample = self.context.derivation, self.context.sample
        if self.context.settings.num_starts or all(table.num_components == 1 for table in derivation.program.tables):
            return np.inf
        if not self._is_numerical:
            if sample.num_components <= 2:  # Two components cannot be mended, so their starts are not limited.
                return np.inf
            return work / 2  # Each evaluation comes with a pass, which on few rows costs as much again.
        pass_cells = sample.cells / POLICY.pass_cells_per_slot_cell if derivation.numerical_sites("rows") else 0
        work_per_evaluation = 1 + (derivation.problem.work + pass_cells) / POLICY.cells_per_evaluation
        return work / work_per_evaluation

    def _partitions(self) -> Iterator[np.ndarray]:
        sample, rng = self.context.sample, self.context.rng
        if self._is_numerical and sample.num_components > 2:  # Few starts may be made, so a careful one comes first.
            yield sample.partitions.promising(rng, sample.has_correlations)[0]
        yield from sample.partitions.varied(rng)

    def _iterate_starts(self, runs: list[Run]) -> None:
        """Iterate new starts briefly, so that they can be compared with the others, if there may be any."""
        if self.most_starts == 1:
            return
        results = converged_together(runs, Goal.of(self.tolerance, is_trial=True), POLICY.brief_steps)
        for run, result in zip(runs, results, strict=True):
            if isinstance(result, Failed):
                self.outcomes.fail(run.number, result)
            else:
                self.outcomes.note(result)

    def _observe(self, run: Run) -> None:
        """Show a run's new estimate to the ledger and the progress bar."""
        self.outcomes.note(run)
        self.context.on_step(run.objective)


class MendedRestarts(Restarts):
    """Makes a few starts and mends them. On many rows a pass is costly, and most starts misplace some components."""

    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        sample = context.sample
        self._is_cheap = sample.cells <= POLICY.cheap_pass_cells
        self._rough_tolerance = max(context.tolerance(POLICY.rough_tolerance_per_row), sample.error)
        # Far rows are judged once all of them have been seen.
        chosen_cuts = (cuts.widest, cuts.farthest) if sample.is_whole else (cuts.widest,)
        margin = max(POLICY.margin_in_tolerances * self.tolerance, sample.error / POLICY.tightening)
        self._mender = Mender(sample, chosen_cuts, context.rng, self.tolerance, margin)
        # Both of these are keyed by the runs' numbers.
        self._labels: dict[int | None, np.ndarray] = {}
        self._unmended: dict[int | None, Run] = {}

    @property
    def most_starts(self) -> int:
        return self.context.settings.num_starts or POLICY.most_starts_with_failures

    @property
    def num_finalists(self) -> int:
        """The starts have been mended already, so only the best is settled."""
        return 1

    def last_mender(self, winner: Run) -> Mender | None:
        return self._mender if winner.number in self._unmended else None

    @property
    def _is_decided(self) -> bool:
        least, most = POLICY.cheap_starts_range if self._is_cheap else POLICY.dear_starts_range
        num_survivors = len(self.outcomes.runs)
        return num_survivors >= most or (self._num_made >= least and self._is_confirmed)

    @property
    def _is_confirmed(self) -> bool:
        """Whether a second start has reached the best one's optimum."""
        outcomes = self.outcomes
        best_two = outcomes.distinct[:2]
        if not best_two:
            return False
        # Rough objectives are also level at a saddle, so only those of mended runs count.
        are_mended = all(run.number not in self._unmended for run in best_two)
        if are_mended and outcomes.num_agreeing(self.context.tolerance(POLICY.negligible_gap_per_row)) > 1:
            return True
        return outcomes.is_followed(best_two[0])

    def _evaluations_for(self, work: float) -> float:
        return np.inf

    def _partitions(self) -> Iterator[np.ndarray]:
        sample, rng = self.context.sample, self.context.rng
        promising = sample.partitions.promising(rng, sample.has_correlations)
        if self._is_cheap:  # There is time for the kinds that find components which k-means cannot see.
            yield from [*promising, sample.partitions.random(rng), sample.partitions.slices(rng)]
            yield from sample.partitions.varied(rng)
        while True:
            yield from promising[: POLICY.partitions_per_round]
            promising = sample.partitions.promising(rng, sample.has_correlations)

    @property
    def _would_repay_loop(self) -> bool:
        """On many rows the passes take most of the time."""
        return False

    def _iterate_starts(self, runs: list[Run]) -> None:
        for run in runs:
            try:
                self._iterate_start(run)
            except Failed as failure:
                self.outcomes.fail(run.number, failure)

    def _iterate_start(self, run: Run) -> None:
        """Settle a start roughly, and then mend the best unmended runs until a second run confirms the best.

        Mending waits for a second start, which may show that there is no need.
        """
        run, is_new = self._roughly_settled(run)
        if is_new:
            self._unmended[run.number] = run
        awaits_second_start = len(self.outcomes.runs) <= 1 and self.most_starts != 1
        while self._unmended and not self._is_confirmed and not awaits_second_start:
            best = max(self._unmended.values(), key=lambda each: each.objective)
            del self._unmended[best.number]
            self.outcomes.attempt(self._mended, best)

    def _mended(self, run: Run) -> Run:
        """The run after all the splits and merges that gain, unless one leads it to another run's optimum."""
        for _ in range(POLICY.most_moves):
            better = self._mender(run)
            if better is None:
                break
            run, is_new = self._roughly_settled(better.departed())
            if not is_new:
                return run
        tolerance = max(self.tolerance, self.context.sample.error / POLICY.tightening)
        return converged(run, tolerance, POLICY.brief_steps)

    def _roughly_settled(self, run: Run) -> tuple[Run, bool]:
        """The run after some plain steps, and whether it then divides the rows unlike every other run.

        Runs that divide the rows alike are on their way to one optimum, and only the first goes on.
        """
        sample = self.context.sample
        run = self.outcomes.note(stepped_while_gaining(run, self._rough_tolerance, POLICY.brief_steps))
        labels = sample.ranks(run.expected(), run.estimate.statistics.origins).label
        self._labels[run.number] = labels
        widest_gap = POLICY.near_in_rough_tolerances * self._rough_tolerance
        for other in self.outcomes.distinct:
            is_near = other.number != run.number and abs(other.objective - run.objective) < widest_gap
            if is_near and _are_alike(labels, self._labels[other.number], sample.weights):
                self.outcomes.follow(run, other)
                return run, False
        return run, True


def _least_margin(context: SearchContext) -> float:
    """The least difference between two objectives that can show them to be at different optima."""
    numerical = context.derivation.problem.numerical
    if numerical.is_rough:
        return POLICY.least_margin_with_rough_draws
    if numerical.variational:
        return POLICY.least_margin_with_draws
    return POLICY.least_margin


def _are_alike(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> bool:
    """Whether two labellings divide the rows in nearly the same way, whatever their labels' names."""
    count = max(first.max(), second.max()) + 1
    confusion = np.bincount(first * count + second, weights, count**2).reshape(count, count)
    is_each_kept = all(
        (confusion.max(axis) >= POLICY.same_share_of_each * confusion.sum(axis)).all() for axis in (0, 1)
    )
    return is_each_kept and confusion.max(0).sum() >= POLICY.same_share * weights.sum()
