"""NumPyro's validation while a model is traced: supports are enforced, and arguments are checked afterwards.

NumPyro checks arguments eagerly even under a trace. For `MultivariateNormal(mu[z], cov[z])` that builds arrays of
rows x features x features, and compiles each operation on its own.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ppl_em.backend import Array, private
from ppl_em.tracing.supports import Undeclared, base_constraint

_LOCK = threading.RLock()  # All threads share NumPyro's stack of handlers, so traces must take turns in any case.


class _InOneThread:
    """A descriptor that replaces a class's attribute for the thread that made it. Other threads see the usual one."""

    def __init__(self, usual: Any, own: Any) -> None:
        self.usual = usual
        self.own = own
        self.thread = threading.get_ident()

    def __get__(self, instance: Any, owner: type) -> Any:
        is_replaced = threading.get_ident() == self.thread and instance is not None
        found = self.own if is_replaced else self.usual
        return found.__get__(instance, owner) if hasattr(found, "__get__") else found


@contextlib.contextmanager
def deferred(is_enforced: Callable[[Any], bool]) -> Iterator[None]:
    """Within this context and thread, skip NumPyro's checks of arguments, and enforce only supports.

    A `log_prob` is -inf outside its support if `is_enforced(support)`, unless the model turns validation off.
    A distribution that declares no support has `Undeclared`, so that NumPyro's masks and plates can wrap it.
    """

    def validates(distribution: Any) -> bool:
        try:
            support = distribution.support
        except (AttributeError, NotImplementedError):
            return False
        if support is None or isinstance(base_constraint(support), Undeclared):
            return False
        return not constraints.is_dependent(support) and is_enforced(support)

    def support(distribution: Any) -> Any:
        declared = stand_ins["support"].usual.fget(distribution)
        if declared is not None:
            return declared
        return constraints.independent(Undeclared(), distribution.event_dim) if distribution.event_dim else Undeclared()

    replacements = {
        "support": property(support),
        private.VALIDATE_ARGS.name: property(validates),
        private.VALIDATE_SAMPLE.name: lambda distribution, value: distribution.support(jnp.asarray(value)),
        "validate_args": lambda *_, **__: None,
    }
    with _LOCK:
        for hook in (private.VALIDATE_ARGS, private.VALIDATE_SAMPLE):
            hook.of(vars(dist.Distribution))  # This raises a clear error if NumPyro has dropped the name.
        stand_ins = {name: _InOneThread(vars(dist.Distribution)[name], each) for name, each in replacements.items()}
        for name, stand_in in stand_ins.items():
            setattr(dist.Distribution, name, stand_in)
        try:
            yield
        finally:
            for name, stand_in in stand_ins.items():
                if vars(dist.Distribution)[name] is stand_in:
                    setattr(dist.Distribution, name, stand_in.usual)


def constrained_arguments(distribution: Any) -> dict[str, tuple[Any, Array]]:
    """Collect each parameter's constraint and value, from this distribution and those inside it."""
    found: dict[str, tuple[Any, Any]] = {}
    for part in vars(distribution).values():
        for inner in part if isinstance(part, list) else [part]:
            if isinstance(inner, dist.Distribution):
                found |= constrained_arguments(inner)
    for name, constraint in distribution.arg_constraints.items():
        value: Any = vars(distribution).get(name)
        is_known = isinstance(value, jax.Array | np.ndarray | np.number | int | float)
        if is_known and not constraints.is_dependent(constraint):
            found[name] = constraint, value
    if isinstance(distribution, dist.Wishart | dist.InverseWishart):
        enough_degrees = constraints.greater_than(distribution.event_shape[-1] - 1)
        found["concentration"] = enough_degrees, distribution.concentration
    return found


def satisfies(constraint: Any, value: np.ndarray) -> bool:
    """Whether all of a concrete value is within the constraint."""
    if isinstance(constraint, type(constraints.positive_definite)):
        # NumPyro looks at the eigenvalues, which rounding spoils when the columns' units differ widely.
        with np.errstate(all="ignore"):
            scale = np.sqrt(np.diagonal(value, 0, -2, -1))
            value = value / scale[..., None] / scale[..., None, :]
        if not np.isfinite(value).all():
            return False
    return bool(np.all(constraint(value)))
