"""Notice early that a scale is sliding to zero and taking its effects with it.

The joint density is infinite down there, and an optimizer crawls towards it for thousands of steps. Once the effects
have shrunk with no change in the rows' likelihood, nothing is left to hold them back.
"""

from typing import NamedTuple

import numpy as np

from ppl_em.errors import quoted
from ppl_em.fitting.solver import Solver
from ppl_em.fitting.stepping import Estimate, Failed
from ppl_em.graph.nodes import sources_of
from ppl_em.updates.bound import central_point
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.domains import Domain, domain_of

# A scale is looked at again once it has shrunk by this factor. In a funnel its effects shrink by the root, or more.
_SHRINKAGE = 10.0
_UNMOVED = 0.1  # The log likelihood counts as unchanged if it moves by fewer nats than this.
_VANISH_AT_ZERO = ("InverseGamma", "LogNormal", "TransformedDistribution")  # Such a prior may give a true mode.


class _Look(NamedTuple):
    scale: np.ndarray
    dispersions: np.ndarray  # These are the effects' standard deviations along their longest axes.
    log_likelihood: float


class FunnelWatch:
    """Follows the scales and effects of one run from step to step."""

    def __init__(self, derivation: Derivation) -> None:
        self._pairs = _scales_and_effects(derivation)
        self._looks: dict[tuple[str, str], _Look] = {}

    def check(self, solver: Solver, estimate: Estimate) -> None:
        """Raise `Failed` if the run is in a funnel."""
        if not self._pairs:
            return
        values = central_point(solver.derivation, estimate.state)
        for scale, effects in self._pairs:
            before = self._looks.get((scale, effects))
            if before is not None and not (values[scale] < before.scale / _SHRINKAGE).any():
                continue
            log_prior = float(solver.expectations(estimate.state, estimate.statistics).log_prior)
            now = _Look(values[scale], _dispersions(values[effects]), estimate.objective - log_prior)
            self._looks[scale, effects] = now
            if before is not None and _is_funnel(before, now):
                raise Failed(
                    f"the scale {quoted(scale)} shrank to zero and took {quoted(effects)} with it. The joint density is"
                    f" infinite there, so it has no mode. Use VBEM or Gibbs, or EM with latent=[{effects!r}]"
                )


def _is_funnel(before: _Look, now: _Look) -> bool:
    have_shrunk = (now.dispersions < before.dispersions / np.sqrt(_SHRINKAGE)).any()
    return bool(have_shrunk and abs(now.log_likelihood - before.log_likelihood) < _UNMOVED)


def _dispersions(values: np.ndarray) -> np.ndarray:
    long_axes = [axis for axis, length in enumerate(values.shape) if length == max(values.shape)]
    return np.concatenate([values.std(axis).ravel() for axis in long_axes])


def _scales_and_effects(derivation: Derivation) -> list[tuple[str, str]]:
    """Each positive hyperparameter with each site in whose prior it is, if both are estimated as points."""
    program = derivation.program
    pairs = []
    points = program.unknowns.keys() - derivation.variational
    for piece in program.priors:
        if piece.site not in points or max(program.sites[piece.site].value.shape, default=1) < 3:
            continue
        for name in sorted(sources_of(piece).intersection(points, program.hyperparameters) - {piece.site}):
            site = program.sites[name]
            if domain_of(site) is Domain.POSITIVE and not (site.piece and site.piece.label in _VANISH_AT_ZERO):
                pairs.append((name, piece.site))
    # Closed forms reach the bottom in a few steps, and are stopped there.
    return [pair for pair in pairs if not set(pair) <= set(derivation.block_sites)]
