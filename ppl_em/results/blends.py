"""A fit of blends and topics. New documents get blends of their own, given the fitted topics."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays, in_float64
from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.graph.evaluating import evaluate
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.blends.fitted import Blended
from ppl_em.posterior.hidden_effects import OfAnotherReading
from ppl_em.posterior.outcome import Outcome
from ppl_em.program import hidden_values
from ppl_em.program.blending import Blending, blending_of
from ppl_em.program.imputation import data_sites
from ppl_em.program.missing_draws import seen_cells
from ppl_em.program.program import Program
from ppl_em.reading.other_rows import have_same_rows
from ppl_em.reading.reader import read
from ppl_em.results.fit import Filler, Fit
from ppl_em.results.new_documents import NewDocumentChecks
from ppl_em.results.new_rows import read_like
from ppl_em.results.unclear_groups import warn_of_unclear_groups
from ppl_em.tracing.sites import observed_value, with_data

Moments = dict[str, tuple[np.ndarray, np.ndarray]]

_DRAWS_FOR_SPREADS = 400  # So many draws give a standard deviation to about 4%.


def fit_with_blends(outcome: Outcome) -> Fit | None:
    """The kind of fit for a program that has a `Blending`, or None for any other."""
    program = outcome.approximation.program
    blending = blending_of(program)
    if blending is None:
        return None
    return FitOfTokens(outcome) if blending.blends.name in program.unknowns else FitOfDocuments(outcome)


class FitWithBlends(Fit):
    """What the two kinds share."""

    @property
    def _blending(self) -> Blending:
        blending = blending_of(self._program)
        assert blending is not None
        return blending

    @in_float64
    def plot(self, features: Sequence[int | str] | None = None, ax: Any = None) -> Any:
        """Draw each topic's leading words, or for genotypes each person's blend."""
        from ppl_em.results import topic_plots  # It is imported late, as matplotlib takes longer than a small fit.

        if features is not None:
            raise ValueError(f"The plot of {self._blending.topics.name!r} takes no features. Leave them out.")
        ((blends, _),) = self.latent_moments().values()
        return topic_plots.draw(self._program, self._blending, blends, self.params, ax)


class FitOfDocuments(FitWithBlends):
    """A fit whose blends are integrated out. Every document that it is given is a new one."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self._new_row_checks = self._new_document_checks = NewDocumentChecks(self._program)

    @in_float64
    def latent_moments(self, *args: Any, **kwargs: Any) -> Moments:
        """The `(mean, sd)` of each document's blend."""
        if args or kwargs:
            found = hidden_values.latent_moments(self._read_to_score(args, kwargs), self._approximation.scoring_draws)
        else:
            found = self._named.moments()
        return {name: (mean, np.sqrt(variance)) for name, (mean, variance) in found.items()}

    @in_float64
    def impute(self, *args: Any, **kwargs: Any) -> HostArrays:
        """As `Fit.impute`."""
        program = self._read_to_score(args, kwargs) if args or kwargs else self._program
        program.require_all_rows("impute")
        ((name, (site, _, _)),) = data_sites(program).items()
        values = np.array(observed_value(site), float)
        if site.mean is None:
            return {name: values}
        ((blends, _),) = self.latent_moments(*args, **kwargs).values()
        known = self._approximation.params | {self._blending.blends.name: blends}
        mean = with_data(site.mean, site.name)
        if not mean.sources <= known.keys():
            raise self._refusal("impute", "Use sample_missing.")
        return {name: np.where(seen_cells(site), values, evaluate(mean, known))}

    @in_float64
    def residuals(self, *args: Any, **kwargs: Any) -> HostArrays:
        raise self._refusal("residuals", "Compare the counts with the posterior_predictive of to_arviz.")

    @in_float64
    def bivariate_residuals(self) -> Any:
        raise self._refusal("bivariate_residuals", "Compare the counts with the posterior_predictive of to_arviz.")

    def _read_to_score(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Program:
        if self.__outcome__.groups == "fitted":
            raise UnsupportedModel(
                f'for_groups("fitted") has no meaning here, as each row of {self._blending.observed!r} is a new'
                " document. To add words to a fitted one, pass the sum of its old and new counts."
            )
        with self._new_document_checks.explaining_shapes():
            return super()._read_to_score(args, kwargs)

    def _read_batch(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Program:
        with self._new_document_checks.explaining_shapes():
            return self._ready_to_score(super()._read_batch(args, kwargs))

    def _new_rows_filled(self, method: str, fill: Filler, args: tuple[Any, ...], kwargs: dict[str, Any]) -> HostArrays:
        return fill(self._read_to_score(args, kwargs), self._approximation)

    @property
    def _with_fitted_groups(self) -> Fit:
        return self

    def _refusal(self, job: str, remedy: str) -> UnsupportedModel:
        blending = self._blending
        return UnsupportedModel(
            f"{job} would have to average {blending.observed!r} over a document's {blending.blends.name!r}, which it"
            f" cannot do. {remedy}"
        )


class FitOfTokens(FitWithBlends):
    """A fit whose blends are parameters. Other rows are of the fitted documents if they have as many."""

    @in_float64
    def latent_moments(self, *args: Any, **kwargs: Any) -> Moments:
        """The `(mean, sd)` of each document's blend. Those of any arguments are found from them alone."""
        if args or kwargs:
            return self._of_documents.latent_moments(*args, **kwargs)
        name = self._blending.blends.name
        if marginal := self._approximation.marginals().get(name):
            return {name: (self.params[name].copy(), np.sqrt(marginal.variance))}
        return {name: (self.params[name].copy(), self._approximation.quick_sample(_DRAWS_FOR_SPREADS)[name].std(0))}

    @in_float64
    def plot(self, features: Sequence[int | str] | None = None, ax: Any = None) -> Any:
        """As `FitWithBlends.plot`, or with `features` as `Fit.plot`."""
        return super().plot(None, ax) if features is None else Fit.plot(self, features, ax)

    @in_float64
    def update(self, /, *args: Any, **kwargs: Any) -> Fit:
        """As `Fit.update`. After new documents, the blends are no longer among the parameters."""
        if self._of_fitted_documents(args, kwargs) is not None:
            return self._updated(self._read_batch(args, kwargs))
        if not isinstance(self._approximation, Blended):
            raise UnsupportedModel(
                f"update can add documents to {self._blending.blends.name!r} only in a fit by EM or VBEM that has not"
                " been given more rows of the fitted ones. Fit all the rows at once."
            )
        batch = self._of_documents._read_batch(args, kwargs)  # noqa: SLF001
        return FitOfDocuments(replace(self._updated(batch).__outcome__, groups=None))

    def _read_to_score(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Program:
        program = self._of_fitted_documents(args, kwargs)
        return self._ready_to_score(program) if program else self._of_documents._read_to_score(args, kwargs)  # noqa: SLF001

    def _approximation_for(self, program: Program) -> Approximation:
        has_fitted_blends = self._blending.blends.name in program.unknowns
        return self._approximation if has_fitted_blends else self._of_documents.__outcome__.approximation

    def _new_rows_filled(self, method: str, fill: Filler, args: tuple[Any, ...], kwargs: dict[str, Any]) -> HostArrays:
        program = self._read_to_score(args, kwargs)
        return fill(program, self._approximation_for(program))

    def _of_fitted_documents(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Program | None:
        """The program of these rows, unless they are of new documents."""
        groups = self.__outcome__.groups
        sites = [self._blending.blends.name]
        if groups == "new":
            return None
        try:
            program = read_like(self._program, args, kwargs)
        except DataError:
            if groups == "fitted":
                raise
            read_like(self._of_documents.__outcome__.approximation.program, args, kwargs)  # It names any other fault.
            if self._blending.is_by_code:
                warn_of_unclear_groups("This fit", sites, "new ones, as they are not as many")
            return None
        if groups is None and not (self._blending.is_by_code or have_same_rows(program, self._program)):
            warn_of_unclear_groups("This fit", sites, "the fitted ones, as they are as many")
        return program

    @functools.cached_property
    def _of_documents(self) -> FitOfDocuments:
        """The same topics, in a reading of the model that integrates the blends out."""
        program = self._program
        name = self._blending.blends.name
        if not self._blending.blends.prior:
            raise UnsupportedModel(f"New documents need a prior for {name!r}, which is a param. Give it one.")
        call = program.call.integrating(program.call.integration._replace(blends=name))
        other = read(call, check_priors=False).with_priors_of([piece.site for piece in program.priors])
        if missing := other.unknowns.keys() - self.params.keys():
            raise UnsupportedModel(
                f"New documents need the prior of {name!r}, and prior=False has left {min(missing)!r} out."
            )
        outcome = replace(self.__outcome__, approximation=OfAnotherReading(self._approximation, other), groups=None)
        return FitOfDocuments(outcome)
