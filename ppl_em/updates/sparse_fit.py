"""Recover a sparse linear map from its effect on a few random inputs."""

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import KDTree

_TOLERANCE = 1e-7  # The largest residual of a fitted map, as a share of that output's largest change.


def fit_single(inputs: np.ndarray, outputs: np.ndarray) -> coo_array | None:
    """The map if each output is a multiple of at most one input. Both are (probes, size).

    Such an output points the same way as its input across the probes, so a handful serve any size.
    """
    (changed,) = np.nonzero(outputs.any(0))
    _, nearest = KDTree(_directions(inputs)).query(_directions(outputs[:, changed]))
    source, target = inputs[:, nearest], outputs[:, changed]
    factor = (source * target).sum(0) / (source**2).sum(0)
    if (np.abs(target - factor * source).max(0) > _TOLERANCE * np.abs(target).max(0)).any():
        return None
    return coo_array((_tidy(factor), (changed, nearest)), (outputs.shape[1], inputs.shape[1]))


def fit_dense(inputs: np.ndarray, outputs: np.ndarray) -> coo_array | None:
    """The map if there is one, from more probes than inputs."""
    (changed,) = np.nonzero(outputs.any(0))
    target = outputs[:, changed]
    matrix = np.linalg.lstsq(inputs, target)[0]
    if (np.abs(target - inputs @ matrix).max(0) > _TOLERANCE * np.abs(target).max(0)).any():
        return None
    source, output = np.nonzero(np.abs(matrix) > 1e-11 * np.abs(matrix).max(0))
    return coo_array((_tidy(matrix[source, output]), (changed[output], source)), (outputs.shape[1], inputs.shape[1]))


def fit_columns(inputs: np.ndarray, outputs: np.ndarray) -> coo_array:
    """The map, from probes that each move one input, in order. Its entries may differ by any power of ten."""
    source, output = np.nonzero(outputs)
    factors = outputs[source, output] / inputs[source, source]
    return coo_array((_tidy(factors), (output, source)), (outputs.shape[1], inputs.shape[1]))


def _directions(vectors: np.ndarray) -> np.ndarray:
    """Turn each column into a row of unit length, whose sign is set by its first entry."""
    return (vectors / np.linalg.norm(vectors, axis=0) * np.where(vectors[0] < 0, -1, 1)).T


def _tidy(factors: np.ndarray) -> np.ndarray:
    """Exponents and signs are nearly always halves or whole numbers, and are made exactly so."""
    halves = np.round(2 * factors) / 2
    return np.where(np.abs(factors - halves) < 1e-8 * np.abs(halves), halves, factors)
