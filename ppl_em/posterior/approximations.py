"""What stands for the posterior behind a `Fit`: a mode, or draws. A variational posterior is in `variational.py`."""

import functools
import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays, num_draws
from ppl_em.checks.fitted import EMPTY_ROWS
from ppl_em.checks.identification import Findings
from ppl_em.errors import FitError, UnsupportedModel, quoted
from ppl_em.fitting.online import absorb
from ppl_em.fitting.prototypes import Choice
from ppl_em.fitting.records import Settings, Start
from ppl_em.fitting.solving import Solution, solve
from ppl_em.graph.nodes import sources_of
from ppl_em.posterior.chains import Chains, Mixing
from ppl_em.posterior.laplace import PosteriorPeak
from ppl_em.posterior.means import means_in_support
from ppl_em.posterior.noise import standard_noise
from ppl_em.posterior.target import Target
from ppl_em.program.counts import has_clusters
from ppl_em.program.effects import fitted_spreads
from ppl_em.program.names import entry_names
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.program.tables import Table
from ppl_em.reading.reader import read
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.domains import Domain, domain_of
from ppl_em.updates.e_step import derived_scores
from ppl_em.updates.operations import HARD, SOFT
from ppl_em.updates.positions import position_of

_QUICK_CELLS = 3e9  # The most work that `quick_sample` spends on a Hessian, as coordinates times cells of a pass.
# The predictive density averages over as many draws as `_SCORING_CELLS` allows, within these limits.
_MIN_SCORING_DRAWS = 50
_MAX_SCORING_DRAWS = 2000
_SCORING_CELLS = 2e7  # In draws x rows.
_LEAST_SIZE_IN_USE = 1e-3  # In rows. The Laplace approximation offers no rows to a smaller component.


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

    def updated(self, batch: Program) -> "Solved":
        raise UnsupportedModel(
            f"The fit of {quoted(list(self.params))} keeps no statistics to add rows to. Fit all the rows at once, or"
            " use EM or VBEM on continuous parameters."
        )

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
        if self.is_point:
            return repeated(self.params, 1)
        num_rows = sum(table.rows.count for table in self.program.tables)
        num_samples = int(np.clip(_SCORING_CELLS / num_rows, _MIN_SCORING_DRAWS, _MAX_SCORING_DRAWS))
        return self.sample(np.random.default_rng(0), num_samples)

    def log_likelihoods(self, program: Program, scorer: Scorer) -> list[np.ndarray]:
        """For each of the program's tables, the log of each unit's predictive density."""
        return scorer.predictive(self.scoring_draws)

    def responsibilities(self, program: Program, scorer: Scorer) -> list[np.ndarray]:
        """Return an array of shape (rows, components) for each of the scorer's tables."""
        found = [table.responsibilities(self.scoring_draws) for table in scorer.tables]
        if self.sums_out:
            return found
        return [table.for_hard_em(each, self.params) for table, each in zip(scorer.tables, found, strict=True)]

    def log_marginals(self, scorer: Scorer) -> list[np.ndarray]:
        """Return each table's exact log marginals, at which the bound touches the objective."""
        raise ValueError("decompose needs a fit by EM with neither hard nor latent, whose objective is log p itself.")

    def mean_of(self, draws: HostArrays, weights: np.ndarray | None = None, sites: Collection[str] = ()) -> HostArrays:
        """Return the mean of each of the `sites`, or by default of every site in `draws`."""
        return means_in_support([self.program.sites[name] for name in sites or draws], draws, weights)


class Solved(Approximation):
    """An approximation that comes from a `Solution` of the loop that EM and VBEM share."""

    is_an_optimum = True

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.derivation.program, solution.settings, solution.history, solution.num_steps)
        self.solution = solution
        self.params = solution.point()
        self.starts = solution.starts
        self.was_interrupted = solution.was_interrupted
        self.converged = solution.converged
        self.holds_all_rows = solution.earlier_rows is None

    def updated(self, batch: Program) -> "Solved":
        return type(self)(absorb(self.solution, batch))

    def of_posterior(self, rng: np.random.Generator) -> "Solved":
        """Return a fit of the model's own posterior. Hard EM and maximum likelihood have to continue to reach it."""
        sites = {name for name, site in self.program.sites.items() if site.is_unknown and site.piece is not None}
        if not sites:
            raise UnsupportedModel(
                f"{quoted(list(self.params))} are all params, and have no posterior. Give them priors."
            )
        if sites <= {piece.site for piece in self.program.priors} and self.settings.operation is SOFT:
            return self
        settings = replace(self.settings, operation=SOFT, num_starts=1, init_params=self.params, batch_size=None)
        solution = solve(read(self.program.call), (), settings, rng)
        if solution.was_interrupted:
            raise KeyboardInterrupt
        return Mode(solution)

    @property
    def derivation(self) -> Derivation:
        return self.solution.derivation

    @property
    def named_at_a_boundary(self) -> set[str]:
        return {*self.vanished_variances, *self.solution.modeless}

    @property
    def inexact_sums(self) -> tuple[str, ...]:
        return self.solution.doubts

    @property
    def component_sizes(self) -> list[np.ndarray | None]:
        sums = list(self.solution.statistics.sums)
        sizes = []
        start = 0
        for table in self.solution.derivation.tables:
            stop = start + len(table.reduced)
            table_sums = sums[start:stop]
            sizes.append(np.sum(table_sums[0].count, 0) if table_sums else None)
            start = stop
        return sizes

    @property
    def has_stuck_variance(self) -> bool:
        """Whether a variance that has a prior ended at zero, where no Markov chain would leave it."""
        return not self.solution.vanished.keys().isdisjoint(self.program.latents)

    @property
    def vanished(self) -> list[str]:
        return self.entries_at_an_edge(self.vanished_variances)

    @property
    def vanished_variances(self) -> list[str]:
        """The positive sites that ended at zero or infinity, and that set the spread of a latent or of a Normal."""
        if not self.solution.vanished:
            return []
        program = self.program
        terms = self.solution.derivation.prober.symbolic
        variances = sources_of([term.slots.get("precision") for term in terms])
        for _, _, level in program.levels:
            spreads = frozenset().union(*(fitted_spreads(program, program.sites[name]) for name in level.latents))
            # A site with more entries than the latent holds loadings, as the discriminations of items do.
            size = sum(math.prod(node.shape) for node in level.latents.values())
            variances |= {name for name in spreads if self.params[name].size <= size}
        return [name for name in self.solution.vanished if name in variances]

    def entries_at_an_edge(self, sites: Collection[str]) -> list[str]:
        """The names of those entries of these positive sites that ended at zero or infinity."""
        found: list[str] = []
        for name in sites:
            entries = np.array(entry_names(self.program, self.program.sites[name]))
            is_at_edge = self.solution.vanished[name]
            if len(entries) == len(is_at_edge):
                found += entries[is_at_edge].tolist()
            else:
                found.append(f"a direction of {name}")
        return found

    @property
    def on_a_boundary(self) -> str:
        if sites := [*self.solution.modeless, *self.solution.vanished]:
            return f"{quoted(sites)} reached the edge of the support"
        num_empty = 0
        for table, sizes in zip(self.program.tables, self.component_sizes, strict=True):
            if has_clusters(self.program, table) and sizes is not None:
                num_empty += int((table.reported(sizes) < EMPTY_ROWS).sum())
        if not num_empty:
            return ""
        verb = "is" if num_empty == 1 else "are"
        return f"{num_empty} of the components {verb} empty"


class Mode(Solved):
    """A point estimate, whose draws come from the Laplace approximation."""

    is_point = True

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        # The key says whether the curvature was taken from a sample of the rows.
        self._gaussians: dict[bool, tuple[PosteriorPeak, np.ndarray]] = {}

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        return self._draws(rng, num_samples, tuple(table.in_memory() for table in self.program.tables))

    def quick_sample(self, num_samples: int) -> HostArrays:
        size = self.program.num_coordinates
        tables = self.program.tables
        has_gaussian_of_all_rows = False in self._gaussians
        if has_gaussian_of_all_rows:
            return super().quick_sample(num_samples)
        if size * sum(len(table.sample) * table.width for table in tables) > _QUICK_CELLS:
            raise FitError(
                f"The Laplace approximation of {quoted(list(self.params))} would take {2 * size:,} passes over the"
                " rows. Use VBEM, whose draws take none."
            )
        tables = tuple(table.sampled() if len(table.sample) < table.rows.count else table for table in tables)
        return self._draws(np.random.default_rng(0), num_samples, tables)

    def log_likelihoods(self, program: Program, scorer: Scorer) -> list[np.ndarray]:
        """For each of the program's tables, each unit's log likelihood at the mode.

        The fitted rows are scored by the derived pass, which is two matrix products. That has a floor in place of the
        logarithm of zero, so it cannot score rows that may be impossible: new ones, and those with no weight.
        """
        is_fitted = program is self.program and program.is_in_memory
        if not (is_fitted and all(table.weights.all() for table in program.tables)):
            return super().log_likelihoods(program, scorer)
        scores = derived_scores(self.derivation, self.solution.state, self.solution.statistics)
        return [table.structure.by_unit(each[:, 0]) for table, each in zip(program.tables, scores, strict=True)]

    def log_marginals(self, scorer: Scorer) -> list[np.ndarray]:
        if self.settings.operation is HARD:
            return super().log_marginals(scorer)
        return [scorer.score(index, self.params)[:, 1:] for index in range(len(self.program.tables))]

    def _draws(self, rng: np.random.Generator, num_samples: int, tables: tuple[Table, ...]) -> HostArrays:
        """Draw with the curvature of these tables, which are the program's own or samples of them."""
        if self.settings.operation is HARD and self.solution.derivation.numerical_sites("rows"):
            return repeated(self.params, num_samples)
        from_sample = tables != self.program.tables
        if from_sample not in self._gaussians:
            self._gaussians[from_sample] = self._laplace(replace(self.program, tables=tables), from_sample)
        peak, root = self._gaussians[from_sample]
        noise = standard_noise(rng, num_samples, len(root))
        return peak.values(peak.position + noise @ root.T)

    @property
    def _emptied(self) -> HostArrays:
        """Flags for the weights and probabilities that ended at an edge where their prior's density is infinite.

        A probability's flags have a last axis for (p, 1 - p).
        """
        extra_axes = {Domain.SIMPLEX: (), Domain.UNIT: (2,)}
        emptied = {}
        for name, flags in self.solution.modeless.items():
            domain = domain_of(self.program.sites[name])
            if domain in extra_axes:
                emptied[name] = flags.reshape(self.params[name].shape + extra_axes[domain])
        return emptied

    def _laplace(self, program: Program, from_sample: bool) -> tuple[PosteriorPeak, np.ndarray]:
        """Return the Laplace approximation's centre, and a root of its covariance."""
        solution = self.solution
        terms = solution.derivation.problem.row_terms
        in_use = []
        for table, sizes in zip(program.tables, self.component_sizes, strict=True):
            if sizes is not None and has_clusters(program, table):
                in_use.append(sizes > _LEAST_SIZE_IN_USE)
            else:
                in_use.append(np.ones(table.num_components, bool))
        target = Target.of(program, self.params, self.params).restricted(in_use, self._emptied)
        if self.settings.operation is HARD:
            target = target.given(terms, solution.statistics, instead_of_rows=True)
        elif solution.earlier_rows is not None:
            target = target.given(terms, solution.earlier_rows.statistics, instead_of_rows=False)
        peak = PosteriorPeak.near(program, self.params, target)
        peak, root = peak.gaussian(self.settings.progress_bar, program.has_integrals)
        if from_sample:  # A sample gives the curvature well enough, but its own mode is many deviations away.
            peak = replace(peak, position=position_of(program, self.params, target.prior.coordinates))
        return peak, root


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
