"""Parameter expansion (Liu, Rubin and Wu, 1998), for factor scores whose prior is known.

Where the data fix the scores closely, EM hardly changes their mean and covariance, and so the loadings creep. The sums
are rewritten as if the scores had the moments that they should, and the M-step moves the loadings to match.

Let G be the slope of the rows' bound in an affine map of the standardized scores h. After an E-step on n rows,
the mean of h [1, h]ᵀ is [0, I] + G / n. After an M-step, G balances the loadings' prior, and gives the target moments.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from ppl_em.backend import Array, on_host
from ppl_em.families.gaussian import Gaussian
from ppl_em.structures.latents.gaussian import GaussianIntegral
from ppl_em.updates.terms import Sums, Term

_LEAPS_IN_A_SEARCH = 30  # A search expands its sums about this many times.


class Regression(NamedTuple):
    """A term that has the scores among its regressors."""

    term: Term
    origin: Array | None
    natural: Sums

    def changed(self, sums: Sums, change: Array) -> Array:
        """The features after a change of the scores. `change` has a matrix for each component, to multiply [1, h]."""
        assert isinstance(self.term.family, Gaussian)
        own = change.reshape(len(change), *[1] * self.term.entry_ndim, *change.shape[1:])
        return self.term.family.with_design_changed(self.term.statistics(sums, self.origin), own, self.term.shapes)


@functools.partial(on_host, num_calls=_LEAPS_IN_A_SEARCH)
def expanded_sums(
    integral: GaussianIntegral, regressions: list[Regression], found: list[Sums], fitted_to: list[Sums]
) -> list[Sums]:
    """Rewrite the sums that the E-step has `found`, so that the scores have their target moments.

    `fitted_to` has the sums that the last M-step was given, which set that target. Not every model can absorb the
    change, so the result is only a proposal.
    """
    count = found[0].count.sum(0)[:, None, None]
    identity = np.eye(integral.size + 1) * jnp.ones_like(count)
    unstandardizing = jnp.diag(jnp.append(1.0, integral.spread)).at[1:, 0].set(integral.centre)
    standardizing = _lower_inverse(unstandardizing)

    def changed(sums: list[Sums], change: Array) -> list[Array]:
        return [
            regression.changed(own, unstandardizing @ change @ standardizing)
            for regression, own in zip(regressions, sums, strict=True)
        ]

    def root_of_moments(sums: list[Sums]) -> Array:
        _, pull_back = jax.vjp(lambda change: changed(sums, change), identity)
        (slope,) = pull_back([each.natural.features for each in regressions])
        # The moments of [1, h] are symmetric, and their first entry is always 1.
        excess = slope.at[:, 0].set(slope[:, :, 0]).at[:, 0, 0].set(0.0)
        return jnp.linalg.cholesky(identity + excess / count)

    both = jax.tree.map(lambda *pair: jnp.stack(pair), found, fitted_to)
    now, wanted = jax.vmap(root_of_moments)(both)
    change = wanted @ _lower_inverse(now)
    change = jnp.where(jnp.isfinite(change).all((1, 2), keepdims=True), change, identity)
    return [Sums(sums.count, features) for sums, features in zip(found, changed(found, change), strict=True)]


def _lower_inverse(triangles: Array) -> Array:
    return solve_triangular(triangles, jnp.broadcast_to(jnp.eye(triangles.shape[-1]), triangles.shape), lower=True)
