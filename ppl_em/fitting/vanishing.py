"""Variances whose best value is zero, beside continuous latents.

EM learns of such a variance only through latents that it has itself shrunk, so it creeps. The objective with the
latents integrated out has no such trouble, and is searched along the logarithm of each *suspect*: a scale that
the data pull back only weakly when it is nudged.
"""

import numpy as np

from ppl_em.fitting.direct import climb_directly
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Estimate
from ppl_em.updates.bound import State
from ppl_em.updates.domains import Domain, domain_of
from ppl_em.updates.scale_block import ScaleBlock
from ppl_em.updates.soundness import is_sound

_NUDGE = 0.5  # Every logarithm is moved by this much. The data pull back all but the suspects.
_WEAK_SHARE = 0.05  # A block's entry is a suspect if one step moves it by less than this share of the nudge.
_WEAK_SLOPE = 0.5  # A numerical site's entry is a suspect if its slope there is under this.
_MOST_SUSPECTS = 24  # At most this many entries are searched, the most weakly pulled first.
_STRIDES = -np.log(4.0), np.log(4.0)  # A stride divides or multiplies an entry by 4.
_MOST_STRIDES = 16  # The search takes at most this many strides each way.
_FLAT = 0.005  # The objective is level if it changes by fewer nats than this.


def search_weak_scales(run: Run) -> Run | None:
    """Search along each suspect scale. Unlike a step, this can lead back from zero."""
    before = run.objective
    least_gain = run.stepper.tolerance / 10
    suspects = _Scales(run).suspects()
    for index in suspects:
        scales = _Scales(run)
        best = max((scales.best_along(index, stride) for stride in _STRIDES), key=lambda each: each.objective)
        if best.objective > run.objective + least_gain:
            run = run.moved_to(run.stepper.step_from(best, best.statistics), least_gain=0.0) or run
    if any(map(_Scales(run).is_level, suspects)):
        run = climb_directly(run) or run
    return run if run.objective > before + run.stepper.tolerance else None


def vanished(run: Run) -> dict[str, np.ndarray]:
    """For each site that has any, which entries are at zero, or at infinity if they are precisions.

    The objective is then level on one side and falls on the other. A matrix has an entry for each of its pivots.
    """
    scales = _Scales(run)
    flags = np.zeros(len(scales.sites), bool)
    for index in scales.suspects():
        far_changes = (abs(scales.gain(index, stride * _MOST_STRIDES)) for stride in _STRIDES)
        flags[index] = scales.is_level(index) and max(far_changes) > _FLAT
    return {site: flags[scales.sites == site] for site in dict.fromkeys(scales.sites[flags].tolist())}


class _Scales:
    """The logarithms of the positive sites that are estimated as points: first in blocks, then numerical."""

    def __init__(self, run: Run) -> None:
        self.run = run
        derivation = run.derivation
        coordinates = derivation.problem.numerical.coordinates
        self.blocks = [b for b in derivation.problem.blocks if isinstance(b, ScaleBlock) and not b.variational]
        positive = [name for name in coordinates.names if domain_of(derivation.program.sites[name]) is Domain.POSITIVE]
        self.free = np.flatnonzero(coordinates.select(set(positive) - derivation.variational))
        sizes = [_logs(block, run.estimate.state).size for block in self.blocks]
        site_sizes = [part.size for part in coordinates.split(np.zeros(coordinates.size)).values()]
        names = np.repeat(coordinates.names, site_sizes)
        block_names = np.repeat([block.sites[0] for block in self.blocks], sizes)
        self.sites = np.array([*block_names, *names[self.free]], str)

    def suspects(self) -> np.ndarray:
        """The indices of the entries that the data pull back only weakly after a nudge, the weakest first."""
        nudged = self._at(np.full(len(self.sites), _NUDGE)) if len(self.sites) else None
        if nudged is None:
            return np.zeros(0, int)
        stepper, state = self.run.stepper, nudged.state
        swept = stepper.solver.swept(state, nudged.statistics) if self.blocks else state
        pulls = [np.abs(_logs(b, swept) - _logs(b, state)).ravel() / (_NUDGE * _WEAK_SHARE) for b in self.blocks]
        pull = np.concatenate([*pulls, np.abs(stepper.slope(nudged)[self.free]) / _WEAK_SLOPE])
        num_weak = (pull < 1).sum()  # Each pull is in units of its own threshold.
        return np.argsort(pull)[: min(num_weak, _MOST_SUSPECTS)]

    def best_along(self, index: int, stride: float) -> Estimate:
        """The best estimate along one entry. Strides go on while they gain, and across a level stretch at first."""
        best = self.run.estimate
        least = self.run.stepper.tolerance / 10
        for count in range(1, _MOST_STRIDES + 1):
            found = self._at(np.eye(1, len(self.sites), index)[0] * count * stride)
            if found is None or found.objective < best.objective - least:
                break
            gain = found.objective - best.objective
            has_gained = best.objective > self.run.objective + least
            if gain > 0:
                best = found
            if has_gained and gain < least:
                break
        return best

    def is_level(self, index: int) -> bool:
        """Whether the objective hardly changes over two strides of one entry, in at least one direction."""
        return any(abs(self.gain(index, 2 * stride)) < _FLAT for stride in _STRIDES)

    def gain(self, index: int, stride: float) -> float:
        """The change in the objective when one entry's logarithm moves by `stride`, or -inf if that is not valid."""
        found = self._at(np.eye(1, len(self.sites), index)[0] * stride)
        return -np.inf if found is None else found.objective - self.run.estimate.objective

    def _at(self, shifts: np.ndarray) -> Estimate | None:
        """The estimate with each logarithm shifted, or None if that is not valid."""
        here, stepper = self.run.estimate, self.run.stepper
        values, free = dict(here.state.values), np.array(here.state.free)
        for block in self.blocks:
            values[block.sites[0]] = _shifted(block, here.state, shifts[self.sites == block.sites[0]])
        free[self.free] += shifts[len(shifts) - len(self.free) :]
        state = State(values, here.state.factors, free)
        expected = stepper.solver.expectations(state, here.statistics)
        if not is_sound(expected):
            return None
        found = stepper.look(state, here.statistics, expected=expected)
        return found if np.isfinite(found.objective) else None


def _logs(block: ScaleBlock, state: State) -> np.ndarray:
    """The logarithms of a block's entries, or of its pivots if it is a matrix."""
    value = np.asarray(state.values[block.sites[0]])
    with np.errstate(all="ignore"):
        return 2 * np.log(np.diagonal(_root(value), 0, -2, -1)) if block.event else np.log(value)


def _shifted(block: ScaleBlock, state: State, shifts: np.ndarray) -> np.ndarray:
    """A block's value, with the logarithms of its entries or its pivots moved by `shifts`."""
    value = np.asarray(state.values[block.sites[0]])
    if not block.event:
        return np.asarray(value * np.exp(shifts).reshape(value.shape))
    root = _root(value) * np.exp(shifts / 2).reshape(*value.shape[:-2], 1, -1)
    return root @ root.mT


def _root(matrix: np.ndarray) -> np.ndarray:
    """The Cholesky factor, or NaN if the matrix is not positive definite."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
