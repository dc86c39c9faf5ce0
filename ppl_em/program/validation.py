"""NumPyro's checks of distributions' arguments, put off until the trace is over.

NumPyro runs them eagerly even under a trace. For `MultivariateNormal(mu[z], cov[z])` that builds arrays of
rows x features x features, and compiles each operation on its own.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ppl_em.runtime import Array

_LOCK = threading.RLock()


class _OffInOneThread:
    """Stands in for NumPyro's flag, and shows every other thread the user's own setting."""

    def __init__(self, setting: Any) -> None:
        self.setting, self.thread = setting, threading.get_ident()

    def __get__(self, *_: object) -> Any:
        return threading.get_ident() != self.thread and self.setting


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    with _LOCK:
        setting = vars(dist.Distribution)["_validate_args"]
        dist.Distribution._validate_args = stand_in = _OffInOneThread(setting)
        try:
            yield
        finally:
            if vars(dist.Distribution)["_validate_args"] is stand_in:
                dist.Distribution._validate_args = setting


def constrained_arguments(distribution: Any) -> dict[str, tuple[Any, Array]]:
    """What there is to check: each parameter's constraint and value, in this distribution and those inside it."""
    found: dict[str, tuple[Any, Array]] = {}
    for part in vars(distribution).values():
        for inner in part if isinstance(part, list) else [part]:
            found |= constrained_arguments(inner) if isinstance(inner, dist.Distribution) else {}
    for name, constraint in distribution.arg_constraints.items():
        value = vars(distribution).get(name)
        if isinstance(value, jax.Array | np.ndarray | np.number | int | float) and not constraints.is_dependent(
            constraint
        ):
            found[name] = constraint, value
    if isinstance(distribution, dist.Wishart | dist.InverseWishart):
        found["concentration"] = (
            constraints.greater_than(distribution.event_shape[-1] - 1),
            distribution.concentration,
        )
    return found


def satisfies(constraint: Any, value: np.ndarray) -> bool:
    if isinstance(constraint, type(constraints.positive_definite)):
        # NumPyro looks at the eigenvalues, which rounding spoils when the columns' units differ widely.
        with np.errstate(all="ignore"):
            scale = np.sqrt(np.diagonal(value, 0, -2, -1))
            value = value / scale[..., None] / scale[..., None, :]
        if not np.isfinite(value).all():
            return False
    return bool(np.all(constraint(value)))
