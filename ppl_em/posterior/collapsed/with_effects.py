"""A posterior that was found with some of a program's parameters integrated out, and has those added back."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.checks.identification import Findings
from ppl_em.checks.suspects import collinear_covariates
from ppl_em.errors import FitError, UnsupportedModel
from ppl_em.fitting.marginal.examination import findings_at
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.fitting.records import Settings
from ppl_em.fitting.solving import solve
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.collapsed.choice import collapsed_reading
from ppl_em.posterior.collapsed.variational import by_vbem
from ppl_em.posterior.named_latents import NamedLatents
from ppl_em.posterior.variational import Variational
from ppl_em.program.marginal import has_marginal
from ppl_em.program.program import Program
from ppl_em.reading.latent_sites import AUTO, read_with_latents


def hierarchy_by_vbem(program: Program, settings: Settings, rng: np.random.Generator) -> Approximation | None:
    """Fit by VBEM with the effects integrated out. Return None if a factor for each site is the better way."""
    reading = None if settings.takes_rows_apart else collapsed_reading(program, with_own_latents=True)
    if reading is None:
        return None
    own = {name: value for name, value in settings.init_params.items() if name in reading.unknowns}
    try:
        inner = by_vbem(reading, replace(settings, init_params=own), rng)
    except (FitError, UnsupportedModel):
        if has_marginal(program):
            raise
        return None
    if inner.inexact_sums and program.allowed_error:  # Its own quadrature does better.
        return None
    if inner.inexact_sums and (by_unit := _by_unit(program)):
        inner = Variational(solve(by_unit, by_unit.latents, replace(settings, init_params=own), rng))
    return inner if reading is program else WithEffects(program, inner)


def _by_unit(program: Program) -> Program | None:
    """The program with its effects integrated out unit by unit, where a quadrature can do better than Laplace."""
    if has_marginal(program):
        return None
    found, _ = read_with_latents(program.call, AUTO, may_join=False)
    return found if found.call.integration.named else None


class WithEffects(Approximation):
    """The posterior of all a program's parameters. `inner` is that of a reading which names its effects as latent."""

    has_a_bound = True
    is_an_optimum = True

    def __init__(self, program: Program, inner: Approximation) -> None:
        super().__init__(program, inner.settings, inner.history, inner.num_steps)
        self.inner = inner
        self._effects = NamedLatents(inner)
        self.params = inner.params | self._effects.means
        self.starts = inner.starts
        self.converged = inner.converged
        self.was_interrupted = inner.was_interrupted

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        return self._effects.sample(rng, num_samples)

    def unrepeated_sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        return self.inner.unrepeated_sample(rng, num_samples)

    def marginals(self) -> dict[str, Any]:
        found = self.inner.marginals() | self._effects.marginals()
        return {name: found[name] for name in self.program.sites if name in found}

    def updated(self, batch: Program) -> Approximation:
        return super().updated(batch) if has_marginal(self.program) else self.by_mean_field.updated(batch)

    @functools.cached_property
    def findings(self) -> Findings | None:
        """The search cannot see a redundant column, as it had the fixed effects integrated out."""
        program = self.program
        if not has_marginal(program):
            return None
        if self.converged and collinear_covariates(program, program.likelihood_sites, with_intercept=True):
            return findings_at(Surface.of(program), self.params)
        return self.inner.findings

    @property
    def inexact_sums(self) -> tuple[str, ...]:
        return self.inner.inexact_sums

    @property
    def remarks(self) -> list[str]:
        program = self.inner.program
        methods = [
            each for table, _, level in program.levels for each in table.structure.hidden_in_words(level, program)
        ]
        return [f"Fitted with {'; '.join(methods)}", *self.inner.remarks]

    @functools.cached_property
    def by_mean_field(self) -> Variational:
        """The fit with a factor for the effects, which keeps the statistics that further rows are added to."""
        settings = replace(self.settings, init_params=self.params)
        solution = solve(self.program, self.program.latents, settings, np.random.default_rng(0))
        return Variational(replace(solution, settings=self.settings))
