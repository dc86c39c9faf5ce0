"""Fits that have been told what a group's code in new data means: a new group, or the fitted one with that code."""

import contextlib
import dataclasses
import functools
import time
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays, in_float64
from ppl_em.errors import DataError, UnsupportedModel, quoted, warn
from ppl_em.fitting.solving import solve
from ppl_em.posterior.approximations import Approximation, Solved
from ppl_em.posterior.outcome import Outcome
from ppl_em.program.effects import effects_of
from ppl_em.program.groups import hidden_by_group, parameters_by_group
from ppl_em.program.program import Program
from ppl_em.program.roles import Role
from ppl_em.program.scoring import Scorer
from ppl_em.reading import sharing
from ppl_em.reading.joining import Joined
from ppl_em.reading.latent_sites import with_named_as_parameters
from ppl_em.reading.other_rows import have_same_rows
from ppl_em.reading.reader import read
from ppl_em.results.by_row import defined
from ppl_em.results.fit import Filler, Fit
from ppl_em.results.new_rows import NewRowChecks, call_like, read_like
from ppl_em.results.unclear_groups import IF_AS_MANY, warn_of_unclear_groups


def fit_of(outcome: Outcome) -> Fit:
    """The kind of fit that reads groups as the outcome says."""
    if outcome.approximation.program.marginal:
        return FitWithJointEffects(outcome)
    if outcome.groups and _with_effects_hidden(outcome.approximation).program.marginal:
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
        found = _with_effects_hidden(self._approximation)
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
        return np.concatenate(defined(joined.new, found, "has an undefined density"))

    @in_float64
    def update(self, /, *args: Any, **kwargs: Any) -> Fit:
        """A new fit of the fitted rows and these together, since a group's statistics change with each of its rows."""
        start = time.perf_counter()
        fitted = self._approximation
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
        return _with_effects_hidden(self._approximation)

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


class FitWithJointEffects(Fit):
    """A fit whose effects are integrated out all together. New rows are scored given the fitted ones.

    Each factor is matched by its own codes, so a row may have a fitted group of one and a new group of another.
    """

    @in_float64
    def log_likelihood(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """As `Fit.log_likelihood`. If the effects are all coefficients, new rows each get their predictive density."""
        if (args or kwargs) and self._are_new_rows_of_a_regression(args, kwargs):
            return self._with_fitted_groups.log_likelihood(*args, **kwargs)
        return super().log_likelihood(*args, **kwargs)

    @in_float64
    def update(self, /, *args: Any, **kwargs: Any) -> Fit:
        """As `Fit.update`. The effects then become parameters with a variational factor, so no group can be added."""
        fitted = self._for_new_data.program
        if self.__outcome__.groups == "new" or sharing.sites_with(fitted, Role.OWN):
            raise UnsupportedModel(
                f"update cannot add groups or steps to {quoted(sorted(fitted.call.integration.sites))}, which tie all"
                " the rows together. Fit all the rows at once, with init_params=fit.params."
            )
        if self._with_fitted_groups is not self:
            return self._with_fitted_groups.update(*args, **kwargs)
        return self._updated(read_like(self._program, args, kwargs, self._program.call.incomplete))

    @functools.cached_property
    def _for_new_data(self) -> Approximation:
        return self._approximation if self._program.marginal else _with_effects_hidden(self._approximation)

    def _are_new_rows_of_a_regression(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        fitted = self._for_new_data.program
        if set(sharing.sites_with(fitted, Role.SHARED)) != fitted.call.integration.sites:
            return False
        return not sharing.includes_fitted_rows(fitted, read_like(fitted, args, kwargs))

    def _ready_to_score(self, program: Program) -> Program:
        fitted = self._for_new_data.program
        groups = self.__outcome__.groups
        # Data that extend the fitted rows are read by themselves, or those rows would count twice.
        has_more = program.num_missing or sharing.sites_with(fitted, Role.OWN)
        may_extend = groups is None or (groups == "fitted" and has_more)
        if may_extend and sharing.includes_fitted_rows(fitted, program):
            return program
        coefficients = sharing.sites_with(fitted, Role.SHARED)
        if groups == "new" and coefficients and not sharing.sites_by_group(fitted):
            warn(
                f'for_groups("new") finds no groups in {quoted(coefficients)}, and takes them for coefficients that new'
                " rows share with the fitted ones. If they are effects of groups, look them up by a code for each row.",
                UserWarning,
            )
        return self._given_fitted_rows(program, are_fitted_groups=groups == "fitted")

    def _given_fitted_rows(self, new: Program, are_fitted_groups: bool) -> Program:
        if self._checks_of_rows and not have_same_rows(new, self._for_new_data.program):
            self._checks_of_rows.warn_of_a_summary()
        return sharing.sharing(self._for_new_data.program, new, are_fitted_groups)

    @functools.cached_property
    def _checks_of_rows(self) -> NewRowChecks | None:
        """The checks need a reading in which the rows are apart, and a model with states has none."""
        plain = with_named_as_parameters(self._program) if self._program.marginal else self._program
        return NewRowChecks(plain) if plain else None

    def _new_rows_filled(self, method: str, fill: Filler, args: tuple[Any, ...], kwargs: dict[str, Any]) -> HostArrays:
        fitted = self._for_new_data.program
        new = read_like(fitted, args, kwargs)
        sites = sharing.sites_by_group(fitted)
        if self.__outcome__.groups or not sites or sharing.includes_fitted_rows(fitted, new):
            return fill(self._ready_to_score(new), self._for_new_data)
        warn_of_unclear_groups(method, sites, IF_AS_MANY)
        return fill(self._given_fitted_rows(new, sharing.have_same_groups(fitted, new)), self._for_new_data)


class _OfAnotherReading(Approximation):
    """A fit's draws of some of its sites, for a reading of its model in which the others are integrated out."""

    def __init__(self, fitted: Approximation, program: Program) -> None:
        super().__init__(program, fitted.settings, fitted.history, fitted.num_steps)
        self._fitted = fitted
        self.params = {name: fitted.params[name] for name in program.unknowns}

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        draws = self._fitted.sample(rng, num_samples)
        return {name: draws[name] for name in self.params}


def _with_effects_hidden(fitted: Approximation) -> Approximation:
    """Return the fit with its random effects integrated out by group, so that groups can be added.

    A point estimate is returned as it is, and so is a fit whose effects cannot be integrated out.
    """
    program = fitted.program
    if fitted.is_point:
        return fitted
    effects = set(effects_of(program).random).intersection(parameters_by_group(program))
    if not (effects and program.is_in_memory):
        return fitted
    integration = program.call.integration._replace(sites=program.call.integration.sites | effects, is_joint=None)
    with contextlib.suppress(UnsupportedModel, DataError):
        other = read(program.call.integrating(integration), check_priors=False)
        other = other.with_priors_of([piece.site for piece in program.priors])
        if other.call.integration.sites == integration.sites and (
            other.marginal or effects <= set(hidden_by_group(other))
        ):
            return _OfAnotherReading(fitted, other)
    return fitted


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
