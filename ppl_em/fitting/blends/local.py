"""Find each document's blend given the topics. A document's result does not depend on the others."""

from typing import NamedTuple

import numpy as np

from ppl_em.backend import blas
from ppl_em.fitting.blends.factors import Factor, Family
from ppl_em.rows.corpus import Corpus, PartResult
from ppl_em.rows.counts import ByColumn, Counts

_MOST_STEPS = 1000  # Only a long document that lies between topics that are alike takes so many.
# The first steps weigh the topics by a blend's mean. Its mean logarithm would shut some out before they were tried.
_OPEN_STEPS = 10
_TOLERANCE = 1e-3  # A document is done once a step moves no count by more than this many of its standard deviations.


class Inferred(NamedTuple):
    blends: Factor
    bounds: np.ndarray  # The lower bound on each document's log likelihood.


@blas.single_threaded()
def inferred(corpus: Corpus, family: Family, prior: Factor, topics: ByColumn) -> Inferred:
    return Inferred(*corpus.map(_of_part, prior, family, topics).by_document)


def bounds_of(counts: Counts, family: Family, prior: Factor, blends: Factor, topics: ByColumn) -> np.ndarray:
    """The lower bound on each document's log likelihood, with these factors for the blends."""
    weights, cost = family.moments(blends, prior)
    found = counts.base + counts.sums(weights, topics, by_column=False).logs - cost
    return found if counts.exposure is None else found - np.vecdot(family.mean(blends), counts.exposure.times(topics))


def _of_part(counts: Counts, prior: Factor, family: Family, topics: ByColumn) -> PartResult:
    blends = blends_given(counts, prior, family, topics)
    return PartResult((blends, bounds_of(counts, family, prior, blends, topics)))


def blends_given(counts: Counts, prior: Factor, family: Family, topics: ByColumn, steps: int = _MOST_STEPS) -> Factor:
    """Iterate each blend's concentration. A Gamma's rate depends only on the topics, and so is set once."""
    exposure = None if counts.exposure is None else counts.exposure.times(topics)
    num_topics = topics.shape[1]
    blends = family.updated(prior, np.outer(counts.totals, np.full(num_topics, 1 / num_topics)), exposure)
    active = np.arange(len(counts))  # The documents in `counts`. Those that are done are dropped now and then.
    is_done = np.zeros(len(counts), bool)
    for step in range(steps):
        own, own_prior = rows_of(blends, active), rows_of(prior, active)
        weights = family.mean(own) if step < _OPEN_STEPS else family.weights(own)
        expected = weights * counts.sums(weights, topics, by_column=False, logs=False).by_document
        following = family.updated(own_prior._replace(rate=None), expected, None).concentration
        has_settled = (np.abs(following - own.concentration) <= _TOLERANCE * np.sqrt(following)).all(1)
        blends.concentration[active[~is_done]] = following[~is_done]
        is_done |= has_settled & (step >= _OPEN_STEPS)
        if is_done.all():
            break
        if 2 * is_done.sum() > len(active):
            counts, active, is_done = counts.at(np.flatnonzero(~is_done)), active[~is_done], is_done[~is_done]
    return blends


def rows_of(factor: Factor, rows: np.ndarray) -> Factor:
    """Some rows of a factor. An array with one row stands for all."""
    concentration, rate = (each if each is None or len(each) == 1 else each[rows] for each in factor)
    assert concentration is not None
    return Factor(concentration, rate)
