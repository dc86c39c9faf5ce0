"""Geweke's (2004) test of the joint distribution, for each kind of move, and a planted error that fails each.

Parameters and data are drawn together by NumPy. The parameters are then a draw from the posterior of those data, and
stay one under a right sampler. So any function of both has the same mean before and after some iterations.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

from ppl_em.backend import jit_cold
from ppl_em.backend.randomness import log_gamma, quick_key
from ppl_em.families import dirichlet_posterior, gamma_posterior, gaussian, wishart_posterior
from ppl_em.fitting.solving import Solution
from ppl_em.posterior import hamiltonian, slices
from ppl_em.posterior.iteration import ON_STATISTICS, SUMMED_OUT, Move, Position, Sampler
from ppl_em.posterior.metric import Metric
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.softmax import Softmax
from ppl_em.reading.reader import read
from ppl_em.structures.chains.forward_backward import ForwardBackward
from ppl_em.structures.chains.lanes import Lanes
from ppl_em.structures.groups import elimination
from ppl_em.structures.latents.gaussian import GaussianIntegral
from ppl_em.tracing.arguments import Call
from ppl_em.updates import gaussian_block, passes
from ppl_em.updates.derivation import derive
from ppl_em.updates.e_step import EStep

COUNT, ROWS, ITERATIONS = 6000, 6, 3
LIMIT = 4.0  # In standard errors, for the worst of some dozens of functions.
GAPS = np.array([[0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [0, 0]], bool)
PATTERNS = np.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])
COVARIATE = np.linspace(-1, 2, ROWS)
GROUP = np.array([0, 0, 0, 1, 2, 2])


def chosen(rng, weights, *values):
    """For each of `COUNT` data sets and each row, its component's values."""
    z = (rng.random((COUNT, ROWS)) > weights[:, :1]).astype(int)
    return [each[np.arange(COUNT)[:, None], z] for each in values]


def counts(y):
    w, rate = sample("w", dist.Dirichlet(jnp.array([1.5, 0.7]))), sample("rate", dist.Gamma(jnp.array([2.0, 0.8]), 0.5))
    with plate("n", ROWS):
        sample("y", dist.Poisson(rate[sample("z", dist.Categorical(w))]), obs=y)


def simulated_counts(rng):
    w, rate = rng.dirichlet([1.5, 0.7], COUNT), rng.gamma([2.0, 0.8], 2.0, (COUNT, 2))
    return {"w": w, "rate": rate}, rng.poisson(*chosen(rng, w, rate)).astype(float)


def answers(frequency):
    p = sample("p", dist.Beta(1.0, 2.0).expand([2, 2]))
    with plate("n", 4), handlers.scale(scale=frequency):
        z = sample("z", dist.Categorical(jnp.array([0.4, 0.6])))
        sample("y", dist.Bernoulli(p[z]).to_event(1), obs=PATTERNS)


def simulated_answers(rng):
    p = rng.beta(1, 2, (COUNT, 2, 2))
    chances = np.array([0.4, 0.6]) @ stats.bernoulli.pmf(PATTERNS, p[:, :, None]).prod(-1)
    return {"p": p}, rng.multinomial(12, chances).astype(float)


def lines(y):
    beta = sample("beta", dist.MultivariateNormal(jnp.ones((2, 2)), jnp.array([[2.0, 0.8], [0.8, 1.0]])))
    variance = sample("variance", dist.InverseGamma(3.0, 2.0).expand([2]))
    with plate("n", ROWS):
        z = sample("z", dist.Categorical(jnp.array([0.4, 0.6])))
        sample("y", dist.Normal(beta[z, 0] + beta[z, 1] * COVARIATE, jnp.sqrt(variance[z])), obs=y)


def simulated_lines(rng):
    beta, variance = rng.multivariate_normal([1, 1], [[2, 0.8], [0.8, 1]], (COUNT, 2)), 2 / rng.gamma(3, 1, (COUNT, 2))
    line, noise = chosen(rng, np.full((1, 1), 0.4), beta, variance)
    return {"beta": beta, "variance": variance}, rng.normal(line[..., 0] + line[..., 1] * COVARIATE, np.sqrt(noise))


def points(y):
    precision = sample("precision", dist.Wishart(4.0, scale_matrix=jnp.eye(2) / 2))
    with plate("k", 2):
        cov = sample("cov", dist.InverseWishart(5.0, jnp.array([[2.0, 1.5], [1.5, 2.0]])))
        mu = sample("mu", dist.MultivariateNormal(jnp.zeros(2), precision_matrix=precision))
    with plate("n", ROWS):
        z = sample("z", dist.Categorical(jnp.array([0.4, 0.6])))
        sample("y", dist.MultivariateNormal(mu[z], cov[z]), obs=y)


def simulated_points(rng):
    def normal(covariance, shape):
        return (np.linalg.cholesky(covariance) @ rng.normal(size=(*shape, 2, 1)))[..., 0]

    precision = stats.wishart(4, np.eye(2) / 2).rvs(COUNT, rng)
    cov = stats.invwishart(5, [[2, 1.5], [1.5, 2]]).rvs((COUNT, 2), rng)
    mu = normal(np.linalg.inv(precision)[:, None], (COUNT, 2))
    centre, spread = chosen(rng, np.full((1, 1), 0.4), mu, cov)
    y = np.where(GAPS, np.nan, centre + normal(spread, (COUNT, ROWS)))
    return {"precision": precision, "cov": cov, "mu": mu}, y


def with_noise(noise):
    def model(y):
        mu, sigma = sample("mu", dist.Normal(jnp.zeros(2), 2.0)), sample("sigma", dist.HalfNormal(jnp.ones(2)))
        with plate("n", ROWS):
            z = sample("z", dist.Categorical(jnp.array([0.4, 0.6])))
            sample("y", noise(mu[z], sigma[z]), obs=y)

    return model


def simulated_with(noise):
    def simulated(rng):
        mu, sigma = rng.normal(0, 2, (COUNT, 2)), np.abs(rng.normal(size=(COUNT, 2)))
        return {"mu": mu, "sigma": sigma}, noise.rvs(*chosen(rng, np.full((1, 1), 0.4), mu, sigma), random_state=rng)

    return simulated


def growth(y):
    mu, variance = sample("mu", dist.Normal(jnp.zeros(2), 2.0)), sample("variance", dist.InverseGamma(3.0, 2.0))
    slope, noise = sample("slope", dist.Normal()), sample("noise", dist.InverseGamma(3.0, 2.0))
    with plate("group", 3):
        z = sample("z", dist.Categorical(jnp.array([0.4, 0.6])))
        u = sample("u", dist.Normal(mu[z], jnp.sqrt(variance)))
    with plate("n", ROWS):
        sample("y", dist.Normal(u[GROUP] + slope * COVARIATE, jnp.sqrt(noise)), obs=y)


def simulated_growth(rng):
    mu, slope, (variance, noise) = rng.normal(0, 2, (COUNT, 2)), rng.normal(size=COUNT), 2 / rng.gamma(3, 1, (2, COUNT))
    u = rng.normal(chosen(rng, np.full((1, 1), 0.4), mu)[0][:, :3], np.sqrt(variance)[:, None])
    y = rng.normal(u[:, GROUP] + slope[:, None] * COVARIATE, np.sqrt(noise)[:, None])
    return {"mu": mu, "variance": variance, "slope": slope, "noise": noise}, y


def classes(y):
    p, rate = sample("p", dist.Beta(1.0, 2.0).expand([2])), sample("rate", dist.Gamma(jnp.array([2.0, 0.8]), 0.5))
    with plate("group", 3):
        kind = sample("kind", dist.Categorical(jnp.array([0.4, 0.6])))
    with plate("n", ROWS):
        sample("y", dist.Poisson(rate[sample("z", dist.Bernoulli(p[kind[GROUP]]))]), obs=y)


def simulated_classes(rng):
    p, rate = rng.beta(1, 2, (COUNT, 2)), rng.gamma([2.0, 0.8], 2.0, (COUNT, 2))
    z = rng.binomial(1, chosen(rng, np.full((1, 1), 0.4), p)[0][:, GROUP])
    return {"p": p, "rate": rate}, rng.poisson(np.take_along_axis(rate, z, 1)).astype(float)


def chain(y):
    moves = sample("moves", dist.Dirichlet(jnp.array([[2.0, 0.7], [1.0, 1.5]])))
    rate = sample("rate", dist.Gamma(jnp.array([2.0, 0.8]), 0.5))

    def step(before, count):
        state = sample("state", dist.Categorical(moves[before]))
        sample("y", dist.Poisson(rate[state]), obs=count)
        return state, None

    scan(step, 1, y)


def simulated_chain(rng):
    leaving, rate = rng.beta([0.7, 1.5], [2.0, 1.0], (COUNT, 2)), rng.gamma([2.0, 0.8], 2.0, (COUNT, 2))
    states = [np.ones(COUNT, int)]
    for _ in range(ROWS):
        states.append(rng.binomial(1, leaving[np.arange(COUNT), states[-1]]))
    y = rng.poisson(np.take_along_axis(rate, np.transpose(states[1:]), 1))
    return {"moves": np.stack([1 - leaving, leaving], -1), "rate": rate}, y.astype(float)


# For each: the model, its simulator, and the moves to make.
CASES = {
    "counts": (counts, simulated_counts, []),
    "counts, summed out": (counts, simulated_counts, [SUMMED_OUT]),
    "answers": (answers, simulated_answers, []),
    "lines": (lines, simulated_lines, []),
    "points": (points, simulated_points, []),
    "growth": (growth, simulated_growth, []),
    "classes": (classes, simulated_classes, []),
    "chain": (chain, simulated_chain, []),
    "statistics": (with_noise(dist.Normal), simulated_with(stats.norm), [ON_STATISTICS]),
    "slices": (with_noise(dist.Normal), simulated_with(stats.norm), [ON_STATISTICS]),
    "rows": (with_noise(dist.Logistic), simulated_with(stats.logistic), [SUMMED_OUT]),
}


def iterated(model, before, data, moves, is_sliced):
    """One sampler is given each data set in turn."""
    example = np.full(4, 2.0) if model is answers else data[0]
    derivation = derive(program := read(Call(model, (example,), {})), ())
    sampler = Sampler.of(Solution(derivation, None, None, EStep(derivation).blank, None, 0, True, {}))
    (table,), column = sampler.likelihood.tables, program.tables[0].levels[-1].data["y"]
    if model is chain:
        part = EStep(derivation).parts[0]
        table = replace(table, shard=jax.device_put(part.rows.laid_out(Lanes(1, ROWS + 1, 1), part.width).parts[0]))
    (holder,) = table.shard.members or [table.shard]
    numerical = Coordinates.of(program.sites[name] for name in sampler.numerical)
    metrics = {name: Metric.diagonal(np.full(sampler.priors[name].coordinates.size, 0.4)) for name in moves}
    strides = {n: hamiltonian.Stride(each, np.array(0.9), np.array(3 * (not is_sliced))) for n, each in metrics.items()}
    moves = {name: Move(each, 8 * each.metric.scale if is_sliced else None) for name, each in strides.items()}

    def one(values, rows, key):
        rows = jnp.moveaxis(jnp.nan_to_num(rows), 0, -1)[None]
        old = holder.weight if model is answers else holder.columns[column]
        if model is chain:  # It lies in one lane, with a tile for each step.
            new = old.at[:ROWS].set(rows.reshape(ROWS, *old.shape[1:]))
        else:
            new = old.at[..., : rows.shape[-1]].set(rows.reshape(*old.shape[:-1], -1))
        changes = {"weight": new} if model is answers else {"columns": holder.columns | {column: new}}
        shard = replace(holder, **changes)
        tables = (replace(table, shard=replace(table.shard, members=(shard,)) if table.shard.members else shard),)
        own = replace(sampler, likelihood=replace(sampler.likelihood, tables=tables))
        start = Position(values, numerical.split(numerical.unconstrain(values)))
        keys = jax.random.split(key, ITERATIONS)
        return jax.lax.scan(lambda position, key: (own.iterate(position, moves, key)[0], None), start, keys)[0].values

    keys = jax.random.split(quick_key(np.random.default_rng(1)), COUNT)
    return jit_cold(lambda *each: jax.lax.map(lambda item: one(*item), each))(before, data, keys)


def worst_drift(name):
    """In standard errors, of the parameters' ranks, and of their products with one another and with the data's."""
    model, simulated, moves = CASES[name]
    before, data = simulated(np.random.default_rng(0))
    with jax.enable_x64():
        after = iterated(model, before, data, moves, name == "slices")
    before, after = (np.hstack([np.reshape(each[n], (COUNT, -1)) for n in before]) for each in (before, after))
    assert (before != after).mean(0).min() > 0.5, "a sampler that stays still would pass"
    cells = data.reshape(COUNT, -1)
    cells = stats.rankdata(cells[:, np.isfinite(cells[0])], axis=0).mean(1, keepdims=True) / COUNT - 0.5
    ranks = stats.rankdata(np.concatenate([before, after]), axis=0).reshape(2, COUNT, -1) / (2 * COUNT) - 0.5
    functions = [np.hstack([r, r * cells, (r[:, None] * r[..., None]).reshape(COUNT, -1)]) for r in ranks]
    return np.abs(stats.ttest_rel(*functions).statistic).max()


@pytest.mark.parametrize("name", CASES)
def test_iterations_keep_the_joint_distribution(name):
    assert worst_drift(name) < LIMIT


def shifted(by):
    return lambda draw: lambda key, shape, *rest: draw(key, shape + by, *rest)


def without_noise(complete):
    return lambda quadratic, vector, missing, key: complete(quadratic, vector, missing)


def always_taken(move):
    return lambda *arguments: (jnp.isfinite((attempt := move(*arguments)[1]).energy_error), attempt)


def without_jacobian(constrain):
    return lambda *arguments: (values := constrain(*arguments)[0], dict.fromkeys(values, 0.0))


PLANTED = {
    "assignments": ("counts", Softmax, "draw", lambda _: lambda local, key: local.likeliest()[0]),
    "Dirichlet": ("counts", dirichlet_posterior, "draw", shifted(0.2)),
    "Gamma": ("lines", gamma_posterior, "draw", shifted(0.2)),
    "Normal": ("lines", gaussian_block, "solved", lambda solved: lambda a, b, noise: solved(a, b, 0.9 * noise)),
    "Wishart": ("points", wishart_posterior, "draw", shifted(0.2)),
    "missing cells": ("points", gaussian, "complete", without_noise),
    "latents": ("growth", GaussianIntegral, "drawn", lambda _: lambda own, f, _, peak, keys: own.log_integral(f, peak)),
    "members": ("classes", elimination, "with_gradient_of", lambda _: lambda moving, value: value),
    "paths": ("chain", ForwardBackward, "_on_path", lambda _: lambda own, tile, messages: messages.before),
    "frequencies": ("answers", passes, "drawn", lambda drawn: lambda *given: drawn(*given[:-1], False)),
    "statistics": ("statistics", Coordinates, "constrain", without_jacobian),
    "slices": ("slices", slices, "open_uniform", lambda uniform: lambda *given: uniform(*given) ** 2),
    "rows": ("rows", hamiltonian, "move", always_taken),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PLANTED)
def test_a_planted_error_is_found(kind, monkeypatch):
    name, owner, attribute, spoil = PLANTED[kind]
    monkeypatch.setattr(owner, attribute, spoil(getattr(owner, attribute)))
    assert worst_drift(name) > LIMIT


def test_gamma_draws_follow_scipy_at_any_shape():
    shapes = np.array([1e-3, 0.3, 1.0, 7.5, 1e7])
    with jax.enable_x64():
        draw = jit_cold(log_gamma)
        logs = np.array(draw(quick_key(np.random.default_rng(0)), np.tile([*shapes, 0.0, -1.0], (50_000, 1))))
    for shape, each in zip(shapes, logs.T, strict=False):
        assert stats.kstest(each, stats.loggamma(shape).cdf).pvalue > 0.001
    assert np.abs(np.corrcoef(logs[:, :5].T) - np.eye(5)).max() < 0.02
    assert np.isneginf(logs[:, -2]).all()
    assert np.isnan(logs[:, -1]).all()
