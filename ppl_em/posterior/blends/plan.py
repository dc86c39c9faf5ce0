"""What is derived for blends and topics, in words."""

from collections.abc import Collection

from ppl_em.errors import quoted, warn
from ppl_em.fitting.blends.problem import Problem
from ppl_em.updates.plan import Explanation, Line, describe


def explained_blends(problem: Problem) -> Explanation:
    blending = problem.blending
    hyperparameters = problem.hyperparameters
    program = hyperparameters.program
    sides = zip(blending.sides, problem.families, strict=True)
    posteriors = {side.name: "point" if family.is_point else side.family for side, family in sides}
    lines = []
    for name, site in program.unknowns.items():
        prior = site.piece.label if site.piece else "none (param)"
        if name in posteriors:
            lines.append(Line(name, prior, posteriors[name], "closed_form", ""))
        else:
            posterior = "transformed Normal" if name in hyperparameters.with_jacobian else "point"
            lines.append(Line(name, prior, posterior, "statistics", "it sets the prior of the blends or the topics"))
    product = (
        f"{blending.observed} is a sum of products of {blending.blends.name} and {blending.topics.name}, so each count"
        " has a hidden topic"
    )
    return Explanation((*describe(program), product), tuple(lines))


def warn_of_missing_modes(problem: Problem, latent: Collection[str]) -> None:
    """Warn if EM gives a factor to a site in place of a mode. A shipped program says so in its docs instead."""
    program = problem.hyperparameters.program
    sides = zip(problem.blending.sides, problem.families, strict=True)
    names = [side.name for side, family in sides if not family.is_point and side.name in program.unknowns]
    names = [name for name in names if name not in latent]
    if names and not program.call.notes.is_blended:
        warn(
            f"The posterior of {quoted(names)} has no mode to rely on, as its prior is learned or has a concentration"
            f" under 1. So EM gives a variational factor, whose mean is in params. Pass latent={names} to ask for that,"
            " or use VBEM."
        )


def warn_of_a_learned_prior(problem: Problem) -> None:
    """Warn if the bound is to set the blends' prior. Its bias has either sign, and no cheap figure predicts it."""
    blends = problem.blending.blends
    hyperparameters = problem.hyperparameters
    if any(side is blends for side in hyperparameters.sides):
        learned = blends.hyperparameters.intersection(hyperparameters.names)
        warn(
            f"The prior of {blends.name!r} is learned from a bound. Where the topics overlap, that can make"
            f" {quoted(learned)} several times too large or too small. Fix its value, or use Gibbs, which has no such"
            " bias.",
            UserWarning,
        )
