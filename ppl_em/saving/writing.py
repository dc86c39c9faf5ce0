"""A fit as a tree of arrays, for a file or a pickle. `restoring` is the way back."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ppl_em.backend import HostArrays, to_numpy
from ppl_em.errors import DataError, FitError, UnsupportedModel
from ppl_em.fitting.solving import Solution
from ppl_em.posterior import export
from ppl_em.posterior.approximations import Approximation, Sampled
from ppl_em.posterior.arviz_statistics import without_slashes
from ppl_em.posterior.blends.fitted import Blended
from ppl_em.posterior.collapsed.mode import Collapsed
from ppl_em.posterior.collapsed.variational import MarginalPosterior
from ppl_em.posterior.collapsed.with_effects import WithEffects
from ppl_em.posterior.outcome import Outcome
from ppl_em.posterior.refinement import Refined, Reweighted
from ppl_em.posterior.solved import Solved
from ppl_em.program import kept_priors
from ppl_em.program.coordinates import Shear
from ppl_em.program.density import site_log_densities
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.resampling.bootstrap import Bootstrapped
from ppl_em.rows.elsewhere import rest_of
from ppl_em.saving import archive, release, restoring
from ppl_em.saving.restoring import Differs, Saved, Tree
from ppl_em.tracing import conversion
from ppl_em.tracing.integration import Integration
from ppl_em.tracing.whole_matrix import WholeMatrix
from ppl_em.updates import bound
from ppl_em.updates.derivation import Derivation
from ppl_em.updates.operations import HARD

Path = str | os.PathLike[str]
# From an argument's name and value, to what is stored of it and the library of its frame, if it is one.
Storing = Callable[[str, Any], tuple[Any, str | None]]

# A file gets draws for ArviZ to read, within these limits.
_MAX_POSTERIOR_DRAWS = 1000
_MAX_POSTERIOR_CELLS = 2**20  # In draws x scalars.


def save(outcome: Outcome, latent_means: HostArrays, path: Path) -> None:
    """Write a fit to a file.

    `latent_means` are the estimates that a fit computes from its model, kept in case that can no longer be read.
    """
    tree = _whole_tree(outcome, _stored_in_file) | {"latent_means": latent_means}
    archive.write(path, tree, _for_arviz(outcome, outcome.approximation.program))


def pickled(outcome: Outcome) -> bytes:
    """Pickle a fit. Unlike a file, this holds the model, arguments of any type, and any rows that are not in memory."""
    program = outcome.approximation.program
    tree = _whole_tree(outcome, _stored_in_pickle)
    rests = [rest_of(table.rows) for table in program.tables]
    tree["program"]["lazy"] = [rest.lazy for rest in rests if rest]
    return Saved(tree, program.call.model).pickled()


def _whole_tree(outcome: Outcome, stored: Storing) -> Tree:
    return {
        "method": outcome.method,
        "converged": outcome.converged,
        "seconds": outcome.seconds,
        "groups": outcome.groups,
        "release": release.fingerprint(),
        "approximation": _tree_of(outcome.approximation),
        "program": _program_tree(outcome.approximation, stored),
    }


def _program_tree(approximation: Approximation, stored: Storing) -> Tree:
    program = approximation.program
    call = program.call
    arguments = [*zip(call.positional_names, call.args, strict=True), *call.kwargs.items()]
    tree: Tree = {
        "arguments": [(name, *stored(name, value)) for name, value in arguments],
        "num_positional": len(call.args),
        "whole": call.whole and _whole_matrix_tree(call.whole, is_a_pickle=stored is _stored_in_pickle),
        "columns": call.columns,
        "indexes": call.indexes,
        "notes": dataclasses.asdict(call.notes),
        "responses": sorted(call.responses),
        **_integration_tree(call.integration),
        "incomplete": sorted(call.incomplete),
        "with_priors": [piece.site for piece in program.priors],
        "changes": [],
        "derivatives": int(program.derivatives),
        "wholes": list(map(_counts, program.tables)),
        "point": approximation.params,
        "densities": site_log_densities(program, approximation.params),
    }
    if not approximation.holds_all_rows or any(tree["wholes"]):
        # A prior that was computed from rows which are not saved would come out otherwise, so its changes are saved.
        try:
            tree["changes"] = kept_priors.changes(restoring.read_again(tree, call.model), program)
            restoring.program_of(tree, call.model)
        except Differs as difference:
            raise UnsupportedModel(
                f"This fit cannot be saved, as its priors cannot be rebuilt without all its rows:"
                f" {difference}. Compute the priors' constants outside the model."
            ) from None
    return tree


def _integration_tree(integration: Integration) -> Tree:
    return {
        "integration": (sorted(integration.sites), sorted(integration.named), integration.rule.number),
        "ranges": dict(integration.ranges),
        "is_joint": bool(integration.is_joint),
        "blends": integration.blends,
    }


def _whole_matrix_tree(whole: WholeMatrix, is_a_pickle: bool) -> Tree:
    """Only a pickle can hold Dask's arrays."""
    return vars(whole) | {"arrays": whole.arrays if is_a_pickle or not whole.is_on_dask else {}}


def _counts(table: Table) -> tuple[int, int, float, int] | None:
    """What is kept of rows that are not all in memory, beside their sample."""
    rest = rest_of(table.rows)
    return (rest.num_rows, rest.num_random, rest.frequency, table.num_missing) if rest else None


def _stored_in_pickle(name: str, value: Any) -> tuple[Any, None]:
    return (np.asarray(value) if isinstance(value, np.ndarray) else value), None


def _stored_in_file(name: str, value: Any) -> tuple[Any, str | None]:
    """Return what is stored of an argument, and the name of its library if it is a data frame."""
    stored, library = conversion.as_columns(value) if conversion.is_tabular(value) else (value, None)
    stored = np.asarray(stored) if isinstance(stored, np.ndarray) else stored
    try:
        archive.encode(stored, [])
    except archive.Unstorable as kind:
        raise DataError(
            f"The argument {name!r} holds a {kind}, and a saved fit has only numbers, text and arrays. Bind it to the"
            " model with functools.partial, and give that function to both the fit and load."
        ) from None
    return stored, library


def _tree_of(approximation: Approximation) -> Tree:
    settings = dict(vars(approximation.settings))
    operation = settings.pop("operation")
    tree = {
        "kind": type(approximation).__name__,
        "settings": settings | {"hard": operation is HARD},
        "history": approximation.history,
        "num_steps": approximation.num_steps,
        "params": approximation.params,
        "starts": [(start.history, bool(start.agrees), start.failure) for start in approximation.starts],
    }
    if isinstance(approximation, Bootstrapped):
        own = {"refits": approximation.draws, "is_parametric": approximation.is_parametric}
        return (
            tree | own | {"source": _tree_of(approximation.without_bootstrap), "num_failed": approximation.num_failed}
        )
    if isinstance(approximation, Refined):
        tree |= {"kind": "Refined", "source": _tree_of(approximation.original), "weighing": [*approximation.importance]}
    if isinstance(approximation, Reweighted):
        return tree | {"weighted": vars(approximation.weighted)}
    if isinstance(approximation, Sampled):
        return tree | vars(approximation.chains)
    if isinstance(approximation, Solved):
        return tree | _solution_tree(approximation.solution)
    if isinstance(approximation, Blended):
        estimate = approximation.estimate
        factors = {name: [*factor] for name, factor in estimate.factors.items()}
        plain = estimate._asdict() | {"factors": factors, "topic_prior": [*estimate.topic_prior]}
        return tree | {"estimate": plain, "converged": bool(approximation.converged)}
    if isinstance(approximation, WithEffects):
        inner = approximation.inner
        return tree | {"inner": _tree_of(inner), **_integration_tree(inner.program.call.integration)}
    if isinstance(approximation, Collapsed):
        return tree | _collapsed_tree(approximation)
    return tree


def _collapsed_tree(approximation: Collapsed) -> Tree:
    review = approximation.review
    tree = {
        "converged": bool(approximation.converged),
        "error": review.error and [*review.error],
        "num_lost": review.findings.num_lost,
        "faults": [[*fault] for fault in review.findings.faults],
        "vanished": review.vanished,
        "edges": review.edges,
    }
    if isinstance(approximation, MarginalPosterior):
        q = approximation.q
        return tree | {"mean": q.mean, "root": q.root, "skews": q.skews, **_shear_tree(q.coordinates.shear)}
    return tree


def _shear_tree(shear: Shear | None) -> Tree:
    shift = shear and shear.shift
    return {
        "shear": to_numpy((shear.among, shear.matrix)) if shear else None,
        "shift": (list(shift.sites), *to_numpy((shift.moved, shift.matrix))) if shift else None,
    }


def _solution_tree(solution: Solution) -> Tree:
    derivation = solution.derivation
    state = solution.state
    earlier = solution.earlier_rows
    factors = zip(derivation.problem.blocks, state.factors, strict=True)
    return {
        "variational": sorted(derivation.variational),
        "distrusted": sorted(derivation.distrusted),
        "layouts": _layouts_tree(derivation),
        "values": state.values,
        "factors": {block.sites[0]: jax.tree.leaves(factor) for block, factor in factors},
        "free": state.free,
        **_shear_tree(derivation.problem.numerical.coordinates.shear),
        "statistics": _statistics_tree(solution.statistics),
        "memory": (_statistics_tree(earlier.statistics), float(earlier.constant)) if earlier else None,
        "modeless": solution.modeless,
        "vanished": solution.vanished,
        "doubts": list(solution.doubts),
        "at_jumps": list(solution.at_jumps),
        "converged": bool(solution.converged),
    }


def _layouts_tree(derivation: Derivation) -> list[Any]:
    """Return the strata and the centres of each term that is summed over the rows, table by table."""
    layouts = []
    for table in derivation.tables:
        layouts.append([(list(term.strata.values()), list(term.centres.values())) for term in table.reduced])
    return layouts


def _statistics_tree(statistics: bound.Statistics) -> list[Any]:
    return [to_numpy((sums.count, sums.features, origin)) for sums, origin in zip(*statistics, strict=True)]


def _for_arviz(outcome: Outcome, program: Program) -> dict[str, Any]:
    """Return the groups that let ArviZ open the file by itself. `load` does not use them."""
    approximation = outcome.approximation
    groups: export.Groups = {"history": {"objective": (("step",), approximation.history)}}
    chains = approximation.chains if isinstance(approximation, Sampled) else None
    num_scalars = sum(value.size for value in approximation.params.values())
    count = np.clip(_MAX_POSTERIOR_CELLS // num_scalars, 1, _MAX_POSTERIOR_DRAWS)
    count = min(count, approximation.num_distinct_draws or count)
    with contextlib.suppress(FitError):
        draws = chains.draws if chains else approximation.quick_sample(int(count))
        groups["posterior"] = export.of_sites(program, draws, chains.num_chains if chains else 1)
    if chains:
        groups["sample_stats"] = {name: (("chain", "draw"), each) for name, each in chains.diagnostics.items()}
    datasets = {name: export.dataset(program, each, {"method": outcome.method}) for name, each in groups.items()}
    return without_slashes(datasets)
