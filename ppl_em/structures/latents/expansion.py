"""Parameter expansion (Liu, Rubin and Wu, 1998), for factor scores whose prior is known.

Where the data fix the scores closely, EM hardly changes their mean and covariance, and so the loadings creep. The sums
are rewritten as if the scores had the moments that they should, and the M-step moves the loadings to match.

Let G be the slope of the rows' bound in an affine map of the standardized scores h. After an E-step on n rows,
E h [1, h] = [0, I] + G / n. After an M-step, G is the pull of the loadings' prior, and gives the target.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, jit_cold
from ppl_em.families.gaussian import Gaussian
from ppl_em.fitting.stepping import Estimate
from ppl_em.structures.latents.gaussian import GaussianIntegral
from ppl_em.updates.bound import Statistics
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.terms import Sums, Term


class _Regression(NamedTuple):
    """A term that has the scores among its regressors."""

    term: Term
    origin: Array | None
    natural: Sums

    def changed(self, sums: Sums, change: Array) -> Array:
        """`change` is a matrix for each component, which multiplies [1, h]."""
        assert isinstance(self.term.family, Gaussian)
        own = change.reshape(len(change), *[1] * self.term.entry_ndim, *change.shape[1:])
        return self.term.family.with_design_changed(self.term.statistics(sums, self.origin), own, self.term.shapes)


def expanded(derivation: Derivation, estimate: Estimate) -> Statistics | None:
    """None if no term has such scores. Not every model can absorb the change, so it is only a proposal."""
    (found, origins), start = estimate.statistics, 0
    sums, is_changed = list(found), False
    for terms in derivation.tables if estimate.fitted_to else ():
        integral, own = terms.table.integral, range(start, start := start + len(terms.reduced))
        if not isinstance(integral, GaussianIntegral) or terms.table.members or len(integral.shapes) > 1:
            continue
        chosen = [index for index, reduced in zip(own, terms.reduced, strict=True) if reduced.has_scores]
        if chosen and np.isfinite([integral.centre, integral.spread]).all():
            regressions = [
                _Regression(derivation.problem.row_terms[i], origins[i], estimate.natural[i]) for i in chosen
            ]
            new = _expanded(integral, regressions, *([each[i] for i in chosen] for each in (found, estimate.fitted_to)))
            for index, each in zip(chosen, new, strict=True):
                sums[index], is_changed = each, True
    return Statistics(tuple(sums), origins) if is_changed else None


@jit_cold
def _expanded(
    integral: GaussianIntegral, regressions: list[_Regression], found: list[Sums], fitted_to: list[Sums]
) -> list[Sums]:
    count = found[0].count.sum(0)[:, None, None]
    identity = np.eye(integral.size + 1) * jnp.ones_like(count)
    prior = jnp.diag(jnp.append(1.0, integral.spread)).at[1:, 0].set(integral.centre)
    standardizing = jnp.linalg.inv(prior)

    def changed(sums: list[Sums], change: Array) -> list[Array]:
        return [each.changed(own, prior @ change @ standardizing) for each, own in zip(regressions, sums, strict=True)]

    def root_of_moments(sums: list[Sums]) -> Array:
        (slope,) = jax.vjp(lambda change: changed(sums, change), identity)[1]([r.natural.features for r in regressions])
        return jnp.linalg.cholesky(identity + slope.at[:, 0].set(slope[:, :, 0]).at[:, 0, 0].set(0.0) / count)

    now, wanted = jax.vmap(root_of_moments)(jax.tree.map(lambda *pair: jnp.stack(pair), found, fitted_to))
    change = wanted @ jnp.linalg.inv(now)
    change = jnp.where(jnp.isfinite(change).all((1, 2), keepdims=True), change, identity)
    return [Sums(sums.count, features) for sums, features in zip(found, changed(found, change), strict=True)]
