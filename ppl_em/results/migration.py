"""Open a fit of format 1, whose release read some models in another way. The saved figures are never changed."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import FitError, UnsupportedModel, quoted, warn
from ppl_em.estep.e_step import EStep
from ppl_em.posterior.approximations import Approximation
from ppl_em.program.program import Program
from ppl_em.search.solving import Solution, solve
from ppl_em.tracing.sites import Kind


def unexplained(program: Program, differing: list[str], saved: Collection[str]) -> list[str]:
    """Of the sites whose density is not as saved, those for which the model must have changed. It warns of the rest."""
    # What `obs_mask` hides of a discrete site was an assignment, so its table had more components.
    summed = {name for name in saved if name.endswith("_unobserved") and name not in program.sites}
    for table in program.tables:
        if any(piece.site.removesuffix("observed") + "unobserved" in summed for piece in table.pieces):
            summed |= {piece.site for piece in table.pieces}
    differing = [name for name in differing if name not in summed]
    others = [name for name in differing if name not in saved or not _may_have_been_misread(program, name)]
    if differing and not others:
        warn(
            f"This fit was saved when {quoted(differing)} had another density: either the model has changed, or an"
            " earlier release misread it. Its params are as saved, and may be wrong. Fit it again.",
            UserWarning,
        )
    return others


def _may_have_been_misread(program: Program, name: str) -> bool:
    if (site := program.sites.get(name)) is None:
        return False
    is_masked_assignment = site.kind is Kind.ASSIGNMENT and site.is_masked
    return site.kind is Kind.FACTOR or site.hidden is not None or site.is_narrowed or is_masked_assignment


def still_holds(solution: Solution) -> bool:
    """Whether its coordinates and its statistics mean what they did."""
    derivation = solution.derivation
    if any(derivation.program.sites[name].is_narrowed for name in derivation.numerical_sites()):
        return False
    saved, blank = solution.statistics, EStep(derivation).blank
    return [each.features.shape for each in saved.sums] == [each.features.shape for each in blank.sums]


def solved_again(saved: Approximation, params: HostArrays, variational: list[str], has_rows: bool) -> Solution | None:
    """For a fit whose sites now get other updates. None if it cannot be done."""
    solution, settings = None, replace(saved.settings, init_params=params, progress_bar=False)
    outcome = "Only its params and history could be kept, and its draws repeat them. Fit it again."
    if has_rows:
        try:
            found = solve(saved.program, variational, settings, np.random.default_rng(0))
        except (FitError, UnsupportedModel) as error:
            outcome += f" ({error})"
        else:
            course: dict[str, Any] = {"history": saved.history, "num_steps": saved.num_steps, "starts": saved.starts}
            solution = replace(found, settings=saved.settings, **course)
            outcome = "Its params and history are as saved, and its posterior was fitted again from them."
    warn(f"This fit was saved by a release that gave {quoted(list(params))} other updates. {outcome}", UserWarning)
    return solution
