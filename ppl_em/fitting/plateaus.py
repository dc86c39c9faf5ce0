"""A scale that is far too large or too small changes nothing, so gradients cannot bring it back."""

import numpy as np

from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.scans import best_along, with_numerical_sites_at

# This many points are tried on the way back. They lie a few units apart, which is the width of a link's steep part.
_NUM_POINTS = 16


def leave_plateaus(run: Run) -> Run | None:
    """Scan the constrained coordinates that are far from their centre: back to it, and as far again beyond."""
    solver = run.stepper.solver
    numerical = run.derivation.problem.numerical
    here = np.array(run.estimate.state.free)
    offsets = here[: len(solver.centre)] - solver.unsaturated
    is_point = ~numerical.coordinates.select(numerical.variational)
    (far,) = np.nonzero(solver.bounded & is_point & (np.abs(offsets) > POLICY.far_coordinate))
    if not len(far):
        return None

    # Each point takes a pass, so all the coordinates come back together.
    way_back = np.zeros(len(here))
    way_back[far] = -offsets[far]
    steps = np.outer(np.linspace(0, 2, _NUM_POINTS + 1)[1:], way_back)
    best = best_along(lambda free: run.stepper.look_at(free, run.estimate).objective, here, steps)
    return with_numerical_sites_at(best, run)
