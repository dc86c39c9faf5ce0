"""EM's closed-form updates for the conjugate sites of a model whose effects are Gaussian.

Given the effects' posterior, the expected log joint Q is a quadratic in a conjugate real site. In each entry v of a
conjugate positive site it is a log v + b vᵏ. A few gradients of Q give those coefficients, and so its maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.graph.degrees import degree
from ppl_em.graph.nodes import sources_of
from ppl_em.tracing.supports import is_real
from ppl_em.updates.domains import Domain, domain_of
from ppl_em.updates.line_search import Evaluation

_POWERS = (-1, -2, 1, 2)  # A variance, a standard deviation, a precision and its root enter Q by these.
_TOLERANCE = 1e-7  # A third gradient must match the formula to this share of its terms.

Gradient = Callable[[np.ndarray], np.ndarray]  # That of Q, at any position.


@dataclass(frozen=True)
class ClosedForms:
    """The conjugate sites: the real ones that are solved for together, and the positive ones with their powers."""

    means: tuple[tuple[str, ...], ...]
    scales: dict[str, int]

    @classmethod
    def of(cls, surface: Surface, here: Evaluation) -> "ClosedForms":
        """Find them from the graph and from probes at one point. If the effects are not Gaussian there are none."""
        program = surface.program
        if not surface.marginal.is_exact:
            return cls((), {})
        densities = [piece.log_prob for piece in program.pieces]
        excluded = program.may_jump | sources_of([site.support for site in program.sites.values()])
        excluded |= {
            *surface.coordinates.shifted_sites,
            *(surface.coordinates.shift.sites if surface.coordinates.shift else ()),
        }
        sites = [site for name, site in program.unknowns.items() if name not in excluded]

        def is_quadratic(names: list[str]) -> bool:
            return all(degree(density, names) <= 2 for density in densities)

        blocks: list[list[str]] = []
        for name in (site.name for site in sites if is_real(site.support) and is_quadratic([site.name])):
            block = next((each for each in blocks if is_quadratic([*each, name])), None)
            if block is None:
                blocks.append([name])
            else:
                block.append(name)
        gradient = _gradient_of_q(surface, here)
        positive = [site.name for site in sites if domain_of(site) is Domain.POSITIVE]
        powers = {name: _power(gradient, here, surface.coordinates.select([name])) for name in positive}
        return cls(tuple(map(tuple, blocks)), {name: power for name, power in powers.items() if power})

    @property
    def sites(self) -> list[str]:
        return [*(name for block in self.means for name in block), *self.scales]

    def swept(self, surface: Surface, here: Evaluation, spread: np.ndarray, held: HostArrays) -> Evaluation:
        """One iteration of EM on the sites that are not `held`. Means come first, as scales measure from them."""
        gradient = _gradient_of_q(surface, here)
        position = here.position.copy()
        for block in self.means:
            (own,) = np.nonzero(surface.coordinates.select([name for name in block if name not in held]))
            position[own] += _step_to_the_top(gradient, position, own, spread[own])
        for name, power in self.scales.items():
            if name not in held:
                is_own = surface.coordinates.select([name])
                position[is_own] += _log_factor(gradient, position, is_own, power)
        there = surface.at(position, here)
        return there if there.is_finite and there.value > here.value else here


def _gradient_of_q(surface: Surface, here: Evaluation) -> Gradient:
    def gradient(position: np.ndarray) -> np.ndarray:
        if np.array_equal(position, here.position):  # By Fisher's identity, Q has the surface's own gradient there.
            return here.gradient
        slopes = here.payload.conditional.expected_gradient(surface.values_at(position))
        return surface.pulled_back(position, slopes)

    return gradient


def _step_to_the_top(gradient: Gradient, position: np.ndarray, own: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Solve the normal equations. A quadratic's differences are exact, whatever their length."""
    if not len(own):
        return np.zeros(0)
    slope = gradient(position)[own]
    moved = position + spread[:, None] * (own[:, None] == np.arange(len(position)))
    curvature = np.array([spread * (slope - gradient(each)[own]) for each in moved])
    if not np.isfinite(curvature).all():
        return np.zeros(len(own))
    return np.asarray(spread * np.linalg.lstsq(curvature, spread * slope)[0])


def _coefficients(slope: np.ndarray, one_further: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """In x = log v, measured from here, the gradient of Q is a + c exp(k x). Give a and c, from it at 0 and at 1."""
    varying = (one_further - slope) / np.expm1(power)
    return slope - varying, varying


def _power(gradient: Gradient, here: Evaluation, is_own: np.ndarray) -> int | None:
    """The power k by which a positive site enters Q, or None if Q has another form or ties its entries together."""
    shifts = -np.linspace(0.3, 0.9, is_own.sum())
    probe = here.position.copy()
    probe[is_own] += shifts
    slope, one_further, found = (gradient(each)[is_own] for each in (here.position, here.position + is_own, probe))
    for power in _POWERS:
        constant, varying = _coefficients(slope, one_further, power)
        error = np.abs(constant + varying * np.exp(power * shifts) - found)
        if (error <= _TOLERANCE * (np.abs(constant) + np.abs(varying))).all():
            return power
    return None


def _log_factor(gradient: Gradient, position: np.ndarray, is_own: np.ndarray, power: int) -> np.ndarray:
    """The change in log v at which the gradient is zero. An entry for which there is none stays as it is."""
    constant, varying = _coefficients(gradient(position)[is_own], gradient(position + is_own)[is_own], power)
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log(-constant / varying) / power, posinf=0.0, neginf=0.0)
