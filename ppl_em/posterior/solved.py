"""Approximations that come from the derived updates: their common base, and the mode."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.checks.fitted import EMPTY_ROWS
from ppl_em.errors import FitError, UnsupportedModel, quoted
from ppl_em.fitting.online import absorb
from ppl_em.fitting.solving import Solution, solve
from ppl_em.graph.nodes import sources_of
from ppl_em.posterior.approximations import Approximation, repeated
from ppl_em.posterior.laplace import PosteriorPeak
from ppl_em.posterior.noise import standard_noise
from ppl_em.posterior.target import Target
from ppl_em.program.counts import has_clusters
from ppl_em.program.names import entry_names
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.program.spreads import fitted_spreads
from ppl_em.program.tables import Table
from ppl_em.reading.reader import read
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.domains import Domain, domain_of
from ppl_em.updates.e_step import derived_scores
from ppl_em.updates.operations import HARD, SOFT
from ppl_em.updates.positions import position_of

_QUICK_CELLS = 3e9  # The most work that `quick_sample` spends on a Hessian, as coordinates times cells of a pass.
_LEAST_SIZE_IN_USE = 1e-3  # In rows. The Laplace approximation offers no rows to a smaller component.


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
