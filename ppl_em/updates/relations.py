"""The sparse linear map from a site to a slot: fit it to probes, and test it on others."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from ppl_em.families import wishart_posterior
from ppl_em.families.base import Role
from ppl_em.families.matrices import host_log_det
from ppl_em.updates.domains import Domain

_ROUNDING = 1e-12  # A change under this share of a response may be rounding error.
_LEAST_CORRELATION = 1e-11  # A matrix's entry is rounding error if it is under this, once the diagonal is scaled to 1.
_LOG_TOLERANCE = 1e-7  # A relation between logarithms may miss by this much at a trial point.
_LENIENT_LOG_TOLERANCE = 1e-4  # It may miss by this much at fitted values, which can lie near a boundary.
# Below these logarithms a value counts as being on the edge of its support, where a lenient test passes it over.
_POSITIVE_EDGE = -200.0
_PROBABILITY_EDGE = -20.0
_LARGEST_LOG = 700  # A logarithm of this size is close to float64's limit, and may have been floored.


@dataclass(frozen=True, eq=False)
class Relation:
    """Δ response(slot) = matrix @ Δ domain.coordinates(site), whatever the other sites are."""

    term: int
    slot: str
    role: Role
    matrix: coo_array


def significant(precision: np.ndarray) -> np.ndarray:
    """Which entries of each matrix are more than rounding error."""
    scale = np.sqrt(np.abs(np.diagonal(precision, 0, -2, -1)))
    return ~(np.abs(precision) <= _LEAST_CORRELATION * scale[..., None] * scale[..., None, :])


def _response(domain: Domain, role: Role, slots: np.ndarray) -> np.ndarray:
    """Return what should be affine in the site's coordinates, as (probes, size).

    That is the slot itself, or for a `LINEAR` slot its logarithms or log determinants.
    """
    if role is Role.LINEAR and domain is Domain.MATRIX:
        slots = host_log_det(slots)
    elif role is Role.LINEAR:
        is_square = slots.ndim > 2 and slots.shape[-1] == slots.shape[-2]
        is_nonzero = significant(slots) if is_square else slots != 0
        slots = np.log(np.abs(np.where(is_nonzero, slots, 1.0)))
    return slots.reshape(len(slots), -1)


def fit_matrix(
    method: Callable[..., coo_array | None], domain: Domain, role: Role, values: list[np.ndarray], slots: np.ndarray
) -> coo_array | None:
    """Fit a relation's matrix by a method of `sparse_fit`, or return None. `slots` is stacked over the `values`."""
    if domain is Domain.MATRIX and role is Role.LINEAR and slots.shape[-2:] != values[0].shape[-2:]:
        return None
    with np.errstate(all="ignore"):
        inputs = np.stack([domain.coordinates(value) for value in values])
        outputs = _response(domain, role, slots)
        if not np.isfinite(outputs).all():
            return None
        noise = _ROUNDING * np.abs(outputs).max(0) + (0.0 if domain is Domain.REAL else 1e-9)
        change = outputs[1:] - outputs[0]
        change[:, (np.abs(change) <= noise).all(0)] = 0.0
        return method(inputs[1:] - inputs[0], change)


def holds(
    relation: Relation, domain: Domain, values: list[np.ndarray], slots: np.ndarray, noise: np.ndarray | None = None
) -> bool:
    """Whether the relation holds between two values of the site. `slots` is stacked over them.

    Given the slot's `noise`, the test passes over what a boundary or rounding leaves unresolved.
    """
    lenient = noise is not None
    with np.errstate(all="ignore"):
        before, after = (domain.coordinates(value) for value in values)
        response = _response(domain, relation.role, slots)
        error = np.abs(response[1] - response[0] - relation.matrix @ (after - before))
        if domain is Domain.REAL:
            size = abs(relation.matrix) @ (np.abs(before) + np.abs(after))
            floor = 0.0 if noise is None else noise
            return bool((error <= 1e-9 * size + _ROUNDING * np.abs(response).max(0) + floor).all())
        base_tolerance = _LENIENT_LOG_TOLERANCE if lenient else _LOG_TOLERANCE
        tolerance = base_tolerance + _ROUNDING * np.abs(response).max(0)
        # A NaN passes the lenient test, and fails the strict one.
        wrong = error > tolerance if lenient else ~(error <= tolerance)
        if lenient and domain is not Domain.MATRIX:
            edge = _POSITIVE_EDGE if domain is Domain.POSITIVE else _PROBABILITY_EDGE
            is_off_the_edge = abs(relation.matrix) @ (before < edge) == 0
            wrong &= is_off_the_edge & (np.abs(response[0]) < _LARGEST_LOG)
        if relation.role is Role.LINEAR and domain is Domain.MATRIX and not wrong.any():
            return _proportional(relation.matrix, values, slots, base_tolerance)
        return not wrong.any()


def _proportional(matrix: coo_array, values: list[np.ndarray], slots: np.ndarray, tolerance: float) -> bool:
    """Whether each whole matrix is a multiple of the site or its inverse. A matching determinant is not enough."""
    if not np.isin(matrix.data, (1, -1)).all():
        return False
    size = slots.shape[-1]
    before, after = slots.reshape(2, -1, size, size)
    expected = before.copy()
    for power in set(matrix.data):
        chosen = matrix.data == power
        own = wishart_posterior.raised(values[1], power).reshape(-1, size, size)[matrix.col[chosen]]
        rows = matrix.row[chosen]
        multiple = after[rows, :1, :1] / own[:, :1, :1]
        expected[rows] = own * multiple
    scale = np.sqrt(np.abs(np.diagonal(after, 0, -2, -1)))
    return bool((np.abs(after - expected) <= tolerance * scale[..., None] * scale[..., None, :]).all())
