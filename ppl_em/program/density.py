"""The program's own log density, from NumPyro's `log_prob` alone. Nothing derived enters it."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, ByComponent, ByRow, HostArrays, jit_cold, pytree, static
from ppl_em.graph.nodes import Function, Node, fold_beneath
from ppl_em.program.local_inference import LocalInference
from ppl_em.program.program import Program
from ppl_em.program.softmax import IndependentRows
from ppl_em.program.tables import Table
from ppl_em.rows.shards import Tile
from ppl_em.structures.chains.forward_backward import Chain, Messages
from ppl_em.structures.chains.lanes import by_row
from ppl_em.structures.chains.structure import ChainTable
from ppl_em.structures.groups.elimination import Elimination, Given, Level
from ppl_em.structures.groups.plain_tables import unnested

_FINGERPRINT_ROWS = 64


@pytree
class RowDensity:
    """A sum of log densities of one unit."""

    summands: tuple[Function, ...]  # For each level.
    level: Level
    priors: tuple[tuple[int, ...], ...] = static()  # Which of each level's summands are the densities of its latents.

    @classmethod
    def of(cls, summands: list[list[Node]], table: Table) -> "RowDensity":
        """`summands` are for each of the table's `parts`."""
        if not isinstance(table, ChainTable):
            of_latents = _densities_of_latents(table)
            priors = tuple(tuple(i for i, node in enumerate(each) if node in of_latents) for each in summands)
            return RowDensity(tuple(map(Function.of, summands)), table.as_level(), priors)
        own, moves = (RowDensity.of([each], part) for each, part in zip(summands, unnested(table), strict=True))
        return ChainDensity(own.summands, own.level, own.priors, moves, table.order)

    def without_hidden(self) -> "RowDensity":
        """For summands that depend on nothing hidden."""

        def bare(level: Level) -> Level:
            return Level(level.number, {}, None, tuple(map(bare, level.members)))

        return replace(self, level=bare(self.level))

    @property
    def choices(self) -> Arrays:
        return self.level.choices

    @property
    def num_components(self) -> int:
        return self.level.num_components

    def __call__(self, values: Arrays, tile: Tile) -> ByComponent:
        held = jax.lax.stop_gradient(values)
        own, guide = (functools.partial(self.own, each) for each in (values, held))
        return Elimination(own, guide, functools.partial(self.prior, held)).log_joint(self.level, tile)

    def own(self, values: Arrays, number: int, given: Given, tile: Tile) -> ByRow:
        """Of one level."""
        return self._total(slice(None), values, number, given, tile)

    def prior(self, values: Arrays, number: int, given: Given, tile: Tile) -> ByRow:
        """Of one level's latents alone."""
        return self._total(list(self.priors[number]), values, number, given, tile)

    def _total(self, chosen: slice | list[int], values: Arrays, number: int, given: Given, tile: Tile) -> ByRow:
        def one(row: Arrays) -> Array:
            summands = self.summands[number](values | given.choices | row)
            return total([summands[index] for index in np.arange(len(summands))[chosen]])

        return jax.vmap(one, -1, axis_size=tile.size)(tile.columns | given.latents)

    def inferred(self, values: Arrays, tile: Tile) -> LocalInference:
        return IndependentRows(self(values, tile))

    def value_and_gradient(self, values: Arrays, fixed: Arrays, in_use: Array, tile: Tile) -> tuple[Array, Arrays]:
        """Of the log likelihood, if only the components `in_use` may take rows."""

        def log_likelihood(values: Arrays) -> Array:
            log_joint = jnp.where(in_use[:, None], self(fixed | values, tile), -jnp.inf)
            return tile.weight @ IndependentRows(log_joint).log_normalizer()

        return jax.value_and_grad(log_likelihood)(values)


@pytree
class ChainDensity(RowDensity):
    """Its own summands are those that do not look back."""

    moves: RowDensity
    order: int = static()

    def __call__(self, values: Arrays, tile: Tile) -> ByComponent:
        return by_row(tile.lanes.map_rows(functools.partial(super().__call__, values)))

    def inferred(self, values: Arrays, tile: Tile) -> Chain:
        emitted = tile.lanes.map_rows(functools.partial(super().__call__, values))
        return Chain(tile.lanes, emitted, functools.partial(self.moves, values), self.order)

    def value_and_gradient(self, values: Arrays, fixed: Arrays, in_use: Array, tile: Tile) -> tuple[Array, Arrays]:
        """By Fisher's identity, as the sweeps cannot be differentiated."""
        chain, of_rows = self.inferred(fixed | values, tile), super().__call__
        chain = replace(chain, emitted=jnp.where(in_use[:, None], chain.emitted, -jnp.inf))

        def add(gradient: Arrays, rows: Tile, messages: Messages) -> Arrays:
            _, pull_back = jax.vjp(lambda each: (of_rows(fixed | each, rows), self.moves(fixed | each, rows)), values)
            weights = chain.components(messages.after), chain.pairs(rows, messages, False)
            return jax.tree.map(jnp.add, gradient, *pull_back(tuple(rows.weight * each for each in weights)))

        gradient = chain.lanes.reduce_rows(add, jax.tree.map(jnp.zeros_like, values), chain.smoothed.messages)
        return tile.weight @ chain.log_normalizer(), gradient


@pytree
class Density:
    priors: Function
    tables: tuple[RowDensity, ...]

    @classmethod
    def of(cls, program: Program) -> "Density":
        priors = [piece.log_prob for piece in program.priors]
        rows = [[[piece.log_prob for piece in part] for part in table.parts] for table in program.tables]
        fold_beneath([priors, rows])
        return cls(Function.of(priors), tuple(map(RowDensity.of, rows, program.tables)))

    def log_prior(self, values: Arrays) -> Array:
        return total(self.priors(values))


def _densities_of_latents(table: Table) -> set[Node | None]:
    """With the Jacobians of those that are transformed, which a derivation keeps apart."""
    pieces = [piece for level in table.levels for piece in level.pieces if piece.site in level.latents]
    return {piece.log_prob for piece in pieces} | {piece.form.log_base for piece in pieces if piece.form}


def total(arrays: list[Array]) -> Array:
    return sum((jnp.sum(array) for array in arrays), jnp.zeros(()))


def site_log_densities(program: Program, values: HostArrays) -> dict[str, float]:
    """A fingerprint of the model: each site's log density, summed over the components and over a few rows."""
    program = replace(program, tables=tuple(level for table in program.tables for level in unnested(table)))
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
            return jax.vmap(lambda row: table.summands[0](values | choice | row), axis_size=_FINGERPRINT_ROWS)(rows)

        found += jax.vmap(given, axis_size=None if table.choices else 1)(table.choices)
    return found
