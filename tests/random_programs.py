"""Programs put together at random: a family, priors, a spelling, plates, a mask and a handler.

Each comes with a plain twin, which sums the assignment out by hand from NumPyro's own `log_prob`. Regressions are put
together too, from a link, a place for the covariate and its units.
"""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import unoptimized
from numpyro import deterministic, factor, handlers, param, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions.transforms import AffineTransform

import ppl_em as em

ROWS, ITEMS = 120, 3

# For each kind of parameter: a prior, and the map from that site to the parameter.
PRIORS = {
    "real": [
        (lambda: dist.Normal(0.0, 5.0), lambda s: s),
        (lambda: dist.Normal(0.0, 1.0), lambda s: 1 + 4 * s),
        (lambda: dist.Cauchy(0.0, 3.0), lambda s: s),
        (lambda: dist.Laplace(0.5, 3.0), lambda s: -s),
        (lambda: dist.Uniform(-20.0, 20.0), lambda s: s),
        (lambda: dist.TransformedDistribution(dist.Gamma(3.0, 0.3), AffineTransform(-10.0, 1.0)), lambda s: s),
    ],
    "positive": [
        (lambda: dist.Gamma(2.0, 0.5), lambda s: s),
        (lambda: dist.Gamma(3.0, 2.0), lambda s: s**-0.5),
        (lambda: dist.InverseGamma(2.0, 2.0), jnp.sqrt),
        (lambda: dist.LogNormal(0.0, 1.0), lambda s: s),
        (lambda: dist.Normal(0.0, 1.5), jnp.exp),
        (lambda: dist.Normal(1.0, 4.0), jax.nn.softplus),
        (lambda: dist.HalfNormal(6.0), lambda s: s + 0.1),
        (lambda: dist.Gamma(2.0, 0.5), lambda s: jnp.clip(s, 0.05, 50.0)),
    ],
    "unit": [
        (lambda: dist.Beta(2.0, 2.0), lambda s: 1 - s),
        (lambda: dist.Normal(0.0, 2.0), jax.nn.sigmoid),
        (lambda: dist.Normal(0.0, 1.0), jax.scipy.special.ndtr),
    ],
    "simplex": [
        (lambda: dist.Dirichlet(jnp.full(3, 2.0)), lambda s: s),
        (lambda: dist.Normal(0.0, 2.0).expand([3]).to_event(1), jax.nn.softmax),
        (lambda: dist.Gamma(2.0, 1.0).expand([3]).to_event(1), lambda s: s / s.sum(-1, keepdims=True)),
    ],
}
LOCATION, SCALE = ("real", [-2, 3, 8]), ("positive", [1, 0.7, 1.2])
SHARES = ("simplex", [[0.7, 0.2, 0.1], [0.1, 0.2, 0.7], [0.15, 0.7, 0.15]])
RATE, SHAPE, CHANCE = ("positive", [1, 9, 25]), ("positive", [4, 9, 6]), ("unit", [0.15, 0.85, 0.5])
ROOT = np.array([[1.0, 0.0, 0.0], [0.5, 1.0, 0.0], [-0.5, 0.25, 1.0]])
# The distribution, given a covariate in (0.5, 2), and each parameter's kind and true values.
FAMILIES = {
    "normal": (lambda u, m, s: dist.Normal(m, s), [LOCATION, SCALE]),
    "regression": (lambda u, a, b, s: dist.Normal(a + b * u, s * u), [LOCATION, ("real", [-1, 2, 0]), SCALE]),
    "lognormal": (lambda u, m, s: dist.LogNormal(m, s), [LOCATION, SCALE]),
    "poisson": (lambda u, rate: dist.Poisson(rate * u), [RATE]),
    "zero inflated": (lambda u, gate, rate: dist.ZeroInflatedPoisson(gate / 2, rate + 1), [CHANCE, RATE]),
    "gamma": (lambda u, a, b: dist.Gamma(a, b / u), [SHAPE, RATE]),
    "beta": (lambda u, a, b: dist.Beta(a, b), [("positive", [2, 9, 9]), ("positive", [8, 2, 9])]),
    "binomial": (lambda u, p: dist.Binomial(jnp.int32(10 * u), logits=jax.scipy.special.logit(p)), [CHANCE]),
    "multinomial": (lambda u, p: dist.Multinomial(8, p), [SHARES]),
    "dirichlet": (lambda u, p, a: dist.Dirichlet(p * 3 * a[..., None]), [SHARES, SHAPE]),
    "von mises": (lambda u, m, k: dist.VonMises(m, k), [("real", [-1, 1, 2.8]), SHAPE]),
    "student": (lambda u, m, s: dist.StudentT(4.0, m, s), [LOCATION, SCALE]),
    "negative binomial": (lambda u, m, k: dist.NegativeBinomial2(m * u, k), [RATE, SHAPE]),
    "exponential": (lambda u, rate: dist.Exponential(rate / u), [RATE]),
    "geometric": (lambda u, p: dist.Geometric(p), [CHANCE]),
    "categorical": (lambda u, p: dist.Categorical(p), [SHARES]),
    "logistic regression": (lambda u, a, b: dist.Bernoulli(logits=a + b * u), [LOCATION, ("real", [1, -2, -5])]),
    "ordered": (lambda u, b: dist.OrderedLogistic(b * u, jnp.array([-1.0, 2.0, 6.0])), [LOCATION]),
    "weibull": (lambda u, a, b: dist.Weibull(a * u, b), [RATE, SHAPE]),
    "gumbel": (lambda u, m, s: dist.Gumbel(m, s), [LOCATION, SCALE]),
    "truncated": (lambda u, m, s: dist.TruncatedNormal(m, s, low=-3.0), [LOCATION, SCALE]),
    "shifted": (
        lambda u, a, b: dist.TransformedDistribution(dist.Gamma(a, b), AffineTransform(2.0, 1.0)),
        [SHAPE, RATE],
    ),
    "hinge": (lambda u, a, s: dist.Normal(a * jnp.maximum(u, 1.0), s), [LOCATION, SCALE]),
    "multivariate": (
        lambda u, m, s: dist.MultivariateNormal(m[..., None] * jnp.arange(3), scale_tril=s[..., None, None] * ROOT),
        [LOCATION, SCALE],
    ),
}
# NumPyro's MixtureSameFamily takes no component whose support has parameters.
BOUNDED = {"binomial", "categorical", "multinomial", "ordered", "truncated"}
SELECTIONS = [
    lambda values, z: values[z],
    lambda values, z: jnp.take(values, z, axis=0),
    lambda values, z: jnp.tensordot(jax.nn.one_hot(z, len(values)), values, 1),
    lambda values, z: sum(jnp.where(z.reshape(z.shape + (1,) * v.ndim) == k, v, 0) for k, v in enumerate(values)),
    lambda values, z: values[z[::-1]][::-1],
    lambda values, z: jax.vmap(lambda one: values[one])(z),
    lambda values, z: jnp.tensordot(
        jnp.zeros((len(z), len(values))).at[jnp.arange(len(z)), z.ravel()].set(1.0).reshape(*z.shape, -1), values, 1
    ),
]
WEIGHTS = [
    lambda k: dist.Categorical(sample("w", dist.Dirichlet(jnp.full(k, 2.0)))),
    lambda k: dist.Categorical(logits=sample("w", dist.Normal(0.0, 1.0), sample_shape=(k,))),
    lambda k: dist.Categorical(broken_stick(sample("w", dist.Beta(2.0, 3.0).expand([k - 1])))),
    lambda k: dist.Categorical(jnp.arange(1.0, k + 1) / (k * (k + 1) / 2)),
]
SPELLINGS = ["assignment", "assignment", "factor given the assignment", "same family", "general", "summed by hand"]
PLATES = ["none", "rows", "rows", "rows and items", "items as an event"]
MASKS = ["none", "none", "method", "handler", "obs_mask", "nan", "whole row"]
HANDLERS = ["none", "frequencies", "one scale", "tempered", "condition", "scope", "subsample"]


def broken_stick(cuts):
    return jnp.append(cuts, 1.0) * jnp.append(1.0, jnp.cumprod(1 - cuts))


def as_param(name, prior, count):
    """With its prior as a penalty."""
    start = dist.biject_to(prior.support)(jnp.linspace(-0.5, 0.5, count).reshape(-1, *[1] * prior.event_dim))
    start = prior.support.feasible_like(jnp.zeros((count, *prior.event_shape))) if prior.event_dim else start
    value = param(name, start, constraint=prior.support)
    factor(f"{name}_penalty", prior.log_prob(value).sum())
    return value


DECLARATIONS = [
    lambda name, prior, count: sample(name, prior.expand([count]).to_event(1)),
    lambda name, prior, count: plate("k", count)(lambda: sample(name, prior))(),
    lambda name, prior, count: jnp.stack([sample(f"{name}_{k}", prior) for k in range(count)]),
    lambda name, prior, count: deterministic(f"{name}_again", sample(name, prior, sample_shape=(count,))),
    as_param,
]


class RandomProgram(NamedTuple):
    model: object
    args: tuple
    twin: object  # It takes no arguments.
    description: str


def random_program(seed):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    family = list(FAMILIES)[seed % len(FAMILIES)]
    (distribution, kinds), count = FAMILIES[family], pick([2, 2, 3])
    priors = [(pick(DECLARATIONS), *pick(PRIORS[kind])) for kind, _ in kinds]
    weights, select, spelling, plates, mask, handler = map(
        pick, (WEIGHTS, SELECTIONS, SPELLINGS, PLATES, MASKS, HANDLERS)
    )
    spelling = "general" if spelling == "same family" and family in BOUNDED else spelling
    is_assigned, is_factor = "assignment" in spelling, spelling in ("factor given the assignment", "summed by hand")
    has_items = "items" in plates
    plates = "items as an event" if has_items and spelling != "assignment" else plates
    mask = "handler" if is_factor and mask in ("method", "obs_mask", "nan") else mask
    is_impossible = (handler == "condition" and (is_factor or mask == "obs_mask")) or (
        handler == "subsample" and plates == "none"
    )
    handler = "none" if is_impossible or (handler == "tempered" and not is_assigned) else handler
    row_shape = (ROWS, 1) if plates == "rows and items" else (ROWS,)

    def parameters():
        values = [link(declare(f"theta{i}", prior(), count)) for i, (declare, prior, link) in enumerate(priors)]
        return weights(count), values

    def component(u, values):
        """`values` have the rows on their first axis."""
        if plates == "items as an event":
            return distribution(u, *(value[:, None] for value in values)).expand(u.shape).to_event(1)
        return distribution(u, *values).expand(u.shape)

    def each_component(u, values):
        return [
            component(u, [jnp.broadcast_to(v[k], (*row_shape, *v.shape[1:])) for v in values]) for k in range(count)
        ]

    def likelihood(u, mixing, values):
        if is_assigned:
            z = sample("z", mixing.expand(row_shape))
            return component(u, [select(value, z) for value in values])
        if spelling == "general":
            return dist.MixtureGeneral(mixing, each_component(u, values))
        if spelling == "same family":
            parts = distribution(u[:, None], *(value[:, None] if has_items else value for value in values))
            return dist.MixtureSameFamily(mixing, parts.expand((ROWS, count, *u.shape[1:])).to_event(u.ndim - 1))
        return each_component(u, values)

    def observe(found, mixing, y, seen):
        if spelling == "summed by hand":
            terms = jnp.stack([each.log_prob(y) for each in found], -1) + jax.nn.log_softmax(mixing.logits)
            factor("y", jax.nn.logsumexp(terms, -1))
        elif is_factor:
            factor("y", found.log_prob(y))
        else:
            options = {"obs": None if handler == "condition" else y, "obs_mask": seen if mask == "obs_mask" else None}
            sample("y", found.mask(seen) if mask == "method" else found, **options)

    def rows(u, y, seen, frequency, mixing, values):
        with contextlib.ExitStack() as stack:
            if plates != "none":
                size = 10 if handler == "subsample" else None
                stack.enter_context(plate("n", ROWS, subsample_size=size, dim=-len(row_shape)))
            if handler in ("frequencies", "one scale"):
                stack.enter_context(handlers.scale(scale=frequency))
            if mask == "whole row":
                stack.enter_context(handlers.mask(mask=seen))
            found = likelihood(u, mixing, values)
            if plates == "rows and items":
                stack.enter_context(plate("item", ITEMS, dim=-1))
            if mask == "handler":
                stack.enter_context(handlers.mask(mask=seen))
            if handler == "tempered":
                stack.enter_context(handlers.scale(scale=0.5))
            observe(found, mixing, y, seen)

    def model(u, y, seen, frequency):
        around = {"condition": handlers.condition(data={"y": y}), "scope": handlers.scope(prefix="data")}
        unknowns = parameters()
        with around.get(handler, contextlib.nullcontext()):
            rows(u, y, seen, frequency, *unknowns)

    def twin():
        mixing, values = parameters()
        cells = jnp.stack([each.log_prob(jnp.asarray(y)) for each in each_component(u, values)], -1)
        terms = jnp.where(seen[..., None], cells, 0.0).reshape(ROWS, -1, count).sum(1)
        terms = terms * (0.5 if handler == "tempered" else 1.0) + jax.nn.log_softmax(mixing.logits)
        factor("rows", jnp.sum(np.ravel(frequency) * jax.nn.logsumexp(terms, -1)))

    u = rng.uniform(0.5, 2, (ROWS, ITEMS) if has_items else ROWS).astype(np.float32)
    z = rng.integers(count, size=row_shape)
    y = _drawn(lambda: component(jnp.asarray(u), [jnp.array(truth, float)[z] for _, truth in kinds]), seed)
    u, y = u.astype(float), y.astype(float if y.dtype.kind == "f" else np.int64)
    seen = rng.random(u.shape if plates == "rows and items" and mask != "whole row" else row_shape) < 0.85
    seen |= mask == "none"
    frequency = {"frequencies": rng.integers(1, 4, row_shape), "one scale": 2.5}.get(handler, 1.0)
    given_y = _hidden(y, seen) if mask == "nan" else y
    given_u = _hidden(u, seen) if mask not in ("none", "nan") and family != "binomial" and pick([0, 1]) else u
    convert = pick([np.array, np.array, jnp.asarray])
    description = f"{family}, {count} components, {spelling}; plates: {plates}; mask: {mask}; handler: {handler}"
    return RandomProgram(model, (convert(given_u), convert(given_y), convert(seen), frequency), twin, description)


def _drawn(distribution, seed):
    draw = unoptimized.jit(lambda key: distribution().sample(key))
    return np.array(draw(jax.random.key(seed)))


def _hidden(values, seen):
    return np.where(seen.reshape(seen.shape + (1,) * (values.ndim - seen.ndim)), values, np.nan)


# For each link: the distribution of a response, given its linear predictor.
LINKS = {
    "identity": lambda eta: dist.Normal(2 * eta, 0.7),
    "heavy tails": lambda eta: dist.StudentT(4.0, 2 * eta, 0.7),
    "log": lambda eta: dist.Poisson(3 * jnp.exp(eta)),
    "logit": lambda eta: dist.Binomial(12, logits=eta),
    "probit": lambda eta: dist.Binomial(12, 0.001 + 0.998 * jax.scipy.special.ndtr(eta)),
    "log scale": lambda eta: dist.Gamma(8.0, 8.0 * jnp.exp(-eta)),
    "softplus": lambda eta: dist.Poisson(8 * jax.nn.softplus(eta)),
}
PLACES = ["regression", "experts", "gate", "transitions", "mixed model"]
# The mean and the standard deviation of incomes, years, dates in seconds, and concentrations.
UNITS = [(5e4, 2e4), (2000.0, 10.0), (1.7e9, 1e7), (3e-6, 1e-6)]


class RandomRegression(NamedTuple):
    model: object
    standard: tuple  # Its arguments, with a covariate of mean 0 and standard deviation 1,
    other: tuple  # and with the same covariate in other units.
    options: dict
    description: str


def random_regression(seed):
    """Its priors follow the covariate's units, so the two sets of arguments must give the same likelihood."""
    rng, place = np.random.default_rng(seed), PLACES[seed % len(PLACES)]
    link = list(LINKS)[rng.integers(len(LINKS))]
    has_priors, is_matrix, units = bool(rng.integers(2)), bool(rng.integers(2)), UNITS[rng.integers(len(UNITS))]
    count, group = 2 * ROWS, np.arange(2 * ROWS) // 8

    def line(x, shift, scale, shape=()):
        slope = sample("slope", dist.Normal(0.0, 2 / scale).expand(shape).to_event(len(shape)))
        intercept = sample("intercept", dist.Normal(-slope * shift, 3.0).to_event(len(shape)))
        if is_matrix:
            return np.column_stack([np.ones(count), x]) @ jnp.stack([intercept, slope])
        return intercept + slope * x.reshape(-1, *[1] * len(shape))

    def model(x, y, shift, scale):
        eta = line(x, shift, scale, (2,) if place in ("experts", "transitions") else ())
        if place in ("gate", "transitions"):
            levels = sample("levels", dist.Normal(0.0, 3.0).expand([2]).to_event(1))

        def step(before, row):
            state = sample("z", dist.Bernoulli(logits=row[0][before]))
            sample("y", LINKS[link](levels[state]), obs=row[1])
            return state, None

        if place == "transitions":
            scan(step, 0, (eta, y))
            return
        if place == "mixed model":
            spread = sample("spread", dist.LogNormal())
            with plate("group", group.max() + 1):
                eta += sample("u", dist.Normal(0.0, spread))[group]
        with plate("n", count):
            if place == "experts":
                eta = eta[jnp.arange(count), sample("z", dist.Bernoulli(0.5))]
            elif place == "gate":
                eta = levels[sample("z", dist.Bernoulli(logits=eta))]
            sample("y", LINKS[link](eta), obs=y)

    x = rng.normal(size=count)
    sign = np.where(rng.logistic(size=count) < (x if place in ("gate", "transitions") else 0), 1.0, -1.0)
    eta = {"regression": 0.5 * x, "experts": sign * (1 + 0.3 * x), "mixed model": 0.5 * (x + x[::8][group[::-1]])}
    y = _drawn(lambda: LINKS[link](jnp.asarray(eta.get(place, sign))), seed)
    options = {"prior": has_priors, "latent": ["u"] if place == "mixed model" else []}
    description = f"{place}, {link} link, covariate {units[0]:g} ± {units[1]:g}, priors: {has_priors}"
    return RandomRegression(model, (x, y, 0.0, 1.0), (units[0] + units[1] * x, y, *units), options, description)


def assert_units_do_not_matter(regression):
    method = em.EM(regression.model, progress_bar=False, **regression.options)
    standard, other = (method.run(jax.random.key(0), *args) for args in (regression.standard, regression.other))
    assert other.converged
    np.testing.assert_allclose(other.log_likelihood().sum(), standard.log_likelihood().sum(), atol=0.01)
