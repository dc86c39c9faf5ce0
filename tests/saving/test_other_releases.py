"""A fit that another release saved opens with its estimates, even if its model is now refused or read otherwise."""

import copy
import functools
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from reference import FAITHFUL, KEY

import ppl_em as em
from ppl_em.saving import archive
from ppl_em.saving.restoring import Saved
from ppl_em.tracing import dask_arrays

REFUSED = Path(__file__).parents[1] / "data" / "format_1_refused.nc"


def unnormalized(y):
    """The model of format_1_refused.nc, a refined fit. Its release did not see that `w` need not sum to one."""
    mu = sample("mu", dist.Normal(jnp.array([-1.0, 1.0]), 3.0).to_event(1))
    w = sample("w", dist.Beta(2.0, 2.0).expand([2]).to_event(1))
    with plate("n", len(y)):
        sample("y", dist.Normal(mu[sample("z", dist.Categorical(w))], 1.0), obs=y)


def located(y, width=5.0, noise=1.0, has_offset=False, has_chain=False):
    offset = sample("offset", dist.Normal()) if has_offset else 0.0
    if has_chain:  # The reader refuses a reversed loop, and stock NumPyro a carry whose type keeps changing.
        scan(lambda carry, value: ((value, carry[0]), None), (0, 0), y, reverse=True)
    mean = sample("mean", dist.Normal(0.0, width))
    with plate("n", len(y)):
        sample("y", dist.Normal(mean + offset, noise), obs=y)


@pytest.fixture(scope="module")
def fit():
    return em.EM(located).run(KEY, FAITHFUL[:, 0])


@pytest.fixture
def saved_elsewhere(fit, tmp_path):
    """Gives a function that saves the fit as another release would have, with a change to its approximation's tree."""

    def save(change=lambda tree: None):
        fit.save(path := tmp_path / "fit.nc")
        _, tree = archive.read(path)
        change(tree["approximation"])
        archive.write(path, tree | {"release": "another"}, {})
        return path

    return save


def test_a_model_that_is_now_refused_keeps_its_estimates_and_draws():
    with pytest.warns(UserWarning, match="only its saved estimates of 'mu', 'w'.*sum to one"):
        fit = em.load(REFUSED, unnormalized)
    with pytest.warns(UserWarning, match="pickled fit opens with only"):
        copies = copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))
    _, tree = archive.read(REFUSED)
    for each in fit, *copies:
        np.testing.assert_equal(each.params, tree["approximation"]["params"])
        np.testing.assert_equal(each.history, tree["approximation"]["history"])
    np.testing.assert_allclose(fit.get_samples(KEY, 1000)["mu"].mean(0), fit.params["mu"], atol=0.02)
    assert fit.summary().loc["mu[0]", "lower"] < fit.params["mu"][0] < fit.summary().loc["mu[0]", "upper"]
    assert fit.to_arviz().posterior["w"].shape == (1, 200, 2)
    assert "sum to one" in repr(fit)
    for name in "log_likelihood", "update", "refine", "save", "bic", "posterior", "num_missing":
        with pytest.raises(em.UnsupportedModel, match=f"^{name} needs the model"):
            getattr(fit, name)()
    with pytest.raises(em.UnsupportedModel, match=r"comparison.*needs the model"):
        em.compare({"old": fit})


@pytest.mark.parametrize("reading", [{"noise": 2.0}, {"has_chain": True}])
def test_only_another_release_can_have_read_the_model_otherwise(fit, saved_elsewhere, tmp_path, reading):
    model = functools.partial(located, **reading)
    with pytest.warns(UserWarning, match="only its saved estimates of 'mean'"):
        opened = em.load(saved_elsewhere(), model)
    assert (opened.params, opened.objective) == (fit.params, fit.objective)
    with pytest.raises(em.UnsupportedModel, match="get_samples needs the model"):
        opened.get_samples(KEY, 5)
    fit.save(tmp_path / "own.nc")
    with pytest.raises(em.UnsupportedModel, match="is of another model"):
        em.load(tmp_path / "own.nc", model)


@pytest.mark.parametrize(
    "model",
    [functools.partial(located, width=1.0), functools.partial(located, has_offset=True), unnormalized, lambda: None],
)
def test_a_plainly_different_model_is_refused_whoever_saved_the_fit(saved_elsewhere, model):
    with pytest.raises(em.UnsupportedModel, match="is of another model"):
        em.load(saved_elsewhere(), model)


@pytest.mark.parametrize("part", ["factors", "statistics"])
def test_other_updates_or_statistics_are_found_again(fit, saved_elsewhere, part):
    with pytest.warns(UserWarning, match="other updates.*fitted again"):
        opened = em.load(saved_elsewhere(lambda tree: tree[part].clear()), located)
    assert opened.params == fit.params
    assert opened.update(FAITHFUL[:, 0]).objective == pytest.approx(fit.update(FAITHFUL[:, 0]).objective)


def test_an_objective_that_is_not_todays_is_warned_of(saved_elsewhere, recwarn):
    em.load(saved_elsewhere(), located)
    assert not [each for each in recwarn if each.category is UserWarning]
    with pytest.warns(UserWarning, match="found an objective of"):
        em.load(saved_elsewhere(lambda tree: tree.update(history=tree["history"] + 1)), located)


def test_a_pickle_finds_functions_whose_folder_has_moved():
    """The lazy rows of a fit to Dask data name such functions."""
    data = b"(cppl_em.inputs.dask_arrays\nis_lazy\nNI4\nt."
    assert Saved.unpickled(data).tree is dask_arrays.is_lazy
