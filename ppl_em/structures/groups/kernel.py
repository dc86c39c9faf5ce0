"""A tile of a pass over units that have members or continuous latents.

Their features depend on what is hidden, so the sums are not a matrix product, as they are for independent rows. They
are the gradient of the log joint in the natural parameters.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, Arrays, ByComponent, ByRow, pytree, switch
from ppl_em.families.gaussian import Gaussian
from ppl_em.program.local_inference import LocalInference
from ppl_em.program.softmax import Softmax
from ppl_em.rows.shards import Tile
from ppl_em.structures.groups.density import NestedDensity
from ppl_em.structures.groups.elimination import Elimination, Given, Level
from ppl_em.structures.groups.integrals import DrawKeys
from ppl_em.structures.independent.kernel import spoilt
from ppl_em.updates.bound import Origins
from ppl_em.updates.kernels import Collector, HardAssignments, Kernel, Parameters, Seeding, Totals
from ppl_em.updates.operations import Operation
from ppl_em.updates.table_terms import TableTerms
from ppl_em.updates.terms import Sums

_FIRST_TERM_KEY = 2**16  # A term folds this plus its index into the key. The levels use smaller numbers.


class Manner(NamedTuple):
    """How hidden values are taken, if not by their expectations."""

    key: Array | None = None  # If it is given, they are drawn.
    seeding: Seeding | None = None  # If it is given, a start may guess the latents.
    starting: Array | bool = False  # Whether the pass follows a start's labels.


@pytree
class NestedKernel(Kernel):
    """The derived pass over nested rows. `level` says what is hidden in the units and in their members."""

    level: Level | None = None

    def summed(self, operation: Operation, given: Parameters, certainty: Array, totals: Totals, tile: Tile) -> Totals:
        manner = Manner(seeding=given.seeding, starting=certainty > 0)
        of_parameters = functools.partial(_log_joint, self, given.origins, tile, manner)
        log_joint, pull_back = jax.vjp(of_parameters, given.natural, given.draws)
        shares, of_rows = operation.shares(self, log_joint, tile, certainty)
        value = jnp.where(certainty > 0, shares.total_of(log_joint), of_rows @ tile.weight)
        sums, draw_gradients = pull_back(shares.weights)
        of_tile = Totals(value, tuple(each.transposed() for each in sums), draw_gradients)
        return jax.tree.map(jnp.add, totals, of_tile)

    def drawn(
        self, given: Parameters, key: Array, has_repeats: bool, sums: tuple[Sums, ...], tile: Tile
    ) -> tuple[Sums, ...]:
        inner_key, component_key = jax.random.split(key)
        of_parameters = functools.partial(_log_joint, self, given.origins, tile, Manner(inner_key))
        log_joint, pull_back = jax.vjp(of_parameters, given.natural, given.draws)
        frequency = spoilt(tile.weight, log_joint.max(0))
        components = Softmax(log_joint).draw(component_key)
        shares = HardAssignments.of(components, frequency, len(log_joint))
        of_tile, _ = pull_back(shares.weights)
        return jax.tree.map(jnp.add, sums, tuple(each.transposed() for each in of_tile))

    def inference(self, origins: Origins, tile: Tile) -> Callable[[Parameters], LocalInference]:
        return lambda given: Softmax(_log_joint(self, origins, tile, Manner(), given.natural, given.draws))

    def width(self, terms: TableTerms, blank: tuple[Sums, ...]) -> int:
        assert self.level is not None
        width = replace(terms.table, rows=terms.rows).width  # A pass may have fewer members than the table.
        integral = self.level.integral
        if integral and integral.shared_nodes:  # Its cells meet the nodes only in a matrix product.
            return terms.table.cells_in_a_row + 2 * self.num_components * integral.num_nodes
        if integral and integral.is_exact and not self.level.members:  # Its cells are summed before any node.
            return width // integral.num_nodes + self.num_components * integral.size**2
        return width

    def with_seeding(self, given: Parameters, seeding: tuple[float, float]) -> Parameters:
        return given._replace(seeding=Seeding(*map(switch, seeding)))

    @property
    def is_hot(self) -> bool:
        return False

    @property
    def has_hidden(self) -> bool:
        return True

    @property
    def is_linear(self) -> bool:
        return False


def _log_joint(
    kernel: NestedKernel, origins: Origins, tile: Tile, manner: Manner, natural: tuple[Sums, ...], draws: Arrays
) -> ByComponent:
    """The units' log joints as (components, rows), with all that is hidden below their components removed."""
    assert kernel.level is not None
    guiding, held = jax.lax.stop_gradient((natural, draws))
    if manner.seeding is not None:
        # The latents' priors are weakened, so that a start's guess at the latents follows the data.
        share = 1 / jnp.maximum(manner.seeding.power, 1.0)
        guiding = tuple(
            Sums(sums.count, share * sums.features) if collector.is_their_prior else sums
            for collector, sums in zip(kernel.collectors, guiding, strict=True)
        )
    own = functools.partial(_own, kernel, origins, manner, natural, draws)
    guide = functools.partial(_own, kernel, origins, Manner(), guiding, held)
    prior = functools.partial(guide, only_priors=True)
    # Samplers draw only what can be drawn exactly, which takes no proposals.
    keys = None if manner.key is None else DrawKeys(manner.key, manner.key)
    return Elimination(own, guide, prior, keys, manner.seeding).log_joint(kernel.level, tile)


def _own(
    kernel: NestedKernel,
    origins: Origins,
    manner: Manner,
    natural: tuple[Sums, ...],
    draws: Arrays,
    number: int,
    given: Given,
    tile: Tile,
    only_priors: bool = False,
) -> ByRow:
    """The log density of the own sites of level `number`, from their natural parameters and the remainder."""
    found: Array = jnp.zeros(tile.size)
    with_latents = tile._replace(columns=tile.columns | given.latents)
    for index, (collector, sums, origin) in enumerate(zip(kernel.collectors, natural, origins, strict=True)):
        if collector.level == number and (collector.is_their_prior or not only_priors):
            sums, origin = jax.tree.map(functools.partial(_of_component, collector, given), (sums, origin))
            key = None if manner.key is None else jax.random.fold_in(manner.key, _FIRST_TERM_KEY + index)
            found += _product(collector, sums, origin, with_latents, manner._replace(key=key))
    if (remainder := kernel.remainder) is not None:
        assert isinstance(remainder, NestedDensity)
        density = remainder.prior if only_priors else remainder.own
        under_each = jax.vmap(lambda draw: density(draw, number, given, tile), axis_size=None if draws else 1)
        found += under_each(draws).mean(0)
    return found


def _of_component(collector: Collector, given: Given, array: Array) -> Array:
    """Select the `given` components from one of a term's arrays.

    The shape goes from (strata x inner components, components, ...) to (strata, 1, ...). An axis of length 1, as in a
    shared origin, serves every component.
    """
    array = jnp.asarray(array)
    array = array[:, given.outer if array.shape[1] > 1 else 0]
    if len(array) > 1 and collector.num_inner > 1:
        array = array.reshape(len(array) // collector.num_inner, collector.num_inner, *array.shape[1:])[:, given.inner]
    return array[:, None]


def _product(collector: Collector, natural: Sums, origin: Array | None, tile: Tile, manner: Manner) -> ByRow:
    """One term's log density in each row, under a single component."""
    if collector.is_partial:
        held = jax.lax.stop_gradient(natural)
        features, entropy = collector.completed_features(tile, origin, held, manner.starting, manner.key)
        return (collector.log_joint(natural, features, tile.columns) + entropy)[0]
    if collector.has_latents and isinstance(collector.family, Gaussian) and collector.stratum_column is None:
        assert origin is not None
        statistics = jax.vmap(collector.statistics, -1, -1, axis_size=tile.size)(tile.columns)
        return natural.count[0, 0] + collector.family.product(statistics, origin[0, 0], natural.features[0, 0])
    return collector.log_joint(natural, collector.features(tile, origin), tile.columns)[0]
