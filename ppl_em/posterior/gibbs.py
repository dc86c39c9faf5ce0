"""Warm up and run Gibbs chains.

Warm-up chooses their moves and their thinning by counts, never by the clock, so that a key always gives the same draws.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.backend.randomness import quick_key
from ppl_em.errors import FitError, quoted
from ppl_em.posterior import iteration
from ppl_em.posterior.chains import Chains, autocorrelation_times
from ppl_em.posterior.iteration import SUMMED_OUT, GibbsState, Record, Sampler
from ppl_em.posterior.relabelling import Labels
from ppl_em.posterior.running import Advance, Runner, Schedule, round_length
from ppl_em.posterior.solved import Solved
from ppl_em.posterior.tuning import DIVERGENT, Tuner
from ppl_em.updates.positions import bounded_among, position_of

# Beyond this many sweeps for each effective draw, a move on the summed-out density is tried, as it costs about as much.
_SLOW_SWEEPS = 20.0
_CELLS_OF_OVERHEAD = 1e4  # The fixed work on the parameters in an iteration, as cells of a pass.
_CELLS_FOR_A_SLOT = 20  # The further work for each cell of a slot, in the same units.
_QUICK_CELLS = 2.5e6  # Thinning up to this work for each draw takes a few seconds in all.
# In a short window, the worst of many series of independent draws seems to have about this autocorrelation time.
_TIME_BY_CHANCE = 3.5
_MOST_PASSES = 32  # Where thinning is not quick, it adds passes only up to this many for each draw.
_PROBES = 16  # The attempts in one round of probing, over all the chains.
_MOST_PROBING_ROUNDS = 40  # After this many rounds, a move begins with the scales that it has found.
_WINDOWS = (0.05, 0.1, 0.15, 0.2, 0.5)  # The lengths of the windows of adaptation, as shares of a stage.
_METRIC_WINDOWS = 4  # This many windows adapt the metric. The last one keeps it.
_SHORTEST_WINDOW = 8  # In draws. A shorter window says nothing of the autocorrelation.


def sample(first: Solved, schedule: Schedule, rng: np.random.Generator, on_draws: Callable[[int], object]) -> Chains:
    """Warm up Gibbs chains that start at the fit `first`, and return their draws."""
    run = GibbsRun(first, schedule.num_chains, rng, on_draws)
    run.warm_up(schedule.num_warmup)
    return run.draws(schedule.num_samples)


class _Slowness(NamedTuple):
    """The passes for each effective draw of the worst parameter, by two estimates of its autocorrelation time."""

    nearby: float  # This goes by successive draws alone. Gradients help with it, but not with leaving a minor mode.
    overall: float  # This goes by all lags.


class GibbsRun:
    """Several Gibbs chains, with the moves and the thinning that they share."""

    def __init__(
        self, first: Solved, num_chains: int, rng: np.random.Generator, on_draws: Callable[[int], object]
    ) -> None:
        self.program = first.program
        self.params = first.params
        self.sampler = Sampler.of(first.solution)
        start = jax.device_put(self.sampler.start(self.program, self.params))
        self.runner = Runner([GibbsState(start, quick_key(rng)) for _ in range(num_chains)], on_draws)
        self.capacity = iteration.capacity(start)
        self.thinning = 1
        self.tuners: dict[str, Tuner] = {}  # For each move that is in use.
        self._labels: Labels | None = None

    def warm_up(self, count: int) -> None:
        """Tune in three stages: the needed moves, then one that may help, then the chosen ones with their thinning."""
        sampler = self.sampler
        third = count // 3
        for name in sampler.priors:
            if name != SUMMED_OUT or sampler.needs_rows:
                self.add(name)
        slowness = self._stage(third)
        self._add_slices_where_needed()

        is_on_trial = not sampler.needs_rows and slowness.nearby > _SLOW_SWEEPS
        if is_on_trial:
            self.add(SUMMED_OUT)
        of_sweeps_alone = slowness
        slowness = self._stage(third)
        if is_on_trial and (self.tuners[SUMMED_OUT].is_hampered or slowness.nearby > 2 * of_sweeps_alone.nearby):
            del self.tuners[SUMMED_OUT]
            slowness = of_sweeps_alone
        self._add_slices_where_needed()

        self._thin(slowness)
        slowness = self._stage(count - 2 * third)
        self._add_slices_where_needed()
        if slowness.overall > _TIME_BY_CHANCE * self._passes * self.thinning:
            self._thin(slowness)

    def draws(self, count: int) -> Chains:
        """Make `count` draws in each chain, or fewer if interrupted, and give them the labels of the first fit."""
        advance = self._advance()

        def advance_keeping_errors(chain: GibbsState, count: np.ndarray) -> tuple[GibbsState, Any]:
            chain, record = advance(chain, count)
            return chain, (record.values, {name: attempt.energy_error for name, attempt in record.attempts.items()})

        values, errors = self.runner.run_until_interrupted(advance_keeping_errors, count, self._length)
        shape = next(iter(values.values())).shape[:2]
        diagnostics = self._diagnostics(errors, shape)
        return Chains(self._aligned(values), diagnostics, self.runner.was_interrupted)

    def _diagnostics(self, errors: HostArrays, shape: tuple[int, ...]) -> HostArrays:
        """Return ArviZ's statistics, from each move's energy errors. All have the `shape` (chains, samples)."""
        essential_errors = [np.nan_to_num(errors[name]) for name in self._essential_moves]
        diagnostics = {
            "n_steps": np.full(shape, self._passes * self.thinning),
            "diverging": np.max([np.zeros(shape), *essential_errors], 0) > DIVERGENT,
        }
        if errors:
            chances = [np.nan_to_num(np.exp(-each.clip(0))) for each in errors.values()]
            diagnostics["acceptance_rate"] = np.mean(chances, 0)
        return diagnostics

    def add(self, name: str) -> None:
        """Begin to use the named move, after probing for the scale of each of its coordinates."""
        coordinates = self.sampler.priors[name].coordinates
        position = position_of(self.program, self.params, coordinates)
        tuner = Tuner(coordinates, position, bounded_among(self.program, coordinates))
        self.tuners[name] = tuner
        with self.runner.uncounted():
            for _ in range(_MOST_PROBING_ROUNDS):
                if tuner.is_probing and tuner.share_made:
                    record = self._run(math.ceil(_PROBES / len(self.runner.states)))
                    tuner.probe(record.attempts[name])
        tuner.begin()

    def _add_slices_where_needed(self) -> None:
        """Give slice sampling to the sites that Hamiltonian moves alone do not serve."""
        for name in self._essential_moves:
            if self.tuners[name].has_diverged or self.tuners[name].is_hampered:
                if name == SUMMED_OUT and self.sampler.problem.blocks:
                    self.sampler = self.sampler.narrowed(self.program)
                    self.add(name)
                self.tuners[name].has_slices = True

    @property
    def _essential_moves(self) -> list[str]:
        """The Hamiltonian moves without which some sites would stand still. Another that diverges only wastes time."""
        needed = (name for name in self.tuners if name != SUMMED_OUT or self.sampler.needs_rows)
        return [name for name in needed if not self.tuners[name].has_slices]

    @property
    def _passes(self) -> int:
        """The passes over the rows in one iteration."""
        return 1 + (self.tuners[SUMMED_OUT].num_evaluations if SUMMED_OUT in self.tuners else 0)

    @property
    def _cells(self) -> float:
        """The work of one iteration, in cells of a pass."""
        evaluations = 1 + sum(tuner.num_evaluations for tuner in self.tuners.values()) / 2
        overhead = _CELLS_OF_OVERHEAD + _CELLS_FOR_A_SLOT * self.sampler.problem.cells
        return self.sampler.likelihood.cells * self._passes + overhead * evaluations

    @property
    def _length(self) -> int:
        """The draws that each chain makes in one round."""
        return round_length(self._cells * self.thinning, self.capacity)

    def _thin(self, slowness: _Slowness) -> None:
        """Thin to nearly independent draws where that is quick, and otherwise to about four for each effective one."""
        iterations = slowness.overall / self._passes
        needed = min(iterations / 4, _MOST_PASSES / self._passes)
        quick = min(0.8 * iterations, _QUICK_CELLS / self._cells)
        self.thinning = max(round(max(needed, quick)), 1)

    def _stage(self, count: int) -> _Slowness:
        """Adapt the moves over `count` draws, and return the passes for each effective draw in the last window."""
        edges = (np.cumsum([0, *_WINDOWS]) * count).round().astype(int)
        lengths = np.diff(edges)
        for index in np.flatnonzero(lengths):
            passes = self._passes * self.thinning
            record = self._run(lengths[index])
            for name, tuner in self.tuners.items():
                tuner.adapt_step(record.attempts[name])
                if index < _METRIC_WINDOWS:
                    tuner.adapt_metric(record.attempts[name])
        if lengths[-1] < _SHORTEST_WINDOW:
            return _Slowness(1.0, 1.0)
        nearby, overall = autocorrelation_times(self._aligned(record.values), len(self.runner.states), self.program)
        return _Slowness(passes * nearby, passes * overall)

    def _run(self, count: int) -> Record:
        record = self.runner.run(self._advance(), count, self._length)
        _require_finite(record.values)
        return record

    def _advance(self) -> Advance[GibbsState]:
        moves = {name: tuner.move for name, tuner in self.tuners.items()}
        moves, thinning = jax.device_put((moves, np.array(self.thinning)))
        return functools.partial(iteration.advance, self.sampler, moves, thinning)

    def _aligned(self, values: dict[str, Any]) -> HostArrays:
        """Join the chains in `values`, which are (chains, draws, ...), and give them the labels of the first fit."""
        _require_finite(values)
        draws = {name: each.reshape(-1, *each.shape[2:]) for name, each in values.items()}
        self._labels = self._labels or Labels(self.program, {name: each[-1] for name, each in draws.items()})
        return self._labels.aligned(draws, self.params)


def _require_finite(values: dict[str, Any]) -> None:
    """Raise `FitError` unless all the `values`, which are (chains, draws, ...), are finite.

    Only the sites that failed first are named, as NaN spreads to the rest.
    """
    is_finite = {name: np.isfinite(each).reshape(*each.shape[:2], -1).all((0, 2)) for name, each in values.items()}
    first_failures = {name: each.argmin() for name, each in is_finite.items() if not each.all()}
    if first_failures:
        earliest = min(first_failures.values())
        sites = [name for name, first in first_failures.items() if first == earliest]
        raise FitError(
            f"A draw of {quoted(sites)} was not finite. When a component has too few rows, their posterior is improper"
            " or too wide for float64. Give them proper, narrower priors, or use fewer components."
        )
