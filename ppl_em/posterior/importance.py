"""Pareto-smoothed importance sampling, from a Student-t around the peak."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy.special import boxcox, logsumexp

from ppl_em.backend import (
    Array,
    Arrays,
    HostArrays,
    blas,
    concurrently,
    jit_cold,
    on_all_cores,
    private,
    progress,
    to_numpy,
)
from ppl_em.errors import FitError
from ppl_em.fitting.prior import Prior
from ppl_em.fitting.solving import Solution
from ppl_em.posterior import arviz_statistics, stencil
from ppl_em.posterior.copies import candidate_copies
from ppl_em.posterior.laplace import PosteriorPeak
from ppl_em.posterior.likelihood import Likelihood
from ppl_em.posterior.relabelling import Labels
from ppl_em.posterior.solved import Solved
from ppl_em.posterior.target import Target
from ppl_em.updates.e_step import EStep
from ppl_em.updates.positions import position_of
from ppl_em.updates.terms import Sums

UNRELIABLE_K = 0.7  # With a larger Pareto k, the evidence is not trusted.
_GOOD_K = 0.5  # The draws themselves are kept only with a smaller Pareto k.
_GOOD_SHARE = 0.4  # Their effective number must also exceed this share of the draws.
_MAX_ROUNDS = 4  # The most proposals that are tried.
_MAX_SIZE = 1000  # The most coordinates for which importance sampling is tried.
_DF = 10  # The proposal's degrees of freedom.
FEWEST_VALID = 50  # A round with fewer draws of finite weight is given up.
# Up to 1% of a draw's flips and swaps have its density by chance. Hardly any do so at each of three draws.
_DRAWS_FOR_SYMMETRY = 3
_SAME_DENSITY = 1e-2  # In logs. A quadrature's nodes need not share a symmetry.
_WITHIN_REACH = 2.0  # In standard deviations. A copy is unseen if it lies this much further out than its draw.
_BATCH_CELLS = 50_000_000  # A batch of draws cannot be interrupted, so it is kept short.
_MAX_BATCH = 128  # The most draws in a batch.


@dataclass(frozen=True, eq=False)
class Weighted:
    """Draws with normalized importance weights. A saved fit stores these fields by name."""

    draws: HostArrays
    weights: np.ndarray
    pareto_k: float
    log_evidence: float | None  # None if the mode has copies that cannot be counted.

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def is_good(self, num_samples: int) -> bool:
        return self.pareto_k < _GOOD_K and self.effective_size > _GOOD_SHARE * num_samples


@blas.single_threaded()
def weighted_draws(original: Solved, rng: np.random.Generator, num_samples: int) -> Weighted | None:
    """Draw by importance sampling. Return None if there is no peak to draw around, or it has too many dimensions."""
    program = original.program
    prior = Prior.of(program, original.params, program.latents)
    found = None
    labels = None
    if prior.coordinates.size > _MAX_SIZE:
        return None
    with progress("Refining", "draws", None, original.settings.progress_bar) as advance:
        posterior = Posterior(original.solution, prior, advance)
        # The results are dropped, as these calls only compile what is used below.
        concurrently(
            *posterior.first_calls(),
            lambda: (position_of(program, original.params, prior.coordinates), Labels(program, original.params)),
        )
        try:
            proposal = _first_proposal(original, posterior)
        except FitError:
            return None
        for _ in range(_MAX_ROUNDS):
            positions, log_proposal = proposal.sample(rng, num_samples)
            draws, log_density = posterior(positions)
            labels = labels or Labels(program, {name: each[log_density.argmax()] for name, each in draws.items()})
            # Only one copy of the mode is sampled. A draw that strays into another would count that twice.
            log_ratios = np.where(labels.agree(draws, original.params), log_density - log_proposal, -np.inf)
            valid = np.isfinite(log_ratios)
            if valid.sum() < FEWEST_VALID:
                break
            log_weights, pareto_k = smoothed(log_ratios[valid])
            log_evidence = logsumexp(log_ratios) - np.log(num_samples) + labels.log_count
            kept = {name: each[valid] for name, each in draws.items()}
            # The last round counts, not the best: a low k that was picked from several would flatter the result.
            found = Weighted(kept, np.exp(log_weights), float(pareto_k), float(log_evidence))
            is_hopeless = found.effective_size < prior.coordinates.size / 2  # So few cannot adapt the proposal.
            if found.is_good(num_samples) or is_hopeless:
                break
            proposal = proposal.adapted(positions[valid], found.weights)
        if found and labels and _has_unseen_copies(found, posterior, proposal, labels):
            found = replace(found, log_evidence=None)
    return found


@dataclass(frozen=True, eq=False)
class Proposal:
    """A Student-t in the target's unconstrained coordinates. `root @ root.T` is its scale matrix."""

    centre: np.ndarray
    root: np.ndarray

    def sample(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return positions, in mirrored pairs to steady the means, and their log densities."""
        size = len(self.centre)
        num_pairs = math.ceil(count / 2)
        normal = rng.normal(size=(num_pairs, size))
        noise = normal * np.sqrt(_DF / rng.chisquare(_DF, (num_pairs, 1)))
        noise = np.concatenate([noise, -noise])[:count]
        normalizer = math.lgamma((_DF + size) / 2) - math.lgamma(_DF / 2) - np.linalg.slogdet(self.root)[1]
        kernel = -(_DF + size) / 2 * np.log1p((noise**2).sum(1) / _DF)
        positions = self.centre + noise @ self.root.T
        return positions, normalizer - size / 2 * np.log(_DF * np.pi) + kernel

    def adapted(self, positions: np.ndarray, weights: np.ndarray) -> "Proposal":
        """Return a proposal nearer to the weighted draws' moments, by as much as their effective number warrants."""
        whitened = np.linalg.solve(self.root, (positions - self.centre).T)
        size = len(self.centre)
        # The present proposal counts as three effective draws for each coordinate.
        trust = 1 / (1 + 3 * size * (weights @ weights))
        shift = trust * whitened @ weights
        scatter = (whitened - shift[:, None]) * weights @ (whitened - shift[:, None]).T
        root = np.linalg.cholesky(trust * scatter + (1 - trust) * np.eye(size))
        return Proposal(self.centre + self.root @ shift, self.root @ root)


class Posterior:
    """The log density at many unconstrained positions, by the fit's own pass. Nothing of size draws x rows is held."""

    def __init__(self, solution: Solution, prior: Prior, on_draws: Callable[[int], object]) -> None:
        self.e_step = EStep(solution.derivation)
        self.prior = prior
        self.on_draws = on_draws
        terms, self.statistics = jax.device_put((solution.derivation.problem.row_terms, solution.statistics))
        cells = solution.derivation.program.cells_per_pass
        power_of_two = 2 ** int(np.log2(_BATCH_CELLS / cells + 1))
        self.batch = int(np.clip(power_of_two, 1, _MAX_BATCH))
        likelihood = Likelihood(terms, self.statistics, tables=(), log_base=np.zeros(()))
        self._parameters = functools.partial(_parameters, prior, likelihood)
        self._example = solution.point(), solution.statistics.sums

    def first_calls(self) -> list[Callable[[], object]]:
        """Return calls that compile what is needed, to be run `concurrently`."""
        values, natural = jax.tree.map(lambda each: np.zeros((self.batch, *each.shape)), self._example)
        return [
            lambda: self._parameters(np.zeros((self.batch, self.prior.coordinates.size))),
            lambda: (self.e_step.log_base, self.e_step.log_likelihoods(natural, self.statistics.origins, values)),
        ]

    def __call__(self, positions: np.ndarray) -> tuple[HostArrays, np.ndarray]:
        """The sites' values at each position, and the log density there."""

        def of_batch(start: int) -> tuple[HostArrays, np.ndarray]:
            batch = positions.take(range(start, start + self.batch), 0, mode="wrap")
            values, log_prior, natural = self._parameters(batch)
            log_likelihood = self.e_step.log_likelihoods(natural, self.statistics.origins, values)
            self.on_draws(self.batch)
            return to_numpy(values), np.asarray(log_prior) + log_likelihood + self.e_step.log_base

        batches = on_all_cores(of_batch, range(0, len(positions), self.batch))
        values, log_density = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(positions)], *batches)
        return values, np.where(np.isfinite(log_density), log_density, -np.inf)


def _has_unseen_copies(found: Weighted, posterior: Posterior, proposal: Proposal, labels: Labels) -> bool:
    """Whether a flip or swap of a draw has the same density, and lies far from the proposal even once relabelled."""
    coordinates = posterior.prior.coordinates
    is_copy = np.True_
    # One draw may be as likely as an image by chance, but a symmetry holds at every draw.
    for index in np.argsort(found.weights)[-_DRAWS_FOR_SYMMETRY:]:
        draw = {name: each[index] for name, each in found.draws.items()}
        images = candidate_copies(labels.program, draw)
        with np.errstate(all="ignore"):
            _, log_densities = posterior(np.nan_to_num(coordinates.positions_of(images)))
            is_copy = is_copy & (np.abs(log_densities - log_densities[0]) < _SAME_DENSITY)
        if is_copy.sum() < 2:  # The first image is the draw itself.
            return False
    # The other draws give the spreads by which components are matched.
    joined = {name: np.concatenate([each[is_copy], found.draws[name]]) for name, each in images.items()}
    aligned = {name: each[: is_copy.sum()] for name, each in labels.aligned(joined, draw).items()}
    offsets = np.linalg.solve(proposal.root, (coordinates.positions_of(aligned) - proposal.centre).T)
    # A copy that the proposal reaches as easily as the draw itself is in the weights already.
    distances = np.linalg.norm(offsets, axis=0)
    return bool((distances > distances[0] + _WITHIN_REACH).any())


@jit_cold
def _parameters(prior: Prior, likelihood: Likelihood, positions: Array) -> tuple[Arrays, Array, tuple[Sums, ...]]:
    """At each position, the sites' values, their log prior, and the natural parameters of the rows."""

    def at(free: Array) -> tuple[Arrays, Array, tuple[Sums, ...]]:
        log_prior, values = prior(free)
        return prior.fixed | values, log_prior, likelihood.natural(prior.fixed | values)

    return jax.vmap(at)(positions)


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalized log weights with a Pareto tail, and its k (Vehtari et al., 2024).

    Importing ArviZ takes longer than the rest of `refine`, so NumPyro fits the tail if its release can.
    """
    fit_tail = private.FIT_PARETO.get_or(None)
    order = np.argsort(log_ratios)
    tail_length = int(np.ceil(min(len(log_ratios) / 5, 3 * np.sqrt(len(log_ratios)))))  # This is the paper's rule.
    log_weights = log_ratios - log_ratios.max()
    cutoff = np.exp(log_weights[order[-tail_length - 1]])
    tail = np.exp(log_weights[order[-tail_length:]])
    if fit_tail is None or not tail[0] > cutoff:
        return arviz_statistics.smoothed(log_ratios)
    k, scale = fit_tail(tail - cutoff)
    if np.isfinite(k):
        survival = (tail_length - 0.5 - np.arange(tail_length)) / tail_length
        quantiles = -scale * boxcox(survival, -k)  # These are the generalized Pareto's, and hold at k = 0 too.
        log_weights[order[-tail_length:]] = np.log(np.minimum(cutoff + quantiles, 1.0))
    pareto_k = float(k) if np.isfinite(k) else np.inf
    return log_weights - logsumexp(log_weights), pareto_k


def _first_proposal(original: Solved, posterior: Posterior) -> Proposal:
    """Return a proposal at the peak, which is found by finite differences if it can be, and otherwise by gradients."""
    program, params = original.program, original.params
    start = position_of(program, params, posterior.prior.coordinates)
    if found := stencil.peak_near(lambda positions: posterior(positions)[1], start):
        centre, root = found
        return Proposal(centre, root)
    target = Target.of(program, params, program.latents)
    peak, root = PosteriorPeak.near(program, params, target).gaussian(original.settings.progress_bar)
    return Proposal(peak.position, root)
