"""Where the density jumps, as at a changepoint, or ends, as at the bound of a Uniform, the gradient is no guide."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ppl_em.fitting.run import Run

MOST_SEARCHED = 10  # This counts coordinates. Beyond a few, a search without gradients finds little.
_SMALLEST_JUMP = 1e-3  # A change of fewer nats than this is not taken for a jump.
_HALVINGS = 20  # A change is a jump if it survives this many halvings of its interval.
# The sizes of successive simplices and the offsets of the scans are in units of `Solver.scale`.
_SIMPLEX_SIZES = 0.05, 1e-3, 1e-4
_WIDE_SCAN = np.linspace(0.15, 4, 40)
_SCAN = np.concatenate([np.geomspace(1e-3, 0.1, 8), _WIDE_SCAN])


class _SurfacePoint(NamedTuple):
    position: np.ndarray
    objective: float
    slope: np.ndarray


def sites_at_jumps(run: Run) -> list[str]:
    """The numerical sites in which the objective jumps or ends within about a standard deviation."""
    derivation = run.stepper.solver.derivation
    program, numerical = derivation.program, derivation.problem.numerical
    suspects = [site for site in derivation.numerical_sites() if site in program.may_jump]

    def jumps_in(sites: list[str]) -> bool:
        free = np.asarray(run.estimate.state.free)
        chosen = numerical.coordinates.select(sites)[numerical.coordinate_of]
        step = chosen * np.minimum(run.stepper.scale(free), np.maximum(np.abs(free), 1.0)) / np.sqrt(chosen.sum())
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

    def look(position: np.ndarray) -> _SurfacePoint:
        objective, slope = run.stepper.surface(run.estimate, position, with_gradient=True)
        return _SurfacePoint(position, objective, slope)

    def unexplained(interval: tuple[_SurfacePoint, _SurfacePoint]) -> float:
        first, last = interval
        explained = np.nan_to_num(first.slope + last.slope) @ (last.position - first.position) / 2
        return abs(last.objective - first.objective - explained)

    left, right = look(start), look(stop)
    for _ in range(_HALVINGS):
        if not np.isfinite(left.objective + right.objective):
            return True
        middle = look((left.position + right.position) / 2)
        left, right = max((left, middle), (middle, right), key=unexplained)
        if unexplained((left, right)) < _SMALLEST_JUMP + 1e-12 * abs(run.objective):
            return False
    return True


def cross_kinks(run: Run) -> bool:
    """Scan for a better optimum behind a kink, as at a floor under a variance. The scan takes no pass."""
    solver = run.stepper.solver
    derivation = solver.derivation
    state, statistics = run.estimate.state, run.estimate.statistics
    best = np.array(state.free)
    kinked = derivation.program.may_jump.intersection(derivation.numerical_sites("statistics"))

    def bound(free: np.ndarray) -> float:
        return np.nan_to_num(float(solver.expectations(state._replace(free=free), statistics).bound), nan=-np.inf)

    for axis in np.diag(solver.scale)[derivation.problem.numerical.coordinates.select(kinked)]:
        best = max(best + np.outer([0, *_WIDE_SCAN, *-_WIDE_SCAN], axis), key=bound)
    if np.array_equal(best, state.free):
        return False
    candidate = run.stepper.look(state._replace(free=best), statistics)
    return candidate.objective > run.objective + max(run.stepper.tolerance, 1e-9) and run.offer(candidate)


def cross_jumps(run: Run) -> bool:
    """Scan each coordinate that may jump, then search all the numerical ones by Nelder and Mead's method."""
    stepper = run.stepper
    derivation = stepper.solver.derivation
    best = np.array(run.estimate.state.free)
    axes = np.diag(stepper.solver.scale)

    def loss(free: np.ndarray) -> float:
        return np.nan_to_num(-stepper.surface(run.estimate, free)[0], nan=np.inf, posinf=np.inf)

    for axis in axes[derivation.problem.numerical.coordinates.select(derivation.program.may_jump)]:
        best = min(best + np.outer([0, *_SCAN, *-_SCAN], axis), key=loss)
    tolerance = max(stepper.tolerance, 1e-9)
    options = {"xatol": np.inf, "fatol": tolerance / 10, "adaptive": len(best) > 2}
    rng = np.random.default_rng(0)
    for size in _SIMPLEX_SIZES:  # One simplex flattens against a wall, so others follow, turned another way.
        rotation = np.linalg.qr(rng.normal(size=axes.shape))[0]
        simplex = np.vstack([best, best + size * rotation @ axes])
        with np.errstate(invalid="ignore"):
            best = minimize(loss, best, method="Nelder-Mead", options=options | {"initial_simplex": simplex}).x
    candidate = stepper.look(run.estimate.state._replace(free=best), run.estimate.statistics)
    return candidate.objective > run.objective + tolerance and run.offer(candidate)
