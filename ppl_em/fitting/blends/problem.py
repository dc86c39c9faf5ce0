"""What a fit of blends and topics maximizes, and one step of coordinate ascent on that."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from ppl_em.fitting.blends.factors import Factor, Family, family_for, prior_of
from ppl_em.fitting.blends.hyperparameters import Hyperparameters, Pulls, on_arguments
from ppl_em.program.blending import Blending, Side
from ppl_em.program.program import Program
from ppl_em.rows.corpus import PartResult
from ppl_em.rows.counts import ByColumn, Counts


class Priors(NamedTuple):
    """The two priors at one position of the hyperparameters, and that position's own log prior."""

    blends: Factor
    topics: Factor
    position: np.ndarray
    log_density: float


class State(NamedTuple):
    blends: Factor
    topics: Factor
    priors: Priors


class Evaluation(NamedTuple):
    """A state, its objective, and the state to which a plain step leads. That one's objective is no lower."""

    state: State
    objective: float
    following: State


class TopicSums(NamedTuple):
    """What the documents add up to. The expected counts are `ratios` times the topics' weights."""

    objective: np.ndarray
    ratios: ByColumn
    exposure: ByColumn | None


@dataclass(frozen=True, eq=False)
class Problem:
    blending: Blending
    of_blends: Family
    of_topics: Family
    hyperparameters: Hyperparameters

    @classmethod
    def of(cls, program: Program, blending: Blending, variational: Collection[str]) -> "Problem":
        """The sides that are `variational` get a factor, and so do those that `lacks_a_mode` finds."""

        def family(side: Side) -> Family:
            has_prior = bool(side.prior) and side.name not in program.left_out
            is_fitted = side.name in program.unknowns
            has_factor = has_prior and (not is_fitted or side.name in variational or lacks_a_mode(side))
            return family_for(side, not has_factor, has_prior)

        hyperparameters = Hyperparameters.of(program, blending, variational)
        return cls(blending, family(blending.blends), family(blending.topics), hyperparameters)

    @property
    def families(self) -> tuple[Family, Family]:
        return self.of_blends, self.of_topics

    def priors_at(self, position: np.ndarray) -> Priors:
        values = self.hyperparameters.values_at(position)
        blends = prior_of(self.blending.blends, values, self.of_blends.has_prior)
        topics = prior_of(self.blending.topics, values, self.of_topics.has_prior)
        return Priors(blends, topics, position, self.hyperparameters.log_prior(position))

    def evaluated(self, state: State) -> Evaluation:
        """Make one pass, which updates the blends and then the topics from the state's responsibilities."""
        priors = state.priors
        weights, cost = self.of_topics.moments(state.topics, priors.topics)
        mean = self.of_topics.mean(state.topics) if self.blending.has_exposure else None
        blends, sums = self.blending.corpus.map(stepped, (state.blends, priors.blends), self.of_blends, weights, mean)
        topics = self.of_topics.updated(priors.topics, weights * sums.ratios, sums.exposure)
        objective = float(sums.objective - cost.sum() + priors.log_density)
        return Evaluation(state, objective, State(blends, topics, priors))

    def by_means(self, state: State) -> tuple["Problem", State]:
        """The problem whose steps weigh the topics by the factors' means, and the same state in that.

        Its objective is the posterior density of the sites' logarithms, which has no peaks where a share is zero.
        """
        blends, topics = (
            each._replace(concentration=each.concentration + 1) for each in (state.priors.blends, state.priors.topics)
        )
        of_blends, of_topics = (replace(family, is_point=True) for family in self.families)
        held = replace(self.hyperparameters, names=(), sides=())
        priors = state.priors._replace(blends=blends, topics=topics)
        return Problem(self.blending, of_blends, of_topics, held), state._replace(priors=priors)

    def pulls(self, state: State) -> Pulls:
        """How the counts that a state has absorbed pull on the learned priors' arguments."""
        blends, topics = self.blending.sides
        found = {}
        if blends in self.hyperparameters.sides:
            by_entry = self.of_blends.pulls(state.priors.blends, state.blends)
            found[blends.name] = on_arguments(blends, by_entry, self.blending.corpus.census.weights)
        if topics in self.hyperparameters.sides:
            found[topics.name] = on_arguments(topics, self.of_topics.pulls(state.priors.topics, state.topics), None)
        return found

    def with_better_priors(self, state: State) -> State:
        """Move the hyperparameters, and keep the counts."""
        return under(self.priors_at(self.hyperparameters.improved(state.priors.position, self.pulls(state))), state)


def lacks_a_mode(side: Side) -> bool:
    """Whether a side's prior is unbounded at zero, or could be made so, since it is learned."""
    return bool(side.hyperparameters) or bool((side.prior_at({})["concentration"] < 1).any())


def under(priors: Priors, state: State) -> State:
    """The state with the same counts under other priors."""

    def shifted(own: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return own if np.array_equal(before, after) else np.maximum(own - before, 0.0) + after

    blends, topics = jax.tree.map(shifted, state[:2], state.priors[:2], priors[:2])
    return State(blends, topics, priors)


def stepped(
    counts: Counts, own: tuple[Factor, Factor], family: Family, weights: ByColumn, mean: ByColumn | None
) -> PartResult:
    """Pass over one part, whose blends have this factor and this prior, given the topics' weights and mean."""
    blends, prior = own
    of_blends, cost = family.moments(blends, prior)
    sums = counts.sums(of_blends, weights)
    bounds = counts.base + sums.logs - cost
    if counts.exposure is None or mean is None:
        following = family.updated(prior, of_blends * sums.by_document, None)
        return PartResult(following, TopicSums(counts.weights @ bounds, sums.by_column, None))
    exposure = counts.exposure.times(mean)
    bounds -= np.vecdot(family.mean(blends), exposure)
    following = family.updated(prior, of_blends * sums.by_document, exposure)
    of_topics = counts.exposure.transposed_times(counts.weights[:, None] * family.mean(following))
    return PartResult(following, TopicSums(counts.weights @ bounds, sums.by_column, of_topics))
