"""VBEM with the effects integrated out: q(θ) is a Gaussian, and given θ the effects keep their own posterior."""

import functools
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays, progress
from ppl_em.errors import FitError, quoted
from ppl_em.fitting.marginal.search import Top, maximize
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.fitting.records import Settings
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.collapsed.mode import Collapsed, MarginalMode, Review
from ppl_em.posterior.matching import matching
from ppl_em.posterior.noise import mirrored_noise, standard_noise
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.program import Program
from ppl_em.updates.ascent import Ascent, Effort, climb
from ppl_em.updates.line_search import Evaluation

_WORK_OF_A_STEP = 1e9  # The ELBO is averaged over as many points as take this long, within the limits that follow.
_SPARE_PAIRS = 1  # There are at least this many more pairs of points than coordinates.
_MOST_PAIRS = 10  # The points match three moments already, so further pairs mend only the tails.
_LEAST_TOLERANCE = 2e-3  # In nats. The average over those points is not known any better.
_MOST_SHRINKINGS = 10  # Each halves the spread, so these reach a thousandth of it.
_PAIRS_FOR_MOMENTS = 2048  # These cost no factorization, and give a constrained mean to about 1% of its sd.


class MarginalPosterior(Collapsed):
    """A Gaussian in unconstrained coordinates, with this `mean` and this `root` of its covariance."""

    has_a_bound = True

    def __init__(
        self, program: Program, settings: Settings, history: np.ndarray, review: Review, q: "Gaussian"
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


class Gaussian:
    """A distribution of the sites. `root` is (coordinates, noise), and has rows of zeros for a param."""

    def __init__(self, coordinates: Coordinates, mean: np.ndarray, root: np.ndarray) -> None:
        self.coordinates = coordinates
        self.mean = mean
        self.root = root

    def values(self, noise: np.ndarray) -> HostArrays:
        return self.coordinates.values_at_each(self.mean + noise @ self.root.T)


def by_vbem(program: Program, settings: Settings, rng: np.random.Generator) -> Approximation:
    """Maximize the ELBO, from the Laplace approximation at the posterior's peak."""
    surface = Surface.of(program, jacobian_of=program.latents)
    top = maximize(surface, settings, rng)
    if top.climb is None or not program.latents:
        return MarginalMode.at(surface, top, settings)
    bound = _Bound(surface, top)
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


class _Bound:
    """The ELBO, as a function of a shift of the mean and a triangular factor, both relative to the peak's Gaussian."""

    def __init__(self, surface: Surface, top: Top) -> None:
        assert top.climb is not None
        curvature = top.climb.curvature
        self._surface = surface
        self._peak = top.here
        self._shifts = curvature.root
        self._root = curvature.root_among(surface.coordinates.select(surface.program.latents))
        self._log_det = np.linalg.slogdet(self._root[self._root.any(1)])[1]
        size = self._root.shape[1]
        affordable = min(int(_WORK_OF_A_STEP / surface.marginal.work) // 2, _MOST_PAIRS)
        self._noise = mirrored_noise(max(size + _SPARE_PAIRS, affordable), size)
        self._triangle = np.tril_indices(size)
        self.is_a_logarithm = np.append(np.zeros(len(self._shifts), bool), np.equal(*self._triangle))

    def first(self) -> Evaluation:
        """The bound at the peak's Gaussian, narrowed for as long as that raises it."""
        best = self(np.zeros(len(self.is_a_logarithm)))
        for _ in range(_MOST_SHRINKINGS):
            if best.is_finite and best.gradient @ self.is_a_logarithm > -self.is_a_logarithm.sum():
                return best
            best = self(best.position - np.log(2) * self.is_a_logarithm)
        if best.is_finite:
            return best
        sites = quoted(self._surface.program.latents)
        raise FitError(f"The log density is not finite around the mode of {sites}, so VBEM cannot begin. Use EM.")

    def q(self, position: np.ndarray) -> Gaussian:
        shift, entries = np.split(np.where(self.is_a_logarithm, np.exp(position), position), [len(self._shifts)])
        factor = np.zeros((self._root.shape[1],) * 2)
        factor[self._triangle] = entries
        return Gaussian(self._surface.coordinates, self._peak.position + self._shifts @ shift, self._root @ factor)

    def __call__(self, position: np.ndarray) -> Evaluation:
        q = self.q(position)
        count, size = self._noise.shape
        values = np.empty(count)
        gradients = np.empty((count, len(q.mean)))
        for index, point in enumerate(q.mean + self._noise @ q.root.T):
            there = self._surface.at(point, self._peak, is_rough=True)
            if not there.is_finite:
                return Evaluation(position, -np.inf, np.full(len(position), np.nan))
            values[index], gradients[index] = there.value, there.gradient
        entropy = size * np.log(2 * np.pi * np.e) / 2 + self._log_det + position @ self.is_a_logarithm
        of_factor = (self._root.T @ gradients.T @ self._noise / count)[self._triangle]
        gradient = np.append(gradients.mean(0) @ self._shifts, of_factor)
        gradient = np.where(self.is_a_logarithm, gradient * np.exp(position) + 1, gradient)
        return Evaluation(position, float(values.mean() + entropy), gradient)
