"""The ways to fit a program. `route_of` is the one place that chooses among them."""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.checks import joint_modes
from ppl_em.checks.suspects import check_flat_latents
from ppl_em.errors import FitError, TooLarge, UnsupportedModel, quoted
from ppl_em.fitting.blends.problem import Problem
from ppl_em.fitting.marginal.starting import closed_form_sites
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.fitting.prototypes import choose, explained_prototypes
from ppl_em.fitting.records import Settings
from ppl_em.fitting.solving import solve
from ppl_em.options import check_frequencies, check_init_params
from ppl_em.posterior.approximations import Approximation, Prototypes
from ppl_em.posterior.blends import gibbs as blend_gibbs
from ppl_em.posterior.blends.fitted import Blended
from ppl_em.posterior.blends.labels import TopicLabels
from ppl_em.posterior.blends.plan import explained_blends, warn_of_a_learned_prior, warn_of_missing_modes
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.collapsed.choice import collapsed_reading
from ppl_em.posterior.collapsed.mode import MarginalMode
from ppl_em.posterior.collapsed.with_effects import hierarchy_by_vbem
from ppl_em.posterior.relabelling import Labels
from ppl_em.posterior.running import Schedule
from ppl_em.posterior.solved import Mode
from ppl_em.posterior.variational import Variational
from ppl_em.program.blending import Blending, blending_of
from ppl_em.program.marginal import has_marginal, marginal_of
from ppl_em.program.program import Program
from ppl_em.reading.latent_sites import with_named_as_parameters
from ppl_em.updates.derivation import Derivation, derive
from ppl_em.updates.operations import HARD
from ppl_em.updates.plan import Explanation, Line, Plan, describe, explained


class OwnSampler(NamedTuple):
    """A route's own chains, and the fit that starts them."""

    first_fit: Callable[[Settings, np.random.Generator], Approximation]
    chains: Callable[[Any, Schedule, np.random.Generator], Chains]


@dataclass(frozen=True, eq=False)
class Route:
    """The usual way: sum statistics over the rows, and update the sites from them."""

    program: Program

    def explanation(self, derivation: Derivation | None = None) -> Explanation:
        """Describe the updates of a fit's `derivation`, or by default those of EM."""
        return explained(derivation or derive(self.program, ()))

    def plan(self) -> Plan:
        """What `explain` shows: each site's update, and its posterior under VBEM."""
        program = self.program
        found = explained(derive(program, program.latents))
        if reading := collapsed_reading(program, with_own_latents=True):
            note = f"VBEM takes another way, and first integrates out {quoted(reading.shared_latents)} together"
            found = found._replace(tables=(*found.tables, note))
        return found.plan()

    def by_em(self, settings: Settings, rng: np.random.Generator, latent: Collection[str] = ()) -> Approximation:
        """The mode. The `latent` sites, which could not be integrated out, get a variational factor."""
        # The floor is a part of the priors, so it changes nothing where they are left out.
        may_raise_floor = not self.program.left_out
        solution = solve(self.program, latent, self._checked(settings), rng, may_raise_floor)
        return Variational(solution) if latent else Mode(solution)

    def by_vbem(self, settings: Settings, rng: np.random.Generator) -> Approximation:
        """A variational posterior, with any effects integrated out where that can be done."""
        return hierarchy_by_vbem(self.program, self._checked(settings), rng) or self.by_mean_field(settings, rng)

    def by_mean_field(self, settings: Settings, rng: np.random.Generator) -> Variational:
        """A variational posterior with a factor for every site."""
        program = self.program
        return Variational(solve(program, program.latents, self._checked(settings), rng, may_raise_floor=True))

    def warn_of_effects(self, latent: Collection[str], with_priors: bool, is_automatic: bool) -> None:
        """Before EM, warn of sites that it is about to maximize over, and that should be integrated out."""
        joint_modes.warn_of_effects(self.program, latent, with_priors)
        if is_automatic:
            joint_modes.warn_of_sites_passed_over(self.program, latent)

    def own_sampler(self, method: str) -> OwnSampler | None:
        """The route's own way to make the draws of a `method`, if it has one. It raises if there is no way at all."""
        return None

    @property
    def with_statistics(self) -> "Route":
        """The route whose fits the usual samplers can start from."""
        return self

    def labels(self, point: HostArrays, with_params: bool = False) -> Labels | TopicLabels:
        """The ways in which the components can be renamed, as `Labels` finds them."""
        return Labels(self.program, point, with_params)

    def fallback(self, error: Exception) -> Program | None:
        """Another reading of the model, which EM may fit after it has failed with this error."""
        return None

    @property
    def is_by_laplace(self) -> bool | None:
        """Whether one integral over all the effects is Laplace's approximation. It is None if there is no such one."""
        return None

    def _checked(self, settings: Settings) -> Settings:
        """Refuse options that this route cannot honour, and convert any starting values."""
        check_frequencies(self.program)
        return replace(settings, init_params=check_init_params(settings.init_params, self.program))


class _PrototypeRoute(Route):
    """A discrete parameter has no statistics, so it is searched on the model's own density."""

    def explanation(self, derivation: Derivation | None = None) -> Explanation:
        return explained_prototypes(self.program)

    def plan(self) -> Plan:
        return self.explanation().plan()

    def by_em(self, settings: Settings, rng: np.random.Generator, latent: Collection[str] = ()) -> Approximation:
        settings = self._checked(settings)
        return Prototypes(self.program, settings, choose(self.program, settings, rng))

    def _checked(self, settings: Settings) -> Settings:
        if settings.operation is not HARD:
            raise UnsupportedModel(
                f"{quoted(self.program.discrete_params)} is a discrete param, which only EM(model, hard=True) can fit."
            )
        return super()._checked(settings)


class _MarginalRoute(Route):
    """Effects that tie all the rows together leave no statistics, so the fit climbs the marginal likelihood."""

    def explanation(self, derivation: Derivation | None = None) -> Explanation:
        program = self.program
        self._refuse_if(bool(program.discrete_params))
        with_closed_forms = closed_form_sites(Surface.of(program))
        if self.is_by_laplace:
            why = "the density is not Gaussian in what is integrated out"
        else:
            why = "it is not conjugate, given the Gaussian posterior of what is integrated out"
        lines = []
        for name, site in program.unknowns.items():
            prior, posterior = (site.piece.label, "transformed Normal") if site.piece else ("none (param)", "point")
            update, reason = ("closed_form", "") if name in with_closed_forms else ("rows", why)
            lines.append(Line(name, prior, posterior, update, reason))
        finish = "After any closed forms, Newton's method climbs the marginal likelihood in all the sites together"
        return Explanation((*describe(program), finish), tuple(lines))

    def plan(self) -> Plan:
        return self.explanation().plan()

    def by_em(self, settings: Settings, rng: np.random.Generator, latent: Collection[str] = ()) -> Approximation:
        settings = self._checked(settings)
        try:
            return MarginalMode.fitted(self.program, settings, rng)
        except (FitError, UnsupportedModel):
            check_flat_latents(self.program)
            raise

    def fallback(self, error: Exception) -> Program | None:
        return None if isinstance(error, TooLarge) else with_named_as_parameters(self.program)

    @property
    def is_by_laplace(self) -> bool:
        return not marginal_of(self.program).is_exact

    def _checked(self, settings: Settings) -> Settings:
        self._refuse_if(settings.takes_rows_apart or bool(self.program.discrete_params))
        return super()._checked(settings)

    def _refuse_if(self, needs_separate_rows: bool) -> None:
        if needs_separate_rows:
            raise UnsupportedModel(
                f"{quoted(self.program.shared_latents)} tie all the rows together, so they cannot be fitted with"
                " batch_size, with hard=True or beside a discrete param. Leave that out."
            )


@dataclass(frozen=True, eq=False)
class _BlendRoute(Route):
    """Sums of products are fitted from the nonzero counts. If the blends are parameters, the usual route works too."""

    blending: Blending

    def explanation(self, derivation: Derivation | None = None) -> Explanation:
        return explained(derivation) if derivation else explained_blends(Problem.of(self.program, self.blending, ()))

    def plan(self) -> Plan:
        return explained_blends(self._variational_problem).plan()

    def by_em(self, settings: Settings, rng: np.random.Generator, latent: Collection[str] = ()) -> Approximation:
        if settings.operation is HARD:
            return self._usual("hard=True", "Leave that out.").by_em(settings, rng, latent)
        problem = Problem.of(self.program, self.blending, latent)
        warn_of_missing_modes(problem, latent)
        warn_of_a_learned_prior(problem)
        return Blended.fitted(problem, self._checked(settings), rng, is_by_em=True)

    def by_vbem(self, settings: Settings, rng: np.random.Generator) -> Blended:
        warn_of_a_learned_prior(self._variational_problem)
        return self._by_vbem(settings, rng)

    def warn_of_effects(self, latent: Collection[str], with_priors: bool, is_automatic: bool) -> None:
        """A side whose prior is learned gets a variational factor in any case."""

    def own_sampler(self, method: str) -> OwnSampler | None:
        if method == "NUTS":
            self._usual(method, "Use Gibbs, which draws the blends too.")
            return None
        obstacle = blend_gibbs.obstacle(self.program, self.blending)
        if obstacle and not self._has_blends_as_parameters:
            raise UnsupportedModel(f"{method} {obstacle}, or use VBEM.")
        return None if obstacle else OwnSampler(self._by_vbem, functools.partial(blend_gibbs.chains_from, method))

    @property
    def with_statistics(self) -> Route:
        return Route(self.program)

    def labels(self, point: HostArrays, with_params: bool = False) -> TopicLabels:
        free = self.program.unknowns if with_params else self.program.latents
        return TopicLabels(self.program, self.blending, point, free)

    def _by_vbem(self, settings: Settings, rng: np.random.Generator) -> Blended:
        return Blended.fitted(self._variational_problem, self._checked(settings), rng, is_by_em=False)

    @functools.cached_property
    def _variational_problem(self) -> Problem:
        return Problem.of(self.program, self.blending, self.program.latents)

    @property
    def _has_blends_as_parameters(self) -> bool:
        return self.blending.blends.name in self.program.unknowns

    def _usual(self, job: str, remedy: str) -> Route:
        if not self._has_blends_as_parameters:
            raise UnsupportedModel(
                f"{job} needs each row's density, and with {self.blending.blends.name!r} integrated out there is only a"
                f" bound on it. {remedy}"
            )
        return self.with_statistics


def route_of(program: Program) -> Route:
    """The way to fit this program."""
    if blending := blending_of(program):
        return _BlendRoute(program, blending)
    if has_marginal(program):
        return _MarginalRoute(program)
    if program.discrete_params:
        return _PrototypeRoute(program)
    return Route(program)
