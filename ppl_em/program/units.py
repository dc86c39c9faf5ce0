"""Coordinates in which a covariate's units and origin do not matter.

A slope of 1 on an income in dollars saturates any link, and a slope on a date can hardly be told from the intercept.
The Jacobian of the linear predictors gives each coordinate's scale, and the shift of the intercept that centres each
covariate. With those, x and a + b x are one problem to an optimizer or a sampler.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

from ppl_em.backend import Array, Arrays, on_host, pytree
from ppl_em.graph.nodes import Function, Node, sources_of
from ppl_em.program.coordinates import Coordinates, Shear, free_shape, typical
from ppl_em.program.predictors import ORDINARY_FACTOR, predictors_in_odd_units
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.rows.shards import rounded_up
from ppl_em.tracing.supports import is_real

_MOST_COORDINATES = 1000  # The Jacobian is dense. Beyond this, the largest sites are left as they are.
_MOST_CELLS = 2**24  # The Jacobian takes no more rows than give this many cells, unless it has `_LEAST_ROWS`.
_LEAST_ROWS = 128  # They give a covariate's mean to a tenth of its spread, which is all that centring needs.
_MOST_STEPS = 60  # A step shrinks a positive slope by a factor of e.
_COLLINEAR = 0.3  # A column is centred if less than this share of its length is its own.
_REDUNDANT = 1e-9  # With less than this share, what is its own is rounding error, and it is left alone.


@dataclass(frozen=True, eq=False)
class Units:
    """What the covariates say of the coordinates of the sites that are in their predictors."""

    coordinates: Coordinates
    unsaturated: np.ndarray  # A point at which no predictor is large. It is the priors' centre, if that will do.
    jacobian: np.ndarray  # (predictors, coordinates), at that point.
    is_linear: np.ndarray  # For each coordinate, whether its column is the same elsewhere.
    is_bounded: np.ndarray  # For each coordinate, whether its site is constrained.
    ranges: np.ndarray  # For a real coordinate in a covariate's own units, that covariate's spread. Otherwise 0.

    @classmethod
    def of(cls, program: Program) -> "Units | None":
        """The units of a program's coordinates, or None if every covariate is in ordinary units."""
        if not (predictors := predictors_in_odd_units(program)):
            return None
        gaps = [([anchor.gap for anchor in each.anchors], each.table) for each in predictors]
        needed = sources_of([each.nodes for each in predictors]) | sources_of([nodes for nodes, _ in gaps])
        for name, site in reversed(program.unknowns.items()):
            if name in needed:
                needed |= sources_of(site.support)
        sites = [site for name, site in program.unknowns.items() if name in needed]
        if any(site.name in program.discrete_params for site in sites):
            return None
        coordinates = Coordinates.of(sites)
        is_bounded = coordinates.select([site.name for site in sites if not is_real(site.support)])
        sizes = {site.name: math.prod(free_shape(site)) for site in sites}
        (moving,) = np.nonzero(coordinates.select(_smallest(sizes)))

        anchored = frozenset().union(*(anchor.sites for each in predictors for anchor in each.anchors))
        is_anchored = coordinates.select(anchored)
        centre, _ = typical(sites, {})
        ranges = np.zeros(coordinates.size)
        if anchored:
            of_gaps = _PredictorFunction.of(coordinates, gaps, moving)
            centre, ranges = _amid_the_covariates(of_gaps, centre, is_anchored, is_bounded)

        # A predictor that only anchored sites move is as wide as its covariate, whatever they are.
        movable = set(program.unknowns) - anchored
        nodes = [([node for node in each.nodes if node.sources & movable], each.table) for each in predictors]
        if not any(own for own, _ in nodes):
            jacobian = np.zeros((1, len(centre)))
            is_linear = np.zeros(len(centre), bool)
            return cls(coordinates, centre, jacobian, is_linear, is_bounded, ranges)
        function = _PredictorFunction.of(coordinates, nodes, moving)
        unsaturated = _with_small_predictors(function, centre, ~is_anchored, is_bounded)
        unsaturated = _without_faint_slopes(function, unsaturated, is_bounded & ~is_anchored)
        jacobian, is_linear = _jacobian_and_linearity(function, unsaturated, ~is_anchored)
        return cls(coordinates, unsaturated, jacobian, is_linear, is_bounded, ranges)

    def centring(self, coordinates: Coordinates, groups: Sequence[Collection[str]]) -> Coordinates:
        """The coordinates, sheared so that each slope moves its intercept too. Only sites in one group are mixed."""
        own, theirs = self._shared_with(coordinates)
        matrix = np.eye(len(own))
        for names in groups:
            (chosen,) = np.nonzero((self.coordinates.select(names) & self.is_linear)[own])
            columns = own[chosen]
            matrix[np.ix_(chosen, chosen)] = _orthogonalizing(self.jacobian[:, columns], self.is_bounded[columns])
        is_mixed = matrix != np.eye(len(own))
        (mixed,) = np.nonzero(is_mixed.any(0) | is_mixed.any(1))
        if not len(mixed):
            return coordinates
        return replace(coordinates, shear=Shear.of(theirs[mixed], matrix[np.ix_(mixed, mixed)]))

    def unsaturated_point(self, coordinates: Coordinates, centre: np.ndarray) -> np.ndarray:
        """`centre`, which is not sheared, with the sites that are in predictors moved to their unsaturated point."""
        own, theirs = self._shared_with(coordinates)
        found = centre.copy()
        found[theirs] = self.unsaturated[own]
        return found

    def spreads(self, coordinates: Coordinates, spread: np.ndarray, has_prior: np.ndarray) -> np.ndarray:
        """`spread`, rescaled for each slope whose covariate is not of ordinary size.

        A prior's spread is never widened, nor is that of a coordinate such as a logarithm, whose effect is not linear.
        """
        own, theirs = self._shared_with(coordinates)
        jacobian = np.zeros((len(self.jacobian), coordinates.size))
        jacobian[:, theirs] = self.jacobian[:, own]
        shear = coordinates.shear
        if shear is not None:
            jacobian[:, shear.among] = jacobian[:, shear.among] @ shear.matrix
        largest = np.abs(jacobian).max(0)
        rescaled = ORDINARY_FACTOR / 2 / np.where(largest > 0, largest, 1.0)
        is_linear = np.zeros(coordinates.size, bool)
        is_linear[theirs] = self.is_linear[own]
        is_small = (largest > 0) & (largest < 1 / ORDINARY_FACTOR) & is_linear & ~has_prior
        # An intercept with a vague prior must keep in step with the slopes that are narrowed here.
        widest = np.where(largest > ORDINARY_FACTOR, rescaled, ORDINARY_FACTOR * rescaled)
        narrowed = np.where(largest > 0, np.minimum(spread, widest), spread)
        found = np.where(is_small, rescaled, narrowed)

        ranges = np.zeros(coordinates.size)
        ranges[theirs] = self.ranges[own]
        of_anchored = np.where(has_prior, np.minimum(spread, ranges), ranges)
        return np.where(ranges > 0, of_anchored, found)

    def _shared_with(self, other: Coordinates) -> tuple[np.ndarray, np.ndarray]:
        """The positions, here and there, of the coordinates that both have. Both keep the model's order."""
        here = self.coordinates.select(other.names)
        there = other.select(self.coordinates.names)
        return np.flatnonzero(here), np.flatnonzero(there)


def centred_coordinates(program: Program, names: Collection[str]) -> Coordinates:
    """The coordinates of these sites, all in one group."""
    coordinates = Coordinates.of(site for name, site in program.unknowns.items() if name in names)
    units = Units.of(program) if coordinates.size > 1 else None
    return units.centring(coordinates, [names]) if units else coordinates


@pytree
class _TablePredictors:
    """One table's predictors, on some of its rows and under each of its components."""

    function: Function
    rows: Arrays
    latents: Arrays  # Arrays of ones, by row.
    choices: Arrays

    @classmethod
    def of(cls, nodes: list[Node], table: Table | None, num_coordinates: int) -> "_TablePredictors":
        if table is None:
            return cls(Function.of(nodes), {}, {}, {})
        used = sources_of(nodes)
        choices: Arrays = {name: values for name, values in table.choices.items() if name in used}
        cells = sum(math.prod(node.shape) for node in nodes) * (table.num_components if choices else 1)
        most_rows = _MOST_CELLS // (cells * num_coordinates + 1)
        count = max(_LEAST_ROWS, min(4 * num_coordinates, most_rows))
        rows = table.telling_rows(count)
        rows = np.resize(rows, rounded_up(len(rows), bits=1))
        columns = {name: column[rows] for name, column in table.columns.items() if name in used}
        latents: Arrays = {name: np.ones_like(columns.pop(name)) for name in used & table.latents.keys()}
        return cls(Function.of(nodes), dict(columns), latents, choices)

    def __call__(self, values: Arrays, latents: Array) -> Array:
        rows = self.rows | {name: latents * ones for name, ones in self.latents.items()}

        def under(choice: Arrays) -> list[Array]:
            return jax.vmap(lambda row: self.function(values | choice | row), axis_size=None if rows else 1)(rows)

        found = jax.vmap(under, axis_size=None if self.choices else 1)(self.choices)
        return jnp.concatenate([each.ravel() for each in found])


@pytree
class _PredictorFunction:
    """All the predictors, as a function of the coordinates."""

    coordinates: Coordinates
    parts: tuple[_TablePredictors, ...]
    moving: Array  # The coordinates in which it is differentiated.

    @classmethod
    def of(
        cls, coordinates: Coordinates, by_table: list[tuple[list[Node], Table | None]], moving: np.ndarray
    ) -> "_PredictorFunction":
        parts = tuple(_TablePredictors.of(nodes, table, len(moving)) for nodes, table in by_table if nodes)
        return cls(coordinates, parts, moving)

    def at(self, point: np.ndarray, latents: float) -> tuple[np.ndarray, np.ndarray]:
        """The predictors and their Jacobian, with every latent at one value. What is not finite counts as 0."""
        predictors, of_moving = _with_jacobian(self, point, np.float64(latents))
        is_finite = np.isfinite(predictors) & np.isfinite(of_moving).all(1)
        jacobian = np.zeros((len(predictors), len(point)))
        jacobian[:, self.moving] = np.where(is_finite[:, None], of_moving, 0.0)
        return np.where(is_finite, predictors, 0.0), jacobian


@on_host
def _with_jacobian(function: _PredictorFunction, point: jax.Array, latents: Array) -> tuple[Array, Array]:
    def predictors(moved: Array) -> tuple[Array, Array]:
        values, _ = function.coordinates.constrain(point.at[function.moving].set(moved))
        found = jnp.concatenate([part(values, latents) for part in function.parts])
        return found, found

    jacobian, found = jax.jacfwd(predictors, has_aux=True)(point[function.moving])
    return found, jacobian


def _jacobian_and_linearity(
    function: _PredictorFunction, point: np.ndarray, is_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian at a point, and whether each column stays the same when the free coordinates move."""
    elsewhere = point + is_free * np.random.default_rng(0).uniform(0.1, 0.5, len(point))
    # A latent of 1 leaves the slopes that multiply it in the Jacobian.
    _, jacobian = function.at(point, latents=1.0)
    _, other = function.at(elsewhere, latents=1.0)
    is_linear = np.abs(jacobian - other).max(0) <= 1e-9 * np.abs(jacobian).max(0)
    return jacobian, is_linear


def _smallest(sizes: dict[str, int]) -> list[str]:
    """As many of the sites as the Jacobian has room for."""
    names = sorted(sizes, key=sizes.__getitem__)
    totals = np.cumsum([sizes[name] for name in names])
    return [name for name, total in zip(names, totals, strict=True) if total <= _MOST_COORDINATES]


def _amid_the_covariates(
    gaps: _PredictorFunction, point: np.ndarray, is_anchored: np.ndarray, is_bounded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The point with each anchored coordinate at its covariate's mean, and the `Units.ranges`."""
    for _ in range(_MOST_STEPS):
        residuals, jacobian = gaps.at(point, latents=0.0)
        step = _gauss_newton_step(residuals, jacobian * is_anchored)
        if np.linalg.norm(jacobian @ step) <= np.linalg.norm(residuals) / ORDINARY_FACTOR and (abs(step) < 1).all():
            break
        point = point + np.where(is_bounded, step.clip(-1, 1), step)
    weights = (jacobian * (is_anchored & ~is_bounded)) ** 2
    with np.errstate(invalid="ignore"):
        return point, np.nan_to_num(np.sqrt(residuals**2 @ weights / (weights**2).sum(0)))


def _with_small_predictors(
    function: _PredictorFunction, point: np.ndarray, is_free: np.ndarray, is_bounded: np.ndarray
) -> np.ndarray:
    """Gauss-Newton steps of the free coordinates towards predictors of 0, until those are of ordinary size."""
    for _ in range(_MOST_STEPS):
        predictors, jacobian = function.at(point, latents=0.0)
        if np.abs(predictors).max() <= ORDINARY_FACTOR:
            break
        step = _gauss_newton_step(predictors, jacobian * is_free)
        if np.linalg.norm(jacobian @ step) < np.linalg.norm(predictors) / ORDINARY_FACTOR:
            break  # What is left is an offset, which no site can take away.
        point = point + np.where(is_bounded, step.clip(-1, 1), step)
    return point


def _without_faint_slopes(function: _PredictorFunction, point: np.ndarray, is_logarithm: np.ndarray) -> np.ndarray:
    """Move each positive slope or scale that hardly changes the predictors to where it changes them by 1."""
    _, jacobian = function.at(point, latents=0.0)
    effects = np.abs(jacobian).max(0)
    (faint,) = np.nonzero(is_logarithm & (effects > 0) & (effects < 1 / ORDINARY_FACTOR))
    found = point.copy()
    for index in faint:
        unit_step = np.zeros(len(point))
        unit_step[index] = 1.0
        with np.errstate(divide="ignore"):
            _, moved_jacobian = function.at(point + unit_step, latents=0.0)
            power = np.log(np.abs(moved_jacobian[:, index]).max() / effects[index])
        # The effect of a slope or a scale is a whole power of it. That of a probability is not.
        if np.isfinite(power) and round(power) != 0 and np.isclose(power, round(power)):
            found[index] -= np.log(effects[index]) / power
    return found


def _gauss_newton_step(residuals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The least-squares step. The columns are scaled first, as their lengths differ by many powers of ten."""
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1.0
    return -np.linalg.lstsq(jacobian / lengths, residuals)[0] / lengths


def _orthogonalizing(jacobian: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """A matrix of determinant 1 that takes from each nearly collinear column its regression on the shorter ones.

    Constrained coordinates come first, so that they only ever act as intercepts.
    """
    found = np.eye(len(is_bounded))
    lengths = np.linalg.norm(jacobian, axis=0)
    order = np.lexsort((lengths, ~is_bounded))
    order = order[lengths[order] > 0][: len(jacobian)]
    if len(order) < 2:
        return found
    own_shares = np.abs(np.diag(np.linalg.qr(jacobian[:, order] / lengths[order], mode="r")))
    order = order[own_shares > _REDUNDANT]
    triangle = np.linalg.qr(jacobian[:, order] / lengths[order], mode="r")
    matrix = solve_triangular(triangle, np.diag(np.diag(triangle))) * lengths[order] / lengths[order, None]
    is_centred = (np.abs(np.diag(triangle)) < _COLLINEAR) & ~is_bounded[order]
    found[np.ix_(order, order[is_centred])] = matrix[:, is_centred]
    return found
