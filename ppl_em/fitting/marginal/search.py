"""Find the top of a marginal likelihood: climb from several starts, leave any plateau, and check the result."""

from dataclasses import dataclass, replace

import numpy as np

from ppl_em.backend import blas, progress
from ppl_em.checks.witness import Witness
from ppl_em.errors import UnsupportedModel, differentiating
from ppl_em.fitting.marginal.examination import edges_of
from ppl_em.fitting.marginal.newton import Climb, OnStep, climbed
from ppl_em.fitting.marginal.policy import POLICY
from ppl_em.fitting.marginal.starting import first_start, guess, later_start
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.fitting.records import Settings, Start
from ppl_em.updates.line_search import Evaluation


@dataclass(frozen=True, eq=False)
class Top:
    """The best point that a search found.

    Attributes:
        climb: The winning climb, or None if the search was interrupted.
        edges: For each coordinate, the sign of the direction in which it has run off, or 0.
    """

    here: Evaluation
    history: np.ndarray
    climb: Climb | None
    edges: np.ndarray
    starts: tuple[Start, ...] = ()

    @property
    def converged(self) -> bool:
        return self.climb is not None and self.climb.converged


@blas.single_threaded()
def maximize(surface: Surface, settings: Settings, rng: np.random.Generator) -> Top:
    """Search the surface. After Ctrl-C, return the highest point so far."""
    visited: list[Evaluation] = []
    history: list[float] = []
    with progress("Fitting", "steps", None, settings.progress_bar) as advance:

        def on_step(here: Evaluation) -> None:
            if not history or here.value > history[-1]:
                visited[:] = [here]
                history.append(here.value)
            advance(1, f"objective {here.value:.8g}")

        try:
            with differentiating(surface.coordinates.names):
                top = _best(surface, settings, rng, on_step)
        except KeyboardInterrupt:
            if not visited:
                raise
            top = Top(visited[0], np.array(history), None, np.zeros(surface.coordinates.size))
    conditional = top.here.payload.conditional
    Witness(surface.program).confirm(conditional.values, is_result=True)
    if not top.edges.any():  # At an edge, rounding can swamp the differences that this compares.
        surface.marginal.confirm(conditional)
    return top


def _best(surface: Surface, settings: Settings, rng: np.random.Generator, on_step: OnStep) -> Top:
    centre, spread = guess(surface)
    first, scale = first_start(surface, centre, spread, settings.init_params, rng)
    surface.marginal.confirm(first.payload.conditional)
    on_step(first)
    tops = [_from_start(surface, first, scale, settings, on_step, [])]
    is_one_enough = settings.init_params or surface.marginal.work > POLICY.work_of_a_cheap_fit or not settings.tol
    num_starts = settings.num_starts or (1 if is_one_enough else POLICY.most_starts)
    for share in np.linspace(0.0, 1.0, num_starts - 1):
        is_idle = _idle_coordinates(surface, max(tops, key=lambda top: top.here.value))
        if settings.num_starts is None and sum(_agreeing(tops)) > 1 and not is_idle.any():
            break
        # The first start gave all the positive sites the data's unit, which a length scale need not have.
        around = np.where(is_idle, centre + share * (first.position - centre), first.position)
        start = later_start(surface, around, first, scale, rng)
        if start.is_finite:
            tops.append(_from_start(surface, start, scale, settings, on_step, tops))
    agreeing = _agreeing(tops)
    if not all(agreeing) and not surface.marginal.is_exact:
        agreeing = _agreeing(tops, [top for top in tops if not _is_a_spike(surface, top)])
    # Of those that agree, one that has converged wins.
    best = max(zip(agreeing, tops, strict=True), key=lambda each: (each[0], each[1].converged, each[1].here.value))[1]
    return replace(best, starts=tuple(Start(top.history, agrees) for top, agrees in zip(tops, agreeing, strict=True)))


def _idle_coordinates(surface: Surface, top: Top) -> np.ndarray:
    """The constrained coordinates that a vanished variance has left with no say, as a length scale or a correlation.

    Starts easily agree on such a plateau, though other values of those coordinates may make the variance worth having.
    """
    assert top.climb is not None
    is_level = surface.is_bounded & (top.climb.curvature.scale > POLICY.level_scale)
    return is_level & (top.edges == 0) if is_level.sum() > 1 else np.zeros_like(is_level)


def _agreeing(tops: list[Top], eligible: list[Top] | None = None) -> list[bool]:
    """Whether each top is as high as the highest of the `eligible` ones. If none is given, all are eligible."""
    eligible = eligible or tops
    highest = max(top.here.value for top in eligible)
    return [top in eligible and top.here.value > highest - POLICY.margin for top in tops]


def _is_a_spike(surface: Surface, top: Top) -> bool:
    """Whether the climb ended where two modes of the effects meet.

    The curvature vanishes there, so Laplace's approximation rises without bound, though the likelihood does not.
    """
    if top.edges.any():
        return False
    try:
        surface.marginal.confirm(top.here.payload.conditional)
    except UnsupportedModel:
        return True
    return False


def _from_start(
    surface: Surface, start: Evaluation, scale: np.ndarray, settings: Settings, on_step: OnStep, earlier: list[Top]
) -> Top:
    known_tops = [top.climb for top in earlier if top.climb and top.converged]
    tolerance = settings.tol * max(surface.program.pointwise_weights.sum(), 1.0)
    climb = Climb.from_point(surface, start, scale, np.ones(len(scale), bool))
    first_scale = climb.curvature.scale
    signs = np.zeros(len(scale))
    for _ in range(POLICY.most_plateaus):
        climb = climbed(surface, climb, tolerance, settings.max_steps, on_step, known_tops)
        if not climb.is_over:
            break
        signs, higher = edges_of(surface, climb, first_scale)
        if higher is None:
            break
        climb = climb.moved_to(higher).measured_again(surface)
    return Top(climb.here, np.array(climb.history), climb, signs)
