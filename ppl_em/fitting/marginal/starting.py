"""Where a climb of the marginal likelihood begins."""

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import FitError, quoted
from ppl_em.fitting.marginal.closed_forms import ClosedForms
from ppl_em.fitting.marginal.newton import Climb, climbed
from ppl_em.fitting.marginal.policy import POLICY
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.program.coordinates import typical
from ppl_em.program.units import Units
from ppl_em.tracing.argument_checks import check_arguments, check_complete
from ppl_em.tracing.sites import observed_value
from ppl_em.updates.domains import Domain, domain_of
from ppl_em.updates.line_search import Evaluation


def guess(surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """A position from the priors, at which no link is saturated, and a spread for each coordinate."""
    program, coordinates = surface.program, surface.coordinates
    centre, spread = typical(list(program.unknowns.values()), {})
    if units := Units.of(program):
        has_prior = coordinates.select([piece.site for piece in program.priors])
        centre = units.unsaturated_point(coordinates, centre)
        spread = units.spreads(coordinates, spread, has_prior | surface.is_bounded)
    return coordinates.sheared(centre), np.where(surface.is_bounded, 1.0, spread)


def first_start(
    surface: Surface, centre: np.ndarray, spread: np.ndarray, given: HostArrays, rng: np.random.Generator
) -> tuple[Evaluation, np.ndarray]:
    """A point with the `given` values, and the others roughly in the data's units. Also return the scales there."""
    is_free = ~surface.coordinates.select(given)
    position = _jittered(centre, spread, rng)
    if given:
        position = surface.position_of(surface.values_at(position) | given)
    is_positive = is_free & _of_positive_sites(surface)
    here = _with_some_density(surface, position, is_positive)
    # Far from the top, a step in all the coordinates would widen the noise to explain what a mean should.
    is_real = is_free & ~surface.is_bounded
    if is_real.any():
        climb = climbed(surface, Climb.from_point(surface, here, spread, is_real), tolerance=1.0, most_steps=1)
        here, spread = climb.here, climb.curvature.scale
    here = _rescaled(surface, here, is_positive)
    return ClosedForms.of(surface, here).swept(surface, here, spread, given), spread


def closed_form_sites(surface: Surface) -> list[str]:
    """The sites that EM updates in closed form, before Newton's method takes all the sites to the top."""
    centre, spread = guess(surface)
    here = _with_some_density(surface, _jittered(centre, spread, np.random.default_rng(0)), _of_positive_sites(surface))
    return ClosedForms.of(surface, here).sites


def _jittered(centre: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return centre + POLICY.jitter * np.minimum(spread, 1.0) * rng.normal(size=len(centre))


def later_start(
    surface: Surface, around: np.ndarray, first: Evaluation, spread: np.ndarray, rng: np.random.Generator
) -> Evaluation:
    """A position with each constrained coordinate moved by about 1, and each other by about its spread."""
    return surface.at(around + np.where(surface.is_bounded, 1.0, spread) * rng.normal(size=len(spread)), first)


def _of_positive_sites(surface: Surface) -> np.ndarray:
    sites = surface.program.unknowns
    return surface.coordinates.select([name for name, site in sites.items() if domain_of(site) is Domain.POSITIVE])


def _with_some_density(surface: Surface, position: np.ndarray, is_positive: np.ndarray) -> Evaluation:
    for log_factor in POLICY.log_factors:
        here = surface.at(position + log_factor * is_positive)
        if here.is_finite:
            return here
    program = surface.program
    check_arguments(program.call)
    check_complete(program.call, [observed_value(site) for site in program.sites.values() if site.is_data])
    surface.marginal.at(surface.values_at(position))
    raise FitError(
        f"The log density has no finite value and gradient in {quoted(list(program.unknowns))} where the fit begins."
        " Pass init_params, and guard any branch that jnp.where does not take against NaN."
    )


def _rescaled(surface: Surface, here: Evaluation, is_positive: np.ndarray) -> Evaluation:
    """Multiply all the positive sites by one factor, until they are within a factor of e of the best."""
    length = 1.0
    for _ in range(POLICY.most_rescalings):
        slope = here.gradient @ is_positive
        if abs(slope) < 1:
            break
        there = surface.at(here.position + np.sign(slope) * length * is_positive, here)
        if there.is_finite and there.value > here.value:
            has_turned = slope * (there.gradient @ is_positive) < 0
            if has_turned and length == 1:
                return there
            here, length = there, 1.0 if has_turned else 2 * length
        elif length > 1:
            length = 1.0
        else:
            break
    return here
