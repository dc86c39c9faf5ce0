"""Cells that each pick their own parameter, against a forward recursion in NumPy."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from chain_programs import normal, simplex
from numpyro import sample
from numpyro.contrib.control_flow import scan
from reference import KEY
from scipy import stats
from scipy.special import logsumexp

import ppl_em as em

_RNG, CELLS = np.random.default_rng(0), np.arange(8)
STATES = np.cumsum(_RNG.random(400) < 0.1) % 2
LEVELS = _RNG.integers(3, size=(400, 8))
Y = _RNG.normal(2.0 * STATES[:, None] + LEVELS)


def chain(y, levels, neighbour=0):
    moves, mu = simplex("moves", 2, 2), normal("mu", 2, 3, 8)

    def step(before, given):
        state = sample("state", dist.Categorical(moves[before]))
        mean = jnp.roll(mu[state, given[1], CELLS], neighbour)
        sample("y", dist.Normal(mean, 1.0).to_event(1), obs=given[0])
        return state, None

    scan(step, 0, (y, levels))


def log_likelihood(p, y, levels, neighbour=0):
    emitted = np.nansum(stats.norm.logpdf(y, np.roll(p["mu"][:, levels, CELLS], neighbour, -1)), -1).T
    forward = np.array([0.0, -np.inf])
    for row in emitted:
        forward = logsumexp(forward[:, None] + np.log(p["moves"]), 0) + row
    return logsumexp(forward)


def has_strata(fit):
    derivation = fit.__outcome__.approximation.solution.derivation
    assert not derivation.distrusted
    return any(each.strata for each in derivation.tables[0].reduced if each.form.statistics)


@pytest.mark.parametrize("neighbour", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_only_cells_that_look_at_their_own_level_need_no_strata(neighbour):
    y = np.where(np.arange(Y.size).reshape(Y.shape) % 11 == 0, np.nan, np.roll(Y, neighbour, 1))
    fit = em.EM(chain, num_starts=2).run(KEY, y, LEVELS, neighbour)
    assert has_strata(fit) == bool(neighbour)
    assert fit.log_likelihood().sum() == pytest.approx(log_likelihood(fit.params, y, LEVELS, neighbour))
    own, weights = np.roll(y, -neighbour, 1)[:, None], fit.responsibilities()
    counts = (LEVELS[:, None] == np.arange(3)[:, None]) & ~np.isnan(own)
    totals, sizes = (np.einsum("tk,tlc->klc", weights, each) for each in (np.where(counts, own, 0), counts))
    np.testing.assert_allclose(fit.params["mu"], totals / (sizes + 1 / 9), atol=1e-4)


@pytest.mark.slow
def test_new_rows_may_lack_a_level(tmp_path):
    fit, fewer = em.EM(chain).run(KEY, Y, LEVELS), LEVELS[:50] % 2
    assert fit.log_likelihood(Y[:50], fewer).sum() == pytest.approx(log_likelihood(fit.params, Y[:50], fewer))
    updated = fit.update(Y[:50] - LEVELS[:50] + fewer, fewer)
    np.testing.assert_allclose(updated.params["mu"][:, 2], fit.params["mu"][:, 2], atol=1e-4)
    assert np.abs(updated.params["mu"] - fit.params["mu"]).max() > 0.01
    updated.save(tmp_path / "fit.nc")
    again = [each.update(Y, LEVELS).params["mu"] for each in (updated, em.load(tmp_path / "fit.nc", chain))]
    np.testing.assert_allclose(*again, atol=1e-9)
