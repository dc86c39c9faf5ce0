"""A small program for each structure, as a user would write it, with a few missing cells in its data."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from blend_programs import simulated
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan

_RNG = np.random.default_rng(2)
GROUPS, ROWS = 24, 144
GROUP = _RNG.permutation(np.arange(ROWS) % GROUPS)
OTHER = _RNG.integers(6, size=ROWS)
X = _RNG.normal(size=ROWS)
_EFFECT, _CLASS = _RNG.normal(size=GROUPS)[GROUP], (np.arange(GROUPS) % 2)[GROUP]
_CROSSED = 1 + 0.5 * X + 0.7 * _EFFECT + np.linspace(-1, 1, 6)[OTHER]
_STATES = np.cumsum(_RNG.random((30, 6)) < 0.15, 0) % 2
_WALK = np.cumsum(_RNG.normal(0, 0.3, 80))


def with_gaps(values):
    return np.where(np.arange(values.size).reshape(values.shape) % 37 == 5, np.nan, values)


MEASURES = with_gaps(_RNG.normal(4 * _CLASS + 0.8 * _EFFECT))
LINES = with_gaps(_RNG.normal(_CROSSED, 0.6))
COUNTS = with_gaps(_RNG.poisson(np.exp(_CROSSED)))
ANSWERS = with_gaps(1.0 * (_RNG.logistic(size=(200, 6)) < 1.5 * _RNG.normal(size=(200, 1)) + np.linspace(-1, 1, 6)))
SEQUENCES = with_gaps(_RNG.poisson(2 + 8 * _STATES))
SERIES = with_gaps(_RNG.normal(_WALK, 0.4))
SERIES_OF_COUNTS = with_gaps(_RNG.poisson(np.exp(2 + _WALK)))
WORDS, _ = simulated(documents=50, words=30, topics=5, length=40)
DOCUMENT, WORD = (each.repeat(WORDS.ravel()) for each in np.indices(WORDS.shape).reshape(2, -1))
GENOTYPES = with_gaps(_RNG.binomial(2, _RNG.dirichlet(np.full(5, 0.3), 60) @ _RNG.beta(0.5, 0.5, (5, 80))))


def normal(name, *shape, scale=5.0):
    return sample(name, dist.Normal(0.0, scale).expand(shape).to_event(len(shape)))


def spread(name):
    return sample(name, dist.LogNormal(-0.5, 1.0))


def effects(name, code):
    scale = spread(f"{name}_sd")
    with plate(f"{name}_group", code.max() + 1):
        return sample(name, dist.Normal(0.0, scale))[code]


def classes_of_groups(y, group, has_effects=False):
    weights, means, noise = sample("weights", dist.Dirichlet(jnp.full(2, 2.0))), normal("means", 2), spread("noise")
    scale = spread("u_sd") if has_effects else None
    with plate("group", group.max() + 1):
        centre = means[sample("z", dist.Categorical(weights))]
        centre = sample("u", dist.Normal(centre, scale)) if has_effects else centre
    with plate("row", len(group)):
        sample("y", dist.Normal(centre[group], noise), obs=y)


def classes_with_effects(y, group):
    classes_of_groups(y, group, has_effects=True)


def regression(y, x, codes, counts=False):
    line = normal("line", 2)
    eta = line[0] + line[1] * x + sum(effects(name, code) for name, code in codes.items())
    response = dist.Poisson(jnp.exp(eta)) if counts else dist.Normal(eta, spread("noise"))
    with plate("row", len(x)):
        sample("y", response, obs=y)


def random_intercepts(y, x, group):
    regression(y, x, {"u": group})


def random_intercepts_of_counts(y, x, group):
    regression(y, x, {"u": group}, counts=True)


def crossed(y, x, group, other):
    regression(y, x, {"u": group, "v": other})


def crossed_counts(y, x, group, other):
    regression(y, x, {"u": group, "v": other}, counts=True)


def item_response(y):
    slope, cuts = spread("slope"), normal("cuts", y.shape[1])
    with plate("person", len(y)):
        ability = sample("ability", dist.Normal())
        sample("y", dist.Bernoulli(logits=slope * ability[:, None] - cuts).to_event(1), obs=y)


def several_chains(y):
    moves = sample("moves", dist.Dirichlet(jnp.full((2, 2), 2.0)).to_event(1))
    rates = sample("rates", dist.Gamma(2.0, 0.3).expand([2]).to_event(1))

    def step(before, counts):
        with plate("sequence", y.shape[1]):
            state = sample("state", dist.Categorical(moves[before]))
            sample("y", dist.Poisson(rates[state]), obs=counts)
        return state, None

    scan(step, np.zeros(y.shape[1], int), y)


def local_level(y, counts=False):
    first, drift = normal("first"), spread("drift")
    noise = None if counts else spread("noise")

    def step(before, observed):
        level = sample("level", dist.Normal(before, drift))
        sample("y", dist.Poisson(jnp.exp(level)) if counts else dist.Normal(level, noise), obs=observed)
        return level, None

    scan(step, first, y)


def local_level_of_counts(y):
    local_level(y, counts=True)
