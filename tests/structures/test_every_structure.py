"""Each structure in the registry, against sums and grids over all that is hidden in a unit."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from reference import KEY
from scipy import stats
from scipy.special import logsumexp

import ppl_em as em
from ppl_em.backend.host import running
from ppl_em.reading.reader import read
from ppl_em.structures import structures
from ppl_em.tracing.arguments import Call

# Blends are integrated out only by a bound, which `test_blends.py` sets beside brute force.
STRUCTURES = [each for each in structures() if not each.is_scored_at_params]
UNITS, SIZE = 20, 3
RNG = np.random.default_rng(1)
Y = RNG.normal(3 * RNG.integers(2, size=(UNITS, 1)), 1.0, (UNITS, SIZE))
Y[0, 1] = np.nan
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])
PATHS = np.array(list(itertools.product(range(2), repeat=SIZE)))
GRID = np.linspace(-9, 9, 2001)


def two_means():
    return sample("means", dist.Normal(0.0, 10.0).expand([2]).to_event(1))


def independent(y):
    means = two_means()
    with plate("unit", UNITS):
        z = sample("z", dist.Bernoulli(0.3))
        sample("y", dist.Normal(means[z, None], 1.0).expand([UNITS, SIZE]).to_event(1), obs=y)


def groups(y):
    means = two_means()
    with plate("unit", UNITS):
        z = sample("z", dist.Bernoulli(0.3))
    with plate("row", y.size):
        sample("y", dist.Normal(means[z[np.arange(y.size) // SIZE]], 1.0), obs=y.ravel())


def latents(y):
    means = two_means()
    with plate("unit", UNITS):
        u = sample("u", dist.Normal())
        sample("y", dist.Normal(means[0] + means[1] * u[:, None], 1.0).expand([UNITS, SIZE]).to_event(1), obs=y)


def chains(y):
    means = two_means()

    def step(before, observed):
        with plate("unit", UNITS):
            z = sample("z", dist.Categorical(jax.numpy.asarray(MOVES)[before]))
            sample("y", dist.Normal(means[z], 1.0), obs=observed)
        return z, None

    scan(step, np.zeros(UNITS, int), y.T)


def fields(y):
    means = two_means()

    def step(before, observed):
        with plate("unit", UNITS):
            state = sample("state", dist.Normal(0.5 * before, 1.0))
            sample("y", dist.Normal(means[0] + means[1] * state, 1.0), obs=observed)
        return state, None

    scan(step, np.zeros(UNITS), y.T)


def of_one_assignment(means):
    return np.log([0.7, 0.3]), np.outer(means, np.ones(SIZE))


def of_a_latent(means):
    return stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0]), np.outer(means[0] + means[1] * GRID, np.ones(SIZE))


def of_states(means):
    axis = np.linspace(-7, 7, 41)
    shocks = np.array(list(itertools.product(axis, repeat=SIZE)))
    states = shocks @ np.triu(0.5 ** (np.arange(SIZE) - np.arange(SIZE)[:, None]))
    return (stats.norm.logpdf(shocks) + np.log(axis[1] - axis[0])).sum(1), means[0] + means[1] * states


def of_paths(means):
    return np.log(MOVES[np.pad(PATHS[:, :-1], [(0, 0), (1, 0)]), PATHS]).sum(1), means[PATHS]


# For each structure: a model, and for each hidden value of a unit its log prior and the means of the unit's cells.
CASES = {
    "Independent": (independent, of_one_assignment),
    "Groups": (groups, of_one_assignment),
    "Latents": (latents, of_a_latent),
    "HiddenChains": (chains, of_paths),
    "Field": (fields, of_states),
}


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda each: each.__name__)
def test_a_structure_equals_brute_force(structure):
    model, hidden = CASES[structure.__name__]
    with jax.enable_x64():
        assert [type(table.structure) for table in read(Call(model, (Y,), {})).tables] == [structure]

    def log_joints(means):
        log_priors, centres = hidden(means)
        return log_priors + np.nansum(stats.norm.logpdf(Y[:, None], centres), -1)

    fit = em.EM(model, prior=False, num_starts=1, tol=1e-12).run(KEY, Y)
    means = fit.params["means"]
    of_units = logsumexp(log_joints(means), 1)
    np.testing.assert_allclose(fit.log_likelihood(), of_units, rtol=1e-9)
    assert fit.objective == pytest.approx(of_units.sum(), rel=1e-9)

    # Wrong sums of the statistics would lead to some other point than the maximum.
    for step in 1e-3 * np.vstack([np.eye(2), -np.eye(2)]):
        assert logsumexp(log_joints(means + step), 1).sum() < of_units.sum()

    expected = np.exp(log_joints(means)[0] - of_units[0]) @ hidden(means)[1][:, 1]
    imputed = fit.impute()["y"]
    assert (imputed.T if model in (chains, fields) else imputed).ravel()[1] == pytest.approx(expected, rel=1e-8)


@pytest.fixture
def compilations():
    """It grows by one whenever XLA compiles. Unlike JAX's log of compilations, a listener hears every thread."""
    found = []

    def listen(event, *_, **__):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda each: each.__name__)
def test_a_small_fit_is_not_compiled_and_equals_one_that_is(structure, compilations, monkeypatch):
    model, _ = CASES[structure.__name__]
    method = em.EM(model, num_starts=1, tol=1e-12)
    by_numpy = method.run(KEY, Y)
    assert not compilations

    monkeypatch.setattr(running._Trace, "has_lost_too_long", lambda *_: True)
    compiled = method.run(KEY, Y)
    assert compilations or structure.__name__ == "Field"  # A field's search has no steps that are counted.
    assert compiled.objective == pytest.approx(by_numpy.objective, rel=1e-12)
    np.testing.assert_allclose(compiled.params["means"], by_numpy.params["means"], atol=1e-5)
