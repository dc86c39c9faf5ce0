"""A saved tree as a fit again. The model is read anew, and checked to be the one that was fitted."""

import contextlib
import dataclasses
import io
import pickle
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from ppl_em.checks.identification import Findings
from ppl_em.checks.witness import Witness
from ppl_em.errors import DataError, Fault, UnsupportedModel, quoted
from ppl_em.fitting.blends.factors import Factor
from ppl_em.fitting.prototypes import Choice
from ppl_em.fitting.records import Settings, Start
from ppl_em.fitting.solving import Solution
from ppl_em.graph.derivatives import Derivatives
from ppl_em.models._notes import Notes
from ppl_em.posterior.approximations import Approximation, Prototypes, Sampled
from ppl_em.posterior.blends.fitted import Blended, Estimate
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.collapsed.bound import SkewedGaussian
from ppl_em.posterior.collapsed.mode import Collapsed, LaplaceError, MarginalMode, Review
from ppl_em.posterior.collapsed.sampling import Peak
from ppl_em.posterior.collapsed.variational import MarginalPosterior
from ppl_em.posterior.collapsed.with_effects import WithEffects
from ppl_em.posterior.importance import Weighted
from ppl_em.posterior.outcome import Outcome
from ppl_em.posterior.refinement import ImportanceSummary, Refined, Reweighted
from ppl_em.posterior.solved import Mode
from ppl_em.posterior.variational import Variational
from ppl_em.program import kept_priors
from ppl_em.program.blending import blending_of
from ppl_em.program.coordinates import Coordinates, Shear, Shift
from ppl_em.program.density import site_log_densities
from ppl_em.program.program import Program
from ppl_em.reading.reader import read
from ppl_em.resampling.bootstrap import Bootstrapped
from ppl_em.rows.elsewhere import Rest, with_rest
from ppl_em.saving import archive, migration, release
from ppl_em.tracing import conversion
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.integration import Integration, Rule
from ppl_em.tracing.whole_matrix import WholeMatrix
from ppl_em.updates import bound
from ppl_em.updates.derivation import Derivation, derive, laid_out_like, with_shear
from ppl_em.updates.e_step import UnvisitedRows
from ppl_em.updates.operations import HARD, SOFT
from ppl_em.updates.terms import Sums

Tree = dict[str, Any]


class _Unpickler(pickle.Unpickler):
    """Also reads format 4, whose lazy rows name functions of `ppl_em.tracing` under `ppl_em.inputs`."""

    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(module.replace("ppl_em.inputs.", "ppl_em.tracing."), name)


class Saved(NamedTuple):
    """A fit's tree, the function that is said to be its model, and the number of the tree's format."""

    tree: Tree
    model: Callable[..., Any]
    version: int = archive.FORMAT

    @property
    def is_of_this_release(self) -> bool:
        return self.tree.get("release") == release.fingerprint()

    def pickled(self) -> bytes:
        return cloudpickle.dumps(tuple(self))

    @classmethod
    def unpickled(cls, data: bytes) -> "Saved":
        return cls(*_Unpickler(io.BytesIO(data)).load())


class Differs(Exception):
    """The model, as it is read now, is not the saved one. `sites` are any whose own density is known to differ."""

    def __init__(self, how: str, sites: Collection[str] = ()) -> None:
        super().__init__(how)
        self.sites = sites


def outcome_of(saved: Saved) -> Outcome:
    """Rebuild the outcome that was saved. Raises `Differs` unless the model is read as it was."""
    tree = saved.tree
    if saved.is_of_this_release:
        program = program_of(tree["program"], saved.model)
        approximation = _approximation_from(tree["approximation"], program, saved)
    else:
        approximation = _of_another_release(saved)
    return Outcome(tree["method"], approximation, tree["converged"], tree["seconds"], tree.get("groups"))


def _of_another_release(saved: Saved) -> Approximation:
    """Rebuild a fit and ask the witness again, as its release may have taken a model that this one refuses."""
    tree = saved.tree["approximation"]
    params = saved.tree["program"]["point"]
    try:
        program = program_of(saved.tree["program"], saved.model, saved.version)
        if not program.is_scored_at_params:  # Such a program has no rows to compare, and its fingerprint has matched.
            witness = Witness(program, with_priors=not saved.tree["program"]["changes"])
            witness.confirm(params, is_result=tree["kind"] == "Mode")
        approximation = _approximation_from(tree, program, saved)
    except (Differs, MemoryError):
        raise
    except Exception as error:  # What another release wrote can fail this one's code in any way.
        raise _failure(params, error) from None
    migration.warn_of_another_objective(approximation)
    return approximation


def _failure(params: Collection[str], error: Exception) -> Differs:
    return Differs(f"it has the sites {quoted(list(params))}, and this one fails on its data ({error})")


def call_of(tree: Tree, model: Callable[..., Any]) -> Call:
    """The model with the arguments in a program's tree, and with all that its first reading settled."""
    arguments = []
    for name, stored, library in tree["arguments"]:
        value = conversion.from_columns(stored, library) if library else stored
        arguments.append((name, value))
    num_positional = tree["num_positional"]
    args = tuple(value for _, value in arguments[:num_positional])
    kwargs = dict(arguments[num_positional:])
    call = Call(model, args, kwargs, convert=False)
    call.name_columns(tree["columns"])
    call.incomplete = set(tree["incomplete"])
    call.responses = set(tree.get("responses", ()))
    call.indexes = tree.get("indexes", {})
    call.notes = Notes(**tree.get("notes", {"first_priors": True}))
    call.integration = _integration_from(tree)
    return call.of_an_excerpt(WholeMatrix(**tree["whole"])) if tree.get("whole") else call


def _integration_from(tree: Tree) -> Integration:
    """Before format 6, sites were integrated out only unit by unit. Before format 8, none were blends."""
    integrated, named, rule_number = tree.get("integration", ((), (), 0))
    return Integration(
        sites=frozenset(integrated),
        named=frozenset(named),
        rule=Rule.numbered(rule_number),
        ranges=tree.get("ranges", {}),
        is_joint=tree.get("is_joint", False) if integrated else None,
        blends=tree.get("blends", ""),
    )


def read_again(tree: Tree, model: Callable[..., Any]) -> Program:
    """The program on the saved arguments, with the priors that those make. It must have the saved sites."""
    call = call_of(tree, model)
    point = tree["point"]
    try:
        program = read(call, check_priors=False).with_priors_of(tree["with_priors"])
    except (TypeError, DataError, UnsupportedModel) as error:
        raise _failure(point, error) from None
    shapes = {name: site.value.shape for name, site in program.unknowns.items()}
    saved_shapes = {name: value.shape for name, value in point.items()}
    wrong = [name for name in saved_shapes | shapes if shapes.get(name) != saved_shapes.get(name)]
    if wrong:
        raise Differs(f"the sites {quoted(wrong)} are not in both, or have other shapes")
    return _with_rows_elsewhere(program, tree)


def _with_rows_elsewhere(program: Program, tree: Tree) -> Program:
    """Give back to each table what was saved of its rows that are not in memory."""
    tables = list(program.tables)
    lazy = iter(tree.get("lazy", ()))  # Only a pickle holds the lazy rows themselves.
    for index, (table, counts) in enumerate(zip(program.tables, tree.get("wholes", ()), strict=False)):
        if counts:
            size, num_random, frequency, num_missing = counts
            rows = with_rest(table.rows, Rest(size, num_random, frequency, next(lazy, None)))
            tables[index] = dataclasses.replace(table, rows=rows, num_missing=num_missing)
    return dataclasses.replace(program, tables=tuple(tables))


def program_of(tree: Tree, model: Callable[..., Any], version: int = archive.FORMAT) -> Program:
    """The program with the priors that were fitted. Each site must have the saved density."""
    fresh = read_again(tree, model)
    changes = tree["changes"]
    program = kept_priors.changed(fresh, changes) if changes else fresh
    before = tree["densities"]
    now = site_log_densities(program, tree["point"])
    wrong = [
        name
        for name in {**before, **now}
        if not np.isclose(before.get(name, 0), now.get(name, 0), rtol=1e-7, atol=1e-6, equal_nan=True)
    ]
    if version == 1:
        wrong = migration.unexplained(program, wrong, before)
    if wrong:
        # If a saved change to a prior could not be applied, the difference may lie in the reader and not in the model.
        are_priors_rebuilt = not changes or len(kept_priors.changes(fresh, program)) == len(changes)
        raise Differs(f"the sites {quoted(wrong)} have another density", wrong if are_priors_rebuilt else ())
    return program.differentiated(Derivatives(tree.get("derivatives", Derivatives.AS_IN_JAX)))


def _approximation_from(tree: Tree, program: Program, saved: Saved) -> Approximation:
    """Rebuild an approximation of the kind that its tree names, or one with only its params if that cannot be done."""
    options = dict(tree["settings"])
    operation = HARD if options.pop("hard") else SOFT
    settings = Settings(**options, operation=operation)
    # This holds what every kind shares, and is the result if the posterior cannot be carried over.
    plain = migration.WithoutPosterior(program, settings, tree["history"], tree["num_steps"])
    plain.starts = tuple(Start(*each) for each in tree["starts"])
    found: Approximation = plain
    if "weighted" in tree:
        source = _approximation_from(tree["source"], program, saved)
        found = Reweighted(source, Weighted(**tree["weighted"]))
    elif tree["kind"] == "Refined":
        chains = _chains_from(tree)
        source = _approximation_from(tree["source"], program, saved)
        found = Refined(source, chains, ImportanceSummary(*tree["weighing"]))
    elif tree["kind"] == "Bootstrapped":
        source = _approximation_from(tree["source"], program, saved)
        found = Bootstrapped(source, tree["refits"], tree["is_parametric"], tree["num_failed"])
    elif tree["kind"] == "Sampled":
        found = Sampled(plain, _chains_from(tree))
    elif tree["kind"] == "Prototypes":
        ((site, prototypes),) = tree["params"].items()
        found = Prototypes(program, plain.settings, Choice(site, prototypes, plain.history, True))
    elif tree["kind"] == "Peak":
        found = Peak(program, settings, plain.history, plain.num_steps)
        found.starts = plain.starts
    elif tree["kind"] == "Blended":
        found = _blended_from(tree, plain)
    elif tree["kind"] == "WithEffects":
        reading = read(program.call.integrating(_integration_from(tree)), check_priors=False)
        found = WithEffects(program, _approximation_from(tree["inner"], reading, saved))
    elif tree["kind"] in ("MarginalMode", "MarginalPosterior"):
        found = _collapsed_from(tree, plain)
    elif tree["kind"] in ("Mode", "Variational"):
        solution = _solution_from(tree, plain) if saved.is_of_this_release else _migrated(tree, plain, saved.version)
        if solution:
            found = Mode(solution) if tree["kind"] == "Mode" else Variational(solution)
    found.params = tree["params"]
    return found


def _chains_from(tree: Tree) -> Chains:
    return Chains(tree["draws"], tree["diagnostics"], tree.get("was_interrupted", False))


def _blended_from(tree: Tree, plain: Approximation) -> Blended:
    if blending_of(plain.program) is None:
        raise Differs(f"it does not give {quoted(plain.program.observed)} a sum of products")
    stored = tree["estimate"]
    factors = {name: Factor(*each) for name, each in stored["factors"].items()}
    estimate = Estimate(**stored | {"factors": factors, "topic_prior": Factor(*stored["topic_prior"])})
    found = Blended(plain.program, plain.settings, plain.history, plain.num_steps, estimate)
    found.starts = plain.starts
    found.converged = tree["converged"]
    return found


def _collapsed_from(tree: Tree, plain: Approximation) -> Collapsed:
    findings = Findings(tree["num_lost"], tuple(Fault(*each) for each in tree["faults"]))
    error = LaplaceError(*tree["error"]) if tree["error"] else None
    common = plain.program, plain.settings, plain.history, Review(error, findings, tree["vanished"], tree["edges"])
    found: Collapsed = MarginalMode(*common)
    if tree["kind"] == "MarginalPosterior":
        coordinates = dataclasses.replace(Coordinates.of(plain.program.unknowns.values()), shear=_shear_from(tree))
        skews = tree.get("skews", np.zeros(tree["root"].shape[1]))
        found = MarginalPosterior(*common, SkewedGaussian(coordinates, tree["mean"], tree["root"], skews))
    found.starts = plain.starts
    found.converged = tree["converged"]
    return found


def _shear_from(tree: Tree) -> Shear | None:
    if not tree.get("shear"):
        return None
    among, matrix = tree["shear"]
    if not tree.get("shift"):
        return Shear.of(among, matrix)
    sites, moved, multiples = tree["shift"]
    return Shear.of(among, matrix, Shift(tuple(sites), moved, multiples))


def _solution_from(tree: Tree, plain: Approximation) -> Solution:
    derivation = derive(plain.program, tree["variational"], tree["distrusted"])
    if tree["memory"]:  # The groups and centres are those that earlier batches set.
        derivation = laid_out_like(derivation, tree["layouts"])
    if shear := _shear_from(tree):
        derivation = with_shear(derivation, shear)
    state = bound.State(tree["values"], _factors_from(tree, derivation), tree["free"])
    statistics = _statistics_from(tree["statistics"])
    earlier_rows = None
    if tree["memory"]:
        earlier, constant = tree["memory"]
        earlier_rows = UnvisitedRows(_statistics_from(earlier), constant)
    return Solution(
        derivation=derivation,
        settings=plain.settings,
        state=state,
        statistics=statistics,
        history=plain.history,
        num_steps=plain.num_steps,
        converged=tree["converged"],
        modeless=tree["modeless"],
        earlier_rows=earlier_rows,
        starts=plain.starts,
        at_jumps=tree.get("at_jumps", ()),
        doubts=tuple(tree.get("doubts", ())),
        vanished=tree.get("vanished", {}),
    )


def _migrated(tree: Tree, plain: Approximation, version: int) -> Solution | None:
    """The saved solution if it still fits the model's updates, or else one that is found again from its params."""
    with contextlib.suppress(Differs, ValueError):  # Layouts of other lengths cannot be paired with this release's.
        solution = _solution_from(tree, plain)
        if migration.still_holds(solution, version):
            return solution
    has_rows = not tree["memory"] and plain.program.is_in_memory
    return migration.solved_again(plain, tree["params"], tree["variational"], has_rows)


def _factors_from(tree: Tree, derivation: Derivation) -> tuple[Any, ...]:
    """Return each block's saved factor. Raise `Differs` unless they have the shapes that the derivation needs."""
    problem = derivation.problem
    blank = bound.point_mass(problem, derivation.point, np.zeros(problem.numerical.coordinates.size))
    factors = zip(problem.blocks, blank.factors, strict=True)
    shapes = {block.sites[0]: [*map(np.shape, jax.tree.leaves(factor))] for block, factor in factors}
    saved = {site: [*map(np.shape, each)] for site, each in tree["factors"].items()}
    if shapes != saved or len(blank.free) != len(tree["free"]):
        raise Differs(f"it gives the sites {quoted(list(derivation.updates))} other kinds of update")
    stored = [leaf for block in problem.blocks for leaf in tree["factors"][block.sites[0]]]
    return jax.tree.unflatten(jax.tree.structure(blank.factors), stored)


def _statistics_from(terms: list[Any]) -> bound.Statistics:
    sums = tuple(Sums(count, features) for count, features, _ in terms)
    origins = tuple(origin for _, _, origin in terms)
    return bound.Statistics(sums, origins)
