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
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.posterior.relabelling import Labels
from ppl_em.program.coordinates import is_circular, wrapped
from ppl_em.reading.other_rows import have_same_rows
from ppl_em.results import criteria
from ppl_em.results.estimates import draws_of
from ppl_em.results.fit import Fit
from ppl_em.results.foreign import fit_of_mcmc

if TYPE_CHECKING:
    import pandas as pd


class Entry:
    """One fit among several. `params` and `draws` have the reference's labels, once `align_with` has been called."""

    def __init__(self, name: str, fit: Fit) -> None:
        self.name, self.fit, self.outcome = name, fit, fit.__outcome__
        self.approximation, self.program = self.outcome.approximation, self.outcome.approximation.program
        self.params, self.no_draws = dict(fit.params), ""
        self.draws: HostArrays | None = None
        self.chains = self.approximation.chains if isinstance(self.approximation, Sampled) else None
        try:
            self.draws = draws_of(NamedLatents(self.approximation))
        except FitError as error:
            self.no_draws = str(error)

    def align_with(self, reference: "Entry") -> None:
        draws = self.draws or repeated(self.params, 0)
        both = {name: np.concatenate([value[None], draws[name]]) for name, value in self.params.items()}
        if self is not reference:
            labels = Labels(self.program, {name: each[-1] for name, each in both.items()}, with_params=True)
            both = labels.aligned(both, reference.params, together=True)
        for name in self.shared_with(reference):
            if is_circular(self.program.sites[name].support):
                both[name] = reference.params[name] + wrapped(both[name] - reference.params[name])
        self.params = {name: each[0, ...] for name, each in both.items()}
        self.draws = self.draws and {name: each[1:] for name, each in both.items()}

    def shared_with(self, other: "Entry") -> list[str]:
        """None if a site has two shapes, as with two numbers of components, for then nothing corresponds."""
        names = [name for name in self.params if name in other.params]
        return names if all(self.params[name].shape == other.params[name].shape for name in names) else []

    @functools.cached_property
    def loo(self) -> criteria.Loo | None:
        if self.draws and self.approximation.holds_all_rows and self.approximation.program.is_in_memory:
            return criteria.loo(self.approximation, self.draws)
        return None

    @functools.cached_property
    def mixing(self) -> tuple[float, float]:
        """The largest R-hat and the least effective sample size. They mean nothing but for real chains."""
        if not self.chains or not self.draws:
            return np.nan, np.nan
        return arviz_statistics.mixing({name: self.by_chain(draws) for name, draws in self.draws.items()})

    def by_chain(self, draws: np.ndarray) -> np.ndarray:
        return draws.reshape(self.chains.num_chains if self.chains else 1, -1, *draws.shape[1:])

    def errors_against(self, reference: "Entry") -> dict[str, Any]:
        errors, ratios = {}, [np.zeros(0)]
        for name in self.shared_with(reference) if reference.draws else []:
            spread = _spread((reference.draws or {})[name])
            varies = spread > 1e-14 * np.abs(reference.params[name])
            if varies.any():
                errors[name] = (np.abs(self.params[name] - reference.params[name])[varies] / spread[varies]).max()
                ratios += [_spread(self.draws[name])[varies] / spread[varies]] if self.draws else []
        every = np.concatenate(ratios)
        return {
            "max_mean_error": max(errors.values(), default=np.nan),
            "worst_site": max(errors, key=errors.__getitem__, default=None),
            "min_sd_ratio": every.min() if every.size else np.nan,
            "max_sd_ratio": every.max() if every.size else np.nan,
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
    return table_of(entries, chosen)


def entries_of(fits: Mapping[str, Any]) -> list[Entry]:
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError(f"fits must be a dict of named fits, such as {{'VBEM': fit}}, but got {type(fits).__name__}.")
    own, entries = [fit.__outcome__.approximation.program for fit in fits.values() if isinstance(fit, Fit)], []
    for name, fit in fits.items():
        if not isinstance(fit, Fit | MCMC):
            raise TypeError(f"fits[{name!r}] must be a Fit or a numpyro.infer.MCMC, but is a {type(fit).__name__}.")
        try:
            entries.append(Entry(name, fit if isinstance(fit, Fit) else fit_of_mcmc(fit, own)))
        except UnsupportedModel as error:
            raise UnsupportedModel(f"fits[{name!r}] cannot be compared. {error}") from None
    first = entries[0].program
    totals = [entry.program.total_frequency for entry in entries]
    same_shape = [e for e in entries if e.program.tables[e.program.main].num_rows == first.tables[first.main].num_rows]
    if len({bool(e.program.tables[e.program.main].members) for e in entries}) > 1:
        warn("Some fits leave out a group at a time and others a row, so their elpd cannot be compared.", UserWarning)
    elif np.ptp(totals) > 1e-6 * totals[0] or not all(have_same_rows(first, entry.program) for entry in same_shape):
        warn("The fits seem to be of different data, so their elpd cannot be compared.", UserWarning)
    return entries


def aligned_with_reference(entries: list[Entry], name: str | None) -> Entry:
    by_name = {entry.name: entry for entry in entries}
    if name is not None and name not in by_name:
        raise ValueError(f"reference is {name!r}, but the fits are named {quoted(list(map(str, by_name)))}.")
    likely = sorted((e for e in entries if e.chains), key=lambda entry: entry.fit.pareto_k is not None) + entries[-1:]
    reference = likely[0] if name is None else by_name[name]
    for entry in entries:
        entry.align_with(reference)
    return reference


def table_of(entries: list[Entry], reference: Entry) -> "pd.DataFrame":
    import pandas as pd

    rows = [
        {"method": entry.outcome.method}
        | entry.errors_against(reference)
        | {
            "elpd": entry.loo.elpd if entry.loo else np.nan,
            "elpd_se": entry.loo.standard_error if entry.loo else np.nan,
        }
        | {"pareto_k": np.nan if entry.fit.pareto_k is None else entry.fit.pareto_k}
        | dict(zip(("r_hat", "ess"), entry.mixing, strict=True))
        | {"seconds": entry.outcome.seconds}
        for entry in entries
    ]
    return pd.DataFrame(rows, index=[entry.name for entry in entries])


def _spread(draws: np.ndarray) -> np.ndarray:
    """Exactly zero for a constant."""
    return np.asarray((draws - draws[0]).std(0))
