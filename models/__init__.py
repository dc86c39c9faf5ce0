"""Plain NumPyro programs, installed as `ppl_em.models`. Their priors are weak and follow the data."""

from ._discrete import bernoulli_mixture, latent_class, poisson_mixture
from ._gaussian import dirichlet_process_mixture, gaussian_mixture
from ._regression import regression_mixture

__all__ = [
    "bernoulli_mixture",
    "dirichlet_process_mixture",
    "gaussian_mixture",
    "latent_class",
    "poisson_mixture",
    "regression_mixture",
]
