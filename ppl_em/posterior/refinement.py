"""Take a fast fit to the exact posterior: by importance sampling where that works, and otherwise by Gibbs."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_em.backend import memory
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.fitting.solving import solve
from ppl_em.posterior import gibbs
from ppl_em.posterior.approximations import Approximation, Sampled, Solved
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.importance import UNRELIABLE_K, Weighted, weighted_draws
from ppl_em.posterior.running import Schedule, run_chains
from ppl_em.posterior.variational import Variational
from ppl_em.program.counts import has_clusters
from ppl_em.program.scoring import Scorer

_NUM_CHAINS, _NUM_WARMUP = 4, 500
_EVIDENCE_SHARE = 0.025  # Of the draws, in effective number. The evidence is one mean, and needs fewer than intervals.
_MOST_MISSED = 0.05  # Of the chains' draws. The evidence is then short by about as much.
_SAFE_DEVIATIONS, _DRAWS_FOR_SIZES = 10, 32


class Weighing(NamedTuple):
    """What importance sampling found, even if its draws were not kept."""

    pareto_k: float
    log_evidence: float | None
    failure: str = ""


class Refined(Sampled):
    """By Gibbs chains."""

    method = "refined by Gibbs"

    def __init__(self, original: Approximation, chains: Chains, weighing: Weighing) -> None:
        super().__init__(original, chains)
        self.original, self.weighing = original, weighing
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
        super().__init__(original, chains, Weighing(weighted.pareto_k, weighted.log_evidence))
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
    original = _off_the_boundary(_refinable(fitted).of_posterior(rng), rng)
    size = original.program.num_coordinates
    memory.require(8 * num_samples * size, f"Refining with {num_samples:,} draws", "Draw fewer.")
    weighted, failure = weighted_draws(original, rng, num_samples), "it found no peak to draw around"
    if weighted and not (failure := _failure(reweighted := Reweighted(original, weighted), num_samples)):
        return reweighted
    schedule = Schedule(_NUM_WARMUP, math.ceil(num_samples / _NUM_CHAINS), _NUM_CHAINS)
    chains = run_chains("Refining", gibbs.sample, original, schedule, rng)
    if weighted is None:
        return Refined(original, chains, Weighing(math.inf, None, failure))
    is_trusted = _sees_the_posterior(original, weighted) and _share_missed(weighted, chains) <= _MOST_MISSED
    log_evidence = weighted.log_evidence if is_trusted else None
    return Refined(original, chains, Weighing(weighted.pareto_k, log_evidence, failure))


def _failure(found: Reweighted, num_samples: int) -> str:
    """Why its draws will not do, or nothing. The weights cannot tell of a region that no draw came near."""
    if isinstance(found.original, Solved) and (edge := found.original.on_a_boundary):
        return edge
    if not found.weighted.is_good(num_samples) or found.mixing.unmixed:
        return "too few of its weighted draws are effective"
    return "a component is too near to losing its rows" if _may_lose_a_component(found) else ""


def _may_lose_a_component(found: Reweighted) -> bool:
    """With no rows it would follow its prior, and might come back in another's place."""
    program, draws = found.program, found.sample(np.random.default_rng(0), _DRAWS_FOR_SIZES)
    scorer, points = Scorer(program), [{n: each[i, ...] for n, each in draws.items()} for i in range(_DRAWS_FOR_SIZES)]
    tables = (index for index, table in enumerate(program.tables) if has_clusters(program, table))
    sizes = (np.array([scorer.sizes(index, point) for point in points]) for index in tables)
    return any((each.mean(0) < _SAFE_DEVIATIONS * each.std(0)).any() for each in sizes)


def _share_missed(weighted: Weighted, chains: Chains) -> float:
    """Of the chains' draws, those beyond the range of the weighted ones."""
    beyond = []
    for name, own in weighted.draws.items():
        slack = 0.1 * np.ptp(own, 0) + 1e-12 * np.abs(own[0])
        is_beyond = (chains.draws[name] < own.min(0) - slack) | (chains.draws[name] > own.max(0) + slack)
        beyond.append(is_beyond.reshape(len(is_beyond), -1).any(1))
    return float(np.any(beyond, 0).mean())


def _sees_the_posterior(original: Approximation, weighted: Weighted) -> bool:
    """From a boundary it sees only the part nearby, whatever its weights say."""
    is_inside = not (isinstance(original, Solved) and original.on_a_boundary)
    has_enough = weighted.effective_size >= _EVIDENCE_SHARE * len(weighted.weights)
    return is_inside and has_enough and weighted.pareto_k <= UNRELIABLE_K


def _refinable(fitted: Approximation) -> Solved:
    fitted = fitted.original if isinstance(fitted, Refined) else fitted
    if not isinstance(fitted, Solved) or not fitted.holds_all_rows:
        raise UnsupportedModel(
            f"refine needs a fit of {quoted(list(fitted.params))} by EM or VBEM, of continuous sites, to all the"
            " rows at once. Gibbs and NUTS need no refining, and an updated fit no longer holds its earlier rows."
        )
    fitted.program.require_all_rows("refine", "It would take thousands of passes over them.")
    return fitted


def _off_the_boundary(fitted: Solved, rng: np.random.Generator) -> Solved:
    """No chain would leave a variance of zero."""
    program = fitted.program
    if not fitted.solution.vanished.keys() & program.latents:
        return fitted
    if (solution := solve(program, program.latents, replace(fitted.settings, init_params={}), rng)).was_interrupted:
        raise KeyboardInterrupt
    return Variational(solution)
