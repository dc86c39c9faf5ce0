"""Series whose steps use the earlier observations, with and without gaps."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from reference import KEY

import ppl_em as em

Y = 5 + np.cumsum(np.random.default_rng(0).normal(0, 0.5, 30))
IS_SEEN = np.arange(30) != 10


def smoothing(y, bridges_gaps=False):
    weight, noise = sample("weight", dist.Beta(2.0, 2.0)), sample("noise", dist.HalfNormal(1.0))

    def step(level, value):
        value = sample("y", dist.Normal(level, noise), obs=value)
        if bridges_gaps:
            value = jnp.where(jnp.isnan(value), level, value)
        return level + weight * (value - level), None

    scan(step, 5.0, y)


def test_a_loop_that_carries_a_missing_value_on_is_refused():
    with pytest.raises(em.DataError, match="Step 11 of site 'y' depends on a missing value"):
        em.explain(smoothing, np.where(IS_SEEN, Y, np.nan))
    with pytest.raises(em.DataError, match="last steps of site 'y' are missing"):
        em.explain(smoothing, np.r_[Y, np.nan, np.nan])


@pytest.mark.slow
def test_a_series_of_one_unit_counts_its_seen_steps_in_the_bic():
    fit = em.EM(smoothing, prior=False).run(KEY, np.where(IS_SEEN, Y, np.nan), bridges_gaps=True)
    assert fit.bic == pytest.approx(2 * np.log(29) - 2 * fit.objective)


@pytest.mark.slow
@pytest.mark.parametrize("family", [lambda mean: dist.Normal(mean, 1.0), lambda mean: dist.Beta(1 + mean, 2.0)])
def test_a_step_may_not_use_what_obs_mask_hides(family):
    def model(y):
        memory = sample("memory", dist.Beta(2.0, 2.0))

        def step(before, given):
            return sample("y", family(memory * before), obs=given[0], obs_mask=given[1]), None

        scan(step, 0.5, (y, IS_SEEN))

    with pytest.raises(em.UnsupportedModel, match="uses the values of 'y' that obs_mask hides"):
        em.EM(model).run(KEY, Y / 10)
