"""Checks of the codes by which a model looks values up.

JAX takes an index past the end as the last, so a group that is coded from 1, or as -1, would silently join another.
"""

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np
from jax.lax import GatherScatterMode

from ppl_em.errors import quoted, warn
from ppl_em.graph.axes import VIEWS
from ppl_em.graph.nodes import Node, ancestry, fold
from ppl_em.graph.slicing import Spec
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.tracing.failures import BadIndex
from ppl_em.tracing.sites import Site

_LAYOUT_ONLY = {*VIEWS, "convert_element_type"}
_REMEDY = (
    "Number groups from 0, by subtracting 1 if they start at 1. Size their plate by the highest code, as in"
    " `group.max() + 1`, and not by the number of distinct codes. A fixed effect has only the levels that were fitted."
)
_NEGATIVE_REMEDY = "pandas codes a missing category as -1: drop or mask those rows, or give them a code of their own."


def check_indices(table: Table, sites: Mapping[str, Site], origins: Mapping[str, tuple[Node, Spec]]) -> None:
    """Refuse an index that is out of range, and warn of a negative one. A masked row may hold anything.

    `origins` are the columns as the model computes them.
    """
    negatives = {}
    for piece in table.pieces:
        site = sites[piece.site]
        is_counted = _counted_rows(table, site)
        if is_counted.any():
            check_fixed_indices(site, piece.log_prob, are_all_used=bool(is_counted.all()))
        for index, operand, length in _lookups(piece.log_prob):
            target = _described(operand)
            holder, furthest = _furthest(table, site, index.name or "", is_counted)
            if length and _reach(furthest) > length:
                raise BadIndex(
                    f"{holder} {furthest}, but site {site.name!r} uses it on {target} that has only {length} entries"
                    f" there. {_REMEDY}"
                )
            for codes in _wrapped([origins[name][0] for name in index.sources & origins.keys()], table.num_rows):
                wrong = (codes < 0).any(1) & is_counted
                if wrong.any():
                    negatives[site.name] = wrong, codes[wrong.argmax()].min(), target
    for name, (wrong, code, target) in negatives.items():
        warn(
            f"Row {wrong.argmax()} has the index {code} ({wrong.sum():,} such rows in all), and site {name!r} uses it"
            f" on {target}, counting from the end. {_NEGATIVE_REMEDY}",
            UserWarning,
        )


def check_fixed_indices(site: Site, log_prob: Node, are_all_used: bool = True) -> None:
    """Refuse a constant index that is out of range, such as a group's region in a prior.

    If the model may discard what it looks up, or some rows may go unused, this only warns.
    """
    for index, operand, length in _lookups(log_prob):
        if index.sources or not length or not math.prod(index.shape):
            continue
        fault = _out_of_range(site, fold(index), _described(operand), length)
        if fault is None:
            continue
        if are_all_used and not site.is_masked and not _may_discard_entries(site):
            raise BadIndex(f"{fault} {_REMEDY}")
        warn(
            f"{fault} JAX takes the entry at the end instead, so the results that use that code are wrong. {_REMEDY}",
            UserWarning,
        )


def check_indices_to_predict(program: Program, are_new_rows: bool) -> None:
    """Check the codes of the rows with missing cells. A fit lets those hold anything, but a prediction uses them."""
    hidden = {name for name, site in program.sites.items() if site.is_hidden}
    for site in program.sites.values():
        if site.piece is None or site.cells is None or site.cells.sources or fold(site.cells).all():
            continue
        if site.is_masked and not are_new_rows:  # The rows that the model masks in its fitted data are padding.
            continue
        # A bad code in one fitted row must not withhold the imputations of the others.
        check_fixed_indices(site, site.piece.log_prob, are_all_used=are_new_rows)
        cells = np.atleast_1d(fold(site.cells))
        is_predicted = ~cells.reshape(len(cells), -1).all(1)
        for index, operand, _ in _lookups(site.piece.log_prob):
            is_by_row = not index.sources and index.shape[:1] == is_predicted.shape
            if is_by_row and hidden.isdisjoint(operand.sources) and (fold(index)[is_predicted] < 0).any():
                warn(
                    f"Site {site.name!r} is predicted in rows that have a negative index into {_described(operand)},"
                    f" which counts from the end. {_NEGATIVE_REMEDY}",
                    UserWarning,
                )


def _may_discard_entries(site: Site) -> bool:
    """Whether the data can switch a term of its parameters off, as in `where(g < 3, a[g], 0)` or `a[g] * (g < 3)`."""
    nodes = ancestry([value for _, value in (site.arguments or {}).values()], lambda node: not node.sources)
    conditions = [node.inputs[0] for node in nodes if node.sources and node.kind == "select_n"]
    factors = [each for node in nodes if node.sources and node.kind == "mul" for each in node.inputs]
    has_a_zero = any(not each.sources and not fold(each).all() for each in factors)
    return has_a_zero or any(not each.sources for each in conditions)


def _described(operand: Node) -> str:
    return f"a value made from {quoted(operand.sources)}" if operand.sources else "an array"


def check_group_codes(site: Site, hidden: Collection[str]) -> None:
    """Refuse an index past the end of a hidden site, which would otherwise be reported as a tie between rows."""
    assert site.piece is not None
    for index, operand, length in _lookups(site.piece.log_prob):
        names = operand.sources & set(hidden)
        if names and not index.sources and length:
            codes = _in_counted_rows(fold(index), site)
            if fault := _out_of_range(site, codes, quoted(names), length):
                raise BadIndex(f"{fault} {_REMEDY}")


def _out_of_range(site: Site, codes: np.ndarray, target: str, length: int) -> str | None:
    """A sentence that names the code furthest past the ends of the `target`, or None if all are within it."""
    furthest = codes.flat[_reach(codes).argmax()]
    if _reach(furthest) < length:
        return None
    return f"Site {site.name!r} takes entry {furthest} of {target}, which has only {length}."


def _in_counted_rows(codes: np.ndarray, site: Site) -> np.ndarray:
    """The codes, with 0 in the rows that the model masks, as those may hold anything."""
    if not site.is_masked or site.seen is None or site.seen.sources or site.seen.shape != codes.shape:
        return codes
    return np.where(fold(site.seen), codes, 0)


def warn_of_negative_groups(site: Site, hidden: Collection[str]) -> None:
    """Warn if the site indexes a hidden site by a negative code, which counts from the end."""
    assert site.piece is not None
    nodes = [node for node in ancestry([site.piece.log_prob], lambda node: not node.sources) if node.kind == "gather"]
    of_hidden = [node for node in nodes if node.sources & set(hidden) and not site.is_masked]
    indices = [node.inputs[1] for node in of_hidden if not node.inputs[1].sources]
    # A lone -1 beside many values is no code, but the last entry, which ZeroSumNormal takes.
    fewest_codes = min(math.prod(site.value.shape), 2)
    codes = [node for node in ancestry(indices) if node.shape and math.prod(node.shape) >= fewest_codes]
    if any(_wraps_negatives(node) and (fold(node.inputs[1]) < 0).any() for node in codes):
        warn(
            f"Some rows of site {site.name!r} have a negative group, which counts from the end. {_NEGATIVE_REMEDY}",
            UserWarning,
        )


def _reach(indices: np.ndarray | int) -> np.ndarray:
    """The length of axis that each index needs, less a half. So 2 and -3 reach equally far."""
    return np.asarray(np.abs(indices + 0.5))


def _counted_rows(table: Table, site: Site) -> np.ndarray:
    """Mark the rows in which the site is known to be fully observed, so that their indices must be valid."""
    if site.name in table.cells:
        return np.asarray(table.cells[site.name].all(1))
    return np.full(table.num_rows, not site.is_masked)


def _furthest(table: Table, site: Site, name: str, is_counted: np.ndarray) -> tuple[str, int]:
    """Find the value of an index that needs the longest axis. Return words that say where it is, and the value."""
    if name in table.choices and not site.is_masked:
        return f"The assignment {name!r} can be", table.choices[name].max()
    if name not in table.columns or not is_counted.any():
        return "", 0
    values = table.columns[name].reshape(table.num_rows, -1)
    reach = _reach(values) * is_counted[:, None]
    return f"Row {reach.max(1).argmax()} has the index", values.flat[reach.argmax()]


def _lookups(output: Node) -> Iterator[tuple[Node, Node, int]]:
    """Yield each index that `output` uses, with the array that it indexes and the length of the indexed axis.

    The length is 0 if the index covers several axes at once.
    """
    for node in ancestry([output], lambda node: not node.sources):
        if node.kind != "gather" or not node.sources:
            continue
        # Clipping that the user asked for is no fault. A scalar index clips unasked, but as a slice, and is checked.
        if node.params["mode"] is GatherScatterMode.CLIP and node.params["dimension_numbers"].collapsed_slice_dims:
            continue
        if _has_its_own_fill(node):
            continue
        operand, indices = node.inputs
        parts = indices.inputs if indices.kind == "concatenate" else (indices,)
        lengths = [operand.shape[axis] for axis in node.params["dimension_numbers"].start_index_map]
        if len(parts) != len(lengths):
            lengths = [0] * len(parts)
        for part, length in zip(parts, lengths, strict=True):
            yield _as_given(part), operand, length


def _has_its_own_fill(gather: Node) -> bool:
    """Whether the model gives a real number for the entries out of range. By default that is NaN."""
    fill = gather.params["fill_value"]
    is_filled = gather.params["mode"] is GatherScatterMode.FILL_OR_DROP and gather.dtype.kind == "f"
    return bool(is_filled and fill is not None and not np.isnan(fill))


def _as_given(index: Node) -> Node:
    """An index as it was before JAX changed its layout and wrapped its negative values."""
    while True:
        if index.kind in _LAYOUT_ONLY:
            index = index.inputs[0]
        elif _wraps_negatives(index):
            index = index.inputs[1]
        else:
            return index


def _wrapped(columns: list[Node], num_rows: int) -> Iterator[np.ndarray]:
    """Yield each index by row that went into these columns, before its negative values wrapped, as (rows, codes)."""
    for node in ancestry(columns):
        if _wraps_negatives(node) and num_rows > 1 and num_rows in (*node.shape[:1], math.prod(node.shape)):
            yield fold(node.inputs[1]).reshape(num_rows, -1)


def _wraps_negatives(node: Node) -> bool:
    """Whether this is JAX's `where(index < 0, index + length, index)`. For a NumPy index, NumPy does the test."""
    if node.kind != "select_n" or node.dtype.kind != "i" or node.inputs[-1].kind != "add":
        return False
    test = node.inputs[0]
    index = node.inputs[1]
    wrapped = node.inputs[-1]
    if test.op is None and test.value is not None and index.value is not None:
        return np.array_equal(test.value, index.value < 0)
    return test.kind == "lt" and test.inputs[0] is index is wrapped.inputs[0]
