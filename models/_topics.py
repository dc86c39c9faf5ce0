"""Latent Dirichlet allocation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

from ._notes import note_blended
from ._shared import as_array, check_components, namespace

WORD = {"event_dims": ["word"]}  # Names an axis for ArviZ.
# The priors are sparse. Each is worth a bounded number of words, so that a tweet or a small corpus still counts.
_WORD_CONCENTRATION = 0.05
_TOPIC_CONCENTRATION = 0.1
_MOST_WORDS_IN_A_TOPIC = 500
_MOST_WORDS_IN_A_DOCUMENT = 3


def topic_model(counts: Any, num_topics: int) -> None:
    """Each document blends the topics, and each topic is a distribution over the words.

    The site is `topics` (K, words). The latent `proportions` (documents, K) are integrated out.

    Args:
        counts: (documents, words): how often each document has each word. It may be sparse, or on Dask.
        num_topics: K.
    """
    counts = as_array(counts)
    if counts.ndim != 2 or counts.shape[1] < 2:
        raise ValueError(f"'counts' must be (documents, words), with several words, but has shape {counts.shape}")
    if isinstance(counts, np.ndarray) and counts.dtype.kind == "f" and (counts % 1 > 0).any():
        raise ValueError("'counts' must be whole numbers, and not frequencies or TF-IDF weights")
    check_components(num_topics, name="num_topics")
    note_blended()
    num_documents, num_words = counts.shape
    of_words = min(_WORD_CONCENTRATION, _MOST_WORDS_IN_A_TOPIC / num_words)
    of_topics = min(_TOPIC_CONCENTRATION, _MOST_WORDS_IN_A_DOCUMENT / num_topics)
    with plate("topic", num_topics):
        topics = sample("topics", dist.Dirichlet(jnp.full(num_words, of_words)), infer=WORD)
    with plate("document", num_documents):
        proportions = sample(
            "proportions", dist.Dirichlet(jnp.full(num_topics, of_topics)), infer={"event_dims": ["topic"]}
        )
        lengths = namespace(counts).nansum(counts, 1)
        sample("counts", dist.Multinomial(lengths, proportions @ topics), obs=counts, infer=WORD)
