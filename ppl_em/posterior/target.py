"""The posterior with the assignments summed out, as a function of one unconstrained vector."""

import functools
from collections.abc import Collection
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, is_light, jit_cold, jit_either, jit_hot, pytree, static
from ppl_em.fitting.prior import Prior
from ppl_em.program.density import Density, RowDensity, total
from ppl_em.program.program import Program
from ppl_em.rows.shards import Shard, Tile
from ppl_em.updates.bound import Statistics
from ppl_em.updates.terms import Term

T = TypeVar("T")

_PASSES_TO_CLIMB = 40  # A climb from the mode to the peak takes about this many, and a Hessian two for each coordinate.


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
    is_small: bool = static(default=False)  # Whether optimizing its code would take longer than it saves.

    @classmethod
    def of(cls, program: Program, params: HostArrays, free: Collection[str]) -> "Target":
        shards = tuple(table.laid_out(parallel=False).parts[0] for table in program.tables)
        in_use = tuple(np.ones(table.num_components, bool) for table in program.tables)
        prior = Prior.of(program, params, free)
        is_small = is_light(program.cells_per_pass, _PASSES_TO_CLIMB + 2 * prior.coordinates.size)
        return jax.device_put(cls(prior, Density.of(program).tables, shards, in_use, is_small=is_small))

    def restricted(self, in_use: list[np.ndarray], emptied: HostArrays) -> "Target":
        """Offer rows only to the components `in_use`. Were an empty one offered any, the mode would revive it."""
        return jax.device_put(replace(self, in_use=tuple(in_use), prior=replace(self.prior, emptied=dict(emptied))))

    def given(self, terms: tuple[Term, ...], statistics: Statistics, instead_of_rows: bool) -> "Target":
        """Return a target that also counts rows by their `statistics`, or counts those `instead_of_rows`."""
        tables: dict[str, Any] = {"tables": (), "shards": (), "in_use": (), "is_small": True} if instead_of_rows else {}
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
