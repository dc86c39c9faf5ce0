"""Fits side by side, with their components given the same labels."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpyro.infer import MCMC

from ppl_em.backend import HostArrays, in_float64
from ppl_em.errors import FitError, UnsupportedModel, quoted, warn
from ppl_em.posterior import arviz_statistics
from ppl_em.posterior.approximations import Sampled, repeated
from ppl_em.posterior.chains import Mixing
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.posterior.routes import route_of
from ppl_em.program.coordinates import wrapped
from ppl_em.program.program import Program
from ppl_em.reading.other_rows import have_same_rows
from ppl_em.results import criteria
from ppl_em.results.estimates import draws_of
from ppl_em.results.fit import Fit
from ppl_em.results.foreign import fit_of_mcmc
from ppl_em.tracing.supports import is_circular

if TYPE_CHECKING:
    import pandas as pd


class Entry:
    """One fit among several. `params` and `draws` have the reference's labels, once `align_with` has been called."""

    def __init__(self, name: str, fit: Fit) -> None:
        self.name = name
        self.fit = fit
        self.outcome = fit.__outcome__
        self.approximation = self.outcome.approximation
        self.program = self.approximation.program
        self.params = dict(fit.params)
        self.no_draws = ""  # Why there are no draws, if there are none.
        self.draws: HostArrays | None = None
        self.chains = self.approximation.chains if isinstance(self.approximation, Sampled) else None
        try:
            self.draws = draws_of(NamedLatents(self.approximation))
        except FitError as error:
            self.no_draws = str(error)

    def align_with(self, reference: "Entry") -> None:
        """Give the components the reference's labels, and wrap each angle to lie near the reference's."""
        draws = self.draws or repeated(self.params, 0)
        # The estimate goes in front of the draws, so that all are relabelled together.
        both = {name: np.concatenate([value[None], draws[name]]) for name, value in self.params.items()}
        if self is not reference:
            labels = route_of(self.program).labels({name: each[-1] for name, each in both.items()}, with_params=True)
            both = labels.aligned(both, reference.params, together=True)
        for name in self.shared_with(reference):
            if is_circular(self.program.sites[name].support):
                both[name] = reference.params[name] + wrapped(both[name] - reference.params[name])
        self.params = {name: each[0, ...] for name, each in both.items()}
        if self.draws:
            self.draws = {name: each[1:] for name, each in both.items()}

    def shared_with(self, other: "Entry") -> list[str]:
        """Return the sites that both fits have.

        The list is empty if a site has two shapes, as with two numbers of components, for then nothing corresponds.
        """
        names = [name for name in self.params if name in other.params]
        return names if all(self.params[name].shape == other.params[name].shape for name in names) else []

    @functools.cached_property
    def loo(self) -> criteria.Loo | None:
        if self.draws and self.approximation.holds_all_rows and self.approximation.program.is_in_memory:
            return criteria.loo(self.approximation, self.draws)
        return None

    @functools.cached_property
    def mixing(self) -> Mixing:
        """ArviZ's R-hat and effective sample size of each site. A fit without chains has none."""
        if not self.chains or not self.draws:
            return Mixing({}, {})
        return arviz_statistics.mixing({name: self.by_chain(draws) for name, draws in self.draws.items()})

    def by_chain(self, draws: np.ndarray) -> np.ndarray:
        """Reshape (draws, ...) to (chain, draw, ...)."""
        num_chains = self.chains.num_chains if self.chains else 1
        return draws.reshape(num_chains, -1, *draws.shape[1:])

    def errors_against(self, reference: "Entry") -> dict[str, Any]:
        """Return the columns of `compare` that set this fit's estimates and spreads against the reference's."""
        errors = {}
        ratios = [np.zeros(0)]
        if reference.draws:
            for name in self.shared_with(reference):
                spread = _spread(reference.draws[name])
                varies = spread > 1e-14 * np.abs(reference.params[name])
                if not varies.any():
                    continue
                distance = np.abs(self.params[name] - reference.params[name])
                errors[name] = (distance[varies] / spread[varies]).max()
                if self.draws:
                    ratios.append(_spread(self.draws[name])[varies] / spread[varies])
        sd_ratios = np.concatenate(ratios)
        return {
            "max_mean_error": max(errors.values(), default=np.nan),
            "worst_site": max(errors, key=errors.__getitem__, default=None),
            "min_sd_ratio": sd_ratios.min() if sd_ratios.size else np.nan,
            "max_sd_ratio": sd_ratios.max() if sd_ratios.size else np.nan,
        }


@in_float64
def compare(fits: Mapping[str, Any], reference: str | None = None) -> "pd.DataFrame":
    """A row for each named `Fit` or finished `numpyro.infer.MCMC`, with its errors against the reference.

    Args:
        fits: Fits of one model to the same data. Those of other models get `elpd`, and errors in the sites they share.
        reference: A name in `fits`. By default the first by a sampler, or else a refined fit, or else the last.

    Returns:
        `max_mean_error` is the largest error in `params`, in the reference's standard deviations, and `worst_site`
        is where. `min_sd_ratio` and `max_sd_ratio` compare standard deviations with the reference's. `elpd` and
        `elpd_se` are from PSIS-LOO. `r_hat` and `ess` are the worst of any parameter, for exact draws only.
    """
    entries = entries_of(fits)
    chosen = aligned_with_reference(entries, reference)
    for entry in entries:
        if entry.no_draws:
            warn(f"The fit {entry.name!r} has no draws, so its spreads and elpd are NaN. {entry.no_draws}", UserWarning)
        elif entry.loo:
            entry.loo.warn_if_unreliable(f"the fit {entry.name!r}")
    return table_of(entries, chosen)


def entries_of(fits: Mapping[str, Any]) -> list[Entry]:
    """Return an entry for each named `Fit` or `MCMC`, and warn if their elpd cannot be compared."""
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError(f"fits must be a dict of named fits, such as {{'VBEM': fit}}, but got {type(fits).__name__}.")
    programs = [fit.__outcome__.approximation.program for fit in fits.values() if isinstance(fit, Fit)]
    entries = []
    for name, fit in fits.items():
        if not isinstance(fit, Fit | MCMC):
            raise TypeError(f"fits[{name!r}] must be a Fit or a numpyro.infer.MCMC, but is a {type(fit).__name__}.")
        try:
            as_fit = fit if isinstance(fit, Fit) else fit_of_mcmc(fit, programs)
            entries.append(Entry(name, as_fit))
        except UnsupportedModel as error:
            raise UnsupportedModel(f"fits[{name!r}] cannot be compared. {error}") from None
    _warn_if_incomparable([entry.program for entry in entries])
    return entries


def _warn_if_incomparable(programs: list[Program]) -> None:
    first = programs[0]
    totals = [sum(table.structure.total_frequency for table in program.tables) for program in programs]
    sizes = [(program.tables[program.main].num_rows, program.keeps_rows) for program in programs]
    same_size = [program for program, size in zip(programs, sizes, strict=True) if size == sizes[0]]
    are_grouped = {bool(program.tables[program.main].members) for program in programs}
    if len(are_grouped) > 1:
        warn("Some fits leave out a group at a time and others a row, so their elpd cannot be compared.", UserWarning)
    elif np.ptp(totals) > 1e-6 * totals[0] or not all(have_same_rows(first, program) for program in same_size):
        warn("The fits seem to be of different data, so their elpd cannot be compared.", UserWarning)


def aligned_with_reference(entries: list[Entry], name: str | None) -> Entry:
    """Give every entry the labels of the reference, which is the named entry or else the default, and return it."""
    by_name = {entry.name: entry for entry in entries}
    if name is not None and name not in by_name:
        raise ValueError(f"reference is {name!r}, but the fits are named {quoted(list(map(str, by_name)))}.")
    reference = _default_reference(entries) if name is None else by_name[name]
    for entry in entries:
        entry.align_with(reference)
    return reference


def _default_reference(entries: list[Entry]) -> Entry:
    """Return the first fit by a sampler, or else the first refined fit, or else the last fit."""
    with_chains = [entry for entry in entries if entry.chains]
    by_sampler = [entry for entry in with_chains if entry.fit.pareto_k is None]
    if by_sampler:
        return by_sampler[0]
    return with_chains[0] if with_chains else entries[-1]


def table_of(entries: list[Entry], reference: Entry) -> "pd.DataFrame":
    """Return the table that `compare` describes, for entries that are already aligned."""
    import pandas as pd

    rows = [_row_of(entry, reference) for entry in entries]
    return pd.DataFrame(rows, index=[entry.name for entry in entries])


def _row_of(entry: Entry, reference: Entry) -> dict[str, Any]:
    errors = entry.errors_against(reference)
    loo = entry.loo
    r_hat, ess = entry.mixing.worst
    return {
        "method": entry.outcome.method,
        **errors,
        "elpd": loo.elpd if loo else np.nan,
        "elpd_se": loo.standard_error if loo else np.nan,
        "pareto_k": np.nan if entry.fit.pareto_k is None else entry.fit.pareto_k,
        "r_hat": r_hat,
        "ess": ess,
        "seconds": entry.outcome.seconds,
    }


def _spread(draws: np.ndarray) -> np.ndarray:
    """Return the standard deviation. The first draw is subtracted, so that a constant gives exactly zero."""
    return np.asarray((draws - draws[0]).std(0))
