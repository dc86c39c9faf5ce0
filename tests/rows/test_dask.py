"""A fit to Dask data is the fit to the same rows in memory."""

import sys

import dask.array as da
import dask.dataframe as dd
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from numpyro import handlers, plate, sample
from reference import KEY

import ppl_em as em
from ppl_em import models
from ppl_em.models import gaussian_mixture, poisson_mixture
from ppl_em.rows.dask_rows import Stream

SOURCE = np.random.default_rng(0)
ROWS = 40_000
# Sorted, so that no chunk is like the whole.
X = SOURCE.normal(size=(ROWS, 2)) + np.repeat([[0, 0], [3, 1]], [15_000, 25_000], 0)
CHUNKS = (9000, 0, 1, 20_999, 10_000)
START = {"weights": [0.5, 0.5], "means": [[-1, 0], [2, 2]], "covariances": np.eye(2)}


def chunked(array):
    return da.from_array(array, (CHUNKS, *array.shape[1:]))


def assert_same(lazy, plain):
    assert lazy.objective == pytest.approx(plain.objective, rel=1e-12)
    for name, value in plain.params.items():
        np.testing.assert_allclose(lazy.params[name], value, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_a_cluster_gives_the_same_fit_though_a_worker_is_killed(monkeypatch):
    method = em.EM(gaussian_mixture, init_params=START)
    plain, total, passes = method.run(KEY, X, 2), Stream.total, []
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:

        def kill_during_the_third(stream, *args):
            passes.append(set(client.run(lambda: None)) if len(passes) < 3 else None)
            if len(passes) == 3:
                cluster.workers[0].process.process._process.kill()
            return total(stream, *args)

        monkeypatch.setattr(Stream, "total", kill_during_the_third)
        assert_same(method.run(KEY, chunked(X), 2), plain)
        assert len(passes[0]) == 2
        assert passes[0] != set(client.run(lambda: None))


def test_a_frame_on_disk_is_fitted_scored_lazily_and_saved(tmp_path):
    frame = pd.DataFrame(X, columns=["a", "b"])
    dd.from_pandas(frame, 3).to_parquet(tmp_path / "rows")
    method = em.VBEM(gaussian_mixture, num_starts=2)
    lazy, plain = method.run(KEY, dd.read_parquet(tmp_path / "rows"), 2), method.run(KEY, frame, 2)
    assert_same(lazy, plain)
    assert isinstance(lazy.responsibilities(), da.Array)
    np.testing.assert_allclose(lazy.responsibilities().compute(), plain.responsibilities(), atol=1e-9)
    lazy.save(tmp_path / "fit.nc")
    opened = em.load(tmp_path / "fit.nc", gaussian_mixture)
    assert_same(opened.update(frame[:300], 2), plain.update(frame[:300], 2))
    with pytest.raises(em.DataError, match="without its rows"):
        opened.log_likelihood()


def test_zarr_and_a_memory_mapped_file(tmp_path):
    da.from_array(X, (15_000, 1)).to_zarr(tmp_path / "rows.zarr")
    np.save(tmp_path / "rows.npy", X)
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    method = em.EM(gaussian_mixture, init_params=START)
    plain = method.run(KEY, X, 2)
    for x in (da.from_zarr(tmp_path / "rows.zarr"), da.from_array(mapped, (15_000, 2), name=False)):
        assert_same(method.run(KEY, x, 2), plain)


@pytest.mark.parametrize(
    ("model", "args"),
    [
        (models.latent_class, (np.digitize(X, [0, 2]), 2)),
        (models.dirichlet_process_mixture, (X, 3, "spherical")),
        (models.regression_mixture, (X[:, :1], X[:, 1], 2)),
        (models.kmeans, (X, 5)),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_the_shipped_programs_work_as_they_are(model, args):
    method = em.EM(model, hard=model is models.kmeans, num_starts=1, tol=0, max_steps=4)
    lazy = [chunked(each) if isinstance(each, np.ndarray) else each for each in args]
    assert_same(method.run(KEY, *lazy), method.run(KEY, *args))


@pytest.mark.slow
def test_missing_cells_frequencies_and_exposures():
    counts = SOURCE.poisson(np.exp(X / 2)).astype(float)
    counts[[17, 39_000], :], counts[20_000, 0] = np.nan, np.nan
    exposure, frequencies = SOURCE.uniform(1, 2, ROWS), SOURCE.integers(1, 4, ROWS)
    method = em.EM(poisson_mixture, num_starts=1, tol=0, max_steps=5)
    lazy = method.run(KEY, chunked(counts), 2, chunked(exposure), frequencies)
    plain = method.run(KEY, counts, 2, exposure, frequencies)
    assert_same(lazy, plain)
    assert (lazy.bic, lazy.num_missing) == pytest.approx((plain.bic, plain.num_missing), rel=1e-12)


def regression(x, group, y, centre=lambda y: y.mean()):
    level = sample("level", dist.Normal(centre(y), y.std()).expand([3]))
    slope = sample("slope", dist.Normal(0.0, np.cov(x.T)[0, 0] * 1e-3))
    with plate("n", len(y)), handlers.scale(scale=2.0):
        sample("y", dist.Normal(level[group] + slope * jnp.tanh(x[:, 0] - x.mean(0)[0]), 1.0), obs=y)


def regression_data():
    group = (X[:, 0] > 1).astype(int)
    group[31_234] = 2  # No random sample would find it.
    return X, group, X[:, 1]


def test_rare_groups_computed_covariates_and_priors_from_the_whole_data():
    data = regression_data()
    assert_same(em.EM(regression).run(KEY, *map(chunked, data)), em.EM(regression).run(KEY, *data))


def test_a_cast_that_loses_digits_is_made_in_every_chunk():
    def model(x, y):
        sample("y", dist.Normal(sample("slope", dist.Normal()) * jnp.asarray(x).astype(int), 1.0), obs=y)

    x, y = X.T
    assert_same(em.EM(model).run(KEY, chunked(x), chunked(y)), em.EM(model).run(KEY, x, y))


@pytest.mark.parametrize("centre", [jnp.mean, len, lambda y: np.asarray(y).max(), lambda y: np.percentile(y, 50)])
def test_a_summary_that_would_be_a_samples_is_refused(centre):
    with pytest.raises(em.DataError, match="Dask data"):
        em.explain(regression, *map(chunked, regression_data()), centre)


@pytest.mark.parametrize("rows", [lambda x: x[x[:, 0] > 0], lambda x: np.asarray(x)[1:], lambda x: np.asarray(x) ** 3])
def test_rows_that_would_be_a_samples_are_refused(rows):
    with pytest.raises(em.DataError, match="Dask data"):
        em.explain(lambda x: sample("x", dist.Normal(sample("mu", dist.Normal())), obs=rows(x)[:, 0]), chunked(X))


def test_a_bad_value_is_located_among_all_the_rows():
    counts = np.where(np.arange(ROWS) == 33_333, 2.5, 1.0)
    with pytest.raises(em.DataError, match=r"2.5 at index \(33333, 0\)"):
        em.explain(poisson_mixture, chunked(counts), 2)


def slope_through_zero(u, y):
    sample("y", dist.Normal(sample("slope", dist.Normal(0.0, 10.0)) * u, 1.0), obs=y)


def test_columns_of_one_merged_frame_stay_paired():
    rng = np.random.default_rng(0)
    left = pd.DataFrame({"id": rng.permutation(20_000), "u": rng.normal(size=20_000)}).eval("y = 3 * u")
    merged = dd.from_pandas(left, npartitions=8).merge(dd.from_pandas(left[["id"]], npartitions=8), on="id")
    assert em.EM(slope_through_zero).run(KEY, merged.u, merged.y).params["slope"] == pytest.approx(3, abs=1e-4)


def test_masked_chunks_keep_their_mask():
    u = np.linspace(-1, 1, 20_000)
    y = np.ma.masked_equal(np.where(np.arange(20_000) % 7, 3 * u, -999), -999)
    fit = em.EM(slope_through_zero).run(KEY, da.from_array(u, 5000), da.from_array(y, 5000))
    assert (fit.params["slope"], fit.num_missing) == pytest.approx((3, y.mask.sum()), abs=1e-4)


def test_without_the_extra_the_error_names_it(monkeypatch):
    u = da.ones(10)
    monkeypatch.setitem(sys.modules, "flatbuffers", None)
    with pytest.raises(ImportError, match=r"ppl-em\[dask\]"):
        em.EM(slope_through_zero).run(KEY, u, u)
