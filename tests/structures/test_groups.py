"""Assignments that rows share, against sums written out with SciPy."""

import itertools

import dask.array as da
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, plate, sample
from reference import KEY
from scipy import stats
from scipy.special import logsumexp, softmax

import ppl_em as em
from ppl_em.graph import slicing
from ppl_em.rows.shards import NUMBER, OWNER, Layout
from ppl_em.rows.table_rows import Rows

RNG = np.random.default_rng(0)
GROUP = RNG.permutation(np.repeat(np.arange(30), RNG.integers(1, 8, 30) * (np.arange(30) != 7)))  # Group 7 is empty.
Y = RNG.normal(2.0 * (GROUP % 2)).astype(np.float32)
Y[3] = np.nan


def shared(pick=lambda mu, z, group: mu[z[group]]):
    def model(y, group, count=30):
        w, mu = sample("w", dist.Dirichlet(jnp.ones(2))), sample("mu", dist.Normal(0.0, 5.0).expand([2]))
        with plate("group", count):
            z = sample("z", dist.Categorical(w))
        with plate("row", len(y)):
            sample("y", dist.Normal(pick(mu, z, group), 1.0), obs=y)

    return model


def log_joints(params, y, group, count=30):
    rows = np.nan_to_num(stats.norm.logpdf(y[:, None].astype(float), params["mu"]))
    return np.log(params["w"]) + np.eye(count)[group].T @ rows


@pytest.fixture(scope="module")
def fit():
    return em.EM(shared(), prior=False).run(KEY, Y, GROUP)


def test_a_fit_is_scored_by_unit(fit):
    exact = log_joints(fit.params, Y, GROUP)
    shares = softmax(exact, 1)
    assert fit.objective == pytest.approx(logsumexp(exact, 1).sum(), abs=1e-9)
    np.testing.assert_allclose(fit.log_likelihood(), logsumexp(exact, 1), atol=1e-9)
    np.testing.assert_allclose(fit.responsibilities(), shares, atol=1e-9)
    np.testing.assert_allclose(fit.params["w"], np.delete(shares, 7, 0).mean(0), atol=1e-5)
    assert fit.bic == pytest.approx(3 * np.log(29) - 2 * fit.objective)
    assert fit.impute()["y"][3] == pytest.approx(shares[GROUP[3]] @ fit.params["mu"])
    assert em.explain(shared(), Y, GROUP).updates == {"w": "closed_form", "mu": "closed_form"}
    assert "30 units (group)" in repr(fit)


@pytest.mark.parametrize(("group", "count"), [([0, 0, 0], 1), ([1], 3), ([1, 0], 2)])
def test_new_units_of_any_number(fit, group, count):
    y, group = Y[: len(group)], np.array(group)
    exact = logsumexp(log_joints(fit.params, y, group, count), 1)
    np.testing.assert_allclose(fit.log_likelihood(y, group, count), exact, atol=1e-9)


@pytest.mark.parametrize(
    "pick",
    [
        lambda mu, z, group: mu[z][group],
        lambda mu, z, group: mu[jnp.repeat(z, 4)],
        lambda mu, z, group: np.eye(30)[group] @ mu[z],
    ],
)
def test_other_spellings(pick):
    group, y = np.repeat(np.arange(30), 4), np.resize(Y[4:], 120)
    fit = em.EM(shared(pick), prior=False, init_params={"w": 0.5, "mu": [0.0, 2.0]}).run(KEY, y, group)
    assert fit.objective == pytest.approx(logsumexp(log_joints(fit.params, y, group), 1).sum(), abs=1e-9)


def three_levels(answer, pupil, school, repeats):
    w, mix = sample("w", dist.Dirichlet(jnp.ones(2))), sample("mix", dist.Dirichlet(jnp.ones((2, 2))))
    rate = sample("rate", dist.Gamma(2.0, 0.5).expand([2]))
    with plate("school", school.max() + 1):
        kind = sample("kind", dist.Categorical(w))
    with plate("pupil", len(school)):
        z = sample("z", dist.Categorical(mix[kind[school]]))
    with plate("row", len(answer)), handlers.scale(scale=repeats):
        sample("answer", dist.Poisson(rate[z[pupil]]), obs=answer)


def test_assignments_at_two_depths_equal_a_sum_over_all_joint_values():
    rng = np.random.default_rng(1)
    school, pupil = rng.permutation(np.arange(120) % 24), rng.permutation(np.arange(360) % 120)
    classes = rng.random(120) < np.where(school % 2, 0.85, 0.15)
    args = rng.poisson(np.where(classes, 6.0, 2.0)[pupil]), pupil, school, rng.integers(1, 3, 360)
    assert set(em.explain(three_levels, *args).updates.values()) == {"closed_form"}
    fit = em.EM(three_levels, prior=False).run(KEY, *args)
    p, found = fit.params, fit.assignments()
    of_pupils = np.eye(120)[pupil].T @ (args[3][:, None] * stats.poisson.logpmf(args[0][:, None], p["rate"]))
    joint_values = np.array(list(itertools.product(range(2), repeat=6)))
    for index, own in enumerate(np.argsort(school, stable=True).reshape(24, 5)):
        kind, z = joint_values[:, 0], joint_values[:, 1:]
        exact = np.log(p["w"][kind]) + (np.log(p["mix"][kind[:, None], z]) + of_pupils[own, z]).sum(1)
        assert fit.log_likelihood()[index] == pytest.approx(logsumexp(exact))
        given = np.where(kind == found["kind"][index], exact, -np.inf)
        np.testing.assert_array_equal(found["z"][own], z[given.argmax()])
    np.testing.assert_allclose(np.sort(p["rate"]), [2, 6], rtol=0.15)


def crossed(y, first, second):
    mu = sample("mu", dist.Normal(0.0, 5.0).expand([2, 2]))
    a, b = sample("a", dist.Bernoulli(0.5).expand([30])), sample("b", dist.Bernoulli(0.5).expand([7]))
    sample("y", dist.Normal(mu[a[first], b[second]], 1.0), obs=y)


@pytest.mark.parametrize(
    ("model", "args", "error", "message"),
    [
        (crossed, (Y, GROUP, np.arange(len(Y)) % 7), em.UnsupportedModel, "'a', 'b' are crossed"),
        (shared(lambda mu, z, g: mu[z[g] * z[g[::-1]]]), (Y, GROUP), em.UnsupportedModel, "'z'.*several groups"),
        (shared(), (Y, GROUP + 1), em.DataError, "entry 30 of 'z'.*from 0"),
        (shared(), (da.from_array(Y, 50), da.from_array(GROUP, 50)), em.UnsupportedModel, "'y' are in groups.*Dask"),
    ],
)
def test_refusals(model, args, error, message):
    with pytest.raises(error, match=message):
        em.explain(model, *args)


def test_a_negative_group_is_warned_of():
    with pytest.warns(UserWarning, match="'y' have a negative group"):
        em.explain(shared(), Y, GROUP - 1)


def test_the_witness_sees_rows_in_the_wrong_group(monkeypatch):
    owners = slicing.RowSlicer._owners
    monkeypatch.setattr(slicing.RowSlicer, "_owners", lambda *given: np.roll(owners(*given), 1))
    with pytest.raises(em.UnsupportedModel, match="'y', as it was read here"):
        em.EM(shared(), prior=False).run(KEY, Y, GROUP)


@pytest.mark.parametrize("layout", [Layout(8, 2, 2), Layout(32, 1, 1)])
def test_each_member_lies_in_its_owners_tile(layout):
    members = Rows({"of": GROUP}, np.ones(len(GROUP)), {}, owner=GROUP)
    rows = Rows({"own": np.arange(30)}, np.ones(30), {}, members=(members,))
    chosen = np.array([5, 7, 5, 29, *range(20)])
    shards = rows.at(chosen[:9]).joined(rows.at(chosen[9:])).laid_out(layout, 1)
    numbers = []
    for part in shards.parts:
        (inner,) = part.members
        is_real = np.asarray(inner.weight) > 0
        owners = np.take_along_axis(np.asarray(part.columns["own"]), np.asarray(inner.columns[OWNER]), 1)
        np.testing.assert_array_equal(owners[is_real], np.asarray(inner.columns["of"])[is_real])
        numbers += np.asarray(inner.columns[NUMBER])[is_real].tolist()
    assert sorted(numbers) == list(range(np.bincount(GROUP)[chosen].sum()))


def test_regression_mixture_with_named_groups_in_odd_units():
    rng = np.random.default_rng(2)
    group, x = rng.integers(60, size=600), rng.normal(size=600)
    y = rng.normal(np.where(group % 2, 0.8, -0.8) * x)
    labels = pd.Series([f"person {each:02}" for each in group])
    fit = em.VBEM(em.models.regression_mixture).run(KEY, 1e4 * x, 5 + 1e-4 * y, 2, groups=labels)
    by_true_slopes = np.bincount(group, x * y) > 0
    assert abs(np.corrcoef(fit.assignments()["z"], by_true_slopes)[0, 1]) > 0.9
    assert fit.impute(1e4 * x, None, 2, groups=labels)["y"].std() < 0.2e-4
    with pytest.raises(em.DataError, match="'groups' is missing in row 1"):
        em.explain(em.models.regression_mixture, x[:3], y[:3], 2, groups=np.array([1.0, np.nan, 2.0]))
