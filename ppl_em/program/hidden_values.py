"""Expectations and draws of what is hidden in each row, at any level of a table.

A probe adds `slope · quantity` to a row's log density. The gradient of the log likelihood in that slope, at zero, is
the quantity's expectation.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import (
    Array,
    Arrays,
    ByRow,
    HostArrays,
    jit_by_size,
    memory,
    num_draws,
    on_all_cores,
    pytree,
    static,
)
from ppl_em.backend.randomness import quick_key
from ppl_em.graph.nodes import Function, Node
from ppl_em.graph.recording import apply
from ppl_em.program.density import RowDensity
from ppl_em.program.program import Program
from ppl_em.program.softmax import IndependentRows
from ppl_em.program.tables import Table
from ppl_em.rows.shards import NUMBER, Shard, Tile
from ppl_em.structures.groups.elimination import Elimination, Given

_MAX_DRAWS = 200
_SMALL_CELLS = 2**21
_CENTRE = "#centre"
_LEAST_WEIGHT = 1e-60  # A member with no weight must leave a trace in the gradient.


@pytree
class _Probe:
    density: RowDensity
    quantity: Function
    level: int = static()
    size: int = static()
    is_small: bool = static(default=False)  # Whether optimizing its code would take longer than it saves.


class Asker:
    """Of one quantity of the rows of one level. With `labels`, it is given those components of the units."""

    def __init__(self, table: Table, level: int, quantity: Node, labels: np.ndarray | None = None) -> None:
        density = RowDensity.of([[piece.log_prob for piece in each.pieces] for each in table.levels], table)
        self.probe = jax.device_put(_Probe(density, Function.of(quantity), level, int(np.prod(quantity.shape))))
        self.shards = table.laid_out() if labels is None else table.laid_out().labelled(labels, 0.0)
        self.cells = table.num_rows * table.width
        self.shape = table.levels[level].num_rows, *quantity.shape

    def mean(self, draws: HostArrays) -> np.ndarray:
        """Over some of the draws of the parameters, too."""
        chosen = np.unique(np.linspace(0, num_draws(draws) - 1, _MAX_DRAWS).astype(int))
        return np.asarray(sum(self._given(draws, index, None) for index in chosen)) / len(chosen)

    def draws(self, draws: HostArrays, rng: np.random.Generator) -> np.ndarray:
        """One for each draw of the parameters."""
        return np.stack([self._given(draws, index, rng) for index in range(num_draws(draws))])

    def _given(self, draws: HostArrays, index: int, rng: np.random.Generator | None) -> np.ndarray:
        values, parts = {name: each[index, ...] for name, each in draws.items()}, self.shards.parts
        probe = replace(self.probe, is_small=self.cells * min(num_draws(draws), _MAX_DRAWS) <= _SMALL_CELLS)
        keys = [rng and quick_key(rng) for _ in parts]
        found = on_all_cores(lambda i: _on_shard(probe, values, keys[i], parts[i]), range(len(parts)))
        if not self.probe.level:
            return self.shards.joined(found).reshape(self.shape)
        numbers = np.ravel([list(_levels(part.tiles))[self.probe.level].columns[NUMBER] for part in parts])
        return np.concatenate(found)[np.argsort(numbers)[-self.shape[0] :]].reshape(self.shape)


def latent_moments(
    program: Program, draws: HostArrays, jointly: bool = False
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each integrated site's mean and variance, in its own shape. `jointly`, a vector has a covariance matrix."""
    program.require_all_rows("latent_moments")
    found = {}
    for table, number, name in _integrated(program):
        level, shape = table.levels[number], program.sites[name].value.shape
        value = level.latents[name]
        is_vector = jointly and len(shape) - 1 not in level.axes[name] and len(shape) > 0
        quantity = apply(functools.partial(_about, is_vector), value, Node(value.shape, value.dtype, name=_CENTRE))
        mean = np.zeros((level.num_rows, *value.shape))
        for _ in range(2):  # The second time about the mean, so that the squares do not cancel.
            levels = table.rows.levels
            levels[number] = replace(levels[number], columns=level.columns | {_CENTRE: mean})
            moments = Asker(replace(table, rows=table.rows.with_levels(iter(levels))), number, quantity).mean(draws)
            mean = mean + moments[..., 0]
        spread = level.in_shape_of(name, (*shape, moments.shape[-1] - 1), moments[..., 1:])
        found[name] = level.in_shape_of(name, shape, mean), spread if is_vector else spread[..., 0]
    return found


def named_latents(program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
    """A draw of each site that `latent=` names, for each draw of the parameters. They are joint draws."""
    found, seed = {}, rng.integers(2**63)
    for table, number, name in _integrated(program):
        if name in program.call.integration.named:
            level, shape = table.levels[number], program.sites[name].value.shape
            memory.require(3 * num_draws(draws) * int(np.prod(shape)), f"Every draw of {name!r}", "Ask for fewer.")
            each = Asker(table, number, level.latents[name]).draws(draws, np.random.default_rng(seed))
            found[name] = np.stack([level.in_shape_of(name, shape, one) for one in each])
    return found


def member_shares(table: Table, number: int, draws: HostArrays, labels: np.ndarray | None = None) -> np.ndarray:
    """(rows, components) of one level."""
    choices = table.levels[number].choices
    inputs = {name: Node(each.shape[1:], each.dtype, name=name) for name, each in choices.items()}

    def indicators(values: Arrays) -> Array:
        return jnp.array([values[name].ravel() == each.ravel() for name, each in choices.items()]).all(0).astype(float)

    return Asker(table, number, apply(indicators, inputs), labels).mean(draws)


def _integrated(program: Program) -> Iterator[tuple[Table, int, str]]:
    return ((table, number, name) for table, number, level in program.levels for name in level.latents)


def _about(is_vector: bool, value: Array, centre: Array) -> Array:
    """On a new last axis: the offset, and its square or its products."""
    offset = (value - centre)[..., None]
    return jnp.concatenate([offset, offset * (offset.mT if is_vector else offset)], -1)


def _levels(tile: Tile) -> Iterator[Tile]:
    yield tile
    for member in tile.members:
        yield from _levels(member)


def _with_every_member(tile: Tile) -> Tile:
    members = (each._replace(weight=each.weight + _LEAST_WEIGHT * (each.columns[NUMBER] >= 0)) for each in tile.members)
    return tile._replace(members=tuple(map(_with_every_member, members)))


@jit_by_size
def _on_shard(probe: _Probe, values: Arrays, key: Array | None, shard: Shard) -> Array:
    density = probe.density
    guide, prior = functools.partial(density.own, values), functools.partial(density.prior, values)

    def of_tile(tile: Tile, key: Array | None) -> Array:
        def probed(slopes: Array, number: int, given: Given, rows: Tile) -> ByRow:
            if number != probe.level:
                return guide(number, given, rows)
            of_row = jax.vmap(
                lambda row: probe.quantity(values | given.choices | row).ravel(), -1, -1, axis_size=rows.size
            )
            quantity = of_row(rows.columns | given.latents)
            # Further slopes find where it is undefined, and the weight by which the gradient is multiplied.
            is_finite = jnp.isfinite(quantity)
            extended = jnp.vstack([jnp.where(is_finite, quantity, 0.0), ~is_finite, jnp.ones(rows.size)])
            return guide(number, given, rows) + (slopes * extended).sum(0)

        def log_joint(slopes: Array) -> Array:
            return Elimination(functools.partial(probed, slopes), guide, prior, key).log_joint(density.level, tile)

        tile = _with_every_member(tile)
        joint, pull_back = jax.vjp(log_joint, jnp.zeros((2 * probe.size + 1, list(_levels(tile))[probe.level].size)))
        local = IndependentRows(joint)
        labels = tile.labels if key is None else local.draw(jax.random.fold_in(key, 2**20))
        (found,) = pull_back(
            jnp.where(labels < 0, jnp.exp(local.log_marginals()), labels == np.arange(len(joint))[:, None])
        )
        return jnp.where(found[probe.size : -1] > 0, jnp.nan, found[: probe.size] / found[-1]).T

    keys = None if key is None else jax.random.split(key, len(shard.weight))
    return jax.lax.map(lambda each: of_tile(*each), (shard.tiles, keys)).reshape(-1, probe.size)
