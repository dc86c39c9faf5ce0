"""Missing cells, known labels and row frequencies, against densities worked out row by row with SciPy."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, plate, sample
from reference import FAITHFUL, KEY, assert_never_falls
from scipy import stats
from scipy.special import logsumexp, softmax

import ppl_em as em
from ppl_em.models import gaussian_mixture, latent_class, regression_mixture

RNG = np.random.default_rng(0)
GAPS = np.random.default_rng(2).random(FAITHFUL.shape) < 0.2
HOLED = np.where(GAPS, np.nan, FAITHFUL)


def by_hand(x, weights, means, covariances, df=None):
    """The log joint of each row and component, and each component's conditional mean of the row."""
    log_joint, filled = np.tile(np.log(weights), (len(x), 1)), np.tile(means, (len(x), 1, 1))
    for n, k in np.ndindex(log_joint.shape):
        if (seen := ~np.isnan(x[n])).any():
            gap, block = (x[n] - means[k])[seen], covariances[k][np.ix_(seen, seen)]
            marginal = stats.multivariate_t(None, block, df) if df else stats.multivariate_normal(None, block)
            log_joint[n, k] += marginal.logpdf(gap)
            filled[n, k] += covariances[k][:, seen] @ np.linalg.solve(block, gap)
    return log_joint, filled


@pytest.mark.parametrize(("covariance", "site"), [("full", "covariances"), ("diag", "variances")])
def test_the_fit_is_a_maximum_of_the_observed_cells_likelihood(covariance, site):
    x = np.where(
        RNG.random((60, 3)) < 0.25, np.nan, RNG.normal(size=(60, 3)).cumsum(1) + np.repeat([0, 9], 30)[:, None]
    )
    x[7] = np.nan
    fit = em.EM(gaussian_mixture, prior=False, tol=1e-12, num_starts=2).run(KEY, x, 2, covariance)
    weights, means, spreads = (fit.params[name] for name in ("weights", "means", site))
    matrices = spreads if covariance == "full" else spreads[..., None] * np.eye(3)
    log_joint, filled = by_hand(x, weights, means, matrices)
    assert_never_falls(fit.history)
    assert fit.objective == pytest.approx(logsumexp(log_joint, 1).sum(), rel=1e-10)
    assert fit.num_missing == np.isnan(x).sum()
    assert fit.bic == pytest.approx(fit.num_params * np.log((~np.isnan(x)).any(1).sum()) - 2 * fit.objective)
    np.testing.assert_allclose(fit.responsibilities(), softmax(log_joint, 1), atol=1e-9)
    np.testing.assert_allclose(fit.responsibilities()[7], weights)
    np.testing.assert_allclose(fit.impute()["x"], np.einsum("nk,nkd->nd", softmax(log_joint, 1), filled))
    for _ in range(3):
        shift, twist = 1e-3 * RNG.normal(size=(2, 3)), 1e-3 * RNG.normal(size=(2, 3, 3)) * (matrices != 0)
        for sign in (1, -1):
            nearby = by_hand(x, weights, means + sign * shift, matrices + sign * (twist + twist.mT))[0]
            assert logsumexp(nearby, 1).sum() < fit.objective


def test_every_spelling_of_missing_is_the_same_and_empty_rows_change_nothing():
    method, empty = em.VBEM(gaussian_mixture, num_starts=1, tol=1e-13), GAPS.all(1)
    expected = method.run(KEY, HOLED[~empty], 2).objective
    nullable = pd.DataFrame(HOLED).astype({0: "Float64", 1: "Int64"})
    for x in (HOLED, np.ma.array(FAITHFUL, mask=GAPS), nullable, np.where(GAPS, None, FAITHFUL).tolist()):
        assert method.run(KEY, x, 2).objective == pytest.approx(expected, rel=1e-10)


def test_refined_draws_integrate_missing_cells_out():
    fit = em.VBEM(gaussian_mixture, num_starts=1).run(KEY, HOLED, 2)
    refined = fit.refine(KEY)
    assert 0 < refined.log_evidence - np.log(2) - fit.objective < 3
    # Mean-field treats an imputed cell as seen, so it is the narrower.
    assert (refined.get_samples(KEY, 4000)["means"].std(0) > fit.get_samples(KEY, 4000)["means"].std(0)).all()


def test_nuts_integrates_part_of_a_row_out():
    covariance = np.array([[1.0, 0.8], [0.8, 1.0]])

    def model(x):
        mean = sample("mean", dist.Normal(jnp.zeros(2), 1.0).to_event(1))
        with plate("n", len(x)):
            sample("x", dist.MultivariateNormal(mean, covariance), obs=x)

    x = np.random.default_rng(3).multivariate_normal([2, -1], covariance, 40)
    x[10:, 1] = np.nan
    spread = np.linalg.inv(np.eye(2) + 10 * np.linalg.inv(covariance) + np.diag([30, 0]))
    centre = spread @ (np.linalg.solve(covariance, x[:10].sum(0)) + np.array([x[10:, 0].sum(), 0]))
    draws = em.NUTS(model).run(KEY, x).get_samples(KEY, 4000)["mean"]
    np.testing.assert_allclose(draws.mean(0), centre, atol=0.02)
    np.testing.assert_allclose(np.cov(draws.T), spread, rtol=0.15)


def test_part_of_a_student_t_inside_a_mixture_distribution():
    roots = np.array([[[0.3, 0], [2, 5]], [[0.4, 0], [1, 6]]])

    def model(x):
        mu = sample("mu", dist.Normal(x.mean(0), x.std(0)).expand([2, 2]))
        components = dist.MultivariateStudentT(4.0, mu, roots)
        sample("x", dist.MixtureSameFamily(dist.Categorical(np.array([0.4, 0.6])), components), obs=jnp.sqrt(x**2))

    fit = em.EM(model, prior=False, num_starts=1).run(KEY, HOLED)
    log_joint, filled = by_hand(HOLED, [0.4, 0.6], fit.params["mu"], roots @ roots.mT, df=4)
    assert fit.objective == pytest.approx(logsumexp(log_joint, 1).sum(), rel=1e-10)
    np.testing.assert_allclose(fit.impute()["x"], np.einsum("nk,nkd->nd", softmax(log_joint, 1), filled))


def univariate(y, known=None, labels=None, seen=True):
    w = sample("w", dist.Dirichlet(jnp.full(2, 2.0)))
    mu = sample("mu", dist.Normal(3.0, 2.0).expand([2]))
    with plate("n", len(y)), handlers.mask(mask=seen):
        sample("y", dist.Normal(mu[sample("z", dist.Categorical(w), obs=labels, obs_mask=known)], 0.5), obs=y)


def test_a_mask_is_the_same_as_nan():
    masked = em.EM(univariate, tol=1e-13).run(KEY, np.where(GAPS, np.inf, FAITHFUL)[:, 0], seen=~GAPS[:, 0])
    assert masked.objective == pytest.approx(em.EM(univariate, tol=1e-13).run(KEY, HOLED[:, 0]).objective, rel=1e-10)
    np.testing.assert_allclose(masked.responsibilities()[GAPS[:, 0]] - masked.params["w"], 0, atol=1e-12)
    np.testing.assert_allclose(masked.impute()["y"][GAPS[:, 0]], masked.params["w"] @ masked.params["mu"])


@pytest.mark.parametrize("method", [em.EM, em.VBEM])
def test_known_labels_are_kept(method):
    y, known = FAITHFUL[:, 0], np.arange(272) % 30 == 0
    labels = np.where(known, y < 3, np.nan)
    fit = method(univariate, num_starts=1).run(KEY, y, known, labels)
    np.testing.assert_array_equal(fit.responsibilities()[known], np.eye(2)[labels[known].astype(int)])
    assert fit.params["mu"][0] > 4 > 2.2 > fit.params["mu"][1]
    assert fit.num_missing == 0
    if method is em.EM:
        log_joint = np.log(fit.params["w"]) + stats.norm(fit.params["mu"], 0.5).logpdf(y[:, None])
        log_joint[known] = np.where(fit.responsibilities()[known], log_joint[known], -np.inf)
        np.testing.assert_allclose(fit.log_likelihood(), logsumexp(log_joint, 1))


def test_hard_em_counts_the_whole_density_of_a_labelled_row():
    y, known = FAITHFUL[:, 0], np.arange(272) % 30 == 0
    args = y, known, np.where(known, y < 3, np.nan)
    fit = em.EM(univariate, hard=True, prior=False, num_starts=1).run(KEY, *args)
    log_joint = np.log(fit.params["w"]) + stats.norm(fit.params["mu"], 0.5).logpdf(y[:, None])
    assert fit.objective == pytest.approx((log_joint * fit.responsibilities()).sum(), rel=1e-12)


def test_a_later_batch_may_be_the_first_with_missing_cells():
    first, later = (RNG.normal(size=(40, 2)) + np.repeat([0, 50], 20)[:, None] for _ in range(2))
    later[::3, 0] = np.nan
    fit = em.EM(gaussian_mixture, prior=False, num_starts=1).run(KEY, first, 2, "diag").update(later, 2, "diag")
    rows = np.stack([first, later]).reshape(2, 2, 20, 2)
    np.testing.assert_allclose(np.sort(fit.params["means"], 0), np.nanmean(rows, (0, 2)))


@pytest.mark.parametrize("method", [em.EM, em.VBEM])
def test_one_new_row_is_scored_under_the_fitted_priors(method):
    fit, row = method(gaussian_mixture, num_starts=1).run(KEY, HOLED, 2), np.flatnonzero(GAPS[:, 0] & ~GAPS[:, 1])[:1]
    np.testing.assert_allclose(fit.responsibilities(HOLED[row], 2), fit.responsibilities()[row])
    np.testing.assert_allclose(fit.impute(HOLED[row], 2)["x"], fit.impute()["x"][row])


def test_missing_answers_are_left_out_of_the_counts():
    answers = np.where(RNG.random((50, 2)) < 0.3, np.nan, RNG.integers(3, size=(50, 2)))
    fit = em.EM(latent_class, prior=False).run(KEY, answers, 1)
    counts = (answers[..., None] == np.arange(3)).sum(0)
    np.testing.assert_allclose(fit.params["probs"][0], counts / counts.sum(1, keepdims=True))
    np.testing.assert_allclose(fit.impute()["x"], np.where(np.isnan(answers), np.nanmean(answers, 0), answers))


def shares(x):
    sample("x", dist.Dirichlet(sample("a", dist.Exponential().expand([2]))), obs=x)


@pytest.mark.parametrize(
    ("model", "args", "message"),
    [
        (regression_mixture, (HOLED[:, 0], HOLED[:, 1], 2), r"'x' has the value nan.*missing"),
        (gaussian_mixture, (pd.DataFrame({"a": [1.0, 2], "b": np.nan}), 1), r"no observed value in column 'b'"),
        (univariate, (np.full(5, np.nan),), r"Every cell of 'y' is missing"),
        (shares, (np.array([[0.5, 0.5], [0.2, np.nan]]),), r"'x' is partly missing at index 1.*Dirichlet"),
    ],
)
def test_what_cannot_be_missing(model, args, message):
    with pytest.raises(em.DataError, match=message):
        em.EM(model).run(KEY, *args)


def test_frequencies_equal_repeated_rows_down_to_the_default_priors():
    frequencies = RNG.multinomial(272 - 100, np.full(100, 0.01)) + 1
    start = {"weights": 0.5, "means": [[2, 55], [4, 80]], "covariances": np.eye(2)}  # The draws follow the labels.
    method = em.VBEM(gaussian_mixture, tol=1e-13, init_params=start)
    weighted = method.run(KEY, FAITHFUL[:100], 2, frequencies=frequencies)
    repeated = method.run(KEY, FAITHFUL[:100].repeat(frequencies, 0), 2)
    assert weighted.objective == pytest.approx(repeated.objective, rel=1e-10)
    assert weighted.bic == pytest.approx(repeated.bic, abs=1e-4)
