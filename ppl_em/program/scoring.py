"""Score rows under given parameters, with the program's own density."""

import copy
import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import entr

from ppl_em.backend import (
    Array,
    Arrays,
    ByComponent,
    HostArrays,
    is_light,
    jit_either,
    jit_hot,
    jit_serial,
    num_draws,
    on_host,
    progress,
    vectorized,
)
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.nodes import Function, Node
from ppl_em.program.density import RowDensity, density_of
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.rows.shards import Shard, Tile

_MOST_DRAWS = 500  # An expectation is averaged over at most this many draws of the parameters.
# If each draw of the parameters is repeated one of these numbers of times, the repeats' hidden values take one call.
DRAWS_AT_ONCE = 1, 2, 4, 8, 16

Moments = dict[str, tuple[np.ndarray, np.ndarray]]  # For each site, the mean and the variance of each entry.


class Scorer:
    """Scores the rows of all tables, in the model's order. `draws` have a leading axis, of length 1 for a point."""

    def __init__(self, program: Program, progress_bar: bool = False) -> None:
        self.program = program
        self.progress_bar = progress_bar

    @functools.cached_property
    def tables(self) -> list["TableScorer"]:
        """A scorer for each table. Each lays its rows out, so they are made only when asked for."""
        return [table.structure.scorer(self.progress_bar) for table in self.program.tables]

    def pointwise(self, draws: HostArrays) -> np.ndarray:
        """The log likelihood of each thing that LOO leaves out, under each draw. The draws are the first axis."""
        return np.hstack([table.pointwise(draws) for table in self.tables])

    def predictive(self, draws: HostArrays) -> list[np.ndarray]:
        """For each table, the log of each unit's mean likelihood."""
        return [table.predictive(draws) for table in self.tables]

    def sizes(self, index: int, values: HostArrays) -> np.ndarray:
        """The expected number of rows in each component of a table."""
        return self.tables[index].table.weights @ np.exp(self.score(index, values)[:, 1:])

    def score(self, index: int, values: HostArrays) -> np.ndarray:
        """For each row at hand of a table: its log likelihood, then the logs of its responsibilities."""
        return self.tables[index].scores(values)

    def log_joint(self, index: int, values: HostArrays) -> np.ndarray:
        """The log joints of a table's rows at hand, as (rows, components)."""
        scores = self.score(index, values)
        return scores[:, :1] + scores[:, 1:]


class TableScorer:
    """The scores of one table. Here a unit is one row, and structures with larger units extend this."""

    def __init__(self, table: Table, progress_bar: bool) -> None:
        self.table = table
        self.progress_bar = progress_bar
        self.density = jax.device_put(replace(density_of(table), is_small=_is_small(table, 1)))
        self.shards = table.laid_out()

    def sized_for(self, draws: HostArrays) -> Self:
        """The scorer whose code is optimized if scoring so many draws repays that."""
        other = copy.copy(self)
        other.density = replace(self.density, is_small=_is_small(self.table, num_draws(draws)))
        return other

    def scores(self, values: HostArrays) -> np.ndarray:
        """For each row at hand: its log likelihood, then the logs of its responsibilities."""
        scores = self.shards.at_hand.map(_score, self.density, values)
        scores[:, 1:] = self.table.pinned(scores[:, 1:], self.table.rows)
        return scores

    def of_units(self, values: HostArrays) -> np.ndarray:
        """The log likelihood of each unit at hand."""
        return self.scores(values)[:, 0]

    def pointwise(self, draws: HostArrays) -> np.ndarray:
        """The log likelihood of each thing that LOO leaves out, as (draws, things). Here those are the units."""
        return np.stack(list(map(self.sized_for(draws).of_units, each_draw(draws, self.progress_bar))))

    def predictive(self, draws: HostArrays) -> np.ndarray:
        """The log of each unit's likelihood, averaged over the draws."""
        return self.shards.log_mean(_predictive, self.sized_for(draws).density, draws, self.progress_bar)

    def responsibilities(self, draws: HostArrays) -> np.ndarray:
        """The responsibilities as (rows, components), averaged over the draws."""
        logits = self.shards.log_mean(_log_responsibilities, self.sized_for(draws).density, draws, self.progress_bar)
        return self.table.probabilities(logits)

    def filtered(self, draws: HostArrays) -> np.ndarray:
        """The responsibilities given only each row and those before it in time."""
        raise UnsupportedModel(
            f"filtered needs a chain of discrete states, and {quoted(list(self.table.observed))} has none. Use"
            " responsibilities or latent_moments, which are given all the data."
        )

    def for_hard_em(self, responsibilities: np.ndarray, params: HostArrays) -> np.ndarray:
        """Responsibilities whose largest entries, one in each row, are the likeliest values together."""
        return responsibilities

    def likeliest(
        self, program: Program, responsibilities: np.ndarray, draws: HostArrays, params: HostArrays
    ) -> HostArrays:
        """Each assignment in its own shape, at the joint value that is likeliest for its unit."""
        return likeliest_in_each_row(program, self.table, responsibilities)

    @property
    def num_reported_rows(self) -> int:
        """How many rows of responsibilities the user gets."""
        return self.table.rows.count

    def entropy(self, reported: np.ndarray, params: HostArrays) -> float:
        """The entropy of all the table's assignments, which have these reported responsibilities."""
        return float((self.table.structure.unit_weights * entr(reported).sum(1)).sum())

    def mean_of(self, level: int, quantity: Node, draws: HostArrays) -> np.ndarray:
        """For each row of one of the table's levels, the posterior mean of a function of that row's hidden values."""
        function = Function.of(quantity)
        count = min(num_draws(draws), _MOST_DRAWS)
        by_draw = itertools.islice(each_draw(draws, progress_bar=False), count)
        found = sum(map(functools.partial(self.sized_for(draws).mean_given, function), by_draw))
        return np.reshape(found, (-1, *quantity.shape)) / count

    def latent_moments(self, program: Program, draws: HostArrays, jointly: bool) -> Moments:
        """Each integrated site's moments, in its own shape. With `jointly`, a vector may get a covariance."""
        return {}

    def named_draws(self, program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        """A joint draw of the sites here that `latent=` names, for each draw of the parameters.

        If they need other values of the parameters, the result has those too.
        """
        return {}

    def covariance_of(self, name: str, values: HostArrays) -> np.ndarray:
        """The covariance of an unconstrained site's entries. Only a structure with `shared_latents` is asked for it."""
        raise NotImplementedError

    def hidden_draws(self, program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        """For each draw of the parameters, one joint posterior draw of the hidden sites that the model declares here.

        Each site's draws have the shape (draws, *its own shape). A continuous latent has its constrained values.
        """
        table = self.table
        shapes = {name: program.sites[name].value.shape for name in table.choices if name in program.sites}
        if not shapes:
            return {}
        found = []
        for scores in map(self.sized_for(draws).scores, each_draw(draws, self.progress_bar)):
            self._require_density(np.isfinite(scores[:, 0]))
            totals = np.cumsum(np.exp(scores[:, 1:]), 1)
            marks = rng.random((len(totals), 1)) * totals[:, -1:]
            components = (totals[:, :-1] <= marks).sum(1)
            found.append({name: table.values_of(name, shape, components) for name, shape in shapes.items()})
        return stacked_draws(found)

    def _require_density(self, has_density: np.ndarray) -> None:
        """Raise `DataError` unless every row has a density, without which its hidden values have no posterior."""
        if not has_density.all():
            raise DataError(
                f"Row {np.argmin(has_density)} of {quoted(list(self.table.observed))} has a density that is zero or"
                " undefined, so its hidden values cannot be drawn. Check its values and its covariates."
            )

    def mean_given(self, function: Function, values: HostArrays) -> np.ndarray:
        """Each row's posterior mean of the function, at one value of the parameters."""
        return self.shards.map(_mean, self.density, function, values)


def _is_small(table: Table, num_calls: int) -> bool:
    """Whether optimizing the code that scores the table would take longer than it saves in so many calls."""
    return is_light(table.rows.count * table.width, num_calls)


def each_draw(draws: HostArrays, progress_bar: bool) -> Iterator[HostArrays]:
    """The values of the sites in one draw after another."""
    with progress("Scoring", "draws", num_draws(draws), progress_bar) as advance:
        for draw in range(num_draws(draws)):
            yield {name: each[draw, ...] for name, each in draws.items()}
            advance()


def stacked_draws(by_draw: list[HostArrays]) -> HostArrays:
    """Each site's values in all the draws, on a leading axis."""
    return {name: np.stack([values[name] for values in by_draw]) for name in by_draw[0]}


def likeliest_in_each_row(program: Program, table: Table, responsibilities: np.ndarray) -> HostArrays:
    """The declared assignments of a table's own rows, or else those inside its mixture distributions."""
    found = {}
    inner_per_reported = table.num_components // table.num_reported
    best = table.reported(responsibilities).argmax(1) * inner_per_reported
    declared = [name for name in table.choices if name in program.sites]
    for name in declared or table.choices:
        site = program.sites.get(name) or program.sites[name.removesuffix("/component")].hidden
        assert site is not None
        found[name] = table.values_of(name, site.value.shape, best)
    return found


def averaged(function: Function, values: Arrays, tile: Tile, choices: Arrays, shares: ByComponent) -> Array:
    """Average a function of a row and its assignments over the components, with the responsibilities `shares`.

    The function's value is flattened, so the result is (cells, rows).
    """

    def given(choice: Arrays) -> Array:
        def of_row(row: Arrays) -> Array:
            return function(values | choice | row).ravel()

        return jax.vmap(of_row, -1, -1, axis_size=tile.size)(tile.columns)

    by_choice = jax.vmap(given, axis_size=len(shares))(choices)
    return jnp.where(shares[:, None] > 0, shares[:, None] * by_choice, 0.0).sum(0)


@jit_either(on_host, jit_hot)
def _mean(density: RowDensity, function: Function, values: Arrays, shard: Shard) -> Array:
    def of_tile(tile: Tile) -> Array:
        shares = jnp.exp(density.inferred(values, tile).log_marginals())
        return averaged(function, values, tile, density.choices, shares)

    return shard.map(of_tile)


@jit_either(on_host, jit_hot)
def _score(density: RowDensity, values: Arrays, shard: Shard) -> Array:
    return shard.map(lambda tile: density.inferred(values, tile).scores())


@jit_either(on_host, jit_hot)
def _predictive(density: RowDensity, draws: Arrays, count: Array, shard: Shard) -> Array:
    """The log of each row's likelihood, summed over the first `count` draws."""

    def of_tile(tile: Tile) -> Array:
        def add(total: jax.Array, index: Array, values: Arrays) -> jax.Array:
            found = density.inferred(values, tile).log_normalizer()
            return jax.lax.cond(index == 0, lambda: found, lambda: jnp.logaddexp(total, found))

        return vectorized.fold(add, jnp.zeros(tile.size), draws, count)

    return shard.map(of_tile)


@jit_either(on_host, jit_serial)
def _log_responsibilities(density: RowDensity, draws: Arrays, count: Array, shard: Shard) -> Array:
    """The log of the responsibilities' sum over the first `count` draws. Each is at most 1, so none can overflow."""

    def of_tile(tile: Tile) -> Array:
        def add(total: jax.Array, _index: Array, values: Arrays) -> jax.Array:
            responsibilities, _ = density.inferred(values, tile).weighted(jnp.ones(tile.size))
            return total + responsibilities

        return jnp.log(vectorized.fold(add, jnp.zeros((density.num_components, tile.size)), draws, count))

    return shard.map(of_tile)
