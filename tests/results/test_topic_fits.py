"""What can be done with a fit of topics, on dense, sparse and Dask data."""

import pickle

import dask.array as da
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from blend_programs import (
    COUNTS,
    DOCUMENT,
    DOCUMENTS,
    TOPICS,
    TRUTH,
    WORD,
    WORDS,
    ancestry,
    by_assignment,
    by_counts,
    poisson_factors,
    simulated,
    worst_distance,
)
from matplotlib.figure import Figure
from numpyro import sample
from reference import KEY
from scipy import sparse
from sklearn.decomposition import LatentDirichletAllocation

import ppl_em as em
from ppl_em.models import topic_model
from ppl_em.sklearn import Mixture
from ppl_em.tracing import whole_matrix

RNG = np.random.default_rng(1)
NAMES = [f"w{index}" for index in range(WORDS)]
PURE = np.random.default_rng(2).multinomial(200, TRUTH)
ONCE = em.VBEM(topic_model, num_starts=1)
SPARSE_FORMS = {
    "sparse": sparse.csr_matrix,
    "sparse frame": lambda counts: pd.DataFrame(counts, columns=NAMES).astype(pd.SparseDtype(int, 0)),
    "Dask": lambda counts: da.from_array(counts, (25, 15)),
    "sparse on Dask": lambda counts: da.from_array(counts, (25, -1)).map_blocks(sparse.csr_array),
}


@pytest.fixture(scope="module")
def fit():
    return ONCE.run(KEY, pd.DataFrame(COUNTS, columns=NAMES), TOPICS)


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(whole_matrix, "_MOST_DENSE_CELLS", 0)


@pytest.mark.usefixtures("all_are_large")
@pytest.mark.parametrize("form", SPARSE_FORMS)
def test_a_matrix_that_is_never_made_dense_has_the_same_fit(form, fit, tmp_path):
    counts = SPARSE_FORMS[form](COUNTS)
    other = ONCE.run(KEY, counts, TOPICS)
    assert other.objective == pytest.approx(fit.objective, rel=1e-9)
    np.testing.assert_allclose(other.log_likelihood(), fit.log_likelihood(), rtol=1e-6)
    np.testing.assert_allclose(fit.responsibilities(counts, TOPICS), fit.responsibilities(), atol=1e-9)
    assert other.bic == pytest.approx(fit.bic)
    assert other.to_arviz(num_samples=3).posterior["topics"].shape == (1, 3, TOPICS, WORDS)
    with pytest.raises(em.UnsupportedModel, match="impute needs every cell of 'counts' in memory"):
        other.impute()

    other.save(tmp_path / "fit.nc")
    loaded = em.load(tmp_path / "fit.nc", topic_model)
    np.testing.assert_array_equal(loaded.log_likelihood(PURE, TOPICS), other.log_likelihood(PURE, TOPICS))
    if "Dask" in form:
        with pytest.raises(em.DataError, match="saved without its rows"):
            loaded.latent_moments()
        loaded = pickle.loads(pickle.dumps(other))
    assert loaded.latent_moments()["proportions"][0].shape == (DOCUMENTS, TOPICS)


def test_a_corpus_that_could_never_be_dense_is_fitted():
    places = RNG.integers(400_000, size=2000), RNG.integers(100_000, size=2000)
    fit = em.VBEM(topic_model, tol=0, max_steps=2).run(KEY, sparse.coo_array((np.ones(2000), places)), 1)
    expected = np.bincount(places[1]) + 500 / (places[1].max() + 1)
    np.testing.assert_allclose(fit.params["topics"][0], expected / expected.sum())


@pytest.mark.usefixtures("all_are_large")
def test_an_exposure_and_missing_cells_follow_the_rows_of_a_sparse_matrix():
    counts, exposure = np.where(RNG.random(COUNTS.shape) < 0.02, np.nan, COUNTS), RNG.uniform(0.5, 2, DOCUMENTS)
    method = em.VBEM(poisson_factors, num_starts=1)
    of_sparse = method.run(KEY, sparse.csr_array(counts), exposure)
    assert "The model was run on excerpts of counts" in repr(of_sparse)
    assert of_sparse.objective == pytest.approx(method.run(KEY, counts, exposure).objective, rel=1e-9)
    assert of_sparse.num_missing == np.isnan(counts).sum()


@pytest.mark.usefixtures("all_are_large")
@pytest.mark.parametrize(
    "model",
    [
        lambda counts: by_counts(counts, of_words=0.01 + counts.sum(0) / counts.sum()),
        lambda counts: by_counts(counts, of_topics=5 / len(counts)),
        lambda counts: by_counts(np.minimum(counts, COUNTS.max() - 1)),
    ],
)
def test_a_model_that_an_excerpt_would_mislead_gets_all_its_rows(model):
    method = em.VBEM(model, num_starts=1)
    assert method.run(KEY, sparse.csr_array(COUNTS)).objective == method.run(KEY, COUNTS).objective


@pytest.mark.usefixtures("all_are_large")
@pytest.mark.parametrize("change", [lambda exposure: exposure, lambda exposure: np.maximum(exposure, 0.5)])
def test_a_rare_exposure_is_not_missed(change):
    exposure = np.where(np.arange(DOCUMENTS) == 41, 0.01, 1.0)
    method = em.VBEM(lambda counts, exposure: poisson_factors(counts, change(exposure)), num_starts=1)
    expected = method.run(KEY, COUNTS, exposure).objective
    assert method.run(KEY, sparse.csr_array(COUNTS), exposure).objective == pytest.approx(expected, rel=1e-9)


def test_another_sparse_argument_is_made_dense(monkeypatch):
    def model(first, second):
        by_counts(np.hstack([first, second]))

    monkeypatch.setattr(whole_matrix, "_MOST_DENSE_CELLS", 5 * DOCUMENTS)
    assert "sum of products" in repr(
        em.explain(model, sparse.csr_array(COUNTS[:, 5:]), sparse.csr_array(COUNTS[:, :5]))
    )


def test_a_site_for_each_document_refuses_new_ones():
    def model(counts):
        by_counts(counts, of_topics=sample("evenness", dist.Gamma(20.0, 200.0).expand([len(counts), 1]).to_event(2)))

    fit = em.VBEM(model, num_starts=1).run(KEY, COUNTS)
    for new in PURE, COUNTS[::-1]:
        with pytest.raises(em.UnsupportedModel, match="'evenness' has a value for each fitted document"):
            fit.log_likelihood(new)


def test_an_exposure_from_a_summary_of_the_documents_is_warned_of():
    counts = COUNTS * (1 + np.arange(DOCUMENTS)[:, None] // 30)
    fit = em.VBEM(lambda x: poisson_factors(x, x.sum(1) / x.sum(1).mean()), num_starts=1).run(KEY, counts)
    with pytest.warns(UserWarning, match="'counts' uses a summary"):
        fit.update(PURE)


@pytest.mark.usefixtures("all_are_large")
def test_a_bad_count_beyond_the_excerpt_is_named():
    counts = COUNTS.astype(float)
    counts[41, :2] += [0.5, -counts[41, 1]]
    counts[41, counts[41].argmax()] += COUNTS[41].sum() - counts[41].sum()
    with pytest.raises(em.DataError, match=r"Row 41 of site 'counts' has the value \d+.5"):
        ONCE.run(KEY, sparse.csr_array(counts), TOPICS)


def test_new_documents_get_the_blends_that_scikit_learn_finds(fit):
    peer = LatentDirichletAllocation(TOPICS, doc_topic_prior=0.1, max_iter=1, mean_change_tol=1e-8).fit(COUNTS)
    peer.exp_dirichlet_component_ = fit.params["topics"]
    blends, _ = fit.latent_moments(PURE, TOPICS)["proportions"]
    np.testing.assert_allclose(blends, peer.transform(PURE), atol=2e-3)
    np.testing.assert_allclose(fit.latent_moments(PURE[:1], TOPICS)["proportions"][0], blends[:1])
    assert fit.log_likelihood(0 * PURE[:1], TOPICS) == pytest.approx([0])


def test_tokens_are_of_the_fitted_documents_only_if_there_are_as_many():
    fit = em.VBEM(by_assignment, num_starts=1).run(KEY, DOCUMENT, WORD)
    np.testing.assert_allclose(fit.log_likelihood(DOCUMENT[::7], WORD[::7]), fit.log_likelihood()[::7])
    assert fit.for_groups("new").log_likelihood(DOCUMENT, WORD).shape == (DOCUMENTS,)
    new = tuple(each.repeat(PURE.ravel()) for each in np.indices(PURE.shape).reshape(2, -1))
    assert sorted(fit.latent_moments(*new)["blend"][0].argmax(1)) == list(range(TOPICS))
    with pytest.warns(UserWarning, match="takes them for new ones"):
        assert fit.log_likelihood(*new).shape == (TOPICS,)
    fit = fit.for_groups("new")
    assert fit.assignments(*new)["z"].shape == new[0].shape

    def num_counted(fit):
        return fit.posterior["topics"].concentration.sum() - 0.05 * TOPICS * WORDS

    assert num_counted(fit.update(*new)) == pytest.approx(len(WORD) + PURE.sum())
    assert num_counted(fit.for_groups("fitted").update(DOCUMENT, WORD)) == pytest.approx(2 * len(WORD))


@pytest.mark.parametrize("method", [em.VBEM, lambda model, **options: em.EM(model, prior=False, **options)])
def test_batches_and_updates_find_the_topics(method, tmp_path):
    counts, truth = simulated(600, WORDS, TOPICS, 50)
    whole = method(topic_model, num_starts=1).run(KEY, counts, TOPICS)
    by_batch = method(topic_model, num_starts=1, batch_size=64).run(KEY, counts, TOPICS)
    assert worst_distance(by_batch.params["topics"], whole.params["topics"]) < 0.01
    first = method(topic_model).run(KEY, counts[:200], TOPICS)
    first.update(counts[200:400], TOPICS).save(tmp_path / "fit.nc")
    last = em.load(tmp_path / "fit.nc", topic_model).update(counts[400:], TOPICS)
    assert worst_distance(last.params["topics"], truth) < worst_distance(first.params["topics"], truth)
    assert last.objective == pytest.approx(whole.objective, rel=0.02)


def test_select_finds_the_number_of_topics():
    counts, _ = simulated(200, WORDS, 3, 50)
    for method in ONCE, em.EM(topic_model, num_starts=1):
        assert em.select(method, KEY, counts, grid={"num_topics": [1, 2, 3, 5]}).best_kwargs == {"num_topics": 3}


def test_a_frames_columns_name_the_words(fit):
    assert fit.summary().index[1] == "topics[0, w1]"
    exported = fit.to_arviz(num_samples=4)
    assert list(exported.posterior["word"].values) == NAMES
    assert exported.log_likelihood["counts"].shape == (1, 4, DOCUMENTS)
    assert (exported.posterior_predictive["counts"].sum("word") == COUNTS.sum(1)).all()
    leading = {text.get_text().partition(",")[0] for text in fit.plot(ax=Figure().subplots()).texts}
    assert leading == {NAMES[column] for column in fit.params["topics"].argmax(1)}
    shuffled = pd.DataFrame(COUNTS, columns=NAMES)[NAMES[::-1]]
    np.testing.assert_allclose(fit.log_likelihood(shuffled, TOPICS), fit.log_likelihood())
    own = em.VBEM(by_counts, num_starts=1).run(KEY, pd.DataFrame(COUNTS, columns=NAMES))
    assert own.summary().index[1] == "topics[0, w1]"


def test_genotypes_are_drawn_as_blends():
    fit = em.VBEM(ancestry, num_starts=1).run(KEY, RNG.binomial(2, 0.4, (30, 20)))
    assert len(fit.plot(ax=Figure().subplots()).collections) == TOPICS


def test_the_estimator_transforms_to_blends(fit):
    mixture = Mixture(TOPICS, model=topic_model, random_state=0)
    blends = mixture.fit_transform(sparse.csr_array(COUNTS))
    assert worst_distance(blends.T, fit.latent_moments()["proportions"][0].T) < 0.5
    np.testing.assert_array_equal(mixture.predict(COUNTS), blends.argmax(1))


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda fit: em.NUTS(topic_model).run(KEY, COUNTS, TOPICS), "NUTS needs each row's density.*'proportions'"),
        (lambda fit: em.EM(topic_model, hard=True).run(KEY, COUNTS, TOPICS), "hard=True needs each row's density"),
        (lambda fit: em.EM(topic_model).run(KEY, COUNTS, TOPICS).bootstrap(KEY), "bootstrap needs 'proportions'"),
        (lambda fit: em.Gibbs(topic_model).run(KEY, da.from_array(COUNTS), TOPICS), "Gibbs needs the rows.*in memory"),
        (lambda fit: fit.residuals(), "residuals would have to average 'counts'"),
        (lambda fit: fit.for_groups("fitted").log_likelihood(PURE, TOPICS), "each row of 'counts' is a new document"),
    ],
)
def test_what_needs_more_than_a_bound_is_refused_by_name(job, message, fit):
    with pytest.raises(em.UnsupportedModel, match=message):
        job(fit)


def test_a_prior_from_a_summary_of_the_documents_is_warned_of():
    def model(counts):
        by_counts(counts, of_topics=5 / len(counts))

    with pytest.warns(UserWarning, match="'blend' uses a summary"):
        em.VBEM(model, num_starts=1).run(KEY, COUNTS).log_likelihood(PURE)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(chains disagree|independent ones|LOO may flatter)")
def test_fits_are_compared_under_one_set_of_labels(fit, tmp_path):
    sampled = em.Gibbs(topic_model, num_warmup=100, num_samples=200, num_chains=2).run(KEY, COUNTS, TOPICS)
    shuffled = em.VBEM(topic_model, init_params={"topics": fit.params["topics"][::-1]}).run(KEY, COUNTS, TOPICS)
    fits = {"Gibbs": sampled, "VBEM": fit, "shuffled": shuffled, "refined": fit.refine(KEY, num_samples=400)}
    table = em.compare(fits)
    assert table["max_mean_error"].max() < 6
    assert (table["elpd"] < [each.log_likelihood().sum() for each in fits.values()]).all()
    assert "By a bound" in em.report(fits, tmp_path / "report.html").read_text()
    sampled.save(tmp_path / "fit.nc")
    blends, _ = em.load(tmp_path / "fit.nc", topic_model).latent_moments()["proportions"]
    np.testing.assert_allclose(
        blends, sampled.to_arviz(pointwise=False).posterior["proportions"].mean(("chain", "draw"))
    )
