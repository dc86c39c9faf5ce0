"""Take a fast fit to the exact posterior: by importance sampling where that works, and otherwise by Gibbs."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppl_em.backend import memory
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.fitting.records import Settings
from ppl_em.fitting.solving import solve
from ppl_em.posterior import gibbs
from ppl_em.posterior.approximations import Approximation, Sampled
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.collapsed.sampling import Peak, Sampler, by_gibbs
from ppl_em.posterior.collapsed.with_effects import WithEffects
from ppl_em.posterior.importance import UNRELIABLE_K, Weighted, weighted_draws
from ppl_em.posterior.routes import OwnSampler, route_of
from ppl_em.posterior.running import Schedule, run_chains
from ppl_em.posterior.solved import Solved
from ppl_em.posterior.variational import Variational
from ppl_em.program.counts import has_clusters
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.reading.reader import read

_NUM_CHAINS = 4  # This is the default of `Gibbs`.
_NUM_WARMUP = 500  # This is the default of `Gibbs`, in draws for each chain.
# The evidence needs this share of the draws to be effective. It is one mean, and needs fewer than intervals do.
_EVIDENCE_SHARE = 0.025
# The weighted draws may miss this share of the chains' draws. The evidence is then short by about as much.
_MOST_MISSED = 0.05
_SAFE_DEVIATIONS = 10  # A component's size should be this many of its standard deviations above zero.
_DRAWS_FOR_SIZES = 32  # The draws from which those deviations are estimated.
_RANGE_SLACK = 0.1  # A draw is beyond the weighted ones if it is outside their range by this share of it.
_TOO_FEW = "too few of its weighted draws are effective"


class ImportanceSummary(NamedTuple):
    """What importance sampling found, even if its draws were not kept."""

    pareto_k: float
    log_evidence: float | None
    failure: str = ""  # Why the draws were not kept, if they were not.


class Refined(Sampled):
    """A fit that was taken to the exact posterior by Gibbs chains."""

    method = "refined by Gibbs"

    def __init__(self, original: Approximation, chains: Chains, importance: ImportanceSummary) -> None:
        super().__init__(original, chains)
        self.original = original
        self.importance = importance
        self.params |= original.params | {name: self.params[name] for name in self.program.latents}


class Reweighted(Refined):
    """A fit that was taken to the exact posterior by importance sampling.

    Its chains are the draws in order, each repeated by its weight, so that R-hat and the effective sample size mean
    what they do of any other chains.
    """

    method = "refined"

    def __init__(self, original: Approximation, weighted: Weighted) -> None:
        self.weighted = weighted
        chain_length = len(weighted.weights) // _NUM_CHAINS
        chosen = self._resampled(offset=0.5, count=chain_length * _NUM_CHAINS)
        draws = {name: draw[chosen] for name, draw in weighted.draws.items()}
        chains = Chains(draws, {"importance_weight": weighted.weights[chosen].reshape(_NUM_CHAINS, -1)})
        super().__init__(original, chains, ImportanceSummary(weighted.pareto_k, weighted.log_evidence))
        self.params |= self.mean_of(weighted.draws, weighted.weights, self.program.latents)

    def sample_with_hidden(self, rng: np.random.Generator, num_samples: int) -> dict[str, np.ndarray]:
        chosen = rng.permutation(self._resampled(rng.random(), num_samples))
        return {name: draw[chosen] for name, draw in self.weighted.draws.items()}

    @property
    def doubts(self) -> list[str]:
        # A fit that an earlier release saved may hold weighted draws that had failed.
        failed = f"Importance sampling of {quoted(self.program.latents)} was not reliable. Refine the fit again."
        return super().doubts if _covers_the_posterior(self.original, self.weighted) else [failed]

    def _resampled(self, offset: float, count: int) -> np.ndarray:
        """Return the indices of `count` draws by systematic resampling, which adds the least noise."""
        cumulative = np.cumsum(self.weighted.weights)
        return np.searchsorted(cumulative / cumulative[-1], (np.arange(count) + offset) / count, "right")


def refine(fitted: Approximation, rng: np.random.Generator, num_samples: int) -> Refined:
    """Take the fit to the exact posterior. Raise `KeyboardInterrupt` if interrupted before there are any draws."""
    fitted = _refinable(fitted)
    schedule = Schedule(_NUM_WARMUP, math.ceil(num_samples / _NUM_CHAINS), _NUM_CHAINS)
    is_read_again = fitted.program.left_out and (fitted.program.is_in_memory or fitted.program.call.whole)
    program = read(fitted.program.call) if is_read_again else fitted.program
    if own := route_of(program).own_sampler("refine"):
        return _by_its_route(own, fitted, schedule, rng)
    fitted.program.require_all_rows("refine", "It would take thousands of passes over them.")
    fitted = fitted.with_statistics("refine")
    if sampler := _collapsed_sampler(program, fitted.settings, rng):
        run = functools.partial(sampler.chains, "Refining", by_gibbs, schedule, rng)
        return _refined(sampler.start, sampler.weighted_draws(rng, num_samples), run, num_samples)
    original = _off_the_boundary(_with_statistics(fitted).of_posterior(rng), rng)
    size = original.program.num_coordinates
    memory.require(8 * num_samples * size, f"Refining with {num_samples:,} draws", "Draw fewer.")
    run = functools.partial(run_chains, "Refining", gibbs.sample, original, schedule, rng)
    return _refined(original, weighted_draws(original, rng, num_samples), run, num_samples)


def _by_its_route(sampler: OwnSampler, fitted: Approximation, schedule: Schedule, rng: np.random.Generator) -> Refined:
    first = sampler.first_fit(Settings(init_params=fitted.params, progress_bar=fitted.settings.progress_bar), rng)
    if first.was_interrupted:
        raise KeyboardInterrupt
    summary = ImportanceSummary(math.inf, None, "it had too many coordinates")
    return Refined(first, sampler.chains(first, schedule, rng), summary)


def _collapsed_sampler(program: Program, settings: Settings, rng: np.random.Generator) -> Sampler | None:
    if not program.latents:
        raise UnsupportedModel(
            f"{quoted(list(program.unknowns))} are all params, and have no posterior. Give them priors."
        )
    return Sampler.of(program, Settings(progress_bar=settings.progress_bar), rng)


def _refined(
    original: Approximation, weighted: Weighted | None, run: Callable[[], Chains], num_samples: int
) -> Refined:
    """Keep the weighted draws if they will do, and otherwise `run` the chains."""
    if weighted is None:
        failure = "it had too many coordinates, or found no peak to draw around"
        return Refined(original, run(), ImportanceSummary(math.inf, None, failure))
    if not (failure := _failure_of_weights(original, weighted, num_samples)):
        reweighted = Reweighted(original, weighted)
        failure = _failure_of_draws(reweighted)
        if not failure:
            return reweighted
    chains = run()
    is_trusted = _covers_the_posterior(original, weighted) and _share_missed(weighted, chains) <= _MOST_MISSED
    log_evidence = weighted.log_evidence if is_trusted else None
    return Refined(original, chains, ImportanceSummary(weighted.pareto_k, log_evidence, failure))


def _failure_of_weights(original: Approximation, weighted: Weighted, num_samples: int) -> str:
    """Say why the weighted draws will not do, or return "". Weights cannot tell of a region that no draw came near."""
    return original.on_a_boundary or ("" if weighted.is_good(num_samples) else _TOO_FEW)


def _failure_of_draws(found: Reweighted) -> str:
    """Say why the resampled draws will not do, though their weights are good, or return ""."""
    if found.mixing.unmixed:
        return _TOO_FEW
    return "a component is too near to losing its rows" if _may_lose_a_component(found) else ""


def _may_lose_a_component(found: Reweighted) -> bool:
    """Whether a component may lose all its rows. It would follow its prior, and might return in another's place."""
    program = found.program
    draws = found.sample(np.random.default_rng(0), _DRAWS_FOR_SIZES)
    scorer = Scorer(program)
    points = [{name: each[draw, ...] for name, each in draws.items()} for draw in range(_DRAWS_FOR_SIZES)]
    for index, table in enumerate(program.tables):
        if has_clusters(program, table):
            sizes = np.array([scorer.sizes(index, point) for point in points])
            if (sizes.mean(0) < _SAFE_DEVIATIONS * sizes.std(0)).any():
                return True
    return False


def _share_missed(weighted: Weighted, chains: Chains) -> float:
    """Return the share of the chains' draws that lie beyond the range of the weighted ones."""
    beyond = []
    for name, own in weighted.draws.items():
        slack = _RANGE_SLACK * np.ptp(own, 0) + 1e-12 * np.abs(own[0])
        is_beyond = (chains.draws[name] < own.min(0) - slack) | (chains.draws[name] > own.max(0) + slack)
        beyond.append(is_beyond.reshape(len(is_beyond), -1).any(1))
    return float(np.any(beyond, 0).mean())


def _covers_the_posterior(original: Approximation, weighted: Weighted) -> bool:
    """Whether the weighted draws cover the posterior. From a boundary they never do, whatever their weights say."""
    has_enough = weighted.effective_size >= _EVIDENCE_SHARE * len(weighted.weights)
    return not original.on_a_boundary and has_enough and weighted.pareto_k <= UNRELIABLE_K


def _refinable(fitted: Approximation) -> Approximation:
    """Return the fit by EM or VBEM that refining begins from. Raise `UnsupportedModel` if there is none."""
    fitted = fitted.original if isinstance(fitted, Refined) else fitted.without_bootstrap
    is_by_em = fitted.is_an_optimum or isinstance(fitted, Peak)
    if not (is_by_em and fitted.holds_all_rows):
        raise UnsupportedModel(
            f"refine needs a fit of {quoted(list(fitted.params))} by EM or VBEM, of continuous sites, to all the"
            " rows at once. Gibbs and NUTS need no refining, and an updated fit no longer holds its earlier rows."
        )
    return fitted


def _with_statistics(fitted: Approximation) -> Solved:
    """The fit as a solution of the derived updates, for a model that is too large to be sampled in any other way."""
    found = fitted.by_mean_field if isinstance(fitted, WithEffects) else fitted
    assert isinstance(found, Solved)
    return found


def _off_the_boundary(fitted: Solved, rng: np.random.Generator) -> Solved:
    """Fit again by VBEM if a variance ended at zero."""
    program = fitted.program
    if not fitted.has_stuck_variance:
        return fitted
    solution = solve(program, program.latents, replace(fitted.settings, init_params={}), rng)
    if solution.was_interrupted:
        raise KeyboardInterrupt
    return Variational(solution)
