"""Take a fast fit to the exact posterior: by importance sampling where that works, and otherwise by Gibbs."""

import math
from typing import NamedTuple

import numpy as np

from ppl_em.backend import memory
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.posterior.approximations import Approximation, Sampled, Solved
from ppl_em.posterior.chains import Chains
from ppl_em.sampling import gibbs
from ppl_em.sampling.importance import UNRELIABLE_K, Weighted, weighted_draws
from ppl_em.sampling.running import Schedule, run_chains

_NUM_CHAINS, _NUM_WARMUP = 4, 500
# Of the draws, in effective number: enough for the evidence, which is one mean, and enough for intervals.
_EVIDENCE_SHARE, _ENOUGH_SHARE = 0.025, 0.15


class Evidence(NamedTuple):
    """What importance sampling found, even if its draws were not kept."""

    pareto_k: float
    log_evidence: float | None


class Refined(Sampled):
    """By Gibbs chains."""

    method = "refined by Gibbs"

    def __init__(self, original: Approximation, chains: Chains, evidence: Evidence) -> None:
        super().__init__(original, chains)
        self.original, self.evidence = original, evidence
        self.params = original.params | {name: self.params[name] for name in self.program.latents}


class Reweighted(Refined):
    """By importance sampling. Its chains are the draws in order, each repeated by its weight, so that R-hat and the
    effective sample size mean what they do of any others."""

    method = "refined"

    def __init__(self, original: Approximation, weighted: Weighted) -> None:
        self.weighted = weighted
        chosen = self._resampled(0.5, len(weighted.weights) // _NUM_CHAINS * _NUM_CHAINS)
        draws = {name: draw[chosen] for name, draw in weighted.draws.items()}
        chains = Chains(draws, {"importance_weight": weighted.weights[chosen].reshape(_NUM_CHAINS, -1)})
        super().__init__(original, chains, Evidence(weighted.pareto_k, weighted.log_evidence))
        self.params |= self.mean_of(weighted.draws, weighted.weights, self.program.latents)

    def sample(self, rng: np.random.Generator, num_samples: int) -> dict[str, np.ndarray]:
        chosen = rng.permutation(self._resampled(rng.random(), num_samples))
        return {name: draw[chosen] for name, draw in self.weighted.draws.items()}

    @property
    def doubts(self) -> list[str]:
        """An earlier release kept such draws even where they had failed."""
        failed = f"Importance sampling of {quoted(self.program.latents)} was not reliable. Refine the fit again."
        return super().doubts if _sees_the_posterior(self.original, self.weighted) else [failed]

    def _resampled(self, offset: float, count: int) -> np.ndarray:
        """Systematically, which adds the least noise."""
        cumulative = np.cumsum(self.weighted.weights)
        return np.searchsorted(cumulative / cumulative[-1], (np.arange(count) + offset) / count, "right")


def refine(fitted: Approximation, rng: np.random.Generator, num_samples: int) -> Refined:
    """Raises `KeyboardInterrupt` if that comes before any draws."""
    original = refinable(fitted, rng)
    if isinstance(found := reweigh(original, rng, num_samples), Reweighted):
        return found
    schedule = Schedule(_NUM_WARMUP, math.ceil(num_samples / _NUM_CHAINS), _NUM_CHAINS)
    return Refined(original, run_chains("Refining", gibbs.sample, original, schedule, rng), found)


def reweigh(original: Solved, rng: np.random.Generator, num_samples: int) -> Reweighted | Evidence:
    """The draws of importance sampling, only if they will do."""
    size = original.program.num_coordinates
    memory.require(8 * num_samples * size, f"Refining with {num_samples:,} draws", "Draw fewer.")
    if (weighted := weighted_draws(original, rng, num_samples)) is None:
        return Evidence(math.inf, None)
    is_sound = _sees_the_posterior(original, weighted)
    is_enough = is_sound and weighted.effective_size >= _ENOUGH_SHARE * num_samples
    if is_enough and not (reweighted := Reweighted(original, weighted)).doubts:
        return reweighted
    return Evidence(weighted.pareto_k, weighted.log_evidence if is_sound else None)


def _sees_the_posterior(original: Approximation, weighted: Weighted) -> bool:
    """From a boundary it sees only the part nearby, whatever its weights say."""
    is_inside = not (isinstance(original, Solved) and original.on_a_boundary)
    has_enough = weighted.effective_size >= _EVIDENCE_SHARE * len(weighted.weights)
    return is_inside and has_enough and weighted.pareto_k <= UNRELIABLE_K


def refinable(fitted: Approximation, rng: np.random.Generator) -> Solved:
    fitted = fitted.original if isinstance(fitted, Refined) else fitted
    if not isinstance(fitted, Solved) or not fitted.holds_all_rows:
        raise UnsupportedModel(
            f"refine needs a fit of {quoted(list(fitted.params))} by EM or VBEM, of continuous sites, to all the"
            " rows at once. Gibbs and NUTS need no refining, and an updated fit no longer holds its earlier rows."
        )
    fitted.program.require_all_rows("refine", "It would take thousands of passes over them.")
    return fitted.of_posterior(rng)
