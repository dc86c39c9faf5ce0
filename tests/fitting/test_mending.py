"""The search: a poor start is mended, a rare cluster is found, and the options keep their meaning."""

import dask.array as da
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from reference import KEY, assert_never_falls
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import ppl_em as em
from ppl_em import models
from ppl_em.fitting import finishing, k_means
from ppl_em.fitting.mending import Mender
from ppl_em.fitting.partitions import Partitions
from ppl_em.fitting.stepping import Step
from ppl_em.rows.subsets import standard_sample

RNG = np.random.default_rng(1)
CENTRES = 12.0 * np.array([[0, 0], [1, 0], [4, 0], [5, 0], [0, 4], [5, 4]])
LABELS = np.arange(6000) % 6
X = CENTRES[LABELS] + RNG.normal(size=(6000, 2))
COUNTS = RNG.poisson((2 + CENTRES / 4)[LABELS] ** 2).astype(float)
# Two components each span a pair of clusters, and the other two clusters are each cut in two.
TRAPPED = np.array([0, 0, 1, 1, 2, 4])[LABELS] + (LABELS >= 4) * (np.arange(6000) // 6 % 2)


def heavy_tails(x, size):
    weights = sample("weights", dist.Dirichlet(jnp.ones(size)))
    means = sample("means", dist.Normal(0.0, 100.0).expand([size, 2]).to_event(2))
    scale = sample("scale", dist.LogNormal())
    with plate("rows", len(x)):
        sample("x", dist.StudentT(8.0, means[sample("z", dist.Categorical(weights))], scale).to_event(1), obs=x)


@pytest.fixture
def trapped(monkeypatch):
    monkeypatch.setattr(Partitions, "promising", lambda *_: [TRAPPED])


@pytest.mark.usefixtures("trapped")
@pytest.mark.filterwarnings("ignore:.*degenerate")
@pytest.mark.parametrize(
    ("method", "x"),
    [
        (em.EM(models.gaussian_mixture, prior=False, num_starts=1), X),
        (em.EM(models.gaussian_mixture, prior=False, num_starts=1), da.from_array(X, chunks=3000)),
        (em.EM(models.kmeans, hard=True, num_starts=1), X),
        (em.VBEM(models.poisson_mixture, num_starts=1), COUNTS),
        (em.EM(heavy_tails, num_starts=1), X),
    ],
    ids=["EM", "Dask", "hard EM", "VBEM of counts", "no statistics"],
)
def test_a_trapped_start_is_mended(method, x, monkeypatch):
    def agreement():
        fit = method.run(KEY, x, 6)
        assert fit.num_starts == 1
        assert_never_falls(fit.history)
        return adjusted_rand_score(LABELS, np.asarray(fit.assignments()["z"]))

    assert agreement() > 0.9
    if x is X:
        monkeypatch.setattr(Mender, "__call__", lambda *_: None)
        assert agreement() < 0.7


@pytest.mark.filterwarnings("ignore:.*degenerate")
def test_given_values_are_not_mended():
    means = np.stack([X[k == TRAPPED].mean(0) for k in range(6)])
    start = {"weights": np.full(6, 1 / 6), "means": means, "covariances": np.eye(2)}
    fit = em.EM(models.gaussian_mixture, prior=False, init_params=start, tol=1e-4).run(KEY, X, 6)
    np.testing.assert_allclose(fit.params["means"], means, atol=1.5)


def test_many_rows_get_the_starts_that_are_asked_for_and_say_how_many_agree():
    fit = em.EM(models.gaussian_mixture, prior=False, num_starts=9).run(KEY, X, 6)
    assert 2 <= fit.num_agreeing_starts <= fit.num_starts == 9
    peer = GaussianMixture(6, means_init=CENTRES, tol=1e-10, reg_covar=0).fit(X)
    assert fit.objective == pytest.approx(peer.score_samples(X).sum(), abs=1e-4)


def test_a_move_that_ends_in_a_collapse_is_undone(monkeypatch):
    def collapse(self, run):
        run.after(Step(run.stepper, run.estimate._replace(objective=0.0)))
        raise finishing.Failed("planted")

    expected = em.EM(models.gaussian_mixture, prior=False, num_starts=1).run(KEY, X, 6).objective
    monkeypatch.setattr(Mender, "__call__", collapse)
    fit = em.EM(models.gaussian_mixture, prior=False, num_starts=1).run(KEY, X, 6)
    assert fit.objective == pytest.approx(expected, abs=1e-4)


MANY = np.tile(CENTRES[[0, 3, 4]], (70_000, 1)) + RNG.normal(size=(210_000, 2))


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: da.from_array(x, chunks=105_000)], ids=["memory", "dask"])
def test_a_rare_cluster_amid_the_others_is_found_though_the_sample_has_none_of_it(wrap):
    x, rare = MANY.copy(), np.setdiff1d(np.arange(len(MANY)), standard_sample(len(MANY)))[5000:5020]
    x[rare] = 7.0 + np.random.default_rng(0).normal(size=(20, 2))
    fit = em.EM(models.gaussian_mixture, prior=False).run(KEY, wrap(x), 4)
    smallest = fit.params["weights"].argmin()
    assert fit.params["weights"][smallest] * len(x) == pytest.approx(20, abs=0.5)
    np.testing.assert_allclose(fit.params["means"][smallest], x[rare].mean(0), atol=0.05)


def test_a_winner_that_is_mended_last_has_no_agreement(monkeypatch):
    method, moves = em.EM(models.gaussian_mixture, prior=False), iter([True])
    assert method.run(KEY, MANY, 3).num_agreeing_starts > 1
    monkeypatch.setattr(
        Mender, "__call__", lambda self, run: next(moves, None) and run if self.sample.num_added else None
    )
    assert method.run(KEY, MANY, 3).num_agreeing_starts == 1


def test_steps_on_a_few_rows_reach_the_optimum_of_all_in_fewer_passes(monkeypatch):
    x = MANY - np.tile(CENTRES[[0, 3, 4]], (70_000, 1)) + np.tile([[0, 0], [4, 0], [0, 4], [4, 4]], (52_500, 1))
    method = em.EM(models.gaussian_mixture, prior=False)
    fit = method.run(KEY, x, 4)
    start = {f"{name}_init": fit.params[name] for name in ("weights", "means")}
    start |= {"precisions_init": np.linalg.inv(fit.params["covariances"]), "init_params": "random"}
    peer = GaussianMixture(4, reg_covar=0, tol=1e-11, **start).fit(x)
    assert fit.objective / len(x) == pytest.approx(peer.score(x), abs=1e-10)
    monkeypatch.setattr(finishing, "converged_on_few_rows", lambda run, *_: run)
    assert 1.5 * fit.num_steps < method.run(KEY, x, 4).num_steps


def test_careful_k_means_finds_each_of_many_clusters():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        labels = rng.integers(40, size=2400)
        x = 4 * rng.normal(size=(40, 12))[labels] + rng.normal(size=(2400, 12))
        centres = k_means.careful(rng, x, np.ones(2400), 40)
        assert adjusted_rand_score(labels, k_means.nearest(x, centres)) > 0.999


@pytest.mark.parametrize("others", [0, 1])
def test_frequent_rows_are_not_lost_to_the_sample(others):
    x, frequencies = MANY.copy(), np.where(np.arange(len(MANY)) % 3, others, 0)
    frequent = np.setdiff1d(np.arange(0, len(MANY), 3), standard_sample(len(MANY)))[:30]
    x[frequent] += np.repeat([[0, 0], [10, 10]], 15, 0)
    frequencies[frequent] = 5000
    size = 2 + 2 * others
    fit = em.EM(models.gaussian_mixture, prior=False).run(KEY, x, size, frequencies=frequencies)
    for cluster in np.split(x[frequent], 2):
        assert np.abs(fit.params["means"] - cluster.mean(0)).max(1).min() < 1e-6
