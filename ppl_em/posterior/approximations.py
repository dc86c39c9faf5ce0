"""What stands for the posterior behind a `Fit`: the base of all, a bare point, and the draws of chains."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays, num_draws
from ppl_em.checks.identification import Findings
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.fitting.prototypes import Choice
from ppl_em.fitting.records import Settings, Start
from ppl_em.posterior.chains import Chains, Mixing
from ppl_em.posterior.means import means_in_support
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.updates.derivation import Derivation

# The predictive density averages over as many draws as `_SCORING_CELLS` allows, within these limits.
_MIN_SCORING_DRAWS = 50
_MAX_SCORING_DRAWS = 2000
_SCORING_CELLS = 2e7  # In draws x rows.


class Approximation:
    """The base of all that can stand for a posterior. A saved fit stores the name of the subclass."""

    is_point = False  # Whether rows are scored at `params` alone.
    is_sampled = False  # Whether `params` are the mean of exact draws.
    is_an_optimum = False  # Whether EM or VBEM found it.
    has_a_bound = False  # Whether the objective is an ELBO.
    holds_all_rows = True  # An updated fit has only its last batch.

    def __init__(self, program: Program, settings: Settings, history: np.ndarray, num_steps: int) -> None:
        self.program = program
        self.settings = settings
        self.history = history
        self.num_steps = num_steps
        self.params: HostArrays = {}
        self.starts: tuple[Start, ...] = ()
        self.was_interrupted = False
        self.converged = False

    @property
    def sums_out(self) -> bool:
        """Whether the assignments were summed out, as they are by every method but hard EM."""
        return self.settings.operation.sums_out

    @property
    def num_passes(self) -> int:
        """About how many passes over the rows all the starts made."""
        return self.num_steps * max(len(self.starts), 1)

    @property
    def without_bootstrap(self) -> "Approximation":
        """The same estimate with the draws that its method gave it."""
        return self

    @property
    def num_distinct_draws(self) -> int | None:
        """How many draws a point estimate has, if it cannot make more."""
        return None

    @property
    def derivation(self) -> Derivation | None:
        """The updates that found `params`, unless those are a mean of draws or were found in another way."""
        return None

    @property
    def component_sizes(self) -> list[np.ndarray | None]:
        """For each table, the expected number of rows in each component, or None if no statistics hold that."""
        return [None] * len(self.program.tables)

    @property
    def named_at_a_boundary(self) -> set[str]:
        """The sites that have a warning of their own for ending at the edge of their support."""
        return set()

    @property
    def findings(self) -> Findings | None:
        """What the data cannot tell, if the search has examined that itself."""
        return None if self.program.keeps_rows else Findings()

    @property
    def vanished(self) -> list[str]:
        """The variances that are best at zero: the name of an entry, or that of a matrix which is singular."""
        return []

    @property
    def on_a_boundary(self) -> str:
        """A phrase that says how the fit lies on a boundary. It is empty if the fit does not."""
        return ""

    @property
    def inexact_sums(self) -> tuple[str, ...]:
        """A sentence for each sum or integral over hidden values whose error matters."""
        return ()

    @property
    def remarks(self) -> list[str]:
        """Lines about the method, for a printed fit."""
        return []

    @property
    def hidden_draws(self) -> HostArrays:
        """Exact draws of sites that the program integrates out, if a sampler made some."""
        return {}

    def updated(self, batch: Program) -> "Approximation":
        raise UnsupportedModel(
            f"The fit of {quoted(list(self.params))} keeps no statistics to add rows to. Fit all the rows at once, or"
            " use EM or VBEM on continuous parameters."
        )

    def with_statistics(self, job: str) -> "Approximation":
        """The same estimate as the usual route finds it, for a `job` that needs that route's updates."""
        return self

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        raise NotImplementedError

    def sample_with_hidden(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        """As `sample`, with any `hidden_draws` too. Those belong to the fitted rows alone."""
        return self.sample(rng, num_samples)

    def unrepeated_sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        """Distinct draws of any sites whose values are repeated once effects are drawn with them."""
        return {}

    def quick_sample(self, num_samples: int) -> HostArrays:
        """Make draws that the user did not ask for by name. Raise `FitError` rather than take minutes."""
        return self.sample(np.random.default_rng(0), num_samples)

    def marginals(self) -> dict[str, Any]:
        return {}

    @functools.cached_property
    def scoring_draws(self) -> HostArrays:
        """The draws that the predictive density averages over. Many rows pin the parameters down, and need fewer."""
        if self.is_point or self.program.is_scored_at_params:
            return repeated(self.params, 1)
        num_rows = sum(table.rows.count for table in self.program.tables)
        num_samples = int(np.clip(_SCORING_CELLS / num_rows, _MIN_SCORING_DRAWS, _MAX_SCORING_DRAWS))
        return self.sample(np.random.default_rng(0), num_samples)

    def log_likelihoods(self, program: Program, scorer: Scorer) -> list[np.ndarray]:
        """For each of the program's tables, the log of each unit's predictive density."""
        return scorer.predictive(self.scoring_draws)

    def responsibilities(self, program: Program, scorer: Scorer) -> list[np.ndarray]:
        """Return an array of shape (rows, components) for each of the scorer's tables."""
        has_components = any(table.num_components > 1 for table in program.tables)
        are_fitted_rows = program is self.program and program.is_in_memory and program.keeps_rows
        if are_fitted_rows and not has_components:  # Each fitted row has a density, so none need be computed.
            return [np.ones((table.rows.count, 1)) for table in program.tables]
        draws = self.scoring_draws if has_components else repeated(self.params, 1)  # Draws of effects can be slow.
        found = [table.responsibilities(draws) for table in scorer.tables]
        if self.sums_out:
            return found
        return [table.for_hard_em(each, self.params) for table, each in zip(scorer.tables, found, strict=True)]

    def log_marginals(self, scorer: Scorer) -> list[np.ndarray]:
        """Return each table's exact log marginals, at which the bound touches the objective."""
        raise UnsupportedModel(
            "decompose needs a fit by EM whose objective is an exact sum over assignments. Fit a mixture by EM, with"
            " neither hard nor latent."
        )

    def mean_of(self, draws: HostArrays, weights: np.ndarray | None = None, sites: Collection[str] = ()) -> HostArrays:
        """Return the mean of each of the `sites`, or by default of every site in `draws`."""
        return means_in_support([self.program.sites[name] for name in sites or draws], draws, weights)


class Point(Approximation):
    """A point with no uncertainty. Every draw repeats `params`."""

    is_point = True

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        return repeated(self.params, num_samples)


class Prototypes(Point):
    """The prototypes that were chosen for a discrete site, as in K-medoids."""

    def __init__(self, program: Program, settings: Settings, choice: Choice) -> None:
        super().__init__(program, settings, choice.history, len(choice.history))
        self.params = {choice.site: choice.prototypes}
        self.was_interrupted = choice.was_interrupted
        self.converged = choice.converged


class Sampled(Approximation):
    """The draws of Markov chains that began at the fit `start`. Its `params` are their means."""

    is_sampled = True

    def __init__(self, start: Approximation, chains: Chains) -> None:
        super().__init__(start.program, start.settings, start.history, start.num_steps)
        self.chains = chains
        self.params = self.mean_of(self._of_parameters(chains.draws))
        self.starts = start.starts
        self.was_interrupted = chains.was_interrupted

    @functools.cached_property
    def mixing(self) -> Mixing:
        return Mixing.of(self.chains, self.program)

    @property
    def doubts(self) -> list[str]:
        """Reasons not to take the draws for the exact posterior, each a sentence."""
        if not self.chains.num_divergences:
            return self.mixing.doubts
        diverged = (
            f"{self.chains.num_divergences} transitions diverged, so the draws of {quoted(self.program.latents)} may be"
            " biased. Raise num_warmup, or give the scales priors that keep them from zero."
        )
        return [diverged, *self.mixing.doubts]

    @property
    def hidden_draws(self) -> HostArrays:
        return {name: each for name, each in self.chains.draws.items() if name in self.program.call.integration.sites}

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        return self._of_parameters(self.sample_with_hidden(rng, num_samples))

    def _of_parameters(self, draws: HostArrays) -> HostArrays:
        return {name: each for name, each in draws.items() if name not in self.program.call.integration.sites}

    def sample_with_hidden(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        """Return the chains' draws in a random order. None is repeated until all have been used."""
        chosen = np.resize(rng.permutation(num_draws(self.chains.draws)), num_samples)
        return {name: draw[chosen] for name, draw in self.chains.draws.items()}


def repeated(values: HostArrays, count: int) -> HostArrays:
    """Return each value `count` times along a new first axis, as if it had been drawn that often."""
    return {name: np.repeat(value[None], count, 0) for name, value in values.items()}
