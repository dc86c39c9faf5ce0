"""Fitted values as a position in unconstrained coordinates, from which gradients can lead anywhere."""

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.program import Program
from ppl_em.tracing.sites import Site
from ppl_em.tracing.supports import is_real
from ppl_em.updates.domains import Domain, domain_of

_LEAST_SCALE = np.sqrt(np.finfo(float).tiny)  # The square of a smaller one underflows.
_FURTHEST = 30  # An infinite unconstrained coordinate is replaced by this, with its sign.


def bounded_among(program: Program, coordinates: Coordinates) -> np.ndarray:
    """Mark the coordinates that stand for a constrained value."""
    return coordinates.select([name for name in coordinates.names if not is_real(program.sites[name].support)])


def position_of(program: Program, params: HostArrays, coordinates: Coordinates) -> np.ndarray:
    """Map the values to finite unconstrained coordinates, first moving them off the edges of their supports."""
    inside = {name: _off_the_edge(program.sites[name], value) for name, value in params.items()}
    return np.nan_to_num(coordinates.position_of(inside), posinf=_FURTHEST, neginf=-_FURTHEST)


def _off_the_edge(site: Site, value: np.ndarray) -> np.ndarray:
    """Move a value just inside its support. At the edge NumPyro's transforms are clipped, and have no gradient."""
    domain = domain_of(site)
    if domain is Domain.SIMPLEX:
        return (value + 1e-6) / (value + 1e-6).sum(-1, keepdims=True)
    if domain is Domain.UNIT:
        return np.asarray(np.clip(value, 1e-9, 1 - 1e-9))
    return np.where(value < _LEAST_SCALE, 1e-12, value) if domain is Domain.POSITIVE else value
