"""What a family must say about itself.

A family writes its log density as a function of named arrays, its *slots*, that is linear in each
statistic of the data. The same formula then gives the density of one value, the sum over many rows,
and, with each slot at its expectation, the expected log density.

An *entry* is one independent value within a row: a number for a Poisson, or a vector for a Dirichlet.
"""

from enum import Enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays

TINY = float(np.finfo(np.float64).tiny)
EPSILON = float(np.finfo(np.float64).eps)
IMPOSSIBLE = -690.0  # The log of a zero probability is floored just below this.
_OTHER_TERMS = 50.0  # A row's other terms are taken to lower its log joint by at most this much.

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class Role(Enum):
    """How a slot enters the log density, which decides what can be conjugate through it."""

    LOG = "a probability or log density"  # It enters linearly, and must be affine in a site's logarithms.
    LINEAR = "the rate or scale"  # It enters linearly, and must be proportional to a power of a site.
    LOCATION = "the location"  # It enters quadratically, and must be affine in a site.
    NATURAL = "the natural parameter"  # It enters through a log normalizer, and must be the site itself.
    OTHER = "a shape parameter"  # It enters in no conjugate way.


class Slot(NamedTuple):
    """A named array in a family's formula. Its last `ndim` axes belong to one entry."""

    role: Role
    ndim: int = 0


class Family:
    """An exponential family. It holds no parameters: its methods read them from NumPyro's `distribution`."""

    slots: ClassVar[dict[str, Slot]]

    def parameters(self, distribution: Any) -> Arrays:
        """Return the slots that come from the distribution's parameters."""
        raise NotImplementedError

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        """Return the sufficient statistics of each entry of `value`."""
        raise NotImplementedError

    def log_base(self, distribution: Any, value: Array) -> Array | None:
        """Return the part of the log density that no parameter touches, if there is one."""
        return None

    def log_density(self, s: Arrays) -> Array:
        """Compute each entry's log density. `s` holds the parameters, the summed statistics and their `count`."""
        raise NotImplementedError

    def as_prior(self, parameters: Arrays, statistics: Arrays) -> Arrays:
        """Return the slots for a value that is itself unknown."""
        return parameters | statistics

    def exposed(self, statistics: Arrays, exposure: Array) -> tuple[Arrays, Array] | None:
        """Absorb a known factor of the `LINEAR` parameter. Return new statistics and an extra log base, or None."""
        return None

    def masked(self, statistics: Arrays, seen: Array) -> Arrays:
        """Return statistics in which only the entries that were `seen` count."""
        statistics = {"count": jnp.ones(seen.shape)} | statistics
        return {
            name: jnp.where(seen.reshape(seen.shape + (1,) * (value.ndim - seen.ndim)), value, 0.0)
            for name, value in statistics.items()
        }

    def features(self, statistics: Arrays, origin: Array | None) -> Array:
        """Return what is summed over rows, as (features, rows), from statistics with the rows last."""
        return jnp.concatenate([statistics[n].reshape(-1, statistics[n].shape[-1]) for n in sorted(statistics)])

    def from_features(self, count: Array, sums: Array, shapes: Shapes, origin: Array | None) -> Arrays:
        """Undo `features` on the last axis of `sums`. `shapes` are those of one row's statistics."""
        found = {"count": count}
        start = 0
        for name, shape in shapes:
            stop = start + int(np.prod(shape))
            found[name] = sums[..., start:stop].reshape(sums.shape[:-1] + shape)
            start = stop
        return found


class Opaque(Family):
    """Any log density, taken whole. A site is conjugate through it only if it is a sum of logarithms."""

    slots: ClassVar = {"log_prob": Slot(Role.LOG)}

    def log_density(self, s: Arrays) -> Array:
        return s["count"] * s["log_prob"]


OPAQUE = Opaque()


def floored_log(value: Array) -> Array:
    """Take a logarithm that is finite at zero, so that an outcome that never occurs adds 0 and not NaN."""
    return jnp.log(jnp.maximum(value, TINY))


def floored(log_value: Array) -> Array:
    """Apply the floor of `floored_log` to a value that is already a logarithm."""
    return jnp.where(jnp.isneginf(log_value), np.log(TINY), log_value)


def is_impossible(log_joints: Array) -> Array:
    """Mark the log joints, of shape (components, rows), that hold the logarithm of a zero probability.

    That is either -inf or the floor. One that lies far below the floor is only a density far from its centre.
    """
    is_far_below_best = log_joints - log_joints.max(0) < IMPOSSIBLE
    is_floored = is_far_below_best & (log_joints > np.log(TINY) - _OTHER_TERMS)
    return jnp.isneginf(log_joints) | is_floored
