"""Exact draws of a hierarchy: by Gibbs, by NUTS, or by importance sampling. All go through the same transport."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import HostArrays, blas, memory, progress
from ppl_em.errors import FitError, UnsupportedModel, differentiating
from ppl_em.fitting.marginal.search import Top, maximize
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.fitting.records import Settings
from ppl_em.posterior import importance, nuts
from ppl_em.posterior.approximations import Approximation
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.collapsed import gibbs
from ppl_em.posterior.collapsed.choice import collapsed_reading
from ppl_em.posterior.collapsed.mode import MarginalMode
from ppl_em.posterior.collapsed.target import CollapsedTarget
from ppl_em.posterior.copies import candidate_copies
from ppl_em.posterior.importance import Proposal, Weighted
from ppl_em.posterior.running import Schedule
from ppl_em.program.marginal import has_marginal, marginal_of
from ppl_em.program.program import Program

# A sampler factors the precision many thousand times. Beyond this work for each, it leaves the effects as parameters.
_MOST_WORK = 1e8
_PILOT_DRAWS = 500  # So many weighted draws place the mean of a proposal within a twentieth of its spread.
_PILOT_ROUNDS = 2  # The first round finds the skew that the curvature missed, and the second settles it.
_SAME_DENSITY = 1e-6  # In nats. A symmetric copy of the peak differs from it only by rounding.

OnDraws = Callable[[int], object]
Sample = Callable[[CollapsedTarget, Schedule, np.random.Generator, OnDraws], Chains]


class Peak(Approximation):
    """What a fit by chains records of the search that began them. It has no params of its own."""


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws a `program`'s sites from the peak of a reading in which more of them may be integrated out."""

    program: Program
    surface: Surface
    top: Top
    settings: Settings

    @classmethod
    def of(cls, program: Program, settings: Settings, rng: np.random.Generator) -> "Sampler | None":
        """Find the peak, or return None if the program is better sampled as it is."""
        reading = collapsed_reading(program)
        if reading is None:
            return None
        if not has_marginal(program) and marginal_of(reading).work > _MOST_WORK:
            return None
        surface = Surface.of(reading, jacobian_of=reading.latents)
        try:
            return cls(program, surface, maximize(surface, settings, rng), settings)
        except (FitError, UnsupportedModel):
            if has_marginal(program):
                raise
            return None

    @property
    def mode(self) -> MarginalMode:
        """The peak as a fit, to be returned if there are to be no draws."""
        return MarginalMode.at(self.surface, self.top, self.settings)

    @property
    def start(self) -> Peak:
        found = Peak(self.program, self.settings, self.top.history, len(self.top.history))
        found.starts = self.top.starts
        return found

    @blas.single_threaded()
    def chains(self, name: str, sample: Sample, schedule: Schedule, rng: np.random.Generator) -> Chains:
        """Run the chains. Raise `KeyboardInterrupt` if they are stopped before any draws."""
        target = self._target(schedule.total)
        bar = progress(name, "draws", schedule.total, self.settings.progress_bar)
        with bar as on_draws, differentiating(self.program.latents):
            return sample(target, schedule, rng, on_draws)

    @blas.single_threaded()
    def weighted_draws(self, rng: np.random.Generator, num_samples: int) -> Weighted | None:
        """Draw by importance sampling, or return None if hardly any draw has a density."""
        target = self._target(num_samples)
        proposal = Proposal(np.zeros(target.size), np.eye(target.size))
        for count in [*[_PILOT_DRAWS] * _PILOT_ROUNDS, num_samples]:
            offsets, log_proposal = proposal.sample(rng, count)
            draws, log_weights = target.weighed(offsets, rng.normal(size=(count, target.transport.noise_size)))
            log_ratios = log_weights + target.log_det - log_proposal
            valid = np.isfinite(log_ratios)
            if valid.sum() < importance.FEWEST_VALID:
                return None
            smoothed, pareto_k = importance.smoothed(log_ratios[valid])
            proposal = proposal.adapted(offsets[valid], np.exp(smoothed))
        kept = {name: each[valid] for name, each in draws.items()}
        found = Weighted(kept, np.exp(smoothed), pareto_k, float(logsumexp(log_ratios) - math.log(num_samples)))
        return replace(found, log_evidence=None) if self._has_a_copy() else found

    def _target(self, num_draws: int) -> CollapsedTarget:
        if self.top.climb is None:
            raise KeyboardInterrupt
        reading = self.surface.program
        size = sum(math.prod(site.value.shape) for site in reading.sites.values() if site.is_hidden or site.is_unknown)
        memory.require(5 * num_draws * size, "Keeping the chains", "Draw fewer samples.")
        return CollapsedTarget.around(reading, self.top)

    def _has_a_copy(self) -> bool:
        """Whether a flip or swap of the peak, as of a factor's sign, is another peak that the evidence leaves out."""
        surface, here = self.surface, self.top.here
        assert self.top.climb is not None
        images = candidate_copies(surface.program, here.payload.conditional.values)
        with np.errstate(all="ignore"):
            positions = surface.coordinates.positions_of(images)
        is_far = (np.abs(positions - here.position) > self.top.climb.curvature.scale).any(1)
        others = positions[is_far & np.isfinite(positions).all(1)]
        return any(abs(surface.at(each).value - here.value) < _SAME_DENSITY for each in others)


def by_nuts(target: CollapsedTarget, schedule: Schedule, rng: np.random.Generator, on_draws: OnDraws) -> Chains:
    """If the transport is exact, NUTS moves only the parameters, and each draw gets fresh noise."""
    noise_size = target.transport.noise_size
    size = target.size + (0 if target.transport.is_exact else noise_size)
    found = nuts.trajectories(target, np.zeros(size), np.ones(size), schedule, rng, on_draws)
    offsets, noise = np.split(found.positions, [target.size], axis=1)
    if target.transport.is_exact:
        noise = rng.normal(size=(len(offsets), noise_size))
    draws: HostArrays = target.weighed(offsets, noise)[0]
    return Chains(draws, found.diagnostics, found.was_interrupted)


def by_gibbs(target: CollapsedTarget, schedule: Schedule, rng: np.random.Generator, on_draws: OnDraws) -> Chains:
    """Where the two blocks would mix slowly, all the sites take Hamiltonian moves together."""
    return gibbs.sample(target, schedule, rng, on_draws) or by_nuts(target, schedule, rng, on_draws)
