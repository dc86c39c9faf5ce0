"""What stands for the posterior behind a `Fit`: a mode, or draws. `variational` has the third kind."""

import functools
from typing import Any

import numpy as np

from ppl_em.engine.fitting import Solution
from ppl_em.engine.laplace import Peak
from ppl_em.engine.nuts import Chains
from ppl_em.engine.scoring import Scorer
from ppl_em.program.coordinates import is_circular
from ppl_em.program.reading import Program
from ppl_em.runtime import Arrays, num_draws


class Approximation:
    solution: Solution
    params: Arrays

    @property
    def program(self) -> Program:
        return self.solution.derivation.program

    @property
    def progress_bar(self) -> bool:
        return self.solution.settings.progress_bar

    def sample(self, rng: np.random.Generator, num_samples: int) -> Arrays:
        raise NotImplementedError

    def marginals(self) -> dict[str, Any]:
        return {}

    @functools.cached_property
    def scoring_draws(self) -> Arrays:
        """The draws that the predictive density averages over. Many rows pin the parameters down, and need fewer."""
        num_rows = sum(table.num_rows for table in self.program.tables)
        return self.sample(np.random.default_rng(0), int(np.clip(2e7 / num_rows, 50, 2000)))

    def responsibilities(self, program: Program, scorer: Scorer) -> list[np.ndarray]:
        return scorer.responsibilities(self.scoring_draws)

    def mean_of(self, draws: Arrays) -> Arrays:
        return {
            name: np.asarray(
                np.angle(np.exp(1j * draw).mean(0)) if is_circular(self.program.sites[name].support) else draw.mean(0)
            )
            for name, draw in draws.items()
        }


class Mode(Approximation):
    def __init__(self, solution: Solution) -> None:
        self.solution, self.params = solution, solution.point()

    @functools.cached_property
    def scoring_draws(self) -> Arrays:
        return {name: value[None].copy() for name, value in self.params.items()}

    def sample(self, rng: np.random.Generator, num_samples: int) -> Arrays:
        peak, root = self._laplace
        return peak.values(peak.position + rng.normal(size=(num_samples, len(root))) @ root.T)

    @functools.cached_property
    def _laplace(self) -> tuple[Peak, np.ndarray]:
        peak = Peak.near(self.program, self.params, list(self.params))
        return peak.gaussian(self.progress_bar, has_empty=bool(self.solution.modeless))


class Sampled(Approximation):
    def __init__(self, solution: Solution, chains: Chains) -> None:
        self.solution, self.chains = solution, chains
        self.params = self.mean_of(chains.draws)

    def sample(self, rng: np.random.Generator, num_samples: int) -> Arrays:
        """No draw is repeated until all have been used."""
        chosen = np.resize(rng.permutation(num_draws(self.chains.draws)), num_samples)
        return {name: draw[chosen] for name, draw in self.chains.draws.items()}
