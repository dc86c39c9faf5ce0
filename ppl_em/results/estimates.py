"""A table of estimates, with a row for each scalar."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from ppl_em.backend import HostArrays
from ppl_em.errors import FitError, warn
from ppl_em.posterior.approximations import Sampled, repeated
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.program.coordinates import free_shape, wrapped
from ppl_em.program.names import entry_names
from ppl_em.program.scoring import DRAWS_AT_ONCE
from ppl_em.program.simulation import deterministics
from ppl_em.results.off_centre import warn_if_off_centre
from ppl_em.results.zeros import with_zeros
from ppl_em.tracing.supports import is_circular, is_real, possible_entries

if TYPE_CHECKING:
    import pandas as pd

_MIN_DRAWS = 200  # The fewest draws that intervals are taken from.
_MAX_DRAWS = 4000  # The most draws that are made for intervals.
_MAX_CELLS = 2**23  # In draws x scalars. It sets the number of draws between those limits.
# In coordinates x cells of a pass. Beyond this the Hessian is of a sample of rows, which can miss a rare component.
_MAX_WORK = 3e9
# In draws x cells of a pass. Beyond this, drawing the effects afresh under each draw would take longer than the fit.
_MAX_WORK_ON_EFFECTS = 2**24


def draws_of(named: NamedLatents, from_all_rows: bool = False) -> HostArrays:
    """Return enough draws for intervals. Raises `FitError` if there are none, or they would take minutes."""
    approximation = named.approximation
    rng = np.random.default_rng(0)
    if isinstance(approximation, Sampled):
        return named.added_to(approximation.chains.draws, rng)
    count = _num_draws(named)
    return named.sample(rng, count) if from_all_rows or named.names else approximation.quick_sample(count)


def _num_draws(named: NamedLatents) -> int:
    size = sum(value.size for value in (named.approximation.params | named.means).values())
    count = int(np.clip(_MAX_CELLS // size, _MIN_DRAWS, _MAX_DRAWS))
    distinct = named.approximation.num_distinct_draws or 1
    return max(count // distinct, 1) * distinct  # Each of a bootstrap's refits must count equally.


def _joint_and_unrepeated_draws(named: NamedLatents) -> tuple[HostArrays, HostArrays]:
    """Draws of all the sites, and distinct draws of any parameters whose values are repeated in those."""
    program, approximation = named.program, named.approximation
    rng = np.random.default_rng(0)
    count = _num_draws(named)
    draws_by_unit = named.names and program.keeps_rows and not isinstance(approximation, Sampled)
    is_slow = count * program.cells_per_pass > _MAX_WORK_ON_EFFECTS
    repeats = max(each for each in DRAWS_AT_ONCE if each * _MIN_DRAWS <= count)
    if draws_by_unit and is_slow and repeats > 1:
        with contextlib.suppress(FitError):  # The effects have draws even if the parameters have none.
            distinct = approximation.sample(rng, count // repeats)
            joint = {name: each.repeat(repeats, 0) for name, each in distinct.items()}
            return named.added_to(joint, rng), approximation.sample(rng, count)
    from_all_rows = program.num_coordinates * program.cells_per_pass <= _MAX_WORK
    return draws_of(named, from_all_rows), approximation.unrepeated_sample(rng, _MAX_DRAWS)


def summary(named: NamedLatents, params: HostArrays, level: float) -> "pd.DataFrame":
    """Return the table that `Fit.summary` describes."""
    import pandas as pd

    program = named.program
    point = repeated(params, 1)
    try:
        draws, unrepeated = _joint_and_unrepeated_draws(named)
    except FitError as error:
        warn(f"The summary has only estimates. {error}", UserWarning)
        draws, unrepeated = point, {}
    warn_if_off_centre(named.approximation, draws | unrepeated)
    # A site with no free coordinates is constant by its support, and not because it was estimated as a point.
    constant = [name for name in params if not np.ptp(draws[name], 0).any()]
    point_estimated = {name for name in constant if 0 not in free_shape(program.sites[name])}
    derived = deterministics(program, draws) | deterministics(program, unrepeated)
    centres = deterministics(program, point) if named.approximation.is_point else derived
    estimates = params | {name: each.mean(0) for name, each in centres.items()}
    draws = draws | derived | unrepeated
    parts = []
    for name, site in program.sites.items():
        if name not in estimates:
            continue
        found = spreads(estimates[site.name], draws[site.name], level, is_circular(site.support))
        if named.approximation.is_point and name in named.fixed_effects and is_real(site.support):
            # Under REML, the errors of the fixed effects are those at the fitted variances.
            sd = np.sqrt(named.moments()[name][1]).ravel()
            found[:, 1:] = np.column_stack([sd, found[:, :1] + np.outer(sd, ndtri([(1 - level) / 2, (1 + level) / 2]))])
        elif named.approximation.is_point:
            # The draws keep off a boundary on which the mode may lie, so the interval is widened to hold the mode.
            estimate, _, lower, upper = found.T
            found[:, 2] = np.minimum(estimate, lower)
            found[:, 3] = np.maximum(estimate, upper)
        if site.value.sources <= point_estimated:
            found[:, 1:] = np.nan
        part = pd.DataFrame(with_zeros(site, found), entry_names(program, site), ["estimate", "sd", "lower", "upper"])
        is_possible = np.broadcast_to(possible_entries(site.support), site.value.shape).ravel()
        parts.append(part[is_possible])
    return pd.concat(parts)


def spreads(estimate: np.ndarray, draws: np.ndarray, level: float, are_angles: bool) -> np.ndarray:
    """(entries, 4): the estimate, the standard deviation, and the ends of an interval with equal tails."""
    draws = np.asarray(estimate + wrapped(draws - estimate) if are_angles else draws, float)
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0)
    sd = (draws - draws[0]).std(0)  # The shift makes a constant's exactly zero.
    return np.stack([estimate, sd, *ends], -1).reshape(-1, 4)
