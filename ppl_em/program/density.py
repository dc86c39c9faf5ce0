"""The program's own log density, from NumPyro's `log_prob` alone. Nothing derived enters it."""

import functools
import operator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, ByComponent, ByRow, HostArrays, pytree, static
from ppl_em.graph.evaluating import evaluate, on_rows
from ppl_em.graph.nodes import Function, fold_beneath
from ppl_em.program.local_inference import LocalInference
from ppl_em.program.program import Program
from ppl_em.program.softmax import Softmax
from ppl_em.program.tables import Table
from ppl_em.rows.shards import Tile

_FINGERPRINT_ROWS = 64  # The rows of each table that `site_log_densities` sums over.


@pytree
class RowDensity:
    """A sum of log densities of one unit. Here a unit is one row, and structures with larger units extend this."""

    summands: tuple[Function, ...]  # Each gives the log densities of one of the structure's parts.
    choices: Arrays
    is_small: bool = static(default=False, kw_only=True)  # Whether optimizing its code takes longer than it saves.

    def without_hidden(self) -> "RowDensity":
        """A copy with one component, so that summands that depend on nothing hidden are evaluated only once."""
        return replace(self, choices={})

    @property
    def num_components(self) -> int:
        return max(map(len, self.choices.values()), default=1)

    def __call__(self, values: Arrays, tile: Tile) -> ByComponent:
        """The log joint of each component and each unit of a tile."""

        def given_choice(choice: Arrays) -> ByRow:
            def of_row(row: Arrays) -> Array:
                return total(self.summands[0](values | choice | row))

            return jax.vmap(of_row, -1, axis_size=tile.size)(tile.columns)

        if self.num_components == 1:
            return given_choice({name: each[0] for name, each in self.choices.items()})[None]
        return jax.vmap(given_choice)(self.choices)

    def by_piece(self, values: Arrays, tile: Tile) -> Array:
        """The summands of the log joint, as (pieces, components, rows). The witness compares these."""

        def of_row(choice: Arrays, row: Arrays) -> Array:
            return jnp.stack([total([each]) for each in self.summands[0](values | choice | row)])

        over_rows = jax.vmap(of_row, (None, -1), -1, axis_size=tile.size)
        return jax.vmap(over_rows, (0, None), 1, axis_size=self.num_components)(self.choices, tile.columns)

    def inferred(self, values: Arrays, tile: Tile) -> LocalInference:
        """The distribution of the tile's hidden values, given the parameters."""
        return Softmax(self(values, tile))

    def value_and_gradient(self, values: Arrays, fixed: Arrays, in_use: Array, tile: Tile) -> tuple[Array, Arrays]:
        """The tile's log likelihood and its gradient in `values`, with the `fixed` sites held.

        `in_use` is a mask of the components. Those that it leaves out get no rows.
        """

        def log_likelihood(values: Arrays) -> Array:
            log_joint = jnp.where(in_use[:, None], self(fixed | values, tile), -jnp.inf)
            return tile.weight @ Softmax(log_joint).log_normalizer()

        return jax.value_and_grad(log_likelihood)(values)


@pytree
class Density:
    """A whole program's log density: that of its priors, and that of one unit of each table."""

    priors: Function
    tables: tuple[RowDensity, ...]

    @classmethod
    def of(cls, program: Program) -> "Density":
        priors = [piece.log_prob for piece in program.priors]
        fold_beneath([priors, [piece.log_prob for table in program.tables for piece in table.all_pieces]])
        return cls(Function.of(priors), tuple(map(density_of, program.tables)))

    def log_prior(self, values: Arrays) -> Array:
        return total(self.priors(values))


def density_of(table: Table) -> RowDensity:
    """The density of all a table's pieces."""
    structure = table.structure
    summands = [[piece.log_prob for piece in part] for part in structure.parts]
    fold_beneath(summands)
    return structure.density(summands)


def total(arrays: list[Array]) -> Array:
    """The sum of all the entries of all the arrays."""
    return sum((jnp.sum(array) for array in arrays), jnp.zeros(()))


def site_log_densities(program: Program, values: HostArrays) -> dict[str, float]:
    """A fingerprint of the model: each site's log density, summed over the components and over a few rows."""
    plain_tables = tuple(level for table in program.tables for level in table.structure.plain_tables)
    of_structures = [table.structure.own_log_densities(values) for table in program.tables]
    program = replace(program, tables=plain_tables)
    rows = [np.linspace(0, table.num_rows - 1, _FINGERPRINT_ROWS).astype(int) for table in program.tables]
    columns = [table.columns for table in program.of_rows(rows).tables]
    log_densities = evaluate([piece.log_prob for piece in program.priors], values)
    for table, table_columns in zip(program.tables, columns, strict=True):
        nodes = [piece.log_prob for piece in table.pieces]
        log_densities += on_rows(nodes, values, table.choices, table_columns, _FINGERPRINT_ROWS)
    found = dict.fromkeys((piece.site for piece in program.pieces), 0.0)
    for piece, each in zip(program.pieces, log_densities, strict=True):
        found[piece.site] += float(np.sum(each, where=np.isfinite(each)))
    return functools.reduce(operator.or_, of_structures, found)
