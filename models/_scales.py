"""Priors on the components' spreads: a scale that they share and learn, and a floor at the data's resolution.

No fixed scale will do, as a component may be as wide as the data in one direction and a thousandth of that in another.
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers, sample

from ._shared import FEATURE, FEATURE_PAIR

_FAINT = 1e-6  # The rows that the floor is worth.


def covariances(name: str, variance: Any, step: Any, rows_each: Any, components: Any) -> Any:
    """Sample a covariance matrix in each of the `components`, and return their Cholesky factors.

    Args:
        name: The site of the matrices.
        variance: (features,): the variance of the data.
        step: (features,): the resolution of the data.
        rows_each: The rows in a component of average size.
        components: The plate of the components, or a null context for one matrix.
    """
    size = len(variance)
    # An empty component's mode is narrower than a typical one, and gains about D³ / (4 degrees) by it. Were that not
    # bounded, emptying components would beat true clusters from about 30 features.
    degrees = 2.0 * size + 2 + size**2 * max(size, 16) // 128
    hyperprior = dist.Wishart(size + 2.0, scale_tril=jnp.diag(jnp.sqrt(variance * degrees / (size + 2))))
    shared = sample("shared_scale", hyperprior, infer=FEATURE_PAIR)
    with components:
        root = jnp.linalg.cholesky(sample(name, dist.InverseWishart(degrees, shared), infer=FEATURE_PAIR))
        _floor(dist.Wishart(float(size), scale_tril=root), jnp.diag(_rounding(step, rows_each, degrees)))
    return root


def variances(variance: Any, step: Any, rows_each: Any, components: Any, name: str = "variances") -> Any:
    """Sample and return variances in each of the `components`, with the arguments of `covariances`.

    There is one for each feature, or a single one if `variance` is a scalar.
    """
    ndim = jnp.ndim(variance)
    infer = FEATURE if ndim else None
    shared = sample("shared_scale", dist.Gamma(1.5, 3 / (8 * variance)).to_event(ndim), infer=infer)
    with components:
        found = sample(name, dist.InverseGamma(2.0, shared / 2).to_event(ndim), infer=infer)
        _floor(dist.Gamma(0.5, 0.5 / found).to_event(ndim), _rounding(step, rows_each, 4.0))
    return found


def _rounding(step: Any, rows_each: Any, degrees: float) -> Any:
    """The scatter that rounding hides in a component of average size. It is capped, lest it swamp a rare one."""
    return jnp.clip(rows_each, 1.0, 3 * degrees) * step**2 / 12


def _floor(distribution: Any, scatter: Any) -> None:
    """Add `scatter` to each component's, by the conjugate factor exp(-tr(scatter / Σ) / 2).

    Without it, tied values would draw one component to a point, and the shared scale with it.
    """
    value = jnp.broadcast_to(scatter / _FAINT, distribution.shape())
    with handlers.scale(scale=_FAINT), handlers.condition(data={"floor": value}):
        sample("floor", distribution)


def standard_deviations(kind: str, variance: Any, step: Any, rows_each: Any, components: Any) -> Any:
    """Sample `variances` and return their roots: (K, features) for `"diag"`, and (K, 1) for `"spherical"`."""
    if kind == "diag":
        return jnp.sqrt(variances(variance, step, rows_each, components))
    return jnp.sqrt(variances(variance.mean(), step.min(), rows_each, components))[:, None]
