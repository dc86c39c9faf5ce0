"""Correct a fast fit to the exact posterior, by Pareto-smoothed importance sampling."""

from dataclasses import dataclass

import numpy as np
import numpyro.infer.importance
from scipy.special import boxcox, logsumexp

from ppl_em.backend import HostArrays, blas, concurrently, memory, progress
from ppl_em.errors import FitError, UnsupportedModel, quoted
from ppl_em.posterior import arviz_statistics, stencil
from ppl_em.posterior.approximations import Approximation, Solved
from ppl_em.posterior.importance import Posterior, Proposal
from ppl_em.posterior.laplace import Peak, position_of
from ppl_em.posterior.relabelling import Labels
from ppl_em.posterior.target import Prior, Target

UNRELIABLE_K = 0.7
_GOOD_K = 0.5
_GOOD_SHARE = 0.4  # Of the draws, in effective number.
_MAX_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Weighted:
    draws: HostArrays
    weights: np.ndarray
    pareto_k: float
    log_evidence: float

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))


class Refined(Approximation):
    def __init__(self, original: Approximation, weighted: Weighted) -> None:
        super().__init__(original.program, original.settings, original.history, original.num_steps)
        self.original, self.weighted, self.starts = original, weighted, original.starts
        self.params = original.params | self.mean_of(weighted.draws, weighted.weights, self.program.latents)

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        """Systematic resampling, which adds the least noise."""
        marks = (np.arange(num_samples) + rng.random()) / num_samples
        cumulative = np.cumsum(self.weighted.weights)
        chosen = rng.permutation(np.searchsorted(cumulative / cumulative[-1], marks, "right"))
        return {name: draw[chosen] for name, draw in self.weighted.draws.items()}

    @property
    def doubts(self) -> list[str]:
        """Reasons not to trust it, each a sentence."""
        found, sites, k = [], quoted(self.program.latents), self.weighted.pareto_k
        if not k <= UNRELIABLE_K:
            found.append(
                f"Pareto k is {k:.2f}, over {UNRELIABLE_K}, so the posterior of {sites} is too far from one smooth"
                " peak for importance sampling, and the refined draws are not reliable. Use NUTS."
            )
        elif (size := self.weighted.effective_size) < 0.025 * len(self.weighted.weights):
            found.append(
                f"The refined draws of {sites} are worth only {size:.0f} independent ones. Raise num_samples, or use"
                " NUTS."
            )
        if isinstance(self.original, Solved) and (edge := self.original.on_a_boundary):
            found.append(
                f"The fit lies on a boundary: {edge}. Importance sampling sees only the posterior nearby, and may miss"
                " the rest of it. Use fewer components, or NUTS."
            )
        return found


@blas.single_threaded()
def refine(fitted: Approximation, rng: np.random.Generator, num_samples: int) -> Refined:
    original = _refinable(fitted).of_posterior(rng)
    program, progress_bar = original.program, original.settings.progress_bar
    memory.require(8 * num_samples * program.num_coordinates, f"Refining with {num_samples:,} draws", "Draw fewer.")
    prior, rounds, labels = Prior.of(program, original.params, program.latents), [], None
    with progress("Refining", "draws", None, progress_bar) as advance:
        posterior = Posterior(original.solution, prior, advance)
        concurrently(
            *posterior.first_calls(),
            lambda: (position_of(program, original.params, prior.coordinates), Labels(program, original.params)),
        )
        proposal = _first_proposal(original, posterior)
        for _ in range(_MAX_ROUNDS):
            positions, log_proposal = proposal.sample(rng, num_samples)
            draws, log_density = posterior(positions)
            labels = labels or Labels(program, {name: each[log_density.argmax()] for name, each in draws.items()})
            # Only one copy of the mode is sampled. A draw that strays into another would count that twice.
            log_ratios = np.where(labels.agree(draws, original.params), log_density - log_proposal, -np.inf)
            if (valid := np.isfinite(log_ratios)).sum() < 50:
                break
            log_weights, pareto_k = smoothed(log_ratios[valid])
            log_evidence = logsumexp(log_ratios) - np.log(num_samples) + labels.log_count
            kept = {name: each[valid] for name, each in draws.items()}
            rounds.append(found := Weighted(kept, np.exp(log_weights), float(pareto_k), float(log_evidence)))
            if pareto_k < _GOOD_K and found.effective_size > _GOOD_SHARE * num_samples:
                break
            proposal = proposal.adapted(positions[valid], found.weights)
    if not rounds:
        raise FitError(
            f"Almost no draw around the mode of {quoted(program.latents)} has a finite density and the mode's labels."
            " The mode may lie on a boundary, or components may coincide. Use fewer components, or NUTS."
        )
    # The last round, not the best: a low k that was picked from several would flatter the result.
    return Refined(original, rounds[-1])


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalized log weights with a Pareto tail, and its k (Vehtari et al., 2024).

    Importing ArviZ takes longer than the rest of `refine`, so the tail is fitted by NumPyro, while that offers it.
    """
    fit_tail = getattr(numpyro.infer.importance, "_fit_generalized_pareto", None)
    order, count = np.argsort(log_ratios), int(np.ceil(min(len(log_ratios) / 5, 3 * np.sqrt(len(log_ratios)))))
    log_weights = log_ratios - log_ratios.max()
    cutoff, tail = np.exp(log_weights[order[-count - 1]]), np.exp(log_weights[order[-count:]])
    if fit_tail is None or not tail[0] > cutoff:
        return arviz_statistics.smoothed(log_ratios)
    k, scale = fit_tail(tail - cutoff)
    if np.isfinite(k):
        quantiles = -scale * boxcox((count - 0.5 - np.arange(count)) / count, -k)
        log_weights[order[-count:]] = np.log(np.minimum(cutoff + quantiles, 1.0))
    return log_weights - logsumexp(log_weights), float(k) if np.isfinite(k) else np.inf


def _first_proposal(original: Solved, posterior: Posterior) -> Proposal:
    program, params = original.program, original.params
    start = position_of(program, params, posterior.prior.coordinates)
    if found := stencil.peak_near(lambda positions: posterior(positions)[1], start):
        return Proposal(*found)
    target = Target.of(program, params, program.latents)
    peak, root = Peak.near(program, params, target).gaussian(original.settings.progress_bar)
    return Proposal(peak.position, root)


def _refinable(fitted: Approximation) -> Solved:
    fitted = fitted.original if isinstance(fitted, Refined) else fitted
    if not isinstance(fitted, Solved) or not fitted.holds_all_rows:
        raise UnsupportedModel(
            f"refine needs a fit of {quoted(list(fitted.params))} by EM or VBEM, of continuous sites, to all the"
            " rows at once. NUTS needs no refining, and an updated fit no longer holds its earlier rows."
        )
    fitted.program.require_all_rows("refine", "It would take thousands of passes over them.")
    return fitted
