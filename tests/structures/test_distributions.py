"""A few cases of the sweep of each distribution under each structure."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from distributions_in_structures import (
    MOVES,
    assert_is_fitted,
    in_a_chain,
    in_groups,
    with_an_effect,
    with_crossed_effects,
)
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from reference import KEY
from scipy.stats import multivariate_normal

import ppl_em as em


@pytest.mark.slow
@pytest.mark.parametrize(("use", "name"), [(in_groups, "Weibull"), (in_a_chain, "Uniform"), (with_an_effect, "Beta")])
def test_a_distribution_is_fitted_under_a_structure(use, name):
    assert_is_fitted(use(name))


def test_a_start_on_a_spike_of_laplaces_approximation_does_not_win():
    # A mixture gives the effects several modes, and one of the starts climbs to where two of them meet.
    assert_is_fitted(with_crossed_effects("MixtureGeneral"))


def test_several_sequences_may_share_a_cholesky_factor():
    y = np.random.default_rng(0).normal(3.0 * (np.arange(12) // 4 % 2)[:, None, None], size=(12, 3, 2))

    def model(y):
        means = sample("means", dist.Normal(0.0, 5.0).expand([2, 2]).to_event(2))
        root = sample("root", dist.LKJCholesky(2, 2.0))

        def step(before, observed):
            with plate("sequence", 3):
                state = sample("state", dist.Categorical(jnp.asarray(MOVES)[before]))
                sample("y", dist.MultivariateNormal(means[state], scale_tril=root), obs=observed)
            return state, None

        scan(step, jnp.zeros(3, int), y)

    fit = em.EM(model, num_starts=1).run(KEY, y)
    covariance = fit.params["root"] @ fit.params["root"].T
    emitted = np.stack([multivariate_normal(mean, covariance).pdf(y) for mean in fit.params["means"]], -1)
    forward = np.tile([1.0, 0.0], (3, 1))
    for densities in emitted:
        forward = forward @ MOVES * densities
    np.testing.assert_allclose(fit.log_likelihood(), np.log(forward.sum(1)), rtol=1e-6)
