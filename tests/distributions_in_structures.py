"""Each distribution as the likelihood under each hidden structure, with a twin that removes that structure by hand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import unoptimized
from every_distribution import DISTRIBUTIONS, DRAWN_AS
from jax.scipy.special import logsumexp
from numpyro import factor, plate, sample
from numpyro.contrib.control_flow import scan
from reference import KEY, assert_nothing_nearby_is_higher

import ppl_em as em

GROUPS, ROWS = 12, 96
GROUP, OTHER = np.arange(ROWS) % GROUPS, np.arange(ROWS) // 24
LEVELS = np.array([0.6, 3.0])
MOVES = np.array([[0.9, 0.1], [0.2, 0.8]])
SPREAD = 0.4
EFFECTS = np.random.default_rng(0).normal(0.0, SPREAD, GROUPS + 4)
GRID = np.linspace(-6 * SPREAD, 6 * SPREAD, 2401)


class Structured(NamedTuple):
    model: object
    args: tuple
    twin: object  # From a fit to a model of no arguments, whose only sites are the parameters.
    latent: tuple = ()
    error: float = 0.0  # What the manual allows the integral.


def takes_a_vector(name):
    """Whether the distribution can have its own value of the unknown for each row."""
    try:
        return jax.eval_shape(lambda a: jnp.zeros(DISTRIBUTIONS[name](a).batch_shape), np.ones(ROWS)).shape == (ROWS,)
    except (ValueError, TypeError, AssertionError):
        return False


def drawn(name, unknowns):
    distribution = DRAWN_AS.get(name, DISTRIBUTIONS[name])
    with jax.enable_x64():
        draw = unoptimized.jit(jax.vmap(lambda key, a: distribution(a).sample(key)))
        y = np.array(draw(jax.random.split(jax.random.key(0), ROWS), unknowns))
    return np.c_[y, y + 0.5] if name == "IntervalCensoredDistribution" else y


def log_densities(name, unknowns, y):
    """NumPyro's log density of each row at its own value of the unknown, which is -inf outside the support."""

    def of_a_row(a, value):
        distribution = DISTRIBUTIONS[name](a)
        is_bounded = name != "IntervalCensoredDistribution"  # Its values are pairs, and its support is of one number.
        return jnp.where(distribution.support(value) if is_bounded else True, distribution.log_prob(value), -jnp.inf)

    return jax.vmap(of_a_row)(jnp.broadcast_to(unknowns, ROWS), jnp.array(y))


def by_group(values):
    return values.reshape(*values.shape[:-1], -1, GROUPS).sum(-2)


def levels():
    return sample("a", dist.LogNormal(0.0, 1.0).expand([2]).to_event(1))


def centre():
    return sample("centre", dist.Normal(0.5, 1.0))


def in_groups(name):
    y = drawn(name, LEVELS[GROUP % 2])

    def model(y):
        a = levels()
        with plate("group", GROUPS):
            z = sample("z", dist.Bernoulli(0.5))
        with plate("n", ROWS):
            sample("y", DISTRIBUTIONS[name](a[z[GROUP]]), obs=y)

    def twin():
        terms = by_group(jax.vmap(lambda a: log_densities(name, a, y))(levels()))
        factor("groups", logsumexp(terms + np.log(0.5), 0).sum())

    return Structured(model, (y,), lambda _: twin)


def in_a_chain(name):
    y = drawn(name, LEVELS[np.arange(ROWS) // 12 % 2])

    def model(y):
        a = levels()

        def step(before, observed):
            state = sample("state", dist.Categorical(jnp.asarray(MOVES)[before]))
            sample("y", DISTRIBUTIONS[name](a[state]), obs=observed)
            return state, None

        scan(step, 0, y)

    def twin():
        def forward(before, emitted):
            return logsumexp(before[:, None] + np.log(MOVES), 0) + emitted, None

        emissions = jax.vmap(lambda a: log_densities(name, a, y))(levels()).T
        factor("steps", logsumexp(jax.lax.scan(forward, jnp.array([0.0, -jnp.inf]), emissions)[0]))

    return Structured(model, (y,), lambda _: twin)


def with_an_effect(name):
    y = drawn(name, np.exp(0.5 + EFFECTS[GROUP]))

    def model(y):
        log_a = centre()
        with plate("group", GROUPS):
            u = sample("u", dist.Normal(0.0, SPREAD))
        with plate("n", ROWS):
            sample("y", DISTRIBUTIONS[name](jnp.exp(log_a + u[GROUP])), obs=y)

    def twin():
        terms = by_group(jax.vmap(lambda a: log_densities(name, a, y))(jnp.exp(centre() + GRID)))
        weights = dist.Normal(0.0, SPREAD).log_prob(GRID.copy()) + np.log(GRID[1] - GRID[0])
        factor("groups", logsumexp(terms + weights[:, None], 0).sum())

    return Structured(model, (y,), lambda _: twin, ("u",), error=0.005)


def with_crossed_effects(name):
    y = drawn(name, np.exp(0.5 + EFFECTS[GROUP] + EFFECTS[GROUPS + OTHER]))

    def model(y):
        log_a = centre()
        with plate("group", GROUPS):
            u = sample("u", dist.Normal(0.0, SPREAD))
        with plate("other", 4):
            v = sample("v", dist.Normal(0.0, SPREAD))
        with plate("n", ROWS):
            sample("y", DISTRIBUTIONS[name](jnp.exp(log_a + u[GROUP] + v[OTHER])), obs=y)

    def twin(start):
        """Laplace's approximation, at the mode that Newton's method finds from the fit's effects."""
        log_a = centre()

        def loss(effects):
            a = jnp.exp(log_a + effects[GROUP] + effects[GROUPS + OTHER])
            return -log_densities(name, a, y).sum() - dist.Normal(0.0, SPREAD).log_prob(effects).sum()

        def newton(effects, _):
            hessian = jax.hessian(loss)(effects)
            laplace = -loss(effects) - jnp.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
            return effects - jnp.linalg.solve(hessian, jax.grad(loss)(effects)), laplace

        factor("effects", jax.lax.scan(newton, jnp.array(start), length=20)[1][-1])

    return Structured(model, (y,), lambda fit: lambda: twin(np.r_[fit.params["u"], fit.params["v"]]), ("u", "v"))


def uses(name):
    """The structures that can hold this distribution."""
    if name == "SineBivariateVonMises":  # Its constant is a long series, which takes many minutes under an effect.
        return [in_a_chain, in_groups]
    return [in_a_chain, in_groups, with_an_effect, with_crossed_effects] if takes_a_vector(name) else [in_a_chain]


def assert_is_fitted(case):
    fit = em.EM(case.model, latent=case.latent, num_starts=3, progress_bar=False).run(KEY, *case.args)
    fit.summary()  # It warns if the effects could not be integrated out.
    assert not fit.__outcome__.bounded_latents  # The twin has the integral, and not a bound on it.
    params = {name: value for name, value in fit.params.items() if name not in case.latent}
    assert_nothing_nearby_is_higher(case.twin(fit), (), fit, params, case.error)
    fit.to_arviz(num_samples=10)
