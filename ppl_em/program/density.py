"""The program's own log density, from NumPyro's `log_prob` alone. Nothing derived enters it."""

import jax
import jax.numpy as jnp

from ppl_em.program.graph import Function, fold_beneath
from ppl_em.program.reading import Program
from ppl_em.runtime import Array, Arrays, pytree


@pytree
class RowDensity:
    """A sum of log densities of one row."""

    summands: Function
    choices: Arrays

    def __call__(self, values: Arrays, columns: Arrays, num_rows: int) -> Array:
        """As (components, rows), from columns that have their rows last."""

        def one(choice: Arrays, row: Arrays) -> Array:
            return total(self.summands(values | choice | row))

        def over_rows(choice: Arrays) -> Array:
            return jax.vmap(one, (None, -1), axis_size=num_rows)(choice, columns)

        return jax.vmap(over_rows)(self.choices) if self.choices else over_rows({})[None]


@pytree
class Density:
    priors: Function
    tables: tuple[RowDensity, ...]

    @classmethod
    def of(cls, program: Program) -> "Density":
        priors = [piece.log_prob for piece in program.priors]
        rows = [[piece.log_prob for piece in table.pieces] for table in program.tables]
        fold_beneath([priors, rows])
        tables = (RowDensity(Function.of(r), table.choices) for r, table in zip(rows, program.tables, strict=True))
        return cls(Function.of(priors), tuple(tables))

    def log_prior(self, values: Arrays) -> Array:
        return total(self.priors(values))


def total(arrays: list[Array]) -> Array:
    return sum((jnp.sum(array) for array in arrays), jnp.zeros(()))
