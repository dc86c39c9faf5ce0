"""Whether numerical updates stopped at an optimum.

An optimizer also stops where its gradient is wrong, where the density is rounding error, and where a density that
grows without bound reaches the end of float64.
"""

from collections.abc import Collection

import numpy as np

from ppl_em.errors import quoted
from ppl_em.fitting.policy import POLICY
from ppl_em.fitting.records import Edges
from ppl_em.fitting.run import Run
from ppl_em.fitting.stepping import Failed
from ppl_em.graph.evaluating import evaluate
from ppl_em.updates.bound import central_point
from ppl_em.updates.domains import Domain, domain_of
from ppl_em.updates.numerical import LEAST_WEIGHT

_STEPS = 1e-4, 1e-2  # Finite differences take steps of these many standard deviations.
_SLOPE_ERROR = 0.02  # A slope may differ from those differences by this share, and by this much per standard deviation.
_DEEP = 20.0  # An unconstrained coordinate beyond this may be in a funnel.
_SATURATED = 15.0  # Not far beyond this, the tanh that gives a correlation is exactly 1, and hides any rise.
# An unbounded density rises by more nats than this for each e-fold step towards an edge. A bounded one is flatter.
_RISE = 0.01
_EMPTY = 1e-10  # A weight or probability under this has gone to zero.
_LEAST_FALL = 1e-6  # A fall of fewer nats than this may be rounding.
_OVERFLOWING = 300  # Beyond this coordinate, a density of zero is put down to overflow, and not to the support's end.
_NUM_STEEPEST = 4  # A funnel's wall is sought along this many of the steepest coordinates.
_WALL_STEP = 0.1  # A step up that wall is as long as would gain this many nats by the slope.
_WALL_GAIN = 0.03  # It shows a funnel if it really gains more than this.
_LEAST_JUMP = 0.01  # A difference is a jump if it misses the slope's forecast by that forecast plus this many nats.


class BadGradient(Failed):
    """The gradient is undefined or does not match the density. Another way of differentiating may mend it."""

    def __init__(self, message: str, is_undefined: bool = False) -> None:
        super().__init__(message)
        self.is_undefined = is_undefined


def examine(run: Run) -> Edges:
    """Raise `Failed` unless the run's state is one to return, and report any entries at an infinite edge."""
    if not len(run.stepper.solver.centre):
        return Edges()
    probe = _Probe(run)
    edges = probe.edges()
    probe.check_funnel()
    probe.check_gradient()
    return edges


class _Probe:
    """Evaluates the objective around a run's estimate, along the coordinates of the numerical sites."""

    def __init__(self, run: Run) -> None:
        self.stepper = run.stepper
        self.estimate = run.estimate
        self.derivation = run.derivation
        self.numerical = self.derivation.problem.numerical
        self.free = np.array(run.estimate.state.free)
        self.sites = self.derivation.numerical_sites()
        here = self.stepper.look_at(self.free, self.estimate)
        self.value = here.objective
        self.gradient = self.stepper.slope(here)
        self.converged = run.converged
        self.at_edge = np.zeros(len(self.free), bool)

    def gain(self, step: np.ndarray) -> float:
        """The change in the objective when the numerical coordinates move by `step`."""
        return self.stepper.look_at(self.free + step, self.estimate).objective - self.value

    def edges(self) -> Edges:
        """Find the entries at an infinite edge. Raise `Failed` if any is not a weight or a probability."""
        size = self.numerical.coordinates.size
        position = self.free[:size]
        rises = self._rises()
        self.at_edge[:size] = rises > _RISE
        sites = self._sites_of(self.at_edge)
        domains = {site: domain_of(self.derivation.program.sites[site]) for site in sites}
        if others := [site for site in sites if domains[site] not in (Domain.SIMPLEX, Domain.UNIT)]:
            raise _unbounded(others)
        values = self.numerical.coordinates.values_at(position) if sites else {}
        entries = {site: (self._shares(site, values[site]) < _EMPTY).ravel() for site in sites}
        false_gain = float((rises * np.abs(position))[self.at_edge[:size]].sum())
        at_floor = self._at_the_floor()
        self.at_edge[:size] |= self.numerical.coordinates.select(at_floor.entries) & self._is_far
        return Edges(entries | at_floor.entries, false_gain + at_floor.false_gain)

    def _at_the_floor(self) -> Edges:
        """The weights that a sparse prior has emptied. The objective is flat beyond them, so no step can show that."""
        if not self.numerical.sparse:
            return Edges()
        values = central_point(self.derivation, self.estimate.state)
        entries, false_gain = {}, 0.0
        for name in self.numerical.sparse:
            piece = self.derivation.program.sites[name].piece
            assert piece is not None
            assert piece.form is not None
            pulls = 1 - evaluate(piece.form.parameters["concentration"], values)
            shares = self._shares(name, values[name])
            is_emptied = (shares < _EMPTY) & (pulls > 0)
            if is_emptied.any():
                entries[name] = is_emptied.ravel()
                false_gain -= float((pulls * np.log(np.maximum(shares, LEAST_WEIGHT)))[is_emptied].sum())
        return Edges(entries, false_gain)

    def _shares(self, site: str, value: np.ndarray) -> np.ndarray:
        """Weights as they are, and a probability p as (p, 1 - p)."""
        is_probability = domain_of(self.derivation.program.sites[site]) is Domain.UNIT
        return np.stack([value, 1 - value], -1) if is_probability else value

    @property
    def _is_far(self) -> np.ndarray:
        """Which coordinates belong to point estimates, and are far out."""
        coordinates = self.numerical.coordinates
        is_point = ~coordinates.select(self.numerical.variational)
        return is_point & (np.abs(self.free[: coordinates.size]) > POLICY.far_coordinate)

    def _rises(self) -> np.ndarray:
        """How steeply the objective rises towards each coordinate's edge, or 0 where it is not at one.

        A coordinate is at an infinite edge if the objective falls away from it, and does not fall beyond.
        """
        size = self.numerical.coordinates.size
        bounded = self.stepper.solver.bounded
        position = self.free[:size]
        slope = np.nan_to_num(self.gradient[:size])
        without_family = [name for name in self.sites if domain_of(self.derivation.program.sites[name]) is None]
        saturates = bounded & self.numerical.coordinates.select(without_family)
        rises = np.zeros(size)
        is_far = self._is_far & ~self.numerical.coordinates.select(self.numerical.sparse)
        for index in np.flatnonzero(is_far & (bounded | (slope * np.sign(position) > _RISE))):
            step = self._axis(int(index)) * position[index] / 4
            # A run that was stopped early may only be on its way.
            reaches = (1,) if self.converged else (1, 10)
            beyond = min(self.gain(reach * step) for reach in reaches)
            is_wall = beyond == -np.inf and abs(position[index]) < _OVERFLOWING
            if not (is_wall or -np.inf < beyond < -_LEAST_FALL):
                if saturates[index]:
                    step *= max(1.0, 4 * (1 - _SATURATED / abs(position[index])))
                rises[index] = np.nan_to_num(-self.gain(-step) / abs(step[index]))
        return rises

    def _axis(self, index: int) -> np.ndarray:
        """The unit vector along one coordinate."""
        return np.eye(1, len(self.free), index)[0]

    def check_funnel(self) -> None:
        """Raise `Failed` if a scale has shrunk to nothing, and a location has followed it in.

        Moving the scale alone lowers the objective, so `edges` cannot see that. But the walls of a funnel are steep,
        and a short step up one gains about what the slope promises, where at an optimum it would lose.
        """
        size = self.numerical.coordinates.size
        slope = np.nan_to_num(self.gradient)
        is_deep = (self.free[:size] < -_DEEP) | (self.stepper.solver.bounded & (self.free[:size] > _DEEP))
        is_deep &= ~self.at_edge[:size] & ~self.numerical.coordinates.select(self.numerical.variational)
        if not (self.converged and is_deep.any()):
            return
        steepest = [int(i) for i in np.argsort(-np.abs(slope))[:_NUM_STEEPEST] if abs(slope[i]) > np.exp(_DEEP / 2)]
        for index in steepest:
            length = max(_WALL_STEP / abs(slope[index]), abs(np.spacing(self.free[index])))
            step = np.sign(slope[index]) * length
            if self.gain(self._axis(index) * step) > _WALL_GAIN:
                raise _unbounded(self._sites_of(np.pad(is_deep, (0, len(self.free) - size))))

    def check_gradient(self) -> None:
        """Raise `BadGradient` if the gradient is undefined, or does not match finite differences."""
        if undefined := self._sites_of(~np.isfinite(self.gradient) & ~self.at_edge):
            raise BadGradient(
                f"the gradient in {quoted(undefined)} was undefined. Look for a square root, logarithm or power at"
                " zero, or a scale that shrank to nothing",
                is_undefined=True,
            )
        if not self._has_gradient_in(self.sites):
            wrong = [site for site in self.sites if not self._has_gradient_in([site])] or self.sites
            raise BadGradient(
                f"the log density does not follow its gradient in {quoted(wrong)}. It may be rounding error there, as"
                " in the far tail of a truncated distribution or at a scale that shrank to nothing. Give priors that"
                " keep them from there (with prior=True), or pass init_params. If it jumps there, use Gibbs"
            )

    def _has_gradient_in(self, sites: Collection[str]) -> bool:
        """Whether the gradient in these sites matches differences on each side, along a random direction.

        At a kink the gradient lies between the two differences.
        """
        chosen = self.numerical.coordinates.select(sites)[self.numerical.coordinate_of] & ~self.at_edge
        scale = np.minimum(self.stepper.scale(self.free), np.maximum(np.abs(self.free), 1.0))
        signs = np.random.default_rng(0).choice([-1, 1], len(scale))
        direction = chosen * scale * signs / np.sqrt(max(chosen.sum(), 1))
        may_jump = not self.derivation.program.may_jump.isdisjoint(sites)
        # A slope of g in one standard deviation promises g² / 2, so an inexact objective may hide such a slope.
        error = _SLOPE_ERROR + np.sqrt(2 * self.derivation.program.allowed_error)
        for length in _STEPS:
            step = (self.free + length * direction) - self.free
            promised = float(self.gradient[chosen] @ step[chosen])
            gains = np.array([self.gain(step), -self.gain(-step)])
            # A support's edge says nothing of the slope. Nor does a jump, but only a branch in the model explains one.
            is_wall = ~(gains * [1, -1] > -np.inf)
            is_jump = ~is_wall & (np.abs(gains - promised) > _LEAST_JUMP + abs(promised))
            smooth = gains[~is_wall & ~is_jump]
            slack = error * (length + abs(promised)) + 1e-12 * abs(self.value)
            follows = not len(smooth) or smooth.min() - slack <= promised <= smooth.max() + slack
            if follows and (may_jump or not is_jump.any()):
                return True
        return False

    def _sites_of(self, flags: np.ndarray) -> list[str]:
        """The sites that own the flagged entries of `free`."""
        flagged = np.zeros(self.numerical.coordinates.size, bool)
        flagged[self.numerical.coordinate_of[flags]] = True
        return self.numerical.coordinates.sites_of(flagged)


def _unbounded(sites: list[str]) -> Failed:
    return Failed(
        f"the log density grew without bound as {quoted(sites)} ran to zero or infinity, so it has no mode there. Give"
        " a prior that vanishes at that end, such as a LogNormal, or use VBEM or Gibbs"
    )
