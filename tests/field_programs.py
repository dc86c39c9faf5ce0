"""Programs whose continuous latents do not part into small units, in many spellings, and a dense reference for them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import unoptimized
from jax.flatten_util import ravel_pytree
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density
from scipy import optimize

_RNG = np.random.default_rng(0)
ROWS = 90
FIRST, SECOND = np.arange(ROWS) % 15, _RNG.integers(4, size=ROWS)
X = _RNG.normal(size=ROWS)
Y = 3 + 0.5 * X + _RNG.normal(size=15)[FIRST] + np.array([-1.0, 0.3, 1.2, -0.4])[SECOND] + _RNG.normal(0, 0.6, ROWS)
COUNTS = _RNG.poisson(np.exp(Y / 2))
SERIES = 2 + np.cumsum(_RNG.normal(0, 0.5, 70)) + _RNG.normal(0, 0.7, 70)
SERIES[[5, 30, 31]] = np.nan
PANEL = np.cumsum(_RNG.normal(0, 0.5, (45, 3)), 0) + _RNG.normal(0, 0.7, (45, 3))
_CELLS = np.indices((5, 6)).reshape(2, -1).T
NEIGHBOURS = 1.0 * (np.abs(_CELLS[:, None] - _CELLS).sum(-1) == 1)


def scale(name):
    return sample(name, dist.HalfNormal(2.0))


def effects(name, spread, *shape):
    return sample(name, dist.Normal(0.0, spread).expand(shape).to_event(len(shape)))


def crossed(y, x, first, second):
    beta = effects("beta", 10.0, 2)
    a, b = effects("a", scale("of_a"), first.max() + 1), effects("b", scale("of_b"), second.max() + 1)
    noise = scale("noise")
    with plate("row", len(x)):
        sample("y", dist.Normal(beta[0] + beta[1] * x + a[first] + b[second], noise), obs=y)


def crossed_counts(y, x, first, second):
    beta = effects("beta", 3.0, 2)
    a, b = scale("of_a") * effects("a", 1.0, first.max() + 1), scale("of_b") * effects("b", 1.0, second.max() + 1)
    with plate("row", len(x)):
        sample("y", dist.Poisson(jnp.exp(beta[0] + beta[1] * x + a[first] + b[second])), obs=y)


def correlated_slopes(y):
    root = scale("spread") * sample("correlation", dist.LKJCholesky(2))
    with plate("group", 15):
        line = sample("line", dist.MultivariateNormal(jnp.zeros(2), scale_tril=root))
    shift = np.eye(4)[SECOND] @ effects("b", 1.0, 4)
    sample("y", dist.Normal(line[FIRST, 0] + line[FIRST, 1] * X + shift, scale("noise")), obs=y)


def games(won):
    skill = effects("skill", scale("spread"), 15)
    sample("won", dist.Bernoulli(logits=skill[FIRST] - skill[(FIRST + 1 + SECOND) % 15]), obs=won)


def frailties(y):
    shape = scale("shape")
    frailty = sample("frailty", dist.Gamma(shape, shape).expand([15]).to_event(1))
    rate = frailty[FIRST] * jnp.exp(effects("b", scale("spread"), 4))[SECOND]
    sample("y", dist.ZeroInflatedPoisson(0.1, rate), obs=y)


def choices(y):
    logits = effects("a", scale("spread"), 15, 5)[FIRST]
    sample("y", dist.Categorical(logits=logits), obs=y)


def splines(y):
    basis = np.maximum(1 - np.abs(X[:, None] - np.linspace(-2, 2, 8)) / 0.6, 0)
    curve = basis @ sample("knots", dist.GaussianRandomWalk(scale("spread"), 8))
    sample("y", dist.StudentT(8.0, 3 + curve + effects("a", 1.0, 15)[FIRST], 1 + scale("noise")), obs=y)


def neighbours(y):
    field = sample("field", dist.CAR(0.0, 0.9, scale("precision"), NEIGHBOURS))
    sample("y", dist.Poisson(jnp.exp(field)), obs=y)


def local_level(y):
    start, drift, noise = sample("start", dist.Normal(0.0, 5.0)), scale("drift"), scale("noise")

    def step(before, value):
        level = sample("level", dist.Normal(before, drift))
        sample("y", dist.Normal(level, noise), obs=value)
        return level, None

    scan(step, start, y)


def smooth_trend(y):
    """The state has two entries and one shock, which reaches the level only a step later."""
    drift, noise = scale("drift"), scale("noise")

    def step(state, _):
        state = jnp.array([[1.0, 1.0], [0.0, 0.9]]) @ state + jnp.array([0.0, drift]) * sample("shock", dist.Normal())
        return state, state[0]

    _, levels = scan(step, jnp.zeros(2), None, length=len(y))
    sample("y", dist.Normal(levels, noise), obs=y)


def twice_summed(y):
    levels = jnp.cumsum(jnp.cumsum(scale("drift") * effects("shocks", 1.0, len(y))))
    sample("y", dist.Normal(levels + effects("a", 1.0, 2)[np.arange(len(y)) % 2], scale("noise")), obs=y)


def filtered_by_jax(y):
    memory, drift = sample("memory", dist.Uniform(0.0, 1.0)), scale("drift")
    _, states = jax.lax.scan(lambda x, shock: (memory * x + drift * shock,) * 2, 0.0, effects("shocks", 1.0, len(y)))
    sample("y", dist.Poisson(jnp.exp(states)), obs=y)


def many_series(y):
    drift, noise = scale("drift"), scale("noise")

    def step(before, values):
        with plate("series", len(values)):
            level = before + drift * sample("shock", dist.Normal())
            sample("y", dist.Normal(level, noise), obs=values)
        return level, None

    scan(step, jnp.zeros(y.shape[1]), y)


def growth(y):
    drift = scale("drift")

    def step(before, value):
        size = before + 0.3 * jnp.sin(before) + drift * sample("shock", dist.Normal())
        sample("y", dist.Normal(size, 1.0), obs=value)
        return size, None

    scan(step, 1.0, y)


_SEEN = np.nan_to_num(SERIES, nan=2.0)
# Each program has its arguments, its effects, and whether those can be integrated out exactly.
SPELLINGS = {
    crossed: ((Y, X, FIRST, SECOND), ["a", "b"], True),
    crossed_counts: ((COUNTS, X, FIRST, SECOND), ["a", "b"], False),
    local_level: ((_SEEN,), ["level"], True),
    smooth_trend: ((np.tile(_SEEN, 2),), ["shock"], True),
    correlated_slopes: ((Y,), ["line", "b"], True),
    games: ((1 * (Y > 3),), ["skill"], False),
    frailties: ((COUNTS,), ["frailty", "b"], False),
    choices: ((COUNTS % 5,), ["a"], False),
    splines: ((Y,), ["knots", "a"], False),
    neighbours: ((COUNTS[:30],), ["field"], False),
    twice_summed: ((np.tile(_SEEN, 2),), ["shocks", "a"], True),
    filtered_by_jax: ((np.tile(COUNTS, 2),), ["shocks"], False),
    many_series: ((PANEL,), ["shock"], True),
    growth: ((_SEEN[:20],), ["shock"], False),
}


def dense_laplace(model, args, names, values):
    """Laplace's log likelihood, and the unconstrained effects' mode and covariance, by stock NumPyro and SciPy."""
    trace = handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace(*args)
    maps = {name: biject_to(trace[name]["fn"].support) for name in names}
    start, unravel = ravel_pytree([jnp.zeros_like(trace[name]["value"]) for name in names])
    log_prior = sum(trace[name]["fn"].log_prob(value).sum() for name, value in values.items())

    def loss(flat):
        free = dict(zip(names, unravel(flat), strict=True))
        given = {name: maps[name](each) for name, each in free.items()}
        jacobian = sum(maps[name].log_abs_det_jacobian(free[name], given[name]).sum() for name in names)
        return log_prior - log_density(model, args, {}, values | given)[0] - jacobian

    def with_gradient(flat):
        value, gradient = jax.value_and_grad(loss)(flat)
        return gradient, (value, gradient)

    expansion = unoptimized.jit(jax.jacfwd(with_gradient, has_aux=True))
    mode = optimize.minimize(
        lambda flat: expansion(flat)[1],
        start + 0.01,
        jac=True,
        hess=lambda flat: expansion(flat)[0],
        method="trust-exact",
    ).x
    hessian, (_, gradient) = expansion(mode)
    mode = mode - np.linalg.solve(hessian, np.asarray(gradient))
    hessian, (value, _) = expansion(mode)
    return -float(value) - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2, mode, np.linalg.inv(hessian)


def crossed_covariance(params, first, second):
    """The covariance of the rows of `crossed`."""
    of_groups = params["of_a"] ** 2 * (first[:, None] == first) + params["of_b"] ** 2 * (second[:, None] == second)
    return of_groups + params["noise"] ** 2 * np.eye(len(first))
