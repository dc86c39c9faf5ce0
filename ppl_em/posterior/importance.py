"""Draws from a Student-t around a peak, and the ratios that correct them to the posterior."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_cold, on_all_cores, to_numpy
from ppl_em.derive.terms import Sums, Term
from ppl_em.estep.e_step import EStep
from ppl_em.mstep.bound import Statistics
from ppl_em.posterior.target import Prior
from ppl_em.program.density import total
from ppl_em.search.solving import Solution

_DEGREES = 10
_BATCH_CELLS = 50_000_000  # A batch of draws cannot be interrupted, so it is kept short.


@dataclass(frozen=True, eq=False)
class Proposal:
    """In the target's unconstrained coordinates. `root @ root.T` is its scale matrix."""

    centre: np.ndarray
    root: np.ndarray

    def sample(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Positions, in mirrored pairs to steady the means, and their log densities."""
        size, pairs = len(self.centre), math.ceil(count / 2)
        noise = rng.normal(size=(pairs, size)) * np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (pairs, 1)))
        noise = np.concatenate([noise, -noise])[:count]
        normalizer = math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2) - np.linalg.slogdet(self.root)[1]
        kernel = -(_DEGREES + size) / 2 * np.log1p((noise**2).sum(1) / _DEGREES)
        return self.centre + noise @ self.root.T, normalizer - size / 2 * np.log(_DEGREES * np.pi) + kernel

    def adapted(self, positions: np.ndarray, weights: np.ndarray) -> "Proposal":
        """Moved towards the weighted draws' moments, as far as their effective number warrants."""
        white, size = np.linalg.solve(self.root, (positions - self.centre).T), len(self.centre)
        trust = 1 / (1 + 3 * size * (weights @ weights))
        shift = trust * white @ weights
        scatter = (white - shift[:, None]) * weights @ (white - shift[:, None]).T
        root = np.linalg.cholesky(trust * scatter + (1 - trust) * np.eye(size))
        return Proposal(self.centre + self.root @ shift, self.root @ root)


class Posterior:
    """The log density at many unconstrained positions, by the fit's own pass. Nothing of size draws x rows is held."""

    def __init__(self, solution: Solution, prior: Prior, on_draws: Callable[[int], object]) -> None:
        self.e_step, self.prior, self.on_draws = EStep(solution.derivation), prior, on_draws
        self.terms, self.statistics = jax.device_put((solution.derivation.problem.row_terms, solution.statistics))
        cells = solution.derivation.program.cells_per_pass
        self.batch = int(np.clip(2 ** int(np.log2(_BATCH_CELLS / cells + 1)), 1, 128))
        self._parameters = functools.partial(_parameters, prior, self.terms, self.statistics)
        self._example = solution.point(), solution.statistics.sums

    def first_calls(self) -> list[Callable[[], object]]:
        """What needs compiling, to be run `concurrently`."""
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


@jit_cold
def _parameters(
    prior: Prior, terms: tuple[Term, ...], statistics: Statistics, positions: Array
) -> tuple[Arrays, Array, tuple[Sums, ...]]:
    """The values, their log prior, and the natural parameters of the rows."""

    def at(free: Array) -> tuple[Arrays, Array, tuple[Sums, ...]]:
        log_prior, values = prior(free)
        values, slots = prior.fixed | values, [term.evaluate(prior.fixed | values) for term in terms]

        def of_sums(sums: tuple[Sums, ...]) -> Array:
            each = zip(terms, slots, sums, statistics.origins, strict=True)
            return total([term.log_density(slot, summed, origin) for term, slot, summed, origin in each])

        return values, log_prior, jax.grad(of_sums)(statistics.sums)

    return jax.vmap(at)(positions)
