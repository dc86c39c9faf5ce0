"""The posterior with the assignments summed out, as a function of one unconstrained vector."""

import functools
from collections.abc import Collection
from dataclasses import field, replace
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_cold, jit_either, jit_hot, pytree, static
from ppl_em.graph.nodes import Function
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.density import Density, RowDensity, total
from ppl_em.program.program import Program
from ppl_em.program.units import centred_coordinates
from ppl_em.rows.shards import Shard, Tile
from ppl_em.updates.bound import Statistics
from ppl_em.updates.domains import Domain, domain_of
from ppl_em.updates.terms import Term

T = TypeVar("T")

_EMPTY = 1e-300  # The weight that an emptied component is given.
_PINNING_COUNT = 1e4  # The pseudo-count that pins down the coordinates of emptied weights.


@pytree
class Prior:
    """The log prior of the free sites' unconstrained coordinates, and their values."""

    terms: Function
    coordinates: Coordinates
    fixed: Arrays
    with_jacobian: tuple[str, ...] = static()  # The sites whose log Jacobian is added.
    # Which weights are held at zero. A probability's last axis is (p, 1 - p).
    emptied: Arrays = field(default_factory=dict)

    @classmethod
    def of(cls, program: Program, params: HostArrays, free: Collection[str]) -> "Prior":
        coordinates = centred_coordinates(program, free)
        fixed: Arrays = {name: value for name, value in params.items() if name not in free}
        # A probability with no prior gets a uniform one, or a mode at 0 or 1 would have no spread to measure.
        bounded = [name for name in free if domain_of(program.sites[name]) in (Domain.SIMPLEX, Domain.UNIT)]
        with_jacobian = tuple(dict.fromkeys([piece.site for piece in program.priors if piece.site in free] + bounded))
        return jax.device_put(cls(Density.of(program).priors, coordinates, fixed, with_jacobian))

    def __call__(self, free: Array) -> tuple[Array, Arrays]:
        values, log_jacobians = self.coordinates.constrain(free, self.fixed)
        terms = [*self.terms(self.fixed | values), *(log_jacobians[name] for name in self.with_jacobian)]
        for name, is_empty in self.emptied.items():
            # The emptied weights, and the total of the rest, are pinned down, or they would swamp the others' draws.
            shares = _shares(values[name], is_empty)
            rest = jnp.where(is_empty, 0.0, shares).sum(-1, keepdims=True)
            terms.append(_PINNING_COUNT * jnp.log(jnp.where(is_empty, shares * rest, 1.0)))
        return total(terms), self.left_empty(values)

    def left_empty(self, values: Arrays) -> Arrays:
        """Return one draw's `values` with the emptied weights put back at nearly zero."""
        held = {}
        for name, is_empty in self.emptied.items():
            shares = jnp.where(is_empty, _EMPTY, _shares(values[name], is_empty))
            shares /= shares.sum(-1, keepdims=True)
            if is_empty.ndim == values[name].ndim:
                held[name] = shares
            else:
                held[name] = jnp.minimum(shares[..., 0], 1 - 2**-53)  # This is the largest float64 below 1.
        return values | held


def _shares(value: Array, is_empty: Array) -> Array:
    """Return weights as they are, and a probability p as (p, 1 - p), to match the flags in `is_empty`."""
    return value if is_empty.ndim == value.ndim else jnp.stack([value, 1 - value], -1)


@pytree
class Target:
    """The log posterior. It is built on the program's own density, so it is a check on EM and not an echo of it."""

    prior: Prior
    tables: tuple[RowDensity, ...]
    shards: tuple[Shard, ...]
    in_use: tuple[Array, ...]  # For each table, the components that may take rows.
    # Rows that count only through their statistics, with their assignments held as they are.
    terms: tuple[Term, ...] = ()
    statistics: Statistics = Statistics((), ())

    @classmethod
    def of(cls, program: Program, params: HostArrays, free: Collection[str]) -> "Target":
        shards = tuple(table.laid_out(parallel=False).parts[0] for table in program.tables)
        in_use = tuple(np.ones(table.num_components, bool) for table in program.tables)
        return jax.device_put(cls(Prior.of(program, params, free), Density.of(program).tables, shards, in_use))

    @property
    def is_small(self) -> bool:
        return all(table.is_small for table in self.tables)

    def restricted(self, in_use: list[np.ndarray], emptied: HostArrays) -> "Target":
        """Offer rows only to the components `in_use`. Were an empty one offered any, the mode would revive it."""
        return jax.device_put(replace(self, in_use=tuple(in_use), prior=replace(self.prior, emptied=dict(emptied))))

    def given(self, terms: tuple[Term, ...], statistics: Statistics, instead_of_rows: bool) -> "Target":
        """Return a target that also counts rows by their `statistics`, or counts those `instead_of_rows`."""
        tables: dict[str, Any] = {"tables": (), "shards": (), "in_use": ()} if instead_of_rows else {}
        return jax.device_put(replace(self, terms=terms, statistics=statistics, **tables))

    def value_and_gradient(self, free: Array) -> tuple[Array, Array]:
        """Return the log density and its gradient, a tile at a time, so that memory does not grow with the rows."""

        def of_sites(free: Array) -> tuple[Array, Arrays]:
            log_prior, values = self.prior(free)
            terms = zip(self.terms, self.statistics.sums, self.statistics.origins, strict=True)
            of_terms = [
                term.log_density(term.evaluate(self.prior.fixed | values), sums, origin) for term, sums, origin in terms
            ]
            return total([log_prior, *of_terms]), values

        (log_prior, values), pull_back = jax.vjp(of_sites, free)
        totals: tuple[Array, Arrays] = jnp.zeros(()), jax.tree.map(jnp.zeros_like, values)
        for table, in_use, shard in zip(self.tables, self.in_use, self.shards, strict=True):
            totals = shard.reduce(functools.partial(self._add_tile, table, in_use, values), totals)
        log_likelihood, gradient_in_values = totals
        log_density = log_prior + log_likelihood
        (gradient,) = pull_back((jnp.ones(()), gradient_in_values))
        return log_density, gradient

    def _add_tile(self, table: RowDensity, in_use: Array, values: Arrays, totals: T, tile: Tile) -> T:
        return jax.tree.map(jnp.add, totals, table.value_and_gradient(values, self.prior.fixed, in_use, tile))


class Differentiable(Protocol):
    """A log posterior with a gradient, such as a `Target` or a `DerivedTarget`."""

    @property
    def prior(self) -> Prior: ...

    def value_and_gradient(self, free: Array) -> tuple[Array, Array]: ...


@jit_either(jit_cold, jit_hot)
def value_and_gradient(target: Differentiable, free: Array) -> tuple[Array, Array]:
    return target.value_and_gradient(free)
