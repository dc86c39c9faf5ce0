"""A user's own exponential family, p(x | θ) = h(x) exp(⟨t(x), θ⟩ - A(θ)), and its conjugate prior."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from ppl_em.backend import Array, Arrays, jit_cold, private
from ppl_em.errors import UnsupportedModel
from ppl_em.families.base import Family, Role, Slot

_STEP_LENGTHS = 2 ** (-np.arange(80, -1, -1) / 2)  # These shares of a Newton step rise from 2^-40 to 1, by √2 each.
_DECREMENT_TOLERANCE = 1e-16  # Newton's method stops once its squared decrement, in nats, is this small.
_MAX_NEWTON_STEPS = 200  # It also stops after this many steps.


@dataclass(frozen=True, eq=False)
class ExponentialFamily:
    """A family given by its sufficient statistic and its log normalizer alone.

    Called with natural parameters θ, of shape (..., P), it is a NumPyro distribution. It has a density but
    cannot be sampled. The family must be minimal: no combination of its statistics may be constant.

    Args:
        statistic: t(x), with P values on a new last axis. For a vector x, they replace its last axis.
        log_normalizer: A(θ), which reduces the last axis. It should not be finite outside its domain.
        log_base: log h(x). By default 0.

    The family keeps these three as its attributes.
    """

    statistic: Callable[[Array], Array]
    log_normalizer: Callable[[Array], Array]
    log_base: Callable[[Array], Array] | None = None

    def __call__(self, theta: Array) -> dist.Distribution:
        return Member(self, jnp.asarray(theta, float))

    def conjugate_prior(self, phi: Array, nu: Array) -> dist.Distribution:
        """Return the conjugate prior, log p(θ) = ⟨phi, θ⟩ - nu A(θ) up to a constant.

        It counts as `nu` rows whose statistics sum to `phi`.
        """
        return ConjugatePrior(self, jnp.asarray(phi, float), jnp.asarray(nu, float))


class Member(dist.Distribution):
    """The distribution of an `ExponentialFamily` at natural parameters `theta`, of shape (..., P)."""

    arg_constraints: ClassVar = {"theta": constraints.real_vector}
    pytree_aux_fields = ("definition",)

    def __init__(self, definition: ExponentialFamily, theta: Array) -> None:
        self.definition, self.theta = definition, theta
        super().__init__(theta.shape[:-1], _event_shape(definition, theta.shape[-1:]))

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def log_prob(self, value: Array) -> Array:
        value = jnp.asarray(value)
        log_base = self.definition.log_base
        density = _exponent(self.definition, self.definition.statistic(value), 1.0, self.theta)
        return density if log_base is None else density + log_base(value)


class ConjugatePrior(dist.Distribution):
    """The unnormalized prior log p(θ) = ⟨phi, θ⟩ - nu A(θ) on an `ExponentialFamily`'s natural parameters."""

    arg_constraints: ClassVar = {"phi": constraints.real_vector, "nu": constraints.nonnegative}
    pytree_aux_fields = ("definition",)
    support = constraints.real_vector

    def __init__(self, definition: ExponentialFamily, phi: Array, nu: Array) -> None:
        self.definition = definition
        self.phi = jnp.atleast_1d(phi)
        self.nu = nu
        super().__init__(jnp.broadcast_shapes(self.phi.shape[:-1], nu.shape), self.phi.shape[-1:])

    def log_prob(self, value: Array) -> Array:
        return _exponent(self.definition, self.phi, self.nu, value)


@dataclass(frozen=True)
class Natural(Family):
    """The `Family` of a user's `ExponentialFamily`, and of its conjugate prior.

    `tilt` and `lift` are zeros added to θ and to A. The gradients in them are phi and -nu, whatever θ is.
    """

    definition: ExponentialFamily
    slots: ClassVar = {
        "theta": Slot(Role.NATURAL, 1),
        "tilt": Slot(Role.OTHER, 1),
        "lift": Slot(Role.OTHER),
        "statistic": Slot(Role.OTHER, 1),
        "rows": Slot(Role.OTHER),
    }

    def parameters(self, distribution: Any) -> Arrays:
        if isinstance(distribution, ConjugatePrior):
            return {"statistic": distribution.phi, "rows": distribution.nu}
        return _with_zeros(distribution.theta)

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        if isinstance(distribution, ConjugatePrior):
            return _with_zeros(value)
        return {"statistic": self.definition.statistic(value)}

    def log_base(self, distribution: Any, value: Array) -> Array | None:
        log_base = self.definition.log_base
        return None if log_base is None or isinstance(distribution, ConjugatePrior) else log_base(value)

    def log_density(self, s: Arrays) -> Array:
        normalizer = self.definition.log_normalizer(s["theta"]) + s["lift"]
        return (s["statistic"] * (s["theta"] + s["tilt"])).sum(-1) - s.get("rows", s["count"]) * normalizer


def natural_parameter(log_normalizer: Callable[[Array], Array], mean: Array, start: Array) -> Array:
    """Solve ∇A(θ) = mean by Newton's method, from a `start` inside the domain of A, and never leaving it."""

    def loss(theta: Array) -> Array:
        return log_normalizer(theta) - theta @ mean

    def iterate(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        theta, _, count = state
        gradient = jax.grad(loss)(theta)
        direction = -jnp.linalg.solve(jax.hessian(loss)(theta), gradient)

        def value_and_slope(length: Array) -> tuple[Array, Array]:
            return jax.jvp(loss, (theta + length * direction,), (direction,))

        (values, _), (slopes, curvatures) = jax.vmap(lambda t: jax.jvp(value_and_slope, (t,), (1.0,)))(_STEP_LENGTHS)
        # A may be finite again beyond a pole. Curvature grows without limit before one, so the walk
        # outwards ends where that doubles, or the loss stops falling.
        slack = 1e-12 * (jnp.abs(values[0]) + jnp.abs(theta) @ jnp.abs(mean))
        is_gentle = (curvatures > 0) & (curvatures <= 2 * jnp.append(curvatures[0], curvatures[:-1]))
        is_falling = jnp.diff(values, prepend=values[0]) <= slack
        is_safe = is_gentle & is_falling & jnp.isfinite(values + slopes)
        num_safe = jnp.cumprod(is_safe).sum()
        moved = theta + jnp.asarray(_STEP_LENGTHS)[num_safe - 1] * direction
        new_theta = jnp.where(num_safe > 0, moved, theta)
        decrement = jnp.where(num_safe > 0, -gradient @ direction, 0.0)
        return new_theta, decrement, count + 1

    def is_unfinished(state: tuple[Array, Any, Any]) -> Any:
        _, decrement, count = state
        return (decrement > _DECREMENT_TOLERANCE) & (count < _MAX_NEWTON_STEPS)

    solution, _, _ = jax.lax.while_loop(is_unfinished, iterate, (start, jnp.inf, 0))
    return solution


def interior_point(definition: ExponentialFamily, size: int, site: str) -> np.ndarray:
    """Find a point at which A is finite and strictly convex. There is one only if the family is minimal."""
    candidates, finite, convex = _survey(definition, size)
    if convex.any():
        return candidates[convex.argmax()]
    if finite.any():
        raise UnsupportedModel(
            f"The exponential family of site {site!r} is not minimal: the Hessian of its log normalizer is singular"
            " or indefinite, so different natural parameters give one distribution. Drop a statistic that the"
            " others determine, such as the last of a one-hot vector, and check the log normalizer's sign."
        )
    raise UnsupportedModel(
        f"No natural parameter was found at which the log normalizer of site {site!r} is finite. Check it, or"
        " rescale the statistics so that its domain holds values of about 1."
    )


@functools.lru_cache(maxsize=64)
def _survey(definition: ExponentialFamily, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some candidates for θ, whether A is finite at each, and whether it is strictly convex there."""
    simple = [np.zeros((1, size)), -np.eye(size), np.eye(size), -np.ones((1, size)), np.ones((1, size))]
    noise = np.random.default_rng(0).normal(size=(200, size))
    candidates = np.concatenate([*simple, *(scale * noise for scale in (0.3, 1, 3, 30))])

    def inspect(theta: Array) -> tuple[Array, Array]:
        return definition.log_normalizer(theta), jax.hessian(definition.log_normalizer)(theta)

    with private.EVAL_CONTEXT.get()():  # The values must be concrete, even if this is called during a trace.
        values, hessians = map(np.array, jit_cold(jax.vmap(inspect))(candidates))
    finite = np.isfinite(values) & np.isfinite(hessians).all((1, 2))
    eigenvalues = np.linalg.eigvalsh(np.where(finite[:, None, None], hessians, 0.0))
    convex = eigenvalues[:, 0] > 1e-8 * eigenvalues[:, -1] + 1e-12
    return candidates, finite, convex


def _exponent(definition: ExponentialFamily, statistic: Array, rows: ArrayLike, theta: Array) -> Array:
    """Compute ⟨statistic, θ⟩ - rows A(θ), which is -inf outside the domain of A."""
    normalizer = definition.log_normalizer(theta)
    return jnp.where(jnp.isfinite(normalizer), (statistic * theta).sum(-1) - rows * normalizer, -jnp.inf)


def _with_zeros(theta: Array) -> Arrays:
    """Return the slot `theta`, with the zeros `tilt` and `lift` that `Natural` describes."""
    return {"theta": theta, "tilt": jnp.zeros(theta.shape), "lift": jnp.zeros(theta.shape[:-1])}


def _event_shape(definition: ExponentialFamily, wanted: tuple[int, ...]) -> tuple[int, ...]:
    """Find the shape of one value whose statistic has as many entries as θ: a scalar, or else the longest vector."""
    shapes = [(), *((size,) for size in range(sum(wanted) + 1, 0, -1))]
    for shape, dtype in itertools.product(shapes, (int, float)):
        try:
            if wanted and jax.eval_shape(definition.statistic, jax.ShapeDtypeStruct(shape, dtype)).shape == wanted:
                return shape
        except (TypeError, ValueError, IndexError):
            continue
    raise UnsupportedModel(
        f"The natural parameters end in shape {wanted}, but the statistic of no scalar or vector has that shape."
        " Put the P statistics, and the P parameters, on a last axis, even if P is 1."
    )
