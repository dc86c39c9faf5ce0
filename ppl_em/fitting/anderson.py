"""Anderson's acceleration, in the metric of the statistics.

A step takes sums S to natural parameters η, and a pass takes those to new sums. The new sums less S are the
objective's gradient in η. So recent steps give a quadratic model of the objective over the directions that they span.
The leap goes towards the model's peak, as far as a limit allows, and then one plain step on.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev

from ppl_em.fitting.stepping import Estimate
from ppl_em.updates.terms import Sums

LEAST_LIMIT = 4.0  # The limit on a leap begins at this many plain steps, and never falls below it.
_MEMORY = 5  # The quadratic model is made from this many recent estimates.
_NUM_LENGTHS = 8  # The lengths of this many successful leaps are kept.
_LIMIT_GROWTH = 3  # After a leap succeeds, the next may be this many times as long.
_LIMIT_SHRINKAGE = 4  # After a leap fails, the limit is its length divided by this.
_GREATEST_LIMIT = 1e9  # The limit stops growing here, so that it stays finite.


class Visit(NamedTuple):
    """An estimate as flat vectors: the sums that it was fitted to, its natural parameters, and its gradient."""

    sums: np.ndarray
    natural: np.ndarray
    gradient: np.ndarray


class Acceleration(NamedTuple):
    """What a run's leaps have learned. A leap's length is the number of plain steps that it stands for.

    Attributes:
        visits: The recent estimates that an M-step made.
        last: Where the last leap ended. If the run is anywhere else, some move has made the visits stale.
        limit: The greatest length of a leap. It grows while leaps succeed.
        lengths: The lengths of the latest leaps that succeeded.
        expansions_to_skip: For how many more rounds parameter expansion is left out, since it did not pay.
    """

    visits: tuple[Visit, ...] = ()
    last: Estimate | None = None
    limit: float = LEAST_LIMIT
    lengths: tuple[float, ...] = (1.0,)
    expansions_to_skip: int = 0

    def visiting(self, *estimates: Estimate) -> "Acceleration":
        """Add these estimates to the visits, if an M-step made them."""
        new = [_visit(estimate) for estimate in estimates if estimate.fitted_to]
        return self._replace(visits=(*self.visits, *new)[-_MEMORY:])

    def adapted(self, has_succeeded: bool, length: float) -> "Acceleration":
        """Raise the limit after a leap of this length has succeeded, or lower it after one has failed."""
        if not has_succeeded:
            return self._replace(limit=max(LEAST_LIMIT, length / _LIMIT_SHRINKAGE))
        limit = max(self.limit, min(_LIMIT_GROWTH * length, _GREATEST_LIMIT))
        return self._replace(limit=limit, lengths=(*self.lengths, length)[-_NUM_LENGTHS:])

    def peak(self, here: Visit) -> tuple[np.ndarray, float]:
        """The flat sums to leap to from `here`, and the most plain steps that the leap takes in any direction."""
        # Each of these has shape (visits, sums).
        sums_offsets = np.array([visit.sums for visit in self.visits]) - here.sums
        natural_offsets = np.array([visit.natural for visit in self.visits]) - here.natural
        gradient_offsets = np.array([visit.gradient for visit in self.visits]) - here.gradient
        metric = natural_offsets @ sums_offsets.T
        if not np.isfinite(metric).all():
            return here.sums, 0.0
        basis = _orthonormal_basis(metric)
        # A plain step closes this share of the gap along each axis. Out of a saddle it is negative.
        # So the peak is 1 / share plain steps away, and a small or negative share gets the limit instead.
        curvature = -basis.T @ (natural_offsets @ gradient_offsets.T) @ basis
        shares, axes = _eigh(curvature)
        lengths = 1 / np.maximum(shares, 1 / self.limit)
        slopes = axes.T @ basis.T @ (natural_offsets @ here.gradient)
        weights = basis @ axes @ (lengths * slopes)
        sums = here.sums + here.gradient + weights @ sums_offsets + weights @ gradient_offsets
        return sums, float(lengths.max(initial=0.0))


def shaped_like(flat: np.ndarray, sums: tuple[Sums, ...]) -> tuple[Sums, ...]:
    """A flat vector, cut into the shapes of these sums."""
    shaped = []
    start = 0
    for count, features in sums:
        middle = start + count.size
        stop = middle + features.size
        shaped.append(Sums(flat[start:middle].reshape(count.shape), flat[middle:stop].reshape(features.shape)))
        start = stop
    return tuple(shaped)


def _orthonormal_basis(metric: np.ndarray) -> np.ndarray:
    """Columns that are orthonormal under the metric, without the directions in which it is only rounding."""
    unit = np.where(metric.diagonal() > 0, metric.diagonal(), np.inf) ** -0.5
    eigenvalues, axes = _eigh(unit[:, None] * metric * unit)
    # A negative eigenvalue shows how large the errors are.
    kept = eigenvalues > max(1e-10, -10 * eigenvalues[0])
    return unit[:, None] * axes[:, kept] / np.sqrt(eigenvalues[kept])


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of the symmetric part. At this size NumPy's checks take longer than LAPACK."""
    return dsyev((matrix + matrix.T) / 2)[:2] if len(matrix) else (np.zeros(0), matrix)


def _visit(estimate: Estimate) -> Visit:
    fitted_to = _flattened(estimate.fitted_to)
    return Visit(fitted_to, _flattened(estimate.natural), _flattened(estimate.statistics.sums) - fitted_to)


def _flattened(sums: tuple[Sums, ...]) -> np.ndarray:
    return np.concatenate([np.asarray(array).ravel() for each in sums for array in each])
