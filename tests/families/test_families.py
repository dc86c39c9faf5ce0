"""Each family's formula, and each conjugate posterior, against SciPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import unoptimized
from scipy import special, stats

from ppl_em.families import dirichlet_posterior, family_of, gamma_posterior, wishart_posterior

MATRIX = np.array([[2.0, 0.6], [0.6, 1.0]])
OTHER = np.array([[1.0, -0.3], [-0.3, 0.7]])
SIMPLEX = np.array([0.2, 0.5, 0.3])
LOGIT = special.logit(0.3)

# NumPyro's distribution, a value, and SciPy's log density of that value.
DENSITIES = {
    "normal": (lambda: dist.Normal(1.0, 2.0), 0.3, stats.norm(1, 2).logpdf),
    "covariance": (
        lambda: dist.MultivariateNormal(SIMPLEX[:2], MATRIX),
        [1, -2],
        stats.multivariate_normal(SIMPLEX[:2], MATRIX).logpdf,
    ),
    "precision": (
        lambda: dist.MultivariateNormal(np.zeros(2), precision_matrix=MATRIX),
        [1, -2],
        stats.multivariate_normal(cov=np.linalg.inv(MATRIX)).logpdf,
    ),
    "gamma": (lambda: dist.Gamma(2.5, 3.0), 0.7, stats.gamma(2.5, scale=1 / 3).logpdf),
    "chi2": (lambda: dist.Chi2(3.0), 0.7, stats.chi2(3).logpdf),
    "exponential": (lambda: dist.Exponential(3.0), 0.7, stats.expon(scale=1 / 3).logpdf),
    "beta": (lambda: dist.Beta(2.5, 0.5), 0.7, stats.beta(2.5, 0.5).logpdf),
    "dirichlet": (lambda: dist.Dirichlet(7 * SIMPLEX), SIMPLEX, stats.dirichlet(7 * SIMPLEX).logpdf),
    "wishart": (lambda: dist.Wishart(4.5, MATRIX), OTHER, stats.wishart(4.5, MATRIX).logpdf),
    "inverse wishart": (
        lambda: dist.InverseWishart(4.5, MATRIX),
        OTHER,
        stats.invwishart(4.5, MATRIX).logpdf,
    ),
    "bernoulli": (lambda: dist.Bernoulli(0.3), 0, stats.bernoulli(0.3).logpmf),
    "bernoulli logits": (lambda: dist.Bernoulli(logits=LOGIT), 1, stats.bernoulli(0.3).logpmf),
    "binomial": (lambda: dist.Binomial(9, logits=LOGIT), 4, stats.binom(9, 0.3).logpmf),
    "geometric": (lambda: dist.Geometric(0.3), 4, stats.geom(0.3, loc=-1).logpmf),
    "categorical": (
        lambda: dist.Categorical(logits=np.log(SIMPLEX) + 2),
        1,
        lambda k: np.log(SIMPLEX[int(k)]),
    ),
    "multinomial": (lambda: dist.Multinomial(6, SIMPLEX), [1, 3, 2], stats.multinomial(6, SIMPLEX).logpmf),
    "poisson": (lambda: dist.Poisson(2.5), 4, stats.poisson(2.5).logpmf),
    "von mises": (lambda: dist.VonMises(1.0, 2.5), -2.0, stats.vonmises(2.5, loc=1).logpdf),
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("name", DENSITIES)
def test_log_density(name):
    make, value, reference = DENSITIES[name]

    @unoptimized.jit
    def ours(x):
        distribution = make()
        family = family_of(distribution)
        slots = family.as_prior(family.parameters(distribution), family.statistics(distribution, x))
        log_base = family.log_base(distribution, x)
        return family.log_density(slots | {"count": 1.0}) + (0 if log_base is None else log_base)

    value = np.array(value, float)
    assert float(ours(value)) == pytest.approx(reference(value), rel=1e-12)


def test_a_subclass_with_its_own_density_is_not_taken_for_its_parent():
    class Tempered(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value) / 2

    assert family_of(Tempered()) is None


@pytest.mark.parametrize(
    ("power", "site"),
    [
        (1.0, stats.gamma(3.5, scale=0.5)),
        (-1.0, stats.invgamma(3.5, scale=2)),
        (-2.0, stats.gengamma(3.5, -2, scale=2**0.5)),
    ],
)
def test_gamma_posterior(power, site):
    shape, rate = np.array(3.5), np.array(2.0)
    assert float(gamma_posterior.entropy(shape, rate, power)) == pytest.approx(site.entropy())
    assert gamma_posterior.site_mean(shape, rate, power) == pytest.approx(site.mean())
    expected_log = site.expect(lambda x: power * np.log(x))
    assert float(gamma_posterior.log_gap(shape, rate)) + np.log(3.5 / 2) == pytest.approx(expected_log)
    assert float(gamma_posterior.distribution(shape, rate, power).log_prob(0.8)) == pytest.approx(site.logpdf(0.8))
    draws = gamma_posterior.raised(gamma_posterior.sample(np.random.default_rng(0), shape, rate, 4000), 1 / power)
    assert stats.kstest(draws, site.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("power", "site"),
    [(1.0, stats.wishart(9, np.linalg.inv(2 * MATRIX))), (-1.0, stats.invwishart(9, 2 * MATRIX))],
)
def test_wishart_posterior(power, site):
    shape, rng = np.array(4.5), np.random.default_rng(0)
    np.testing.assert_allclose(wishart_posterior.site_mean(shape, MATRIX, power), site.mean())
    assert float(wishart_posterior.distribution(shape, MATRIX, power).log_prob(OTHER)) == pytest.approx(
        site.logpdf(OTHER)
    )
    ours, theirs = (
        wishart_posterior.raised(wishart_posterior.sample(rng, shape, MATRIX, 4000), power),
        site.rvs(4000, rng),
    )
    assert all(stats.ks_2samp(ours[:, i, j], theirs[:, i, j]).pvalue > 0.001 for i, j in [(0, 0), (0, 1), (1, 1)])
    assert float(wishart_posterior.entropy(shape, MATRIX, power)) == pytest.approx(
        -site.logpdf(theirs.T).mean(), abs=0.1
    )
    expected = (
        float(wishart_posterior.log_gap(shape, MATRIX)) + np.linalg.slogdet(wishart_posterior.mean(shape, MATRIX))[1]
    )
    assert expected == pytest.approx(power * np.linalg.slogdet(theirs)[1].mean(), abs=0.04)


def test_dirichlet_posterior():
    concentration = 12 * SIMPLEX
    reference = stats.dirichlet(concentration)
    assert float(dirichlet_posterior.entropy(concentration)) == pytest.approx(reference.entropy())
    first = stats.beta(concentration[0], concentration[1:].sum())
    assert float(dirichlet_posterior.expected_log(concentration)[0]) == pytest.approx(first.expect(np.log))
    assert (
        stats.kstest(dirichlet_posterior.sample(np.random.default_rng(0), concentration, 4000)[:, 0], first.cdf).pvalue
        > 0.01
    )
    mode = np.array(dirichlet_posterior.mode(concentration - 1))
    assert all(reference.logpdf(mode) > reference.logpdf(0.99 * mode + 0.01 * corner) for corner in np.eye(3))
