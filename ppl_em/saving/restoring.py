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

from ppl_em.checks.witness import Witness
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.fitting.prototypes import Choice
from ppl_em.fitting.records import Settings, Start
from ppl_em.fitting.solving import Solution
from ppl_em.graph.derivatives import Derivatives
from ppl_em.models._notes import Notes
from ppl_em.posterior.approximations import Approximation, Mode, Prototypes, Sampled
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.importance import Weighted
from ppl_em.posterior.outcome import Outcome
from ppl_em.posterior.refinement import Refined, Reweighted, Weighing
from ppl_em.posterior.variational import Variational
from ppl_em.program import kept_priors
from ppl_em.program.coordinates import Shear
from ppl_em.program.density import site_log_densities
from ppl_em.program.program import Program
from ppl_em.reading.reader import read
from ppl_em.rows.elsewhere import Rest, with_rest
from ppl_em.saving import archive, migration, release
from ppl_em.tracing import conversion
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.integration import Integration, Rule
from ppl_em.updates import bound
from ppl_em.updates.derivation import Derivation, derive, laid_out_like, with_shear
from ppl_em.updates.e_step import Memory
from ppl_em.updates.operations import HARD, SOFT
from ppl_em.updates.terms import Sums

Tree = dict[str, Any]


class _Unpickler(pickle.Unpickler):
    """The lazy rows in a pickle of format 4 name functions in a folder that is now part of `tracing`."""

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
    """Raises `Differs` unless the model is read as it was."""
    tree = saved.tree
    if saved.is_of_this_release:
        approximation = _from(tree["approximation"], program_of(tree["program"], saved.model), saved)
    else:
        approximation = _of_another_release(saved)
    return Outcome(tree["method"], approximation, tree["converged"], tree["seconds"], tree.get("groups"))


def _of_another_release(saved: Saved) -> Approximation:
    """That release may have taken a model that this one refuses, so the witness is asked again."""
    tree, params = saved.tree["approximation"], saved.tree["program"]["point"]
    try:
        program = program_of(saved.tree["program"], saved.model, saved.version)
        witness = Witness(program, with_priors=not saved.tree["program"]["changes"])
        witness.confirm(params, is_result=tree["kind"] == "Mode")
        approximation = _from(tree, program, saved)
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
    stored = tree["arguments"]
    values = [(name, conversion.from_columns(each, library) if library else each) for name, each, library in stored]
    count = tree["num_positional"]
    call = Call(model, tuple(value for _, value in values[:count]), dict(values[count:]), convert=False)
    call.name_columns(tree["columns"])
    call.incomplete, call.responses = set(tree["incomplete"]), set(tree.get("responses", ()))
    call.indexes, call.notes = tree.get("indexes", {}), Notes(**tree.get("notes", {"first_priors": True}))
    integrated, named, number = tree.get("integration", ((), (), 0))
    rule, ranges = Rule.numbered(number), tree.get("ranges", {})
    call.integration = Integration(frozenset(integrated), frozenset(named), rule, ranges=ranges)
    return call


def read_again(tree: Tree, model: Callable[..., Any]) -> Program:
    """The program on the saved arguments, with the priors that those make. It must have the saved sites."""
    call, point = call_of(tree, model), tree["point"]
    try:
        program = read(call, check_priors=False).with_priors_of(tree["with_priors"])
    except (TypeError, DataError, UnsupportedModel) as error:
        raise _failure(point, error) from None
    shapes = {name: site.value.shape for name, site in program.unknowns.items()}
    if wrong := [n for n in {**point, **shapes} if shapes.get(n) != (point[n].shape if n in point else None)]:
        raise Differs(f"the sites {quoted(wrong)} are not in both, or have other shapes")
    tables, lazy = list(program.tables), iter(tree.get("lazy", ()))
    for index, (table, counts) in enumerate(zip(program.tables, tree.get("wholes", ()), strict=False)):
        if counts:
            size, num_random, frequency, num_missing = counts
            rows = with_rest(table.rows, Rest(size, num_random, frequency, next(lazy, None)))
            tables[index] = dataclasses.replace(table, rows=rows, num_missing=num_missing)
    return dataclasses.replace(program, tables=tuple(tables))


def program_of(tree: Tree, model: Callable[..., Any], version: int = archive.FORMAT) -> Program:
    """The program with the priors that were fitted. Each site must have the saved density."""
    fresh, point, changes = read_again(tree, model), tree["point"], tree["changes"]
    program = kept_priors.changed(fresh, changes) if changes else fresh
    before, now = tree["densities"], site_log_densities(program, point)
    wrong = [n for n in {**before, **now} if not np.isclose(before.get(n, 0), now.get(n, 0), 1e-7, 1e-6, True)]
    if version == 1:
        wrong = migration.unexplained(program, wrong, before)
    if wrong:
        # Where a change has not found its constant, the difference may lie in the reader and not in the model.
        are_priors_rebuilt = not changes or len(kept_priors.changes(fresh, program)) == len(changes)
        raise Differs(f"the sites {quoted(wrong)} have another density", wrong if are_priors_rebuilt else ())
    return program.differentiated(Derivatives(tree.get("derivatives", Derivatives.AS_IN_JAX)))


def _from(tree: Tree, program: Program, saved: Saved) -> Approximation:
    settings = dict(tree["settings"])
    operation = HARD if settings.pop("hard") else SOFT
    found: Approximation
    plain = migration.WithoutPosterior(
        program, Settings(**settings, operation=operation), tree["history"], tree["num_steps"]
    )
    found = plain
    plain.starts = tuple(Start(*each) for each in tree["starts"])
    if "weighted" in tree:
        found = Reweighted(_from(tree["source"], program, saved), Weighted(**tree["weighted"]))
    elif tree["kind"] == "Refined":
        chains = _chains_from(tree)
        found = Refined(_from(tree["source"], program, saved), chains, Weighing(*tree["weighing"]))
    elif tree["kind"] == "Sampled":
        found = Sampled(plain, _chains_from(tree))
    elif tree["kind"] == "Prototypes":
        ((site, prototypes),) = tree["params"].items()
        found = Prototypes(program, plain.settings, Choice(site, prototypes, plain.history, True))
    elif tree["kind"] in ("Mode", "Variational"):
        solution = _solution_from(tree, plain) if saved.is_of_this_release else _migrated(tree, plain, saved.version)
        if solution:
            found = (Mode if tree["kind"] == "Mode" else Variational)(solution)
    found.params = tree["params"]
    return found


def _chains_from(tree: Tree) -> Chains:
    return Chains(tree["draws"], tree["diagnostics"], tree.get("was_interrupted", False))


def _solution_from(tree: Tree, plain: Approximation) -> Solution:
    derivation = derive(plain.program, tree["variational"], tree["distrusted"])
    if tree["memory"]:  # The groups and centres are those that earlier batches set.
        derivation = laid_out_like(derivation, tree["layouts"])
    if shear := tree.get("shear"):
        derivation = with_shear(derivation, Shear.of(*shear))
    state = bound.State(tree["values"], _factors_from(tree, derivation), tree["free"])
    statistics, memory = _statistics_from(tree["statistics"]), tree["memory"]
    memory = memory and Memory(_statistics_from(memory[0]), memory[1])
    outcome = plain.history, plain.num_steps, tree["converged"], tree["modeless"]
    return Solution(
        derivation, plain.settings, state, statistics, *outcome, memory, plain.starts, vanished=tree.get("vanished", {})
    )


def _migrated(tree: Tree, plain: Approximation, version: int) -> Solution | None:
    """The saved solution if it still fits the model's updates, or else one that is found again from its params."""
    with contextlib.suppress(Differs, ValueError):  # Layouts of other lengths cannot be paired with today's.
        if migration.still_holds(solution := _solution_from(tree, plain), version):
            return solution
    has_rows = not tree["memory"] and plain.program.is_in_memory
    return migration.solved_again(plain, tree["params"], tree["variational"], has_rows)


def _factors_from(tree: Tree, derivation: Derivation) -> tuple[Any, ...]:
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
    return bound.Statistics(tuple(Sums(*term[:2]) for term in terms), tuple(term[2] for term in terms))
