"""Carry a fit over from a release that read its model a little otherwise. The saved figures are never changed."""

from collections.abc import Collection
from dataclasses import replace

import jax
import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import FitError, UnsupportedModel, quoted, warn
from ppl_em.fitting.solving import Solution, solve
from ppl_em.posterior.approximations import Approximation, Point
from ppl_em.posterior.solved import Mode
from ppl_em.program.density import site_log_densities
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.tracing.sites import Kind
from ppl_em.updates.e_step import EStep
from ppl_em.updates.operations import HARD


class WithoutPosterior(Point):
    """A fit whose posterior could not be carried over. Rows are still scored, at its `params`."""

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        raise FitError(
            f"There are no draws of {quoted(list(self.params))}: the fit was saved by a release that gave them other"
            " updates, and only its params could be kept. Fit it again."
        )


def unexplained(program: Program, differing: list[str], saved: Collection[str]) -> list[str]:
    """Return the `differing` sites that format 1 is not known to have misread.

    If every one may have been misread, a warning names them. `saved` are the sites whose density was saved.
    """
    # Format 1 took what `obs_mask` hides of a discrete site for an assignment, so its table had more components.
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


def still_holds(solution: Solution, version: int) -> bool:
    """Whether a saved solution's coordinates and statistics mean what they did in the format numbered `version`."""
    derivation = solution.derivation
    if version == 1 and any(derivation.program.sites[name].is_narrowed for name in derivation.numerical_sites()):
        return False
    saved = solution.statistics
    blank = EStep(derivation).blank
    return jax.tree.map(np.shape, saved.sums) == jax.tree.map(np.shape, blank.sums)


def solved_again(saved: Approximation, params: HostArrays, variational: list[str], has_rows: bool) -> Solution | None:
    """Fit again from `params`, for a fit whose sites get other updates in this release, and warn of the result.

    Return None if that cannot be done.
    """
    solution = None
    settings = replace(saved.settings, init_params=params, progress_bar=False)
    outcome = "Only its params and history could be kept, so it has no draws and cannot be updated. Fit it again."
    if has_rows:
        try:
            found = solve(saved.program, variational, settings, np.random.default_rng(0))
        except (FitError, UnsupportedModel) as error:
            outcome += f" ({error})"
        else:
            solution = replace(
                found, settings=saved.settings, history=saved.history, num_steps=saved.num_steps, starts=saved.starts
            )
            outcome = "Its params and history are as saved, and its posterior was fitted again from them."
    warn(f"This fit was saved by a release that gave {quoted(list(params))} other updates. {outcome}", UserWarning)
    return solution


def warn_of_another_objective(fit: Approximation) -> None:
    """Warn if a mode's objective is not today's density there, as when a sum or an integral is now taken otherwise."""
    program = fit.program
    if not (isinstance(fit, Mode) and fit.converged and fit.holds_all_rows and program.is_in_memory):
        return
    if fit.settings.operation is HARD or fit.on_a_boundary:  # Then the objective is not the density.
        return
    densities = site_log_densities(program, fit.params)
    log_prior = sum(densities[site] for site in {piece.site for piece in program.priors})
    log_likelihoods = np.concatenate(Scorer(program).predictive(fit.scoring_draws))
    is_counted = program.weights > 0
    now = log_prior + program.weights[is_counted] @ log_likelihoods[is_counted]
    saved = fit.history[-1]
    if not np.isclose(now, saved, rtol=1e-6, atol=1e-6 + program.allowed_error):
        warn(
            f"This fit was saved by a release that found an objective of {saved:.3f} at its {quoted(list(fit.params))},"
            f" where this one finds {now:.3f}. Its params are as saved, and may be wrong. Fit it again.",
            UserWarning,
        )
