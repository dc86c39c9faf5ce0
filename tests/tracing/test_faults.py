"""A fault in the data is blamed on the argument that holds it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from chain_programs import dummy_first_state, simulated, usual
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from reference import KEY

import ppl_em as em
from ppl_em import models

Y, GROUP = simulated(60), np.arange(60) // 10


def with_a_gap(values):
    return np.where(np.arange(len(values)) == 7, np.nan, values)


def test_a_chain_with_nothing_observed():
    with pytest.raises(em.DataError, match="the argument 'y' holds only NaN"):
        em.explain(dummy_first_state, np.full(60, np.nan))
    with pytest.raises(em.DataError, match="the argument 'x' holds only NaN"):
        em.explain(models.hidden_markov, np.full(60, np.nan), 2)


def grouped(y, school, as_index):
    effects = sample("effects", dist.Normal().expand([6]).to_event(1))
    with plate("row", len(y)):
        sample("y", dist.Normal(effects[as_index(school)]), obs=y)


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.parametrize("as_index", [lambda g: g, lambda g: g.astype(int), lambda g: jnp.asarray(g).astype(int)])
def test_a_missing_group_code(as_index):
    with pytest.raises(em.DataError, match=r"'school' has the value nan at index 7, .* a code of their own"):
        em.explain(grouped, Y, with_a_gap(GROUP), as_index)


def test_a_missing_group_code_that_becomes_a_group():
    with pytest.warns(UserWarning, match="'school' has no group code in 1 of its rows"):
        em.explain(grouped, Y, with_a_gap(GROUP % 5), lambda g: np.unique(g, return_inverse=True)[1])


def test_a_missing_group_code_that_the_model_replaces_is_no_fault():
    assert em.explain(grouped, Y, with_a_gap(GROUP), lambda g: jnp.where(jnp.isnan(g), 5, jnp.asarray(g).astype(int)))


@pytest.mark.parametrize("y", [Y, with_a_gap(Y)])
def test_a_missing_covariate_of_the_transitions(y):
    def model(y, distance):
        moves, mu = usual()

        def step(before, row):
            state = sample("state", dist.Categorical(jax.nn.softmax(moves[before] * row[1])))
            sample("y", dist.Normal(mu[state], 1.0), obs=row[0])
            return state, None

        scan(step, 0, (y, distance))

    with pytest.raises(em.DataError, match=r"'distance' has the value nan at index 7, .* Fill them in"):
        em.explain(model, y, with_a_gap(np.cos(Y)))


@pytest.mark.parametrize("model", [models.gaussian_mixture, models.hidden_markov, models.poisson_mixture])
def test_data_that_overflow_in_a_shipped_program(model):
    with pytest.raises(em.DataError, match=r"'x' has the value 1e\+200 at index 60, which is too large"):
        em.explain(model, np.append(GROUP, 1e200), 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:overflow encountered")
def test_data_that_overflow_in_the_fit():
    with pytest.raises(em.DataError, match=r"'y' has the value .* too large"):
        em.EM(dummy_first_state, num_starts=1).run(KEY, Y * 1e200)
