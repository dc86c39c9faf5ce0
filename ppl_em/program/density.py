"""The program's own log density, from NumPyro's `log_prob` alone. Nothing derived enters it."""

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, ByComponent, HostArrays, jit_cold, pytree, static
from ppl_em.graph.nodes import Function, Node, fold_beneath
from ppl_em.local.inference import LocalInference
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.rows.shards import Tile

_FINGERPRINT_ROWS = 64


@pytree
class RowDensity:
    """A sum of log densities of one row."""

    summands: Function
    choices: Arrays
    local: type[LocalInference] = static()

    @classmethod
    def of(cls, summands: list[Node], table: Table) -> "RowDensity":
        return cls(Function.of(summands), dict(table.choices), table.local)

    @property
    def num_components(self) -> int:
        return max(map(len, self.choices.values()), default=1)

    def __call__(self, values: Arrays, tile: Tile) -> ByComponent:
        def one(choice: Arrays, row: Arrays) -> Array:
            return total(self.summands(values | choice | row))

        def over_rows(choice: Arrays) -> Array:
            return jax.vmap(one, (None, -1), axis_size=tile.size)(choice, tile.columns)

        return jax.vmap(over_rows)(self.choices) if self.choices else over_rows({})[None]

    def inferred(self, values: Arrays, tile: Tile) -> LocalInference:
        return self.local(self(values, tile), tile.columns)


@pytree
class Density:
    priors: Function
    tables: tuple[RowDensity, ...]

    @classmethod
    def of(cls, program: Program) -> "Density":
        priors = [piece.log_prob for piece in program.priors]
        rows = [[piece.log_prob for piece in table.pieces] for table in program.tables]
        fold_beneath([priors, rows])
        return cls(Function.of(priors), tuple(map(RowDensity.of, rows, program.tables)))

    def log_prior(self, values: Arrays) -> Array:
        return total(self.priors(values))


def total(arrays: list[Array]) -> Array:
    return sum((jnp.sum(array) for array in arrays), jnp.zeros(()))


def site_log_densities(program: Program, values: HostArrays) -> dict[str, float]:
    """A fingerprint of the model: each site's log density, summed over the components and over a few rows."""
    rows = [np.linspace(0, table.num_rows - 1, _FINGERPRINT_ROWS).astype(int) for table in program.tables]
    columns = [table.columns for table in program.of_rows(rows).tables]
    found = dict.fromkeys((piece.site for piece in program.pieces), 0.0)
    for piece, each in zip(program.pieces, _summands(Density.of(program), values, columns), strict=True):
        found[piece.site] += float(np.sum(each, where=np.isfinite(each)))
    return found


@jit_cold
def _summands(density: Density, values: Arrays, columns: list[Arrays]) -> list[Array]:
    found = density.priors(values)
    for table, rows in zip(density.tables, columns, strict=True):

        def given(choice: Arrays, table: RowDensity = table, rows: Arrays = rows) -> list[Array]:
            return jax.vmap(lambda row: table.summands(values | choice | row), axis_size=_FINGERPRINT_ROWS)(rows)

        found += jax.vmap(given, axis_size=None if table.choices else 1)(table.choices)
    return found
