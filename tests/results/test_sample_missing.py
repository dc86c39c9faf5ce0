"""Draws of missing cells, against closed forms and sums over all that is hidden.

Most models have one parameter, which its prior holds at zero, so that the references can take everything as known.
"""

import itertools

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from reference import KEY
from scipy import stats

import ppl_em as em

DRAWS = 3000
NAN = np.nan
MEANS = np.array([-1.0, 2.0])
WEIGHTS = np.array([0.7, 0.3])
MOVES = np.array([[0.9, 0.1], [0.3, 0.7]])
SCALE = np.array([[1.0, 0.6, 0.3], [0.6, 2.0, -0.5], [0.3, -0.5, 1.5]])


def zero():
    return sample("zero", dist.Normal(0.0, 1e-4))


def fitted(model, *args, **options):
    return em.EM(model, num_starts=1, **options).run(KEY, *args)


def assert_follows(draws, cdf):
    assert stats.kstest(draws, cdf).pvalue > 1e-3


def assert_moments(draws, mean, covariance):
    """The means and the products of (draws, cells) are within four and a half standard errors."""
    offsets = draws - mean
    products = offsets[:, :, None] * offsets[:, None, :]
    for values, expected in (offsets, 0.0), (products, covariance):
        np.testing.assert_array_less(np.abs(values.mean(0) - expected), 4.5 * stats.sem(values))


def assert_mixture(draws, y, priors, centres):
    """Each hidden value has a prior and the centres of the cells `y`, whose noise is standard Normal."""
    is_missing = np.isnan(y)
    np.testing.assert_array_equal(draws[:, ~is_missing], np.tile(y[~is_missing], (len(draws), 1)))
    odds = priors * np.nanprod(stats.norm.pdf(y, centres), 1)
    mean = np.average(centres[:, is_missing], 0, odds)
    covariance = np.cov(centres[:, is_missing].T, aweights=odds, ddof=0) + np.eye(len(mean))
    assert_moments(draws[:, is_missing], mean, covariance)


def conditional(mean, covariance, y):
    """The Gaussian mean and covariance of the NaN cells of `y`, given the others."""
    seen = ~np.isnan(y)
    slopes = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen]).T
    centre = mean[~seen] + slopes @ (y - mean)[seen]
    return centre, covariance[~seen][:, ~seen] - slopes @ covariance[seen][:, ~seen]


def regression(x, y):
    slope = sample("slope", dist.Normal(0.0, 2.0))
    with plate("row", len(x)):
        sample("y", dist.Normal(slope * x, 1.0), obs=y)


X, Y = np.array([1.0, -0.5, 0.5, 2.0]), np.array([1.2, -0.1, 0.9, NAN])
METHODS = [
    em.EM(regression),
    em.VBEM(regression),
    pytest.param(em.Gibbs(regression, num_samples=2000, num_chains=2), marks=pytest.mark.slow),
    pytest.param(em.NUTS(regression, num_samples=6000, num_chains=2), marks=pytest.mark.slow),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda each: type(each).__name__)
def test_predictions_share_the_uncertainty_of_the_parameters(method):
    fit = method.run(KEY, X, Y)
    variance = 1 / (0.25 + X[:3] @ X[:3])
    new = np.array([3.0, -2.0, 0.0, 1.0])
    draws = fit.sample_missing(KEY, DRAWS, new, None)["y"]
    assert_moments(draws, new * variance * (X[:3] @ Y[:3]), variance * np.outer(new, new) + np.eye(4))


def test_the_key_decides_the_draws_and_complete_data_are_repeated():
    fit = em.EM(regression).run(KEY, X, Y)
    draws = fit.sample_missing(KEY, 5)["y"]
    np.testing.assert_array_equal(draws, fit.sample_missing(KEY, 5, X, Y)["y"])
    assert (draws != fit.sample_missing(jax.random.key(1), 5)["y"])[:, 3].all()
    np.testing.assert_array_equal(fit.sample_missing(KEY, 2, X, X)["y"], [X, X])


def test_what_cannot_be_drawn_is_refused():
    fit = em.EM(regression).run(KEY, X, Y)
    with pytest.raises(ValueError, match="num_samples"):
        fit.sample_missing(KEY, 0)
    with pytest.raises(MemoryError, match="1,000,000 draws of 'y'"):
        fit.sample_missing(KEY, 10**6, np.ones(10**6), None)
    with pytest.raises(em.UnsupportedModel, match="sample_missing"):
        fit.sample_missing(KEY, 2, da.from_array(X), da.from_array(Y))


def test_a_count_whose_covariate_is_missing_is_refused():
    def model(x, y):
        shift = zero()
        with plate("row", len(x)), handlers.mask(mask=~np.isnan(x)):
            sample("y", dist.Bernoulli(logits=shift + x), obs=y)

    fit = fitted(model, np.array([0.5, 1.0, NAN]), np.array([0, 1, 0]))
    with pytest.raises(em.UnsupportedModel, match=r"'y' cannot be drawn at index \[2\]"):
        fit.sample_missing(KEY, 2)


@pytest.mark.slow
def test_the_cells_of_a_row_share_its_class_and_a_known_label_holds():
    def model(y, labels, items):
        means = zero() + MEANS
        with plate("row", len(y)):
            z = sample("z", dist.Categorical(WEIGHTS), obs=labels, obs_mask=labels >= 0)
            sample("y", dist.Normal(means[z, None], 1.0).expand([len(y), 3]).to_event(1), obs=y)
            sample("item", dist.Categorical(jnp.asarray(MOVES)[z]), obs=items)

    y = np.array([[0.7, NAN, NAN], [NAN, NAN, NAN], [-1.0, NAN, NAN], [0.0, 1.0, 2.0]])
    fit = fitted(model, y, np.array([-1, -1, 1, -1]), np.array([1.0, NAN, NAN, 0.0]))
    draws = fit.sample_missing(KEY, DRAWS)
    assert list(draws) == list(fit.impute())
    for row, priors in enumerate([WEIGHTS * MOVES[:, 1], WEIGHTS, np.array([0.0, 1.0])]):
        assert_mixture(draws["y"][:, row], y[row], priors, np.outer(MEANS, np.ones(3)))
    assert set(np.unique(draws["item"])) == {0, 1}
    assert stats.binomtest(int(draws["item"][:, 2].sum()), DRAWS, MOVES[1, 1]).pvalue > 1e-3


@pytest.mark.slow
def test_partly_seen_vectors_have_their_conditional_distributions():
    centres = np.outer(MEANS, np.ones(3))

    def model(y, counts):
        shift = zero()
        components = dist.MultivariateNormal(shift + centres, SCALE)
        with plate("row", len(y)):
            sample("normal", dist.MultivariateNormal(shift + np.zeros(3), SCALE), obs=y)
            sample("t", dist.MultivariateStudentT(3.0, shift + np.zeros(3), np.linalg.cholesky(SCALE)), obs=y)
            sample("mixture", dist.MixtureSameFamily(dist.Categorical(WEIGHTS), components), obs=y)
            sample("count", dist.ZeroInflatedPoisson(0.3, jnp.exp(shift + 1)), obs=counts)

    y = np.array([[NAN, 1.0, NAN], [4.0, -3.0, NAN], [0.0, 1.0, 2.0]])
    draws = fitted(model, y, np.array([NAN, 0.0, 3.0])).sample_missing(KEY, DRAWS)
    assert_moments(draws["normal"][:, 0, ::2], *conditional(np.zeros(3), SCALE, y[0]))

    mean, variance = conditional(np.zeros(3), SCALE, y[1])
    mahalanobis = y[1, :2] @ np.linalg.solve(SCALE[:2, :2], y[1, :2])
    assert_follows(draws["t"][:, 1, 2], stats.t(5, mean[0], np.sqrt(variance[0, 0] * (3 + mahalanobis) / 5)).cdf)

    odds = WEIGHTS * stats.norm.pdf(y[0, 1], MEANS, np.sqrt(SCALE[1, 1]))
    means, covariances = zip(*(conditional(centre, SCALE, y[0]) for centre in centres), strict=True)
    between = np.cov(np.transpose(means), aweights=odds, ddof=0)
    assert_moments(draws["mixture"][:, 0, ::2], np.average(means, 0, odds), covariances[0] + between)

    assert_moments(draws["count"][:, :1], 0.7 * np.e, 0.7 * np.e * (1 + 0.3 * np.e))


def test_a_masked_class_follows_its_prior_and_an_impossible_row_is_refused():
    def model(item, y, has_y):
        means = zero() + MEANS
        with plate("row", len(y)):
            sample("item", dist.Categorical(np.array([0.5, 0.5, 0.0])), obs=item)
            with handlers.mask(mask=has_y):
                z = sample("z", dist.Categorical(WEIGHTS))
                sample("y", dist.Normal(means[z], 1.0), obs=y)

    y, has_y = np.array([-1.0, 0.0, 2.0]), np.array([True, False, True])
    fit = fitted(model, np.array([0, 1, 1]), y, has_y)
    assert_mixture(fit.sample_missing(KEY, DRAWS)["y"][:, 1:2], np.array([NAN]), WEIGHTS, MEANS[:, None])
    np.testing.assert_allclose(fit.impute()["y"][1], WEIGHTS @ MEANS, atol=1e-3)
    with pytest.raises(em.DataError, match=r"Row 2 .* zero or undefined"):
        fit.sample_missing(KEY, 2, np.array([0, 1, 2]), y, has_y)


def test_a_later_site_uses_the_data_where_seen_and_the_draw_elsewhere():
    def model(x, y, has_x):
        shift = zero()
        with plate("row", len(x)):
            x = sample("x", dist.Normal(shift, 1.0), obs=x, obs_mask=has_x)
            with handlers.mask(mask=has_x):
                sample("y", dist.Normal(2 * x, 1.0), obs=y)

    fit = fitted(model, np.array([3, 0, 1]), np.array([NAN, 9.0, 2.0]), np.array([True, False, True]))
    draws = fit.sample_missing(KEY, DRAWS)
    cells = np.column_stack([draws["y"][:, 0], draws["x"][:, 1], draws["y"][:, 1]])
    assert_moments(cells, np.array([6.0, 0.0, 0.0]), np.array([[1, 0, 0], [0, 1, 2], [0, 2, 5]]))


GROUP = np.repeat(np.arange(4), 3)
GROUPED = np.array([0.4, NAN, NAN, NAN, NAN, NAN, 2.0, 2.5, 1.0, -1.0, -2.0, 0.0])


@pytest.mark.slow
def test_rows_share_their_groups_class_beside_their_own():
    def model(y):
        means = zero() + MEANS
        with plate("group", 4):
            z = sample("z", dist.Categorical(WEIGHTS))
        with plate("row", len(y)):
            own = sample("own", dist.Categorical(jnp.asarray(MOVES)[z[GROUP]]))
            sample("y", dist.Normal(means[z[GROUP]] + 2 * own, 1.0), obs=y)

    draws = fitted(model, GROUPED).sample_missing(KEY, DRAWS)["y"]
    hidden = np.array(list(itertools.product(range(2), repeat=4)))
    z, own = hidden[:, :1], hidden[:, 1:]
    priors = WEIGHTS[z[:, 0]] * MOVES[z, own].prod(1)
    for rows in slice(0, 3), slice(3, 6):
        assert_mixture(draws[:, rows], GROUPED[rows], priors, MEANS[z] + 2 * own)


def random_intercepts(y, group, num_groups):
    shift = zero()
    with plate("group", num_groups):
        effect = sample("effect", dist.Normal(shift, 2.0))
    with plate("row", len(group)):
        sample("y", dist.Normal(effect[group], 1.0), obs=y)


def assert_intercepts(draws, y, group):
    """The `draws` are of the last missing cells of `y`."""
    covariance = 4.0 * (group[:, None] == group) + np.eye(len(y))
    mean, covariance = conditional(np.zeros(len(y)), covariance, y)
    last = slice(-draws.shape[1], None)
    assert_moments(draws, mean[last], covariance[last, last])


def test_rows_share_the_effect_of_their_group():
    fit = fitted(random_intercepts, GROUPED, GROUP, 4, latent=["effect"])
    assert_intercepts(fit.sample_missing(KEY, DRAWS)["y"][:, 1:6], GROUPED, GROUP)


@pytest.mark.slow
def test_new_rows_share_the_effect_of_their_new_or_fitted_group():
    fit = fitted(random_intercepts, GROUPED, GROUP, 4, latent=["effect"])
    draws = fit.for_groups("new").sample_missing(KEY, DRAWS, GROUPED[::-1], GROUP, 4)["y"]
    assert_intercepts(draws[:, 6:11], GROUPED[::-1], GROUP)

    group = np.array([2, 2, 3, 4, 4])
    draws = fit.for_groups("fitted").sample_missing(KEY, DRAWS, None, group, 5)["y"]
    assert draws.shape == (DRAWS, 5)
    assert_intercepts(draws, np.append(GROUPED, np.full(5, NAN)), np.append(GROUP, group))


@pytest.mark.slow
def test_a_positive_latent_gives_the_negative_binomial():
    def model(counts):
        shift = zero()
        with plate("group", 4):
            rate = sample("rate", dist.Gamma(3.0, jnp.exp(shift)))
        with plate("row", len(counts)):
            sample("counts", dist.Poisson(rate[GROUP]), obs=counts)

    counts = np.array([7, NAN, NAN, 1, 2, 3, 2, 2, 1, 4, 2, 0])
    fit = fitted(model, counts, latent=["rate"])
    draws = fit.sample_missing(KEY, DRAWS)["counts"]
    assert_moments(draws[:, 1:3], np.full(2, 10 / 2), 10 / 4 + 10 / 2 * np.eye(2))


def regimes(y, is_real):
    means = zero() + MEANS
    with plate("sequence", y.shape[1]):
        first = sample("first", dist.Categorical(WEIGHTS))

    def step(before, given):
        with plate("sequence", y.shape[1]), handlers.mask(mask=given[1]):
            state = sample("state", dist.Categorical(jnp.asarray(MOVES)[before]))
            sample("y", dist.Normal(means[state], 1.0), obs=given[0])
        return state, None

    scan(step, first, (y, is_real))


@pytest.mark.slow
def test_a_chain_draws_whole_paths_through_gaps_forecasts_and_padding():
    y = np.array([[NAN, 1.5, NAN, 2.0, NAN, NAN], [-1.0, 0.5, 2.5, NAN, NAN, NAN], [0.5] + [NAN] * 5]).T
    is_real = np.arange(6)[:, None] < [6, 3, 6]
    draws = fitted(regimes, y, is_real).sample_missing(KEY, DRAWS)["y"]
    paths = np.array(list(itertools.product(range(2), repeat=7)))
    priors = WEIGHTS[paths[:, 0]] * MOVES[paths[:, :-1], paths[:, 1:]].prod(1)
    for sequence in range(3):
        assert_mixture(draws[..., sequence], y[:, sequence], priors, MEANS[paths[:, 1:]])


def test_impute_warns_that_it_cannot_weigh_the_states_of_padding():
    y = np.array([[NAN, 1.5, NAN, 2.0, NAN, NAN], [-1.0, 0.5, 2.5, NAN, NAN, NAN], [0.5] + [NAN] * 5]).T
    with pytest.warns(UserWarning, match="masked in some rows, as padding is"):
        fitted(regimes, y, np.arange(6)[:, None] < [6, 3, 6]).impute()


def test_an_autoregression_is_forecast_from_its_own_draws():
    def model(y, is_seen):
        shift = zero()

        def step(before, given):
            with handlers.mask(mask=given[1]):
                return sample("y", dist.Normal(shift + 0.8 * before, 1.0), obs=given[0]), None

        scan(step, 0, (y, is_seen))

    y = np.array([2.0, 1.0, 3.0, NAN, NAN, NAN])
    whole_numbers = np.nan_to_num(y).astype(int)
    draws = fitted(model, whole_numbers, ~np.isnan(y)).sample_missing(KEY, DRAWS)["y"]
    of_noise = np.linalg.inv(np.eye(6) - 0.8 * np.eye(6, k=-1))
    assert_moments(draws[:, 3:], *conditional(np.zeros(6), of_noise @ of_noise.T, y))
