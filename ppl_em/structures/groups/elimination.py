"""A unit's log joint for each of its components, with all that is hidden below them removed.

What is removed is the unit's continuous latents and the hidden values of its members, which may have members in turn.
The result is what `LocalInference` takes. Its gradient is the expected gradient of the rows' own log densities.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, ByComponent, ByRow, pytree, static
from ppl_em.families.base import is_impossible
from ppl_em.program.softmax import Softmax
from ppl_em.rows.shards import NEARLY_SURE, OWNER, Tile
from ppl_em.structures.groups.integrals import DrawKeys, Integral, Nodes, Peak, Vectors, log_sum, with_gradient_of
from ppl_em.updates.kernels import Seeding

_NO_SPREAD = 1e-30  # This factor on a peak's width puts all its nodes at the mode.


@pytree
class Level:
    """What is hidden in the rows of one table."""

    number: int = static()  # Its place in `Table.levels`.
    choices: Arrays
    integral: Integral | None
    members: tuple["Level", ...]

    @property
    def num_components(self) -> int:
        return max(map(len, self.choices.values()), default=1)


class Given(NamedTuple):
    """The hidden values of a level and of those above it."""

    choices: Arrays
    latents: Arrays  # With the rows last.
    outer: Array | int = 0  # The unit's component.
    inner: Array | int = 0  # The joint component of the levels below the unit, of which the last varies fastest.


# The log density of a level's own sites, in each of its rows.
Own = Callable[[int, Given, Tile], ByRow]


@dataclass(frozen=True)
class Elimination:
    """Sums and integrates out what is hidden below a level's components, from the lowest level upwards.

    Attributes:
        own: The log density of each level's own sites.
        guide: The log density that places the nodes. It is like `own`, but has no gradient in the parameters.
        prior: The part of `guide` that is the density of the latents.
        keys: If they are given, the gradient is that at one joint draw of what is removed, given each component.
        seeding: If it is given, a start may guess the latents, and the members' labels count too.
    """

    own: Own
    guide: Own
    prior: Own
    keys: DrawKeys | None = None
    seeding: Seeding | None = None

    def log_joint(self, level: Level, tile: Tile, above: Given | None = None) -> ByComponent:
        """A level's log joint as (components, rows), given the hidden values `above` it. The units have none above."""
        count = level.num_components

        def of_component(choices: Arrays, index: Array) -> ByRow:
            if above is None:
                return self._integrated(level, tile, Given(choices, {}, index), index)
            given = above._replace(choices=above.choices | choices, inner=above.inner * count + index)
            return self._integrated(level, tile, given, index)

        if count == 1:
            return of_component({name: each[0] for name, each in level.choices.items()}, np.zeros((), int))[None]
        return jax.vmap(of_component)(level.choices, np.arange(count))

    def _integrated(self, level: Level, tile: Tile, given: Given, component: Array) -> ByRow:
        """Each row's log joint with one component, with the level's latents integrated out."""
        if (integral := level.integral) is None:
            return self.with_members(level, tile, given)
        if (nodes := integral.shared_nodes) is not None and self.keys is None:
            return self._over_shared_nodes(level, tile, given, nodes)

        def under(elimination: Elimination, given: Given) -> Callable[[Vectors], ByRow]:
            def integrand(latents: Vectors) -> ByRow:
                completed = given._replace(latents=given.latents | integral.split(latents))
                return elimination.with_members(level, tile, completed)

            return integrand

        # A Gaussian's peak follows the latents above it, so that their curvature is exact.
        guiding = given if integral.is_exact else given._replace(latents=jax.lax.stop_gradient(given.latents))

        def prior(latents: Vectors) -> ByRow:
            return self.prior(level.number, guiding._replace(latents=guiding.latents | integral.split(latents)), tile)

        guiding_integrand = under(Elimination(self.guide, self.guide, self.prior), guiding)
        peak = integral.peak(guiding_integrand, prior, tile.size)
        if self.keys is not None:
            # Each level folds an even number into the keys for its latents, and the next one for its assignments.
            return integral.drawn(under(self, given), guiding_integrand, peak, self.keys.fold_in(2 * level.number))
        if (seeding := self.seeding) is not None:
            may_belong = (tile.labels < 0) | (tile.labels == component)
            weight = tile.weight * may_belong
            guess = Peak(integral.seeded(peak, seeding, weight), _NO_SPREAD * peak.root)
            peak = jax.tree.map(lambda guessed, found: jnp.where(seeding.power > 0, guessed, found), guess, peak)
        return integral.log_integral(under(self, given), peak)

    def _over_shared_nodes(self, level: Level, tile: Tile, given: Given, nodes: Nodes) -> ByRow:
        """Sum over nodes as over an assignment, so that what depends on a node alone is computed once for all rows."""
        count = max(map(len, nodes.values.values()))

        def at_node(values: Arrays, index: Array) -> ByRow:
            at = given._replace(choices=given.choices | values, inner=given.inner * count + index)
            return self.with_members(level, tile, at)

        return log_sum(jax.vmap(at_node)(nodes.values, np.arange(count))) + nodes.log_weight

    def with_members(self, level: Level, tile: Tile, given: Given) -> ByRow:
        """Each row's own log density, plus the log likelihood of the rows that belong to it."""
        found = self.own(level.number, given, tile)
        for member, rows in zip(level.members, tile.members, strict=True):
            owner = rows.columns[OWNER]
            latents: Arrays = {name: jnp.take(each, owner, -1, mode="clip") for name, each in given.latents.items()}
            log_joint = self.log_joint(member, rows, given._replace(latents=latents))
            log_likelihood = self._summed(member, log_joint, rows)
            weighted = jnp.where(rows.weight > 0, rows.weight * log_likelihood, 0.0)
            found += jax.ops.segment_sum(weighted, owner, tile.size, mode="promise_in_bounds")
        return found

    def _summed(self, level: Level, log_joint: ByComponent, tile: Tile) -> ByRow:
        """Each member's log likelihood. In a start, a labelled member gives the log joint that its label expects."""
        if len(log_joint) == 1:
            return log_joint[0]
        found = log_sum(log_joint)
        held = jax.lax.stop_gradient(log_joint)
        if self.keys is not None:
            chosen = Softmax(held).draw(jax.random.fold_in(self.keys.choice, 2 * level.number + 1))
            is_chosen = chosen == np.arange(len(held))[:, None]
            return with_gradient_of(jnp.where(is_chosen, log_joint, 0.0).sum(0), found)
        if self.seeding is None:
            return found
        logits = jnp.where(tile.labels == np.arange(len(held))[:, None], NEARLY_SURE, 0.0)
        shares = jax.nn.softmax(jnp.where(is_impossible(held), -1e300, logits), 0)
        is_unlabelled = tile.labels < 0
        expected = (shares * jnp.where(shares > 0, log_joint, 0.0)).sum(0)
        return jnp.where(is_unlabelled, found, expected)
