"""Where the density jumps, as at a changepoint, or ends, as at the bound of a Uniform, the gradient is no guide."""

import numpy as np
from scipy.optimize import minimize

from ppl_em.fitting.run import Run

MOST_SEARCHED = 10  # Coordinates. Beyond a few, a search without gradients finds little.
_SMALLEST_JUMP = 1e-3
_HALVINGS = 20
_SIMPLEX_SIZES = 0.05, 1e-3, 1e-4
_WIDE_SCAN = np.linspace(0.15, 4, 40)
_SCAN = np.concatenate([np.geomspace(1e-3, 0.1, 8), _WIDE_SCAN])


def sites_at_jumps(run: Run) -> list[str]:
    """The numerical sites in which the objective jumps or ends within about a standard deviation."""
    derivation = run.stepper.solver.derivation
    program, numerical = derivation.program, derivation.problem.numerical
    suspects = [site for site in derivation.numerical_sites() if site in program.may_jump]

    def jumps_in(sites: list[str]) -> bool:
        free, chosen = np.asarray(run.estimate.state.free), numerical.coordinates.select(sites)[numerical.coordinate_of]
        step = chosen * np.minimum(run.stepper.scale(free), np.maximum(np.abs(free), 1.0)) / np.sqrt(chosen.sum())
        step *= np.random.default_rng(0).choice([-1, 1], len(step))
        return _jumps_between(run, free - step, free + step)

    if not suspects or not jumps_in(suspects):
        return []
    return [site for site in suspects if len(suspects) > 1 and jumps_in([site])] or suspects


def _jumps_between(run: Run, *ends: np.ndarray) -> bool:
    """What the slopes do not explain vanishes as an interval is halved, unless it is a jump."""

    def look(position: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        return position, *run.stepper.surface(run.estimate, position, with_gradient=True)

    def unexplained(pair: tuple) -> float:
        (start, before, slope), (stop, after, next_slope) = pair
        return abs(after - before - np.nan_to_num(slope + next_slope) @ (stop - start) / 2)

    left, right = map(look, ends)
    for _ in range(_HALVINGS):
        if not np.isfinite(left[1] + right[1]):
            return True
        middle = look((left[0] + right[0]) / 2)
        left, right = worst = max((left, middle), (middle, right), key=unexplained)
        if unexplained(worst) < _SMALLEST_JUMP + 1e-12 * abs(run.objective):
            return False
    return True


def cross_kinks(run: Run) -> bool:
    """A move: a kink, as at a floor under a variance, can hide a better optimum. Scanning for it takes no pass."""
    solver, (state, _, statistics, *_) = run.stepper.solver, run.estimate
    derivation, best = solver.derivation, np.array(state.free)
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
    """A move: scan each coordinate that may jump, then search all the numerical ones by Nelder and Mead's method."""
    stepper, solver, best = run.stepper, run.stepper.solver, np.array(run.estimate.state.free)
    derivation, axes = solver.derivation, np.diag(solver.scale)

    def loss(free: np.ndarray) -> float:
        return np.nan_to_num(-stepper.surface(run.estimate, free)[0], nan=np.inf, posinf=np.inf)

    for axis in axes[derivation.problem.numerical.coordinates.select(derivation.program.may_jump)]:
        best = min(best + np.outer([0, *_SCAN, *-_SCAN], axis), key=loss)
    tolerance = max(stepper.tolerance, 1e-9)
    options, rng = {"xatol": np.inf, "fatol": tolerance / 10, "adaptive": len(best) > 2}, np.random.default_rng(0)
    for size in _SIMPLEX_SIZES:  # One flattens against a wall, so others follow, turned another way.
        simplex = np.vstack([best, best + size * np.linalg.qr(rng.normal(size=axes.shape))[0] @ axes])
        with np.errstate(invalid="ignore"):
            best = minimize(loss, best, method="Nelder-Mead", options=options | {"initial_simplex": simplex}).x
    candidate = stepper.look(run.estimate.state._replace(free=best), run.estimate.statistics)
    return candidate.objective > run.objective + tolerance and run.offer(candidate)
