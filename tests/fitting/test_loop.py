"""The options of the one loop, against scikit-learn where it has the same one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from reference import FAITHFUL, KEY, assert_never_falls
from scipy.stats import poisson
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

import ppl_em as em
from ppl_em.fitting.history import History
from ppl_em.models import gaussian_mixture, poisson_mixture


def likelihood_fit(x, num_components, covariance="full", key=KEY, **options):
    return em.EM(gaussian_mixture, prior=False, **options).run(key, x, num_components, covariance)


@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
def test_maximum_likelihood_equals_scikit_learn(covariance):
    fit = likelihood_fit(FAITHFUL, 2, covariance)
    peer = GaussianMixture(2, covariance_type=covariance, tol=1e-12, reg_covar=0, random_state=0).fit(FAITHFUL)
    np.testing.assert_allclose(fit.log_likelihood(), peer.score_samples(FAITHFUL), atol=1e-3)
    assert (fit.bic, fit.aic) == pytest.approx((peer.bic(FAITHFUL), peer.aic(FAITHFUL)), abs=1e-4)


def test_vbem_equals_scikit_learn():
    def normal_wishart(x):
        weights = sample("weights", dist.Dirichlet(jnp.ones(2)))
        with plate("k", 2):
            covariances = sample("covariances", dist.InverseWishart(4.0, jnp.diag(FAITHFUL.var(0) / 4)))
            means = sample("means", dist.MultivariateNormal(FAITHFUL.mean(0), covariances / 0.01))
        with plate("n", len(x)):
            z = sample("z", dist.Categorical(weights))
            sample("x", dist.MultivariateNormal(means[z], covariances[z]), obs=x)

    fit = em.VBEM(normal_wishart, tol=1e-13).run(KEY, FAITHFUL)
    priors = {"weight_concentration_prior": 1, "mean_precision_prior": 0.01, "degrees_of_freedom_prior": 4}
    priors |= {
        "weight_concentration_prior_type": "dirichlet_distribution",
        "covariance_prior": np.diag(FAITHFUL.var(0) / 4),
    }
    peer = BayesianGaussianMixture(n_components=2, reg_covar=0, tol=1e-12, random_state=0, **priors).fit(FAITHFUL)
    ours, theirs, new = np.argsort(fit.params["weights"]), np.argsort(peer.weights_), np.array([[3.0, 66.0]])
    np.testing.assert_allclose(fit.params["means"][ours], peer.means_[theirs], rtol=1e-6)
    np.testing.assert_allclose(fit.responsibilities(new)[:, ours], peer.predict_proba(new)[:, theirs], rtol=1e-4)


@pytest.mark.parametrize("rows", [272, 70_001])
def test_with_no_tolerance_each_step_is_a_textbook_one(rows):
    x = np.resize(FAITHFUL, (rows, 2))
    start = {"weights": [0.3, 0.7], "means": [[2.5, 60], [3.5, 70]], "covariances": np.diag([1.0, 100.0])}
    fit = likelihood_fit(x, 2, tol=0, max_steps=5, init_params=start)
    precisions = np.linalg.inv([start["covariances"]] * 2)
    peer = GaussianMixture(
        2,
        tol=0,
        max_iter=5,
        reg_covar=0,
        weights_init=start["weights"],
        means_init=start["means"],
        precisions_init=precisions,
    )
    with pytest.warns(ConvergenceWarning):
        peer.fit(x)
    assert (fit.num_steps, len(fit.history), fit.converged) == (5, 5, False)
    np.testing.assert_allclose(fit.params["covariances"], peer.covariances_, rtol=1e-9)
    np.testing.assert_allclose(fit.responsibilities(), peer.predict_proba(x), atol=1e-9)


def test_some_starting_values_decide_the_labels():
    for means in ([[2, 55], [4, 80]], [[4, 80], [2, 55]]):
        fit = likelihood_fit(FAITHFUL, 2, init_params={"means": means}, num_starts=1)
        np.testing.assert_allclose(fit.params["means"], means, rtol=0.1)


def test_the_same_key_gives_the_same_fit():
    first, again, other = (
        likelihood_fit(FAITHFUL, 2, key=k, num_starts=3) for k in (KEY, jax.random.PRNGKey(0), jax.random.key(5))
    )
    np.testing.assert_array_equal(first.history, again.history)
    np.testing.assert_array_equal(first.get_samples(KEY, 5)["means"], again.get_samples(KEY, 5)["means"])
    assert first.history.tolist() != other.history.tolist()


def test_the_step_limit_warns_at_the_callers_line():
    with pytest.warns(em.ConvergenceWarning, match="max_steps=2") as caught:
        fit = likelihood_fit(FAITHFUL, 2, max_steps=2)
    assert (fit.converged, fit.num_steps, caught[0].filename) == (False, 2, __file__)


def test_slow_convergence_is_followed_to_its_end():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(0, 1, 10_000), rng.normal(1.5, 1, 30_000)])
    fit = likelihood_fit(y, 2, "diag", num_starts=1)
    onwards = likelihood_fit(y, 2, "diag", init_params=fit.params, tol=0, max_steps=1000)
    assert onwards.objective - fit.objective < 10 * 1e-8 * len(y)
    assert_never_falls(fit.history)


def test_a_second_fit_on_other_data_compiles_nothing():
    compiled = []

    def listen(event, *_, **__):  # Unlike JAX's log of compilations, a listener hears every thread.
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    likelihood_fit(FAITHFUL, 2)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        likelihood_fit(FAITHFUL[::-1] * 1.7 + 0.3, 2)
        assert not compiled
        jax.jit(lambda x: x + 1)(0.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("last", [255.0, 256.0])
def test_large_columns_of_small_counts_are_summed_exactly(last):
    x = np.random.default_rng(0).poisson(3.0, (20_000, 200)).astype(float)
    x[-1, -1] = last  # A byte holds the one, and not the other.
    fit = em.EM(poisson_mixture, prior=False, num_starts=1).run(KEY, x, 1)
    np.testing.assert_allclose(fit.params["rates"][0], x.mean(0), rtol=1e-10)
    assert fit.objective == pytest.approx(poisson.logpmf(x, x.mean(0)).sum(), rel=1e-10)


def test_narrow_clusters_far_apart_keep_their_variance():
    noise = np.random.default_rng(0).normal(size=(2, 136, 2))
    fit = likelihood_fit((noise + np.array([0, 1e8])[:, None, None]).reshape(-1, 2), 2, "diag")
    order = np.argsort(fit.params["means"][:, 0])
    np.testing.assert_allclose(fit.params["variances"][order], noise.var(1), rtol=1e-7)


def test_collapse_is_named():
    with pytest.raises(em.FitError, match=r"collapsed.*'covariances'.*prior"):
        likelihood_fit(np.repeat([[1.0, 5.0], [2.0, 3.0]], 136, 0), 2)


def sparse(y, concentration):
    w = sample("w", dist.Dirichlet(concentration * jnp.ones(6)))
    with plate("k", 6):
        mu = sample("mu", dist.Normal(0.0, 10.0))
    with plate("n", len(y)):
        sample("y", dist.Normal(mu[sample("z", dist.Categorical(w))], 1.0), obs=y)


TWO_CLUSTERS = np.random.default_rng(0).normal(size=200) * 0.8 + np.repeat([-4, 4], 100)


def test_em_empties_starved_components_and_starts_stay_comparable():
    with pytest.warns(em.ConvergenceWarning, match="'w' has no mode in 4"):
        fits = [em.EM(sparse).run(key, TWO_CLUSTERS, 0.1) for key in jax.random.split(KEY, 2)]
    for fit in fits:
        assert_never_falls(fit.history)
        np.testing.assert_allclose(np.sort(fit.params["w"]), [0, 0, 0, 0, 0.5, 0.5], atol=1e-6)
        assert abs(fit.objective - fit.log_likelihood().sum()) < 40
    assert fits[0].objective == pytest.approx(fits[1].objective)
    draws, live = fit.get_samples(KEY, 4000), fit.params["w"] > 0.1
    assert draws["w"][:, ~live].max() < 1e-100
    np.testing.assert_allclose(draws["w"][:, live].std(0), (0.25 / 200) ** 0.5, rtol=0.05)
    np.testing.assert_allclose(draws["mu"].std(0), np.where(live, 100**-0.5, 10), rtol=0.05)


def test_vbem_prunes_spare_components_and_its_draws_stay_finite():
    fit = em.VBEM(sparse).run(KEY, TWO_CLUSTERS, 1e-5)
    assert (fit.responsibilities().sum(0) > 1e-3).sum() == 2
    draws = fit.get_samples(KEY, 1000)
    assert np.isfinite(np.log(draws["w"])).all()
    np.testing.assert_allclose(draws["w"].sum(1), 1)
    assert np.isfinite(fit.log_likelihood()).all()


def test_a_history_is_unchanged_by_the_runs_that_go_on_from_it():
    shared = History().then(1.0)
    first, second = shared.then(2.0), shared.then(3.0)
    assert [list(each) for each in (shared, first.then(4.0), second)] == [[1.0], [1.0, 2.0, 4.0], [1.0, 3.0]]
    assert (shared.latest, first.last(5)) == (1.0, [1.0, 2.0])
