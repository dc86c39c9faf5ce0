"""The first state of each start: from the user's values, or from a first guess on a sample of the documents."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from ppl_em.backend import HostArrays
from ppl_em.fitting.blends.collapsed import Guess
from ppl_em.fitting.blends.factors import TINY, Factor, Family
from ppl_em.fitting.blends.guessing import guessed
from ppl_em.fitting.blends.local import blends_given, rows_of
from ppl_em.fitting.blends.problem import Priors, Problem, State
from ppl_em.rows.corpus import PartResult
from ppl_em.rows.count_layouts import is_dense
from ppl_em.rows.counts import ByColumn, ByDocument, Counts

_SAMPLE_CELLS = 2**25  # A guess is made on about so many nonzero counts x topics at most.
_LOCAL_STEPS = 10  # Blends that are found from the topics take so many steps before the topics move.


@dataclass(frozen=True, eq=False)
class Starter:
    """Makes the first states. `given` has the user's values of any sites."""

    problem: Problem
    priors: Priors
    given: HostArrays
    rng: np.random.Generator
    on_step: Callable[[], None]

    @property
    def is_given(self) -> bool:
        return any(side.name in self.given for side in self.problem.blending.sides)

    @property
    def is_unsettled(self) -> bool:
        """Whether a first state is still far from an optimum, as collapsed updates crawl on dense counts."""
        return not self.is_given and is_dense(self._sample[1].matrix)

    @property
    def has_seeded_prior(self) -> bool:
        """Whether a prior ties some topics to some words or documents. Every second start then follows the priors."""
        concentrations = self.priors.blends.concentration, self.priors.topics.concentration
        return any(len(each) > 1 and np.ptp(each, 1).any() for each in concentrations)

    def state(self, index: int) -> State:
        """The first state of the start with this number."""
        if self.is_given:
            return self._from_values(*self._given_values())
        documents, counts = self._sample
        blending = self.problem.blending
        of_blends = rows_of(self.priors.blends, documents).concentration
        follows_priors = self.has_seeded_prior and index % 2 == 1
        concentrations = Guess(of_blends, self.priors.topics.concentration)
        guess = guessed(counts, concentrations, blending.topics.simplex_length, follows_priors, self.rng, self.on_step)
        order = _best_labels(guess, concentrations)
        blends, topics = self._in_their_units(Guess(guess.by_document[:, order], guess.by_column[:, order]), counts)
        return self._from_values(blends if len(documents) == len(blending.corpus) else None, topics)

    @functools.cached_property
    def _sample(self) -> tuple[np.ndarray, Counts]:
        blending = self.problem.blending
        corpus = blending.corpus
        share = _SAMPLE_CELLS / (corpus.census.sizes.sum() * blending.num_topics + 1)
        if share >= 1:
            return np.arange(len(corpus)), corpus.gathered()
        documents = np.sort(self.rng.permutation(len(corpus))[: int(share * len(corpus)) + 1])
        return documents, corpus.gathered(documents)

    def _in_their_units(self, guess: Guess, counts: Counts) -> tuple[ByDocument, ByColumn]:
        """Turn a guess's smoothed counts into values of the two sites. Gamma topics take their prior's scale."""
        of_blends, of_topics = self.problem.families
        if self.priors.topics.rate is None:
            topics = of_topics.mean(Factor(guess.by_column))
        else:
            typical = of_topics.mean(self.priors.topics).mean(0) if of_topics.has_prior else 1.0
            topics = typical * guess.by_column / guess.by_column.mean(0)
        if counts.exposure is None:
            return of_blends.mean(Factor(guess.by_document)), topics
        exposure = np.maximum(counts.exposure.times(topics), TINY**0.5)  # A row with no seen cell has none.
        return of_blends.mean(Factor(guess.by_document, exposure)), topics

    def _given_values(self) -> tuple[ByDocument | None, ByColumn]:
        blending = self.problem.blending
        blends, topics = (
            np.maximum(side.arranged(self.given[side.name]), TINY) if side.name in self.given else None
            for side in blending.sides
        )
        if topics is None:
            even = np.ones((blending.topics.length, blending.num_topics))
            topics = self.problem.of_topics.mean(Factor(even, even))
        return blends, topics

    def _from_values(self, blends: ByDocument | None, topics: ByColumn) -> State:
        """The factors that one step from these values gives."""
        problem = self.problem
        own, (ratios, exposure) = problem.blending.corpus.map(
            _step, (blends, self.priors.blends), problem.of_blends, topics
        )
        return State(own, problem.of_topics.updated(self.priors.topics, topics * ratios, exposure), self.priors)


def _step(counts: Counts, own: tuple[ByDocument | None, Factor], family: Family, topics: ByColumn) -> PartResult:
    blends, prior = own
    if blends is None:
        blends = family.mean(blends_given(counts, prior, family, topics, _LOCAL_STEPS))
    sums = counts.sums(blends, topics, logs=False)
    factor = family.updated(prior, blends * sums.by_document, counts.exposure and counts.exposure.times(topics))
    exposure = counts.exposure and counts.exposure.transposed_times(counts.weights[:, None] * family.mean(factor))
    return PartResult(factor, (sums.by_column, exposure))


def _best_labels(guess: Guess, concentrations: Guess) -> np.ndarray:
    """For each label, the guessed topic that suits its priors best. Under symmetric priors any order does."""
    of_blends = np.log(guess.by_document / guess.by_document.sum(1, keepdims=True))
    of_topics = np.log(guess.by_column / guess.by_column.sum(0))
    pairs = zip(concentrations, (of_blends, of_topics), strict=True)
    fit = sum(np.broadcast_to(concentration, logs.shape).T @ logs for concentration, logs in pairs)
    return np.asarray(linear_sum_assignment(fit, maximize=True)[1])
