"""Update the topics after each batch of documents, by stochastic variational inference (Hoffman et al., 2013)."""

import jax
import numpy as np

from ppl_em.fitting.blends.factors import towards
from ppl_em.fitting.blends.local import blends_given, rows_of
from ppl_em.fitting.blends.problem import Problem, State, stepped

_DELAY = 2  # Batch number t gets the weight (t + _DELAY) ** -_DECAY.
_DECAY = 0.7
_LOCAL_STEPS = 20  # The topics are still moving, so a batch's blends need not settle.


def swept(problem: Problem, state: State, batch_size: int, rng: np.random.Generator) -> State:
    """Visit each document once, in batches. Whole passes must follow, as these steps are noisy."""
    corpus = problem.blending.corpus
    of_blends, of_topics = problem.families
    total_weight = corpus.census.weights.sum()
    blends, topics = jax.tree.map(np.array, state[:2])
    step = _DELAY
    for first, part in corpus.in_turn():
        for rows in np.array_split(rng.permutation(len(part)), -(-len(part) // batch_size)):
            batch = part.at(rows)
            if not batch.weights.any():
                continue
            prior = rows_of(state.priors.blends, first + rows)
            weights, mean = of_topics.weights(topics), of_topics.mean(topics)
            own = blends_given(batch, prior, of_blends, mean, _LOCAL_STEPS)
            own, sums = stepped(batch, (own, prior), of_blends, weights, mean)
            for whole, of_batch in zip(jax.tree.leaves(blends), jax.tree.leaves(own), strict=True):
                whole[first + rows] = of_batch

            copies = total_weight / batch.weights.sum()
            exposure = None if sums.exposure is None else copies * sums.exposure
            as_if_all = of_topics.updated(state.priors.topics, copies * weights * sums.ratios, exposure)
            topics = towards(topics, as_if_all, step**-_DECAY)
            step += 1
    return State(blends, topics, state.priors)
