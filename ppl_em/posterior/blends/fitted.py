"""What EM and VBEM find for blends and topics: for each of the two sites, a factor or a point."""

import functools
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from ppl_em.backend import HostArrays, to_numpy
from ppl_em.checks.fitted import EMPTY_ROWS
from ppl_em.checks.identification import Findings
from ppl_em.errors import Fault, UnsupportedModel, quoted, warn
from ppl_em.fitting.blends.factors import Factor, Family, family_for, prior_of, towards
from ppl_em.fitting.blends.hyperparameters import Hyperparameters
from ppl_em.fitting.blends.problem import Priors, Problem, State
from ppl_em.fitting.blends.search import Found, search
from ppl_em.fitting.records import Settings
from ppl_em.fitting.solving import solve
from ppl_em.posterior.approximations import Approximation, repeated
from ppl_em.posterior.matching import matching
from ppl_em.posterior.solved import Mode
from ppl_em.posterior.variational import Variational
from ppl_em.program.blending import Blending, BlendStructure, Side, blending_of
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer

_DRAWS_FOR_VARIANCES = 2000  # These give a hyperparameter's variance to about 3%.
# Two topics are doubles if their Bhattacharyya coefficient is above this. Human populations are further apart.
_DOUBLE_OVERLAP = 0.9999


class Estimate(NamedTuple):
    """All that a fit keeps of its search. A saved fit stores these fields by name.

    Attributes:
        factors: Those of the sides that are fitted sites.
        points: The sides that are estimated as points.
        topic_prior: The topics' prior as the first batch made it.
        position: The hyperparameters' unconstrained values.
        spreads: Their standard deviations, which are 0 for points.
    """

    factors: dict[str, Factor]
    points: list[str]
    topic_prior: Factor
    position: np.ndarray
    spreads: np.ndarray
    is_by_em: bool
    is_updated: bool = False


class Blended(Approximation):
    """A fit by coordinate ascent on the nonzero counts."""

    is_an_optimum = True

    def __init__(
        self, program: Program, settings: Settings, history: np.ndarray, num_steps: int, estimate: Estimate
    ) -> None:
        super().__init__(program, settings, history, num_steps)
        blending = blending_of(program)
        assert blending is not None
        self.blending: Blending = blending
        self.estimate = estimate
        self.is_point = estimate.is_by_em
        self.has_a_bound = len(estimate.points) < len(blending.sides)
        self.holds_all_rows = not estimate.is_updated
        self.params = self._hyperparameters.values_at(estimate.position)
        self.params |= {side.name: side.as_value(family.mean(factor)) for side, family, factor in self._fitted_sides}

    @classmethod
    def fitted(cls, problem: Problem, settings: Settings, rng: np.random.Generator, is_by_em: bool) -> "Blended":
        hyperparameters = problem.hyperparameters
        program = hyperparameters.program
        found = search(problem, problem.priors_at(hyperparameters.first_position(settings.init_params)), settings, rng)
        state = found.run.here.state
        position = state.priors.position
        spreads = np.zeros(len(position))
        if hyperparameters.with_jacobian:
            has_a_spread = hyperparameters.coordinates.select(hyperparameters.with_jacobian)
            spreads = has_a_spread * hyperparameters.spreads(position, problem.pulls(state))
        sides = zip(problem.blending.sides, problem.families, strict=True)
        points = [side.name for side, family in sides if family.is_point]
        estimate = Estimate(
            _factors_in(program, problem, state), points, state.priors.topics, position, spreads, is_by_em
        )
        # Laplace's method gives what a Normal factor with these spreads adds to the bound.
        return cls._of(program, settings, found, estimate, np.log(np.sqrt(2 * np.pi) * spreads[spreads > 0]).sum())

    @classmethod
    def _of(cls, program: Program, settings: Settings, found: Found, estimate: Estimate, shift: float) -> "Blended":
        fitted = cls(program, settings, np.array(found.run.history) + shift, found.run.num_passes, estimate)
        fitted.starts = tuple(replace(start, history=start.history + shift) for start in found.starts)
        fitted.converged = found.run.converged
        fitted.was_interrupted = found.was_interrupted
        return fitted

    @functools.cached_property
    def findings(self) -> Findings:
        """Topics that are doubles. Those with no counts are not, as a sparse prior is meant to leave spare ones so."""
        side, family, factor = self._fitted_sides[-1]
        counts = (family.as_posterior(factor).concentration - self.estimate.topic_prior.concentration).sum(0)
        (in_use,) = np.nonzero(counts >= EMPTY_ROWS)
        topics = family.mean(factor)[:, in_use]
        roots = np.sqrt(topics / topics.sum(0))
        doubles = in_use[np.argwhere(np.triu(roots.T @ roots, 1) > _DOUBLE_OVERLAP)]
        if not len(doubles):
            return Findings()
        what = f"topics {doubles[0, 0]} and {doubles[0, 1]} of {side.name!r} are nearly the same"
        return Findings(faults=(Fault(what, "Use fewer topics, or priors with concentrations under 1."),))

    @property
    def remarks(self) -> list[str]:
        found = []
        if self.is_point and (names := self._variational):
            found.append(f"A variational factor stands for {', '.join(names)}, and params has its mean")
        if self.blending.ignored:
            found.append(f"A clip or a constant of {self.blending.ignored:.1g} is left out of the updates")
        call = self.program.call
        if call.whole and not call.notes.is_blended:
            found.append(
                f"The model was run on excerpts of {call.whole.name}, and is taken to treat all its rows alike"
            )
        return found

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        """A point's draws are from its posterior given the expected counts. A `param` is repeated."""
        draws = self._hyperparameter_draws(rng, num_samples)
        for side, family, factor in self._fitted_sides:
            if side.prior:
                draws[side.name] = side.as_value(family.draws(rng, family.as_posterior(factor), num_samples))
            else:
                draws |= repeated({side.name: self.params[side.name]}, num_samples)
        return draws

    def marginals(self) -> dict[str, Any]:
        found = {
            side.name: _distribution(side, factor) for side, family, factor in self._fitted_sides if not family.is_point
        }
        if self.estimate.spreads.any():
            draws = self._hyperparameter_draws(np.random.default_rng(0), _DRAWS_FOR_VARIANCES)
            for name in self._hyperparameters.coordinates.sites_of(self.estimate.spreads > 0):
                found[name] = matching(self.program.sites[name], self.params[name], draws[name].var(0))
        return found

    def log_likelihoods(self, program: Program, scorer: Scorer) -> list[np.ndarray]:
        if _is_linear(program):  # The predictive density is then that at the means.
            return scorer.predictive(repeated(self.params, 1))
        return super().log_likelihoods(program, scorer)

    def responsibilities(self, program: Program, scorer: Scorer) -> list[np.ndarray]:
        if not _is_linear(program):
            return super().responsibilities(program, scorer)
        weights = {side.name: side.as_value(family.weights(factor)) for side, family, factor in self._fitted_sides}
        return [scorer.tables[0].responsibilities(repeated(weights, 1))]

    def log_marginals(self, scorer: Scorer) -> list[np.ndarray]:
        return super().log_marginals(scorer) if self.has_a_bound else [scorer.score(0, self.params)[:, 1:]]

    def with_statistics(self, job: str) -> Approximation:
        name = self.blending.blends.name
        if name not in self.program.unknowns or not self.holds_all_rows:
            raise UnsupportedModel(
                f"{job} needs {name!r} integrated out exactly, and this fit has only a bound. Use refine or Gibbs."
            )
        if self.is_point and self._variational:
            warn(f"{job} works from the joint mode of {quoted(self._variational)}, and not from this fit's factors.")
        return self._by_the_usual_route(() if self.is_point else self.program.latents)

    def _by_the_usual_route(self, variational: Collection[str]) -> Approximation:
        start = replace(self.settings, init_params=self.params, num_starts=1)
        solution = replace(solve(self.program, variational, start, np.random.default_rng(0)), settings=self.settings)
        return Variational(solution) if variational else Mode(solution)

    def updated(self, batch: Program) -> Approximation:
        """The topics' posterior so far is their prior for the batch (Broderick et al., 2013)."""
        if self.blending.blends.name in batch.unknowns:  # These are more rows of the fitted documents.
            return self._by_the_usual_route(self._variational if self.is_point else self.program.latents).updated(batch)
        blending = blending_of(batch)
        assert blending is not None
        estimate = self.estimate
        topics = self.blending.topics
        fixed = {name: self.params[name] for name in self._hyperparameters.names}
        of_topics = family_for(topics, topics.name in estimate.points)
        problem = Problem(
            blending, family_for(blending.blends), of_topics, Hyperparameters.of(batch, blending, (), fixed)
        )

        kept = 1 - self.settings.forgetting
        posterior = of_topics.as_posterior(estimate.factors[topics.name])
        prior = towards(estimate.topic_prior, posterior, kept)
        # The second term cancels the topics' first cost, so that the objective goes on from the discounted earlier one.
        earlier = kept * self.history[-1] + of_topics.moments(estimate.factors[topics.name], prior).cost.sum()
        priors = Priors(prior_of(blending.blends, fixed), prior, np.zeros(0), float(earlier))

        start = replace(self.settings, init_params={topics.name: self.params[topics.name]})
        found = search(problem, priors, start, np.random.default_rng(0))
        factors = _factors_in(batch, problem, found.run.here.state)
        points = [name for name in estimate.points if name in factors]
        return self._of(
            batch, self.settings, found, estimate._replace(factors=factors, points=points, is_updated=True), 0.0
        )

    @functools.cached_property
    def _hyperparameters(self) -> Hyperparameters:
        return Hyperparameters.of(self.program, self.blending, ())

    def _hyperparameter_draws(self, rng: np.random.Generator, count: int) -> HostArrays:
        position, spreads = self.estimate.position, self.estimate.spreads
        return self._hyperparameters.coordinates.values_at_each(
            position + spreads * rng.normal(size=(count, len(position)))
        )

    @property
    def _fitted_sides(self) -> list[tuple[Side, Family, Factor]]:
        factors, points = self.estimate.factors, self.estimate.points
        sides = [side for side in self.blending.sides if side.name in factors]
        return [(side, family_for(side, side.name in points), factors[side.name]) for side in sides]

    @property
    def _variational(self) -> list[str]:
        return [name for name in self.estimate.factors if name not in self.estimate.points]


def _factors_in(program: Program, problem: Problem, state: State) -> dict[str, Factor]:
    by_side = zip(problem.blending.sides, (state.blends, state.topics), strict=True)
    return {side.name: factor for side, factor in by_side if side.name in program.unknowns}


def _is_linear(program: Program) -> bool:
    structure = program.tables[0].structure
    return isinstance(structure, BlendStructure) and structure.is_linear


def _distribution(side: Side, factor: Factor) -> Any:
    concentration = side.as_concentration(factor.concentration)
    if factor.rate is not None:
        rate = np.broadcast_to(factor.rate, factor.concentration.shape)
        return to_numpy(dist.Gamma(concentration, side.as_concentration(rate)))
    if side.family == "Beta":
        return to_numpy(dist.Beta(concentration[..., 0], concentration[..., 1]))
    return to_numpy(dist.Dirichlet(concentration))
