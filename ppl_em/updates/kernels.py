"""What one tile of a table's rows contributes: the two products of a pass, η · t(x) and r · t(x)ᵀ."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, ByComponent, ByRow, Scalar, pytree, static
from ppl_em.families.base import Family
from ppl_em.families.gaussian import Gaussian
from ppl_em.graph.nodes import Function, sources_of
from ppl_em.program.density import RowDensity, total
from ppl_em.program.local_inference import LocalInference
from ppl_em.rows.shards import Tile
from ppl_em.updates.bound import Origins
from ppl_em.updates.table_terms import TableTerms, stratum_column
from ppl_em.updates.terms import Sums

if TYPE_CHECKING:
    from ppl_em.updates.operations import Operation

# Up to this many features, or this many components, a matrix product spends longer transposing than multiplying.
_FEW_FEATURES = 6
_FEW_COMPONENTS = 4
# A scatter adds one number at a time, so beyond this many features for each component the matrix product wins.
_SCATTERED_FEATURES = 4


class Totals(NamedTuple):
    """What a pass adds up over the rows."""

    log_likelihood: Scalar
    sums: tuple[Sums, ...]
    draw_gradients: dict[str, Annotated[Array, "draws *site"]]  # The gradient of the remainder.


class Seeding(NamedTuple):
    """How a start's first passes guess the continuous latents, of which its parameters say nothing yet."""

    power: Array  # How far the data outweigh the latents' priors. With 0 nothing is guessed.
    phase: Array  # It sets the noise.

    def noise(self, shape: tuple[int, ...]) -> Array:
        """Return noise of unit variance, as cosines of random frequencies, which compile quicker than a generator."""
        frequencies = np.random.default_rng(0).uniform(0, 1e3, shape)
        return np.sqrt(2) * jnp.cos(self.phase * frequencies)


class Parameters(NamedTuple):
    """What a pass over one table needs of the sites."""

    natural: tuple[Sums, ...]
    origins: Origins
    draws: dict[str, Annotated[Array, "draws *site"]]  # Of the numerical sites, for the remainder.
    seeding: Seeding | None = None


def bound_of(natural: tuple[Sums, ...], sums: tuple[Sums, ...]) -> Scalar:
    """The log joint of the rows that were summed, less any remainder and base."""
    return total(jax.tree.leaves(jax.tree.map(jnp.vdot, natural, sums)))


@dataclass(frozen=True)
class Responsibilities:
    """Each component's share of each row of a tile, by which the rows' features are summed."""

    weights: Annotated[Array, "components rows"]  # The responsibilities times the rows' frequencies.

    def totals(self, features: list[Array | None]) -> tuple[Array, list[Array | None]]:
        """Return each component's count, and for each term its summed features, of shape (features, components)."""
        return self.weights.sum(1), [self._product(each) for each in features]

    def total_of(self, log_joint: ByComponent) -> Scalar:
        """Sum the weighted log joint. A cell with no weight adds nothing, even if it is infinite."""
        return jnp.where(self.weights != 0, self.weights * log_joint, 0.0).sum()

    def _product(self, features: Array | None) -> Array | None:
        if features is None:
            return None
        if features.ndim == 3:
            return (self.weights[:, None] * features).sum(-1).T
        if len(features) <= _FEW_FEATURES:
            return jnp.stack([self.weights @ feature for feature in features])
        if len(self.weights) <= _FEW_COMPONENTS:
            return jnp.stack([features @ weights for weights in self.weights], 1)
        return features @ self.weights.T


@dataclass(frozen=True)
class HardAssignments(Responsibilities):
    """Responsibilities that give each row to one component, so that a scatter can replace the matrix product."""

    winner: ByRow
    frequency: ByRow

    @classmethod
    def of(cls, winner: ByRow, frequency: ByRow, num_components: int) -> "HardAssignments":
        is_winner = winner == jnp.arange(num_components)[:, None]
        return cls(jnp.where(is_winner, frequency, 0.0), winner, frequency)

    def totals(self, features: list[Array | None]) -> tuple[Array, list[Array | None]]:
        count, found = super().totals(features)  # The compiler drops the products that are replaced below.
        for index, each in enumerate(features):
            if each is not None and each.ndim == 2 and len(each) <= _SCATTERED_FEATURES * len(count):
                # A first feature of 1 gives the count in the same scatter.
                with_ones = jnp.pad(each, [(1, 0), (0, 0)], constant_values=1)
                by_row = (with_ones * self.frequency).T
                added = jnp.zeros((len(count), 1 + len(each))).at[self.winner].add(by_row, mode="promise_in_bounds")
                count = added[:, 0]
                found[index] = added[:, 1:].T
        return count, found


@pytree
class Collector:
    """The part of a term that runs on the rows: it computes their features, and their log joints from those."""

    family: Family = static()
    stratum_column: str | None = static()
    is_partial: bool = static()  # Whether rows may lack part of a multivariate value.
    statistics: Function
    level: int = static()
    num_inner: int = static()  # The joint values of the members' assignments, down to its level.
    has_latents: bool = static()  # Whether its statistics depend on a continuous latent.
    is_their_prior: bool = static()  # Whether the term is the prior of a continuous latent.

    @classmethod
    def of(cls, terms: TableTerms, index: int) -> "Collector":
        reduced = terms.reduced[index]
        level = terms.levels[terms.level_of[index]]
        form = reduced.form
        return cls(
            family=form.family,
            stratum_column=stratum_column(index) if reduced.strata else None,
            is_partial="missing" in form.statistics,
            statistics=Function.of(form.statistics),
            level=terms.level_of[index],
            num_inner=level.num_components // terms.table.num_components,
            has_latents=not sources_of(form.statistics).isdisjoint(level.latents),
            is_their_prior=terms.symbolic[index].piece.site in level.latents,
        )

    def features(self, tile: Tile, origin: Array | None) -> Array | None:
        """Compute the tile's features t(x), or None if the term has no statistics.

        The shape is (features, rows), or (components, features, rows) if each component has an origin of its own.
        """
        statistics = self._statistics_of(tile)
        if not statistics:
            return None
        if origin is None:
            return self.family.features(statistics, None)
        if origin.shape[:2] == (1, 1):
            return self.family.features(statistics, origin[0, 0, ..., None])
        by_row = self._of_rows(origin, tile.columns)
        return jax.vmap(lambda one: self.family.features(statistics, one))(by_row)

    def completed_features(
        self, tile: Tile, origin: Array | None, natural: Sums, starting: Array | bool, key: Array | None
    ) -> tuple[Array, Array]:
        """Return features of shape (components, features, rows), and the entropy of the missing cells.

        The missing cells are integrated out, or drawn if there is a `key`. While `starting`, they stay at the origin.
        """
        family = self.family
        statistics = self._statistics_of(tile)
        assert isinstance(family, Gaussian)
        assert origin is not None
        slopes = self._of_rows(natural.features, tile.columns)
        origins = self._of_rows(origin, tile.columns)
        origins = jnp.broadcast_to(origins, (len(slopes), *origins.shape[1:]))
        slopes = jnp.where(starting, 0.0, slopes)
        return jax.vmap(functools.partial(family.completed_features, statistics, key))(origins, slopes)

    def log_joint(self, natural: Sums, features: Array | None, columns: Arrays) -> Array:
        """Compute η · t(x), with shape (components, rows). The last axis may have length 1 if all rows are alike."""
        bias = self._of_rows(natural.count, columns)
        slopes = self._of_rows(natural.features, columns)
        if features is None:
            return bias
        if self.stratum_column is None and features.ndim == 2:
            return bias + natural.features[0] @ features
        return bias + (slopes * features).sum(1)

    def add_by_stratum(self, sums: Sums, weights: Array, features: Array | None, columns: Arrays) -> Sums:
        """Add each row's weighted features to the sums of its stratum, which are `transposed`."""
        assert self.stratum_column is not None
        stratum = columns[self.stratum_column]
        added = jnp.asarray(sums.features)
        if features is not None:
            added = added.at[stratum].add((weights[:, None] * features).T)
        return Sums(jnp.asarray(sums.count).at[stratum].add(weights.T), added)

    def _statistics_of(self, tile: Tile) -> Arrays:
        return jax.vmap(self.statistics, in_axes=-1, out_axes=-1, axis_size=tile.size)(tile.columns)

    def _of_rows(self, per_stratum: Array, columns: Arrays) -> Array:
        """Replace a first axis of strata by a last axis of rows, which has length 1 if there is one stratum."""
        if self.stratum_column is None or len(per_stratum) == 1:
            return per_stratum[0, ..., None]
        return jnp.moveaxis(per_stratum[columns[self.stratum_column]], 0, -1)


@pytree
class Kernel:
    """A table's derived pass, which each structure extends.

    A row's log joint is Σ collectors η · t(x) + remainder + base.
    """

    num_components: int = static()
    collectors: tuple[Collector, ...]
    remainder: RowDensity | None  # What has no statistics, and so is computed on each row of each pass.
    base: RowDensity | None  # What depends on the data alone, and so is summed once.
    is_small: bool = static(default=False)  # Whether it may not repay compiling.

    @classmethod
    def of(cls, terms: TableTerms) -> Self:
        structure = terms.table.structure
        collectors = tuple(Collector.of(terms, index) for index in range(len(terms.reduced)))
        remainder = structure.density(terms.remainders) if terms.remainder else None
        base = structure.density(terms.bases).without_hidden() if any(terms.bases) else None
        return cls(terms.table.num_components, collectors, remainder, base)

    def summed(self, operation: "Operation", given: Parameters, certainty: Array, totals: Totals, tile: Tile) -> Totals:
        """Add a tile's units to the totals. If `certainty` is positive, the components follow the tile's labels."""
        raise NotImplementedError

    def drawn(
        self, given: Parameters, key: Array, has_repeats: bool, sums: tuple[Sums, ...], tile: Tile
    ) -> tuple[Sums, ...]:
        """Draw a tile's hidden values, and add its statistics to the sums. `has_repeats` says if a weight is over 1."""
        raise NotImplementedError

    def inference(self, origins: Origins, tile: Tile) -> Callable[[Parameters], LocalInference]:
        """The distribution of a tile's hidden values, as a function of the parameters."""
        raise NotImplementedError

    def width(self, terms: TableTerms, blank: tuple[Sums, ...]) -> int:
        """About how many numbers a pass computes for one row, without the remainder. `blank` has the sums' shapes."""
        raise NotImplementedError

    def with_seeding(self, given: Parameters, seeding: tuple[float, float]) -> Parameters:
        """Return the parameters with a `Seeding` of this power and phase, if the kernel has a use for one."""
        return given

    def for_compiling(self) -> Self:
        """The kernel in the form that suits compiled code, if NumPy gets another."""
        return self

    @property
    def is_hot(self) -> bool:
        """Whether the pass is two matrix products, which repay the compiler's slowest optimizations."""
        return self.remainder is None

    @property
    def has_hidden(self) -> bool:
        """Whether the sums depend on the parameters, through anything that is hidden or missing."""
        return self.num_components > 1 or self.has_gaps

    @property
    def is_linear(self) -> bool:
        """Whether the statistics hold all of a row's log joint that the parameters move."""
        return self.remainder is None and not self.has_gaps

    @property
    def has_gaps(self) -> bool:
        """Whether rows may lack part of some multivariate value."""
        return any(collector.is_partial for collector in self.collectors)

    def reordered(self, collector: Collector, order: np.ndarray, array: Array) -> np.ndarray:
        """One of a term's sums or its origins, with the components in another order."""
        if array.shape[1] > 1:
            return np.asarray(array)[:, order]
        return np.asarray(array)[:, :]

    def add(
        self, sums: tuple[Sums, ...], shares: Responsibilities, features: list[Array | None], columns: Arrays
    ) -> tuple[Sums, ...]:
        """Add a tile's rows to each term's sums, which are `transposed`."""
        terms = list(zip(self.collectors, sums, features, strict=True))
        count, totals = shares.totals([None if collector.stratum_column else each for collector, _, each in terms])
        new = []
        for (collector, old, each), added in zip(terms, totals, strict=True):
            if collector.stratum_column:
                new.append(collector.add_by_stratum(old, shares.weights, each, columns))
            else:
                new.append(Sums(old.count + count, old.features if added is None else old.features + added))
        return tuple(new)
