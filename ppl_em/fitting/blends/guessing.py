"""A first guess at the topics, by collapsed updates with some topics to spare, which are then merged away.

Mean-field updates from a random start soon shut each word out of most topics, and stay there. Collapsed updates (CVB0;
Asuncion et al., 2009) do not. The spare topics make it unlikely that two true ones have to share a guessed one.
"""

import math
from collections.abc import Callable

import numpy as np

from ppl_em.fitting.blends.collapsed import Collapsed, Guess, collapsed
from ppl_em.fitting.blends.spectral import clustered
from ppl_em.rows.counts import Counts

_SPARE_SHARE = 0.4  # There are this many spare topics for each that is asked for, and at least two.
_KEPT_SHARE = 1 / 3  # Each round of merging keeps this share of the spare topics.
_MOST_CONCENTRATION = 0.1  # Under flatter priors the topics would take far more steps to part.
_RANDOM_SHARE = 0.2  # This share of each document's first blend is random, and the rest goes to its cluster's topic.
_SETTLED = 0.005  # The updates stop once a step moves a smaller share of the columns' counts.
_MOST_STEPS = 100


def guessed(
    counts: Counts,
    concentrations: Guess,
    simplex_length: int | None,
    follows_priors: bool,
    rng: np.random.Generator,
    on_step: Callable[[], None],
) -> Guess:
    """Each topic's smoothed counts. Unless the guess `follows_priors`, it treats the topics alike, in no order."""
    num_topics = concentrations.by_document.shape[1]
    if follows_priors or num_topics == 1:
        count = num_topics
        blends = np.full((len(counts), count), 1 / count)
    else:
        concentrations = Guess(*(np.full((1, 1), min(each.mean(), _MOST_CONCENTRATION)) for each in concentrations))
        count = num_topics + max(math.ceil(_SPARE_SHARE * num_topics), 2)
        blends = np.eye(count)[clustered(counts, num_topics, count, rng)]
    blends += _RANDOM_SHARE * (rng.dirichlet(np.ones(count), len(counts)) - blends)

    state = collapsed(counts, concentrations, simplex_length, blends)
    _settle(state, on_step)
    while count > num_topics:
        count = num_topics + int(_KEPT_SHARE * (count - num_topics))
        state.merge(_merger(state.guess, count))
        _settle(state, on_step)
    return Guess(*(own + prior for own, prior in zip(state.guess, concentrations, strict=True)))


def _settle(state: Collapsed, on_step: Callable[[], None]) -> None:
    for _ in range(_MOST_STEPS):
        before = state.guess.by_column
        state.step()
        on_step()
        if np.abs(state.guess.by_column - before).sum() <= _SETTLED * before.sum():
            return


def _merger(guess: Guess, count: int) -> np.ndarray:
    """A matrix of zeros and ones that merges the topics into `count`, by joining the cheapest pair again and again."""
    merger = np.eye(guess.by_column.shape[1])
    while merger.shape[1] > count:
        costs = _costs_of_merging(Guess(*(each @ merger for each in guess)))
        kept, dropped = np.unravel_index(costs.argmin(), costs.shape)
        merger[:, kept] += merger[:, dropped]
        merger = np.delete(merger, dropped, 1)
    return merger


def _costs_of_merging(guess: Guess) -> np.ndarray:
    """About how much likelihood each pair's merger loses. It is little if they share their words or their documents."""
    sizes = guess.by_column.sum(0) + np.finfo(float).eps
    costs = np.outer(sizes, sizes) / np.add.outer(sizes, sizes)
    for counts in guess:
        roots = np.sqrt(counts / sizes)
        costs *= np.maximum(1 - roots.T @ roots, 0.0)
    np.fill_diagonal(costs, np.inf)
    return costs
