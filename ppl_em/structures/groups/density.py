"""The density of a unit that has members or continuous latents, from NumPyro's own log densities."""

import functools
from dataclasses import replace

import jax
import numpy as np

from ppl_em.backend import Array, Arrays, ByComponent, ByRow, pytree, static
from ppl_em.graph.nodes import Function, Node
from ppl_em.program.density import RowDensity, total
from ppl_em.program.tables import Table
from ppl_em.rows.shards import Tile
from ppl_em.structures.groups.elimination import Elimination, Given, Level


@pytree
class NestedDensity(RowDensity):
    """The density of nested rows. It has one function in `summands` for each level."""

    level: Level
    priors: tuple[tuple[int, ...], ...] = static()  # Which of each level's summands are the densities of its latents.

    @classmethod
    def of(cls, summands: list[list[Node]], table: Table, level: Level) -> "NestedDensity":
        of_latents = _densities_of_latents(table)
        priors = tuple(tuple(index for index, node in enumerate(each) if node in of_latents) for each in summands)
        return cls(tuple(map(Function.of, summands)), level.choices, level, priors)

    def without_hidden(self) -> "NestedDensity":
        def bare(level: Level) -> Level:
            return Level(level.number, {}, None, tuple(map(bare, level.members)))

        return replace(self, choices={}, level=bare(self.level))

    def __call__(self, values: Arrays, tile: Tile) -> ByComponent:
        held = jax.lax.stop_gradient(values)
        elimination = Elimination(
            own=functools.partial(self.own, values),
            guide=functools.partial(self.own, held),
            prior=functools.partial(self.prior, held),
        )
        return elimination.log_joint(self.level, tile)

    def by_piece(self, values: Arrays, tile: Tile) -> Array:
        """The pieces cannot be told apart once they are summed out, so they count as one."""
        return self(values, tile)[None]

    def own(self, values: Arrays, number: int, given: Given, tile: Tile) -> ByRow:
        """The log density of one level's own sites, given the hidden values of that level and those above."""
        return self._total(slice(None), values, number, given, tile)

    def prior(self, values: Arrays, number: int, given: Given, tile: Tile) -> ByRow:
        """The part of `own` that is the density of the level's latents."""
        return self._total(list(self.priors[number]), values, number, given, tile)

    def _total(self, chosen: slice | list[int], values: Arrays, number: int, given: Given, tile: Tile) -> ByRow:
        """The total of the `chosen` summands of level `number`, in each row."""

        def of_row(row: Arrays) -> Array:
            summands = self.summands[number](values | given.choices | row)
            return total([summands[index] for index in np.arange(len(summands))[chosen]])

        return jax.vmap(of_row, -1, axis_size=tile.size)(tile.columns | given.latents)


def _densities_of_latents(table: Table) -> set[Node | None]:
    """The latents' log densities, and the Jacobians of transformed ones, which a derivation keeps apart."""
    pieces = []
    for level in table.levels:
        pieces += [piece for piece in level.pieces if piece.site in level.latents]
    return {piece.log_prob for piece in pieces} | {piece.form.log_base for piece in pieces if piece.form}
