"""VBEM with the effects integrated out: q(θ) is a skewed Gaussian, and given θ the effects keep their own posterior."""

import functools
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays, progress
from ppl_em.fitting.marginal.search import maximize
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.fitting.records import Settings
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.collapsed.bound import Bound, SkewedGaussian
from ppl_em.posterior.collapsed.mode import Collapsed, MarginalMode, Review
from ppl_em.posterior.matching import matching
from ppl_em.posterior.noise import mirrored_noise, standard_noise
from ppl_em.program.program import Program
from ppl_em.updates.ascent import Ascent, Effort, climb

_LEAST_TOLERANCE = 2e-3  # In nats. The ELBO is an average over a few points, and is not known any better.
_PAIRS_FOR_MOMENTS = 2048  # These cost no factorization, and give a constrained mean to about 1% of its sd.


class MarginalPosterior(Collapsed):
    """The parameters have the distribution `q`, and the effects have their own posterior given those."""

    has_a_bound = True

    def __init__(
        self, program: Program, settings: Settings, history: np.ndarray, review: Review, q: SkewedGaussian
    ) -> None:
        super().__init__(program, settings, history, review)
        self.q = q
        self.params = self.mean_of(self._even_draws)

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        return self.q.values(standard_noise(rng, num_samples, self.q.root.shape[1]))

    @property
    def scoring_draws(self) -> HostArrays:
        """Mirrored pairs, as only the first few draws get a factorization."""
        return self._even_draws

    def marginals(self) -> dict[str, Any]:
        sites = [self.program.sites[name] for name in self.program.latents]
        return {s.name: matching(s, self.params[s.name], self._even_draws[s.name].var(0)) for s in sites}

    @functools.cached_property
    def _even_draws(self) -> HostArrays:
        size = self.q.root.shape[1]
        return self.q.values(mirrored_noise(max(_PAIRS_FOR_MOMENTS, size), size))


def by_vbem(program: Program, settings: Settings, rng: np.random.Generator) -> Approximation:
    """Maximize the ELBO, from the Laplace approximation at the posterior's peak."""
    surface = Surface.of(program, jacobian_of=program.latents)
    top = maximize(surface, settings, rng)
    if top.climb is None:
        return MarginalMode.at(surface, top, settings)
    if not program.latents:  # Params stay points, so the bound is the marginal likelihood itself.
        point = SkewedGaussian(surface.coordinates, top.here.position, np.zeros((len(top.edges), 0)), np.zeros(0))
        found = MarginalPosterior(program, settings, top.history, Review.of(surface, top), point)
        found.starts = top.starts
        found.converged = top.converged
        return found
    bound = Bound(surface, top)
    here = bound.first()
    history = [here.value]
    size = len(here.position)
    ascent = Ascent(np.ones(size, bool), np.zeros(size, bool), bound.is_a_logarithm, np.ones(size))
    effort = Effort(iterations=1, tolerance=_LEAST_TOLERANCE if settings.tol else 0.0, is_careful=False)
    was_interrupted = False
    try:
        with progress("Fitting", "steps", None, settings.progress_bar) as advance:
            while not ascent.settled and len(history) <= settings.max_steps:
                ascent, here = climb(ascent, bound, here, effort)
                history.append(here.value)
                advance(1, f"objective {here.value:.8g}")
    except KeyboardInterrupt:
        was_interrupted = True
    found = MarginalPosterior(program, settings, np.array(history), Review.of(surface, top), bound.q(here.position))
    found.starts = top.starts
    found.converged = ascent.settled
    found.was_interrupted = was_interrupted
    return found
