"""Coordinates in which a covariate's units and origin do not matter.

A slope of 1 on an income in dollars saturates any link, and a slope on a date can hardly be told from the intercept.
The Jacobian of the linear predictors gives each coordinate's scale, and the shift of the intercept that centres each
covariate. With those, x and a + b x are one problem to an optimizer or a sampler.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import dok_array

from ppl_em.graph.nodes import sources_of
from ppl_em.program.centring import centring_multiples, orthogonalizing
from ppl_em.program.coordinates import Coordinates, Shear, Shift, free_shape, typical
from ppl_em.program.jacobian import PredictorFunction
from ppl_em.program.predictors import ORDINARY_FACTOR, predictors_in_odd_units
from ppl_em.program.program import Program
from ppl_em.tracing.sites import Site
from ppl_em.tracing.supports import base_constraint, is_circular, is_real

_MOST_COORDINATES = 1000  # The Jacobian is dense. Beyond this, the largest sites are left as they are.
_MOST_STEPS = 60  # A Gauss-Newton step changes a positive slope by at most a factor of e, so these span 26 decades.
_ROUNDING = 1e-9  # Two columns of a Jacobian are the same if they differ by at most this share of their size.


@dataclass(frozen=True, eq=False)
class Units:
    """The scales and the centring that the covariates imply for the coordinates of the sites in their predictors."""

    coordinates: Coordinates
    unsaturated: np.ndarray  # A point at which no predictor is large. It is the priors' centre, if that will do.
    jacobian: np.ndarray  # (predictors, coordinates), at that point.
    is_linear: np.ndarray  # For each coordinate, whether its column is the same elsewhere.
    is_bounded: np.ndarray  # For each coordinate, whether its site is constrained.
    ranges: np.ndarray  # For a real coordinate in a covariate's own units, that covariate's spread. Otherwise 0.
    # For a constrained slope, the Jacobian in its value, in which the predictors are linear. Other columns are 0.
    in_values: np.ndarray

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
            of_gaps = PredictorFunction.of(coordinates, gaps, moving)
            centre, ranges = _amid_the_covariates(of_gaps, centre, is_anchored, is_bounded)

        # A predictor that only anchored sites move is as wide as its covariate, whatever they are.
        movable = set(program.unknowns) - anchored
        nodes = [([node for node in each.nodes if node.sources & movable], each.table) for each in predictors]
        if not any(own for own, _ in nodes):
            jacobian = np.zeros((1, len(centre)))
            is_linear = np.zeros(len(centre), bool)
            return cls(coordinates, centre, jacobian, is_linear, is_bounded, ranges, jacobian)
        function = PredictorFunction.of(coordinates, nodes, moving)
        unsaturated = _with_small_predictors(function, centre, ~is_anchored, is_bounded)
        unsaturated = _without_faint_slopes(function, unsaturated, is_bounded & ~is_anchored)
        jacobian, is_linear = _jacobian_and_linearity(function, unsaturated, ~is_anchored)
        is_slope = coordinates.select([site.name for site in sites if _has_fixed_bounds(site)]) & ~is_anchored
        in_values = _jacobian_in_values(function, unsaturated, ~is_anchored, is_slope)
        units = cls(coordinates, unsaturated, jacobian, is_linear, is_bounded, ranges, in_values)
        return units._with_shifted_slopes_raised(function)

    def _with_shifted_slopes_raised(self, function: PredictorFunction) -> "Units":
        """The units with a larger start for each positive slope that hardly moves the predictors once centred.

        A slope that suits a date, for instance, is too small for the centred date.
        """
        centred = self.centring(self.coordinates, [self.coordinates.names])
        shift = centred.shift
        if shift is None:
            return self
        position = centred.sheared(self.unsaturated)
        position = _without_faint_slopes(replace(function, coordinates=centred), position, centred.select(shift.sites))
        return replace(self, unsaturated=centred.in_sites_own(position))

    def centring(self, coordinates: Coordinates, groups: Sequence[Collection[str]]) -> Coordinates:
        """The coordinates, sheared so that each slope moves its intercept too. Only sites in one group are mixed."""
        own, theirs = self._shared_with(coordinates)
        matrix = np.eye(len(own))
        for names in groups:
            (chosen,) = np.nonzero((self.coordinates.select(names) & self.is_linear)[own])
            columns = own[chosen]
            matrix[np.ix_(chosen, chosen)] = orthogonalizing(self.jacobian[:, columns], self.is_bounded[columns])
        is_mixed = matrix != np.eye(len(own))
        (mixed,) = np.nonzero(is_mixed.any(0) | is_mixed.any(1))
        shift = self._shift(coordinates, groups)
        if not len(mixed) and shift is None:
            return coordinates
        return replace(coordinates, shear=Shear.of(theirs[mixed], matrix[np.ix_(mixed, mixed)], shift))

    def _shift(self, coordinates: Coordinates, groups: Sequence[Collection[str]]) -> Shift | None:
        """The `Shift` that centres the covariates of constrained slopes, as no linear map of their logarithms can."""
        if not self.in_values.any():
            return None
        own, theirs = self._shared_with(coordinates)
        can_move = self.is_linear & ~self.is_bounded & self.jacobian.any(0)
        matrix = dok_array((coordinates.size, coordinates.size))
        for names in groups:
            in_group = self.coordinates.select(names)[own]
            (slopes,) = np.nonzero(in_group & self.in_values[:, own].any(0))
            (real,) = np.nonzero(in_group & can_move[own])
            multiples = centring_multiples(self.in_values[:, own[slopes]], self.jacobian[:, own[real]])
            matrix[np.ix_(theirs[real], theirs[slopes])] = multiples
        rows, columns = matrix.nonzero()
        sites = coordinates.sites_of(np.isin(np.arange(coordinates.size), columns))
        moved = np.unique(rows).astype(int)
        if not sites:
            return None
        of_moved = matrix[moved].toarray()
        return Shift(tuple(sites), moved, of_moved[:, coordinates.select(sites)])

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
            if shear.shift is not None:  # A shifted slope starts where a step of 1 in it is ordinary.
                jacobian[:, coordinates.select(shear.shift.sites)] = 0.0
        largest = np.abs(jacobian).max(0)
        # With this spread, a coordinate moves its predictors by at most half of an ordinary size.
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
        """The positions of the shared coordinates in `self.coordinates` and in `other`. Both keep the model's order."""
        here = self.coordinates.select(other.names)
        there = other.select(self.coordinates.names)
        return np.flatnonzero(here), np.flatnonzero(there)


def centred_coordinates(program: Program, names: Collection[str]) -> Coordinates:
    """The coordinates of these sites, with any covariates in odd units centred. Any two of the sites may be mixed."""
    coordinates = Coordinates.of(site for name, site in program.unknowns.items() if name in names)
    units = Units.of(program) if coordinates.size > 1 else None
    return units.centring(coordinates, [names]) if units else coordinates


def _jacobian_and_linearity(
    function: PredictorFunction, point: np.ndarray, is_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian at a point, and whether each column stays the same when the free coordinates move."""
    # A latent of 1 leaves the slopes that multiply it in the Jacobian.
    _, jacobian = function.at(point, latents=1.0)
    _, other = function.at(_nearby(point, is_free), latents=1.0)
    return jacobian, _are_same_columns(jacobian, other)


def _has_fixed_bounds(site: Site) -> bool:
    """Whether each entry of the site has known bounds, and a coordinate of its own."""
    support = base_constraint(site.support)
    return not (is_real(support) or is_circular(support) or support.event_dim or sources_of(support))


def _jacobian_in_values(
    function: PredictorFunction, point: np.ndarray, is_free: np.ndarray, is_chosen: np.ndarray
) -> np.ndarray:
    """The Jacobian with respect to the constrained values of the chosen coordinates.

    A column is 0 unless it is chosen and stays the same when the free coordinates move.
    """

    def at(position: np.ndarray) -> np.ndarray:
        _, jacobian = function.at(position, latents=0.0)
        with np.errstate(all="ignore"):
            return np.nan_to_num(jacobian / function.coordinates.stretches(position), posinf=0, neginf=0)

    here = at(point)
    return here * (is_chosen & _are_same_columns(here, at(_nearby(point, is_free))))


def _nearby(point: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The point with each free coordinate moved by a different amount, far enough to show any curvature."""
    return point + is_free * np.random.default_rng(0).uniform(0.1, 0.5, len(point))


def _are_same_columns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first - second).max(0) <= _ROUNDING * np.abs(first).max(0)


def _smallest(sizes: dict[str, int]) -> list[str]:
    """The smallest sites, as many as the Jacobian has room for."""
    names = sorted(sizes, key=sizes.__getitem__)
    totals = np.cumsum([sizes[name] for name in names])
    return [name for name, total in zip(names, totals, strict=True) if total <= _MOST_COORDINATES]


def _amid_the_covariates(
    gaps: PredictorFunction, point: np.ndarray, is_anchored: np.ndarray, is_bounded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The point with each anchored coordinate at its covariate's mean, and the `Units.ranges`."""
    for _ in range(_MOST_STEPS):
        residuals, jacobian = gaps.at(point, latents=0.0)
        step = _gauss_newton_step(residuals, jacobian * is_anchored)
        gains_little = np.linalg.norm(jacobian @ step) <= np.linalg.norm(residuals) / ORDINARY_FACTOR
        if gains_little and (abs(step) < 1).all():
            break
        point = point + np.where(is_bounded, step.clip(-1, 1), step)
    # A range is the root mean square of the gaps that the coordinate moves, in that coordinate's units.
    weights = (jacobian * (is_anchored & ~is_bounded)) ** 2
    with np.errstate(invalid="ignore"):
        return point, np.nan_to_num(np.sqrt(residuals**2 @ weights / (weights**2).sum(0)))


def _with_small_predictors(
    function: PredictorFunction, point: np.ndarray, is_free: np.ndarray, is_bounded: np.ndarray
) -> np.ndarray:
    """Gauss-Newton steps of the free coordinates towards predictors of 0, until those are of ordinary size."""
    predictors, jacobian = function.at(point, latents=0.0)
    for _ in range(_MOST_STEPS):
        if np.abs(predictors).max() <= ORDINARY_FACTOR:
            break
        step = _gauss_newton_step(predictors, jacobian * is_free)
        if np.linalg.norm(jacobian @ step) < np.linalg.norm(predictors) / ORDINARY_FACTOR:
            break  # What is left is an offset, which no site can take away.
        moved = point + np.where(is_bounded, step.clip(-1, 1), step)
        moved_predictors, moved_jacobian = function.at(moved, latents=0.0)
        if not np.linalg.norm(moved_predictors) < np.linalg.norm(predictors):
            break  # They are far from linear, as a hand-written density is, and the step has overshot.
        point, predictors, jacobian = moved, moved_predictors, moved_jacobian
    return point


def _without_faint_slopes(function: PredictorFunction, point: np.ndarray, is_logarithm: np.ndarray) -> np.ndarray:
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
