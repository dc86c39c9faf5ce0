"""Take from each nearly collinear column of a Jacobian its regression on others, as one centres a covariate."""

import numpy as np
from scipy.linalg import solve_triangular

_COLLINEAR = 0.3  # A column is centred if its residual from that regression has less than this share of its length.
_REDUNDANT = 1e-9  # A residual with less than this share is rounding error, so its column is left alone.


def orthogonalizing(jacobian: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """A matrix of determinant 1 that takes from each nearly collinear column its regression on the shorter ones.

    `jacobian` is (predictors, coordinates), and the result multiplies it on the right. The constrained coordinates,
    which `is_bounded` marks, are put first, so that they only ever act as intercepts.
    """
    found = np.eye(len(is_bounded))
    lengths = np.linalg.norm(jacobian, axis=0)
    order = np.lexsort((lengths, ~is_bounded))
    order = order[lengths[order] > 0]
    order = order[: len(jacobian)]  # No more columns than rows can be independent.
    if len(order) < 2:
        return found
    residual_shares = np.abs(np.diag(np.linalg.qr(jacobian[:, order] / lengths[order], mode="r")))
    order = order[residual_shares > _REDUNDANT]
    triangle = np.linalg.qr(jacobian[:, order] / lengths[order], mode="r")
    for_unit_columns = solve_triangular(triangle, np.diag(np.diag(triangle)))
    matrix = for_unit_columns * lengths[order] / lengths[order, None]
    is_centred = (np.abs(np.diag(triangle)) < _COLLINEAR) & ~is_bounded[order]
    found[np.ix_(order, order[is_centred])] = matrix[:, is_centred]
    return found


def centring_multiples(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The multiples of the `others` that centre each of the `columns`, as (others, columns), or 0 if it needs none."""
    lengths = np.linalg.norm(others, axis=0)
    multiples = np.linalg.lstsq(others / lengths, -columns, rcond=_REDUNDANT)[0] / lengths[:, None]
    residual_shares = np.linalg.norm(columns + others @ multiples, axis=0) / np.linalg.norm(columns, axis=0)
    return multiples * ((residual_shares > _REDUNDANT) & (residual_shares < _COLLINEAR))
