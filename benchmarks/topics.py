"""Topic models beside scikit-learn and tomotopy, and how time and memory grow with the corpus.

`python topics.py [peers] [sizes] [recovery]` runs those parts, and by default all. Each of our fits has a new process.
"""

import json
import resource
import subprocess
import sys

import jax
import numpy as np
from _timing import table, timed
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import ppl_em as em

HELD_OUT = 300  # So many documents are kept back for the score.


def simulated(documents, words, topics, length, alpha=0.1, eta=0.05, zipf=0.0, skew=0.0):
    """Draw token by token, so that no array has a cell for each document and word."""
    rng = np.random.default_rng(0)
    by_word, by_topic = np.arange(1.0, words + 1) ** -zipf, np.arange(1.0, topics + 1) ** -skew
    truth = rng.dirichlet(eta * by_word / by_word.mean(), topics)
    sizes = rng.multinomial(length, rng.dirichlet(alpha * by_topic / by_topic.mean(), documents))
    rows = np.concatenate([np.arange(documents).repeat(each) for each in sizes.T])
    columns = np.concatenate([rng.choice(words, size, p=each) for size, each in zip(sizes.sum(0), truth, strict=True)])
    return sparse.csr_array((np.ones(len(rows), int), (rows, columns)), (documents, words)), truth


def held_out_score(topics, counts):
    """The log probability, per token, of a random half of each document under the blend that its other half gives."""
    topics = 0.999 * topics / topics.sum(1, keepdims=True) + 0.001 / topics.shape[1]
    counts = counts.toarray()
    given = np.random.default_rng(0).binomial(counts, 0.5)
    weights = np.ones((len(counts), len(topics)))
    for _ in range(100):
        weights = 0.1 + weights * (given / (weights @ topics) @ topics.T)
    return np.average(np.log(weights / weights.sum(1, keepdims=True) @ topics), weights=counts - given)


def worst_distance(found, truth):
    distances = np.array([np.abs(each - truth).sum(1) / 2 for each in found])
    return distances[linear_sum_assignment(distances)].max()


def ours(counts, k, seed=0):
    return em.VBEM(em.models.topic_model, progress_bar=False).run(jax.random.key(seed), counts, k).params["topics"]


def scikit_learn(counts, k):
    from sklearn.decomposition import LatentDirichletAllocation

    return LatentDirichletAllocation(k, max_iter=50, random_state=0, n_jobs=2).fit(counts).components_


def tomotopy(counts, k):
    import tomotopy

    model = tomotopy.LDAModel(k=k, seed=0)
    for row in range(counts.shape[0]):
        own = slice(counts.indptr[row], counts.indptr[row + 1])
        model.add_doc(list(map(str, counts.indices[own].repeat(counts.data[own]))))
    model.train(1000, workers=2)
    topics = np.zeros((k, counts.shape[1]))
    topics[:, list(map(int, model.used_vocabs))] = [model.get_topic_word_dist(topic) for topic in range(k)]
    return topics


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measured(fitter, shape, is_on_dask=False):
    """A first fit in this process."""
    counts, truth = simulated(*shape)
    training = counts[HELD_OUT:]
    num_nonzero = training.nnz
    if is_on_dask:
        import dask
        import dask.array as da

        chunks = [training[start : start + 25_000] for start in range(0, training.shape[0], 25_000)]
        meta = sparse.csr_array((0, 0))
        training = da.concatenate([da.from_delayed(dask.delayed(each), each.shape, int, meta) for each in chunks])
    before = megabytes()
    topics, seconds = timed(globals()[fitter], training, len(truth))
    added = megabytes() - before
    topics /= topics.sum(1, keepdims=True)
    return seconds, held_out_score(topics, counts[:HELD_OUT]), worst_distance(topics, truth), added, num_nonzero


def apart(*arguments):
    return json.loads(subprocess.check_output([sys.executable, __file__, json.dumps(arguments)]))


def peers():
    row = table("Documents x words", "K", "Fit", "Seconds", "Held-out score", "Worst topic")
    for shape in (1300, 2000, 20, 150), (10_300, 5000, 30, 100):
        for fitter in "ours", "scikit_learn", "tomotopy":
            runs = [apart(fitter, shape) for _ in range(3 if fitter == "ours" else 1)]
            seconds, score, distance, _, _ = np.median(runs, 0)
            size = f"{shape[0] - HELD_OUT:,} x {shape[1]:,}"
            row(size, shape[2], fitter, f"{seconds:.1f}", f"{score:.3f}", f"{distance:.2f}")


def sizes():
    row = table("Documents", "Where", "Nonzero counts", "Seconds", "Added by the fit, MB", "Worst topic")
    for documents, is_on_dask in (10_000, False), (100_000, False), (100_000, True):
        seconds, _, distance, added, count = apart(
            "ours", (documents + HELD_OUT, 50_000, 30, 100, 0.1, 0.01), is_on_dask
        )
        where = "Dask" if is_on_dask else "memory"
        row(f"{documents:,}", where, f"{count:,}", f"{seconds:.0f}", f"{added:,.0f}", f"{distance:.2f}")


def recovery():
    row = table("Corpus", "Documents x length", "Worst topic, by key")
    corpora = {
        "plain": (2000, 2000, 25, 100),
        "tweets": (20_000, 3000, 25, 8, 0.05, 0.02),
        "books": (150, 5000, 25, 30_000, 0.3),
        "unequal topics": (4000, 2000, 25, 100, 0.1, 0.05, 0.0, 1.0),
        "Zipf's words": (3000, 3000, 25, 100, 0.1, 0.1, 1.0),
        "even blends": (3000, 1000, 25, 200, 1.0),
    }
    for name, shape in corpora.items():
        counts, truth = simulated(*shape)
        distances = [worst_distance(ours(counts, len(truth), seed), truth) for seed in range(3)]
        row(name, f"{shape[0]:,} x {shape[3]:,}", ", ".join(f"{each:.2f}" for each in distances))


if sys.argv[1:] and sys.argv[1].startswith("["):
    print(json.dumps(measured(*json.loads(sys.argv[1]))))
else:
    for part in sys.argv[1:] or ["peers", "sizes", "recovery"]:
        globals()[part]()
