"""The sweeps over lanes, against a sum over every path and against a recursion that takes one step at a time."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KEY
from scipy.special import logsumexp, softmax
from scipy.stats import chisquare, entropy

from ppl_em.backend import jit_cold
from ppl_em.structures.chains.forward_backward import ForwardBackward
from ppl_em.structures.chains.lanes import Lanes, by_row
from ppl_em.structures.chains.scaled import ScaledForwardBackward
from ppl_em.structures.chains.sequences import Sequences

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64():
        yield


def laid_out(emitted, matrix, is_first, lanes):
    count = len(emitted)
    previous = np.where(is_first, -1, np.arange(count) - 1)
    own = {"previous": previous, "unit": np.cumsum(is_first), "is_observed": np.ones(count, bool), "forgets": True}
    rows = Sequences({"emitted": emitted, "matrix": matrix.astype(np.int32)}, np.ones(count), {}, **own)
    return rows.laid_out(Lanes(lanes, count // lanes + 1, 1), 1)


def chain_of(kind, shard, log_moves):
    order = round(np.log(log_moves.shape[1]) / np.log(log_moves.shape[2]))

    def moves(tile):
        return jnp.asarray(log_moves).reshape(len(log_moves), -1)[tile.columns["matrix"]].T

    parts = shard, shard.columns["emitted"], moves, order
    return (
        ForwardBackward(*parts)
        if kind is ForwardBackward
        else ScaledForwardBackward(*parts, jnp.asarray(log_moves), "matrix", (0, 1))
    )


@pytest.mark.parametrize(("kind", "order"), [(ForwardBackward, 1), (ForwardBackward, 2), (ScaledForwardBackward, 1)])
def test_each_operation_equals_a_sum_over_every_path(kind, order):
    """Two sequences, which three lanes cut elsewhere. Each has the memory before it as further unknowns."""
    emitted, log_moves = RNG.normal(0, 0.5, (5, 2)), RNG.normal(0, 0.5, (2, 2**order, 2))
    emitted[1, 0], matrix, is_first = -np.inf, np.array([0, 1, 0, 1, 0]), np.arange(5) % 3 == 0
    shards = laid_out(emitted, matrix, is_first, 3)
    places = np.array([0, 1, 2, 3 + order, 4 + order]) + order
    paths = np.array(list(itertools.product(range(2), repeat=5 + 2 * order)))
    states, memories = paths[:, places], sum(2 ** (lag - 1) * paths[:, places - lag] for lag in range(1, order + 1))
    log_joints = (emitted[np.arange(5), states] + log_moves[matrix, memories, states]).sum(1)
    shares = softmax(log_joints)
    kinds, which = np.unique(states, axis=0, return_inverse=True)
    of_kinds = np.bincount(which, shares)

    @jit_cold
    def everything(shard):
        chain = chain_of(kind, shard, log_moves)

        def counts(tile, messages):
            if kind is ScaledForwardBackward:
                return chain.counts(tile, messages, False).reshape(2, -1)
            return (tile.weight * (tile.columns["matrix"] == np.arange(2)[:, None])) @ chain.pairs(
                tile, messages, False
            ).T

        total = shard.reduce_rows(
            lambda a, *b: a + counts(*b), jnp.zeros((2, 2 ** (order + 1))), chain.smoothed.messages
        )
        plain = chain_of(ForwardBackward, shard, log_moves)
        draws = jax.lax.map(chain.draw, jax.random.split(KEY, 3000))
        return total, plain.entropy(), chain.scores().T, *plain.likeliest(), draws.T

    counts, of_path, *by_rows = everything(shards.parts[0])
    scores, likeliest, of_likeliest, draws = (shards.joined([each]) for each in by_rows)
    assert scores[:, 0].sum() == pytest.approx(logsumexp(log_joints) - 2 * order * np.log(2), rel=1e-13)
    np.testing.assert_allclose(np.exp(scores[:, 2]), shares @ states, atol=1e-13)
    expected = np.zeros(counts.shape)
    np.add.at(expected, (matrix, 2 * memories + states), shares[:, None])
    np.testing.assert_allclose(counts, expected, atol=1e-13)
    np.testing.assert_array_equal(likeliest, states[log_joints.argmax()])
    assert of_likeliest.sum() == pytest.approx(log_joints.max(), rel=1e-13)
    seen = (draws.T[:, None] == kinds).all(-1).sum(0)
    assert seen[of_kinds > 0].sum() == 3000
    assert chisquare(seen[of_kinds > 0], 3000 * of_kinds[of_kinds > 0]).pvalue > 0.01
    assert order > 1 or of_path == pytest.approx(entropy(of_kinds), rel=1e-12)


def in_order(emitted, log_moves):
    """Each step's log likelihood and marginals, with no scaling and no lanes."""
    forward, backward = np.zeros((2, *emitted.shape))
    message = np.full(len(log_moves), -np.log(len(log_moves)))
    for step, own in enumerate(emitted):
        forward[step] = message = logsumexp(message[:, None] + log_moves, 0) + own
    for step in reversed(range(len(emitted) - 1)):
        backward[step] = logsumexp(log_moves + emitted[step + 1] + backward[step + 1], 1)
    return np.diff(logsumexp(forward, 1), prepend=0), softmax(forward + backward, 1)


def swept(kind, emitted, log_moves):
    shards = laid_out(emitted, np.zeros(len(emitted)), np.arange(len(emitted)) == 0, 16)

    def scores(shard):
        chain = chain_of(kind, shard, np.stack([log_moves] * 2))
        return jnp.vstack([chain.log_normalizer(), by_row(chain.smoothed.messages.after)]).T

    found = shards.map(jit_cold(scores))
    return found[:, 0], found[:, 1:]


@pytest.mark.parametrize("kind", [ForwardBackward, ScaledForwardBackward])
def test_a_chain_that_remembers_for_longer_than_a_lane_is_exact(kind):
    emitted, log_moves = RNG.normal(-900, 0.05, (400, 2)), np.log([[1 - 1e-4, 1e-4], [1e-5, 1 - 1e-5]])
    for ours, theirs in zip(swept(kind, emitted, log_moves), in_order(emitted, log_moves), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_a_state_with_no_way_back_survives_odds_that_underflow():
    emitted = np.repeat([[0.0, -20.0], [-20.0, 0.0], [0.0, -20.0]], [50, 100, 250], 0)
    log_moves = np.array([[np.log(0.9), np.log(0.1)], [-np.inf, 0.0]])
    scores, marginals = swept(ForwardBackward, emitted, log_moves)
    np.testing.assert_allclose(scores, in_order(emitted, log_moves)[0], atol=1e-9)
    assert marginals[100, 0] == pytest.approx(1)
