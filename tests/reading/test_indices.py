"""A code out of range never joins another group in silence, wherever the model uses it."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from reference import KEY
from scipy.stats import norm

import ppl_em as em

KIND, GROUP = np.arange(60) % 3, np.arange(60) // 10
Y = np.random.default_rng(0).normal(5.0 * KIND + GROUP / 2)
REGION_FROM_ONE = np.arange(6) % 3 + 1


def levels():
    return sample("a", dist.Normal(0.0, 10.0).expand([3]).to_event(1))


def fixed(y, kind):
    a = levels()
    with plate("n", len(kind)):
        sample("y", dist.Normal(a[kind], 1.0), obs=y)


def mixed(y, kind, group):
    a = levels()
    with plate("group", group.max() + 1):
        u = sample("u", dist.Normal())
    with plate("n", len(kind)):
        sample("y", dist.Normal(a[kind] + u[group], 1.0), obs=y)


@pytest.fixture(scope="module")
def fit():
    return em.EM(fixed, prior=False).run(KEY, Y, KIND)


def test_a_level_that_was_not_fitted_is_not_predicted(fit):
    np.testing.assert_allclose(fit.impute(None, np.array([2]))["y"], Y[KIND == 2].mean(), rtol=1e-5)
    with pytest.raises(em.DataError, match="'y' takes entry 3 of a value made from 'a', which has only 3"):
        fit.impute(None, np.array([2, 3]))
    with pytest.raises(em.DataError, match="takes entry 3"):
        fit.sample_missing(KEY, 2, np.array([1.0, np.nan]), np.array([2, 3]))


def test_the_code_that_pandas_gives_an_unknown_level_warns(fit):
    with pytest.warns(UserWarning, match=r"negative index.*pandas codes a missing category as -1"):
        fit.impute(None, np.array([-1]))


@pytest.mark.parametrize("which", ["fitted", "new"])
def test_the_rows_of_a_single_group_are_checked_too(which):
    fit = em.EM(mixed, latent=["u"]).run(KEY, Y, KIND, GROUP).for_groups(which)
    for method, y in (fit.impute, None), (fit.log_likelihood, np.ones(2)):
        with pytest.raises(em.DataError, match="takes entry 3"):
            method(y, np.array([2, 3]), np.zeros(2, int))


def test_a_fitted_row_with_nothing_seen_may_hold_any_code_until_it_is_imputed():
    fit = em.EM(fixed).run(KEY, np.append(Y, np.nan), np.append(KIND, 99))
    with pytest.warns(UserWarning, match=r"takes entry 99.*at the end instead"):
        fit.impute()


def test_a_model_that_provides_for_a_new_level_still_predicts():
    def guarded(y, kind):
        sample("y", dist.Normal(jnp.where(kind < 3, levels()[kind], -7.0), 1.0), obs=y)

    fit = em.EM(guarded).run(KEY, Y, KIND)
    with pytest.warns(UserWarning, match="at the end instead"):
        assert fit.impute(None, np.array([0, 3]))["y"][1] == -7


def test_a_prior_may_fill_in_the_entries_out_of_range():
    def model(y):
        centres = levels().at[REGION_FROM_ONE].get(mode="fill", fill_value=7.0)
        sample("y", dist.Normal(sample("u", dist.Normal(centres, 1.0).to_event(1))[GROUP], 1.0), obs=y)

    assert em.EM(model).run(KEY, Y).params["u"][2] == pytest.approx((7 + Y[GROUP == 2].sum()) / 11, rel=1e-4)


def region_in_a_prior(y, region):
    u = sample("u", dist.Normal(levels()[region], 1.0).to_event(1))
    sample("y", dist.Normal(u[GROUP], 1.0), obs=y)


def region_of_a_group(y, region):
    sample("y", dist.Normal(levels()[region][GROUP], 1.0), obs=y)


@pytest.mark.parametrize("model", [region_in_a_prior, region_of_a_group])
def test_the_codes_of_a_higher_level_are_checked(model):
    with pytest.raises(em.DataError, match=r"takes entry 3 .* subtracting 1"):
        em.explain(model, Y, REGION_FROM_ONE)


def test_one_row_for_each_level_is_scored_with_the_fitted_levels(fit):
    means = [Y[each == KIND].mean() for each in range(3)]
    np.testing.assert_allclose(fit.impute(None, np.arange(3))["y"], means, rtol=1e-5)
    np.testing.assert_allclose(fit.log_likelihood(np.ones(3), np.arange(3)), norm(means).logpdf(1), rtol=1e-4)
