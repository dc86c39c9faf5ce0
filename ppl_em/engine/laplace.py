"""A Gaussian at the mode of the unconstrained posterior, with the inverse Hessian as its covariance."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ppl_em.engine.ascent import Ascent, Point
from ppl_em.engine.target import Target, value_and_gradient
from ppl_em.errors import FitError, quoted
from ppl_em.program.coordinates import constrain_each, is_real, unconstrain
from ppl_em.program.reading import Program
from ppl_em.runtime import Arrays, on_all_cores, progress, to_numpy

MAX_HESSIAN_SIZE = 5000


@dataclass(frozen=True, eq=False)
class Peak:
    """The Jacobian moves the mode a little from EM's, and off any boundary on which EM's lies."""

    target: Target
    position: np.ndarray
    scale: np.ndarray  # Roughly each coordinate's standard deviation given the others.

    @classmethod
    def near(cls, program: Program, params: Arrays, free: Collection[str]) -> "Peak":
        target = Target.of(program, params, free)
        coordinates = target.coordinates
        bounded = coordinates.select([name for name in free if not is_real(program.sites[name].support)])
        inside = {name: _off_the_edge(value) for name, value in params.items()}
        start = np.nan_to_num(np.array(unconstrain(coordinates, inside)), posinf=30, neginf=-30)

        def evaluate(position: np.ndarray) -> Point:
            value, gradient = value_and_gradient(target, position)
            return Point(position, float(value), np.asarray(gradient))

        everything = np.ones(coordinates.size, bool)
        ascent = Ascent(everything, everything, bounded, np.where(bounded | (start == 0), 1.0, np.abs(start)))
        peak = ascent.climb(evaluate, evaluate(start), 500, 1e-6)
        if not peak.is_finite:
            raise FitError(
                f"The log density of {quoted(list(free))} has no finite gradient at the mode, so no draws can be made"
                " around it. Give priors that keep them off the edges of their supports."
            )
        return cls(target, peak.position, ascent.scale)

    def root_covariance(self) -> np.ndarray:
        """R such that R Rᵀ is the inverse of the negative Hessian."""
        size, coordinates = len(self.position), self.target.coordinates
        if size > MAX_HESSIAN_SIZE:
            raise FitError(
                f"The sites {quoted(list(coordinates.names))} have {size} free parameters, and a Laplace approximation"
                f" is limited to {MAX_HESSIAN_SIZE}. Use VBEM, whose draws need no Hessian."
            )
        with progress("Hessian", "columns", size) as bar:
            curvature = np.stack(
                on_all_cores(lambda index: (bar.update(), self._curvature(index))[1], range(size))
            )
        unit = np.abs(np.diag(curvature)).clip(1e-300) ** -0.5
        scaled = np.nan_to_num(unit[:, None] * (curvature + curvature.T) / 2 * unit)
        eigenvalues, vectors = np.linalg.eigh(scaled)
        if eigenvalues[0] < 1e-9:
            shares = {name: (part**2).sum() for name, part in coordinates.split(vectors[:, 0]).items()}
            raise FitError(
                f"The log density is flat or curves upwards along {quoted([n for n, s in shares.items() if s > 0.1] or list(shares))}"
                " at the mode, so there is no Laplace approximation. A component may be empty, or a parameter on a"
                " boundary or not identified. Use fewer components or a proper prior, or use VBEM or NUTS."
            )
        return unit[:, None] * vectors / np.sqrt(eigenvalues)

    def values(self, positions: np.ndarray) -> Arrays:
        """Of all the sites, for each row of `positions`."""
        fixed = to_numpy(self.target.fixed)
        values = to_numpy(constrain_each(self.target.coordinates, positions, fixed))
        return values | {name: np.repeat(value[None], len(positions), 0) for name, value in fixed.items()}

    def _curvature(self, index: int) -> np.ndarray:
        """By central differences of the exact gradient, which saves compiling a second derivative."""
        length = 1e-3 * self.scale[index]
        for _ in range(3):
            ends = np.stack([self.position, self.position])
            ends[:, index] += np.array([-1, 1]) * max(length, 1e-14 * abs(self.position[index]))
            before, after = (np.asarray(value_and_gradient(self.target, end)[1]) for end in ends)
            column = (before - after) / (ends[1, index] - ends[0, index])
            if not length * np.sqrt(abs(column[index])) > 0.03:
                break
            length = 1e-3 / np.sqrt(abs(column[index]))
        return column


def _off_the_edge(value: np.ndarray) -> np.ndarray:
    """An emptied weight is so small that its coordinate would start hundreds of units from the mode."""
    return np.where((value > 0) & (value < 1e-50), 1e-12, value)
