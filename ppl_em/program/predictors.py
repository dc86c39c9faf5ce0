"""Find a model's predictors: the last values that are algebraic in a covariate, before a link takes them."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ppl_em.graph.degrees import COMPARISONS, before_kinks, is_algebraic
from ppl_em.graph.nodes import Node, ancestry, fold, rewritten, sources_of
from ppl_em.graph.recording import apply
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.rows.subsets import extremes
from ppl_em.tracing.argument_checks import check_magnitudes, is_huge
from ppl_em.tracing.supports import is_real

_PRODUCTS = ("mul", "div", "dot_general")
_INSPECTED_ROWS = 2048  # These are enough for a mean and a spread, so that large data cost no more than small.
ORDINARY_FACTOR = 10.0  # An ordinary covariate's largest value is within this factor of 1.
_ORDINARY_DEVIATIONS = 5.0  # An ordinary covariate's mean is within this many standard deviations of 0.


class Predictors(NamedTuple):
    """The predictors in one row of a plain table, or in the priors if `table` is None."""

    nodes: list[Node]
    table: Table | None
    anchors: list["Anchor"]


class Anchor(NamedTuple):
    """Sites that are in a covariate's own units, as `t0` is in `t - t0` and `K` is in `K + x`.

    Attributes:
        sites: Their names.
        gap: In one row, how far they are from the covariate.
    """

    sites: frozenset[str]
    gap: Node


def predictors_in_odd_units(program: Program) -> list[Predictors]:
    """The predictors of each table and of the priors, unless all of their covariates are ordinary."""
    levels = [level for table in program.tables for level in table.structure.plain_tables]
    outputs = [[piece.log_prob for piece in level.pieces] for level in levels]
    of_priors = [program.sites[piece.site].arguments or {} for piece in program.priors]
    outputs.append([value for arguments in of_priors for _, value in arguments.values()])

    found = []
    for table, nodes in zip([*levels, None], outputs, strict=True):
        covariates = covariates_among(nodes, table, program.unknowns)
        values = values_of(covariates, table)
        if all(map(_is_ordinary, values)):
            continue
        if any(is_huge(each).any() for each in values):
            check_magnitudes(program.call)  # A link may hide the overflow, and the fit would not fail by itself.
        predictors = _last_algebraic(nodes, covariates, table, program.unknowns)
        found.append(Predictors(predictors, table, _anchors(nodes, covariates, table, program)))
    return [each for each in found if each.nodes]


def covariates_among(outputs: list[Node], table: Table | None, unknowns: Collection[str]) -> list[Node]:
    """The columns and the constant arrays of real numbers that multiply an unknown, or a latent."""
    columns = set(table.columns) - set(table.latents) if table else set()
    observed = _observed_columns(table)
    moving = {*unknowns, *(table.latents if table else ())}
    found: dict[Node, None] = {}
    for product in ancestry(outputs, lambda node: not node.sources):
        if product.kind not in _PRODUCTS or product.sources & observed or not product.sources & moving:
            continue
        for factor in product.inputs:
            if not factor.sources and factor.dtype.kind == "f" and np.prod(factor.shape) > 1:
                found[factor] = None
        inputs = ancestry(product.inputs, lambda node: not node.sources)
        found |= {node: None for node in inputs if node.name in columns and node.dtype.kind == "f"}
    return list(found)


def values_of(covariates: list[Node], table: Table | None) -> list[np.ndarray]:
    """Each covariate as (rows, features).

    A long table is sampled. The rows with each column's extremes are added, so that a rare indicator is not missed.
    """
    columns = {each: table.columns[each.name] for each in covariates if table and each.name}
    if table and columns and table.num_rows > _INSPECTED_ROWS:
        random = np.random.default_rng(0).integers(table.num_rows, size=_INSPECTED_ROWS)
        rows = np.unique(np.concatenate([random, *map(extremes, columns.values())]))
        columns = {covariate: column[rows] for covariate, column in columns.items()}
    found = [columns[each] if each in columns else np.atleast_1d(np.squeeze(fold(each))) for each in covariates]
    return [values.reshape(len(values), -1) for values in found]


def _observed_columns(table: Table | None) -> set[str]:
    return set(table.data.values()) if table else set()


def _is_ordinary(values: np.ndarray) -> bool:
    """Whether each column of a covariate is of a size near 1, and is either constant or roughly centred."""
    values = np.where(np.isfinite(values), values, 0.0)
    largest = np.abs(values).max(0)
    has_ordinary_size = (largest == 0) | ((largest >= 1 / ORDINARY_FACTOR) & (largest <= ORDINARY_FACTOR))
    if not has_ordinary_size.all():
        return False
    is_centred = np.abs(values.mean(0)) <= _ORDINARY_DEVIATIONS * values.std(0)
    return bool((is_centred | (np.ptp(values, 0) == 0)).all())


def _anchors(outputs: list[Node], covariates: list[Node], table: Table | None, program: Program) -> list[Anchor]:
    """Each place where a function of the unknowns is added to a covariate, or is compared with one."""
    columns = sources_of(covariates)
    observed = _observed_columns(table)

    def is_covariate(node: Node) -> bool:
        base = node.inputs[0] if node.kind == "pow" else node  # Hill's curve raises it to an unknown power.
        return base in covariates or (bool(base.sources) and base.sources <= columns)

    found = []
    for node in ancestry(outputs, lambda node: not node.sources):
        if node.kind not in {"add", "sub", *COMPARISONS} or node.sources & observed:
            continue
        own, covariate = sorted(node.inputs, key=is_covariate)  # A covariate sorts last.
        sites = own.sources.intersection(program.unknowns) - covariate.sources
        if not (is_covariate(covariate) and sites) or own.sources & columns:
            continue
        is_positive = own.kind == "exp" or not any(is_real(program.sites[name].support) for name in sites)
        if is_positive:  # It cannot cancel the covariate, but it can be as large.
            gap = apply(lambda own, covariate: own - abs(covariate), own, covariate)
        elif node.kind == "add":
            gap = node
        else:
            gap = apply(lambda own, covariate: own - covariate, own, covariate)
        found.append(Anchor(sites, gap))
    return found


def _last_algebraic(
    outputs: list[Node], covariates: list[Node], table: Table | None, unknowns: Collection[str]
) -> list[Node]:
    """Working back from the outputs, the first nodes that are algebraic in the covariates and use no response.

    The input of a kink, such as `abs`, is a predictor too, since the kink may hide it from the result.
    """
    # The graph knows inputs by name, so the constants among the covariates get one during the search.
    named = {
        node: Node(node.shape, node.dtype, name=f"#covariate{index}")
        for index, node in enumerate(covariates)
        if node.name is None
    }
    names = sources_of([named.get(node, node) for node in covariates])
    observed = _observed_columns(table)

    def predictors() -> Iterator[Node]:
        waiting = _with_replacements(outputs, named)
        seen = set()
        while waiting:
            node = waiting.pop()
            if node in seen or node.sources.isdisjoint(names) or node.sources.isdisjoint(unknowns):
                continue
            seen.add(node)
            if node.dtype == np.float64 and node.sources.isdisjoint(observed) and is_algebraic(node, names):
                yield node
                waiting += before_kinks(node, names)
            else:
                waiting += node.inputs

    constants = {stand_in: node for node, stand_in in named.items()}
    return _with_replacements(list(predictors()), constants)


def _with_replacements(outputs: list[Node], replacements: dict[Node, Node]) -> list[Node]:
    """The same computation with some nodes replaced. It does not look inside constants."""
    return rewritten(outputs, lambda old, new: replacements.get(old, new), lambda node: not node.sources)
