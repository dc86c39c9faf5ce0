"""The short cuts that a fit takes on large data, against scikit-learn and NumPy."""

import functools

import dask.array as da
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import unoptimized
from numpyro import plate, sample
from reference import KEY, assert_never_falls, log_joint
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import ppl_em as em
from ppl_em import models
from ppl_em.backend import vectorized
from ppl_em.rows import shards
from ppl_em.rows.subsets import standard_sample
from ppl_em.updates import e_step

RNG = np.random.default_rng(0)
CENTRES = RNG.normal(size=(4, 8))
LABELS = RNG.integers(4, size=24_000)
NOISE = RNG.normal(size=(24_000, 8)) @ (np.eye(8) + 0.2 * RNG.normal(size=(8, 8)))
X = 100 + CENTRES[LABELS] + NOISE
TIED_START = {"weights": np.full(4, 0.25), "means": X[:4], "covariance": np.eye(8)}


@pytest.fixture
def poolings(monkeypatch):
    """One entry for each time that a shard's squares are summed."""
    calls, original = [], e_step.sum_squares
    spy = functools.wraps(original)(lambda *arguments: calls.append(1) or original(*arguments))
    monkeypatch.setattr(e_step, "sum_squares", spy)
    return calls


def test_exp_and_log_are_right_to_rounding():
    x = np.concatenate([-np.geomspace(1e-300, 708, 5000), -708 * RNG.random(5000), [0.0]])
    with jax.enable_x64():
        exp, log = jax.jit(vectorized.exp), jax.jit(vectorized.log)
        np.testing.assert_allclose(exp(x), np.exp(x), rtol=6e-16)
        np.testing.assert_allclose(log(np.exp(-x)), np.log(np.exp(-x)), rtol=6e-16)
        np.testing.assert_array_equal(exp(np.array([-np.inf, -1e300, -800.0, np.nan])), [0, 0, 0, np.nan])


@pytest.mark.parametrize("cores", [1, 2, 7, 64])
def test_every_layout_holds_each_row_once(cores, monkeypatch):
    monkeypatch.setattr(shards, "num_cores", lambda: cores)
    rng = np.random.default_rng(cores)
    for rows, width in (10 ** rng.uniform(0, 5, (60, 2))).astype(int).tolist():
        whole, fewer = shards.Layout.of(rows, width), int(rng.integers(rows)) + 1
        batches = shards.Layout.of_batches(rows, int(rng.integers(rows // 50, 2 * rows)) + 1)
        for layout, count in [(whole, rows), (whole.for_sample(fewer, width), fewer), (batches, rows)]:
            with jax.enable_x64():
                held = shards.Shards.of({"row": np.arange(count)}, np.ones(count), layout).parts
            used = [(np.asarray(s.columns["row"]), np.asarray(s.weight) > 0, int(s.num_tiles)) for s in held]
            found = np.concatenate([row[:blocks][real[:blocks]] for row, real, blocks in used])
            np.testing.assert_array_equal(found, np.arange(count))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("x", [X, da.from_array(X, chunks=((9_000, 15_000), 8))], ids=["memory", "dask"])
def test_a_tied_covariance_takes_the_steps_of_scikit_learn(x, poolings):
    method = em.EM(models.gaussian_mixture, prior=False, init_params=TIED_START, tol=0, max_steps=6)
    fit = method.run(KEY, x, 4, "tied")
    start = {"weights_init": TIED_START["weights"], "means_init": X[:4], "precisions_init": np.eye(8)}
    peer = GaussianMixture(4, covariance_type="tied", reg_covar=0, tol=0, max_iter=len(fit.history), **start).fit(X)
    assert poolings
    np.testing.assert_allclose(fit.params["means"], peer.means_, rtol=1e-11)
    np.testing.assert_allclose(fit.params["covariance"], peer.covariances_, atol=1e-8)
    assert fit.objective == pytest.approx(peer.score_samples(X).sum(), rel=1e-10)


def test_squares_are_summed_once_however_many_the_steps(poolings):
    counts = []
    for steps in (3, 12):
        em.EM(models.gaussian_mixture, init_params=TIED_START, tol=0, max_steps=steps).run(KEY, X, 4, "tied")
        counts.append(len(poolings) - sum(counts))
    assert counts[0] == counts[1] > 0


def test_pooling_gives_way_when_clusters_are_too_far_apart_for_one_origin():
    x = 1e7 * CENTRES[LABELS] + NOISE
    start = TIED_START | {"means": 1e7 * CENTRES}
    fit = em.EM(models.gaussian_mixture, prior=False, init_params=start).run(KEY, x, 4, "tied")
    residuals = x - np.stack([x[k == LABELS].mean(0) for k in range(4)])[LABELS]
    np.testing.assert_allclose(fit.params["covariance"], residuals.T @ residuals / len(x), atol=1e-7)
    assert fit.num_steps < 5  # In closed form.


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array], ids=["memory", "dask"])
def test_an_outlier_that_the_sample_missed_gets_a_component(wrap):
    x = np.tile(8 * CENTRES[LABELS] + NOISE, (2, 1))
    x[np.setdiff1d(np.arange(len(x)), standard_sample(len(x)))[0], 0] = 9999
    fit = em.EM(models.gaussian_mixture, prior=False).run(KEY, wrap(x), 5, "tied")
    assert fit.params["weights"].min() == pytest.approx(1 / len(x))
    np.testing.assert_allclose(fit.params["covariance"], np.cov(NOISE.T), atol=0.01)


def test_one_huge_cell_leaves_kmeans_its_other_clusters_or_is_refused():
    x = 8 * CENTRES[LABELS[:300]] + NOISE[:300]
    method, huge = em.EM(models.kmeans, hard=True), np.eye(1, x.size).reshape(x.shape)
    labels = method.run(KEY, x + 1e13 * huge, 5).responsibilities().argmax(1)
    assert adjusted_rand_score(labels[1:], LABELS[1:300]) == 1
    with pytest.raises(em.FitError, match="so far out"):
        method.run(KEY, x + 1e20 * huge, 5)


def test_vbem_batches_and_updates_are_the_same_without_pooling(monkeypatch, poolings):
    def fitted():
        method = em.VBEM(models.gaussian_mixture, init_params=TIED_START, tol=0, max_steps=4, batch_size=12_000)
        return method.run(KEY, X, 4, "tied").update(X[::-1], 4, "tied")

    pooled, count = fitted(), len(poolings)
    monkeypatch.setattr(e_step, "_POOLED_CELLS", np.inf)
    plain = fitted()
    assert len(poolings) == count > 0
    assert pooled.objective == pytest.approx(plain.objective, rel=1e-11)
    np.testing.assert_allclose(pooled.params["covariance"], plain.params["covariance"], atol=1e-9)


def test_one_site_pools_beside_another_that_cannot(poolings):
    def model(x, y):
        noise = sample("noise", dist.HalfNormal(np.full(8, 3.0)).to_event(1))
        with plate("k", 4):
            means = sample("means", dist.Normal(np.full(8, 100.0), 5.0).to_event(1))
            scales = sample("scales", dist.HalfNormal(3.0))
        with plate("n", len(x)):
            z = sample("z", dist.Categorical(np.full(4, 0.25)))
            sample("y", dist.Normal(0.0, scales[z]), obs=y)
            sample("x", dist.Normal(means[z], noise).to_event(1), obs=x)

    args = X, RNG.normal(size=len(X)) * (1 + LABELS)
    fit = em.EM(model, num_starts=1).run(KEY, *args)
    with jax.enable_x64():
        value, slopes = unoptimized.jit(jax.value_and_grad(lambda params: log_joint(model, args, params)))(fit.params)
    assert poolings
    assert fit.objective == pytest.approx(float(value), rel=1e-11)
    assert max(np.abs(slope).max() for slope in slopes.values()) < 1e-4 * len(X)
    assert_never_falls(fit.history)


@pytest.mark.parametrize("size", [4, 70])
def test_kmeans_takes_the_steps_of_lloyd_with_frequencies(size, poolings):
    frequencies = RNG.integers(1, 4, len(X))
    start = {"means": X[:size], "variance": 1.0}
    fit = em.EM(models.kmeans, hard=True, init_params=start, tol=0, max_steps=5).run(KEY, X, size, frequencies)
    peer = KMeans(size, init=X[:size], max_iter=len(fit.history), tol=0).fit(X, sample_weight=frequencies)
    assert poolings
    np.testing.assert_allclose(fit.params["means"], peer.cluster_centers_, rtol=1e-11)


def test_hard_em_starts_a_second_table_whose_rows_have_no_labels():
    def model(x, y):
        for name, values in (("x", x), ("y", y)):
            means = sample(f"{name}_means", dist.Normal(np.zeros(2), 100.0).to_event(1))
            with plate(f"{name}_rows", len(values)):
                sample(name, dist.Normal(means[sample(f"{name}_z", dist.Bernoulli(0.5))], 1.0), obs=values)

    x, y = RNG.normal(size=200) + np.repeat([-6, 6], 100), RNG.normal(size=60) + np.repeat([20, 40], 30)
    fit = em.EM(model, hard=True, prior=False).run(KEY, x, y)
    np.testing.assert_allclose(np.sort(fit.params["y_means"]), y.reshape(2, -1).mean(1))
    expected = sum(stats.norm.logpdf(v.reshape(2, -1).T - v.reshape(2, -1).mean(1)).sum() for v in (x, y))
    assert fit.objective == pytest.approx(expected + 260 * np.log(0.5))
