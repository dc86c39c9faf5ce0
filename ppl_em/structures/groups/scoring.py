"""Expectations and draws of what is hidden in each row, at any level of a table.

A probe adds `slope · quantity` to a row's log density. The gradient of the log likelihood in that slope, at zero, is
the quantity's expectation.
"""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import (
    Array,
    Arrays,
    ByRow,
    HostArrays,
    by_size,
    memory,
    num_draws,
    on_all_cores,
    pytree,
    static,
)
from ppl_em.backend.randomness import quick_key
from ppl_em.graph.nodes import Function, Node
from ppl_em.graph.recording import apply
from ppl_em.program.hidden_values import component_indicators
from ppl_em.program.program import Program
from ppl_em.program.scoring import DRAWS_AT_ONCE, Moments, TableScorer, each_draw, likeliest_in_each_row
from ppl_em.program.softmax import Softmax
from ppl_em.rows.shards import NUMBER, Shard, Shards, Tile
from ppl_em.structures.groups.density import NestedDensity
from ppl_em.structures.groups.elimination import Elimination, Given
from ppl_em.structures.groups.integrals import DrawKeys
from ppl_em.structures.groups.moments import latent_moments

_MAX_DRAWS = 200  # A mean takes at most so many draws of the parameters.
_SMALL_CELLS = 2**21  # Up to so many cells, optimizing the code would take longer than it saves.
_UNIT_KEY = 2**20  # The units' components are drawn with this folded into the key. The levels use smaller numbers.
_LEAST_WEIGHT = 1e-60  # A member with no weight must leave a trace in the gradient.


@pytree
class _Probe:
    """A `quantity` of `size` cells, to be averaged or drawn in each row of one `level` of a density."""

    density: NestedDensity
    quantity: Function
    level: int = static()
    size: int = static()
    repeats: int = static()  # How many draws one call makes.
    is_small: bool = static(default=False)  # Whether optimizing its code would take longer than it saves.


class NestedScorer(TableScorer):
    """The scores of units that have members or continuous latents."""

    density: NestedDensity

    def likeliest(
        self, program: Program, responsibilities: np.ndarray, draws: HostArrays, params: HostArrays
    ) -> HostArrays:
        """A member's assignment is the likeliest one given its unit's."""
        found = super().likeliest(program, responsibilities, draws, params)
        for number, level in enumerate(self.table.levels):
            if number and level.choices:
                labelled = self.shards.labelled(responsibilities.argmax(1), 0.0)
                shares = self._mean_on(labelled, number, component_indicators(level), draws)
                found |= likeliest_in_each_row(program, level, shares)
        return found

    def mean_of(self, level: int, quantity: Node, draws: HostArrays) -> np.ndarray:
        return self._mean_on(self.shards, level, quantity, draws)

    def latent_moments(self, program: Program, draws: HostArrays, jointly: bool) -> Moments:
        return latent_moments(program, self.table, draws, jointly)

    def named_draws(self, program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        found = {}
        seed = rng.integers(2**63)  # All the sites start from one seed, which makes their draws joint.
        for number, level in enumerate(self.table.levels):
            for name in sorted(level.latents.keys() & program.call.integration.named):
                shape = program.sites[name].value.shape
                # The draws are copied as they are rearranged and stacked, so room is asked for three sets.
                memory.require(3 * num_draws(draws) * math.prod(shape), f"Every draw of {name!r}", "Ask for fewer.")
                by_row = self._draws_of(number, level.latents[name], draws, np.random.default_rng(seed))
                found[name] = np.stack([level.in_shape_of(name, shape, one) for one in by_row])
        return found

    def _draws_of(self, level: int, quantity: Node, draws: HostArrays, rng: np.random.Generator) -> np.ndarray:
        """One draw of the quantity in each row of a level, for each draw of the parameters."""
        return np.stack(list(self._under_each(self.shards, level, quantity, draws, rng)))

    def hidden_draws(self, program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
        found: HostArrays = {}
        seed = rng.integers(2**63)  # All the levels start from one seed, which makes their draws joint.
        for number in range(len(self.table.levels)):
            found |= self._hidden_draws_in(program, number, draws, np.random.default_rng(seed))
        return found

    def _hidden_draws_in(
        self, program: Program, number: int, draws: HostArrays, rng: np.random.Generator
    ) -> HostArrays:
        """The draws of the assignments and the latents that the model declares in one level."""
        level = self.table.levels[number]
        declared = {name: each for name, each in level.choices.items() if name in program.sites}
        nodes = {name: Node(each.shape[1:], each.dtype, name=name) for name, each in declared.items()} | level.latents
        if not nodes:
            return {}
        drawn = self._draws_of(number, apply(_end_to_end, list(nodes.values())), draws, rng)
        self._require_density(~np.isnan(drawn).any((0, 2)))
        stops = np.cumsum([math.prod(node.shape) for node in nodes.values()])
        found = {}
        for name, cells in zip(nodes, np.split(drawn, stops[:-1], -1), strict=True):
            values = np.stack([level.in_shape_of(name, program.sites[name].value.shape, one) for one in cells])
            # A draw is a ratio of gradients, so a whole number may be off by rounding.
            found[name] = np.rint(values).astype(int) if name in declared else values
        return found

    def _mean_on(self, shards: Shards, level: int, quantity: Node, draws: HostArrays) -> np.ndarray:
        chosen = np.unique(np.linspace(0, num_draws(draws) - 1, _MAX_DRAWS).astype(int))
        some = {name: each[chosen] for name, each in draws.items()}
        return np.asarray(sum(self._under_each(shards, level, quantity, some, rng=None))) / len(chosen)

    def _under_each(
        self, shards: Shards, level: int, quantity: Node, draws: HostArrays, rng: np.random.Generator | None
    ) -> Iterator[np.ndarray]:
        """For each draw of the parameters: the quantity's mean in each row, or with `rng` one draw of it."""
        table = self.table
        parts = shards.parts
        repeats = 1 if rng is None else _num_repeats(draws)
        is_small = table.num_rows * table.width * min(num_draws(draws), _MAX_DRAWS) <= _SMALL_CELLS
        size = math.prod(quantity.shape)
        probe = jax.device_put(_Probe(self.density, Function.of(quantity), level, size, repeats, is_small))
        shape = table.levels[level].num_rows, *quantity.shape
        # The tiles hold members in another order, and padding, which has the number -1 and so is sorted first.
        numbers = [part.tiles.levels[level].columns[NUMBER] for part in parts] if level else []
        in_order = np.argsort(np.ravel(numbers))[-shape[0] :]

        for values in each_draw({name: each[::repeats] for name, each in draws.items()}, progress_bar=False):
            keyed = [(None if rng is None else quick_key(rng), part) for part in parts]
            found = on_all_cores(functools.partial(_on_keyed_shard, probe, values), keyed)
            by_row = np.concatenate(found)[in_order] if level else shards.joined(found)
            yield from by_row.swapaxes(0, 1).reshape(repeats, *shape)


def _num_repeats(draws: HostArrays) -> int:
    """How many draws in a row have the same values, and so can share one call."""

    def are_repeated(count: int) -> bool:
        return all(np.array_equal(each, each[::count].repeat(count, 0), equal_nan=True) for each in draws.values())

    return max(filter(are_repeated, DRAWS_AT_ONCE))


def _end_to_end(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(each).astype(float) for each in arrays])


def _with_every_member(tile: Tile) -> Tile:
    """The tile with a tiny weight added to every member that is not padding."""
    members = []
    for member in tile.members:
        is_real = member.columns[NUMBER] >= 0
        weighted = member._replace(weight=member.weight + _LEAST_WEIGHT * is_real)
        members.append(_with_every_member(weighted))
    return tile._replace(members=tuple(members))


def _on_keyed_shard(probe: _Probe, values: HostArrays, keyed: tuple[Array | None, Shard]) -> Array:
    return _on_shard(probe, values, *keyed)


@functools.partial(by_size, num_calls=10)
def _on_shard(probe: _Probe, values: Arrays, key: Array | None, shard: Shard) -> Array:
    """The quantity's posterior mean in each row of a shard, or with a `key` draws of it, as (rows, repeats, cells)."""
    density = probe.density
    guide = functools.partial(density.own, values)
    prior = functools.partial(density.prior, values)

    def of_tile(tile: Tile, keys: DrawKeys | None) -> Array:
        def probed(slopes: Array, number: int, given: Given, rows: Tile) -> ByRow:
            if number != probe.level:
                return guide(number, given, rows)
            of_row = jax.vmap(
                lambda row: probe.quantity(values | given.choices | row).ravel(), -1, -1, axis_size=rows.size
            )
            quantity = of_row(rows.columns | given.latents)
            # Further slopes find where the quantity is undefined, and the last finds the row's weight in the gradient.
            is_finite = jnp.isfinite(quantity)
            extended = jnp.vstack([jnp.where(is_finite, quantity, 0.0), ~is_finite, jnp.ones(rows.size)])
            return guide(number, given, rows) + (slopes * extended).sum(0)

        def log_joint(slopes: Array) -> Array:
            return Elimination(functools.partial(probed, slopes), guide, prior, keys).log_joint(density.level, tile)

        tile = _with_every_member(tile)
        num_rows = tile.levels[probe.level].size
        joint, pull_back = jax.vjp(log_joint, jnp.zeros((2 * probe.size + 1, num_rows)))
        local = Softmax(joint)
        labels = tile.labels if keys is None else local.draw(jax.random.fold_in(keys.choice, _UNIT_KEY))
        shares = jnp.where(labels < 0, jnp.exp(local.log_marginals()), labels == np.arange(len(joint))[:, None])
        if keys is not None:  # A unit that has no density has no draw.
            shares = jnp.where(jnp.isfinite(local.log_normalizer()), shares, jnp.nan)
        (weighted_means,) = pull_back(shares)
        is_undefined = weighted_means[probe.size : -1] > 0
        means = weighted_means[: probe.size] / weighted_means[-1]
        return jnp.where(is_undefined, jnp.nan, means).T

    def repeatedly(tile: Tile, key: Array | None) -> Array:
        if key is None:
            return of_tile(tile, None)
        keys = jax.random.split(key, probe.repeats + 1)
        return jax.vmap(lambda choice: of_tile(tile, DrawKeys(choice, keys[0])), out_axes=1)(keys[1:])

    keys = None if key is None else jax.random.split(key, len(shard.weight))
    return jax.lax.map(lambda each: repeatedly(*each), (shard.tiles, keys)).reshape(-1, probe.repeats, probe.size)
