"""The derived problem as all the starts of a fit share it, with its optimizers' first guesses and a count of work."""

import functools
from dataclasses import dataclass, field

import jax
import numpy as np

from ppl_em.backend import Arrays, HostArrays
from ppl_em.graph.nodes import sources_of
from ppl_em.program.coordinates import typical
from ppl_em.updates import bound
from ppl_em.updates.ascent import Ascent
from ppl_em.updates.bound import Expectations, State, Statistics
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.domains import Domain, domain_of
from ppl_em.updates.positions import bounded_among

_SCALE_OF_LOG_SPREAD = 0.7  # The curvature in the logarithm of a Gaussian's spread is 2, and this is 1 / √2.
_VANISH_AT_ZERO = ("InverseGamma", "LogNormal", "TransformedDistribution")  # Such a prior may give a true mode.
_LEAST_EFFECTS = 3  # A site is watched for a funnel only if it has at least this many entries along some axis.


class Meter:
    """Counts the times that the bound is evaluated. Unlike a clock, it gives the same fit for the same key."""

    def __init__(self) -> None:
        self.count, self._limit = 0, np.inf
        self.uses_loop = False  # It is set once the work ahead is enough to repay compiling the loop.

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
        bounded = bounded_among(derivation.program, coordinates)
        if units := derivation.units:
            has_prior = coordinates.select([piece.site for piece in derivation.program.priors])
            unsaturated = units.unsaturated_point(coordinates, centre)
            spread = units.spreads(coordinates, spread, has_prior | bounded)
        centre, unsaturated = map(coordinates.sheared, (centre, unsaturated))
        return cls(derivation, jax.device_put(derivation.problem), centre, spread, bounded, unsaturated)

    @functools.cached_property
    def scales_and_effects(self) -> list[tuple[str, str]]:
        """Each pair of a scale and its effects that could form a funnel."""
        return _scales_and_effects(self.derivation)

    @property
    def scale(self) -> np.ndarray:
        """The optimizer's first guess at each coordinate's standard deviation."""
        return np.where(self.bounded, np.minimum(self.spread, 1.0), self.spread)

    def point_mass(self, values: HostArrays, mean: np.ndarray) -> State:
        """The state with the blocks' sites at `values`, and the numerical coordinates at `mean`."""
        return bound.point_mass(self.derivation.problem, values, mean)

    def swept(self, state: State, statistics: Statistics, num_sweeps: int = 1) -> State:
        """The state after each block has had its closed-form update, in turn, this many times."""
        for _ in range(num_sweeps if self.problem.blocks else 0):
            state = bound.sweep(self.problem, state, statistics)
        return state

    def expectations(self, state: State, statistics: Statistics, draw_gradients: Arrays | None = None) -> Expectations:
        """Evaluate the bound, and what an E-step needs, at a state. The meter counts each call."""
        self.meter.count += 1
        return bound.expectations(self.problem, state, statistics, draw_gradients)

    def ascents(self, scale: np.ndarray, means_only: bool) -> dict[str, Ascent]:
        """A new optimizer for each kind of numerical site that the model has: "statistics" and "rows".

        With `means_only`, they leave the spreads and correlations of variational sites as they are.
        """
        kinds = [kind for kind in ("statistics", "rows") if self.derivation.numerical_sites(kind)]
        return {kind: self._ascent(kind, scale, means_only) for kind in kinds}

    def _ascent(self, kind: str, scale: np.ndarray, means_only: bool) -> Ascent:
        """A new optimizer for the sites of one kind.

        Its parameters are the coordinates' means, and then any spreads and correlations of variational sites.
        """
        program, numerical = self.derivation.program, self.derivation.problem.numerical
        sites = self.derivation.numerical_sites(kind)
        coordinate = numerical.coordinate_of
        index = np.arange(len(coordinate))
        is_own = numerical.coordinates.select(sites)[coordinate]
        is_mean = index < len(self.centre)
        bounded = self.bounded[coordinate] | ~is_mean
        scale = np.where(is_mean, scale[coordinate], _SCALE_OF_LOG_SPREAD)
        noise = program.allowed_error / 10 if kind == "rows" else 0.0
        if means_only or not numerical.variational:
            return Ascent(is_own & is_mean, is_own & is_mean, bounded, scale, noise=noise)
        is_point = ~numerical.coordinates.select(numerical.variational)[coordinate]
        is_correlation = index >= len(self.centre) + len(numerical.varying)
        moving = is_own & ~(is_correlation & numerical.is_rough)
        may_meet_walls = not program.may_jump.isdisjoint(sites)
        return Ascent(moving, moving & is_point, bounded, scale, numerical.natural, noise, may_meet_walls)


def _scales_and_effects(derivation: Derivation) -> list[tuple[str, str]]:
    """Pairs of a positive hyperparameter and a site whose prior uses it, where both are estimated as points."""
    program = derivation.program
    pairs = []
    points = program.unknowns.keys() - derivation.variational
    for piece in program.priors:
        if piece.site not in points or max(program.sites[piece.site].value.shape, default=1) < _LEAST_EFFECTS:
            continue
        for name in sorted(sources_of(piece).intersection(points, program.hyperparameters) - {piece.site}):
            site = program.sites[name]
            if domain_of(site) is Domain.POSITIVE and not (site.piece and site.piece.label in _VANISH_AT_ZERO):
                pairs.append((name, piece.site))
    # A pair with closed forms reaches the bottom of its funnel in a few steps and is stopped there, so needs no watch.
    return [pair for pair in pairs if not set(pair) <= set(derivation.block_sites)]
