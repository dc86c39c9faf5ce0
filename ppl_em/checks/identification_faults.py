"""Put what the data cannot tell in the user's terms: the sites, the cause, and what to do."""

from typing import NamedTuple

import numpy as np

from ppl_em.checks import suspects
from ppl_em.checks.flat_directions import Flat, null_space
from ppl_em.checks.runaways import Runaway
from ppl_em.checks.sensitivity import Neighbourhood
from ppl_em.errors import Fault, quoted
from ppl_em.program.effects import effects_of
from ppl_em.program.names import entry_names
from ppl_em.updates.domains import Domain, domain_of

_MOST_NAMED = 6  # A message lists at most this many entries.
_INVOLVED = 1e-3  # A coordinate is involved in a direction of length 1 if its part in it is above this.
_ENDS: dict[Domain | None, tuple[str, str]] = {
    Domain.REAL: ("-infinity", "+infinity"),
    Domain.POSITIVE: ("zero", "infinity"),
}


class Cause(NamedTuple):
    """Why a likelihood is flat, as a clause that ends a sentence, and what to do."""

    clause: str
    remedy: str


COLLINEAR = Cause(", as their covariates are collinear", "Leave out the redundant columns.")
_ONE_VALUE_EACH = Cause(
    ", as each unit has only one observed value", "Leave out the latent or its noise, or give each unit several rows."
)
_UNKNOWN = Cause("", "Hold one of them fixed, or use a model with fewer parameters.")


def of_ridges(near: Neighbourhood, ridges: np.ndarray, is_collinear: bool) -> Fault | None:
    """The fault to report for some `ridges`, or None if they could not mislead.

    Ridges are the flat directions that the model does not have by design. They are given as orthonormal columns.
    """
    if not ridges.size:
        return None
    program = near.program
    with_priors = {piece.site for piece in program.priors}
    involved = near.coordinates.sites_of(np.linalg.norm(ridges, axis=1) > _INVOLVED)
    if program.left_out.isdisjoint(involved):
        # Effects trade off against an intercept by design, and their prior is there to settle that.
        ridges = ridges @ null_space(ridges[near.coordinates.select(effects_of(program).names)], _INVOLVED)
    is_involved = np.linalg.norm(ridges, axis=1) > _INVOLVED
    if not is_involved.any():
        return None
    sites = near.coordinates.sites_of(is_involved)
    if is_collinear:
        cause = COLLINEAR
    elif suspects.has_one_value_in_each_unit(program):
        cause = _ONE_VALUE_EACH
    else:
        cause = _UNKNOWN

    have_priors = with_priors.issuperset(sites)
    if have_priors and cause is _UNKNOWN:
        return None  # A Bayesian model may well leave that to its priors.
    return of_flat_directions(_named(near, is_involved), ridges.shape[1], cause, have_priors)


def of_flat_directions(names: str, count: int, cause: Cause, have_priors: bool) -> Fault:
    """The fault of a likelihood that is flat in so many directions among the entries with these quoted `names`."""
    directions = "1 direction" if count == 1 else f"{count} directions"
    outcome = "only their priors decide between them" if have_priors else "their estimates are arbitrary"
    what = f"the data cannot tell {names} apart{cause.clause}"
    return Fault(f"{what}: the likelihood is flat in {directions}, and {outcome}", cause.remedy)


def of_unused(near: Neighbourhood, flat: Flat) -> Fault | None:
    """The fault to report for entries that no row depends on. An entry with a prior follows it, and is no fault."""
    is_arbitrary = flat.is_unused & ~near.coordinates.select([piece.site for piece in near.program.priors])
    if not is_arbitrary.any():
        return None
    return Fault(
        f"no row depends on {_named(near, is_arbitrary)}, so its reported value is arbitrary",
        "Leave out columns of zeros, and levels that have no rows.",
    )


def of_separation(near: Neighbourhood, off: Runaway) -> Fault:
    """The fault to report for estimates that run to infinity because some responses are predicted perfectly."""
    return Fault(
        f"the likelihood keeps rising with {_ends(near, off)}, as some responses are predicted perfectly (separation)."
        " The fit stopped at arbitrary values",
        "Keep a prior on those sites, or leave out the covariate or the item that they belong to.",
    )


def of_an_edge(near: Neighbourhood, off: Runaway) -> Fault:
    """The fault to report for estimates that run to an edge of their support."""
    return Fault(
        f"the likelihood keeps rising with {_ends(near, off)}, so the data favour the simpler model in that limit, as"
        " they favour a Poisson to a negative binomial when counts are not overdispersed. The fit stopped on the way",
        "Fit that simpler model, or keep a prior on those sites.",
    )


def _ends(near: Neighbourhood, off: Runaway) -> str:
    """A phrase such as "'b[1]' running to +infinity"."""
    further = near.coordinates.in_sites_own(near.position + off.step)
    step = further - near.coordinates.in_sites_own(near.position)
    moves = np.abs(off.step) > _INVOLVED * near.reach
    found = []
    for name in near.coordinates.names:
        own = moves & near.coordinates.select([name])
        low, high = _ENDS.get(domain_of(near.program.sites[name]), ("the edge of its support",) * 2)
        for chosen, end in ((own & (step < 0), low), (own & (step > 0), high)):
            if chosen.any():
                found.append(f"{_named(near, chosen)} running to {end}")
    return " and ".join(found)


def _named(near: Neighbourhood, chosen: np.ndarray) -> str:
    """The entries that these coordinates stand for, or their sites where there is no such match."""
    names: list[str] = []
    for name, flags in near.coordinates.split(chosen).items():
        site = near.program.sites[name]
        if flags.shape == site.value.shape and not flags.all():
            names += np.array(entry_names(near.program, site))[flags.ravel()].tolist()
        elif flags.any():
            names.append(name)
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return quoted(names[:_MOST_NAMED]) + more
