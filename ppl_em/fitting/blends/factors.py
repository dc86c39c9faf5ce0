"""The Dirichlet and Gamma factors of the blends and of the topics. Every array is arranged as (rows, topics).

They are in NumPy, as the pass over the counts is: it needs a sparse product, which JAX does several times as slowly.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from ppl_em.backend import HostArrays, num_cores, on_all_cores
from ppl_em.families.gamma_posterior import sample_log
from ppl_em.program.blending import Side

TINY = 1e-100  # This stands for zero. A product of three is still a normal float64.
_LOG_TINY = np.log(TINY)
_LEAST_FOR_THREADS = 2**15  # With fewer entries, a special function takes less time than waking a thread does.


def _on_threads(function: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Apply a slow function on all the cores. With a large vocabulary, these take as long as the pass."""
    if values.size < _LEAST_FOR_THREADS:
        return np.asarray(function(values))
    return np.concatenate(on_all_cores(function, np.array_split(values, num_cores())))


digamma = functools.partial(_on_threads, special.digamma)
gammaln = functools.partial(_on_threads, special.gammaln)


class Factor(NamedTuple):
    """The parameters of a prior or a posterior. A prior may have one row, which then stands for all.

    A point estimate's `concentration` is 1 less than the posterior's, so the formula of the mean gives the mode.
    """

    concentration: np.ndarray
    rate: np.ndarray | None = None


class Moments(NamedTuple):
    """What a pass needs of a factor."""

    weights: np.ndarray  # exp E log of each entry.
    cost: np.ndarray  # The KL divergence from the prior, or a point's negative log prior. Blends have one for each row.


class Pull(NamedTuple):
    """How the counts pull on an argument a of the prior: the log evidence has the gradient of `up` log a - `down` a."""

    up: np.ndarray
    down: np.ndarray


@dataclass(frozen=True)
class Family(ABC):
    """How one side is estimated. A side without a prior is a point."""

    is_point: bool
    has_prior: bool

    def updated(self, prior: Factor, counts: np.ndarray, exposure: np.ndarray | None) -> Factor:
        """The best factor, given the expected counts and exposure."""
        concentration = counts + prior.concentration
        if self.is_point:
            concentration = np.maximum(concentration - 1, TINY)
        return Factor(concentration, None if prior.rate is None else np.maximum(prior.rate + exposure, TINY))

    def as_posterior(self, factor: Factor) -> Factor:
        """The site's posterior given the expected counts, which for a point is not its own factor."""
        return factor._replace(concentration=factor.concentration + 1) if self.is_point else factor

    def weights(self, factor: Factor) -> np.ndarray:
        return self.mean(factor) if self.is_point else _floored_exp(self.expected_log(factor))

    def moments(self, factor: Factor, prior: Factor) -> Moments:
        if not self.is_point:
            logs = self.expected_log(factor)
            return Moments(_floored_exp(logs), self._divergence(factor, prior, logs))
        point = self.mean(factor)
        return Moments(
            point, -self.log_density(prior, point) if self.has_prior else self._by_independent_row(0 * point)
        )

    def log_density(self, prior: Factor, values: np.ndarray) -> np.ndarray:
        by_entry = (prior.concentration - 1) * np.log(values)
        if prior.rate is not None:
            by_entry -= prior.rate * values
        return self._by_independent_row(by_entry) - self.log_normalizer(prior, values.shape)

    def _divergence(self, factor: Factor, prior: Factor, logs: np.ndarray) -> np.ndarray:
        by_entry = (factor.concentration - prior.concentration) * logs
        if factor.rate is not None:
            by_entry -= (factor.rate - prior.rate) * self.mean(factor)
        return self._by_independent_row(by_entry) - self.log_evidence(prior, factor)

    def log_evidence(self, prior: Factor, posterior: Factor) -> np.ndarray:
        """The log probability of the counts that turn the prior into this posterior, with the site integrated out."""
        shape = posterior.concentration.shape
        return self.log_normalizer(posterior, shape) - self.log_normalizer(prior, shape)

    def _by_independent_row(self, by_entry: np.ndarray) -> np.ndarray:
        """Add up as far as the rows stay independent."""
        return by_entry.sum(1)

    @abstractmethod
    def mean(self, factor: Factor) -> np.ndarray: ...

    @abstractmethod
    def variance(self, factor: Factor) -> np.ndarray: ...

    @abstractmethod
    def expected_log(self, factor: Factor) -> np.ndarray: ...

    @abstractmethod
    def log_normalizer(self, factor: Factor, shape: tuple[int, ...]) -> np.ndarray:
        """The log of the integral of the unnormalized density, for a site that is arranged in this shape."""

    @abstractmethod
    def draws(self, rng: np.random.Generator, factor: Factor, count: int) -> np.ndarray:
        """Draw the site, as (count, rows, topics)."""

    @abstractmethod
    def pulls(self, prior: Factor, posterior: Factor) -> dict[str, Pull]:
        """The gradient of `log_evidence` in each argument of the prior, in the parts of Minka's (2000) fixed point."""


class Gamma(Family):
    def mean(self, factor: Factor) -> np.ndarray:
        return np.maximum(factor.concentration / factor.rate, TINY)

    def variance(self, factor: Factor) -> np.ndarray:
        return self.mean(factor) / factor.rate

    def expected_log(self, factor: Factor) -> np.ndarray:
        assert factor.rate is not None
        return digamma(factor.concentration) - np.log(factor.rate)

    def log_normalizer(self, factor: Factor, shape: tuple[int, ...]) -> np.ndarray:
        assert factor.rate is not None
        by_entry = gammaln(factor.concentration) - factor.concentration * np.log(factor.rate)
        return np.broadcast_to(self._by_independent_row(by_entry), shape[:1])

    def draws(self, rng: np.random.Generator, factor: Factor, count: int) -> np.ndarray:
        return _floored_exp(sample_log(rng, factor.concentration, count)) / factor.rate

    def pulls(self, prior: Factor, posterior: Factor) -> dict[str, Pull]:
        assert prior.rate is not None
        gain = digamma(posterior.concentration) - digamma(prior.concentration)
        return {
            "concentration": Pull(prior.concentration * gain, np.log(posterior.rate / prior.rate)),
            "rate": Pull(np.broadcast_to(prior.concentration, gain.shape), self.mean(posterior)),
        }


class Dirichlet(Family):
    """Each row is a simplex over the topics."""

    def mean(self, factor: Factor) -> np.ndarray:
        return factor.concentration / self._spread(self._totals(factor.concentration))

    def variance(self, factor: Factor) -> np.ndarray:
        mean = self.mean(factor)
        return mean * (1 - mean) / self._spread(self._totals(factor.concentration) + 1)

    def expected_log(self, factor: Factor) -> np.ndarray:
        return digamma(factor.concentration) - self._spread(digamma(self._totals(factor.concentration)))

    def log_normalizer(self, factor: Factor, shape: tuple[int, ...]) -> np.ndarray:
        by_simplex = self._totals(gammaln(factor.concentration)) - gammaln(self._totals(factor.concentration))
        return self._of_all_simplexes(by_simplex, shape)

    def draws(self, rng: np.random.Generator, factor: Factor, count: int) -> np.ndarray:
        logs = self._by_simplex(sample_log(rng, factor.concentration, count))
        odds = _floored_exp(logs - logs.max(-2, keepdims=True))
        return (odds / odds.sum(-2, keepdims=True)).reshape(count, *factor.concentration.shape)

    def pulls(self, prior: Factor, posterior: Factor) -> dict[str, Pull]:
        gain = digamma(posterior.concentration) - digamma(prior.concentration)
        of_totals = digamma(self._totals(posterior.concentration)) - digamma(self._totals(prior.concentration))
        return {"concentration": Pull(prior.concentration * gain, np.broadcast_to(self._spread(of_totals), gain.shape))}

    def _by_simplex(self, entries: np.ndarray) -> np.ndarray:
        """A view in which each simplex lies along the last axis but one."""
        return entries[..., None]

    def _totals(self, entries: np.ndarray) -> np.ndarray:
        return entries @ np.ones((entries.shape[1], 1))  # NumPy's own sum is slow along a short last axis.

    def _spread(self, totals: np.ndarray) -> np.ndarray:
        """Make the simplexes' values broadcast against their entries."""
        return totals

    def _of_all_simplexes(self, by_simplex: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(by_simplex[:, 0], shape[:1])


@dataclass(frozen=True)
class DirichletOverColumns(Dirichlet):
    """Each topic has a simplex over every `length` rows: one over all the words, or one over each locus's alleles."""

    length: int

    def _by_simplex(self, entries: np.ndarray) -> np.ndarray:
        return entries.reshape(*entries.shape[:-2], -1, self.length, entries.shape[-1])

    def _totals(self, entries: np.ndarray) -> np.ndarray:
        return entries * self.length if len(entries) == 1 else np.einsum("slk->sk", self._by_simplex(entries))

    def _spread(self, totals: np.ndarray) -> np.ndarray:
        return totals if len(totals) == 1 else totals.repeat(self.length, 0)

    def _by_independent_row(self, by_entry: np.ndarray) -> np.ndarray:
        return np.asarray(by_entry.sum())

    def _of_all_simplexes(self, by_simplex: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(by_simplex.sum() * (shape[0] // self.length / len(by_simplex)))


def family_for(side: Side, is_point: bool = False, has_prior: bool = True) -> Family:
    if side.family == "Gamma":
        return Gamma(is_point, has_prior)
    if side.simplex_length is None:
        return Dirichlet(is_point, has_prior)
    return DirichletOverColumns(is_point, has_prior, side.simplex_length)


def prior_of(side: Side, values: HostArrays, has_prior: bool = True) -> Factor:
    """A side's prior at these values of its hyperparameters. Without one, it is flat."""
    arguments = side.prior_at(values) if has_prior else {"concentration": np.ones((1, 1)), "rate": np.zeros((1, 1))}
    widened = {name: np.broadcast_to(each, (len(each), side.num_topics)) for name, each in arguments.items()}
    return Factor(widened["concentration"], widened["rate"] if side.family == "Gamma" else None)


def towards(start: Factor, target: Factor, share: float) -> Factor:
    """The factor that is this share of the way from one to the other."""
    return Factor(*jax.tree.map(lambda old, new: old + share * (new - old), start, target))


def _floored_exp(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(logs, _LOG_TINY))
