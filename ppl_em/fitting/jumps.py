"""Where the density jumps, as at a changepoint, or ends, as at the bound of a Uniform, the gradient is no guide."""

from collections.abc import Callable, Collection

import numpy as np
from scipy.optimize import minimize

from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.run import Run
from ppl_em.fitting.scans import best_along, least_gain, with_numerical_sites_at
from ppl_em.updates.line_search import Evaluation

_MOST_SEARCHED = 10  # With more coordinates than this, a search without gradients finds little.
_SMALLEST_JUMP = 1e-3  # A change of fewer nats than this is not taken for a jump.
_HALVINGS = 20  # A change is a jump if it survives this many halvings of its interval.
# The sizes of successive simplices and the offsets of the scans are in units of `Solver.scale`.
_SIMPLEX_SIZES = 0.05, 1e-3, 1e-4
_WIDE_SCAN = np.linspace(0.15, 4, 40)
_SCAN = np.concatenate([np.geomspace(1e-3, 0.1, 8), _WIDE_SCAN])


def can_cross_jumps(context: SearchContext) -> bool:
    """Whether to search without gradients. With variational sites, that would fit the gaps between their draws."""
    numerical = context.derivation.problem.numerical
    is_few = numerical.coordinates.size <= _MOST_SEARCHED
    return is_few and not (numerical.variational or context.settings.batch_size)


def sites_at_jumps(run: Run) -> list[str]:
    """The numerical sites in which the objective jumps or ends within about a standard deviation."""
    derivation = run.derivation
    program, numerical = derivation.program, derivation.problem.numerical
    suspects = [site for site in derivation.numerical_sites() if site in program.may_jump]

    def jumps_in(sites: list[str]) -> bool:
        free = np.asarray(run.estimate.state.free)
        chosen = numerical.coordinates.select(sites)[numerical.coordinate_of]
        scale = np.minimum(run.stepper.scale(free), np.maximum(np.abs(free), 1.0))
        step = chosen * scale / np.sqrt(chosen.sum())
        step *= np.random.default_rng(0).choice([-1, 1], len(step))
        return _jumps_between(run, free - step, free + step)

    if not suspects or not jumps_in(suspects):
        return []
    if len(suspects) == 1:
        return suspects
    return [site for site in suspects if jumps_in([site])] or suspects


def _jumps_between(run: Run, start: np.ndarray, stop: np.ndarray) -> bool:
    """Whether the objective jumps or ends between two positions.

    What the slopes do not explain vanishes as an interval is halved, unless it is a jump.
    """

    def look(position: np.ndarray) -> Evaluation:
        found = run.stepper.look_at(position, run.estimate)
        return Evaluation(position, found.objective, run.stepper.slope(found))

    def unexplained(interval: tuple[Evaluation, Evaluation]) -> float:
        first, last = interval
        explained = np.nan_to_num(first.gradient + last.gradient) @ (last.position - first.position) / 2
        return abs(last.value - first.value - explained)

    left, right = look(start), look(stop)
    for _ in range(_HALVINGS):
        if not np.isfinite(left.value + right.value):
            return True
        middle = look((left.position + right.position) / 2)
        left, right = max((left, middle), (middle, right), key=unexplained)
        if unexplained((left, right)) < _SMALLEST_JUMP + 1e-12 * abs(run.objective):
            return False
    return True


def cross_kinks(run: Run) -> Run | None:
    """Scan for a better optimum behind a kink, as at a floor under a variance. The scan takes no pass."""
    state, statistics = run.estimate.state, run.estimate.statistics
    kinked = run.derivation.program.may_jump.intersection(run.derivation.numerical_sites("statistics"))

    def bound(free: np.ndarray) -> float:
        return float(run.stepper.solver.expectations(state._replace(free=free), statistics).bound)

    return with_numerical_sites_at(_scanned(run, bound, kinked, _WIDE_SCAN), run)


def cross_jumps(run: Run) -> Run | None:
    """Scan each coordinate that may jump, then search all the numerical ones by Nelder and Mead's method."""

    def objective(free: np.ndarray) -> float:
        return run.stepper.look_at(free, run.estimate).objective

    def loss(free: np.ndarray) -> float:
        return np.nan_to_num(-objective(free), nan=np.inf, posinf=np.inf)

    best = _scanned(run, objective, run.derivation.program.may_jump, _SCAN)
    axes = np.diag(run.stepper.solver.scale)
    options = {"xatol": np.inf, "fatol": least_gain(run) / 10, "adaptive": len(best) > 2}
    rng = np.random.default_rng(0)
    for size in _SIMPLEX_SIZES:  # One simplex flattens against a wall, so others follow, turned another way.
        rotation = np.linalg.qr(rng.normal(size=axes.shape))[0]
        simplex = np.vstack([best, best + size * rotation @ axes])
        with np.errstate(invalid="ignore"):
            best = minimize(loss, best, method="Nelder-Mead", options=options | {"initial_simplex": simplex}).x
    return with_numerical_sites_at(best, run)


def _scanned(run: Run, value: Callable[[np.ndarray], float], sites: Collection[str], offsets: np.ndarray) -> np.ndarray:
    """The run's position, with each coordinate of these sites in turn moved by the best offset to either side."""
    best = np.array(run.estimate.state.free)
    is_scanned = run.derivation.problem.numerical.coordinates.select(sites)
    for axis in np.diag(run.stepper.solver.scale)[is_scanned]:
        best = best_along(value, best, np.outer([*offsets, *-offsets], axis))
    return best
