"""What all the starts of a fit share."""

from dataclasses import dataclass, field

import jax
import numpy as np

from ppl_em.backend import Arrays, HostArrays
from ppl_em.program.coordinates import typical
from ppl_em.tracing.supports import is_real
from ppl_em.updates import bound
from ppl_em.updates.ascent import Ascent
from ppl_em.updates.bound import Expectations, State, Statistics
from ppl_em.updates.derivation import Derivation


class Meter:
    """Counts the times that the bound is evaluated. Unlike a clock, it gives the same fit for the same key."""

    def __init__(self) -> None:
        self.count, self._limit = 0, np.inf

    def allow(self, more: float) -> None:
        """Set the budget to this many evaluations from here on."""
        self._limit = self.count + more

    @property
    def is_spent(self) -> bool:
        return self.count >= self._limit


@dataclass(frozen=True, eq=False)
class Solver:
    """The derived problem, and where its numerical coordinates lie. Each array has shape (coordinates,).

    Attributes:
        derivation: The updates that were derived from the model.
        problem: The derivation's problem, on the device.
        centre: A typical value of each coordinate.
        spread: A guess at how far each may lie from its centre.
        bounded: Whether each stands for a constrained value.
        unsaturated: Another centre, for when the first would saturate a link. Mostly it is the same.
        meter: The count of evaluations of the bound.
    """

    derivation: Derivation
    problem: bound.Problem
    centre: np.ndarray
    spread: np.ndarray
    bounded: np.ndarray
    unsaturated: np.ndarray
    meter: Meter = field(default_factory=Meter)

    @classmethod
    def of(cls, derivation: Derivation) -> "Solver":
        sites = [derivation.program.sites[name] for name in derivation.numerical_sites()]
        given = {name: derivation.point[name] for name in derivation.block_sites}
        centre, spread = typical(sites, given) if sites else np.zeros((2, 0))
        coordinates = derivation.problem.numerical.coordinates
        unsaturated = centre
        bounded = coordinates.select([site.name for site in sites if not is_real(site.support)])
        if units := derivation.units:
            has_prior = coordinates.select([piece.site for piece in derivation.program.priors])
            unsaturated = units.unsaturated_point(coordinates, centre)
            spread = units.spreads(coordinates, spread, has_prior | bounded)
        centre, unsaturated = map(coordinates.sheared, (centre, unsaturated))
        return cls(derivation, jax.device_put(derivation.problem), centre, spread, bounded, unsaturated)

    @property
    def scale(self) -> np.ndarray:
        """The optimizer's first guess at each coordinate's standard deviation."""
        return np.where(self.bounded, np.minimum(self.spread, 1.0), self.spread)

    def point_mass(self, values: HostArrays, mean: np.ndarray) -> State:
        return bound.point_mass(self.derivation.problem, values, mean)

    def expectations(self, state: State, statistics: Statistics, of_draws: Arrays | None = None) -> Expectations:
        self.meter.count += 1
        return bound.expectations(self.problem, state, statistics, of_draws)

    def ascents(self, scale: np.ndarray, means_only: bool) -> dict[str, Ascent]:
        """A new optimizer for each kind of numerical site that the model has: "statistics" and "rows".

        With `means_only`, they leave the spreads and correlations of variational sites as they are.
        """
        ascents = self._ascents(scale, means_only)
        if "rows" in ascents:
            ascents["rows"].noise = self.derivation.program.allowed_error / 10
        return ascents

    def _ascents(self, scale: np.ndarray, means_only: bool) -> dict[str, Ascent]:
        numerical = self.derivation.problem.numerical
        coordinate = numerical.coordinate_of
        is_mean = np.arange(len(coordinate)) < len(scale)
        bounded = self.bounded[coordinate] | ~is_mean
        scale = np.where(is_mean, scale[coordinate], 0.7)
        kinds = {kind: self.derivation.numerical_sites(kind) for kind in ("statistics", "rows")}
        moving = {kind: numerical.coordinates.select(sites)[coordinate] for kind, sites in kinds.items() if sites}
        if means_only or not numerical.variational:
            return {kind: Ascent(each & is_mean, is_mean, bounded, scale, None) for kind, each in moving.items()}
        is_point = ~numerical.coordinates.select(numerical.variational)[coordinate]
        is_correlation = np.arange(len(coordinate)) >= len(self.centre) + len(numerical.varying)
        moving = {kind: each & ~(is_correlation & numerical.is_rough) for kind, each in moving.items()}
        ascents = {kind: Ascent(each, is_point, bounded, scale, numerical.natural) for kind, each in moving.items()}
        for kind, ascent in ascents.items():
            ascent.may_meet_walls = not self.derivation.program.may_jump.isdisjoint(kinds[kind])
        return ascents
