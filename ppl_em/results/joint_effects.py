"""Score new rows under a fit whose effects they share with the fitted ones."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays, in_float64
from ppl_em.errors import UnsupportedModel, quoted, warn
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.hidden_effects import with_effects_hidden
from ppl_em.posterior.routes import route_of
from ppl_em.program.program import Program
from ppl_em.program.roles import Role, sites_with, ties_its_rows
from ppl_em.reading import sharing
from ppl_em.reading.latent_sites import by_unit_again, with_named_as_parameters
from ppl_em.reading.other_rows import have_same_rows
from ppl_em.reading.summaries import summarizing_site, summarizing_site_in_groups, summarizing_site_of_joint
from ppl_em.results.fit import Filler, Fit
from ppl_em.results.new_rows import read_like, warn_of_a_summary
from ppl_em.results.unclear_groups import IF_AS_MANY, warn_of_a_fresh_start, warn_of_unclear_groups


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
        if self._approximation.is_point and (by_unit := by_unit_again(self._program)):
            settings = replace(self._approximation.settings, init_params=self._approximation.params)
            with_statistics = route_of(by_unit).by_em(settings, np.random.default_rng(0))
            return Fit(replace(self.__outcome__, approximation=with_statistics)).update(*args, **kwargs)
        if self.__outcome__.groups == "new" or sites_with(fitted, Role.OWN):
            raise UnsupportedModel(
                f"update cannot add groups or steps to {quoted(sorted(fitted.call.integration.sites))}, which tie all"
                " the rows together. Fit all the rows at once, with init_params=fit.params."
            )
        if self._with_fitted_groups is not self:
            return self._with_fitted_groups.update(*args, **kwargs)
        return self._updated(read_like(self._program, args, kwargs, self._program.call.incomplete))

    @functools.cached_property
    def _for_new_data(self) -> Approximation:
        return self._approximation if self._program.shared_latents else with_effects_hidden(self._approximation)

    def _are_new_rows_of_a_regression(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        fitted = self._for_new_data.program
        if set(sites_with(fitted, Role.SHARED)) != fitted.call.integration.sites:
            return False
        return not sharing.includes_fitted_rows(fitted, read_like(fitted, args, kwargs))

    def _ready_to_score(self, program: Program) -> Program:
        fitted = self._for_new_data.program
        groups = self.__outcome__.groups
        # Data that extend the fitted rows are read by themselves, or those rows would count twice.
        has_more = program.num_missing or sites_with(fitted, Role.OWN)
        may_extend = groups is None or (groups == "fitted" and has_more)
        if may_extend and sharing.includes_fitted_rows(fitted, program):
            self._check_for_a_summary(program)
            return program
        if groups == "fitted" or (groups is None and not program.pointwise_weights.any()):
            warn_of_a_fresh_start([name for name in sites_with(fitted, Role.OWN) if ties_its_rows(fitted, name)])
        coefficients = sites_with(fitted, Role.SHARED)
        if groups == "new" and coefficients and not sharing.sites_by_group(fitted):
            warn(
                f'for_groups("new") finds no groups in {quoted(coefficients)}, and takes them for coefficients that new'
                " rows share with the fitted ones. If they are effects of groups, look them up by a code for each row.",
                UserWarning,
            )
        return self._given_fitted_rows(program, are_fitted_groups=groups == "fitted")

    def _given_fitted_rows(self, new: Program, are_fitted_groups: bool) -> Program:
        self._check_for_a_summary(new)
        return sharing.sharing(self._for_new_data.program, new, are_fitted_groups)

    def _check_for_a_summary(self, new: Program) -> None:
        if not have_same_rows(new, self._for_new_data.program):
            warn_of_a_summary(self._summarizing_site)

    @functools.cached_property
    def _summarizing_site(self) -> str | None:
        """A reading in which the rows are apart shows a summary best, but a model with states has none."""
        plain = with_named_as_parameters(self._program) if self._program.shared_latents else self._program
        params = self._approximation.params
        in_rows = summarizing_site(plain) if plain else summarizing_site_of_joint(self._program, params)
        return in_rows or summarizing_site_in_groups(self._for_new_data.program)

    def _new_rows_filled(self, method: str, fill: Filler, args: tuple[Any, ...], kwargs: dict[str, Any]) -> HostArrays:
        fitted = self._for_new_data.program
        new = read_like(fitted, args, kwargs)
        sites = sharing.sites_by_group(fitted)
        if self.__outcome__.groups or not sites or sharing.includes_fitted_rows(fitted, new):
            return fill(self._ready_to_score(new), self._for_new_data)
        warn_of_unclear_groups(method, sites, IF_AS_MANY)
        return fill(self._given_fitted_rows(new, sharing.have_same_groups(fitted, new)), self._for_new_data)
