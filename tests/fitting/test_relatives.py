"""The relatives of EM, against scikit-learn and exact results."""

import gc
import itertools
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import unoptimized
from jax.scipy.special import gammaln
from numpyro import param, plate, sample
from numpyro.distributions import constraints
from reference import FAITHFUL, KEY, assert_never_falls, simulated
from scipy import special, stats
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.linear_model import BayesianRidge

import ppl_em as em
from ppl_em import models
from ppl_em.families.natural import natural_parameter

RNG = np.random.default_rng(0)


def test_kmeans_equals_scikit_learn_and_reseeds_an_empty_cluster():
    def distortion(fit):
        return cdist(FAITHFUL, fit.params["means"], "sqeuclidean").min(1).sum()

    fit = em.EM(models.kmeans, hard=True).run(KEY, FAITHFUL, 3)
    assert distortion(fit) <= KMeans(3, n_init=10, random_state=0).fit(FAITHFUL).inertia_ * (1 + 1e-12)
    np.testing.assert_array_equal(fit.responsibilities(), np.eye(3)[cdist(FAITHFUL, fit.params["means"]).argmin(1)])
    assert simulated(models.kmeans, fit, "x", FAITHFUL, 3)[:, 1].std() == pytest.approx(FAITHFUL[:, 1].std(), rel=0.1)

    start = {"means": [[2.0, 50.0], [3.0, 60.0], [900.0, 900.0]], "variance": 1.0}
    steps = [em.EM(models.kmeans, hard=True, init_params=start, max_steps=n, tol=0) for n in (1, 2, 3)]
    assert (np.diff([distortion(method.run(KEY, FAITHFUL, 3)) for method in steps]) <= 0).all()
    reseeded = em.EM(models.kmeans, hard=True, init_params=start).run(KEY, FAITHFUL, 3)
    assert reseeded.responsibilities().sum(0).min() > 20
    assert_never_falls(reseeded.history)


def test_hard_em_on_a_full_mixture_fits_each_component_to_its_own_rows():
    fit = em.EM(models.gaussian_mixture, hard=True, prior=False).run(KEY, FAITHFUL, 2)
    parts = [FAITHFUL[member == 1] for member in fit.responsibilities().T]
    densities = [stats.multivariate_normal(part.mean(0), np.cov(part.T, bias=True)).logpdf(part) for part in parts]
    assert fit.objective == pytest.approx(sum((each + np.log(len(each) / 272)).sum() for each in densities))


def test_kmedoids_finds_the_best_medoids_under_any_dissimilarity():
    matrix = RNG.exponential(size=(25, 25)) * 1e-9
    fit = em.EM(models.kmedoids, hard=True).run(KEY, matrix, 3)
    best = min(itertools.combinations(range(25), 3), key=lambda chosen: matrix[:, chosen].min(1).sum())
    assert sorted(fit.params["medoids"]) == list(best)
    np.testing.assert_array_equal(fit.responsibilities().argmax(1), matrix[:, fit.params["medoids"]].argmin(1))
    assert set(simulated(models.kmedoids, fit, "z", matrix, 3)) == {0, 1, 2}
    for bad, message in [(matrix[:5], "square"), (np.where(matrix > 2e-9, np.inf, matrix), "finite")]:
        with pytest.raises(em.DataError, match=message):
            em.EM(models.kmedoids, hard=True).run(KEY, bad, 3)
    with pytest.raises(em.UnsupportedModel, match=r"'medoids'.*hard=True"):
        em.VBEM(models.kmedoids).run(KEY, matrix, 3)


@pytest.mark.parametrize("method", [em.EM, em.VBEM])
def test_incremental_updates_reach_the_batch_optimum_in_fewer_passes(method):
    start = {"weights": [0.5, 0.5], "means": [[3.0, 70.0], [3.5, 72.0]], "variances": [1.0, 100.0]}

    def fit(**options):
        return method(models.gaussian_mixture, init_params=start, **options).run(KEY, FAITHFUL, 2, "diag")

    incremental = fit(batch_size=50)
    assert incremental.objective == pytest.approx(fit().objective, abs=1e-5)
    assert_never_falls(incremental.history)
    assert fit(batch_size=50, tol=0, max_steps=3).objective > fit(tol=0, max_steps=3).objective


def test_updates_on_a_conjugate_model_equal_one_fit_even_as_new_groups_arrive():
    def model(x, group, y):
        level = sample("level", dist.Normal(0.0, 5.0).expand([3]).to_event(1))
        slope, tau = sample("slope", dist.Normal(0.0, 5.0)), sample("tau", dist.Gamma(2.0, 1.0))
        sample("y", dist.Normal(level[group] + slope * x, tau**-0.5), obs=y)

    x, group = np.linspace(0, 9, 90), np.concatenate([np.resize([2, 1], 30), np.resize([0, 1, 2], 60)])
    columns = x, group, group + 0.5 * x + RNG.normal(size=90)
    fit = em.VBEM(model, tol=1e-13).run(KEY, *(c[:30] for c in columns))
    for rows in (slice(30, 60), slice(60, 90)):
        fit = fit.update(*(c[rows] for c in columns))
    whole = em.VBEM(model, tol=1e-13).run(KEY, *columns)
    assert fit.objective == pytest.approx(whole.objective, rel=1e-10)
    np.testing.assert_allclose(fit.params["level"], whole.params["level"], rtol=1e-6)


def test_a_stream_keeps_no_rows_and_its_first_priors():
    def batch(shift=0.0):
        return RNG.normal(size=(272, 2)) + np.resize([[-8.0], [8.0]], (272, 1)) + shift

    batches = [batch() for _ in range(5)]
    fit = em.EM(models.gaussian_mixture, tol=1e-14).run(KEY, batches[0], 2, "diag").update(batches[1], 2, "diag")
    held = weakref.ref(fit._program.call.args[0])
    for rows in batches[2:]:
        fit = fit.update(rows, 2, "diag")
    gc.collect()
    assert held() is None
    upper, k = np.concatenate(batches)[1::2], fit.params["means"][:, 0].argmax()
    worth = fit.params["variances"][k] / (4 * batches[0].var(0))
    mean = (upper.sum(0) + worth * batches[0].mean(0)) / (len(upper) + worth)
    np.testing.assert_allclose(fit.params["means"][k], mean, rtol=1e-12)
    spread = fit.get_samples(KEY, 4000)["means"][:, k].std(0)
    np.testing.assert_allclose(spread, np.sqrt(fit.params["variances"][k] / len(upper)), rtol=0.05)
    with pytest.raises(em.FitError, match="last batch"):
        _ = fit.bic

    for forgetting, expected in [(0.0, 10.0), (0.9, 11.9)]:
        fit = em.EM(models.kmeans, hard=True, forgetting=forgetting).run(KEY, batch(), 2)
        for shift in range(1, 5):
            fit = fit.update(batch(shift), 2)
        assert fit.params["means"].mean(1).max() == pytest.approx(expected, abs=0.15)


def regression(x, y, each):
    alpha = param("alpha", jnp.ones(x.shape[1] if each else ()), constraint=constraints.positive)
    beta = param("beta", 1.0, constraint=constraints.positive)
    w = sample("w", dist.Normal(0.0, alpha**-0.5).expand([x.shape[1]]).to_event(1))
    sample("y", dist.Normal(x @ w, beta**-0.5), obs=y)


@pytest.mark.parametrize("each", [False, True])
def test_evidence_maximization(each):
    x = RNG.normal(size=(80, 12))
    y = x[:, :3] @ [2.0, -1.0, 0.5] + 0.5 * RNG.normal(size=80)
    fit = em.EM(regression, latent=["w"], tol=1e-10).run(KEY, x, y, each)
    alpha, beta = fit.params["alpha"], fit.params["beta"]

    def evidence(alpha):
        return stats.multivariate_normal(cov=x / alpha @ x.T + np.eye(80) / beta).logpdf(y)

    assert fit.objective == pytest.approx(evidence(alpha), abs=1e-6)
    np.testing.assert_allclose(
        fit.posterior["w"].covariance_matrix, np.linalg.inv(alpha * np.eye(12) + beta * x.T @ x), atol=1e-7
    )
    if each:
        assert all(evidence(alpha * factor**unit) < fit.objective + 1e-5 for unit in np.eye(12) for factor in (0.5, 2))
        assert (alpha > 1e5).sum() >= 4
    else:
        peer = BayesianRidge(alpha_1=0, alpha_2=0, lambda_1=0, lambda_2=0, fit_intercept=False, tol=1e-12).fit(x, y)
        np.testing.assert_allclose([alpha, beta], [peer.lambda_, peer.alpha_], rtol=1e-5)


# Beyond its pole at -1, this normalizer is finite again, and in places convex.
GAMMA = em.ExponentialFamily(
    statistic=lambda x: jnp.stack([jnp.log(x), x], -1),
    log_normalizer=lambda theta: gammaln(theta[..., 0] + 1) - (theta[..., 0] + 1) * jnp.log(-theta[..., 1]),
)


def own_mixture(family, phi, y):
    w = sample("w", dist.Dirichlet(jnp.ones(2)))
    with plate("k", 2):
        theta = sample("theta", family.conjugate_prior(phi, 1.0))
    with plate("n", len(y)):
        sample("y", family(theta[sample("z", dist.Categorical(w))]), obs=y)


@pytest.mark.slow
def test_a_users_own_family_matches_its_moments_and_can_be_sampled_by_nuts():
    y, phi = np.concatenate([RNG.gamma(0.3, 1, 150), RNG.gamma(200, 0.1, 150)]), np.array([1.0, 8.0])
    fit = em.EM(own_mixture, tol=1e-12).run(KEY, GAMMA, phi, y)
    shape, rate, r = fit.params["theta"][:, 0] + 1, -fit.params["theta"][:, 1], fit.responsibilities()
    moments = (phi[:, None] + np.stack([np.log(y), y]) @ r) / (1 + r.sum(0))
    np.testing.assert_allclose([special.digamma(shape) - np.log(rate), shape / rate], moments, rtol=1e-6)
    density = fit.params["w"] @ stats.gamma.pdf(y, shape[:, None], scale=1 / rate[:, None])
    np.testing.assert_allclose(fit.log_likelihood(), np.log(density), rtol=1e-9)
    sampled = em.NUTS(own_mixture, num_warmup=150, num_samples=400, num_chains=1).run(KEY, GAMMA, phi, y)
    np.testing.assert_allclose(np.sort(sampled.params["theta"], 0), np.sort(fit.params["theta"], 0), rtol=0.1)


def test_newtons_method_never_crosses_a_pole():
    shapes, rates = 10 ** RNG.uniform(-1.5, 3, (2, 2, 500))
    start, wanted = np.stack([shapes - 1, -rates], -1)
    means = np.stack([special.digamma(shapes[1]) - np.log(rates[1]), shapes[1] / rates[1]], -1)
    with jax.enable_x64():
        found = unoptimized.jit(jax.vmap(lambda m, s: natural_parameter(GAMMA.log_normalizer, m, s)))(means, start)
    np.testing.assert_allclose(np.array(found), wanted, rtol=1e-5, atol=1e-6)


def test_a_family_that_is_not_minimal_is_refused():
    categorical = em.ExponentialFamily(lambda x: jax.nn.one_hot(x, 3), lambda theta: jax.nn.logsumexp(theta, -1))
    with pytest.raises(em.UnsupportedModel, match=r"'theta' is not minimal"):
        em.EM(own_mixture).run(KEY, categorical, np.full(3, 1 / 3), np.arange(30) % 3)


def test_the_bound_and_its_gap():
    fit = em.EM(models.gaussian_mixture, prior=False).run(KEY, FAITHFUL, 2, "diag")
    q, params = RNG.dirichlet([1, 1], 272), fit.params
    log_joint = stats.norm.logpdf(FAITHFUL[:, None], params["means"], params["variances"] ** 0.5).sum(-1)
    elbo, gap = fit.decompose(q)
    assert elbo == pytest.approx((q * (log_joint + np.log(params["weights"] / q))).sum())
    assert elbo + gap == pytest.approx(fit.objective)
    assert fit.decompose(fit.responsibilities())[1] == pytest.approx(0, abs=1e-9)
    with pytest.raises(em.DataError, match="sum to 1"):
        fit.decompose(2 * q)
