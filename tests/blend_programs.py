"""Programs in which each row blends the components, with small data."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy.optimize import linear_sum_assignment

DOCUMENTS, WORDS, TOPICS, LENGTH = 60, 40, 5, 50


def simulated(documents, words, topics, length, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.dirichlet(np.full(words, 0.05), topics)
    return rng.multinomial(length, rng.dirichlet(np.full(topics, 0.1), documents) @ truth), truth


COUNTS, TRUTH = simulated(DOCUMENTS, WORDS, TOPICS, LENGTH)
DOCUMENT, WORD = (each.repeat(COUNTS.ravel()) for each in np.indices(COUNTS.shape).reshape(2, -1))


def worst_distance(found, truth):
    distances = np.abs(found[:, None] - truth).sum(-1) / 2
    return distances[linear_sum_assignment(distances)].max()


def priors(documents, words=WORDS, topics=TOPICS, of_topics=0.1, of_words=0.05):
    with plate("topic", topics):
        by_word = sample("topics", dist.Dirichlet(of_words * jnp.ones(words)))
    with plate("document", documents):
        return sample("blend", dist.Dirichlet(of_topics * jnp.ones(topics))), by_word


def by_counts(counts, product=jnp.matmul, **options):
    blend, topics = priors(*counts.shape, **options)
    with plate("document", len(counts)):
        sample("counts", dist.Multinomial(np.nansum(counts, 1), product(blend, topics)), obs=counts)


def by_assignment(document, word, **options):
    blend, topics = priors(int(document.max()) + 1, **options)
    with plate("token", len(word)):
        sample("word", dist.Categorical(topics[sample("z", dist.Categorical(blend[document]))]), obs=word)


def poisson_factors(counts, exposure=None):
    parts = sample("parts", dist.Gamma(0.3, 3.0).expand([TOPICS, counts.shape[1]]).to_event(2))
    with plate("row", len(counts)):
        rate = sample("amounts", dist.Gamma(0.3, 0.3).expand([TOPICS]).to_event(1)) @ parts
        sample("counts", dist.Poisson(rate if exposure is None else exposure[:, None] * rate).to_event(1), obs=counts)


def ancestry(genotypes, safe=lambda probs: probs):
    frequencies = sample("frequencies", dist.Beta(1.0, 1.0).expand([TOPICS, genotypes.shape[1]]).to_event(2))
    with plate("person", len(genotypes)):
        blend = sample("blend", dist.Dirichlet(jnp.full(TOPICS, 0.3)))
        sample("genotypes", dist.Binomial(2, safe(blend @ frequencies)).to_event(1), obs=genotypes)
