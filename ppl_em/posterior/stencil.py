"""Newton's method by finite differences, for a log density that is cheap to evaluate in batches.

With few parameters, that is quicker than compiling a gradient.
"""

from collections.abc import Callable

import numpy as np

MAX_SIZE = 40  # In coordinates. The number of differences grows as its square.
_STEP = 0.1  # The length of a finite difference, in standard deviations.
_LONGEST_NEWTON_STEP = 2  # In standard deviations.
_CLOSE_ENOUGH = 0.5  # In standard deviations. A shorter Newton step is the last.
_MAX_NEWTON_STEPS = 5
_MAX_RESCALINGS = 12

Batched = Callable[[np.ndarray], np.ndarray]


def peak_near(log_density: Batched, start: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the peak, and a root of the inverse of the negative Hessian there.

    Return None unless the peak is close and well curved.
    """
    if len(start) > MAX_SIZE:
        return None
    scale = _scale(log_density, start)
    if scale is None:
        return None
    centre = start
    root = np.diag(scale)
    for _ in range(_MAX_NEWTON_STEPS):
        gradient, curvature = _derivatives(log_density, centre, root)
        if not np.isfinite(curvature).all():
            return None
        eigenvalues, vectors = np.linalg.eigh(curvature)
        if eigenvalues[0] < 1e-3:
            return None
        root = root @ vectors / np.sqrt(eigenvalues)
        step = gradient @ vectors / np.sqrt(eigenvalues)
        length = np.linalg.norm(step)
        centre = centre + root @ step / max(1, length / _LONGEST_NEWTON_STEP)
        if length < _CLOSE_ENOUGH:
            return centre, root
    return None


def _scale(log_density: Batched, centre: np.ndarray) -> np.ndarray | None:
    """Each coordinate's rough standard deviation given the others, or None if that cannot be found."""
    scale = 0.1 * np.maximum(np.abs(centre), 1e-3)
    for _ in range(_MAX_RESCALINGS):
        steps = _STEP * np.diag(scale)
        around, at_centre = _on_both_sides(log_density, centre, steps)
        if not np.isfinite(at_centre):
            return None
        curvature = (2 * at_centre - around.sum(0)) / _STEP**2
        change = np.clip(curvature, 1e-4, 1e6) ** -0.5
        scale = scale * change
        if (np.abs(np.log(change)) < 2).all():
            return scale
    return None


def _derivatives(log_density: Batched, centre: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the negative Hessian, along the columns of `root`."""
    size = len(centre)
    axes = _STEP * root.T
    first, second = np.triu_indices(size, 1)
    steps = np.concatenate([axes, axes[first] + axes[second]])
    around, at_centre = _on_both_sides(log_density, centre, steps)
    with np.errstate(invalid="ignore"):
        forward, backward = around - at_centre
        along = -(forward + backward) / _STEP**2
        curvature = np.diag(along[:size])
        mixed = (along[size:] - along[first] - along[second]) / 2
        curvature[first, second] = mixed
        curvature[second, first] = mixed
        gradient = (forward - backward)[:size] / (2 * _STEP)
        return gradient, curvature


def _on_both_sides(log_density: Batched, centre: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the log density at each step forwards and backwards, with shape (2, steps), and that at the centre."""
    no_step = 0 * steps[:1]
    found = log_density(centre + np.concatenate([steps, -steps, no_step]))
    return found[:-1].reshape(2, -1), found[-1]
