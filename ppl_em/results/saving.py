"""A fit as a tree of arrays, and back. Loading reads the model again, and checks that it is the one that was fitted."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import numpy as np

from ppl_em.backend import to_numpy
from ppl_em.derive.derivation import Derivation, derive, laid_out_like
from ppl_em.derive.terms import Sums
from ppl_em.errors import DataError, FitError, UnsupportedModel, quoted
from ppl_em.estep.e_step import Memory
from ppl_em.estep.operations import HARD, SOFT
from ppl_em.graph.derivatives import Derivatives
from ppl_em.inputs import conversion
from ppl_em.inputs.arguments import Call, Integration
from ppl_em.models._notes import Notes
from ppl_em.mstep import bound
from ppl_em.posterior.approximations import Approximation, Mode, Point, Prototypes, Sampled, Solved
from ppl_em.posterior.arviz_statistics import without_slashes
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.variational import Variational
from ppl_em.program import kept_priors
from ppl_em.program.density import site_log_densities
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.reading.reader import read
from ppl_em.results import archive, export, migration
from ppl_em.results.outcome import Outcome
from ppl_em.rows.dask_rows import DaskRows
from ppl_em.sampling.importance import Weighted
from ppl_em.sampling.refinement import Refined, Reweighted, Weighing
from ppl_em.search.prototypes import Choice
from ppl_em.search.solving import Solution
from ppl_em.starts.records import Settings, Start

Path = str | os.PathLike[str]
Tree = dict[str, Any]
Storing = Callable[[str, Any], tuple[Any, str | None]]

_MAX_POSTERIOR_CELLS = 2**20


def save(outcome: Outcome, path: Path) -> None:
    archive.write(path, _whole_tree(outcome, _stored), _for_arviz(outcome, outcome.approximation.program))


def pickled(outcome: Outcome) -> bytes:
    """Unlike a file, it holds the model, arguments of any type, and the graphs of Dask data."""
    program = outcome.approximation.program
    tree = _whole_tree(outcome, lambda _, value: (np.asarray(value) if isinstance(value, np.ndarray) else value, None))
    tree["program"]["lazy"] = [table.rows.lazy for table in program.tables if isinstance(table.rows, DaskRows)]
    return cloudpickle.dumps((tree, program.call.model, archive.FORMAT))


def unpickled(data: bytes) -> Outcome:
    tree, model, version = cloudpickle.loads(data)
    return _opened(tree, model, version, "The pickled fit")


def _whole_tree(outcome: Outcome, stored: Storing) -> Tree:
    tree = {"method": outcome.method, "converged": outcome.converged, "seconds": outcome.seconds}
    tree["approximation"] = _tree_of(outcome.approximation)
    return tree | {"program": _program_tree(outcome.approximation, stored)}


def load(path: Path, model: Callable[..., Any]) -> Outcome:
    version, tree = archive.read(path)
    return _opened(tree, model, version, f"The fit in {str(path)!r}")


def _opened(tree: Tree, model: Callable[..., Any], version: int, subject: str) -> Outcome:
    try:
        approximation = _from(tree["approximation"], _program_from(tree["program"], model, version), version)
        return Outcome(tree["method"], approximation, tree["converged"], tree["seconds"])
    except _Differs as difference:
        raise UnsupportedModel(
            f"{subject} is of another model: {difference}. Pass the function that was fitted, with"
            " whatever it closes over as it was."
        ) from None


class _Differs(Exception):
    pass


def _program_tree(approximation: Approximation, stored: Storing) -> Tree:
    program, call = approximation.program, approximation.program.call
    arguments = [*zip(call.positional_names, call.args, strict=True), *call.kwargs.items()]
    tree: Tree = {
        "arguments": [(name, *stored(name, value)) for name, value in arguments],
        "num_positional": len(call.args),
        "columns": call.columns,
        "indexes": call.indexes,
        "notes": dataclasses.asdict(call.notes),
        "responses": sorted(call.responses),
        "integration": (sorted(call.integration.sites), sorted(call.integration.named), call.integration.fineness),
        "incomplete": sorted(call.incomplete),
        "with_priors": [piece.site for piece in program.priors],
        "changes": [],
        "derivatives": int(program.derivatives),
        "wholes": list(map(_counts, program.tables)),
        "point": approximation.params,
        "densities": site_log_densities(program, approximation.params),
    }
    if not approximation.holds_all_rows or any(tree["wholes"]):
        try:
            tree["changes"] = kept_priors.changes(_read(tree, call.model), program)
            _program_from(tree, call.model)
        except _Differs as difference:
            raise UnsupportedModel(
                f"This fit cannot be saved, as its priors cannot be rebuilt without all its rows:"
                f" {difference}. Compute the priors' constants outside the model."
            ) from None
    return tree


def _counts(table: Table) -> tuple[int, int, float, int] | None:
    """What is kept of Dask rows, beside their sample."""
    rows = table.rows
    return (rows.count, rows.num_random, rows.frequency, table.num_missing) if isinstance(rows, DaskRows) else None


def _stored(name: str, value: Any) -> tuple[Any, str | None]:
    """An argument, and its library if it is a frame that the model takes as it is."""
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


def _read(tree: Tree, model: Callable[..., Any]) -> Program:
    stored = tree["arguments"]
    values = [(name, conversion.from_columns(each, library) if library else each) for name, each, library in stored]
    count, point = tree["num_positional"], tree["point"]
    call = Call(model, tuple(value for _, value in values[:count]), dict(values[count:]), convert=False)
    call.name_columns(tree["columns"])
    call.incomplete, call.responses = set(tree["incomplete"]), set(tree.get("responses", ()))
    call.indexes, call.notes = tree.get("indexes", {}), Notes(**tree.get("notes", {"first_priors": True}))
    integrated, named, fineness = tree.get("integration", ((), (), 0))
    call.integration = Integration(frozenset(integrated), frozenset(named), fineness)
    try:
        program = read(call, check_priors=False).with_priors_of(tree["with_priors"])
    except (TypeError, DataError, UnsupportedModel) as error:
        raise _Differs(f"it has the sites {quoted(list(point))}, and this one fails on its data ({error})") from None
    shapes = {name: site.value.shape for name, site in program.unknowns.items()}
    if wrong := [n for n in {**point, **shapes} if shapes.get(n) != (point[n].shape if n in point else None)]:
        raise _Differs(f"the sites {quoted(wrong)} are not in both, or have other shapes")
    tables, lazy = list(program.tables), iter(tree.get("lazy", ()))
    for index, (table, counts) in enumerate(zip(program.tables, tree.get("wholes", ()), strict=False)):
        if counts:
            size, num_random, frequency, num_missing = counts
            rows = DaskRows(table.columns, table.weights, table.cells, size, num_random, frequency, next(lazy, None))
            tables[index] = dataclasses.replace(table, rows=rows, num_missing=num_missing)
    return dataclasses.replace(program, tables=tuple(tables))


def _program_from(tree: Tree, model: Callable[..., Any], version: int = archive.FORMAT) -> Program:
    program, point = _read(tree, model), tree["point"]
    program = kept_priors.changed(program, tree["changes"]) if tree["changes"] else program
    before, now = tree["densities"], site_log_densities(program, point)
    wrong = [n for n in {**before, **now} if not np.isclose(before.get(n, 0), now.get(n, 0), 1e-7, 1e-6, True)]
    if wrong := migration.unexplained(program, wrong, before) if version == 1 else wrong:
        raise _Differs(f"the sites {quoted(wrong)} have another density")
    return program.differentiated(Derivatives(tree.get("derivatives", Derivatives.AS_IN_JAX)))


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
    if isinstance(approximation, Refined):
        tree |= {"kind": "Refined", "source": _tree_of(approximation.original), "weighing": [*approximation.weighing]}
    if isinstance(approximation, Reweighted):
        return tree | {"weighted": vars(approximation.weighted)}
    if isinstance(approximation, Sampled):
        return tree | vars(approximation.chains)
    return tree | _solution_tree(approximation.solution) if isinstance(approximation, Solved) else tree


def _from(tree: Tree, program: Program, version: int) -> Approximation:
    settings = dict(tree["settings"])
    operation = HARD if settings.pop("hard") else SOFT
    found: Approximation
    found = plain = Point(program, Settings(**settings, operation=operation), tree["history"], tree["num_steps"])
    plain.starts = tuple(Start(*each) for each in tree["starts"])
    if "weighted" in tree:
        found = Reweighted(_from(tree["source"], program, version), Weighted(**tree["weighted"]))
    elif tree["kind"] == "Refined":
        chains = _chains_from(tree)
        found = Refined(_from(tree["source"], program, version), chains, Weighing(*tree["weighing"]))
    elif tree["kind"] == "Sampled":
        found = Sampled(plain, _chains_from(tree))
    elif tree["kind"] == "Prototypes":
        ((site, prototypes),) = tree["params"].items()
        found = Prototypes(program, plain.settings, Choice(site, prototypes, plain.history, True))
    elif tree["kind"] != "Point" and (solution := (_migrated if version == 1 else _solution_from)(tree, plain)):
        found = (Mode if tree["kind"] == "Mode" else Variational)(solution)
    found.params = tree["params"]
    return found


def _chains_from(tree: Tree) -> Chains:
    return Chains(tree["draws"], tree["diagnostics"], tree.get("was_interrupted", False))


def _solution_tree(solution: Solution) -> Tree:
    derivation, state, memory = solution.derivation, solution.state, solution.memory
    factors = zip(derivation.problem.blocks, state.factors, strict=True)
    return {
        "variational": sorted(derivation.variational),
        "distrusted": sorted(derivation.distrusted),
        "layouts": [
            [([*r.strata.values()], [*r.centres.values()]) for r in table.reduced] for table in derivation.tables
        ],
        "values": state.values,
        "factors": {block.sites[0]: jax.tree.leaves(factor) for block, factor in factors},
        "free": state.free,
        "statistics": _statistics_tree(solution.statistics),
        "memory": memory and (_statistics_tree(memory.statistics), float(memory.constant)),
        "modeless": solution.modeless,
        "vanished": solution.vanished,
        "converged": bool(solution.converged),
    }


def _solution_from(tree: Tree, plain: Approximation) -> Solution:
    derivation = derive(plain.program, tree["variational"], tree["distrusted"])
    if tree["memory"]:  # The groups and centres are those that earlier batches set.
        derivation = laid_out_like(derivation, tree["layouts"])
    state = bound.State(tree["values"], _factors_from(tree, derivation), tree["free"])
    statistics, memory = _statistics_from(tree["statistics"]), tree["memory"]
    memory = memory and Memory(_statistics_from(memory[0]), memory[1])
    outcome = plain.history, plain.num_steps, tree["converged"], tree["modeless"]
    return Solution(
        derivation, plain.settings, state, statistics, *outcome, memory, plain.starts, vanished=tree.get("vanished", {})
    )


def _migrated(tree: Tree, plain: Approximation) -> Solution | None:
    with contextlib.suppress(_Differs):
        if migration.still_holds(solution := _solution_from(tree, plain)):
            return solution
    has_rows = not (tree["memory"] or any(map(_counts, plain.program.tables)))
    return migration.solved_again(plain, tree["params"], tree["variational"], has_rows)


def _factors_from(tree: Tree, derivation: Derivation) -> tuple[Any, ...]:
    problem = derivation.problem
    blank = bound.point_mass(problem, derivation.point, np.zeros(problem.numerical.coordinates.size))
    factors = zip(problem.blocks, blank.factors, strict=True)
    shapes = {block.sites[0]: [*map(np.shape, jax.tree.leaves(factor))] for block, factor in factors}
    saved = {site: [*map(np.shape, each)] for site, each in tree["factors"].items()}
    if shapes != saved or len(blank.free) != len(tree["free"]):
        raise _Differs(f"it gives the sites {quoted(list(derivation.updates))} other kinds of update")
    stored = [leaf for block in problem.blocks for leaf in tree["factors"][block.sites[0]]]
    return jax.tree.unflatten(jax.tree.structure(blank.factors), stored)


def _statistics_tree(statistics: bound.Statistics) -> list[Any]:
    return [to_numpy((sums.count, sums.features, origin)) for sums, origin in zip(*statistics, strict=True)]


def _statistics_from(terms: list[Any]) -> bound.Statistics:
    return bound.Statistics(tuple(Sums(*term[:2]) for term in terms), tuple(term[2] for term in terms))


def _for_arviz(outcome: Outcome, program: Program) -> dict[str, Any]:
    """Draws, so that ArviZ can open the file by itself. `load` does not use them."""
    approximation = outcome.approximation
    groups: export.Groups = {"history": {"objective": (("step",), approximation.history)}}
    chains = approximation.chains if isinstance(approximation, Sampled) else None
    count = np.clip(_MAX_POSTERIOR_CELLS // sum(value.size for value in approximation.params.values()), 1, 1000)
    with contextlib.suppress(FitError):
        draws = chains.draws if chains else approximation.quick_sample(int(count))
        groups["posterior"] = export.of_sites(program, draws, chains.num_chains if chains else 1)
    if chains:
        groups["sample_stats"] = {name: (("chain", "draw"), each) for name, each in chains.diagnostics.items()}
    datasets = {name: export.dataset(program, each, {"method": outcome.method}) for name, each in groups.items()}
    return without_slashes(datasets)
