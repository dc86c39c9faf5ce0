"""Programs put together at random from a family, priors and a spelling, against the brute-force density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from reference import KEY, assert_is_a_maximum, assert_never_falls

import ppl_em as em

ROWS = 120

# For each kind of parameter: a prior, and the map from that site to the parameter.
PRIORS = {
    "real": [
        (lambda: dist.Normal(0.0, 5.0), lambda s: s),
        (lambda: dist.Normal(0.0, 1.0), lambda s: 1 + 4 * s),
        (lambda: dist.Cauchy(0.0, 3.0), lambda s: s),
    ],
    "positive": [
        (lambda: dist.Gamma(2.0, 0.5), lambda s: s),
        (lambda: dist.Gamma(3.0, 2.0), lambda s: s**-0.5),
        (lambda: dist.InverseGamma(2.0, 2.0), jnp.sqrt),
        (lambda: dist.LogNormal(0.0, 1.0), lambda s: s),
        (lambda: dist.Normal(0.0, 1.5), jnp.exp),
    ],
    "unit": [(lambda: dist.Beta(2.0, 2.0), lambda s: 1 - s), (lambda: dist.Normal(0.0, 2.0), jax.nn.sigmoid)],
    "simplex": [
        (lambda: dist.Dirichlet(jnp.full(3, 2.0)), lambda s: s),
        (lambda: dist.Normal(0.0, 2.0).expand([3]).to_event(1), jax.nn.softmax),
    ],
}
SIMPLEXES = np.array([[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]])
# The distribution, given a covariate in (0.5, 2), and each parameter's kind and true values.
FAMILIES = {
    "normal": (lambda u, m, s: dist.Normal(m, s), [("real", [-2, 3]), ("positive", [1, 0.7])]),
    "regression": (
        lambda u, a, b, s: dist.Normal(a + b * u, s * u),
        [("real", [-2, 3]), ("real", [-1, 2]), ("positive", [0.5, 0.7])],
    ),
    "lognormal": (lambda u, m, s: dist.LogNormal(m, s), [("real", [-1, 2]), ("positive", [0.5, 0.7])]),
    "poisson": (lambda u, rate: dist.Poisson(rate * u), [("positive", [1, 9])]),
    "zero inflated": (
        lambda u, gate, rate: dist.ZeroInflatedPoisson(gate, rate),
        [("unit", [0.3, 0.3]), ("positive", [3, 14])],
    ),
    "gamma": (lambda u, a, b: dist.Gamma(a, b / u), [("positive", [4, 9]), ("positive", [6, 1])]),
    "beta": (lambda u, a, b: dist.Beta(a, b), [("positive", [2, 9]), ("positive", [8, 2])]),
    "binomial": (
        lambda u, p: dist.Binomial(np.int64(10 * u), logits=jax.scipy.special.logit(p)),
        [("unit", [0.2, 0.8])],
    ),
    "multinomial": (lambda u, p: dist.Multinomial(8, p), [("simplex", SIMPLEXES)]),
    "dirichlet": (
        lambda u, p, a: dist.Dirichlet(p * a[:, None]),
        [("simplex", SIMPLEXES), ("positive", [9, 12])],
    ),
    "von mises": (lambda u, m, k: dist.VonMises(m, k), [("real", [-1, 1.5]), ("positive", [6, 9])]),
    "student": (lambda u, m, s: dist.StudentT(4.0, m, s), [("real", [-3, 3]), ("positive", [1, 0.7])]),
    "negative binomial": (
        lambda u, m, k: dist.NegativeBinomial2(m**u, k),
        [("positive", [1.5, 12]), ("positive", [5, 9])],
    ),
}
SELECTIONS = [
    lambda values, z: values[z],
    lambda values, z: jnp.take(values, z, axis=0),
    lambda values, z: jnp.tensordot(jax.nn.one_hot(z, 2), values, 1),
    lambda values, z: jnp.where(z.reshape(-1, *[1] * (values.ndim - 1)) == 1, values[1], values[0]),
]
ASSIGNMENTS = [
    lambda: dist.Categorical(sample("w", dist.Dirichlet(jnp.full(2, 2.0)))),
    lambda: dist.Bernoulli(sample("w", dist.Beta(2.0, 3.0))),
    lambda: dist.Categorical(logits=sample("w", dist.Normal(0.0, 1.0), sample_shape=(2,))),
]
DECLARATIONS = [
    lambda name, prior: sample(name, prior.expand([2]).to_event(1)),
    lambda name, prior: plate("k", 2)(lambda: sample(name, prior))(),
    lambda name, prior: jnp.stack([sample(f"{name}_{k}", prior) for k in range(2)]),
]


def random_program(seed):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    distribution, parameters = list(FAMILIES.values())[seed % len(FAMILIES)]
    priors = [(pick(DECLARATIONS), *pick(PRIORS[kind])) for kind, _ in parameters]
    assignment, select = pick(ASSIGNMENTS), pick(SELECTIONS)

    def model(u, y, frequency):
        mixing = assignment()
        with handlers.scope(prefix="theta", hide_types=["plate"]):
            values = [link(declare(str(i), prior())) for i, (declare, prior, link) in enumerate(priors)]
        with plate("n", len(y)), handlers.scale(scale=frequency):
            z = sample("z", mixing)
            sample("y", distribution(u, *(select(value, z) for value in values)), obs=y)

    u, z = rng.uniform(0.5, 2, ROWS), rng.integers(2, size=ROWS)
    truth = [np.array(values, np.float32)[z] for _, values in parameters]
    draw = jax.jit(
        lambda key: distribution(u.view(), *truth).sample(key),
        compiler_options={"xla_backend_optimization_level": 0},
    )
    y = np.array(draw(jax.random.key(seed)))
    y = y.astype(float) if y.dtype.kind == "f" else y.astype(np.int64)
    return model, (u, y, pick([np.ones(ROWS), rng.integers(1, 4, ROWS)]))


@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_em_finds_a_maximum_of_the_brute_force_density(seed):
    model, args = random_program(seed)
    assert_is_a_maximum(model, args, em.EM(model, num_starts=3).run(KEY, *args))


@pytest.mark.parametrize("seed", [13, 16, 24])
def test_the_bound_never_falls(seed):
    model, args = random_program(seed)
    for key in jax.random.split(KEY, 3):
        # With no tolerance the steps are plain ones, and a real fall would end the start with an error.
        fit = em.VBEM(model, num_starts=1, tol=0, max_steps=40).run(key, *args)
        assert_never_falls(fit.history)
        assert fit.history[-1] > fit.history[0]
