"""Each distribution that NumPyro exports, as a function of one positive unknown, and two programs that use it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import unoptimized
from numpyro import plate, sample
from numpyro.distributions import constraints, transforms

ROWS, TRUTH = 60, 1.5
NOT_DISTRIBUTIONS = {"Distribution", "Unit", "biject_to", "kl_divergence", "constraints", "transforms"}


def chance(a):
    return a / (1 + a)


def three(a):
    return jnp.stack([a, 2.0, 3.0])


def shares(a):
    return three(a) / (a + 5)


def root(a):
    return jnp.array([[a, 0.0], [0.5, 1.0]])


def correlation(a):
    return jnp.array([[1.0, chance(a)], [chance(a), 1.0]])


def halves():
    return dist.Categorical(jnp.full(2, 0.5))


# The arguments of each.
ARGUMENTS = {
    "AsymmetricLaplace": lambda a: (0.0, 1.0, a),
    "AsymmetricLaplaceQuantile": lambda a: (0.0, 1.0, chance(a)),
    "Bernoulli": lambda a: (chance(a),),
    "BernoulliLogits": lambda a: (a,),
    "BernoulliProbs": lambda a: (chance(a),),
    "Beta": lambda a: (a, 2.0),
    "BetaBinomial": lambda a: (a, 2.0, 4),
    "BetaNegativeBinomial": lambda a: (3 + a, 2.0, 3.0),
    "BetaProportion": lambda a: (chance(a), 6.0),
    "Binomial": lambda a: (4, chance(a)),
    "BinomialLogits": lambda a: (a, 4),
    "BinomialProbs": lambda a: (chance(a), 4),
    "CAR": lambda a: (jnp.zeros(3), 0.5, a, np.ones((3, 3)) - np.eye(3)),
    "Categorical": lambda a: (shares(a),),
    "CategoricalLogits": lambda a: (three(a),),
    "CategoricalProbs": lambda a: (shares(a),),
    "Cauchy": lambda a: (a, a),
    "Chi2": lambda a: (2 + a,),
    "CirculantNormal": lambda a: (jnp.zeros(4), jnp.stack([1 + a, 0.5, 0.25, 0.5])),
    "Dagum": lambda a: (a, 3.0, 1.0),
    "Delta": lambda a: (a,),
    "Dirichlet": lambda a: (three(a),),
    "DirichletMultinomial": lambda a: (three(a), 6),
    "DiscreteUniform": lambda a: (0, 3),
    "DoublyTruncatedPowerLaw": lambda a: (-a, 1.0, 8.0),
    "EulerMaruyama": lambda a: (jnp.arange(4) / 4, lambda x, t: (-a * x, 1.0 + 0 * x), dist.Normal()),
    "ExpandedDistribution": lambda a: (dist.Normal(a, 1.0), ()),
    "Exponential": lambda a: (a,),
    "FoldedDistribution": lambda a: (dist.Normal(a, 1.0),),
    "Gamma": lambda a: (1 + a, a),
    "GammaPoisson": lambda a: (3.0, a),
    "GaussianCopula": lambda a: (dist.Gumbel(a, 1.0), correlation(a)),
    "GaussianCopulaBeta": lambda a: (jnp.full(2, 1 + a), jnp.full(2, 2.0), correlation(a)),
    "GaussianRandomWalk": lambda a: (a, 3),
    "GaussianStateSpace": lambda a: (3, jnp.eye(2) / 2, root(a) @ root(a).T),
    "Geometric": lambda a: (chance(a),),
    "GeometricLogits": lambda a: (-a,),
    "GeometricProbs": lambda a: (chance(a),),
    "Gompertz": lambda a: (0.5, a),
    "Gumbel": lambda a: (a, a),
    "HalfCauchy": lambda a: (a,),
    "HalfNormal": lambda a: (a,),
    "HurdleGamma": lambda a: (chance(a) / 2, 2.0, a),
    "HurdleLogNormal": lambda a: (chance(a) / 2, a, 1.0),
    "HurdleLogits": lambda a: (dist.Poisson(a), -a),
    "HurdleNegativeBinomial2": lambda a: (chance(a) / 2, a, 3.0),
    "HurdlePoisson": lambda a: (chance(a) / 2, a),
    "HurdleProbs": lambda a: (dist.Geometric(chance(a)), chance(a) / 2),
    "ImproperUniform": lambda a: (constraints.positive, (), ()),
    "Independent": lambda a: (dist.Laplace(three(a), 1.0), 1),
    "InverseGamma": lambda a: (3.0, a),
    "InverseWishart": lambda a: (6.0, root(a) @ root(a).T),
    "InverseWishartCholesky": lambda a: (6.0, root(a) @ root(a).T),
    "Kumaraswamy": lambda a: (a, 2.0),
    "LKJ": lambda a: (3, a),
    "LKJCholesky": lambda a: (3, a),
    "Laplace": lambda a: (a, a),
    "LeftCensoredDistribution": lambda a: (dist.LogNormal(a, 1.0), True),
    "LeftTruncatedDistribution": lambda a: (dist.Logistic(a, 1.0), 0.5),
    "LeftTruncatedGamma": lambda a: (dist.Gamma(2.0, a), 0.5),
    "Levy": lambda a: (0.0, a),
    "LogNormal": lambda a: (a, a / 2),
    "LogUniform": lambda a: (1.0, 1 + 4 * a),
    "Logistic": lambda a: (a, a),
    "LowRankMultivariateNormal": lambda a: (three(a), jnp.ones((3, 1)), three(a)),
    "LowerTruncatedPowerLaw": lambda a: (-1 - a, 1.0),
    "MaskedDistribution": lambda a: (dist.Normal(a, 1.0), jnp.array(True)),
    "MatrixNormal": lambda a: (jnp.zeros((2, 2)), root(a), root(1.0)),
    "Mixture": lambda a: (halves(), [dist.Normal(a, 1.0), dist.Cauchy(-a, 1.0)]),
    "MixtureGeneral": lambda a: (halves(), [dist.Gamma(2.0, a), dist.LogNormal(a, 1.0)]),
    "MixtureSameFamily": lambda a: (halves(), dist.Normal(jnp.stack([a, -a]), 1.0)),
    "Multinomial": lambda a: (6, shares(a)),
    "MultinomialLogits": lambda a: (three(a), 6),
    "MultinomialProbs": lambda a: (shares(a), 6),
    "MultivariateNormal": lambda a: (jnp.full(2, a), correlation(a)),
    "MultivariateStudentT": lambda a: (3 + a, jnp.zeros(2), root(a)),
    "NegativeBinomial": lambda a: (3.0, chance(a)),
    "NegativeBinomial2": lambda a: (a, 2 * a),
    "NegativeBinomialLogits": lambda a: (3.0, a),
    "NegativeBinomialProbs": lambda a: (3.0, chance(a)),
    "Normal": lambda a: (a, a),
    "OrderedLogistic": lambda a: (a, jnp.stack([0.0, 1 + a])),
    "Pareto": lambda a: (a, 3.0),
    "Poisson": lambda a: (a,),
    "ProjectedNormal": lambda a: (three(a),),
    "RelaxedBernoulli": lambda a: (2.0, chance(a)),
    "RelaxedBernoulliLogits": lambda a: (2.0, a),
    "RightCensoredDistribution": lambda a: (dist.Weibull(a, 2.0), False),
    "RightTruncatedDistribution": lambda a: (dist.Normal(a, 1.0), 2.0),
    "RightTruncatedGamma": lambda a: (dist.Gamma(2.0, a), 3.0),
    "IntervalCensoredDistribution": lambda a: (dist.Normal(a, 1.0), False, False),
    "SineBivariateVonMises": lambda a: (a, 0.0, 2.0, a, 0.5),
    "SineSkewed": lambda a: (dist.VonMises(jnp.full(1, a), 2.0).to_event(1), jnp.full(1, 0.5)),
    "SoftLaplace": lambda a: (a, a),
    "StudentT": lambda a: (2 + a, a, 1.0),
    "TransformedDistribution": lambda a: (dist.Beta(a, 2.0), transforms.AffineTransform(1.0, -3.0)),
    "TruncatedPolyaGamma": lambda a: (),
    "TwoSidedTruncatedDistribution": lambda a: (dist.Laplace(a, 1.0), 0.0, 4.0),
    "TwoSidedTruncatedGamma": lambda a: (dist.Gamma(1 + a, 1.0), 0.5, 4.0),
    "Uniform": lambda a: (-a, 2 * a),
    "VonMises": lambda a: (a, 2 * a),
    "Weibull": lambda a: (a, 1 + a),
    "Wishart": lambda a: (6.0, root(a) @ root(a).T),
    "WishartCholesky": lambda a: (6.0, root(a) @ root(a).T),
    "ZeroInflatedLogits": lambda a: (dist.Poisson(2 * a), -a),
    "ZeroInflatedPoisson": lambda a: (chance(a) / 2, 2 * a),
    "ZeroInflatedProbs": lambda a: (dist.Binomial(6, chance(a)), 0.25),
    "ZeroSumNormal": lambda a: (a, (3,)),
}
DISTRIBUTIONS = {
    **{name: lambda a, name=name: getattr(dist, name)(*ARGUMENTS[name](a)) for name in ARGUMENTS},
    "HurdleDistribution": lambda a: dist.HurdleDistribution(dist.Poisson(a), gate=0.25),
    "TruncatedCauchy": lambda a: dist.TruncatedCauchy(a, 1.0, low=0.0),
    "TruncatedDistribution": lambda a: dist.TruncatedDistribution(dist.Normal(a, a), low=0.0, high=4.0),
    "TruncatedGamma": lambda a: dist.TruncatedGamma(2.0, a, high=3.0),
    "TruncatedNormal": lambda a: dist.TruncatedNormal(a, a, low=0.0),
    "ZeroInflatedDistribution": lambda a: dist.ZeroInflatedDistribution(dist.Geometric(chance(a)), gate=0.25),
    "ZeroInflatedNegativeBinomial2": lambda a: dist.ZeroInflatedNegativeBinomial2(2 * a, 3.0, gate=0.25),
}
# NumPyro cannot draw from these, or not without TensorFlow Probability.
DRAWN_AS = {"ImproperUniform": lambda a: dist.HalfNormal(a), "GaussianCopulaBeta": lambda a: dist.Beta(a, jnp.ones(2))}


def as_likelihood(name):
    """A model and its arguments."""

    def model(y):
        a = sample("a", dist.LogNormal(0.0, 0.5))
        with plate("n", ROWS):
            sample("y", DISTRIBUTIONS[name](a), obs=y)

    y = _drawn(name, ROWS)
    return model, (np.c_[y, y + 0.5] if name == "IntervalCensoredDistribution" else y,)


def as_prior(name):
    """A discrete distribution is that of each row's assignment."""
    values = _drawn(name, ROWS)
    is_discrete = not (values % 1.0).any()  # A Geometric draws its whole numbers as floats.

    def model(y):
        a = sample("a", dist.LogNormal(0.0, 0.5))
        theta = None if is_discrete else sample("theta", DISTRIBUTIONS[name](a))
        with plate("n", ROWS):
            theta = sample("theta", DISTRIBUTIONS[name](a)).reshape(ROWS, -1) if is_discrete else jnp.ravel(theta)
            sample("y", dist.Normal(theta, 0.25).to_event(1), obs=y)

    centres = values if is_discrete else np.repeat(values[:1], ROWS, 0)
    return model, (np.random.default_rng(0).normal(centres.reshape(ROWS, -1), 0.25),)


def _drawn(name, count):
    distribution = DRAWN_AS.get(name, DISTRIBUTIONS[name])
    with jax.enable_x64():
        draw = unoptimized.jit(lambda key: distribution(np.float64(TRUTH)).sample(key, (count,)))
        return np.array(draw(jax.random.key(0)))
