"""Make starts on the sample until enough of them agree. How many, and what is done with each, follows the data."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ppl_em.fitting import cuts
from ppl_em.fitting.context import Arena
from ppl_em.fitting.mending import Mender
from ppl_em.fitting.partitions import NUM_KINDS
from ppl_em.fitting.run import Run
from ppl_em.fitting.standings import Standings
from ppl_em.fitting.starting import Starter
from ppl_em.fitting.stepping import Failed
from ppl_em.program.counts import is_a_count

BRIEF_STEPS = 30
MOST_MOVES = 30
_BRIEF_TOLERANCE, _ROUGH_TOLERANCE, _NEGLIGIBLE = 1e-5, 3e-3, 5e-4  # For each row.
_MANY_ROWS = 4096
_LEAST_STARTS = 3
_LONG_SHOTS = 8
_SAME_SHARE, _SAME_SHARE_OF_EACH = 0.98, 0.8

_CHEAP_PASS = 2**19  # In the cells that it computes.
# Work is counted in evaluations of the bound, which cost at least as much as this many cells of its slots.
_EVALUATION = 8_000
_WORK_FOR_STARTS, _WORK_FOR_MOVES = 1200, 400
_CLOSED_FORM_STEP = 2.2  # It has a pass for each evaluation.


def heats_for(arena: Arena) -> "Heats":
    has_many_rows = np.count_nonzero(arena.sample.weights) >= _MANY_ROWS
    return MendedHeats(arena) if has_many_rows and arena.can_mend else Heats(arena)


class Heats:
    """Few rows have many optima, and a pass costs little. So starts of every kind run briefly."""

    def __init__(self, arena: Arena) -> None:
        self.arena, self.tolerance = arena, arena.tolerance(_BRIEF_TOLERANCE)
        self._is_numerical = bool(arena.derivation.numerical_sites())
        # Fixed draws treat the components a little differently, so the bound moves with their order.
        numerical = arena.derivation.problem.numerical
        least = 1.0 if numerical.is_rough else 0.1 if numerical.variational else 0.01
        self.standings = Standings(max(10 * self.tolerance, least, arena.sample.error))
        self._starts = Starter(arena, self.tolerance).starts(self._partitions())

    def prepare(self) -> None:
        """The first partitions take no compiled code, so they can be found while that is made."""
        self._starts = itertools.chain([next(self._starts)], self._starts)

    def hold(self, on_first: Callable[[Run], None]) -> None:
        standings, meter = self.standings, self.arena.solver.meter
        meter.allow(self._evaluations(_WORK_FOR_STARTS))
        for start in itertools.islice(self._starts, self.most_starts):
            run = None
            try:
                run = start()
                if not standings.runs:  # Before any time is spent.
                    on_first(run)
                standings.runs.append(run)
                self._advance(run)
            except Failed as failure:
                standings.fail(run, str(failure))
            is_spent = meter.is_spent and len(standings.runs) >= _LEAST_STARTS
            if not self.arena.settings.num_starts and (self._is_decided or is_spent):
                break

    @property
    def most_starts(self) -> int:
        arena, program = self.arena, self.arena.derivation.program
        if arena.is_given:
            return 1
        if arena.settings.num_starts:
            return arena.settings.num_starts
        if not self._has_components:
            return 8 if self._is_numerical or program.has_integrals or arena.has_counts else 1
        return 12 if self._is_numerical else 24

    @property
    def _has_components(self) -> bool:
        program = self.arena.derivation.program
        levels = [level for _, _, level in program.levels if level.num_components > 1]
        return not all(is_a_count(program, level, name) for level in levels for name in level.choices)

    @property
    def num_finalists(self) -> int:
        return 2 if self._is_numerical else 4

    @property
    def work_for_moves(self) -> float:
        """Numerical updates are too slow for long shots, once most starts agree."""
        is_sure = self._is_numerical and 2 * self.standings.num_agreeing() > len(self.standings.runs) > 1
        return 0.0 if is_sure else self._evaluations(_WORK_FOR_MOVES)

    def last_mender(self, winner: Run) -> Mender | None:
        """For a sample that has all the rows. A swap takes three components."""
        sample, long_shots = self.arena.sample, 0 if self._is_decided else _LONG_SHOTS
        mender = Mender(
            sample, (cuts.widest, cuts.farthest), self.arena.rng, self.tolerance, self.standings.margin, long_shots
        )
        return mender if sample.num_components > 2 else None

    @property
    def _is_decided(self) -> bool:
        """Each start that ends elsewhere shows that there are other optima, and calls for two more that agree."""
        agreeing, made = self.standings.num_agreeing(), len(self.standings.runs) + self.standings.failures.total()
        needed = _LEAST_STARTS + 1 if self._is_numerical and self.arena.can_mend else NUM_KINDS
        if (self.arena.derivation.program.has_integrals or self.arena.has_counts) and not self._has_components:
            needed = 2  # Most models with latents or counts, and no clusters, have one optimum.
        return agreeing - 2 * (made - agreeing) >= needed

    def _evaluations(self, work: float) -> float:
        """That this much work pays for. Starts that the user asked for have no budget."""
        derivation, sample = self.arena.derivation, self.arena.sample
        if self.arena.settings.num_starts or all(table.num_components == 1 for table in derivation.program.tables):
            return np.inf
        if not self._is_numerical:
            return work / _CLOSED_FORM_STEP if sample.num_components > 2 else np.inf  # Two cannot be mended.
        of_pass = sample.cells / 40 if derivation.numerical_sites("rows") else 0
        return work / (1 + (derivation.problem.work + of_pass) / _EVALUATION)

    def _partitions(self) -> Iterator[np.ndarray]:
        sample, rng = self.arena.sample, self.arena.rng
        if self._is_numerical and sample.num_components > 2:  # There may be time for only a few.
            yield sample.partitions.promising(rng, sample.has_correlations)[0]
        yield from sample.partitions.varied(rng)

    def _advance(self, run: Run) -> None:
        if self.most_starts > 1:
            run.advance(self.tolerance, self.arena.settings.max_steps, BRIEF_STEPS)


class MendedHeats(Heats):
    """With many rows a pass is dear, and with many components every start has some misplaced. So a few are mended."""

    def __init__(self, arena: Arena) -> None:
        super().__init__(arena)
        sample = arena.sample
        self._is_cheap = sample.cells <= _CHEAP_PASS
        self._rough = max(arena.tolerance(_ROUGH_TOLERANCE), sample.error)
        # Far rows are judged once all of them have been seen.
        chosen = (cuts.widest, cuts.farthest) if sample.is_whole else (cuts.widest,)
        self._mender = Mender(sample, chosen, arena.rng, self.tolerance, max(10 * self.tolerance, sample.error / 10))
        self._labels: dict[Run, np.ndarray] = {}
        self._unmended: list[Run] = []

    @property
    def most_starts(self) -> int:
        return self.arena.settings.num_starts or 2 * NUM_KINDS

    @property
    def num_finalists(self) -> int:
        return 1

    def last_mender(self, winner: Run) -> Mender | None:
        return self._mender if winner in self._unmended else None

    @property
    def _is_decided(self) -> bool:
        least, most = (NUM_KINDS, NUM_KINDS + 2) if self._is_cheap else (2, 4)
        made = len(self.standings.runs)
        return made >= most or (made + self.standings.failures.total() >= least and self._is_confirmed)

    @property
    def _is_confirmed(self) -> bool:
        """By a second start. Rough objectives are also level at a saddle, so only those of mended runs count."""
        standings = self.standings
        if not (leaders := standings.distinct[:2]):
            return False
        is_level = (
            set(leaders).isdisjoint(self._unmended) and standings.num_agreeing(self.arena.tolerance(_NEGLIGIBLE)) > 1
        )
        return is_level or standings.is_followed(leaders[0])

    def _evaluations(self, work: float) -> float:
        return np.inf

    def _partitions(self) -> Iterator[np.ndarray]:
        sample, rng = self.arena.sample, self.arena.rng
        promising = sample.partitions.promising(rng, sample.has_correlations)
        if self._is_cheap:  # There is time for the kinds that find components which k-means cannot see.
            yield from [*promising, sample.partitions.random(rng), sample.partitions.slices(rng)]
            yield from sample.partitions.varied(rng)
        while True:
            yield from promising[:2]
            promising = sample.partitions.promising(rng, sample.has_correlations)

    def _advance(self, run: Run) -> None:
        """Mending waits for a second start, which may show that there is no need."""
        if self._settles_alone(run):
            self._unmended.append(run)
        while self._unmended and not self._is_confirmed and (len(self.standings.runs) > 1 or self.most_starts == 1):
            best = max(self._unmended, key=lambda each: each.objective)
            self._unmended.remove(best)
            best.attempt(functools.partial(self._mend, best))

    def _mend(self, run: Run) -> None:
        for _ in range(MOST_MOVES):
            if run.is_out_of_passes or not self._mender(run):
                break
            self.standings.set_apart(run)
            if not self._settles_alone(run):
                return
        run.advance(max(self.tolerance, self.arena.sample.error / 10), self.arena.settings.max_steps, BRIEF_STEPS)

    def _settles_alone(self, run: Run) -> bool:
        """Runs that divide the rows alike are on their way to one optimum, and only the first goes on."""
        sample = self.arena.sample
        run.approach(self._rough, self.arena.settings.max_steps, BRIEF_STEPS)
        labels = self._labels[run] = sample.ranks(run.expected(), run.estimate.statistics.origins).label
        for other in self.standings.distinct:
            is_near = other is not run and abs(other.objective - run.objective) < 3 * self._rough
            if is_near and _are_alike(labels, self._labels[other], sample.weights):
                self.standings.follow(run, other)
                return False
        return True


def _are_alike(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> bool:
    """Up to the labels' names. Each component of either must lie mostly in one of the other."""
    count = max(first.max(), second.max()) + 1
    shared = np.bincount(first * count + second, weights, count**2).reshape(count, count)
    is_each_kept = all((shared.max(axis) >= _SAME_SHARE_OF_EACH * shared.sum(axis)).all() for axis in (0, 1))
    return is_each_kept and shared.max(0).sum() >= _SAME_SHARE * weights.sum()
