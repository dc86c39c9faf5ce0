"""Recover a sparse linear map from its effect on a few random inputs."""

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import KDTree

_TOLERANCE = 1e-7  # The largest residual of a fitted map, as a share of that output's largest change.


def fit_single(inputs: np.ndarray, outputs: np.ndarray) -> coo_array | None:
    """Fit a map in which each output is a multiple of at most one input, or return None if there is none.

    Both arguments have shape (probes, size), and the map has shape (outputs, inputs). Across the probes such an
    output is parallel to its input, so a handful of probes serve any size.
    """
    (changed,) = np.nonzero(outputs.any(0))
    _, nearest = KDTree(_directions(inputs)).query(_directions(outputs[:, changed]))
    source, target = inputs[:, nearest], outputs[:, changed]
    factor = (source * target).sum(0) / (source**2).sum(0)
    if (np.abs(target - factor * source).max(0) > _TOLERANCE * np.abs(target).max(0)).any():
        return None
    return coo_array((_snapped_to_halves(factor), (changed, nearest)), (outputs.shape[1], inputs.shape[1]))


def fit_dense(inputs: np.ndarray, outputs: np.ndarray) -> coo_array | None:
    """Fit any linear map by least squares, from more probes than inputs, or return None if none fits."""
    (changed,) = np.nonzero(outputs.any(0))
    target = outputs[:, changed]
    matrix = np.linalg.lstsq(inputs, target)[0]
    if (np.abs(target - inputs @ matrix).max(0) > _TOLERANCE * np.abs(target).max(0)).any():
        return None
    source, output = np.nonzero(np.abs(matrix) > 1e-11 * np.abs(matrix).max(0))
    return coo_array(
        (_snapped_to_halves(matrix[source, output]), (changed[output], source)), (outputs.shape[1], inputs.shape[1])
    )


def fit_columns(inputs: np.ndarray, outputs: np.ndarray) -> coo_array:
    """Read off the map from probes that each move one input, in order. Its entries may be of very different sizes."""
    source, output = np.nonzero(outputs)
    factors = outputs[source, output] / inputs[source, source]
    return coo_array((_snapped_to_halves(factors), (output, source)), (outputs.shape[1], inputs.shape[1]))


def _directions(vectors: np.ndarray) -> np.ndarray:
    """Turn each column into a row of unit length, whose sign is set by its first entry."""
    return (vectors / np.linalg.norm(vectors, axis=0) * np.where(vectors[0] < 0, -1, 1)).T


def _snapped_to_halves(factors: np.ndarray) -> np.ndarray:
    """Round the factors that are almost multiples of 1/2, as exponents and signs nearly always are exactly so."""
    halves = np.round(2 * factors) / 2
    return np.where(np.abs(factors - halves) < 1e-8 * np.abs(halves), halves, factors)
