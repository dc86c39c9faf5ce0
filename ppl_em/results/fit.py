"""The one result type."""

import contextlib
import copy
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp, xlogy

from ppl_em.backend import Array, HostArrays, generator, in_float64, memory, num_draws
from ppl_em.checks.sums import with_checked_sums
from ppl_em.errors import DataError, FitError, UnsupportedModel, quoted, warn
from ppl_em.options import check_count, check_groups, check_level
from ppl_em.posterior import refinement
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.posterior.outcome import Outcome
from ppl_em.predictive.pairs import bivariate_residuals
from ppl_em.predictive.residuals import residuals
from ppl_em.program import hidden_values
from ppl_em.program.imputation import impute
from ppl_em.program.missing_draws import missing_draws
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.reading.indices import check_indices_to_predict
from ppl_em.reading.other_rows import have_same_rows
from ppl_em.resampling.bootstrap import bootstrapped, generating_values
from ppl_em.results import arviz_groups, criteria, estimates, printing
from ppl_em.results.by_row import defined, likeliest, stacked
from ppl_em.results.classification import Classification
from ppl_em.results.clusters import Clusters
from ppl_em.results.new_rows import NewRowChecks, read_like
from ppl_em.results.unclear_groups import warn_if_chains_restart, warn_if_groups_are_unclear
from ppl_em.saving import writing

if TYPE_CHECKING:
    import pandas as pd

_MAX_CACHED_CELLS = 2**22  # The most responsibilities, in rows x components, that a fit caches.

# It gives a program's observed sites with their missing cells filled in, under an approximation's parameters.
Filler = Callable[[Program, Approximation], HostArrays]


class Fit:
    """A fitted model, as returned by `EM`, `VBEM`, `Gibbs` and `NUTS`.

    Arrays are float64 NumPy arrays, keyed by the model's site names and in its units. Methods that take
    `*args, **kwargs` take the model's arguments, and with none use the fitted data. Scores of Dask data
    are Dask arrays.

    Attributes:
        params: The mode (`EM`) or posterior mean (the others) of each fitted site.
        history: The objective after each accepted step. A sampler has that of the fit that started it.
        objective: The final objective, which is log p(data, params) for `EM`, and the ELBO for `VBEM`.
        num_steps: The passes over the data that the winning start made.
        converged: Whether the fit stopped by `tol`. For a sampler, whether every split R-hat is under 1.05.
        num_starts: The starts that were made.
        num_agreeing_starts: The starts that reached the winner's objective. One that was stopped early may be missed.
        num_missing: The cells that were missing or masked, and so integrated out.
        pareto_k: After `refine`, how heavy the importance weights' tail was. They are dropped if it is over 0.5.
        log_evidence: After `refine`, log p(data) with every labelling counted, if it can be trusted. Otherwise None.
    """

    @in_float64
    def __init__(self, outcome: Outcome) -> None:
        self.__outcome__ = outcome  # The package reads this, and a plain name would be a promise to users.
        approximation = outcome.approximation
        self._approximation = approximation
        self._program = approximation.program
        self._new_row_checks = NewRowChecks(approximation.program)
        self._named = NamedLatents(approximation)
        values = {name: approximation.params[name] for name in self._program.unknowns} | self._named.means
        self.params: HostArrays = {name: np.array(values[name]) for name in self._program.sites if name in values}
        self.history: np.ndarray = approximation.history
        self.objective: float = float(self.history[-1])
        self.num_steps: int = approximation.num_steps
        self.converged: bool = outcome.converged
        self.num_starts: int = len(approximation.starts)
        self.num_agreeing_starts: int = sum(start.agrees for start in approximation.starts)
        self.num_missing: int = self._program.num_missing
        importance = approximation.importance if isinstance(approximation, refinement.Refined) else None
        self.pareto_k: float | None = importance.pareto_k if importance else None
        self.log_evidence: float | None = importance.log_evidence if importance else None

    @property
    @in_float64
    def posterior(self) -> dict[str, Any]:
        """The marginal of each site that has a variational posterior, as a NumPyro distribution."""
        return self._approximation.marginals() | self._named.marginals()

    @property
    @in_float64
    def num_params(self) -> int:
        """The free parameters: K weights count as K - 1, and a D x D covariance as D (D + 1) / 2.

        Hyperparameters, which only priors mention, do not count. Nor does what the data cannot tell, such as a
        softmax's spare logit or the coefficient of a redundant column.
        """
        return self.__outcome__.num_params

    @property
    @in_float64
    def bic(self) -> float:
        """The Bayesian information criterion. Smaller is better."""
        return criteria.bic(self._deviance, self.num_params, criteria.num_observations(self._program))

    @property
    @in_float64
    def aic(self) -> float:
        """Akaike's information criterion. Smaller is better."""
        return 2 * self.num_params + self._deviance

    @in_float64
    def criteria(self) -> "pd.Series":
        """The figures by which fits are compared, and how surely this one sorts its units.

        They are `log_likelihood`, `num_params`, `num_observations`, `aic`, `bic`, Sclove's `adjusted_bic`, `icl`,
        `entropy`, which is 1 for a sure classification and 0 for none, and the share of the `smallest_class`.
        """
        import pandas as pd

        return pd.Series(criteria.of_fit(self._approximation, self._deviance, self.num_params, self._classes))

    @in_float64
    def classification_table(self) -> "pd.DataFrame":
        """A row for each class, with the mean responsibilities of the units that are likeliest in it."""
        return self._classes.table()

    @in_float64
    def outcome_by_class(self, y: Any) -> "pd.DataFrame":
        """Each class's mean of an outcome that was not in the model: `estimate`, `sd`, and a 95% interval.

        It is corrected for misclassification. The errors take the classes' parameters as known.

        Args:
            y: A number for each row of `responsibilities()`, or NaN.
        """
        return self._classes.outcome_by_class(y)

    @in_float64
    def responsibilities(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """The probability that each row, or each group of rows, came from each component, as (units, components).

        For a chain there is a row for each step, and the probability is given the whole sequence.
        """
        program, scorer = self._on(args, kwargs)
        per_table = self._responsibilities(program, scorer)
        table = program.tables[program.main]
        if not table.choices:  # The assignment may then belong to a level of members.
            number = next((index for index, level in enumerate(table.levels) if level.choices), 0)
            if number > 0:
                draws = self._approximation_for(program).scoring_draws
                level = table.levels[number]
                indicators = hidden_values.component_indicators(level)
                return level.reported(scorer.tables[program.main].mean_of(number, indicators, draws))
        return self._approximation.settings.operation.responsibilities(stacked(program, per_table, np.sum, 0.0))

    @in_float64
    def filtered(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """As `responsibilities` for a chain, but each step's are given only the steps so far."""
        program, scorer = self._on(args, kwargs)
        fitted = self._approximation_for(program)
        per_table = [
            scorer.tables[i].filtered(fitted.scoring_draws) if i in program.assigned else np.zeros(0)
            for i in range(len(program.tables))
        ]
        per_table = defined(program, per_table, "has zero density under every component", program.assigned)
        return fitted.settings.operation.responsibilities(stacked(program, per_table, np.sum, 0.0))

    @in_float64
    def assignments(self, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        """For each assignment site, its likeliest values, as integers in the site's own shape.

        Several sites in a row get their likeliest joint value. A mixture distribution `x` has the key `"x/component"`.
        A chain gets its likeliest whole path, at `params`.
        """
        program, scorer = self._on(args, kwargs)
        return likeliest(program, self._responsibilities(program, scorer), scorer, self._approximation_for(program))

    @in_float64
    def latent_moments(self, *args: Any, **kwargs: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each continuous site that is integrated out, its `(mean, sd)` given the data, in the site's own shape."""
        if args or kwargs:
            moments = hidden_values.latent_moments(self._read_to_score(args, kwargs), self._for_new_data.scoring_draws)
        elif self._named.names or self._approximation.hidden_draws:  # Then the work is done already.
            moments = self._named.moments()
        else:
            moments = hidden_values.latent_moments(self._program, self._approximation.scoring_draws)
        found = {name: (mean, np.sqrt(variance)) for name, (mean, variance) in moments.items()}
        if args or kwargs:
            return found
        return found | self._variational_moments

    @property
    def _variational_moments(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The mean and sd of each site that `latent=` names and that could not be integrated out unit by unit."""
        marginals = self._approximation.marginals() if self.__outcome__.method == "EM" else {}
        return {name: (self.params[name].copy(), np.sqrt(each.variance)) for name, each in marginals.items()}

    @in_float64
    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each scalar of `params` and of their deterministic sites: `estimate`, `sd`, `lower` and `upper`.

        The interval has equal tails and holds `level` of the fit's draws. A site that is estimated as a point has NaN
        there. Under `EM`, the draws approximate a posterior, in which a probability with no prior gets a uniform one.
        If that moves the intervals far from the estimates, it warns. `bootstrap` needs no prior.
        """
        if sites := self.__outcome__.bounded_latents:
            warn(
                f"A variational factor stands for {quoted(sites)}, so their intervals may be too narrow, and the other"
                " sites have none. Use refine or Gibbs.",
                UserWarning,
            )
        if sites := self.__outcome__.factored_effects:
            warn(
                f"VBEM could not integrate out {quoted(sites)}, so the intervals of their mean and their spread may be"
                ' far too narrow. Use refine, Gibbs or EM with latent="auto".',
                UserWarning,
            )
        return estimates.summary(self._named, self.params, check_level(level))

    @in_float64
    def log_likelihood(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """The log likelihood of each row, group or sequence, with its hidden values summed or integrated out.

        It is taken at the mode under `EM`. The other methods give the log of the posterior predictive density.
        """
        return self._log_likelihood(*self._on(args, kwargs))

    @in_float64
    def residuals(self, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        """For each observed site, in its shape, the Normal quantile of each cell's predictive distribution function.

        They are standard Normal if the model is right. The prediction is at `params`, with what is hidden averaged over
        its prior, or in a chain given the earlier steps. A count is at the midpoint of its step, and a gap is NaN.
        """
        if (args or kwargs) and self.__outcome__.groups == "fitted":
            raise UnsupportedModel(
                'residuals takes every group for a new one, so it has no meaning under for_groups("fitted"). Subtract'
                " the predictions of impute instead."
            )
        program = read_like(self._program, args, kwargs) if args or kwargs else self._program
        return residuals(self._new_row_checks.ready_to_score(program, self._approximation.params), self._held)

    @in_float64
    def bivariate_residuals(self) -> "pd.DataFrame":
        """For each pair of categorical items, Pearson's X² of their table against the fit's, per degree of freedom.

        A value over about 4 says that the classes do not explain why the two items agree. The diagonal is NaN.
        """
        import pandas as pd

        names, values = bivariate_residuals(self._program, self._held)
        return pd.DataFrame(values, names, names)

    @in_float64
    def impute(self, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        """Each observed site, with its missing cells at their mean given the rest of their row.

        With `None` in place of a response, all of it is predicted. For rows in groups, see `for_groups`.
        """

        def with_means(program: Program, fitted: Approximation) -> HostArrays:
            if program is fitted.program and fitted.hidden_draws:
                return impute(
                    program, fitted.sample_with_hidden(np.random.default_rng(0), num_draws(fitted.hidden_draws))
                )
            return impute(program, fitted.scoring_draws)

        return self._filled("impute", with_means, args, kwargs)

    @in_float64
    def sample_missing(self, rng_key: Array, num_samples: int, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        """Each observed site as (num_samples, *its shape), with joint draws in its missing cells.

        Each draw has its own parameters, as from `get_samples`. Seen cells are repeated as they are. Missing steps at
        the end of a chain give forecasts, and `None` in place of a response gives its predictive distribution.
        """
        rng = generator(rng_key)
        num_samples = self._checked_num_samples(num_samples)

        def with_draws(program: Program, fitted: Approximation) -> HostArrays:
            sample = fitted.sample_with_hidden if program is fitted.program else fitted.sample
            return missing_draws(program, sample(rng, num_samples), rng)

        return self._filled("sample_missing", with_draws, args, kwargs)

    @in_float64
    def get_samples(self, rng_key: Array, num_samples: int) -> dict[str, np.ndarray]:
        """Joint draws of the fitted sites, ready for `numpyro.infer.Predictive`.

        For `EM` they come from the Laplace approximation. A site that is estimated as a point is repeated.
        """
        draws = self._sample(generator(rng_key), num_samples)
        return {name: draws[name] for name in self.params}

    @in_float64
    def decompose(self, q: Array) -> tuple[float, float]:
        """Split `objective` into the lower bound at the responsibilities `q`, and that bound's KL gap.

        `q` is (rows, components), with rows that sum to 1. The gap is 0 at `responsibilities()`.
        """
        program = self._program
        program.require_all_rows("decompose", "Fit rows that are in memory.")
        program.require_independent_rows("decompose", "A bound there needs q of the whole path.")
        scores = self._approximation.log_marginals(self._scorer)
        exact = stacked(program, scores, logsumexp, -np.inf)
        q = np.asarray(q, float)
        if q.shape != exact.shape or not ((q >= 0).all() and np.allclose(q.sum(1), 1, rtol=0, atol=1e-5)):
            raise DataError(
                f"q must be probabilities of shape {exact.shape} whose rows sum to 1. It has shape {q.shape}."
            )
        weights = np.concatenate([program.tables[index].weights for index in program.assigned])
        gap_of_row = (xlogy(q, q) - q * np.where(q > 0, exact, 0.0)).sum(1)
        gap = float(weights @ gap_of_row)
        return self.objective - gap, gap

    @in_float64
    def update(self, /, *args: Any, **kwargs: Any) -> "Fit":
        """A new fit that has also seen these rows. It keeps the earlier ones only as their statistics.

        Priors stay as the first batch made them. On the new fit, the fitted data are the rows given here. Under
        `for_groups("fitted")` the earlier rows are kept, and fitted again with these.
        """
        batch = self._read_batch(args, kwargs)
        warn_if_groups_are_unclear("update", self._program, batch)
        if self._with_fitted_groups is not self:
            return self._with_fitted_groups.update(*args, **kwargs)
        return self._updated(batch)

    @in_float64
    def for_groups(self, which: str) -> "Fit":
        """The same fit, told what a group's code means in the new data that its methods are given.

        Args:
            which: With `"fitted"` a code is that of the fitted group, whose earlier rows then count. A code beyond the
                fitted ones is a new group's. With `"new"` every group is new.
        """
        from ppl_em.results.for_groups import fit_of  # It is imported late, as it imports this module.

        return fit_of(dataclasses.replace(self.__outcome__, groups=check_groups(which)))

    @in_float64
    def refine(self, rng_key: Array, *, num_samples: int = 4000) -> "Fit":
        """A new fit with draws from the exact posterior: by importance sampling, or where that fails by Gibbs.

        Printing it says which. Its `history` and `objective` are those of the fit that it began from.

        Args:
            rng_key: The same key gives the same draws.
            num_samples: The draws to make, in four chains.
        """
        outcome = self.__outcome__
        start = time.perf_counter() - outcome.seconds  # The first fit's time counts too.
        rng = generator(rng_key)
        num_samples = check_count("num_samples", num_samples, least=100)
        try:
            refined = refinement.refine(self._approximation, rng, num_samples)
        except KeyboardInterrupt:
            warn(f"refine was interrupted before its first draw, so this is still the fit by {outcome.method}.")
            return type(self)(dataclasses.replace(outcome, converged=False))
        first_method = outcome.method.partition(",")[0]
        found = Outcome.of_chains(f"{first_method}, {refined.method}", refined, start)
        return type(self)(dataclasses.replace(found, groups=outcome.groups))

    @in_float64
    def bootstrap(self, rng_key: Array, *, num_samples: int = 200, parametric: bool = False) -> "Fit":
        """A new fit with the same `params`, whose draws and intervals come from refits to other data.

        Each refit starts from this one, and gets its labels. Printing the result says how many failed.

        Args:
            rng_key: The same key gives the same draws.
            num_samples: The data sets to refit.
            parametric: Simulate them from the fit, with its missing cells, in place of resampling whole units.
        """
        outcome = self.__outcome__
        start = time.perf_counter() - outcome.seconds  # The first fit's time counts too.
        found = bootstrapped(
            outcome, generator(rng_key), check_count("num_samples", num_samples, least=2), bool(parametric)
        )
        return type(self)(dataclasses.replace(outcome, approximation=found, seconds=time.perf_counter() - start))

    @in_float64
    def plot(self, features: Sequence[int | str] | None = None, ax: Any = None) -> Any:
        """Draw the data with the fitted components, and return the matplotlib `Axes`.

        A topic model has each topic's leading words drawn instead.
        A model with no assignment has its random effects drawn, in order and with 95% intervals. If it has
        states in time, the data are drawn with their mean given the states, and that mean's 95% band.

        Args:
            features: One or two columns, by position or name. By default those that best separate the components.
                A chain's states are drawn over time, unless two are given. It may instead name one effect or state,
                such as `"level"`, or one column of it, such as `"line[:, 1]"`.
            ax: Where to draw. By default on a new figure.
        """
        # These are imported late, as matplotlib takes longer than a small fit.
        from ppl_em.results import effect_plots, plots

        of_effects = effect_plots.EffectPlots(self._named)
        if column := of_effects.chosen(features):
            return of_effects.draw(*column, ax)
        return plots.components(Clusters(self._approximation, self.params), features, ax)

    @in_float64
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `load` reads back whole. It holds the fitted data, and no code."""
        writing.save(self.__outcome__, self._named.means, path)

    @in_float64
    def to_arviz(self, *, num_samples: int | None = None, pointwise: bool | None = None) -> Any:
        """The fit as an `InferenceData` under ArviZ 0.x, or a `DataTree` under ArviZ 1.x.

        Args:
            num_samples: The draws to make, as one chain. By default 1,000, or a refined fit's own chains. `Gibbs` and
                `NUTS` always give theirs.
            pointwise: Whether to include `log_likelihood` and `posterior_predictive`, which hold draws x rows
                values. By default they are left out, with a warning, if they would pass 2 GiB.
        """
        return arviz_groups.assemble(
            self,
            named=self._named,
            get_scorer=lambda: self._scorer,
            sample=self._sample,
            num_samples=num_samples,
            pointwise=pointwise,
        )

    @in_float64
    def __deviance__(self, args: Sequence[Any], kwargs: dict[str, Any]) -> tuple[float, float]:
        """Return minus twice the log likelihood of some rows, and their number of observations, for the estimator."""
        program, scorer = self._on(tuple(args), kwargs)
        return _deviance(program, self._log_likelihood(program, scorer)), criteria.num_observations(program)

    @in_float64
    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (writing.pickled(self.__outcome__),), self._attributes

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        """Copy the public attributes. The private ones never change, and are shared."""
        other = type(self)(self.__outcome__)
        vars(other).update(copy.deepcopy(self._attributes, memo))
        return other

    @property
    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        return printing.as_text(self.__outcome__, self.params)

    def _repr_html_(self) -> str:
        return printing.as_html(self.__outcome__, self.params)

    @property
    def _for_new_data(self) -> Approximation:
        """The approximation that reads and scores new data. Under `for_groups` it has more sites integrated out."""
        return self._approximation

    def _approximation_for(self, program: Program) -> Approximation:
        """The approximation that scores this program: the fitted rows' own, or that for new data."""
        return self._approximation if program is self._program else self._for_new_data

    def _read_batch(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Program:
        """The rows for an update. Sites that had missing cells are read so again, to keep their statistics alike."""
        if self._approximation.holds_all_rows:
            self._new_row_checks.require_joinable()
        return read_like(self._program, args, kwargs, self._program.call.incomplete)

    def _updated(self, batch: Program) -> "Fit":
        start = time.perf_counter()
        batch = with_checked_sums(batch, self._approximation.params)
        return self._after_an_update(self._approximation.updated(batch), start)

    def _after_an_update(self, updated: Approximation, start: float) -> "Fit":
        """Wrap an updated approximation as a fit. `start` is when the update began, by `time.perf_counter`."""
        method = self.__outcome__.method
        groups = self.__outcome__.groups
        outcome = Outcome(method, updated, updated.converged, time.perf_counter() - start, groups)
        return type(self)(outcome.warned_of_trouble().warned_if_degenerate())

    def _log_likelihood(self, program: Program, scorer: Scorer) -> np.ndarray:
        per_table = self._approximation_for(program).log_likelihoods(program, scorer)
        return np.concatenate(defined(program, per_table, "has an undefined density"))

    def _responsibilities(self, program: Program, scorer: Scorer) -> list[Any]:
        size = sum(table.num_rows * table.num_components for table in program.tables)
        memory.require(3 * size, "Every row's responsibilities", "Pass the rows in parts, or as a Dask array.")
        is_cached = program is self._program and program.is_in_memory and size <= _MAX_CACHED_CELLS
        fitted = self._approximation_for(program)
        if is_cached:
            per_table = [each.copy() for each in self._own_responsibilities]
        else:
            per_table = fitted.responsibilities(program, scorer)
        return defined(program, per_table, "has zero density under every component", program.assigned)

    @functools.cached_property
    def _own_responsibilities(self) -> list[np.ndarray]:
        """The fitted rows' responsibilities, cached as averaging them over the draws takes as long as a short chain."""
        return self._approximation.responsibilities(self._program, self._scorer)

    @functools.cached_property
    def _with_fitted_groups(self) -> "Fit":
        """The fit in which other rows share the values of a site that `latent=` names, as they would a parameter's."""
        other = self._named.as_parameters
        return self if other is self._approximation else Fit(dataclasses.replace(self.__outcome__, approximation=other))

    @property
    def _classes(self) -> Classification:
        return Classification.of(self._program, self.responsibilities())

    @property
    def _held(self) -> HostArrays:
        """The sites that keep their estimates when the model is run forwards."""
        return generating_values(self._approximation)

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._program, self._approximation.settings.progress_bar)

    @functools.cached_property
    def _deviance(self) -> float:
        if not self._approximation.holds_all_rows:
            raise FitError(
                "bic and aic need every row, and an updated fit keeps only its last batch. Score all the rows"
                " with log_likelihood(...)."
            )
        if sites := self.__outcome__.bounded_latents:
            raise UnsupportedModel(
                f"bic and aic need the likelihood with {quoted(sites)} integrated out, and this fit has only a bound on"
                " it. Compare fits by their objective, or by LOO with Gibbs."
            )
        return _deviance(self._program, self.log_likelihood())

    def _sample(self, rng: np.random.Generator, num_samples: int) -> dict[str, np.ndarray]:
        return self._named.sample(rng, self._checked_num_samples(num_samples))

    def _checked_num_samples(self, num_samples: int) -> int:
        """Return the number as an integer, if it is a count and so many draws of the parameters fit in memory."""
        size = check_count("num_samples", num_samples) * sum(value.size for value in self.params.values())
        memory.require(4 * size, f"Making {num_samples:,} draws of {quoted(list(self.params))}", "Ask for fewer.")
        return int(num_samples)

    def _filled(self, method: str, fill: Filler, args: tuple[Any, ...], kwargs: dict[str, Any]) -> HostArrays:
        """Fill the missing cells of the model's arguments, or those of the fitted data if there are no arguments."""

        def checked_fill(program: Program, fitted: Approximation) -> HostArrays:
            check_indices_to_predict(program, are_new_rows=bool(args or kwargs))
            return fill(program, fitted)

        if not (args or kwargs):
            return checked_fill(self._program, self._approximation)
        return self._new_rows_filled(method, checked_fill, args, kwargs)

    def _new_rows_filled(self, method: str, fill: Filler, args: tuple[Any, ...], kwargs: dict[str, Any]) -> HostArrays:
        """Fill the missing cells of new data. The fits that `for_groups` gives read the groups in their own ways."""
        new = read_like(self._program, args, kwargs)
        if not have_same_rows(new, self._program):
            warn_if_groups_are_unclear(method, self._program, new)
        if self._with_fitted_groups is not self:
            with contextlib.suppress(DataError):  # The rows are then of other groups than the fitted ones.
                return self._filled_as_fitted_groups(fill, args, kwargs)
        return fill(self._ready_to_score(new), self._approximation)

    def _filled_as_fitted_groups(self, fill: Filler, args: tuple[Any, ...], kwargs: dict[str, Any]) -> HostArrays:
        """Fill new rows that share the fitted values of the sites that `latent=` names."""
        other = self._with_fitted_groups
        return fill(other._read_to_score(args, kwargs), other._approximation)  # noqa: SLF001

    def _on(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Program, Scorer]:
        """Return the program and the scorer for the model's arguments, or the fitted ones if there are none."""
        if not args and not kwargs:
            return self._program, self._scorer
        program = self._read_to_score(args, kwargs)
        return program, Scorer(program, self._approximation.settings.progress_bar)

    def _read_to_score(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Program:
        return self._ready_to_score(read_like(self._for_new_data.program, args, kwargs))

    def _ready_to_score(self, program: Program) -> Program:
        warn_if_chains_restart(self._program, program, self.__outcome__.groups)
        return self._new_row_checks.ready_to_score(program, self._for_new_data.params)


def _deviance(program: Program, log_likelihoods: np.ndarray) -> float:
    return -2 * float((program.weights * log_likelihoods).sum())


def _unpickled(data: bytes) -> Fit:
    """Rebuild a pickled fit. Pickles name this function, so it must keep its name and its module."""
    from ppl_em.results import loading  # It is imported late, as it imports this module.

    return loading.unpickled(data)
