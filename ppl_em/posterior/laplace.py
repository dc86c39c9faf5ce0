"""A Gaussian at the mode of the unconstrained posterior, with the inverse Hessian as its covariance."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from ppl_em.backend import HostArrays, on_all_cores, progress, to_numpy
from ppl_em.errors import FitError, differentiating, quoted, warn
from ppl_em.posterior.target import Differentiable, value_and_gradient
from ppl_em.program.program import Program
from ppl_em.updates.ascent import Ascent, Effort, climb
from ppl_em.updates.line_search import Evaluation
from ppl_em.updates.positions import bounded_among, position_of

MAX_HESSIAN_SIZE = 5000  # In coordinates.
_RIDGE = 1e-2  # A direction may be a ridge if its eigenvalue is this near zero, once the Hessian has a unit diagonal.
_STEEPEST = 100.0  # A larger fall in log density, over one standard deviation, marks a ridge that bends or ends.
_FLATTEST = 0.01  # A smaller fall, summed over both sides, marks a straight ridge.
_MAX_HESSIANS = 4  # The most Hessians that are taken. Each saddle that is left needs another.
_DRAWS_FOR_A_COORDINATE = 10  # With fewer draws than this for each coordinate, correlations are not estimated.
_DIFFERENCE_STEP = 1e-3  # In standard deviations.
_LONG_DIFFERENCE_STEP = 0.2  # Over this many, a log density is still quadratic to about 1%.
_MOST_ASYMMETRY = 0.05  # This is in a Hessian with a unit diagonal, and would hardly change a standard error.


@dataclass(frozen=True, eq=False)
class PosteriorPeak:
    """The mode of the posterior in unconstrained coordinates.

    The Jacobian moves it a little from EM's mode, and off any boundary on which that lies.
    """

    target: Differentiable
    position: np.ndarray
    scale: np.ndarray  # Roughly each coordinate's standard deviation given the others.
    bounded: np.ndarray  # Whether each coordinate stands for a constrained value.

    @classmethod
    def near(cls, program: Program, params: HostArrays, target: Differentiable) -> "PosteriorPeak":
        """Climb to the peak from `params`."""
        coordinates = target.prior.coordinates
        start = position_of(program, params, coordinates)
        with differentiating(coordinates.names):
            return cls(target, start, np.ones(len(start)), bounded_among(program, coordinates)).climbed()

    @classmethod
    def amid(cls, target: Differentiable, draws: HostArrays) -> tuple["PosteriorPeak", np.ndarray]:
        """Stand in for a missing mode: return the draws' centre, and a root of their covariance or of its diagonal."""
        free = target.prior.coordinates.positions_of(draws)
        scale = free.std(0)
        size = free.shape[1]
        centre = cls(target, np.median(free, 0), scale, np.zeros(size, bool))
        if not 1 < size <= len(free) / _DRAWS_FOR_A_COORDINATE:
            return centre, scale
        correlation = np.corrcoef(free.T) + 1e-10 * np.eye(size)
        return centre, scale[:, None] * np.linalg.cholesky(correlation)

    def gaussian(self, progress_bar: bool = False, may_hold: bool = False) -> tuple["PosteriorPeak", np.ndarray]:
        """Return a true peak, and R such that R Rᵀ is the inverse of the negative Hessian there.

        If `may_hold` is set, R is zero along ridges, such as a rotation of factors or a variance at zero.
        """
        peak = self
        size = len(self.position)
        coordinates = self.target.prior.coordinates
        if size > MAX_HESSIAN_SIZE:
            raise FitError(
                f"The sites {quoted(list(coordinates.names))} have {size} free parameters, and a Laplace approximation"
                f" is limited to {MAX_HESSIAN_SIZE}. Use VBEM, whose draws need no Hessian."
            )
        for _ in range(_MAX_HESSIANS):
            curvature = peak._hessian(progress_bar)
            unit = np.abs(np.diag(curvature)).clip(1e-300) ** -0.5
            scaled = unit[:, None] * curvature * unit
            if may_hold:
                root = peak._without_ridges(scaled, unit)
                if root is not None:
                    return peak, root
            eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(scaled))
            if eigenvalues[0] > 1e-9:
                return peak, unit[:, None] * vectors / np.sqrt(eigenvalues)
            if eigenvalues[0] > -1e-6:  # The density is flat, so no nudge would help.
                break
            # This is a saddle, as where two components lie on one cluster.
            uphill = vectors[:, eigenvalues < 0].sum(1)
            nudge = 0.3 * np.minimum(unit, 3 * peak.scale) * uphill
            peak = replace(peak, position=peak.position + nudge).climbed()
        shares = {name: (part**2).sum() for name, part in coordinates.split(vectors[:, 0]).items()}
        culprits = [name for name, share in shares.items() if share >= 0.1 * max(shares.values())]
        raise FitError(
            f"The log density is flat or curves upwards along {quoted(culprits)} at the mode, so there is no Laplace"
            " approximation. A component may be empty, or a parameter on a boundary or not identified. Use fewer"
            " components or a proper prior, or use VBEM or Gibbs."
        )

    def values(self, positions: np.ndarray) -> HostArrays:
        """Return the values of all the sites, for each row of `positions`."""
        fixed = to_numpy(self.target.prior.fixed)
        values = self.target.prior.coordinates.values_at_each(positions, fixed)
        values = to_numpy(jax.vmap(self.target.prior.left_empty)(dict(values)))
        return values | {name: np.repeat(value[None], len(positions), 0) for name, value in fixed.items()}

    def climbed(self) -> "PosteriorPeak":
        """Return the peak that is reached by climbing from this position."""

        def evaluate(position: np.ndarray) -> Evaluation:
            value, gradient = value_and_gradient(self.target, position)
            return Evaluation(position, float(value), np.asarray(gradient))

        ascent = Ascent.of_everything(self.bounded, self.scale)
        ascent, top = climb(ascent, evaluate, evaluate(self.position), Effort(iterations=500, tolerance=1e-6))
        if not top.is_finite:
            sites = quoted(list(self.target.prior.coordinates.names))
            raise FitError(
                f"The log density of {sites} has no finite gradient at the mode, so no draws can be made around it."
                " Give priors that keep them off the edges of their supports."
            )
        return replace(self, position=top.position, scale=ascent.scale)

    def _without_ridges(self, curvature: np.ndarray, unit: np.ndarray) -> np.ndarray | None:
        """Return a root that is zero along ridges, or None at a saddle. `curvature` is in each coordinate's `unit`.

        One standard deviation from a peak costs about 1/2. Along a ridge that bends or ends, it costs far more.
        """
        top = float(value_and_gradient(self.target, self.position)[0])

        def is_ridge(step: np.ndarray) -> bool:
            drops = [top - float(value_and_gradient(self.target, self.position + each)[0]) for each in (step, -step)]
            return not (all(drop < _STEEPEST for drop in drops) and sum(drops) > _FLATTEST)

        axis_steps = zip(self.bounded, np.diag(unit), strict=True)
        is_flat = np.array([is_bounded and is_ridge(step) for is_bounded, step in axis_steps])
        # A flat coordinate is cut off from the others, and given an eigenvalue that marks it as a ridge.
        is_kept = ~(is_flat | is_flat[:, None])
        decoupled = np.where(is_kept, np.nan_to_num(curvature), -_RIDGE / 2 * np.eye(len(unit)))
        eigenvalues, vectors = np.linalg.eigh(decoupled)
        if eigenvalues[0] < -_RIDGE:
            return None
        root = unit[:, None] * vectors / np.sqrt(np.abs(eigenvalues) + 1e-30)
        held = np.array([value < _RIDGE and is_ridge(step) for value, step in zip(eigenvalues, root.T, strict=True)])
        if held.any():
            shares = self.target.prior.coordinates.split((vectors[:, held] ** 2).sum(1))
            sites = [name for name, part in shares.items() if part.sum() > 0.1] or list(shares)
            warn(
                f"The log density is flat in some directions of {quoted(sites)} ({held.sum()} in all), as under a"
                " rotation of factors or at a variance of zero. The draws do not move in those, so the intervals there"
                " are too narrow. Constrain those sites, or use Gibbs.",
                UserWarning,
            )
        return np.where(held, 0.0, root)

    def _hessian(self, progress_bar: bool) -> np.ndarray:
        """Return the Hessian of the negative log density.

        Rounding in the gradient, as where the noise is tiny, shows as asymmetry. Longer differences are then tried.
        """
        matrix = self._differences(_DIFFERENCE_STEP, progress_bar)
        if not _is_symmetric(matrix):
            longer = self._differences(_LONG_DIFFERENCE_STEP, progress_bar)
            matrix = longer if _is_symmetric(longer) else matrix
        return (matrix + matrix.T) / 2

    def _differences(self, step: float, progress_bar: bool) -> np.ndarray:
        """Return all the columns of the Hessian, by steps of about this many standard deviations."""
        with progress("Hessian", "columns", len(self.position), progress_bar) as advance:

            def column(index: int) -> np.ndarray:
                advance()
                return self._curvature(index, step)

            return np.stack(on_all_cores(column, range(len(self.position))))

    def _curvature(self, index: int, step: float) -> np.ndarray:
        """Return one column of the Hessian. Central differences of the gradient save compiling a second derivative."""
        length = step * self.scale[index]
        # The scale is only a guess, so the step is tried again if the curvature that it finds disagrees.
        for _ in range(3):
            ends = np.stack([self.position, self.position])
            ends[:, index] += np.array([-1, 1]) * max(length, 1e-14 * abs(self.position[index]))
            before, after = (np.asarray(value_and_gradient(self.target, end)[1]) for end in ends)
            column = (before - after) / (ends[1, index] - ends[0, index])
            in_deviations = length * np.sqrt(abs(column[index]))
            is_too_long = in_deviations > 30 * step
            is_too_short = not self.bounded[index] and in_deviations < step / 1000
            if not (is_too_long or is_too_short):
                break
            length *= step / max(in_deviations, 1e-9)
        return column


@np.errstate(all="ignore")
def _is_symmetric(matrix: np.ndarray) -> bool:
    unit = np.abs(np.diag(matrix)) ** -0.5
    return not (unit[:, None] * np.abs(matrix - matrix.T) * unit > _MOST_ASYMMETRY).any()
