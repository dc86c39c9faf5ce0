"""Plain NumPyro programs, installed as `ppl_em.models`. Their priors are weak and follow the data."""

from ._discrete import bernoulli_mixture, latent_class, poisson_mixture
from ._factors import factor_mixture
from ._gaussian import dirichlet_process_mixture, gaussian_mixture
from ._markov import hidden_markov
from ._prototypes import kmeans, kmedoids
from ._regression import bayesian_regression, regression_mixture
from ._topics import topic_model

__all__ = [
    "bayesian_regression",
    "bernoulli_mixture",
    "dirichlet_process_mixture",
    "factor_mixture",
    "gaussian_mixture",
    "hidden_markov",
    "kmeans",
    "kmedoids",
    "latent_class",
    "poisson_mixture",
    "regression_mixture",
    "topic_model",
]
