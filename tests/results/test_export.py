"""What is exported is labelled as the data are, and ArviZ is not left to miscount it."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from reference import KEY

import ppl_em as em
from ppl_em.backend import in_float64
from ppl_em.posterior import export
from ppl_em.program.names import unit_dims
from ppl_em.reading.reader import read
from ppl_em.tracing.arguments import Call

DAYS = pd.date_range("2020-01-01", periods=12)
SERIES = pd.Series(np.sin(np.arange(12.0)), DAYS)


def chain(y, used=lambda y: y, has_first=True, is_seen_after=False):
    y, means = used(y), sample("means", dist.Normal(jnp.zeros(2), 3.0).to_event(1))

    def step(before, value):
        state = sample("state", dist.Categorical(jnp.array([[0.9, 0.1], [0.2, 0.8]])[before]))
        if not is_seen_after:
            sample("y", dist.Normal(means[state]), obs=value)
        return state, state

    _, states = scan(step, sample("first", dist.Categorical(jnp.full(2, 0.5))) if has_first else 0, y)
    if is_seen_after:
        with plate("day", len(y)):
            sample("y", dist.Normal(means[states]), obs=y)


@pytest.mark.parametrize(
    ("options", "dim", "days", "days_of_states"),
    [
        ({}, "time", DAYS, DAYS.insert(0, pd.NaT)),
        ({"used": jnp.exp, "has_first": False}, "time", DAYS, DAYS),
        ({"used": lambda y: y[1:]}, "time", DAYS[1:], DAYS),
        ({"used": lambda y: y[:-1]}, "time", DAYS[:-1], DAYS[:-1].insert(0, pd.NaT)),
        ({"used": lambda y: y[::-1]}, "time", np.arange(12), np.arange(13)),
        ({"is_seen_after": True, "has_first": False}, "day", DAYS, DAYS),
    ],
)
def test_a_chain_has_the_dimension_and_the_index_of_its_data(options, dim, days, days_of_states):
    program = in_float64(lambda: read(Call(functools.partial(chain, **options), (SERIES,), {})))()
    dims, shape = unit_dims(program, len(days))
    states = export.of_assigned(program, np.zeros((len(days_of_states), 2)))
    found = in_float64(export.dataset)(program, {"scores": (dims, np.zeros(shape)), "states": states}, {})
    assert dims == (dim,)
    np.testing.assert_array_equal(found[dim], days)
    np.testing.assert_array_equal(found[states[0][0]], days_of_states)


def counted(x, frequencies):
    rate = sample("rate", dist.Gamma(1.0, 0.1))
    with plate("value", len(x)), handlers.scale(scale=frequencies):
        sample("x", dist.Poisson(rate), obs=x)


def test_frequencies_are_warned_of_and_missing_rows_are_not():
    x, method = np.array([0.0, 1.0, 2.0, np.nan]), em.VBEM(counted)
    with pytest.warns(UserWarning, match="'x' have frequencies.*az.loo"):
        method.run(KEY, x, np.array([3.0, 1.0, 2.0, 1.0])).to_arviz(num_samples=5)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*frequencies")
        method.run(KEY, x, np.ones(4)).to_arviz(num_samples=5)
