"""Spellings that NumPyro takes are fitted, and their rows' densities are SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from reference import KEY
from scipy import optimize, special, stats

import ppl_em as em

RNG = np.random.default_rng(0)
DESIGN, X = RNG.normal(size=(120, 2)), RNG.normal(3, 1, 50)
SLOW = pytest.mark.slow


def occupancy(seen, fold, axis, spread):
    share, slopes = sample("share", dist.Beta(2.0, 2.0)), sample("slopes", dist.Normal().expand([2]).to_event(1))
    with plate("pond", 20, dim=axis - seen.ndim):
        there = sample("there", dist.Bernoulli(share))
    flat = jax.nn.sigmoid(DESIGN @ slopes)
    sample("seen", dist.Bernoulli(fold(spread(there) * flat) if spread else there * fold(flat)), obs=seen)


@pytest.mark.parametrize(
    ("fold", "axis", "spread"),
    [
        (lambda p: p.reshape(6, 20), 1, None),
        pytest.param(lambda p: p.reshape((20, 2, 3), order="F"), 0, None, marks=SLOW),
        pytest.param(lambda p: p.reshape(2, 20, 3), 1, None, marks=SLOW),
        pytest.param(lambda p: p.reshape(15, 8).reshape(6, 20).T, 0, None, marks=SLOW),
        pytest.param(lambda p: p.reshape(6, 20), 1, lambda z: jnp.tile(z, 6), marks=SLOW),
        pytest.param(lambda p: p.reshape(20, 6), 0, lambda z: z[np.arange(120) // 6, 0], marks=SLOW),
    ],
)
def test_a_flat_predictor_that_is_folded(fold, axis, spread):
    seen = 1 * fold(RNG.random(120) < special.expit(DESIGN @ [1.0, -1.0]))
    np.moveaxis(seen, axis, 0)[::3] = 0
    fit = em.EM(occupancy, num_starts=1).run(KEY, seen, fold, axis, spread)
    share, visits = fit.params["share"], tuple(each for each in range(seen.ndim) if each != axis)
    if_there = stats.bernoulli.pmf(seen, fold(special.expit(DESIGN @ fit.params["slopes"]))).prod(visits)
    np.testing.assert_allclose(fit.log_likelihood(), np.log(share * if_there + (1 - share) * ~seen.any(visits)))


def test_a_fold_that_gives_a_pond_the_visits_of_others_is_refused():
    with pytest.raises(em.UnsupportedModel, match="'there' of other rows"):
        em.explain(occupancy, np.ones((6, 20), int), lambda p: p.reshape(6, 20), 1, lambda z: jnp.repeat(z, 6))


class Bell(dist.Distribution):
    """It declares no support, and its `log_prob` may be a total."""

    def __init__(self, centre, reduce=jnp.asarray):
        self.centre, self.reduce = centre, reduce
        super().__init__(jnp.shape(centre))

    def log_prob(self, value):
        return self.reduce(-0.5 * (value - self.centre) ** 2)


def bell(x, reduce):
    sample("x", Bell(sample("centre", dist.Normal()), reduce), obs=x)


@pytest.mark.parametrize(
    ("x", "reduce"),
    [
        (np.append(X, np.nan), jnp.asarray),
        (X, jnp.sum),
        pytest.param(X, lambda each: each.sum() - 1, marks=SLOW),
        pytest.param(X.reshape(25, 2), lambda each: each.sum(-1), marks=SLOW),
    ],
)
def test_a_distribution_of_ones_own(x, reduce):
    assert em.EM(bell).run(KEY, x, reduce).params["centre"] == pytest.approx(X.sum() / 51)


def test_what_a_distribution_of_ones_own_cannot_do_is_named():
    def with_a_total_of_assignments(x):
        with plate("row", len(x)):
            centre = sample("z", dist.Bernoulli(0.5)) * 1.0
            sample("x", Bell(centre, lambda each: each.sum() - 1), obs=x)

    with pytest.raises(em.DataError, match="'x' has missing values, and its `log_prob` is a total"):
        em.explain(bell, np.append(X, np.nan), jnp.sum)
    with pytest.raises(em.UnsupportedModel, match="site 'x' is a total"):
        em.explain(with_a_total_of_assignments, X)
    with pytest.raises(em.UnsupportedModel, match="site 'centre' declares no support"):
        em.explain(lambda x: sample("x", dist.Normal(sample("centre", Bell(0.0))), obs=x), X)


EDGES = np.linspace(-1, 7, 17)
HEIGHTS = stats.norm.pdf(EDGES, 3)


@pytest.mark.parametrize(
    "look_up",
    [
        lambda xp, x: xp.asarray(HEIGHTS)[xp.searchsorted(EDGES, x)],
        pytest.param(lambda xp, x: xp.asarray(HEIGHTS)[xp.digitize(x, EDGES)], marks=SLOW),
        pytest.param(lambda xp, x: xp.interp(x, EDGES, HEIGHTS), marks=SLOW),
    ],
)
def test_a_density_that_looks_its_value_up(look_up):
    class Tabulated(dist.Distribution):
        support = dist.constraints.real

        def log_prob(self, value):
            return jnp.log(look_up(jnp, value))

    def model(x):
        shares = sample("shares", dist.Dirichlet(jnp.full(2, 2.0)))
        with plate("row", len(x)):
            sample("x", dist.MixtureGeneral(dist.Categorical(shares), [dist.Normal(2.0, 0.5), Tabulated()]), obs=x)

    fit = em.EM(model, num_starts=1).run(KEY, X)
    densities = np.column_stack([stats.norm.pdf(X, 2, 0.5), look_up(np, X)])
    np.testing.assert_allclose(fit.log_likelihood(), np.log(densities @ fit.params["shares"]))


@pytest.mark.parametrize(
    "gain",
    [
        lambda xp, phi, angle: xp.abs(1 / (1 - phi * xp.exp(-1j * angle))) ** 2,
        pytest.param(lambda xp, phi, angle: xp.exp(-2 * xp.log(1 - phi * xp.exp(1j * angle)).conj().real), marks=SLOW),
    ],
)
def test_complex_arithmetic(gain):
    def model(power, angle):
        sample("power", dist.Exponential(1 / gain(jnp, sample("phi", dist.Uniform(-1.0, 1.0)), angle)), obs=power)

    angle = np.linspace(0.05, 3, 200)
    power = RNG.exponential(gain(np, 0.6, angle))
    best = optimize.minimize_scalar(lambda p: -stats.expon.logpdf(power, 0, gain(np, p, angle)).sum(), bounds=(0, 0.9))
    fit = em.EM(model, num_starts=1).run(KEY, power, angle)
    assert fit.params["phi"] == pytest.approx(best.x, abs=1e-4)
    assert fit.log_likelihood().shape == (200,)
