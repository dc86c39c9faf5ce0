"""The derived pass as a part of other compiled code, such as a sampler's loop or a search's."""

from typing import Any

import numpy as np

from ppl_em.backend import Array, Arrays, Scalar, inlined, pytree, static
from ppl_em.program.density import total
from ppl_em.rows.shards import Shard
from ppl_em.updates import passes
from ppl_em.updates.bound import Statistics
from ppl_em.updates.kernels import Kernel, Parameters, Totals, bound_of
from ppl_em.updates.operations import SOFT
from ppl_em.updates.pooling import Pool
from ppl_em.updates.terms import Sums


@pytree
class TablePass:
    """The pass over one table, whose rows are all in one shard."""

    kernel: Kernel
    shard: Shard
    terms: range = static()  # Its place among the row terms.
    sites: tuple[str, ...] = static()  # The sites on which its remainder depends.
    pool: Pool | None = static()
    squares: list[Array]  # The sums of squares that the pool takes out of the pass.

    def summed(self, natural: tuple[Sums, ...], fitted: Statistics, values: Arrays) -> Totals:
        """Return the log likelihood and the expected sums, with all that is hidden summed out."""
        given = self._parameters(natural, fitted, values)
        totals = inlined(passes.sum_shard)(self.kernel, SOFT, given, np.zeros(()), self.shard)
        return self.pool.restored(totals, self._own(natural), self.squares) if self.pool else totals

    def summed_on_fitted_rows(self, natural: tuple[Sums, ...], fitted: Statistics, values: Arrays) -> Totals:
        """As `summed`, but where nothing is hidden the fit's own sums hold for any parameters, and save the pass."""
        if self.kernel.has_hidden or not self.kernel.is_linear:
            return self.summed(natural, fitted, values)
        return Totals(bound_of(self._own(natural), self._own(fitted.sums)), self._own(fitted.sums), {})

    def drawn(
        self, natural: tuple[Sums, ...], fitted: Statistics, values: Arrays, key: Array, has_repeats: bool
    ) -> tuple[Sums, ...]:
        """Return the sums, with all that is hidden drawn. `has_repeats` says if any row's frequency is over 1."""
        if not self.kernel.has_hidden:
            return self._own(fitted.sums)
        given = self._parameters(natural, fitted, values)
        sums = passes.drawn(self.kernel, given, key, self.shard, has_repeats)
        return self.pool.widened(sums, self.squares) if self.pool else sums

    def _own(self, of_all_terms: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(of_all_terms[index] for index in self.terms)

    def _parameters(self, natural: tuple[Sums, ...], fitted: Statistics, values: Arrays) -> Parameters:
        own = self.pool.narrowed(self._own(natural)) if self.pool else self._own(natural)
        site_values = {name: values[name][None] for name in self.sites if name in values}
        return Parameters(own, self._own(fitted.origins), site_values)


@pytree
class WholePass:
    """The pass over all the tables of a problem that has no numerical sites."""

    tables: tuple[TablePass, ...]
    log_base: Scalar
    cells: int = static()  # The cells that it computes, padding included.

    def __call__(self, natural: tuple[Sums, ...], fitted: Statistics) -> tuple[Array, tuple[Sums, ...]]:
        """The log likelihood, and the sums of every term."""
        found = [table.summed(natural, fitted, {}) for table in self.tables]
        log_likelihood = total([self.log_base, *(totals.log_likelihood for totals in found)])
        return log_likelihood, tuple(sums for totals in found for sums in totals.sums)
