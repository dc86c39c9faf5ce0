"""A scale that is far too large or too small changes nothing, so gradients cannot bring it back."""

import numpy as np

from ppl_em.fitting.run import Run

# A logarithm or a logit is far out at this distance from its centre. Its slope has fallen by a factor of 20,000 there.
_FAR = 10.0
# So many points are tried on the way back. They lie a few units apart, which is the width of a link's steep part.
_NUM_POINTS = 16


def leave_plateaus(run: Run) -> bool:
    """Try the constrained coordinates that are far out at points on their way back, and as far again beyond."""
    stepper, solver = run.stepper, run.stepper.solver
    numerical = solver.derivation.problem.numerical
    best = np.array(run.estimate.state.free)
    offsets = best[: len(solver.centre)] - solver.unsaturated
    is_point = ~numerical.coordinates.select(numerical.variational)
    (far,) = np.nonzero(solver.bounded & is_point & (np.abs(offsets) > _FAR))
    if not len(far):
        return False

    def objective(free: np.ndarray) -> float:
        return np.nan_to_num(stepper.surface(run.estimate, free)[0], nan=-np.inf)

    # Each point takes a pass, so all of them come back together.
    way_back = np.zeros(len(best))
    way_back[far] = -offsets[far]
    best = max(best + np.outer(np.linspace(0, 2, _NUM_POINTS + 1), way_back), key=objective)
    if np.array_equal(best, run.estimate.state.free):
        return False
    candidate = stepper.look(run.estimate.state._replace(free=best), run.estimate.statistics)
    return candidate.objective > run.objective + max(stepper.tolerance, 1e-9) and run.offer(candidate)
