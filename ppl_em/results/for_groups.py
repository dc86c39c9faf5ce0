"""Fits that have been told what a group's code in new data means: a new group, or the fitted one with that code."""

import contextlib
import dataclasses
import functools
import time
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays, in_float64
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.fitting.solving import solve
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.hidden_effects import with_effects_hidden
from ppl_em.posterior.outcome import Outcome
from ppl_em.posterior.solved import Solved
from ppl_em.program.effects import effects_of
from ppl_em.program.groups import hidden_by_group, parameters_by_group
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.reading.joining import Joined
from ppl_em.reading.reader import read
from ppl_em.results.blends import fit_with_blends
from ppl_em.results.by_row import defined
from ppl_em.results.fit import Filler, Fit
from ppl_em.results.joint_effects import FitWithJointEffects
from ppl_em.results.new_rows import call_like, read_like


def fit_of(outcome: Outcome) -> Fit:
    """The kind of fit that reads groups as the outcome says."""
    fitted = outcome.approximation
    if with_blends := fit_with_blends(outcome):
        return with_blends
    if fitted.program.shared_latents or (outcome.groups and with_effects_hidden(fitted).program.shared_latents):
        return FitWithJointEffects(outcome)
    kinds = {None: Fit, "new": FitForNewGroups, "fitted": FitForFittedGroups}
    return kinds[outcome.groups](outcome)


class FitForNewGroups(Fit):
    """A fit that takes every group in new data for a new one."""

    @in_float64
    def update(self, /, *args: Any, **kwargs: Any) -> Fit:
        """As `Fit.update`."""
        if self._for_new_data is not self._approximation:
            raise _parameters_refusal("update", parameters_by_group(self._program))
        return self._updated(self._read_batch(args, kwargs))

    def _new_rows_filled(self, method: str, fill: Filler, args: tuple[Any, ...], kwargs: dict[str, Any]) -> HostArrays:
        return fill(self._read_to_score(args, kwargs), self._for_new_data)

    @functools.cached_property
    def _for_new_data(self) -> Approximation:
        found = with_effects_hidden(self._approximation)
        if sites := _parameters_of_groups(found.program):
            raise _parameters_refusal('for_groups("new")', sites)
        return found


class FitForFittedGroups(Fit):
    """A fit that takes a code in new data for the fitted group's, or for a new group's if it is beyond those.

    A group's hidden values are found from its fitted rows and its new ones together, which is exact.
    """

    @in_float64
    def responsibilities(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """As `Fit.responsibilities`."""
        joined = self._joined("responsibilities", args, kwargs)
        if joined is None:
            return super().responsibilities(*args, **kwargs)
        call = joined.both.call
        found = joined.of_rows(super().responsibilities(*call.args, **call.kwargs))
        if found is None:
            raise self._refusal("responsibilities")
        return found

    @in_float64
    def assignments(self, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        """As `Fit.assignments`."""
        joined = self._joined("assignments", args, kwargs)
        if joined is None:
            return super().assignments(*args, **kwargs)
        found = super().assignments(*joined.both.call.args, **joined.both.call.kwargs)
        return {name: joined.of_site(name, values) for name, values in found.items()}

    @in_float64
    def latent_moments(self, *args: Any, **kwargs: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """As `Fit.latent_moments`."""
        joined = self._joined("latent_moments", args, kwargs)
        if joined is None:
            return super().latent_moments(*args, **kwargs)
        found = super().latent_moments(*joined.both.call.args, **joined.both.call.kwargs)
        return {name: (joined.of_site(name, mean), joined.of_site(name, sd)) for name, (mean, sd) in found.items()}

    @in_float64
    def log_likelihood(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """As `Fit.log_likelihood`. A fitted group's is that of its new rows, given its fitted ones."""
        joined = self._joined("log_likelihood", args, kwargs)
        if joined is None:
            return super().log_likelihood(*args, **kwargs)
        both = self._read_to_score(joined.both.call.args, joined.both.call.kwargs)
        draws = self._for_new_data.scoring_draws
        progress_bar = self._approximation.settings.progress_bar
        with_new = _by_table(both, draws, progress_bar)
        without = _by_table(joined.fitted, draws, progress_bar)
        found = []
        for old, table, after, before in zip(joined.fitted.tables, both.tables, with_new, without, strict=True):
            after[:, : old.num_rows] -= before
            own = after[:, joined.new_rows(old, table)]
            found.append(logsumexp(own, 0) - np.log(len(own)))
        return np.concatenate(defined(joined.both, found, "has an undefined density"))

    @in_float64
    def update(self, /, *args: Any, **kwargs: Any) -> Fit:
        """A new fit of the fitted rows and these together, since a group's statistics change with each of its rows."""
        start = time.perf_counter()
        fitted = self._approximation.without_bootstrap
        if not hidden_by_group(self._program) and self._keeps_fitted_shapes(args, kwargs):
            return self._updated(self._read_batch(args, kwargs))
        if not isinstance(fitted, Solved) or not fitted.holds_all_rows or fitted.settings.forgetting:
            raise UnsupportedModel(
                f'update under for_groups("fitted") needs the earlier rows of {quoted(self._program.observed)} whole,'
                " in a fit by EM or VBEM that forgets none. Fit all the rows at once."
            )
        joined = Joined.of(self._program, call_like(self._program, args, kwargs))
        if joined is None:
            raise self._refusal("update")
        program = read(joined.both.call).with_priors_of([piece.site for piece in self._program.priors])
        shapes = {name: site.value.shape for name, site in program.unknowns.items()}
        known = {name: value for name, value in fitted.params.items() if value.shape == shapes[name]}
        warm_start = dataclasses.replace(fitted.settings, init_params=known)
        solution = solve(program, fitted.solution.derivation.variational, warm_start, np.random.default_rng(0))
        solution = dataclasses.replace(solution, settings=fitted.settings)
        return self._after_an_update(type(fitted)(solution), start)

    @functools.cached_property
    def _for_new_data(self) -> Approximation:
        return with_effects_hidden(self._approximation)

    def _new_rows_filled(self, method: str, fill: Filler, args: tuple[Any, ...], kwargs: dict[str, Any]) -> HostArrays:
        try:
            joined = self._joined(method, args, kwargs)
        except UnsupportedModel:
            # Groups without codes cannot be joined. If there are as many as were fitted, they take the fitted values.
            with contextlib.suppress(DataError):
                if self._with_fitted_groups is not self and self._approximation.holds_all_rows:
                    return self._filled_as_fitted_groups(fill, args, kwargs)
            raise
        if joined is None:
            return fill(self._read_to_score(args, kwargs), self._for_new_data)
        both = self._read_to_score(joined.both.call.args, joined.both.call.kwargs)
        found = fill(both, self._for_new_data)
        return {name: _of_new_rows(joined, name, values) for name, values in found.items()}

    def _joined(self, method: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Joined | None:
        """Join the new rows to the fitted ones. Return None if the arguments can be scored as they are."""
        if not (args or kwargs):
            return None
        fitted = self._for_new_data.program
        if not hidden_by_group(fitted) and (self._keeps_fitted_shapes(args, kwargs) or not parameters_by_group(fitted)):
            return None
        if hidden_by_group(fitted) and not self._approximation.holds_all_rows:
            raise UnsupportedModel(
                f'{method} under for_groups("fitted") needs the fitted rows of {quoted(hidden_by_group(fitted))}, and'
                " an updated fit keeps only its last batch. Fit all the rows at once, or update with"
                ' for_groups("fitted").'
            )
        joined = Joined.of(fitted, call_like(fitted, args, kwargs))
        if joined is None:
            raise self._refusal(method)
        if any(site.value.shape != joined.both.sites[name].value.shape for name, site in fitted.unknowns.items()):
            raise _parameters_refusal(f"{method} of a code beyond the fitted ones", parameters_by_group(fitted))
        return joined

    def _keeps_fitted_shapes(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        """Whether the parameters have their fitted shapes with these arguments."""
        try:
            read_like(self._program, args, kwargs)
        except DataError:
            return False
        return True

    def _refusal(self, method: str) -> UnsupportedModel:
        program = self._for_new_data.program
        sites = hidden_by_group(program) or parameters_by_group(program)
        return UnsupportedModel(
            f'{method} under for_groups("fitted") cannot join these rows to the fitted groups of {quoted(sites)}. Write'
            " the model for long data in memory: arrays with a row for each observation, one of which has its group's"
            " fitted code. Do not number the groups anew inside the model."
        )


def _of_new_rows(joined: Joined, name: str, values: np.ndarray) -> np.ndarray:
    """Copy out the new rows' part of a site's values, which may have a leading axis of draws."""
    has_draws = values.ndim > len(joined.both.sites[name].value.shape)
    if not has_draws:
        return joined.of_site(name, values).copy()
    draws_last = np.moveaxis(values, 0, -1)
    return np.moveaxis(joined.of_site(name, draws_last), -1, 0).copy()


def _by_table(program: Program, draws: HostArrays, progress_bar: bool) -> list[np.ndarray]:
    """Return each table's log likelihoods, with shape (draws, units)."""
    stops = np.cumsum([table.num_rows for table in program.tables])
    return np.split(Scorer(program, progress_bar).pointwise(draws), stops[:-1], axis=1)


def _parameters_of_groups(program: Program) -> list[str]:
    """The parameters that new groups would need values of.

    If the groups have hidden values, another code may be a treatment's. New groups share its coefficients, so only
    random effects count, and sites with an axis as long as the number of groups.
    """
    sites = parameters_by_group(program)
    if not hidden_by_group(program):
        return sites
    num_groups = {level.num_rows for _, _, level in program.levels if level.members}
    random = effects_of(program).random
    return [name for name in sites if name in random or num_groups.intersection(program.sites[name].value.shape)]


def _parameters_refusal(job: str, sites: list[str]) -> UnsupportedModel:
    return UnsupportedModel(
        f"{job} needs values for new groups, and in this fit {quoted(sites)} are parameters with one value for each"
        f" fitted group. If they are random effects, fit them with EM(model, latent={sites}), or else draw new ones"
        " with numpyro.infer.Predictive."
    )
