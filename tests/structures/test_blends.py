"""Sums of products: every spelling is seen, and the bound is the textbook's."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from blend_programs import (
    COUNTS,
    DOCUMENT,
    DOCUMENTS,
    LENGTH,
    TOPICS,
    WORD,
    WORDS,
    ancestry,
    by_assignment,
    by_counts,
    poisson_factors,
    priors,
    simulated,
    worst_distance,
)
from numpyro import handlers, param, plate, sample
from numpyro.distributions import constraints
from numpyro.infer.util import log_density
from numpyro.ops.indexing import Vindex
from reference import KEY
from scipy import sparse, stats
from scipy.special import digamma, gammaln, logsumexp, softmax

import ppl_em as em
from ppl_em.models import topic_model

RNG = np.random.default_rng(1)
LOG_COEFFICIENTS = (gammaln(COUNTS.sum(1) + 1) - gammaln(COUNTS + 1).sum(1)).sum()


def fitted(model, *args, **kwargs):
    return em.VBEM(model, num_starts=1).run(KEY, *args, **kwargs)


@pytest.fixture(scope="module")
def of_tokens():
    return fitted(by_assignment, DOCUMENT, WORD)


def expected_log(concentration):
    return digamma(concentration) - digamma(concentration.sum(-1, keepdims=True))


def dirichlet_divergence(posterior, prior):
    prior = np.broadcast_to(prior, posterior.shape)
    cross_entropy = (gammaln(prior).sum(-1) - gammaln(prior.sum(-1))).sum() - (
        (prior - 1) * expected_log(posterior)
    ).sum()
    return cross_entropy - sum(stats.dirichlet.entropy(each) for each in posterior.reshape(-1, posterior.shape[-1]))


def test_the_bound_and_the_updates_are_those_of_blei_ng_and_jordan():
    fit = em.VBEM(by_assignment, num_starts=1, tol=1e-15).run(KEY, DOCUMENT, WORD)
    blend, topics = (fit.posterior[name].concentration for name in ("blend", "topics"))
    logits = expected_log(blend)[DOCUMENT] + expected_log(topics).T[WORD]
    bound = logsumexp(logits, 1).sum() - dirichlet_divergence(blend, 0.1) - dirichlet_divergence(topics, 0.05)
    assert fit.objective == pytest.approx(bound, rel=1e-12)
    assert (np.diff(fit.history) > -1e-9).all()
    shares = softmax(logits, 1)
    np.testing.assert_allclose(fit.responsibilities(), shares, atol=1e-12)
    np.testing.assert_allclose(blend, 0.1 + np.eye(DOCUMENTS)[DOCUMENT].T @ shares, atol=1e-3)
    np.testing.assert_allclose(topics, 0.05 + shares.T @ np.eye(WORDS)[WORD], atol=1e-3)
    np.testing.assert_allclose(fit.log_likelihood(), np.log(fit.params["blend"] @ fit.params["topics"])[DOCUMENT, WORD])


PRODUCTS = {
    "matmul": jnp.matmul,
    "einsum": lambda blend, topics: jnp.einsum("kw,dk->dw", topics, blend),
    "transposed": lambda blend, topics: (topics.T @ blend.T).T,
    "broadcast": lambda blend, topics: (blend[:, :, None] * topics).sum(1),
    "normalized": lambda blend, topics: (blend @ topics) / (blend @ topics).sum(1, keepdims=True),
    "constant": lambda blend, topics: blend @ topics + 1e-12,
    "constant in a side": lambda blend, topics: (blend + 1e-12) @ (topics + 1e-12),
    "clipped": lambda blend, topics: jnp.clip(blend @ topics, 1e-12, 1.0),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_each_spelling_of_the_product_has_the_same_bound(name, of_tokens):
    fit = fitted(by_counts, COUNTS.astype(np.float32), PRODUCTS[name])
    assert fit.objective - LOG_COEFFICIENTS == pytest.approx(of_tokens.objective, abs=1e-4)
    assert list(fit.params) == ["topics"]


def one_token(blend, topics, spelling):
    match spelling:
        case "product":
            return dist.Categorical((blend @ topics)[DOCUMENT])
        case "logits":
            return dist.Categorical(logits=jnp.log(blend[DOCUMENT] @ topics + 1e-12))
    z = sample("z", dist.Categorical(logits=jnp.log(blend)[DOCUMENT]))
    return dist.Categorical(Vindex(topics)[z, :])


@pytest.mark.parametrize("spelling", ["product", "logits", "Vindex"])
def test_each_spelling_of_a_token_has_the_same_bound(spelling, of_tokens):
    def model(word):
        blend, topics = priors(DOCUMENTS)
        with plate("token", len(word)):
            sample("word", one_token(blend, topics, spelling), obs=word)

    fit = fitted(model, WORD)
    assert fit.objective == pytest.approx(of_tokens.objective, abs=1e-4)
    np.testing.assert_allclose(fit.log_likelihood(), of_tokens.log_likelihood(), atol=1e-6)


def test_padded_documents_in_nested_plates_have_the_same_bound(of_tokens):
    def model(words):
        with plate("topic", TOPICS):
            topics = sample("topics", dist.Dirichlet(jnp.full(WORDS, 0.05)))
        with plate("document", words.shape[1]):
            blend = sample("blend", dist.Dirichlet(jnp.full(TOPICS, 0.1)))
            with plate("place", len(words)), handlers.mask(mask=words >= 0):
                sample("word", dist.Categorical(topics[sample("z", dist.Categorical(blend))]), obs=words.clip(0))

    fit = fitted(model, np.pad(WORD.reshape(DOCUMENTS, LENGTH).T, [(0, 3), (0, 0)], constant_values=-1))
    assert fit.objective == pytest.approx(of_tokens.objective, abs=1e-4)
    assert (fit.assignments()["z"][:LENGTH].T.ravel() == of_tokens.assignments()["z"]).mean() > 0.97


def test_distinct_tokens_with_their_counts_as_a_scale_have_the_same_bound(of_tokens):
    def model(document, word, times):
        blend, topics = priors(DOCUMENTS)
        with plate("token", len(word)), handlers.scale(scale=times):
            sample("word", dist.Categorical(topics[sample("z", dist.Categorical(blend[document]))]), obs=word)

    assert fitted(model, *COUNTS.nonzero(), COUNTS[COUNTS > 0]).objective == pytest.approx(
        of_tokens.objective, abs=1e-4
    )


def test_a_frequency_counts_as_copies_of_the_document(of_tokens):
    def model(counts, frequencies):
        with plate("topic", TOPICS):
            topics = sample("topics", dist.Dirichlet(jnp.full(WORDS, 0.05)))
        with plate("document", len(counts)), handlers.scale(scale=frequencies):
            blend = sample("blend", dist.Dirichlet(jnp.full(TOPICS, 0.1)))
            sample("counts", dist.Multinomial(counts.sum(1), blend @ topics), obs=counts)

    frequencies = 1 + np.arange(DOCUMENTS) % 3
    start = {"init_params": {"topics": of_tokens.params["topics"]}, "tol": 0, "max_steps": 20}
    weighted = em.VBEM(model, **start).run(KEY, COUNTS, frequencies)
    repeated = em.VBEM(by_counts, **start).run(KEY, COUNTS.repeat(frequencies, 0))
    assert weighted.num_steps == 20
    assert weighted.objective == pytest.approx(repeated.objective, rel=1e-10)


def test_a_poisson_bound_with_gaps_an_exposure_and_a_background_is_the_textbooks():
    def model(row, column, counts, exposure):
        amounts = sample("amounts", dist.Gamma(0.3, 0.3).expand([DOCUMENTS, TOPICS]).to_event(2))
        parts = sample("parts", dist.Exponential(3.0).expand([WORDS, TOPICS]).to_event(2))
        with plate("cell", len(counts)):
            sample("counts", dist.Poisson(exposure * ((amounts[row] * parts[column]).sum(-1) + 0.02)), obs=counts)

    row, column = (RNG.random(COUNTS.shape) < 0.8).nonzero()
    counts, exposure = COUNTS[row, column], 2.0 ** RNG.integers(-1, 2, len(row))
    fit = fitted(model, row, column, counts, exposure)
    amounts, parts = fit.posterior["amounts"], fit.posterior["parts"]
    bound = 0.0
    logs, means = [], []
    for q, (shape, rate), rows in (amounts, (0.3, 0.3), row), (parts, (1.0, 3.0), column):
        log, mean = digamma(q.concentration) - np.log(q.rate), q.concentration / q.rate
        entropy = stats.gamma.entropy(q.concentration, scale=1 / q.rate)
        bound += (shape * np.log(rate) - gammaln(shape) + (shape - 1) * log - rate * mean + entropy).sum()
        logs.append(log[rows])
        means.append(mean[rows])
    bound += counts @ np.log(exposure * (np.exp(logs[0] + logs[1]).sum(1) + 0.02)) - gammaln(counts + 1).sum()
    bound -= exposure @ ((means[0] * means[1]).sum(1) + 0.02)
    assert fit.objective == pytest.approx(bound, rel=1e-11)
    np.testing.assert_allclose(parts.rate, 3 + (np.eye(WORDS)[column].T * exposure) @ means[0], rtol=1e-9)


def test_poisson_factors_fill_their_missing_cells():
    counts = np.where(RNG.random(COUNTS.shape) < 0.1, np.nan, COUNTS)
    fit = fitted(poisson_factors, counts, np.full(DOCUMENTS, 2.0))
    amounts, _ = fit.latent_moments()["amounts"]
    is_missing = np.isnan(counts)
    assert fit.num_missing == is_missing.sum()
    np.testing.assert_allclose(fit.impute()["counts"], np.where(is_missing, 2 * amounts @ fit.params["parts"], counts))
    assert np.corrcoef(fit.impute()["counts"][is_missing], COUNTS[is_missing])[0, 1] > 0.85
    assert not np.isnan(fit.sample_missing(KEY, 2)["counts"]).any()


@pytest.mark.parametrize("safe", [lambda p: p, lambda p: 1e-4 + (1 - 2e-4) * p, lambda p: jnp.clip(p, 1e-8, 1 - 1e-8)])
def test_ancestry_is_found_through_missing_genotypes(safe):
    blend = RNG.dirichlet(np.full(TOPICS, 0.2), 80)
    genotypes = np.where(RNG.random((80, 600)) < 0.1, np.nan, RNG.binomial(2, blend @ RNG.random((TOPICS, 600))))
    found, _ = fitted(ancestry, genotypes, safe).latent_moments()["blend"]
    assert worst_distance(found.T, blend.T) * 2 / 80 < 0.06


def test_the_other_allele_gives_the_same_fit():
    genotypes = RNG.binomial(2, RNG.dirichlet(np.full(TOPICS, 0.2), 40) @ RNG.random((TOPICS, 100)))
    assert fitted(ancestry, 2 - genotypes, lambda probs: 1 - probs).objective == fitted(ancestry, genotypes).objective


def test_a_cap_on_a_rate_is_not_taken_for_a_safeguard():
    def model(counts, cap):
        sides = [sample(name, dist.Exponential().expand([6, 2]).to_event(2)) for name in ("amounts", "parts")]
        sample("counts", dist.Poisson(cap(sides[0] @ sides[1].T)).to_event(2), obs=counts)

    assert "sum of products" in repr(em.explain(model, COUNTS[:6, :6], lambda rate: jnp.maximum(rate, 1e-9)))
    assert "sum of products" not in repr(em.explain(model, COUNTS[:6, :6], lambda rate: jnp.minimum(rate, 50.0)))


def test_a_doubled_topic_is_named():
    with pytest.warns(em.ConvergenceWarning, match="topics 0 and 1 of 'topics' are nearly the same"):
        fitted(by_counts, RNG.multinomial(100, np.full(WORDS, 1 / WORDS), 20), of_topics=5.0, of_words=5.0)


def test_a_documents_score_is_a_close_lower_bound_on_its_integral():
    counts, _ = simulated(30, 10, 2, 200, seed=3)
    fit = fitted(topic_model, counts, 2)
    assert "lower bound" in repr(fit)
    first = stats.beta.ppf((np.arange(4000) + 0.5) / 4000, 0.1, 0.1)
    probs = np.column_stack([first, 1 - first]) @ fit.params["topics"]
    exact = logsumexp([stats.multinomial.logpmf(counts, 200, each) for each in probs], 0) - np.log(len(first))
    assert (fit.log_likelihood() <= exact + 1e-3).all()
    assert (exact - fit.log_likelihood()).mean() < 0.5


def test_a_few_small_blends_are_still_integrated_exactly():
    assert "quadrature" in repr(em.explain(by_counts, COUNTS[:, :6], topics=2))
    assert "lower bound" in repr(em.explain(by_counts, np.tile(COUNTS, 10), topics=2))


def test_em_finds_the_joint_mode_if_there_is_one():
    def model(word):
        blend, topics = priors(DOCUMENTS, of_topics=1.5, of_words=1.1)
        with plate("token", len(word)):
            sample("word", dist.Categorical(blend[DOCUMENT] @ topics), obs=word)

    fit = em.EM(model, num_starts=1, tol=1e-15).run(KEY, WORD)
    with jax.enable_x64():
        value, slopes = jax.value_and_grad(lambda params: log_density(model, (WORD,), {}, params)[0])(fit.params)
    assert fit.objective == pytest.approx(float(value), rel=1e-12)
    for slope in map(np.asarray, slopes.values()):  # At a mode within a simplex, all its entries have one slope.
        np.testing.assert_allclose(slope / slope.mean(1, keepdims=True), 1, atol=1e-3)


def test_em_gives_a_factor_to_a_site_with_no_mode(of_tokens):
    with pytest.warns(em.ConvergenceWarning, match="'blend', 'topics' has no mode"):
        fit = em.EM(by_assignment, num_starts=1).run(KEY, DOCUMENT, WORD)
    asked = em.EM(by_assignment, num_starts=1, latent=["blend", "topics"]).run(KEY, DOCUMENT, WORD)
    assert fit.objective == asked.objective == of_tokens.objective
    assert "variational factor" in repr(fit)


@pytest.mark.parametrize("method", [em.VBEM, em.EM])
def test_concentrations_are_learned(method):
    def model(counts):
        of_topics = sample("of_topics", dist.LogNormal(-1.0, 2.0).expand([TOPICS]).to_event(1))
        of_words = param("of_words", 1.0, constraint=constraints.positive)
        by_counts(counts, of_topics=of_topics, of_words=of_words)

    options = {"latent": ["topics"]} if method is em.EM else {}
    with pytest.warns(UserWarning, match="'blend' is learned from a bound.* make 'of_topics' several"):
        fit = method(model, num_starts=1, **options).run(KEY, simulated(400, 200, TOPICS, 100)[0])
    np.testing.assert_allclose(fit.params["of_topics"], 0.1, rtol=0.3)
    assert fit.params["of_words"] == pytest.approx(0.05, rel=0.3)
    assert (np.diff(fit.history) > -1e-9).all()
    assert ("of_topics" in fit.posterior) == (method is em.VBEM)
    assert np.ptp(fit.get_samples(KEY, 50)["of_topics"], 0).all() == (method is em.VBEM)


def test_seed_words_keep_their_labels():
    counts, truth = simulated(200, 100, TOPICS, 60)
    fit = em.VBEM(by_counts).run(KEY, counts, of_words=0.05 + 5 * (truth > 0.1))
    assert np.abs(fit.params["topics"] - truth).sum(1).max() < 0.2


def test_every_one_of_25_unequal_topics_is_found():
    truth = RNG.dirichlet(np.full(600, 0.05), 25)
    counts = RNG.multinomial(80, RNG.dirichlet(np.geomspace(0.2, 0.03, 25), 1500) @ truth)
    assert worst_distance(em.VBEM(topic_model).run(KEY, sparse.csr_array(counts), 25).params["topics"], truth) < 0.2


def test_a_model_that_numpyro_reads_otherwise_is_not_fitted_as_blends():
    calls = itertools.count()

    def model(counts):
        by_counts(counts, of_topics=0.1 + 0.01 * next(calls))

    with pytest.raises(em.UnsupportedModel):
        fitted(model, COUNTS[:4, :6])


def test_gibbs_equals_an_enumeration_of_every_assignment():
    document, word = np.array([0, 0, 0, 1, 1, 2, 2]), np.array([0, 0, 1, 2, 1, 2, 2])
    of_words = np.array([[2.0, 0.5, 0.3], [0.4, 1.0, 1.5]])

    def model(document, word):
        by_assignment(
            document, word, words=3, topics=2, of_words=of_words, of_topics=sample("alpha", dist.Gamma(2.0, 2.0))
        )

    def log_beta(concentration):
        return (gammaln(concentration).sum(-1) - gammaln(concentration.sum(-1))).sum(-1)

    shares = np.eye(2)[np.array(list(itertools.product(range(2), repeat=len(word))))]
    topics = of_words + shares.mT @ np.eye(3)[word]
    alphas = stats.gamma.ppf((np.arange(400) + 0.5) / 400, 2.0, scale=0.5)[:, None, None, None]
    blends = alphas + np.eye(3)[document].T @ shares
    weights = softmax(log_beta(topics) + log_beta(blends) - log_beta(alphas + 0 * blends))
    fit = em.Gibbs(model, num_warmup=100, num_samples=1200, num_chains=1).run(KEY, document, word)
    assert fit.params["alpha"] == pytest.approx(weights.sum(1) @ alphas.ravel(), rel=0.1)
    expected = np.einsum("az,zkw->kw", weights, topics / topics.sum(-1, keepdims=True))
    np.testing.assert_allclose(fit.params["topics"], expected, atol=0.02)
    expected = np.einsum("az,azdk->dk", weights, blends / blends.sum(-1, keepdims=True))
    np.testing.assert_allclose(fit.params["blend"], expected, atol=0.03)


def test_gibbs_on_poisson_counts_large_and_small_equals_importance_sampling():
    counts = np.array([[20.0, 1.0], [0.0, np.nan]])
    shapes = np.array([[6.0, 1.0], [1.0, 2.0]])

    def model(counts):
        amounts = sample("amounts", dist.Gamma(3.0, 1.5).expand([2, 2]).to_event(2))
        sample(
            "counts",
            dist.Poisson(amounts @ sample("parts", dist.Gamma(shapes, 1.5).to_event(2)) + 0.5).to_event(2),
            obs=counts,
        )

    amounts, parts = RNG.gamma(3.0, 1 / 1.5, (500_000, 2, 2)), RNG.gamma(shapes, 1 / 1.5, (500_000, 2, 2))
    weights = softmax(np.nansum(stats.poisson.logpmf(counts, amounts @ parts + 0.5), (1, 2)))
    fit = em.Gibbs(model, num_warmup=100, num_samples=1500, num_chains=1).run(KEY, counts)
    np.testing.assert_allclose(fit.params["parts"], np.tensordot(weights, parts, 1), rtol=0.08)
    np.testing.assert_allclose(fit.params["amounts"], np.tensordot(weights, amounts, 1), rtol=0.08)
