"""The derived pass as a part of a sampler's compiled loop, so that a chain never waits for Python."""

from collections.abc import Callable

import jax
import numpy as np

from ppl_em.backend import Array, Arrays, Scalar, pytree, static
from ppl_em.fitting.prior import Prior
from ppl_em.fitting.solving import Solution
from ppl_em.program.density import total
from ppl_em.updates.bound import Statistics
from ppl_em.updates.e_step import EStep
from ppl_em.updates.terms import Sums, Term
from ppl_em.updates.whole_pass import TablePass

_SMALL_CELLS = 2**12  # With no more cells in a pass, quick compilation saves more time than optimized code would.


@pytree
class Likelihood:
    """The likelihood of all the rows, computed on one core. Its methods take the `values` of all the sites."""

    terms: tuple[Term, ...]
    fitted: Statistics
    tables: tuple[TablePass, ...]
    log_base: Scalar
    has_repeats: tuple[bool, ...] = static(default=())  # For each table, whether any row has a frequency above 1.
    cells: int = static(default=0)  # The cells that a pass computes, padding included.

    @classmethod
    def of(cls, solution: Solution) -> "Likelihood":
        derivation, statistics = solution.derivation, solution.statistics
        e_step = EStep(derivation, parallel=False)
        parts = zip(e_step.parts, derivation.tables, strict=True)
        tables = tuple(part.in_one_call(part.shards, statistics.origins, terms.sites_on_rows) for part, terms in parts)
        cells = sum(part.shards.layout.num_rows * part.width for part in e_step.parts)
        has_repeats = tuple(bool((part.rows.weights > 1).any()) for part in e_step.parts)
        log_base = np.array(e_step.log_base)
        return jax.device_put(cls(derivation.problem.row_terms, statistics, tables, log_base, has_repeats, cells))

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
        found = [table.summed_on_fitted_rows(natural, self.fitted, held) for table in self.tables]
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
        found = [
            table.drawn(natural, self.fitted, values, keys[index], self.has_repeats[index])
            for index, table in enumerate(self.tables)
        ]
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
