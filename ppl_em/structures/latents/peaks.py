"""Find the peaks of each row's integrand: by Newton's method from one point, or from the high points of a scan."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, ByRow
from ppl_em.structures.groups.integrals import Integrand, Matrices, Peak, Vectors, gradient, inverse_root, times

_MOST_STEPS = 200  # The most Newton steps in one climb.
# A climb starts just off 0, as at exactly 0 the gradient of a density of logits is wrong. Much further out, a random
# slope could overflow its link.
_FIRST_POINT = 1e-30
_CLOSE = 1e-9  # A climb stops once its next step's squared length, in standard deviations, is no more than this.
_DIFFERENCE = 1e-3  # The step of a finite difference, in standard deviations.
_MOST_WIDENING = 1e3  # The factor by which a standard deviation may grow in one step.
# A scan reaches this many of the prior's standard deviations. A Gaussian prior's log density has fallen by 72 there,
# which few likelihoods make up for.
_SCAN_REACH = 12.0
# With batches of this many points a scan needs about as much memory as the nodes do, and in one dimension only one
# point is padding.
_SCANNED_AT_ONCE = 43


class _Climb(NamedTuple):
    """The state of Newton's method in each row."""

    at: Vectors  # The best point so far.
    value: ByRow  # The integrand there.
    root: Matrices  # A square root of the covariance there.
    step: Vectors  # Newton's step from there.
    distance: ByRow  # The squared length of that step, in standard deviations.
    share: ByRow  # How much of the step to try next.


def origin(size: int, num_rows: int) -> Peak:
    """Where a climb starts if nothing is known, with a guess of 1 for each standard deviation."""
    point = _FIRST_POINT / np.sqrt(np.arange(1, size + 1))
    return Peak(point[:, None] * jnp.ones(num_rows), np.eye(size)[..., None] * jnp.ones(num_rows))


def climbed(integrand: Integrand, start: Peak) -> Peak:
    """The peak that Newton's method reaches, with a step length for each row."""
    ones = jnp.ones(start.mode.shape[-1])
    first = _Climb(at=start.mode, value=-np.inf * ones, root=start.root, step=0 * start.mode, distance=ones, share=ones)

    def is_open(state: tuple[jax.Array, _Climb]) -> Array:
        turn, climb = state
        is_far = climb.distance * climb.share**2 > _CLOSE
        # The first turn only evaluates the start, so a second is always taken.
        return (turn < _MOST_STEPS) & (is_far.any() | (turn < 2))

    def next_state(state: tuple[jax.Array, _Climb]) -> tuple[jax.Array, _Climb]:
        turn, climb = state
        return turn + 1, _step(integrand, climb)

    _, top = jax.lax.while_loop(is_open, next_state, (jnp.zeros((), int), first))
    return _with_true_width(integrand, Peak(top.at + top.share * top.step, top.root))


def highest(integrand: Integrand, prior: Peak, num_points: int, num_peaks: int) -> Peak:
    """The peaks above the highest local maxima of a scan of the prior, on a new first axis. Some may be the same.

    The scan has `num_points` on each axis. They are closest where the prior has most of its mass.
    """
    size, num_rows = prior.mode.shape
    line = np.sinh(np.linspace(-1, 1, num_points) * np.arcsinh(2 * _SCAN_REACH)) / 2
    offsets = jnp.asarray(list(itertools.product(line, repeat=size)))
    num_blocks = math.ceil(len(offsets) / _SCANNED_AT_ONCE)
    blocks = np.resize(np.arange(len(offsets)), (num_blocks, _SCANNED_AT_ONCE))
    values = jax.lax.map(jax.vmap(lambda offset: integrand(prior.at(offset[:, None]))), offsets[blocks])
    values = values.reshape(-1, num_rows)[: len(offsets)]
    values = jnp.where(jnp.isnan(values), -np.inf, values)

    on_grid = values.reshape(*[num_points] * size, num_rows)
    is_maximum = _is_local_maximum(on_grid).reshape(values.shape)
    heights, places = jax.lax.top_k(jnp.where(is_maximum, values, -np.inf).T, num_peaks - 1)
    # The shapes are fixed, so a row with too few maxima repeats its highest.
    places = jnp.where(heights > -np.inf, places, places[:, :1])
    starts = jax.vmap(lambda chosen: Peak(prior.at(offsets[chosen].T), prior.root / num_points))(places.T)
    # An improper prior gives no range to scan, so one climb starts at the origin.
    starts = jax.tree.map(lambda some, one: jnp.concatenate([some, one[None]]), starts, origin(size, num_rows))
    return jax.vmap(functools.partial(climbed, integrand))(starts)


def _is_local_maximum(values: Array) -> Array:
    """Whether no neighbour on a grid is higher, counting the diagonal ones. The rows are on the last axis."""
    window = (3,) * (values.ndim - 1) + (1,)
    return values >= jax.lax.reduce_window(values, -np.inf, jax.lax.max, window, (1,) * values.ndim, "SAME")


def _step(integrand: Integrand, old: _Climb) -> _Climb:
    """Try a step in each row, and shorten it where it does not help.

    The curvature is by differences, as a custom derivative in the model gives only the first.
    """
    size = len(old.at)
    at = old.at + old.share * old.step
    lengths = _DIFFERENCE * jnp.diagonal(old.root).T
    shifts = np.eye(size + 1, size, -1)[..., None] * lengths  # The first is zero, and each other is along one axis.
    points = at + shifts
    values, slopes = jax.vmap(functools.partial(gradient, integrand))(points)
    precision = (slopes[0] - slopes[1:]) / lengths[:, None]
    symmetric = (precision + precision.swapaxes(0, 1)) / 2
    # With positive pivots the step leads uphill, even where the integrand is not concave.
    root = inverse_root(symmetric, lambda pivot: jnp.maximum(jnp.abs(pivot), 1e-60))
    # Where the density is straight, as in a Laplace or logistic tail, the scale grows by stages.
    root *= jnp.minimum(1.0, (_MOST_WIDENING * jnp.diagonal(old.root) / jnp.diagonal(root)).T)
    whitened_step = times(root.swapaxes(0, 1), slopes[0])
    distance = (whitened_step**2).sum(0)
    step = times(root, whitened_step)
    # The share of the step grows fourfold after a success, and shrinks as much after a fall by more than rounding.
    new = _Climb(at, values[0], root, step=step, distance=distance, share=jnp.minimum(4 * old.share, 1.0))
    is_better = (values[0] >= old.value - 1e-12 * jnp.abs(old.value)) & jnp.isfinite(distance + values[0])
    stepped = _by_row(is_better, new, old._replace(share=old.share / 4))

    # A difference that spans a standard deviation says nothing of the curvature, so the guess at that was too wide.
    gaps_to_tangent = jnp.abs(values[1:] - values[0] - slopes[0] * lengths)
    is_too_wide = ~(gaps_to_tangent < 1) & jnp.isfinite(values[0]) & (old.value == -np.inf)
    narrowed = old._replace(root=old.root * jnp.where(is_too_wide, _DIFFERENCE, 1.0))
    return _by_row(is_too_wide.any(0), narrowed, stepped)


def _by_row(is_first: ByRow, first: _Climb, second: _Climb) -> _Climb:
    """The state of the `first` climb in the rows where `is_first` holds, and that of the `second` elsewhere."""
    return jax.tree.map(functools.partial(jnp.where, is_first), first, second)


def _with_true_width(integrand: Integrand, peak: Peak) -> Peak:
    """The peak with its width corrected, as the curvature says nothing of that at a kink or on a straight stretch."""
    size = len(peak.mode)
    offsets = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    found = jax.vmap(lambda offset: integrand(peak.at(offset[:, None])))(offsets)
    drops = (found[0] - found[1:]).reshape(2, size, -1)
    # A Gaussian drops by 0.5 at one standard deviation. A drop of under 0.25 widens the peak, and over 4 narrows it.
    widening = jnp.clip(0.25 / jnp.abs(drops.mean(0)), 1.0, 1e4)
    narrowing = jnp.clip(4 / jnp.abs(drops.min(0)), 1e-8, 1.0)
    stretch = widening * narrowing
    return Peak(peak.mode, peak.root * jnp.where(jnp.isnan(stretch), 1.0, stretch))
