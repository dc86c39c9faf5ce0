"""Runs in the compiled loop, alone and in batches, against scikit-learn."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from reference import FAITHFUL, KEY, assert_never_falls
from sklearn.mixture import GaussianMixture

import ppl_em as em
from ppl_em.fitting import looping
from ppl_em.fitting.batches import converged_together
from ppl_em.fitting.context import SearchContext
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Failed, Stepper
from ppl_em.fitting.stopping import Goal
from ppl_em.models import gaussian_mixture

RNG = np.random.default_rng(0)
START = {"weights": [0.5, 0.5], "means": [[2.0, 55.0], [4.5, 80.0]], "covariances": np.diag([1.0, 100.0])}


@pytest.fixture
def calls(monkeypatch):
    """What each call of the compiled loop gave."""
    found, iterate = [], looping.compiled_loop.iterate
    monkeypatch.setattr(looping.compiled_loop, "iterate", lambda task: found.append(iterate(task)) or found[-1])
    return found


def peer_from(params, x):
    start = {"weights_init": params["weights"], "means_init": params["means"]}
    start["precisions_init"] = np.linalg.inv(params["covariances"])
    return GaussianMixture(len(params["weights"]), tol=1e-13, reg_covar=0, max_iter=5000, **start).fit(x)


def test_a_search_whose_starts_disagree_goes_on_in_the_loop(calls):
    fit = em.EM(gaussian_mixture, prior=False).run(KEY, FAITHFUL, 3)
    assert len(calls) > 10
    assert fit.converged
    assert_never_falls(fit.history)
    assert fit.objective == pytest.approx(peer_from(fit.params, FAITHFUL).score(FAITHFUL) * 272, abs=1e-5)
    assert em.EM(gaussian_mixture, prior=False).run(KEY, FAITHFUL, 3).objective == fit.objective


def test_a_search_whose_starts_agree_compiles_no_loop(calls):
    em.EM(gaussian_mixture, prior=False).run(KEY, FAITHFUL, 2)
    assert not calls


@pytest.mark.parametrize("uses_loop", [True, False])
def test_a_batch_takes_other_frequencies_and_other_data(uses_loop, calls):
    fit = em.EM(gaussian_mixture, prior=False, init_params=START).run(KEY, FAITHFUL, 2)
    solution = fit.__outcome__.approximation.solution
    frequencies, other = RNG.poisson(1.0, 272), RNG.normal(FAITHFUL, [0.3, 3.0])
    on_one_point = np.where(FAITHFUL[:, :1] < 3, [2.0, 55.0], FAITHFUL)
    with jax.enable_x64():
        context = SearchContext.of(solution.derivation, solution.settings, RNG, lambda _: None)
        context.solver.meter.uses_loop = uses_loop
        (part,) = context.all_rows.parts
        ((name, column),) = part.rows.columns.items()
        tables = [replace(part.rows, weights=1.0 * frequencies)]
        tables += [replace(part.rows, columns={name: x.reshape(column.shape)}) for x in (other, on_one_point)]
        steppers = [Stepper(context.solver, context.all_rows.on([rows]), 0.0, {}) for rows in tables]
        runs = [Run(stepper, stepper.look(solution.state, solution.statistics)) for stepper in steppers]
        *found, collapsed = converged_together(runs, Goal.of(1e-8, is_trial=False), max_steps=100)
    assert bool(calls) == uses_loop
    for run, x in zip(found, [FAITHFUL.repeat(frequencies, 0), other], strict=True):
        assert run.converged
        assert run.objective == pytest.approx(peer_from(fit.params, x).score(x) * len(x), abs=1e-6)
    assert isinstance(collapsed, Failed)
    assert "collapsed" in str(collapsed)
