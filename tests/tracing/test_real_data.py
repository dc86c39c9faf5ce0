"""Data as people have it: in any container, at any scale, and often degenerate."""

import contextlib
import copy
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpyro import sample
from reference import FAITHFUL, KEY, assert_never_falls

import ppl_em as em
from ppl_em.fitting.run import Run
from ppl_em.models import bernoulli_mixture, gaussian_mixture, latent_class

WHOLE = np.round(FAITHFUL * [10, 1])
COLUMNS = {"eruptions": WHOLE[:, 0], "waiting": WHOLE[:, 1]}
FIT = em.EM(gaussian_mixture, num_starts=2, tol=1e-12)


@pytest.mark.parametrize(
    "x",
    [
        WHOLE.tolist(),
        WHOLE.astype(np.uint8),
        WHOLE.astype(np.float32),
        jnp.asarray(WHOLE),
        np.asfortranarray(WHOLE),
        WHOLE.repeat(2, 0)[::2],
        pd.DataFrame(COLUMNS).astype({"waiting": "Int64"}),
        pl.DataFrame(COLUMNS),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_container_does_not_matter_and_is_not_changed(x):
    before = copy.deepcopy(x)
    assert FIT.run(KEY, x, 2).objective == pytest.approx(FIT.run(KEY, WHOLE, 2).objective, rel=1e-9)
    np.testing.assert_array_equal(np.asarray(x), np.asarray(before))


def test_frames_are_matched_by_name():
    fit = FIT.run(KEY, pd.DataFrame(COLUMNS), 2)
    other = pl.DataFrame({"note": ["a"] * 272} | dict(reversed(COLUMNS.items())))
    np.testing.assert_array_equal(
        fit.log_likelihood(x=other, num_components=2), fit.log_likelihood(pd.DataFrame(COLUMNS), 2)
    )
    with pytest.raises(em.DataError, match=r"lacks the fitted columns 'waiting'"):
        fit.log_likelihood(other.drop("note").rename({"waiting": "wait"}), 2)


def test_a_model_may_pick_its_own_columns_or_take_series():
    def on_series(x, y):
        sample("y", dist.Normal(sample("slope", dist.Normal(0.0, 1e3)) * x, 1.0), obs=y)

    frame = pd.DataFrame(COLUMNS)
    fits = [
        em.EM(on_series).run(KEY, frame.eruptions, pl.Series(frame.waiting)),
        em.EM(lambda df: on_series(df.eruptions.values, df["waiting"])).run(KEY, frame),
        em.EM(lambda df: on_series(df["eruptions"].to_numpy(), df["waiting"])).run(KEY, frame.assign(note="a")),
    ]
    slope = np.linalg.lstsq(WHOLE[:, :1], WHOLE[:, 1])[0][0]
    np.testing.assert_allclose([fit.params["slope"] for fit in fits], slope)


@pytest.mark.parametrize(
    ("model", "args", "message"),
    [
        (gaussian_mixture, (pd.DataFrame(COLUMNS).assign(site="a"), 2), r"column 'site'.*text.*Leave"),
        (gaussian_mixture, (pl.DataFrame(COLUMNS | {"site": ["a"] * 272}), 2), r"column 'site'.*text"),
        (latent_class, (pd.DataFrame({"q1": [2, 3], "q2": [1, -2]}), 2), r"-2.*column 'q2'"),
        (bernoulli_mixture, (pd.DataFrame({"q1": [1, 1], "q2": [1, 2]}), 2), r"column 'q2'.*subtract 1"),
    ],
)
def test_a_bad_column_is_named(model, args, message):
    with pytest.raises(em.DataError, match=message):
        em.EM(model).run(KEY, *args)


def test_a_model_that_standardizes_its_own_data_is_not_silently_given_other_rows():
    fit = em.EM(lambda x: gaussian_mixture((x - x.mean(0)) / x.std(0), 2), num_starts=2).run(KEY, FAITHFUL)
    # The fitted rows are scored by the derived pass and given rows by NumPyro's density, which round differently.
    np.testing.assert_allclose(fit.log_likelihood(FAITHFUL), fit.log_likelihood(), rtol=1e-13)
    with pytest.warns(UserWarning, match=r"'x'.*summary"):
        fit.log_likelihood(FAITHFUL**2)
    with pytest.raises(em.UnsupportedModel, match=r"'x'.*summary"):
        fit.update(FAITHFUL**2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", [em.EM, em.VBEM])
def test_order_scale_and_shift_change_nothing(method, seed):
    rng, method = np.random.default_rng(seed), method(gaussian_mixture, num_starts=3, tol=1e-12)
    order, scale = rng.permutation(272), rng.choice([-1, 1], 2) * 10 ** rng.uniform(-12, 12, 2)
    plain = method.run(KEY, FAITHFUL, 2)
    moved = method.run(KEY, (FAITHFUL[order] + 10 ** rng.uniform(0, 8, 2)) * scale, 2)
    np.testing.assert_allclose(moved.responsibilities().max(1), plain.responsibilities().max(1)[order], atol=1e-5)
    np.testing.assert_allclose(np.sort(moved.params["weights"]), np.sort(plain.params["weights"]), atol=1e-6)


def awkward(rng, rows, features):
    """Each fault comes with a chance of a third."""
    x = rng.normal(size=(rows, features)) + 6 * rng.integers(2, size=(rows, 1))
    faults = [
        lambda: x[rng.integers(rng.integers(1, 4), size=rows)],
        lambda: np.round(x / 4),
        lambda: np.where(np.arange(features) == 0, 7.0, x),
        lambda: np.column_stack([x[:, 1:], 2 * x[:, -1] + 1]),
        lambda: np.vstack([x[1:], 10 ** rng.uniform(3, 15, features)]),
        lambda: x * 10 ** rng.uniform(-30, 30, features),
        lambda: x + 10 ** rng.uniform(3, 12) * np.abs(x).max(0),
    ]
    for fault in faults:
        x = fault() if rng.random() < 1 / 3 else x
    return x


@pytest.mark.parametrize(
    ("method", "options", "shape"),
    [(em.EM, {}, (272, 2)), (em.EM, {"prior": False}, (272, 2)), (em.VBEM, {}, (272, 2)), (em.EM, {}, (4, 6))],
)
def test_awkward_data_give_a_finite_fit_or_say_why(method, options, shape):
    for seed in range(12):
        x = awkward(np.random.default_rng(seed), *shape)
        # A proper prior always has an answer.
        allowed = contextlib.suppress(em.FitError) if options else contextlib.nullcontext()
        with warnings.catch_warnings(action="ignore", category=em.ConvergenceWarning), allowed:
            fit = method(gaussian_mixture, num_starts=2, max_steps=200, **options).run(KEY, x, 2)
            assert_never_falls(fit.history)
            assert all(np.isfinite(value).all() for value in (*fit.params.values(), fit.log_likelihood())), seed


@pytest.mark.parametrize(
    ("second", "cause"),
    [(np.full(272, 7.0), "Column 'b' is constant"), (3 * WHOLE[:, 0] + 1, "Columns 'a', 'b' are collinear")],
)
def test_without_a_prior_a_degenerate_column_is_named(second, cause):
    with pytest.raises(em.FitError, match=cause):
        em.EM(gaussian_mixture, prior=False, num_starts=2).run(KEY, pd.DataFrame({"a": WHOLE[:, 0], "b": second}), 2)


def test_a_collapsed_start_never_wins():
    x = np.vstack([FAITHFUL[:-3], np.tile([6.0, 40.0], (3, 1))])
    tempting = {"weights": [0.99, 0.01], "means": [[3.5, 70], [6, 40]], "covariances": [np.cov(x.T), np.eye(2) / 99]}
    with pytest.raises(em.FitError, match="collapsed"):
        em.EM(gaussian_mixture, prior=False, init_params=tempting).run(KEY, x, 2)
    fit = em.EM(gaussian_mixture, prior=False).run(KEY, x, 2)
    assert fit.responsibilities().sum(0).min() > 50
    assert 1 < fit.num_agreeing_starts <= fit.num_starts <= 24


def test_ctrl_c_gives_the_best_fit_so_far(monkeypatch):
    after, seen = Run.after, []

    def step_then_interrupt(run, step):
        run = after(run, step)
        seen.append(run.objective)
        if len(seen) == 8:
            raise KeyboardInterrupt
        return run

    monkeypatch.setattr(Run, "after", step_then_interrupt)
    with pytest.warns(em.ConvergenceWarning, match="interrupted"):
        fit = em.EM(gaussian_mixture, prior=False).run(KEY, FAITHFUL, 2)
    assert not fit.converged
    assert fit.objective == max(seen) == pytest.approx(fit.log_likelihood().sum())


@pytest.mark.parametrize(
    "job",
    [
        lambda: FIT.run(KEY, np.broadcast_to(1.0, (10**12, 2)), 2),
        pytest.param(lambda: FIT.run(KEY, np.eye(3, 200_000), 2), marks=pytest.mark.slow),
        lambda: FIT.run(KEY, FAITHFUL, 2).get_samples(KEY, 10**12),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_with_its_size(job):
    with pytest.raises(em.FitError, match=r"would need about [\d,.]+ GB"):
        job()
