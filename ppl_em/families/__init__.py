"""Pure mathematics: the exponential families that the derived pass knows, one file each."""

from typing import Any

import numpyro.distributions as dist

from ppl_em.families import binomial, dirichlet, gamma, gaussian, multinomial, natural, poisson, von_mises, wishart
from ppl_em.families.base import Family
from ppl_em.models._ragged import RaggedDirichlet

_FAMILIES: dict[tuple[type, ...], Family] = {
    (dist.Normal,): gaussian.Normal(),
    (dist.MultivariateNormal,): gaussian.Gaussian(),
    (dist.Gamma,): gamma.Gamma(),
    (dist.Exponential,): gamma.Exponential(),
    (dist.Beta,): dirichlet.Beta(),
    (dist.Dirichlet,): dirichlet.Dirichlet(),
    (RaggedDirichlet,): dirichlet.Ragged(),
    (dist.Wishart,): wishart.Wishart(),
    (dist.InverseWishart,): wishart.InverseWishart(),
    (dist.BernoulliProbs, dist.BernoulliLogits): binomial.Bernoulli(),
    (dist.BinomialProbs, dist.BinomialLogits): binomial.Binomial(),
    (dist.GeometricProbs, dist.GeometricLogits): binomial.Geometric(),
    (dist.CategoricalProbs, dist.CategoricalLogits): multinomial.Categorical(),
    (dist.MultinomialProbs, dist.MultinomialLogits): multinomial.Multinomial(),
    (dist.Poisson,): poisson.Poisson(),
    (dist.VonMises,): von_mises.VonMises(),
}


def behaves_as(distribution: Any, *classes: Any) -> bool:
    """Whether this is one of the classes, or a subclass that keeps its density."""
    return any(isinstance(distribution, c) and type(distribution).log_prob is c.log_prob for c in classes)


def family_of(distribution: Any) -> Family | None:
    """Return the family of a NumPyro distribution, or None if it is not one that is known."""
    if isinstance(distribution, natural.Member | natural.ConjugatePrior):
        return natural.Natural(distribution.definition)
    return next((f for classes, f in _FAMILIES.items() if behaves_as(distribution, *classes)), None)
