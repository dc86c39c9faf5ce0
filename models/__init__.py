"""Plain NumPyro programs, installed as `ppl_em.models`. Their priors are weak and follow the data."""

from ._gaussian import gaussian_mixture

__all__ = ["gaussian_mixture"]
