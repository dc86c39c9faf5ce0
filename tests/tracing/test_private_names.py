"""A private name that NumPyro or JAX has dropped disables only what needs it."""

import importlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from chain_programs import dummy_first_state, simulated
from numpyro import handlers, sample

import ppl_em as em
from ppl_em.backend import private, randomness

NAMES = {key: each for key, each in vars(private).items() if isinstance(each, private.Name | private.Attribute)}
FOR_ANY_MODEL = {"CHECKPOINT_NAME", "HANDLER_STACK", "TRACER", "VALIDATE_ARGS", "VALIDATE_SAMPLE"}
ERROR = r"(JAX|NumPyro) \d+\.\d+\S* has no `.*`, which ppl_em needs to .* constraints.txt"
Y = simulated(60)


def plain(y):
    sample("y", dist.Normal(sample("mean", dist.Normal())), obs=y)


def drop(monkeypatch, key):
    """The libraries still use the name themselves, so ours is what changes."""
    field = "attribute" if isinstance(NAMES[key], private.Name) else "name"
    monkeypatch.setattr(private, key, NAMES[key]._replace(**{field: "_dropped"}))


@pytest.mark.parametrize("key", NAMES)
def test_a_plain_model_needs_only_a_few_names(monkeypatch, key):
    drop(monkeypatch, key)
    if key in FOR_ANY_MODEL:
        with pytest.raises(em.UnsupportedModel, match=ERROR):
            em.explain(plain, Y)
    else:
        assert em.explain(plain, Y)


def in_a_single_precision_loop(y):
    mean = sample("mean", dist.Normal()).astype(jnp.float32)
    sample("y", dist.Normal(jax.lax.fori_loop(0, 2, lambda _, x: jnp.tanh(x), mean)), obs=y)


def with_a_rule(y):
    sample("y", dist.Normal(jax.nn.relu(sample("mean", dist.Normal()))), obs=y)


@pytest.mark.parametrize(
    ("key", "model"),
    [
        ("MASK", handlers.mask(plain, np.True_)),
        ("GIVEN_TO_SCAN", dummy_first_state),
        ("CONVERT_TYPE", in_a_single_precision_loop),
        ("EVAL_JAXPR", with_a_rule),
    ],
)
def test_a_feature_names_what_it_lacks(monkeypatch, key, model):
    drop(monkeypatch, key)
    with pytest.raises(em.UnsupportedModel, match=ERROR):
        em.explain(model, Y)


def test_draws_fall_back_on_jaxs_own_generator(monkeypatch):
    drop(monkeypatch, "DEFINE_GENERATOR")
    assert 0 <= jax.random.uniform(randomness.quick_key(np.random.default_rng(0))) < 1


def test_each_name_is_there_today():
    for name in (each for each in NAMES.values() if isinstance(each, private.Name)):
        assert hasattr(importlib.import_module(name.module), name.attribute)


@pytest.mark.slow
def test_the_package_is_imported_without_any_of_them():
    names = [(each.module, each.attribute) for each in NAMES.values() if isinstance(each, private.Name)]
    names += [("numpyro.ops.pytree", "PytreeTrace"), ("jax.extend.core", "Literal"), ("jax.extend.core", "Jaxpr")]
    code = f"""
import importlib, numpyro.contrib.control_flow, numpyro.distributions as dist
for module, attribute in {names}:
    delattr(importlib.import_module(module), attribute)
del dist.Distribution._validate_args, dist.Distribution._validate_sample
import ppl_em
"""
    subprocess.run([sys.executable, "-c", code], check=True)
