"""Sites that `latent=` names stay among a fit's parameters, though they were integrated out."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import FitError
from ppl_em.fitting.solving import solve
from ppl_em.posterior.approximations import Approximation, repeated
from ppl_em.posterior.matching import matching
from ppl_em.posterior.variational import Variational
from ppl_em.program.hidden_values import latent_moments, named_latents
from ppl_em.program.roles import Role, sites_with
from ppl_em.reading.latent_sites import with_named_as_parameters
from ppl_em.tracing.supports import is_real


class NamedLatents:
    """What the sites that `latent=` names add to an approximation. Most fits have no such sites."""

    def __init__(self, approximation: Approximation) -> None:
        self.approximation = approximation
        self.program = approximation.program
        self.names = [name for name in self.program.sites if name in self.program.call.integration.named]

    @property
    def means(self) -> HostArrays:
        return {name: self._moments[name][0] for name in self.names}

    def marginals(self) -> dict[str, Any]:
        """For each named site, a distribution with the mean and variance of its posterior."""
        found = {}
        for name in self.names:
            site = self.program.sites[name]
            mean, variance = self._moments[name] if is_real(site.support) else self.moments()[name]
            if name in self.fixed_effects and mean.ndim == 1 and is_real(site.support):
                variance = self._with_correlations(name, variance)
            found[name] = matching(site, mean, variance)
        return found

    @functools.cached_property
    def fixed_effects(self) -> list[str]:
        """The named sites that are coefficients of all the rows, as those of REML are."""
        return [name for name in sites_with(self.program, Role.SHARED) if name in self.names]

    def _with_correlations(self, name: str, variance: np.ndarray) -> np.ndarray:
        """A covariance with these variances, and the correlations that the site has at the params."""
        covariance = self.program.tables[0].structure.scorer().covariance_of(name, self.approximation.params)
        ratio = np.sqrt(variance / np.diag(covariance))
        return np.asarray(ratio[:, None] * (covariance + covariance.T) / 2 * ratio)

    def moments(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The mean and the variance of each entry of every site that is integrated out, named or not."""
        found = {}
        for name, (mean, spread) in self._moments.items():
            variance = spread if spread.shape == mean.shape else np.diagonal(spread, 0, -2, -1)
            found[name] = mean.copy(), variance
        return found

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        """Draw all the sites. The named ones have draws even where the others have no Laplace approximation."""
        try:
            draws = self.approximation.sample_with_hidden(rng, num_samples)
        except FitError:
            if not (self.names and self.approximation.is_point):
                raise
            draws = repeated(self.approximation.params, num_samples)
        return self.added_to(draws, rng)

    def added_to(self, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        """Return the `draws` with a draw of the named sites added to each."""
        if draws.keys() >= set(self.names):
            return draws
        return draws | named_latents(self.program, draws, rng)

    @functools.cached_property
    def as_parameters(self) -> Approximation:
        """The fit with a variational factor for each named site, which other rows of the same groups can share."""
        fitted = self.approximation
        program = with_named_as_parameters(self.program) if fitted.is_point else None
        if program is None:
            return fitted
        names = [name for name in self.names if name in program.latents]
        program = program.with_priors_of([*names, *(piece.site for piece in self.program.priors)])
        start = fitted.params | {name: self.means[name] for name in names}
        settings = replace(fitted.settings, init_params=start)
        return Variational(solve(program, names, settings, np.random.default_rng(0)))

    @functools.cached_property
    def _moments(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        if draws := self.approximation.hidden_draws:
            return {name: (each.mean(0), each.var(0)) for name, each in draws.items()}
        return latent_moments(self.program, self.approximation.scoring_draws, jointly=True)
