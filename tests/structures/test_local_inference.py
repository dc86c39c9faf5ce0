"""Local inference on independent rows, against a sum over all the joint values of a few rows."""

import itertools

import jax
import numpy as np
import pytest
import unoptimized
from reference import KEY
from scipy.special import logsumexp, softmax
from scipy.stats import chisquare

from ppl_em.program.local_inference import LocalInference
from ppl_em.program.softmax import Softmax

COMPONENTS, ROWS = 3, 4
LOG_JOINT = np.random.default_rng(0).normal(0, 0.5, (COMPONENTS, ROWS))
LOG_JOINT[1, 2] = -np.inf


@pytest.fixture
def case():
    """With every joint value of the rows, and the log joint of each."""
    values = np.array(list(itertools.product(range(COMPONENTS), repeat=ROWS)))
    with jax.enable_x64():
        yield Softmax, values, LOG_JOINT[values, np.arange(ROWS)].sum(1)


def test_the_marginals_are_the_gradient_of_the_log_normalizer(case):
    local, values, log_joints = case
    expected = np.stack([softmax(log_joints) @ (values == k) for k in range(COMPONENTS)])
    total, gradient = unoptimized.jit(jax.value_and_grad(lambda each: local(each).log_normalizer().sum()))(LOG_JOINT)
    assert total == pytest.approx(logsumexp(log_joints), rel=1e-13)
    np.testing.assert_allclose(gradient, expected, atol=1e-13)
    np.testing.assert_allclose(
        np.exp(unoptimized.jit(lambda each: local(each).log_marginals())(LOG_JOINT)), expected, atol=1e-13
    )


def test_the_tuned_weights_are_the_plain_ones(case):
    frequency = np.full(ROWS, 2.5)
    tuned, plain = unoptimized.jit(
        lambda x: (case[0](x).weighted(frequency), LocalInference.weighted(case[0](x), frequency))
    )(LOG_JOINT)
    for ours, theirs in zip(tuned, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-13)


def test_the_likeliest_values_are_likeliest_together(case):
    local, values, log_joints = case
    found, log_joint = unoptimized.jit(lambda each: local(each).likeliest())(LOG_JOINT)
    np.testing.assert_array_equal(found, values[log_joints.argmax()])
    assert np.sum(log_joint) == pytest.approx(log_joints.max(), rel=1e-13)


def test_draws_follow_the_joint_distribution(case):
    local, values, log_joints = case
    draws = np.asarray(unoptimized.jit(jax.vmap(local(LOG_JOINT).draw))(jax.random.split(KEY, 20_000)))
    counts, possible = (draws[:, None] == values).all(-1).sum(0), np.isfinite(log_joints)
    assert counts[possible].sum() == len(draws)
    assert chisquare(counts[possible], len(draws) * softmax(log_joints[possible])).pvalue > 0.01


def test_counts_are_those_of_repeated_draws(case):
    local, values, log_joints = case
    marginals = np.stack([softmax(log_joints) @ (values == k) for k in range(COMPONENTS)])
    counts = unoptimized.jit(jax.vmap(lambda key: local(LOG_JOINT).draw_counts(key, np.full(ROWS, 50.0))))(
        jax.random.split(KEY, 20_000)
    )
    np.testing.assert_allclose(np.mean(counts, 0), 50 * marginals, atol=0.1)
    np.testing.assert_allclose(np.var(counts, 0), 50 * marginals * (1 - marginals), rtol=0.04)
