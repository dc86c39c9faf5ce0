"""Fit a move to the posterior, from the attempts of all the chains."""

import math

import numpy as np
from scipy.special import ndtri

from ppl_em.posterior import slices
from ppl_em.posterior.hamiltonian import MoveAttempt, Stride
from ppl_em.posterior.iteration import Move
from ppl_em.posterior.metric import Metric, matching_scale
from ppl_em.program.coordinates import Coordinates

DIVERGENT = 1000.0  # A larger error in the energy is a divergence, as in NUTS.
_WILD = 30.0  # A short warm-up that sees this error in the energy would see a divergence in a long run.
_MOST_STEPS = 32  # The most leapfrog steps in one move.
_ACCEPTANCE = 0.8  # The rate of acceptance at which the step size aims.
# The step size times the number of steps. π / 2 would do for a standard Gaussian, but a metric underrates the widest
# directions.
_TRAJECTORY_LENGTH = 2.1
_LONGEST_STEP = 1.0  # In the metric's standard deviations.
_PROBING_STEP = 0.3  # In the metric's standard deviations.
_WIDEST_BOUNDED = 3.0  # The largest scale of a constrained coordinate, which far out has no curvature to tell it by.
_SOUND_ERROR = 10.0  # An attempt with a larger error in the energy says only that its steps were too long.
_PAIR_CELLS = 2**21  # About this many cells of past shifts are kept, to adapt the metric by.
_FEWEST_PAIRS = 8  # With fewer past shifts, the metric stays as it is.


class Tuner:
    """Adapts the metric and the step size of one move. It first probes for each coordinate's scale."""

    def __init__(self, coordinates: Coordinates, position: np.ndarray, bounded: np.ndarray) -> None:
        self.coordinates = coordinates
        self.bounded = bounded
        self.widest = np.where(bounded, _WIDEST_BOUNDED, 1e100)
        self.metric = Metric.diagonal(np.where(bounded, 0.1, 0.03 * np.abs(position) + 1e-3))
        self.step_size = _PROBING_STEP
        self.is_probing = True
        self.has_slices = False
        self.share_made = 1.0  # The share of the last attempts that were made at all.
        self.has_diverged = False  # Whether any of the last attempts had a wild error.
        self._pairs = np.zeros((2, 0, len(position)))  # The past shifts, and the changes of gradient along them.

    @property
    def num_steps(self) -> int:
        if self.is_probing:
            return 1
        most = _MOST_STEPS // 4 if self.has_slices else _MOST_STEPS
        # The count is rounded up, unless it is within a fifth of a step of the whole number below.
        return min(math.ceil(_TRAJECTORY_LENGTH / self.step_size - 0.2), most)

    @property
    def num_evaluations(self) -> int:
        sliced = min(self.coordinates.size, slices.MOST_COORDINATES) if self.has_slices else 0
        return self.num_steps + 1 + sliced * slices.USUAL_TRIALS

    @property
    def is_hampered(self) -> bool:
        """Whether the move is mostly skipped or takes the most steps allowed, as when a weight is near zero."""
        return self.share_made < 0.5 or self.num_steps == _MOST_STEPS

    @property
    def move(self) -> Move:
        stride = Stride(self.metric, np.array(self.step_size), np.array(self.num_steps))
        return Move(stride, self._widths if self.has_slices else None)

    @property
    def _widths(self) -> np.ndarray:
        """The width of each coordinate's first bracket in slice sampling.

        Any component may come to be as loose as the loosest. The cost grows only as the log of an excess width.
        """
        scales = self.coordinates.split(np.asarray(self.metric.scale)).values()
        loosest = np.concatenate([np.minimum(each.max(initial=0), 1000 * each).ravel() for each in scales])
        return 5 * np.maximum(loosest, self.bounded)

    def probe(self, attempts: MoveAttempt) -> None:
        """Correct each coordinate's scale from single steps. The first guess may be out by many powers of ten."""
        self.share_made = float(1 - np.isnan(attempts.energy_error).mean())
        old = np.asarray(self.metric.scale)
        shifts, changes = self._sound_pairs(attempts)
        num_made = self.share_made * attempts.energy_error.size
        if 2 * len(shifts) <= num_made:  # Half or more of the steps were too long to learn from.
            self.metric = Metric.diagonal(old / 30)
            return
        scale = np.minimum(matching_scale(shifts, changes).clip(old / 1e3, 30 * old), self.widest)
        self.metric = Metric.diagonal(scale)
        self.is_probing = np.abs(np.log(scale / old)).max() > np.log(3)

    def begin(self) -> None:
        """End the probing, and take a first step size from the number of coordinates."""
        self.is_probing = False
        self.step_size = min(len(self.widest) ** -0.25, _LONGEST_STEP)

    def adapt_step(self, attempts: MoveAttempt) -> None:
        """Change the step size to aim at the acceptance rate `_ACCEPTANCE`.

        For a Gaussian posterior the energy error is Normal, with a spread that goes as the square of the step.
        """
        errors = np.asarray(attempts.energy_error[~np.isnan(attempts.energy_error)])
        self.share_made = errors.size / attempts.energy_error.size
        self.has_diverged = bool((errors > _WILD).any())
        if errors.size:
            accepted = np.exp(-errors.clip(0)).mean().clip(1e-9, 0.999)
            change = np.sqrt(ndtri(_ACCEPTANCE / 2) / ndtri(accepted / 2))
            self.step_size = float(np.clip(self.step_size * min(change, 2.0), 1e-12, _LONGEST_STEP))

    def adapt_metric(self, attempts: MoveAttempt) -> None:
        """Fit the metric to the latest shifts and changes of gradient, including those of these attempts."""
        most = np.clip(_PAIR_CELLS // self.coordinates.size, 100, 2000)
        self._pairs = np.concatenate([self._pairs, self._sound_pairs(attempts)], 1)[:, -most:]
        shifts, changes = self._pairs
        old = np.asarray(self.metric.scale)
        if len(shifts) >= _FEWEST_PAIRS and (shifts * changes).any():
            scale = np.minimum(matching_scale(shifts, changes).clip(old / 10, 10 * old), self.widest)
            self.metric = Metric.matching(scale, shifts, changes)

    def _sound_pairs(self, attempts: MoveAttempt) -> np.ndarray:
        """Return the shifts and changes of gradient that had a small energy error, as (2, attempts, coordinates)."""
        is_sound = np.abs(attempts.energy_error) < _SOUND_ERROR
        return np.stack([attempts.shift[is_sound], attempts.change_of_gradient[is_sound]])
