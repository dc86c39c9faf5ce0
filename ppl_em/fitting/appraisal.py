"""What merging two components would cost, and splitting one would gain, for all the components at once.

Each row is given a label, drawn from its responsibilities. The model's own M-step is then run on other statistics: of
the merged pairs, of one half of every component, and of the other half. So any family and any prior will do.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ppl_em.fitting.cuts import Cut
from ppl_em.fitting.labelled import quickly_fitted
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.run import Run
from ppl_em.fitting.sample import Sample
from ppl_em.graph.nodes import sources_of
from ppl_em.rows.shards import SURE, Shards
from ppl_em.updates import bound
from ppl_em.updates.bound import State
from ppl_em.updates.passes import Ranks
from ppl_em.updates.terms import Sums


class Merge(NamedTuple):
    """The rows of the `freed` component go to the `kept` one. The two are the same if the freed one had no rows."""

    cost: float
    freed: int
    kept: int


class Splits(NamedTuple):
    """A division of every component in two.

    Attributes:
        gains: What splitting each component would gain, with shape (components,).
        leaving: Each row's share in the new half of its component, with shape (rows,).
    """

    gains: np.ndarray
    leaving: np.ndarray


class Appraisal:
    """Prices merges and splits on a sample, at a run's estimate. The run may be on other rows than the sample's."""

    def __init__(self, run: Run, sample: Sample, rng: np.random.Generator) -> None:
        self.stepper = run.stepper
        self.estimate = run.estimate
        self.sample = sample
        self.rng = rng
        origins = run.estimate.statistics.origins
        program = sample.derivation.program
        terms = sample.derivation.tables[program.main]
        self.count = terms.table.num_components
        self._shared = set(program.unknowns) - terms.sites_by_component
        priors = [piece.log_prob for piece in terms.table.pieces if piece.site in terms.table.choices]
        self._learns_weights = not priors or not sources_of(priors).isdisjoint(program.unknowns)
        # It combines a row's log joints under two components: by their sum, or under hard EM by the larger.
        self._either = np.logaddexp if sample.e_step.operation.sums_out else np.maximum
        self._expected = run.expected()
        self.labels = sample.ranks(self._expected, origins, rng).label
        self.sizes = self._by_component(np.ones(len(self.labels)))
        labelled = sample.labelled(self.labels, SURE)
        self._sums = self._summed(labelled)
        # The baseline is fitted to the same drawn labels as the merges and splits, so that the draws' noise cancels.
        self.ranks = self._refitted(self._sums, labelled, self.labels)
        self.merges = self._merges()
        self._points = sample.points_by_component(self.labels)

    @np.errstate(invalid="ignore")
    def splits(self, cut: Cut) -> Splits:
        """Refine a cut by steps of EM within each component, for as long as some split may come to pay for a merge."""
        leaving = self._points.leaving(cut, self.rng).astype(float)
        weights = self.sample.weights
        for _ in range(POLICY.split_refinements):
            new, old = self._log_joints_of_halves(leaving)
            if self._learns_weights:  # The weights of each half were made to sum to one.
                share = np.clip(weights @ leaving / weights.sum(), 1e-12, 1 - 1e-12)
                new, old = new + np.log(share), old + np.log1p(-share)
            is_soft = self._either is np.logaddexp
            leaving = np.nan_to_num(expit(new - old) if is_soft else (new > old).astype(float))
            gains = self._by_component(self._either(new, old) - self.ranks.of_label)
            gains = np.nan_to_num(gains, nan=-np.inf, neginf=-np.inf) - self._split_optimism(leaving)
            if (gains + POLICY.refinement_gain_per_row * self.sizes).max() < self.merges[0].cost:
                break
        return Splits(gains, leaving)

    def _log_joints_of_halves(self, leaving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log joint under a fit to the half of its component that leaves, and to the half that stays."""
        leavers = self.sample.labelled(self.labels, SURE, leaving)
        # The other half's sums come by subtraction, so only `rows` sites need its rows.
        stayers = self.sample.labelled(self.labels, SURE, 1 - leaving) if "rows" in self.stepper.ascents else leavers
        leavers_sums = self._summed(leavers)
        by_term = zip(self._sums, leavers_sums, strict=True)
        stayers_sums = [Sums(*map(np.subtract, whole, half)) for whole, half in by_term]
        new = self._refitted(leavers_sums, leavers, self.labels).of_label
        old = self._refitted(stayers_sums, stayers, self.labels).of_label
        return new, old

    @np.errstate(invalid="ignore")
    def _merges(self) -> list[Merge]:
        """The merges of pairs that have no component in common, the cheapest first."""
        labels, rivals, of_label, of_rival = self.ranks
        into = self._pairs()
        labelled = self.sample.labelled(into[labels], SURE)
        merged = self._refitted(self._summed(labelled), labelled, into[labels]).of_label
        apart = np.where(into[labels] == into[rivals], self._either(of_label, of_rival), of_label)
        losses = self._by_component(apart - merged)
        costs = np.nan_to_num(np.bincount(into, losses, self.count), nan=np.inf)
        # Costs are shrunk towards 0 by what sampling error could explain. Under hard EM a merge can also gain.
        sampling_error = self._overfit * (self.sample.stands_for.max() - 1)
        costs = costs - np.clip(costs, -sampling_error, sampling_error)
        merges = [Merge(costs[kept], freed, kept) for freed, kept in enumerate(into) if freed != kept]
        merges += [Merge(0.0, empty, empty) for empty, size in enumerate(self.sizes) if not size]
        return sorted(merges) or [Merge(np.inf, 0, 0)]

    def _pairs(self) -> np.ndarray:
        """For each component, the one that would take its rows in a merge, or itself if it keeps them.

        Components whose rows would lose least by leaving choose first. Each takes the unpaired component that is second
        best for most of its rows.
        """
        labels, rivals, of_label, of_rival = self.ranks
        losses = self._by_component(np.nan_to_num(self._either(of_label, of_rival) - of_rival, posinf=1e100))
        votes = np.bincount(labels * self.count + rivals, self.sample.weights, self.count**2).reshape(self.count, -1)
        into = np.arange(self.count)
        is_free = self.sizes > 0
        for component in np.argsort(losses):
            partner = (votes[component] * is_free).argmax()
            if partner != component and is_free[component] and is_free[partner] and votes[component, partner]:
                into[component] = partner
                is_free[[component, partner]] = False
        return into

    def _split_optimism(self, leaving: np.ndarray) -> np.ndarray:
        """How much of each split's gain may be overfitting, with shape (components,).

        It comes from fitting to a sample, or from a half with fewer rows than parameters, which can be a spike.
        """
        weights, stands_for = self.sample.weights, self.sample.stands_for
        weight_leaving = self._by_component(leaving)
        num_leaving, num_staying = (
            np.bincount(self.labels, weights / stands_for * shares, self.count) for shares in (leaving, 1 - leaving)
        )
        mean_weight = weight_leaving / np.maximum(num_leaving, 1e-300)
        may_be_spike = np.minimum(num_leaving, num_staying) < self.sample.params_each
        return self._overfit * np.where(may_be_spike, mean_weight, np.maximum(mean_weight - 1, 0.0))

    @property
    def _overfit(self) -> float:
        """About the most that a component gains on its rows by being fitted to them.

        That gain is half a chi-square, and this is its mean plus two standard deviations.
        """
        return self.sample.params_each / 2 + math.sqrt(2 * self.sample.params_each)

    def _by_component(self, values: np.ndarray) -> np.ndarray:
        """The weighted sum of the rows' values within each component."""
        weights = self.sample.weights
        return np.bincount(self.labels, weights * np.where(weights > 0, values, 0.0), self.count)

    def _summed(self, labelled: list[Shards]) -> list[Sums]:
        """The main table's statistics under these labels."""
        part = self.sample.part
        given = part.own(self._expected.natural, self.estimate.statistics.origins, self._expected.draws)
        return list(part.total(labelled[self.sample.derivation.program.main], self.sample.e_step.operation, given).sums)

    def _refitted(self, sums: list[Sums], labelled: list[Shards], labels: np.ndarray) -> Ranks:
        """The rows' log joints after an M-step on these sums. One average row keeps each component from collapsing."""
        statistics, own = self.estimate.statistics, self.sample.part.terms
        every = list(statistics.sums)
        for index, (new, old) in enumerate(zip(sums, every[own], strict=True), own.start):
            share = 1 / np.maximum(np.sum(old.count, 0), 1.0)
            every[index] = Sums(new.count + share * old.count, new.features + share[:, None] * old.features)
        statistics = statistics._replace(sums=tuple(every))
        state = self._with_shared_sites(quickly_fitted(self.stepper, self.estimate.state, statistics, labelled))
        expected = bound.expectations(self.stepper.solver.problem, state, statistics)
        return self.sample.ranks(expected, statistics.origins, labels)

    def _with_shared_sites(self, state: State) -> State:
        """The state with the sites that all components share put back, since one move would hardly change them."""
        problem, old = self.sample.derivation.problem, self.estimate.state
        held = [self._shared.issuperset(block.sites) for block in problem.blocks]
        sites = [site for block, is_held in zip(problem.blocks, held, strict=True) if is_held for site in block.sites]
        factors = tuple(old.factors[i] if is_held else state.factors[i] for i, is_held in enumerate(held))
        is_shared = problem.numerical.coordinates.select(self._shared)[problem.numerical.coordinate_of]
        values = state.values | {site: old.values[site] for site in sites}
        return State(values, factors, np.where(is_shared, old.free, state.free))
