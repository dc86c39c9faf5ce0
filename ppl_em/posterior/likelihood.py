"""The derived pass as a part of a sampler's compiled loop, so that a chain never waits for Python."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ppl_em.backend import Array, Arrays, Scalar, pytree, static
from ppl_em.fitting.prior import Prior
from ppl_em.fitting.solving import Solution
from ppl_em.program.density import total
from ppl_em.rows.shards import Shard
from ppl_em.updates import passes
from ppl_em.updates.bound import Origins, Statistics
from ppl_em.updates.e_step import EStep, TableStep
from ppl_em.updates.kernels import Kernel, Parameters, Totals, bound_of
from ppl_em.updates.operations import SOFT
from ppl_em.updates.pooling import Pool, sum_squares
from ppl_em.updates.terms import Sums, Term

_SMALL_CELLS = 2**12  # With no more cells in a pass, quick compilation saves more time than optimized code would.


@pytree
class TablePass:
    """The pass over one table, whose rows are all in one shard."""

    kernel: Kernel
    shard: Shard
    terms: range = static()  # Its place among the row terms.
    sites: tuple[str, ...] = static()  # The sites on which its remainder depends.
    has_repeats: bool = static()  # Whether any row has a frequency above 1.
    pool: Pool | None = static()
    squares: list[Array]  # The sums of squares that the pool takes out of the pass.

    @classmethod
    def of(cls, part: TableStep, origins: Origins, sites: frozenset[str]) -> "TablePass":
        own = origins[part.terms]
        (shard,) = part.shards.parts
        pool = part.pool if part.pool and part.pool.applies(own) else None
        kernel = pool.kernel(part.kernel) if pool else part.kernel
        squares = sum_squares(kernel, own, shard) if pool else []
        terms = range(part.terms.start, part.terms.stop)
        has_repeats = bool((part.rows.weights > 1).any())
        return cls(kernel, shard, terms, tuple(sorted(sites)), has_repeats, pool, squares)

    def summed(self, natural: tuple[Sums, ...], fitted: Statistics, values: Arrays) -> Totals:
        """Return the log likelihood and the expected sums, with all that is hidden summed out."""
        if not self.kernel.has_hidden and self.kernel.is_linear:  # The fit's sums hold for any parameters.
            return Totals(bound_of(self._own(natural), self._own(fitted.sums)), self._own(fitted.sums), {})
        totals = passes.summed(self.kernel, SOFT, self._parameters(natural, fitted, values), np.zeros(()), self.shard)
        return self.pool.restored(totals, self._own(natural), self.squares) if self.pool else totals

    def drawn(self, natural: tuple[Sums, ...], fitted: Statistics, values: Arrays, key: Array) -> tuple[Sums, ...]:
        """Return the sums, with all that is hidden drawn."""
        if not self.kernel.has_hidden:
            return self._own(fitted.sums)
        given = self._parameters(natural, fitted, values)
        sums = passes.drawn(self.kernel, given, key, self.shard, self.has_repeats)
        return self.pool.widened(sums, self.squares) if self.pool else sums

    def _own(self, of_all_terms: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(of_all_terms[index] for index in self.terms)

    def _parameters(self, natural: tuple[Sums, ...], fitted: Statistics, values: Arrays) -> Parameters:
        own = self.pool.narrowed(self._own(natural)) if self.pool else self._own(natural)
        site_values = {name: values[name][None] for name in self.sites if name in values}
        return Parameters(own, self._own(fitted.origins), site_values)


@pytree
class Likelihood:
    """The likelihood of all the rows, computed on one core. Its methods take the `values` of all the sites."""

    terms: tuple[Term, ...]
    fitted: Statistics
    tables: tuple[TablePass, ...]
    log_base: Scalar
    cells: int = static(default=0)  # The cells that a pass computes, padding included.

    @classmethod
    def of(cls, solution: Solution) -> "Likelihood":
        derivation, statistics = solution.derivation, solution.statistics
        e_step = EStep(derivation, parallel=False)
        parts = zip(e_step.parts, derivation.tables, strict=True)
        tables = tuple(TablePass.of(part, statistics.origins, terms.sites_on_rows) for part, terms in parts)
        cells = sum(part.shards.layout.num_rows * part.width for part in e_step.parts)
        return jax.device_put(cls(derivation.problem.row_terms, statistics, tables, np.array(e_step.log_base), cells))

    @property
    def is_small(self) -> bool:
        """Whether a pass is so short that compiling is most of a sampler's time."""
        return self.cells <= _SMALL_CELLS

    def given(self, values: Arrays, sums: tuple[Sums, ...]) -> Array:
        """Return the log likelihood given the hidden values in `sums`. It omits the remainder, and takes no pass."""
        return self._of_sums(values)(sums)

    def natural(self, values: Arrays) -> tuple[Sums, ...]:
        """Return the natural parameters, which are the log likelihood's gradient with respect to the sums."""
        return jax.grad(self._of_sums(values))(self.fitted.sums)

    def summed_out(self, values: Arrays) -> Array:
        """Return the log likelihood with the hidden values summed out.

        Its gradient is that of `given` at the expected sums (Fisher's identity), so both take one pass.
        """
        of_sums = self._of_sums(values)
        natural, held = jax.lax.stop_gradient((jax.grad(of_sums)(self.fitted.sums), values))
        found = [table.summed(natural, self.fitted, held) for table in self.tables]
        surrogate = of_sums(tuple(sums for totals in found for sums in totals.sums))
        of_remainders = []
        for totals in found:
            of_remainders += [values[name] * slope[0] for name, slope in totals.draw_gradients.items()]
        surrogate += total(of_remainders)
        value = total([totals.log_likelihood for totals in found]) + self.log_base
        # The difference is zero, but it carries the surrogate's gradient.
        return value + (surrogate - jax.lax.stop_gradient(surrogate))

    def drawn(self, values: Arrays, key: Array) -> Statistics:
        """Draw all that is hidden in the rows, and return the statistics that result."""
        natural = self.natural(values)
        keys = jax.random.split(key, len(self.tables))
        found = [table.drawn(natural, self.fitted, values, keys[index]) for index, table in enumerate(self.tables)]
        return Statistics(tuple(sums for each in found for sums in each), self.fitted.origins)

    def _of_sums(self, values: Arrays) -> Callable[[tuple[Sums, ...]], Array]:
        """Return the terms' log density at these values, as a linear function of their sums."""
        slots = [term.evaluate(values) for term in self.terms]

        def of_sums(sums: tuple[Sums, ...]) -> Array:
            each = zip(self.terms, slots, sums, self.fitted.origins, strict=True)
            return total([term.log_density(own, summed, origin) for term, own, summed, origin in each])

        return of_sums


@pytree
class DerivedTarget:
    """The same density as a `Target`, by the derived pass."""

    prior: Prior
    likelihood: Likelihood

    @property
    def is_small(self) -> bool:
        return self.likelihood.is_small

    @property
    def cells(self) -> int:
        return self.likelihood.cells

    def log_density(self, free: Array) -> Array:
        log_prior, values = self.prior(free)
        return log_prior + self.likelihood.summed_out(self.prior.fixed | values)

    def value_and_gradient(self, free: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.log_density)(free)
