"""A table of estimates, with a row for each scalar."""

from typing import TYPE_CHECKING

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import FitError, warn
from ppl_em.posterior.approximations import Sampled, repeated
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.program.coordinates import free_shape, is_circular, wrapped
from ppl_em.program.names import entry_names
from ppl_em.program.simulation import deterministics
from ppl_em.tracing.supports import possible_entries

if TYPE_CHECKING:
    import pandas as pd

_DRAWS = 200, 4000
_MAX_CELLS = 2**23
_MAX_WORK = 3e9  # Of a summary's curvature. Beyond this it is a sample's, which can miss a rare component.


def draws_of(named: NamedLatents, from_all_rows: bool = False) -> HostArrays:
    """Enough for intervals. Raises `FitError` if there are none, or they would take minutes."""
    approximation, rng = named.approximation, np.random.default_rng(0)
    if isinstance(approximation, Sampled):
        return named.added_to(approximation.chains.draws, rng)
    size = sum(value.size for value in (approximation.params | named.means).values())
    count = int(np.clip(_MAX_CELLS // size, *_DRAWS))
    return named.sample(rng, count) if from_all_rows or named.names else approximation.quick_sample(count)


def summary(named: NamedLatents, params: HostArrays, level: float) -> "pd.DataFrame":
    import pandas as pd

    program, point = named.program, repeated(params, 1)
    try:
        draws = draws_of(named, program.num_coordinates * program.cells_per_pass <= _MAX_WORK)
    except FitError as error:
        warn(f"The summary has only estimates. {error}", UserWarning)
        draws = point
    points = {n for n in params if not np.ptp(draws[n], 0).any() and 0 not in free_shape(program.sites[n])}
    derived = deterministics(program, draws)
    centres = deterministics(program, point) if named.approximation.is_point else derived
    estimates, draws = params | {name: each.mean(0) for name, each in centres.items()}, draws | derived
    parts = []
    for site in (site for name, site in program.sites.items() if name in estimates):
        found = spreads(estimates[site.name], draws[site.name], level, is_circular(site.support))
        if named.approximation.is_point:  # The draws keep off a boundary on which the mode may lie.
            found[:, 2], found[:, 3] = found[:, [0, 2]].min(1), found[:, [0, 3]].max(1)
        found[:, 1:] = np.nan if site.value.sources <= points else found[:, 1:]
        part = pd.DataFrame(found, entry_names(program, site), ["estimate", "sd", "lower", "upper"])
        parts.append(part[np.broadcast_to(possible_entries(site.support), site.value.shape).ravel()])
    return pd.concat(parts)


def spreads(estimate: np.ndarray, draws: np.ndarray, level: float, are_angles: bool) -> np.ndarray:
    """(entries, 4): the estimate, the standard deviation, and the ends of an interval with equal tails."""
    draws = np.asarray(estimate + wrapped(draws - estimate) if are_angles else draws, float)
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0)
    return np.stack([estimate, (draws - draws[0]).std(0), *ends], -1).reshape(-1, 4)
