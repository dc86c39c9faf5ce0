"""Move the hyperparameters of one side by Metropolis-adjusted Langevin steps, with that side integrated out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppl_em.fitting.blends.factors import Factor, family_for, prior_of
from ppl_em.fitting.blends.hyperparameters import Hyperparameters, Pulls, on_arguments
from ppl_em.program.blending import Side

_BEST_ACCEPTANCE = 0.574  # Warm-up tunes the step's size to this rate (Roberts and Rosenthal, 1998).


class Evidence(NamedTuple):
    """A side's counts, and any exposure."""

    counts: np.ndarray
    exposure: np.ndarray | None


class _Point(NamedTuple):
    position: np.ndarray
    prior: Factor
    log_density: float
    gradient: np.ndarray


@dataclass
class Langevin:
    """One chain's moves for one side. `scales` has each coordinate's spread, or 0 for one that it does not move."""

    hyperparameters: Hyperparameters
    side: Side
    scales: np.ndarray
    step_size: float = 1.0
    num_tuned: int = 0

    def moved(
        self, rng: np.random.Generator, position: np.ndarray, evidence: Evidence, is_tuning: bool
    ) -> tuple[np.ndarray, Factor]:
        """The next position, and the side's prior there."""
        steps = self.step_size * self.scales
        here = self._at(position, evidence)
        noise = rng.normal(size=len(position)) * (steps > 0)
        momentum = noise + steps * here.gradient / 2
        with np.errstate(all="ignore"):  # A proposal that overflows is rejected.
            there = self._at(position + steps * momentum, evidence)
            last_momentum = momentum + steps * there.gradient / 2
            log_ratio = there.log_density - here.log_density + (noise @ noise - last_momentum @ last_momentum) / 2
        acceptance = np.exp(min(log_ratio, 0.0)) if np.isfinite(log_ratio) else 0.0
        if is_tuning:
            self.num_tuned += 1
            self.step_size *= np.exp((acceptance - _BEST_ACCEPTANCE) / np.sqrt(self.num_tuned))
        chosen = there if rng.random() < acceptance else here
        return chosen.position, chosen.prior

    def _at(self, position: np.ndarray, evidence: Evidence) -> _Point:
        family = family_for(self.side)
        prior = prior_of(self.side, self.hyperparameters.values_at(position))
        posterior = family.updated(prior, *evidence)
        pulls: Pulls = self.hyperparameters.no_pulls
        if self.side.name in pulls:
            pulls = pulls | {self.side.name: on_arguments(self.side, family.pulls(prior, posterior), None)}
        _, gradient, log_prior = self.hyperparameters.surrogate(position, pulls)
        return _Point(position, prior, log_prior + family.log_evidence(prior, posterior).sum(), gradient)
