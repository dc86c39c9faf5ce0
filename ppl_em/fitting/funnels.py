"""Notice early that a scale is sliding to zero and taking its effects with it.

The joint density is infinite down there, and an optimizer crawls towards it for thousands of steps. Once the effects
have shrunk with no change in the rows' likelihood, nothing is left to hold them back.
"""

from typing import NamedTuple

import numpy as np

from ppl_em.errors import quoted
from ppl_em.fitting.solver import Solver
from ppl_em.fitting.stepping import Estimate, Failed
from ppl_em.updates.bound import central_point

# A scale is looked at again once it has shrunk by this factor. In a funnel, its effects have by then shrunk by at
# least the factor's square root.
_SHRINKAGE = 10.0
_UNMOVED = 0.1  # The log likelihood counts as unchanged if it moves by fewer nats than this.


class Sighting(NamedTuple):
    """How a scale and its effects stood at one step."""

    scale: np.ndarray
    dispersions: np.ndarray  # These are the effects' standard deviations, taken along their longest axes.
    log_likelihood: float


def watched(
    solver: Solver, estimate: Estimate, sightings: dict[tuple[str, str], Sighting]
) -> dict[tuple[str, str], Sighting]:
    """The sightings, with a new one for each scale that has none or has shrunk much. Raise `Failed` in a funnel."""
    pairs = solver.scales_and_effects
    if not pairs:
        return sightings
    values = central_point(solver.derivation, estimate.state)
    renewed = {}
    for scale, effects in pairs:
        before = sightings.get((scale, effects))
        if before is not None and not (values[scale] < before.scale / _SHRINKAGE).any():
            continue
        log_prior = float(solver.expectations(estimate.state, estimate.statistics).log_prior)
        now = Sighting(values[scale], _dispersions(values[effects]), estimate.objective - log_prior)
        if before is not None and _is_funnel(before, now):
            raise Failed(
                f"the scale {quoted(scale)} shrank to zero and took {quoted(effects)} with it. The joint density is"
                f" infinite there, so it has no mode. Use VBEM or Gibbs, or EM with latent=[{effects!r}]"
            )
        renewed[scale, effects] = now
    return sightings | renewed


def _is_funnel(before: Sighting, now: Sighting) -> bool:
    have_shrunk = (now.dispersions < before.dispersions / np.sqrt(_SHRINKAGE)).any()
    return bool(have_shrunk and abs(now.log_likelihood - before.log_likelihood) < _UNMOVED)


def _dispersions(values: np.ndarray) -> np.ndarray:
    long_axes = [axis for axis, length in enumerate(values.shape) if length == max(values.shape)]
    return np.concatenate([values.std(axis).ravel() for axis in long_axes])
