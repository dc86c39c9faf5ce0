"""Climb the objective itself, by quasi-Newton steps in the locations and scales.

EM crawls where the latents pin some parameters down: beside a variance near zero, or where each group has many rows.
"""

import jax
import numpy as np

from ppl_em.backend import Array, Arrays, on_host
from ppl_em.fitting.run import Run
from ppl_em.program.coordinates import Coordinates
from ppl_em.updates import bound
from ppl_em.updates.ascent import Ascent, climb
from ppl_em.updates.bound import State, Statistics
from ppl_em.updates.derivation import Derivation, Problem
from ppl_em.updates.gaussian_block import GaussianBlock
from ppl_em.updates.line_search import Evaluation
from ppl_em.updates.positions import bounded_among
from ppl_em.updates.scale_block import ScaleBlock
from ppl_em.updates.soundness import is_sound

_MOST_COORDINATES = 32  # Measuring the curvature takes a pass for each coordinate, so more would cost as much as EM.
# The rule for stopping is blind to a parameter whose gap EM closes by less than one part in this many in a step.
_PINNING = 1e3
_MOST_STEPS = 200  # One climb takes at most this many quasi-Newton steps.


def suits_direct_climbing(derivation: Derivation) -> bool:
    """Whether a model has latents, no clusters, and so few parameters that measuring their curvature is quick."""
    program = derivation.program
    has_clusters = any(level.choices for _, _, level in program.levels)
    return program.has_integrals and not has_clusters and program.num_coordinates <= _MOST_COORDINATES


def leave_a_stall(run: Run) -> Run | None:
    """Climb directly if the latents may pin some parameters down. EM hardly moves those, so no step shows a gain."""
    better = climb_directly(run) if _may_be_pinned(run) else None
    return better if better and better.objective > run.objective + run.stepper.tolerance else None


def _may_be_pinned(run: Run) -> bool:
    """Whether a unit's rows may know their latents far more closely than the spread of the data does.

    The cancellation is the ratio of the data's variance to the noise's, unless it was so large that the origins moved.
    """
    origins = zip(run.estimate.statistics.origins, run.stepper.e_step.origins, strict=True)
    if not all(own is first for own, first in origins):
        return True
    rows_in_a_unit = max(level.rows.count / table.rows.count for table, _, level in run.derivation.program.levels)
    return float(run.expected().cancellation) * rows_in_a_unit > _PINNING


def climb_directly(run: Run) -> Run | None:
    """Climb in the locations, scales and numerical sites together.

    The gradient is that of the bound at the sums of a pass (Fisher's identity).
    """
    stepper, start = run.stepper, run.estimate
    derivation = run.derivation
    blocks = [block for block in derivation.problem.blocks if isinstance(block, GaussianBlock | ScaleBlock)]
    if derivation.variational or not (blocks or len(start.state.free)):
        return None
    sites = [derivation.program.sites[name] for block in blocks for name in block.sites]
    coordinates = Coordinates.of(sites)
    size = coordinates.size
    block_position = coordinates.position_of(start.state.values) if blocks else np.zeros(0)

    def evaluate(position: np.ndarray) -> Evaluation:
        values = coordinates.values_at(position[:size])
        state = State(start.state.values | values, start.state.factors, position[size:])
        expected = stepper.solver.expectations(state, start.statistics)
        if not is_sound(expected):
            return Evaluation(position, -np.inf, np.zeros(len(position)))
        found = stepper.look(state, start.statistics, expected=expected)
        slope: Array = np.zeros(0)
        if blocks:
            slope = _slope(stepper.solver.problem, coordinates, position[:size], state, found.statistics)
        return Evaluation(position, found.objective, np.append(slope, stepper.slope(found)), found)

    bounded = np.append(bounded_among(derivation.program, coordinates), stepper.solver.bounded)
    position = np.append(block_position, start.state.free)
    scale = np.where(bounded, 1.0, np.abs(position) + 1e-12)
    ascent = Ascent.of_everything(bounded, scale, noise=derivation.program.allowed_error / 10)
    effort = stepper.effort(_MOST_STEPS)._replace(is_careful=True)
    _, top = climb(ascent, evaluate, evaluate(position), effort)
    best = top.payload
    if best is None:
        return None
    return run.moved_to(stepper.step_from(best, best.statistics), least_gain=0.0)


@on_host
def _slope(problem: Problem, coordinates: Coordinates, free: Array, state: State, statistics: Statistics) -> Array:
    """The gradient of the expected log joint in `free`, the unconstrained coordinates of the locations and scales."""
    numerical: Arrays = {name: each[0] for name, each in problem.numerical.draws(state.free)[0].items()}

    def log_joint(free: Array) -> Array:
        values = state.values | numerical | coordinates.constrain(free)[0]
        return bound.log_joint(problem, values, state.factors, statistics)

    return jax.grad(log_joint)(free)
