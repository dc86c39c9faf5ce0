"""Anderson's acceleration, in the metric of the statistics.

A step takes sums S to natural parameters η, and a pass takes those to new sums. The new sums less S are the
objective's gradient in η. So recent steps give a quadratic model of the objective over the directions that they span.
The leap goes towards the model's peak, as far as a limit allows, and then one plain step on.

The formulas take NumPy's arrays or JAX's tracers, so the compiled loop has the same ones.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dsyev

from ppl_em.backend import Array, array_module
from ppl_em.fitting.stepping import Estimate
from ppl_em.updates.terms import Sums

MOST_LEAPS = 12  # At most this many leaps follow one another without plain steps.
MOST_REFUSALS = 2  # Plain steps take over after this many leaps in a row are refused.
SHORTEST_LEAP = 1.5  # A leap of fewer plain steps than this is not tried.
LEAST_LIMIT = 4.0  # The limit on a leap begins at this many plain steps, and never falls below it.
MEMORY = 5  # The quadratic model is made from this many recent estimates.
NUM_LENGTHS = 8  # The lengths of this many successful leaps are kept.
_LIMIT_GROWTH = 3  # After a leap succeeds, the next may be this many times as long.
_LIMIT_SHRINKAGE = 4  # After a leap fails, the limit is its length divided by this.
_GREATEST_LIMIT = 1e9  # The limit stops growing here, so that it stays finite.


class Visit(NamedTuple):
    """An estimate as flat vectors: the sums that it was fitted to, its natural parameters, and its gradient."""

    sums: Array
    natural: Array
    gradient: Array


class Acceleration(NamedTuple):
    """What a run's leaps have learned. A leap's length is the number of plain steps that it stands for.

    Attributes:
        visits: The recent estimates that an M-step made.
        last: Where the last leap ended. If the run is anywhere else, some move has made the visits stale.
        limit: The greatest length of a leap. It grows while leaps succeed.
        lengths: The lengths of the latest leaps that succeeded.
        expansions_to_skip: For how many more rounds parameter expansion is left out, since it did not pay.
        has_climbed: Whether the run has tried quasi-Newton steps on the objective itself.
    """

    visits: tuple[Visit, ...] = ()
    last: Estimate | None = None
    limit: float = LEAST_LIMIT
    lengths: tuple[float, ...] = (1.0,)
    expansions_to_skip: int = 0
    has_climbed: bool = False

    def visiting(self, *estimates: Estimate) -> "Acceleration":
        """Add these estimates to the visits, if an M-step made them."""
        new = [_visit(estimate) for estimate in estimates if estimate.fitted_to]
        return self._replace(visits=(*self.visits, *new)[-MEMORY:])

    def adapted(self, has_succeeded: bool, length: float) -> "Acceleration":
        """What is known after a leap of this length has succeeded or failed."""
        lengths = (*self.lengths, length)[-NUM_LENGTHS:] if has_succeeded else self.lengths
        return self._replace(limit=float(next_limit(self.limit, has_succeeded, length)), lengths=lengths)

    def peak(self, here: Visit) -> tuple[np.ndarray, float]:
        """The flat sums to leap to from `here`, and the most plain steps that the leap takes in any direction."""
        visits = Visit(*map(np.array, zip(*self.visits, strict=True)))
        sums, length = peak(visits, here, self.limit)
        return sums, float(length)


def next_limit(limit: Any, has_succeeded: Any, length: Any) -> Any:
    """Raise the limit after a leap of this length has succeeded, or lower it after one has failed."""
    xp = array_module(limit)
    raised = xp.maximum(limit, xp.minimum(_LIMIT_GROWTH * length, _GREATEST_LIMIT))
    lowered = xp.maximum(LEAST_LIMIT, length / _LIMIT_SHRINKAGE)
    return xp.where(has_succeeded, raised, lowered)


@np.errstate(all="ignore")
def peak(visits: Visit, here: Visit, limit: Any) -> tuple[Any, Any]:
    """The sums to leap to, and the leap's length. The arrays of `visits` have shape (visits, sums).

    The length is 0 if the visits are not finite.
    """
    xp = array_module(here.sums)
    sums_offsets = visits.sums - here.sums
    natural_offsets = visits.natural - here.natural
    gradient_offsets = visits.gradient - here.gradient
    metric = natural_offsets @ sums_offsets.T
    is_finite = xp.isfinite(metric).all()
    basis, is_rounding = _orthonormal_basis(xp.where(is_finite, metric, 0.0))
    # A plain step closes this share of the gap along each axis. Out of a saddle it is negative.
    # So the peak is 1 / share plain steps away, and a small or negative share gets the limit instead.
    curvature = -basis.T @ (natural_offsets @ gradient_offsets.T) @ basis
    shares, axes = _eigh(curvature + xp.diag(1.0 * is_rounding))
    lengths = 1 / xp.maximum(shares, 1 / limit)
    slopes = axes.T @ basis.T @ (natural_offsets @ here.gradient)
    weights = basis @ axes @ (lengths * slopes)
    sums = here.sums + here.gradient + weights @ sums_offsets + weights @ gradient_offsets
    return sums, xp.where(is_finite, lengths.max(), 0.0)


def shaped_like(flat: Any, sums: tuple[Sums, ...]) -> tuple[Sums, ...]:
    """A flat vector, cut into the shapes of these sums."""
    shaped = []
    start = 0
    for count, features in sums:
        middle = start + count.size
        stop = middle + features.size
        shaped.append(Sums(flat[start:middle].reshape(count.shape), flat[middle:stop].reshape(features.shape)))
        start = stop
    return tuple(shaped)


def flattened(sums: tuple[Sums, ...]) -> Any:
    """All the sums as one vector."""
    arrays = [array for each in sums for array in each]
    xp = array_module(arrays[0])
    return xp.concatenate([xp.asarray(array).ravel() for array in arrays])


def _orthonormal_basis(metric: Any) -> tuple[Any, Any]:
    """Columns that are orthonormal under the metric. Those in which it is only rounding are zero, and are flagged."""
    xp = array_module(metric)
    unit = xp.where(metric.diagonal() > 0, metric.diagonal(), np.inf) ** -0.5
    eigenvalues, axes = _eigh(unit[:, None] * metric * unit)
    # A negative eigenvalue shows how large the errors are.
    is_rounding = ~(eigenvalues > xp.maximum(1e-10, -10 * eigenvalues[0]))
    return unit[:, None] * axes / xp.sqrt(xp.where(is_rounding, np.inf, eigenvalues)), is_rounding


def _eigh(matrix: Any) -> tuple[Any, Any]:
    """The eigenvalues and eigenvectors of the symmetric part. At this size NumPy's checks take longer than LAPACK."""
    symmetric = (matrix + matrix.T) / 2
    if array_module(matrix) is np:
        return dsyev(symmetric)[:2]
    return jnp.linalg.eigh(symmetric, symmetrize_input=False)


def _visit(estimate: Estimate) -> Visit:
    fitted_to = flattened(estimate.fitted_to)
    return Visit(fitted_to, flattened(estimate.natural), flattened(estimate.statistics.sums) - fitted_to)
