"""Measure the error of Laplace's approximation, and whether it moves the estimates."""

from typing import NamedTuple

import numpy as np

from ppl_em.errors import quoted
from ppl_em.fitting.marginal.examination import spreads_of_effects
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.updates.line_search import Evaluation

_HARMLESS_ERROR = 0.5  # In nats. An error this small cannot change by enough to move an estimate far.
_HARMFUL_SHIFT = 0.5  # In standard errors. A 95% interval that is shifted so far still covers 92%.
_MOST_DIRECTIONS = 8  # Each takes two measurements of the error.


class LaplaceError(NamedTuple):
    """The true log likelihood less the approximate one, and a warning if that matters."""

    nats: float = 0.0
    doubt: str = ""


def laplace_error(surface: Surface, top: Evaluation, root: np.ndarray) -> LaplaceError:
    """Measure the error at the top. `root` times its transpose is the estimates' covariance.

    An error that is the same everywhere moves nothing. What moves an estimate is the error's change over one standard
    error, and that is the shift itself, in standard errors. The scales are tested, as they set the effects' spread.
    """
    marginal = surface.marginal
    error = marginal.error(top.payload.conditional)
    if abs(error) < _HARMLESS_ERROR:
        return LaplaceError(error)
    covariance = root @ root.T
    deviations = np.sqrt(np.diag(covariance))
    is_scale = surface.is_bounded | surface.coordinates.select(spreads_of_effects(surface))
    shifts = np.zeros(len(deviations))
    for index in np.flatnonzero(is_scale & (deviations > 0))[:_MOST_DIRECTIONS]:
        length = min(1.0, 1 / deviations[index])
        step = length * covariance[index] / deviations[index]
        ends = [surface.at(top.position + sign * step, top) for sign in (-1, 1)]
        if all(end.is_finite for end in ends):
            before, after = (marginal.error(end.payload.conditional) for end in ends)
            shifts[index] = abs(after - before) / (2 * length)
    if shifts.max() < _HARMFUL_SHIFT:
        return LaplaceError(error)
    doubt = (
        f"Laplace's approximation for {quoted(marginal.names)} is off by about {abs(error):.1f} in the log likelihood,"
        f" which moves {quoted(surface.coordinates.sites_of(shifts >= _HARMFUL_SHIFT))} by about {shifts.max():.1f}"
        " standard errors. The data say too little about each effect. Use refine, Gibbs or NUTS, which are exact."
    )
    return LaplaceError(error, doubt)
