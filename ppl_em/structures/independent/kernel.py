"""A tile of a pass over rows that are independent: two matrix products around a softmax."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, ByComponent, pytree
from ppl_em.program.local_inference import LocalInference
from ppl_em.program.softmax import Softmax
from ppl_em.rows.shards import Tile
from ppl_em.updates.bound import Origins
from ppl_em.updates.kernels import HardAssignments, Kernel, Parameters, Responsibilities, Totals
from ppl_em.updates.operations import Operation
from ppl_em.updates.table_terms import TableTerms
from ppl_em.updates.terms import Sums


@pytree
class IndependentKernel(Kernel):
    """The derived pass over independent rows. One matrix product gives the log joints, and a second gives the sums."""

    def summed(self, operation: Operation, given: Parameters, certainty: Array, totals: Totals, tile: Tile) -> Totals:
        features, log_joint = first_product(self, given, tile, starting=certainty > 0)
        if self.remainder is not None:
            of_remainder, pull_back = jax.vjp(lambda draws: remainder(self, draws, tile), given.draws)
            log_joint += of_remainder
        shares, of_rows = operation.shares(self, log_joint, tile, certainty)
        value = of_rows @ tile.weight
        draw_gradients = totals.draw_gradients
        if self.remainder is not None:
            value = jnp.where(certainty > 0, shares.total_of(log_joint), value)
            draw_gradients = jax.tree.map(jnp.add, draw_gradients, pull_back(shares.weights)[0])
        log_likelihood = totals.log_likelihood + value
        sums = self.add(totals.sums, shares, features, tile.columns)
        return Totals(log_likelihood, sums, draw_gradients)

    def drawn(
        self, given: Parameters, key: Array, has_repeats: bool, sums: tuple[Sums, ...], tile: Tile
    ) -> tuple[Sums, ...]:
        cell_key, component_key = jax.random.split(key)
        features, log_joint = first_product(self, given, tile, key=cell_key)
        local = Softmax(log_joint + remainder(self, given.draws, tile))
        frequency = spoilt(tile.weight, local.log_joint.max(0))
        if has_repeats:
            shares = Responsibilities(local.draw_counts(component_key, frequency))
        else:
            shares = HardAssignments.of(local.draw(component_key), frequency, self.num_components)
        return self.add(sums, shares, features, tile.columns)

    def inference(self, origins: Origins, tile: Tile) -> Callable[[Parameters], LocalInference]:
        features = _features(self, origins, tile)

        def under(given: Parameters) -> LocalInference:
            _, log_joint = first_product(self, given, tile, features)
            return Softmax(log_joint + remainder(self, given.draws, tile))

        return under

    def width(self, terms: TableTerms, blank: tuple[Sums, ...]) -> int:
        count = self.num_components
        width = 2 * count
        for sums, collector in zip(blank, self.collectors, strict=True):
            num_features = sums.features.shape[-1]
            has_strata = len(sums.count) > 1
            width += num_features * (count if has_strata else 1)
            if collector.is_partial:  # Each component completes the missing cells in its own way.
                width += 3 * count * num_features
        return width


def first_product(
    kernel: Kernel,
    given: Parameters,
    tile: Tile,
    features: list[Array | None] | None = None,
    starting: Array | bool = False,
    key: Array | None = None,
) -> tuple[list[Array | None], ByComponent]:
    """All the features, and the log joint that the statistics give. A `key` draws the missing cells."""
    features = list(features or _features(kernel, given.origins, tile))
    log_joint = jnp.zeros((kernel.num_components, tile.size))
    for index, (collector, natural) in enumerate(zip(kernel.collectors, given.natural, strict=True)):
        if collector.is_partial:
            term_key = None if key is None else jax.random.fold_in(key, index)
            origin = given.origins[index]
            features[index], entropy = collector.completed_features(tile, origin, natural, starting, term_key)
            log_joint += entropy
        log_joint += collector.log_joint(natural, features[index], tile.columns)
    return features, log_joint


def remainder(kernel: Kernel, draws: Arrays, tile: Tile) -> Array:
    """The part of the log joint that has no statistics, averaged over the draws, as (components, rows) or else 0."""
    if (density := kernel.remainder) is None:
        return np.zeros(())
    return jax.vmap(lambda draw: density(draw, tile), axis_size=None if draws else 1)(draws).mean(0)


def spoilt(frequency: Array, log_density: Array) -> Array:
    """The frequencies, with NaN for any counted row that has no finite density.

    Such a row must spoil the sums, or it would be given a component all the same.
    """
    return frequency + jnp.where(frequency > 0, 0 * log_density, 0.0)


def _features(kernel: Kernel, origins: Origins, tile: Tile) -> list[Array | None]:
    """Each term's features if they are the same under any parameters, and otherwise None."""
    collectors = zip(kernel.collectors, origins, strict=True)
    return [None if collector.is_partial else collector.features(tile, origin) for collector, origin in collectors]
