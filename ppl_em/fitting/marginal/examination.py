"""Examine the top of a marginal likelihood for estimates at an edge, and for directions that the data cannot tell."""

from typing import NamedTuple

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.checks.identification import Findings
from ppl_em.checks.identification_faults import COLLINEAR, Cause, of_flat_directions
from ppl_em.checks.suspects import collinear_covariates
from ppl_em.errors import Fault, quoted
from ppl_em.fitting.marginal.newton import Climb
from ppl_em.fitting.marginal.policy import POLICY
from ppl_em.fitting.marginal.ridges import flat_directions
from ppl_em.fitting.marginal.starting import guess
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.program.names import entry_names
from ppl_em.program.spreads import fitted_spreads
from ppl_em.tracing.supports import base_constraint
from ppl_em.updates.domains import Domain, domain_of
from ppl_em.updates.line_search import Evaluation

_INVOLVED = 1e-2  # A coordinate with a smaller share of a flat direction is not named.


class Edges(NamedTuple):
    """For each coordinate, the sign of the direction in which it runs off, or 0. `higher` is a better point, if any."""

    signs: np.ndarray
    higher: Evaluation | None = None


def edges_of(surface: Surface, top: Climb, first_scale: np.ndarray) -> Edges:
    """Find the coordinates along which the surface is level on just one side.

    A variance near zero has no gradient in its logarithm, whether or not a larger one is better. So the other side is
    scanned.
    """
    here, scale = top.here, top.curvature.scale
    signs = np.zeros(len(scale))
    is_suspect = np.where(surface.is_bounded, scale > 1, scale > POLICY.widening * first_scale)
    for index in np.flatnonzero(is_suspect):
        length = POLICY.longest_log_step if surface.is_bounded[index] else scale[index]
        step = length * (np.arange(len(scale)) == index)
        scans = [_scanned(surface, here, sign * step) for sign in (-1, 1)]
        best = max((each for scan in scans for each in scan), key=lambda each: each.value, default=here)
        if best.value > here.value + POLICY.margin:
            return Edges(signs, best)
        falls = [any(each.value < here.value - POLICY.margin for each in scan[:2]) for scan in scans]
        ever_falls = [any(each.value < here.value - POLICY.margin for each in scan) for scan in scans]
        if ever_falls[0] != ever_falls[1] or falls[0] != falls[1]:
            level_side = falls.index(False) if falls[0] != falls[1] else ever_falls.index(False)
            signs[index] = 2 * level_side - 1
    return Edges(signs)


def _scanned(surface: Surface, here: Evaluation, step: np.ndarray) -> list[Evaluation]:
    """Repeat a step until the surface has clearly fallen, or cannot be evaluated."""
    found = [here]
    while len(found) <= POLICY.most_scanned and found[-1].value > here.value - POLICY.clear_fall:
        there = surface.at(found[-1].position + step, found[-1])
        # Far out, rounding swamps a variance that has all but vanished, and the gradient shows that first.
        if not there.is_finite or abs(there.value - found[-1].value) > 10 * _bound_on_change(found[-1], there):
            break
        found.append(there)
    return found[1:]


def _bound_on_change(first: Evaluation, second: Evaluation) -> float:
    step = second.position - first.position
    return abs(first.gradient @ step) + abs(second.gradient @ step) + POLICY.margin / 100


def vanished_variances(surface: Surface, signs: np.ndarray) -> np.ndarray:
    """Mark the coordinates at an edge that mean a variance of zero: a scale, a precision or a correlation of one."""
    if not signs.any():
        return signs != 0
    sites = surface.program.unknowns
    positive = [name for name, site in sites.items() if domain_of(site) is Domain.POSITIVE]
    matrices = [name for name, site in sites.items() if base_constraint(site.support).event_dim == 2]
    precisions = [name for name in positive if name in spreads_of_effects(surface)]
    at_zero = surface.coordinates.select(positive) & (signs < 0)
    return at_zero | (surface.coordinates.select(matrices + precisions) & (signs != 0))


def vanished_in_words(surface: Surface, signs: np.ndarray) -> list[str]:
    """Name those variances. Where each coefficient has its own, to prune some is the purpose, and they are left out."""
    sites = surface.program.sites
    spreads = spreads_of_effects(surface)
    own = [name for name, effect in spreads.items() if sites[name].value.shape == sites[effect].value.shape != ()]
    return names_of(surface, vanished_variances(surface, signs) & ~surface.coordinates.select(own))


def spreads_of_effects(surface: Surface) -> dict[str, str]:
    """For each site that sets the spread of an effect, that effect's name."""
    program = surface.program
    return {spread: name for name in surface.marginal.names for spread in fitted_spreads(program, program.sites[name])}


def names_of(surface: Surface, is_chosen: np.ndarray) -> list[str]:
    """The names of the entries that these coordinates stand for."""
    found: list[str] = []
    for name, own in surface.coordinates.split(is_chosen).items():
        site = surface.program.sites[name]
        if own.any():
            is_by_entry = own.shape == site.value.shape
            entries = np.array(entry_names(surface.program, site))
            found += entries[own.ravel()].tolist() if is_by_entry else [f"a direction of {name}"]
    return found


def findings_of(surface: Surface, top: Climb, signs: np.ndarray) -> Findings:
    """Count and name what the data cannot tell. A variance at zero is an estimate, and has a warning of its own."""
    faults = []
    runs_off = (signs != 0) & ~vanished_variances(surface, signs)
    if runs_off.any():
        what = (
            f"{quoted(names_of(surface, runs_off))} ran to the edge of the support, or without end, and is no estimate"
        )
        faults.append(Fault(what, "Look for separation, or a dispersion that is not needed, or give it a prior."))
    among = surface.coordinates.select(surface.program.likelihood_sites) & (signs == 0)
    flat = flat_directions(surface, top, among, of_likelihood=True)
    if ridge := _fault_of_ridges(surface, flat / top.curvature.scale[:, None]):
        faults.append(ridge)
    return Findings(int(runs_off.sum()) + flat.shape[1], tuple(faults))


def findings_at(surface: Surface, params: HostArrays) -> Findings:
    """The same for a fit that was found on another surface. It looks only for flat directions."""
    here = surface.at(surface.position_of(params))
    if not here.is_finite:
        return Findings()
    size = surface.coordinates.size
    return findings_of(surface, Climb.from_point(surface, here, guess(surface)[1], np.ones(size, bool)), np.zeros(size))


def _fault_of_ridges(surface: Surface, ridges: np.ndarray) -> Fault | None:
    """The fault to report for some flat directions, which are columns in units of the scales, if they could mislead."""
    program = surface.program
    is_involved = (np.abs(ridges) > _INVOLVED * np.abs(ridges).max(0, initial=0.0)).any(1)
    sites = surface.coordinates.sites_of(is_involved)
    if not sites:
        return None
    have_priors = {piece.site for piece in program.priors}.issuperset(sites)
    names = quoted(names_of(surface, is_involved))
    if collinear_covariates(program, sites, with_intercept=True):
        return of_flat_directions(names, ridges.shape[1], COLLINEAR, have_priors)
    if have_priors:  # A Bayesian model may well leave that to its priors.
        return None
    cause = Cause("", "Look for effects with one row each. Drop a term, or give those sites priors.")
    return of_flat_directions(names, ridges.shape[1], cause, have_priors)
