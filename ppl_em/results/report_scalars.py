"""Choose the scalars that a report shows, and give their names, estimates and draws."""

from typing import Any

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.program.names import entry_names
from ppl_em.results.comparison import Entry
from ppl_em.results.estimates import spreads
from ppl_em.results.quantities import Subject, quantities_of
from ppl_em.results.zeros import with_zeros
from ppl_em.tracing.sites import Site
from ppl_em.tracing.supports import is_circular, possible_entries

Scalar = tuple[str, int]  # A site, and a flat position in it.

_LEAST_RANGE = 1e-12  # Relative to the values. A smaller range has too few floats for the bins of a density.


def scalars_to_show(entry: Entry, count: int) -> list[Scalar]:
    """Choose at most `count` scalars. The sites of one rank take turns, and the next rank gets what is left."""
    rank_of = _ranks(entry)
    turns = []
    for site in entry.params:
        positions = _candidates(entry, site)
        evenly = np.linspace(0, len(positions) - 1, min(count, len(positions))).astype(int)
        # They are shuffled, so that one component does not take all the site's turns.
        shuffled = np.random.default_rng(0).permutation(positions[evenly])
        turns += [(rank_of[site], turn, site, int(position)) for turn, position in enumerate(shuffled)]
    chosen = [(site, position) for _, _, site, position in sorted(turns)[:count]]
    order = sorted(entry.params, key=rank_of.__getitem__)

    def place(scalar: Scalar) -> tuple[int, int]:
        site, position = scalar
        return order.index(site), position

    return sorted(chosen, key=place)


def _ranks(entry: Entry) -> dict[str, int]:
    """Hyperparameters come after the other sites. Effects and states come last, as they have pictures of their own."""
    program = entry.program
    pictured = [each for each in quantities_of(program) if each.subject is not Subject.COEFFICIENT]
    later = dict.fromkeys(program.hyperparameters, 1) | {site.name: 2 for each in pictured for site in each.sites}
    return {site: later.get(site, 0) for site in entry.params}


def _candidates(entry: Entry, site: str) -> np.ndarray:
    """Return the flat positions that vary, or else all the possible ones. A symmetric matrix gives one triangle."""
    value = entry.params[site]
    is_shown = _varies(entry.program.sites[site], entry.draws[site]) if entry.draws else np.zeros(value.shape, bool)
    if not is_shown.any():
        is_shown = np.ones(value.shape, bool) & possible_entries(entry.program.sites[site].support)
    is_square = value.ndim > 1 and value.shape[-1] == value.shape[-2]
    if is_square and np.allclose(value, value.mT, rtol=1e-5, atol=0):
        is_shown = np.tril(is_shown)
    return np.flatnonzero(is_shown)


def _varies(site: Site, draws: np.ndarray) -> np.ndarray:
    """Whether each entry's draws differ by more than rounding. Those of a weight that is 1 may differ by that alone."""
    draws = with_zeros(site, draws)
    return np.asarray(np.ptp(draws, 0) > _LEAST_RANGE * np.abs(draws).max(0))


def varying_draws(entry: Entry, shown: list[Scalar]) -> HostArrays:
    """Return by name, as (chain, draw), the draws of those scalars that vary and are finite."""
    if not entry.draws:
        return {}
    found = {}
    for name, (site, position) in zip(_names(entry, shown), shown, strict=True):
        of_site = entry.draws[site]
        draws = of_site.reshape(len(of_site), -1)[:, position]
        if _varies(entry.program.sites[site], draws) and np.isfinite(draws).all():
            found[name] = entry.by_chain(draws)
    return found


def tables_of_estimates(entries: list[Entry], max_rows: int) -> list[dict[str, dict[str, tuple[str, str]]]]:
    """Return a table for each set of fits with the same sites: by scalar and by fit, the estimate and its interval."""
    groups: dict[Any, list[Entry]] = {}
    for entry in entries:
        shapes = tuple((name, value.shape) for name, value in entry.params.items())
        groups.setdefault(shapes, []).append(entry)
    tables = []
    for group in groups.values():
        with_draws = next((entry for entry in group if entry.draws), group[0])
        shown = scalars_to_show(with_draws, max_rows)
        table = {}
        for name, (site, position) in zip(_names(group[0], shown), shown, strict=True):
            table[name] = {entry.name: _estimate(entry, site, position) for entry in group}
        tables.append(table)
    return tables


def _estimate(entry: Entry, site: str, position: int) -> tuple[str, str]:
    """Format an estimate and its 95% interval, with as many digits as the spread makes meaningful."""
    value = entry.params[site].flat[position]
    draws = entry.draws[site].reshape(-1, entry.params[site].size)[:, position] if entry.draws else np.array([value])
    own = entry.program.sites[site]
    ((value, sd, lower, upper),) = with_zeros(own, spreads(value, draws, 0.95, is_circular(own.support)))
    if not 0 < sd < np.inf:
        return f"{value:.6g}", ""
    certain_digits = np.ceil(np.log10(abs(value) / sd + 1))
    digits = int(np.clip(certain_digits + 2, 3, 15))
    return f"{value:.{digits}g}", f"{lower:.{digits}g} to {upper:.{digits}g}"


def _names(entry: Entry, shown: list[Scalar]) -> list[str]:
    sites = {site for site, _ in shown}
    names = {site: entry_names(entry.program, entry.program.sites[site]) for site in sites}
    return [names[site][position] for site, position in shown]
