"""One latent with a known Normal prior, summed on a grid that all the rows share (Bock and Aitkin, 1981).

The answers to items say so little that each row's posterior is wider than the grid's spacing. The plain sum is then
exact to many digits. A node acts as one more component, so the items have statistics, and a pass is two matrix
products.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, ByRow, pytree
from ppl_em.graph.nodes import sources_of
from ppl_em.program.tables import Table
from ppl_em.structures.groups.integrals import DrawKeys, Integrand, Nodes, Peak, Vectors, chosen_by
from ppl_em.structures.latents.quadrature import Quadrature
from ppl_em.tracing.integration import NUM_GRADES

# For each grade, the number of nodes, and how many of the prior's standard deviations they reach on each side.
_GRIDS = (61, 6.0), (129, 7.0), (257, 8.0), (513, 9.0)
# These distributions have so few values that one cell cannot pin a latent down.
_ITEMS = {"Bernoulli", "Categorical", "OrderedLogistic"}
# At this ratio of the spacing to a posterior's standard deviation, the sum's relative error is about 2e-6.
_WIDEST_SPACING = 1.2


@pytree
class SharedGrid(Quadrature):
    """Evenly spaced nodes over the range of the `known_prior`."""

    @property
    def num_nodes(self) -> int:
        return _GRIDS[self.grade][0]

    @property
    def in_words(self) -> str:
        return f"by quadrature, on {self.num_nodes:,} nodes that the rows share"

    @property
    def seeding_powers(self) -> None:
        """The nodes cover the prior, so a start needs no guess at the latent."""
        return None

    @property
    def shared_nodes(self) -> Nodes:
        ((name, shape),) = self.shapes
        points, spacing = self._points()
        return Nodes({name: points.reshape(-1, *shape)}, math.log(spacing))

    def peak(self, integrand: Integrand, prior: Integrand, num_rows: int) -> Peak:
        """The prior's own peak, as no row's is needed."""
        assert self.known_prior is not None
        mean, spread = self.known_prior
        return Peak(jnp.full((1, num_rows), mean), jnp.full((1, 1, num_rows), spread))

    def _resampled(self, guide: Integrand, peak: Peak, keys: DrawKeys) -> tuple[Vectors, ByRow]:
        """Each row shifts the grid at random and picks a node. The sum is the same at any shift, so that is exact."""
        points, spacing = self._points()
        shifts = jax.random.uniform(keys.proposals, peak.mode.shape, minval=-spacing / 2, maxval=spacing / 2)
        proposals: Array = points[:, None, None] + shifts
        log_weights = jax.vmap(guide)(proposals)
        return chosen_by(log_weights, proposals, keys.choice), jax.nn.logsumexp(log_weights, 0) + math.log(spacing)

    def _points(self) -> tuple[np.ndarray, float]:
        """The nodes, and the distance from each to the next."""
        assert self.known_prior is not None
        mean, spread = self.known_prior
        count, reach = _GRIDS[self.grade]
        return mean + spread * np.linspace(-reach, reach, count), spread * _spacing(self.grade)


def has_only_items(table: Table, latent: str) -> bool:
    """Whether the latent reaches only items, and no parameter of any site differs from row to row."""
    others = [piece for piece in table.pieces if piece.site != latent]
    if table.inner or any(piece.form is None for piece in others):
        return False
    parameters = [piece.form.parameters for piece in others if piece.form]
    are_items = all(piece.label in _ITEMS for piece in others if latent in piece.log_prob.sources)
    return are_items and sources_of(parameters).isdisjoint(table.columns)


def first_grade(table: Table) -> int:
    """The coarsest grid that should suit the table's rows, if each cell says about as much as the prior does."""
    num_cells = sum(table.columns[name][0].size for name in table.data.values())
    posterior_spread = 1 / math.sqrt(1 + num_cells)
    suitable = (grade for grade in range(NUM_GRADES) if _spacing(grade) <= _WIDEST_SPACING * posterior_spread)
    return next(suitable, NUM_GRADES - 1)


def _spacing(grade: int) -> float:
    """The distance between nodes, in the prior's standard deviations."""
    count, reach = _GRIDS[grade]
    return 2 * reach / (count - 1)
