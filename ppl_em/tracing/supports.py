"""Where a distribution has density. NumPyro's `support` can say too much: a shifted Exponential's is all the reals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ppl_em.backend import Array, private
from ppl_em.errors import UnsupportedModel
from ppl_em.models._ragged import RaggedSimplex


class Undeclared(constraints.Constraint):
    """The support of a distribution that declares none. Any number is within it, and `log_prob` alone decides."""

    def __call__(self, value: Array) -> Array:
        return constraints.real(value)

    def feasible_like(self, prototype: Array) -> Array:
        return constraints.real.feasible_like(prototype)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, Any]]]:
        return (), ((), {})


def check_support(site: str, distribution: Any, is_observed: bool) -> None:
    """Refuse a site that declares no support, unless it is observed. The fit must know where to seek its value."""
    support = base_constraint(distribution.support)
    if support is None or (isinstance(support, Undeclared) and not is_observed):
        raise UnsupportedModel(
            f"The distribution of site {site!r} declares no support, so the values that it can take are unknown. Give"
            " its class one, such as `support = numpyro.distributions.constraints.real`."
        )


def base_constraint(constraint: Any) -> Any:
    """Strip any `independent` wrappers from a constraint."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def is_real(support: Any) -> bool:
    return isinstance(base_constraint(support), type(constraints.real) | Undeclared)


def possible_entries(support: Any) -> np.ndarray:
    """A mask of the entries that may be nonzero within this support. It broadcasts against a value."""
    base = base_constraint(support)
    return base.possible if isinstance(base, RaggedSimplex) else np.ones((), bool)


def is_circular(support: Any) -> bool:
    return isinstance(base_constraint(support), type(constraints.circular))


def needs_guard(support: Any) -> bool:
    """Whether a `log_prob` should test that its value is within this support.

    The reals need no test. Nor does a set of matrices, as outside it `log_prob` is NaN in any case.
    """
    return not is_real(support) and base_constraint(support).event_dim < 2


def hides_a_support(transformed: Any) -> bool:
    """Whether the declared support may be too wide, as the transforms accept values that the base cannot produce."""
    base = base_constraint(transformed.base_dist.support)
    domain = base_constraint(transformed.transforms[0].domain)
    is_inherited = type(transformed).support is dist.TransformedDistribution.support
    return is_inherited and base is not domain and needs_guard(base)


def support_of(distribution: Any) -> Any:
    """The narrowest support that is known. A value within it that is still impossible has a log density of -inf."""
    if isinstance(distribution, dist.ExpandedDistribution | dist.MaskedDistribution):
        return support_of(distribution.base_dist)
    if isinstance(distribution, dist.Independent):
        return constraints.independent(support_of(distribution.base_dist), distribution.reinterpreted_batch_ndims)
    is_narrower = isinstance(distribution, dist.TransformedDistribution) and hides_a_support(distribution)
    if not is_narrower or (image := _image(distribution)) is None:
        return distribution.support
    return constraints.independent(image, distribution.event_dim) if distribution.event_dim else image


def _image(transformed: Any) -> Any:
    """The image of an interval or a half-line under transforms that are known to rise or to fall, or else None."""
    base = base_constraint(transformed.base_dist.support)
    if not isinstance(base, constraints.interval | constraints.greater_than | constraints.less_than):
        return None
    ends: list[Array | None] = [getattr(base, name, None) for name in ("lower_bound", "upper_bound")]
    for transform in transformed.transforms:
        if (sign := _sign(transform)) is None:
            return None
        limits = [getattr(transform.codomain, name, None) for name in ("lower_bound", "upper_bound")]
        in_order = ends[::-1] if sign < 0 else ends
        ends = [limit if end is None else transform(end) for end, limit in zip(in_order, limits, strict=True)]
    low, high = ends
    if low is None:
        return constraints.less_than_eq(high)
    if high is None:
        return constraints.greater_than_eq(low)
    return constraints.interval(low, high)


def _sign(transform: Any) -> int | None:
    """1 if the transform rises in every entry, -1 if it falls in every entry, and None if neither is known."""
    try:
        with jax.ensure_compile_time_eval():
            sign = None if transform.domain.event_dim else jnp.asarray(transform.sign)
    except NotImplementedError:
        return None
    if sign is None or private.is_traced(sign):
        return None
    signs = set(np.ravel(sign).tolist())
    return int(signs.pop()) if signs in ({1}, {-1}) else None
