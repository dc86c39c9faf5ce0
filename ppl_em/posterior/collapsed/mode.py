"""The mode of a marginal likelihood or posterior, whose draws come from the curvature there."""

import functools
from dataclasses import dataclass

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.checks.identification import Findings
from ppl_em.errors import FitError, quoted, warn
from ppl_em.fitting.marginal import examination
from ppl_em.fitting.marginal.accuracy import LaplaceError, laplace_error
from ppl_em.fitting.marginal.newton import Climb, climbed
from ppl_em.fitting.marginal.ridges import flat_directions
from ppl_em.fitting.marginal.search import Top, maximize
from ppl_em.fitting.marginal.starting import guess
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.fitting.records import Settings
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.noise import standard_noise
from ppl_em.program.marginal import marginal_of
from ppl_em.program.program import Program

_TOLERANCE = 1e-6  # In nats. The peak that draws are made around is found to within this.
_MOST_STEPS = 200  # That peak is near the fit's own, so this only bounds a climb that runs off.
_FEW_DISTINCT = 200  # With fewer distinct draws, a standard deviation is not known to 5%.
_FURTHEST_START = 4.0  # A prior's Jacobian pulls a coordinate back from an edge, so the climb begins no further out.


@dataclass(frozen=True)
class Review:
    """What was learned of a fit after its search. A saved fit stores these fields by name.

    Attributes:
        error: That of Laplace's approximation, or None if the effects were integrated out exactly.
        findings: What the data cannot tell.
        vanished: The names of the variances that are best at zero.
        edges: For each coordinate, the sign of the direction in which it has run off, or 0.
    """

    error: LaplaceError | None
    findings: Findings
    vanished: list[str]
    edges: np.ndarray

    @classmethod
    def of(cls, surface: Surface, top: Top) -> "Review":
        if top.climb is None:
            return cls(None, Findings(), [], top.edges)
        error = None
        if not surface.marginal.is_exact:
            error = laplace_error(surface, top.here, top.climb.curvature.root * (top.edges == 0)[:, None])
        findings = examination.findings_of(surface, top.climb, top.edges) if top.converged else Findings()
        vanished = examination.vanished_in_words(surface, top.edges) if top.edges.any() else []
        return cls(error, findings, vanished, top.edges)


class Collapsed(Approximation):
    """An approximation that comes from a program's marginal likelihood."""

    is_an_optimum = True

    def __init__(self, program: Program, settings: Settings, history: np.ndarray, review: Review) -> None:
        super().__init__(program, settings, history, len(history))
        self.review = review

    @property
    def findings(self) -> Findings:
        return self.review.findings

    @property
    def vanished(self) -> list[str]:
        return self.review.vanished

    @property
    def inexact_sums(self) -> tuple[str, ...]:
        error = self.review.error
        return (error.doubt,) if error and error.doubt else ()

    @property
    def remarks(self) -> list[str]:
        found = []
        if error := self.review.error:
            found.append(f"Laplace's error in the log likelihood is about {-error.nats:+.2f}")
        if (count := marginal_of(self.program).num_distinct) < _FEW_DISTINCT:
            found.append(f"The effects are so many that joint draws repeat {count} values of the parameters")
        return found

    def unrepeated_sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        return self.sample(rng, num_samples)

    def _having(self, top: Top) -> None:
        self.starts = top.starts
        self.converged = top.converged
        self.was_interrupted = top.climb is None


class MarginalMode(Collapsed):
    """A point estimate of the parameters, with the effects integrated out."""

    is_point = True

    @classmethod
    def fitted(cls, program: Program, settings: Settings, rng: np.random.Generator) -> "MarginalMode":
        surface = Surface.of(program)
        return cls.at(surface, maximize(surface, settings, rng), settings)

    @classmethod
    def at(cls, surface: Surface, top: Top, settings: Settings) -> "MarginalMode":
        found = cls(surface.program, settings, top.history, Review.of(surface, top))
        found.params = dict(top.here.payload.conditional.values)
        found._having(top)
        return found

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        surface, position, root = self._gaussian
        return surface.coordinates.values_at_each(position + standard_noise(rng, num_samples, root.shape[1]) @ root.T)

    @functools.cached_property
    def _gaussian(self) -> tuple[Surface, np.ndarray, np.ndarray]:
        """The posterior's peak in unconstrained coordinates, and a root of the inverse of the curvature there."""
        with_priors = [piece.site for piece in self.program.priors if piece.site in self.program.unknowns]
        surface = Surface.of(self.program, jacobian_of=with_priors)
        coordinates = surface.coordinates
        is_at_edge = self.review.edges != 0
        returns = is_at_edge & coordinates.select(with_priors) & surface.is_bounded
        position = surface.position_of(self.params)
        here = surface.at(np.where(returns, position - _FURTHEST_START * self.review.edges, position))
        if not here.is_finite:
            raise FitError(f"The density of {quoted(list(self.params))} is not finite at the fit, so it has no draws.")
        is_free = ~is_at_edge | returns
        climb = Climb.from_point(surface, here, guess(surface)[1], is_free)
        if with_priors:
            climb = climbed(surface, climb, _TOLERANCE, _MOST_STEPS)
        eigenvalues, directions = climb.curvature.spectrum(is_free)
        num_flat = flat_directions(surface, climb, is_free, of_likelihood=False).shape[1]
        is_held = (np.argsort(np.argsort(np.abs(eigenvalues))) < num_flat) | (eigenvalues <= 0)
        if is_held.any():
            shares = ((directions[:, is_held] / climb.curvature.scale[:, None]) ** 2).sum(1)
            sites = quoted(coordinates.sites_of(shares > shares.max() / 10))
            warn(
                f"The log density is flat in some directions of {sites}. The draws do not move in those, so the"
                " intervals there are too narrow. Constrain those sites, or use Gibbs.",
                UserWarning,
            )
        return surface, climb.here.position, directions[:, ~is_held] / np.sqrt(eigenvalues[~is_held])
