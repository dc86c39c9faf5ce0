"""Where the recent estimates are heading. A leap there is kept only if the objective is no lower.

A step takes sums S to natural parameters η, and a pass takes those to new sums. Their difference g is the objective's
gradient in η. So recent steps give a quadratic model of the objective over the directions that they span. The leap
goes to the model's peak, and one plain step on. This is Anderson's acceleration, in the metric of the statistics.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev

from ppl_em.backend import Array
from ppl_em.fitting.expansion import expanded
from ppl_em.fitting.stepping import Estimate, Stepper
from ppl_em.updates.scale_block import ScaleBlock
from ppl_em.updates.terms import Sums

_MEMORY = 5  # The quadratic model is made from this many recent estimates.
_MOST_LEAPS = 12  # At most this many leaps follow one another without plain steps.
_WORTHWHILE = 10  # Parameter expansion has paid if it gains this many times what a plain step did.
_REST = 2  # After it has not paid, it is skipped this many times.
_LONGEST_LOG_LEAP = 3.0  # One leap moves the logarithm of a scale by at most this much.
_LEAST_LIMIT = 4.0  # The limit on a leap begins at this many plain steps, and never falls below it.
_SHORTEST_LEAP = 1.5  # A leap of fewer plain steps than this is not tried.

# It gives a candidate to the run, and says whether the run took it.
Offer = Callable[[Estimate | None], bool]


class _Visit(NamedTuple):
    """An estimate as flat vectors: the sums that it was fitted to, its natural parameters, and its gradient."""

    sums: np.ndarray
    natural: np.ndarray
    gradient: np.ndarray


class Accelerator:
    """Makes one run's leaps. Their length, in plain steps, has a limit that grows while they succeed."""

    def __init__(self) -> None:
        self._longest = _LEAST_LIMIT
        self._visits: deque[_Visit] = deque(maxlen=_MEMORY)
        self._last: Estimate | None = None
        self._rest = 0
        self.lengths: deque[float] = deque([1.0], maxlen=8)

    def leap(self, stepper: Stepper, trail: list[Estimate], offer: Offer, least_gain: float) -> None:
        """Offer leaps from `trail`, which holds an estimate and the two plain steps that followed it."""
        if any(table.has_hidden for table in stepper.solver.derivation.program.tables):
            if not self._by_expansion(stepper, trail, offer, least_gain):
                self._in_statistics(stepper, trail, offer, least_gain)
            return
        candidate, length = self._in_scales(stepper, trail)
        if candidate is not None:
            # A leap stirs up the fast directions, and one plain step calms them.
            succeeded = offer(candidate) or offer(stepper.leap(candidate, candidate.statistics))
            self._adapt(succeeded, length)

    def _adapt(self, succeeded: bool, length: float) -> None:
        if succeeded:
            self.lengths.append(length)
            self._longest = max(self._longest, min(3 * length, 1e9))
        else:
            self._longest = max(_LEAST_LIMIT, length / 4)

    def _by_expansion(self, stepper: Stepper, trail: list[Estimate], offer: Offer, least_gain: float) -> bool:
        """Leap by parameter expansion, and say whether that did far better than plain steps."""
        current = trail[-1]
        plain_gain = trail[-1].objective - trail[-2].objective
        self._rest -= 1
        is_due = self._rest < 0
        for _ in range(_MOST_LEAPS if is_due else 0):
            statistics = expanded(stepper.solver.derivation, current)
            if statistics is None:
                break
            candidate = stepper.leap(current, statistics)
            if not offer(candidate) or candidate is None:
                break
            gain = candidate.objective - current.objective
            current = candidate
            if gain < max(least_gain, plain_gain):
                break
        has_paid = current.objective - trail[-1].objective > max(least_gain, _WORTHWHILE * plain_gain)
        if is_due and not has_paid:
            self._rest = _REST
        return has_paid

    def _in_statistics(self, stepper: Stepper, trail: list[Estimate], offer: Offer, least_gain: float) -> None:
        """Leap by Anderson's acceleration of the sums."""
        if trail[0] is not self._last:  # Some other move has come between.
            self._visits.clear()
            self._note(trail[0])
        for estimate in trail[1:]:
            self._note(estimate)
        current = trail[-1]
        failures = 0
        self._last = current
        if len(self._visits) < 2 or not current.fitted_to:
            return
        here = self._visits[-1]
        for _ in range(_MOST_LEAPS):
            flat, length = self._peak(here)
            if length < _SHORTEST_LEAP:
                break
            sums = _shaped_like(flat, current.statistics.sums)
            is_valid = all((each.count >= 0).all() for each in sums)
            candidate = stepper.leap(current, current.statistics._replace(sums=sums)) if is_valid else None
            accepted = offer(candidate)
            self._adapt(accepted, length)
            if candidate is not None:  # Even one that was refused tells of the curvature.
                self._note(candidate)
                gain = candidate.objective - current.objective
                if accepted:
                    current = candidate
                    here = self._visits[-1]
                    failures = 0
                else:
                    failures += 1
                if failures == 2 or abs(gain) < least_gain:
                    break
            elif length <= _LEAST_LIMIT:
                break
        self._last = current

    def _note(self, estimate: Estimate) -> None:
        if estimate.fitted_to:
            self._visits.append(_visit(estimate))

    def _peak(self, here: _Visit) -> tuple[np.ndarray, float]:
        """The sums to leap to, and the most plain steps that it takes any direction."""
        # Each of these has shape (visits, sums).
        moves = np.array([visit.sums for visit in self._visits]) - here.sums
        turns = np.array([visit.natural for visit in self._visits]) - here.natural
        changes = np.array([visit.gradient for visit in self._visits]) - here.gradient
        metric = turns @ moves.T
        if not np.isfinite(metric).all():
            return here.sums, 0.0
        unit = np.where(metric.diagonal() > 0, metric.diagonal(), np.inf) ** -0.5
        sizes, axes = _eigh(unit[:, None] * metric * unit)
        kept = sizes > max(1e-10, -10 * sizes[0])
        basis = unit[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
        # A plain step closes this share of the gap along each axis. Out of a saddle it is negative.
        shares, axes = _eigh(-basis.T @ (turns @ changes.T) @ basis)
        lengths = 1 / np.maximum(shares, 1 / self._longest)
        weights = basis @ axes @ (lengths * (axes.T @ basis.T @ (turns @ here.gradient)))
        return here.sums + here.gradient + weights @ moves + weights @ changes, float(lengths.max(initial=0.0))

    def _in_scales(self, stepper: Stepper, trail: list[Estimate]) -> tuple[Estimate | None, float]:
        """A leap in the logarithms of the scales, if one is worth trying, and its length in plain steps.

        With no assignment the statistics never move. What is slow is a precision, each at a rate of its own.
        """
        state = trail[-1].state
        sites = [
            block.sites[0] for block in stepper.problem.blocks if isinstance(block, ScaleBlock) and not block.event
        ]
        leapt = {}
        longest = 0.0
        for site in sites:
            first, second, third = (np.log(np.asarray(estimate.state.values[site])) for estimate in trail)
            velocity = third - second
            bend = np.abs(third - 2 * second + first)
            lengths = np.minimum(np.abs(velocity) / np.maximum(bend, 1e-300), self._longest)
            leapt[site] = np.exp(third + np.clip(lengths * velocity, -_LONGEST_LOG_LEAP, _LONGEST_LOG_LEAP))
            longest = max(longest, float(lengths.max()))
        if longest < _SHORTEST_LEAP:
            return None, longest
        moved = trail[-1]._replace(state=state._replace(values=state.values | leapt))
        return stepper.leap(moved, moved.statistics), longest


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of the symmetric part. At this size NumPy's checks take longer than LAPACK."""
    return dsyev((matrix + matrix.T) / 2)[:2] if len(matrix) else (np.zeros(0), matrix)


def _visit(estimate: Estimate) -> _Visit:
    fitted_to = _flattened(estimate.fitted_to)
    return _Visit(fitted_to, _flattened(estimate.natural), _flattened(estimate.statistics.sums) - fitted_to)


def _flattened(sums: tuple[Sums, ...]) -> np.ndarray:
    return np.concatenate([np.asarray(array).ravel() for each in sums for array in each])


def _shaped_like(flat: np.ndarray, sums: tuple[Sums, ...]) -> tuple[Sums, ...]:
    start = 0

    def taken(like: Array) -> np.ndarray:
        nonlocal start
        start += like.size
        return flat[start - like.size : start].reshape(like.shape)

    return tuple(Sums(*map(taken, each)) for each in sums)
