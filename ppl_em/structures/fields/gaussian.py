"""The Gaussian at the mode of the effects, given the parameters, and the marginal likelihood that it implies.

    log p(y | θ) = log p(y, û | θ) - ½ log det(H / 2π)

That is exact if the log joint is quadratic in the effects, and is Laplace's approximation otherwise.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppl_em.backend import Array, HostArrays
from ppl_em.errors import FitError, quoted
from ppl_em.structures.fields import joint
from ppl_em.structures.fields.analysis import Analysis
from ppl_em.structures.fields.band import namespace
from ppl_em.structures.fields.joint import size_of
from ppl_em.structures.fields.precision import Factor, Precision

_START = 1e-3  # The search begins this far from zero, where NumPyro's logistic densities have a wrong gradient.
_MOST_STEPS = 200  # From far out, a step under an exponential link gains only about 1 in the predictor.
_MOST_BACKTRACKS = 25  # Each quarters the step, so these shorten it to rounding.
_STALLED_SHARE = 1e-2  # A step has stalled if it gains under this share of what it promised.
_MOST_STALLS = 8  # Only the first few steps from a poor start stall, unless the density has a kink.
# The determinant is first-order in the mode's error, so this gain leaves about seven digits in each of its terms.
_LEAST_GAIN = 1e-14
_LEAST_ROUGH_GAIN = 1e-7  # This leaves three or four, which is enough wherever no differences are taken.
_UNSEEN_GAIN = 1e-9  # Rounding may hide a gain under this share of the value, so such a step is taken on trust.
_DAMPINGS = 10.0 ** np.arange(-3, 7)  # These multiples of its diagonal are added to a matrix that is not definite.
_JITTER = 1e-9  # This share of its diagonal makes a semidefinite matrix definite, whatever rounding has done.
_PENALTIES = (0.0, 1.0, 1e2, 1e4)  # These multiples of the states' typical precision are tried, the smallest first.


class _Expansion(NamedTuple):
    """The log joint about one vector of effects."""

    effects: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray

    @classmethod
    def at(cls, analysis: Analysis, values: HostArrays, effects: np.ndarray, penalty: float = 0.0) -> "_Expansion":
        value, gradient, curvature = joint.expansion(analysis.joint, values, effects, np.float64(penalty))
        return cls(effects, float(value), np.asarray(gradient), np.asarray(curvature))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.curvature.sum()))


@dataclass(frozen=True, eq=False)
class _Factored:
    """A precision's entries and its factor. Parameters that move only the mean of a quadratic share one of these."""

    analysis: Analysis
    curvature: np.ndarray
    factor: Factor

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """What each second derivative is multiplied by in half the trace of the precision times the covariance."""
        return np.asarray(self.factor.inverse().flat.take(self.analysis.assembly.cells) * self.analysis.shares)


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The distribution of the unconstrained effects, as one vector, given these `values` of the parameters."""

    analysis: Analysis
    values: HostArrays
    mode: np.ndarray
    factored: _Factored
    log_joint: float  # At the mode.

    @property
    def factor(self) -> Factor:
        return self.factored.factor

    @property
    def log_likelihood(self) -> float:
        return self.log_joint + float(log_volume(self.factor, len(self.mode)))

    @functools.cached_property
    def gradient(self) -> HostArrays:
        """The marginal log likelihood's gradient in the values. The mode moves with them, and so the determinant."""
        direct, _ = self._sensitivities
        if self.analysis.is_quadratic:
            return direct
        through_mode = joint.mixed_derivative(self.analysis.joint, self.values, self.mode, self.skew)
        return {name: direct[name] + through_mode[name] for name in direct}

    def expected_gradient(self, values: HostArrays) -> HostArrays:
        """A quadratic's mean is its value at the mode, less half the trace of its curvature times the covariance."""
        return joint.sensitivities(self.analysis.joint, values, self.mode, self.factored.weights)[0]

    @functools.cached_property
    def skew(self) -> np.ndarray:
        """How far the posterior's mean lies from its mode, to second order."""
        if self.analysis.is_quadratic:
            return np.zeros(len(self.mode))
        _, of_determinant = self._sensitivities
        return self.solve(of_determinant[:, None])[:, 0]

    @property
    def variances(self) -> np.ndarray:
        return np.maximum(self.factor.inverse().main_diagonal[: len(self.mode)], 0.0)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply (effects, columns) by the covariance."""
        return np.asarray(self.factor.solve(vectors))[: len(self.mode)]

    @property
    def noise_size(self) -> int:
        """The number of standard Normal values that one draw takes."""
        return len(self.mode) + size_of(self.analysis.joint.others) // 2

    def offsets(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn (draws, `noise_size`) into draws less the mode. Also give each one's squared Mahalanobis distance."""
        _, root = self.penalty_and_root
        offsets, distances = drawn(self.factor, root, noise.T)
        return np.asarray(offsets[: len(self.mode)].T), np.asarray(distances)

    @functools.cached_property
    def penalty_and_root(self) -> tuple[float, Factor]:
        """The factor of a definite matrix that equals the precision wherever the states obey their equations.

        If the likelihood is not concave in the states, it takes a penalty on their residuals to make one.
        """
        if self.factor.rows.shape.is_definite:
            return 0.0, self.factor
        unit = 1.0
        for multiple in _PENALTIES:
            penalty = multiple * unit
            precision = self.analysis.assembly(_Expansion.at(self.analysis, self.values, self.mode, penalty).curvature)
            if root := _factor_of(without_multipliers(precision, self.noise_size)):
                return penalty, root
            if not multiple:
                unit = np.abs(precision.main_diagonal[len(self.mode) :]).max()
        names = [name for name, _ in self.analysis.joint.effects]
        raise FitError(f"The density of {quoted(names)} has no peak to draw around. Sample the states themselves.")

    @functools.cached_property
    def _sensitivities(self) -> tuple[HostArrays, np.ndarray]:
        """The marginal's gradients in the values and in the effects, were the effects held at the mode."""
        return joint.sensitivities(self.analysis.joint, self.values, self.mode, self.factored.weights)


def log_volume(factor: Factor, num_effects: int) -> Array:
    """The log of the integral of exp(-xᵀ H x / 2)."""
    return (num_effects * math.log(2 * math.pi) - factor.log_det) / 2


def drawn(factor: Factor, root: Factor, noise: Array) -> tuple[Array, Array]:
    """Draws about zero, as (variables, draws), and their squared Mahalanobis distances.

    If w has the precision H as its covariance, H⁻¹ w has H⁻¹. That also holds under the states' constraints.
    """
    pushes = root.correlated(noise)[: len(noise)]
    offsets = factor.solve(pushes)[: len(noise)]
    return offsets, (offsets * pushes).sum(0)


def without_multipliers(precision: Precision, num_kept: int) -> Precision:
    """The part of the matrix for the effects and the states. It is singular if some state is not observed."""
    diagonal = precision.main_diagonal
    xp = namespace(diagonal)
    jittered = precision.plus_diagonal(xp.where(diagonal == 0, np.finfo(float).eps ** 4, _JITTER * diagonal))
    return jittered.among(np.arange(len(diagonal)) < num_kept)


@np.errstate(all="ignore")
def at_the_mode(analysis: Analysis, values: HostArrays, near: Gaussian | None, is_rough: bool) -> Gaussian | None:
    """Climb by Newton's method, from the mode of any Gaussian that is `near`. Return None if that finds no peak."""
    start = near.mode if near else _START * np.sin(np.arange(1, 1 + size_of(analysis.joint.effects)))
    known = near.factored if near else None
    least_gain = _LEAST_ROUGH_GAIN if is_rough else _LEAST_GAIN
    here = _Expansion.at(analysis, values, start)
    last_gain = np.inf
    num_stalls = 0
    for _ in range(_MOST_STEPS):
        if not here.is_finite or (newton := _newton_step(analysis, here, known)) is None:
            return None
        step, known = newton
        gain = float(here.gradient @ step) / 2
        is_unseen = gain <= _UNSEEN_GAIN * (1 + abs(here.value))
        # One step solves a quadratic. A long one is taken again, as the value would lose its digits in the gain.
        is_solved = analysis.is_quadratic and gain <= 1 + abs(here.value + gain)
        is_at_rounding = is_unseen and gain > last_gain / 2
        if known is not None and (is_solved or gain < least_gain or is_at_rounding):
            return Gaussian(analysis, values, here.effects + step, known, here.value + gain)
        found = _uphill(analysis, values, here, step, is_unseen)
        if found is None or is_at_rounding:
            return None
        num_stalls += found.value - here.value < _STALLED_SHARE * gain
        if num_stalls > _MOST_STALLS:
            return None
        here, last_gain = found, gain
    return None


def _newton_step(
    analysis: Analysis, here: _Expansion, known: _Factored | None
) -> tuple[np.ndarray, _Factored | None] | None:
    """An uphill step, and the precision's factor unless the step had to be damped. The `known` one may still hold."""
    if known and np.array_equal(known.curvature, here.curvature):
        step = _step_by(known.factor, here)
        if step is not None:
            return step, known
    precision = analysis.assembly(here.curvature)
    size = len(here.gradient)
    for damping in (0.0, *_DAMPINGS):
        damped = precision
        if damping:
            diagonal = np.abs(precision.main_diagonal[:size])
            damped = precision.plus_diagonal(damping * np.where(diagonal > 0, diagonal, 1.0))
        factor = _factor_of(damped)
        if factor and (step := _step_by(factor, here)) is not None:
            return step, None if damping else _Factored(analysis, here.curvature, factor)
    return None


def _step_by(factor: Factor, here: _Expansion) -> np.ndarray | None:
    """Newton's step, unless it leads downhill. A matrix with multipliers shows only by that if it is wrong."""
    step = np.asarray(factor.solve(here.gradient[:, None]))[: len(here.gradient), 0]
    return step if here.gradient @ step > -_LEAST_GAIN else None


@np.errstate(all="ignore")
def _factor_of(precision: Precision) -> Factor | None:
    try:
        factor = precision.factor()
    except np.linalg.LinAlgError:
        return None
    return factor if np.isfinite(factor.log_det) else None


def _uphill(
    analysis: Analysis, values: HostArrays, here: _Expansion, step: np.ndarray, is_trusted: bool
) -> _Expansion | None:
    """Shorten the step until it gains."""
    for _ in range(_MOST_BACKTRACKS):
        trial = _Expansion.at(analysis, values, here.effects + step)
        if trial.is_finite and (is_trusted or trial.value > here.value):
            return trial
        step = step / 4
    return None
