"""The shipped programs recover what generated their data, and the examples run."""

import runpy
import sys
from pathlib import Path

import every_method
import numpy as np
import pandas as pd
import pytest
from reference import KEY, simulated

import ppl_em as em
from ppl_em import models

RNG = np.random.default_rng(0)
TRUTH = (RNG.random(3000) < 0.7).astype(int)
EXAMPLES = Path(__file__).parents[2] / "examples"


def by_weight(fit, site):
    return fit.params[site][np.argsort(fit.params["weights"])]


def test_poisson_mixture():
    rates, exposure = np.array([[1.0, 6.0], [5.0, 0.5]]), RNG.uniform(1, 4, 3000)
    counts = RNG.poisson(rates[TRUTH] * exposure[:, None])
    fit = em.EM(models.poisson_mixture).run(KEY, counts, 2, exposure)
    np.testing.assert_allclose(
        simulated(models.poisson_mixture, fit, "x", counts, 2, exposure).std(0), counts.std(0), rtol=0.05
    )
    np.testing.assert_allclose(by_weight(fit, "rates"), rates, rtol=0.06)


def test_latent_class():
    probs = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    answers = (RNG.random((3000, 6, 1)) > probs.cumsum(1)[TRUTH, None]).sum(-1)
    fit = em.VBEM(models.latent_class).run(KEY, answers, 2)
    frequencies = [np.eye(3)[answers[k == TRUTH]].mean(0) for k in range(2)]
    np.testing.assert_allclose(by_weight(fit, "probs"), frequencies, atol=0.025)
    assert simulated(models.latent_class, fit, "x", answers, 2).mean() == pytest.approx(answers.mean(), abs=0.02)


def test_regression_mixture_far_from_the_origin():
    x, slopes = RNG.normal(size=(3000, 2)) * [1e-3, 10], np.array([[2e3, 0.1], [-1e3, 0.3]])
    y = (slopes[TRUTH] * x).sum(1) + 3 * TRUTH + 0.3 * RNG.normal(size=3000)
    fit = em.EM(models.regression_mixture).run(KEY, x + np.array([1, 2000]), y + 1e6, 2)
    np.testing.assert_allclose(by_weight(fit, "coefficients"), slopes, rtol=0.03)
    replicated = simulated(models.regression_mixture, fit, "y", x + np.array([1, 2000]), y + 1e6, 2)
    assert (replicated - 1e6).std() == pytest.approx(y.std(), rel=0.03)


def test_dirichlet_process_mixture_merges_the_parts_of_a_cluster():
    x = RNG.normal(size=(272, 2)) @ [[1, 0.5], [0, 1]] + np.repeat([[20, 30], [10, 20]], [175, 97], 0)
    fit = em.VBEM(models.dirichlet_process_mixture, num_starts=2).run(KEY, x, 8)
    np.testing.assert_allclose(fit.responsibilities().sum(0), [175, 97, 0, 0, 0, 0, 0, 0], atol=0.5)
    replicated = simulated(models.dirichlet_process_mixture, fit, "x", x, 8)
    np.testing.assert_allclose(np.median(replicated, 0), np.median(x, 0), rtol=0.05)


def test_dirichlet_process_mixture_learns_its_concentration_and_size():
    x = RNG.normal(size=(300, 2)) + np.repeat([[0, 0], [8, 0], [0, 8]], 100, 0)
    fit = em.VBEM(models.dirichlet_process_mixture, num_starts=3).run(KEY, x, 7, "identity", concentration=None)
    assert (fit.responsibilities().sum(0) > 1).sum() == 3
    assert fit.params["concentration"] < 2
    assert fit.to_arviz(pointwise=False).posterior["weights"].dims == ("chain", "draw", "component")


def test_a_regression_whose_slopes_shrink_to_nothing_keeps_its_closed_forms():
    """The slopes enter the intercept's prior through a difference that is then all rounding."""
    x, y = every_method.CASES["bayesian_regression"].args
    fit = em.VBEM(models.bayesian_regression, num_starts=1).run(KEY, x, y)
    assert np.abs(fit.params["coefficients"]).max() < 1e-4
    assert fit.params["noise_precision"] == pytest.approx(1 / y.var(ddof=1), rel=1e-3)


@pytest.mark.parametrize("script", sorted(path.stem for path in EXAMPLES.glob("[a-z]*.py")))
@pytest.mark.slow
def test_example(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [script, "--small", f"--output={tmp_path}"])
    runpy.run_path(str(EXAMPLES / f"{script}.py"), run_name="__main__")
    assert (tmp_path / f"{script}.png").read_bytes().startswith(b"\x89PNG")


def test_every_method_of_a_fit_is_in_the_sweep_and_works_in_float32(tmp_path):
    case = every_method.CASES["poisson_mixture"]
    checks = every_method.checks(em.VBEM(case.model).run(KEY, *case.args), case, tmp_path)
    assert {name for name in dir(em.Fit) if not name.startswith("_")} <= set(checks)
    assert set(models.__all__) <= set(every_method.CASES)
    for check in checks.values():
        check()


def test_a_frame_of_one_column_names_the_slope_beside_a_named_response():
    temperature = np.linspace(0, 10, 40)
    gas = pd.Series(np.random.default_rng(0).normal(7 - 0.4 * temperature, 0.1), name="gas")
    fit = em.EM(models.regression_mixture).run(KEY, pd.DataFrame({"temperature": temperature}), gas, 1)
    assert fit.summary().loc["coefficients[0, temperature]", "estimate"] == pytest.approx(-0.4, abs=0.02)
