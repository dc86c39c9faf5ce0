"""Checks of a table's covariates and indices.

JAX takes an index past the end as the last, so a group that is coded from 1, or as -1, would silently join another.
"""

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np
from jax.lax import GatherScatterMode

from ppl_em.errors import quoted, warn
from ppl_em.graph.axes import VIEWS
from ppl_em.graph.nodes import Node, ancestry, fold, inputs_of
from ppl_em.graph.slicing import Spec
from ppl_em.program.tables import Table
from ppl_em.tracing.argument_checks import check_complete, check_each, incomplete_arguments
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.failures import BadIndex
from ppl_em.tracing.loops import partly_known_states
from ppl_em.tracing.sites import Site, observed_value

_LAYOUT_ONLY = {*VIEWS, "convert_element_type"}
_FILL = "A step needs its covariates even if nothing is observed in it. Fill them in, as by interpolation."
_GAP = (
    "A step that uses an earlier observation takes it as a covariate. Mask the sites that use a missing one, and"
    " forecast several steps of an autoregression with NumPyro's Predictive."
)


def check_covariates(call: Call, table: Table, sites: list[Site]) -> None:
    """Refuse a NaN in a covariate, unless its row is masked. An infinity may be meant, as a bound or a log of zero."""
    by_name = {site.name: site for site in sites}
    masked = [cells.all(1) for name, cells in table.cells.items() if by_name[name].is_masked]
    in_steps = any(by_name[name].scan for name in table.observed)
    for name, column in table.columns.items():
        if name not in table.data.values() and column.dtype.kind == "f" and np.isnan(column.min()):
            trailing_axes = tuple(range(-column.ndim + 1, 0))
            is_masked_row = np.expand_dims(~np.all(masked, 0), trailing_axes)
            valid = ~np.isnan(column) | is_masked_row
            if valid.all():
                continue
            observed = [observed_value(site) for site in sites if site.is_data]
            check_complete(call, observed, _FILL if in_steps else None)
            _check_states(call, table, by_name)
            subject = f"A covariate of {quoted(list(table.observed))}"
            if holders := incomplete_arguments(call):
                subject += f", from the argument {' or '.join(map(repr, holders))},"
            remedy = f"{_FILL} {_GAP}" if in_steps else None
            check_each(subject, column, valid, "is missing, and only observed values may be", (), remedy)


def _check_states(call: Call, table: Table, sites: Mapping[str, Site]) -> None:
    """Refuse a discrete site of a loop that lacks some values, if another site of the same step uses them."""
    for name in sorted(call.incomplete.intersection(table.observed)):
        site = sites[name]
        if not (site.scan and site.piece and site.piece.label in ("Bernoulli", "Categorical")):
            continue
        given = inputs_of(site.value)[name].stands_for
        others = [other.piece.log_prob for other in sites.values() if other.piece and other is not site]
        users = [node for node in ancestry(others) if given in node.inputs]
        # An earlier step's value is gathered from the series, and the same step's is used as it is.
        if any(node.kind != "gather" for node in users):
            raise partly_known_states([name])


def check_indices(table: Table, sites: Mapping[str, Site], origins: Mapping[str, tuple[Node, Spec]]) -> None:
    """Refuse an index that is out of range, and warn of a negative one. A masked row may hold anything.

    `origins` are the columns as the model computes them.
    """
    negatives = {}
    for piece in table.pieces:
        site = sites[piece.site]
        is_counted = _counted_rows(table, site)
        for index, operand, length in _lookups(piece.log_prob):
            target = f"a value made from {quoted(operand.sources)}" if operand.sources else "an array"
            holder, furthest = _furthest(table, site, index.name or "", is_counted)
            if length and _reach(furthest) > length:
                raise BadIndex(
                    f"{holder} {furthest}, but site {site.name!r} uses it on {target} that has only {length} entries"
                    " there. Number groups from 0, by subtracting 1 if they start at 1, and make the sizes agree."
                )
            for codes in _wrapped([origins[name][0] for name in index.sources & origins.keys()], table.num_rows):
                wrong = (codes < 0).any(1) & is_counted
                if wrong.any():
                    negatives[site.name] = wrong, codes[wrong.argmax()].min(), target
    for name, (wrong, code, target) in negatives.items():
        warn(
            f"Row {wrong.argmax()} has the index {code} ({wrong.sum():,} such rows in all), and site {name!r} uses it"
            f" on {target}, counting from the end. pandas codes a missing category as -1: drop or mask those rows, or"
            " give them a code of their own.",
            UserWarning,
        )


def check_group_codes(site: Site, hidden: Collection[str]) -> None:
    """Refuse an index past the end of a hidden site, which would otherwise be reported as a tie between rows."""
    assert site.piece is not None
    for index, operand, length in _lookups(site.piece.log_prob):
        names = operand.sources & set(hidden)
        if names and not index.sources and length:
            codes = _in_counted_rows(fold(index), site).ravel()
            furthest = codes[_reach(codes).argmax()]
            if _reach(furthest) > length:
                raise BadIndex(
                    f"Site {site.name!r} takes entry {furthest} of {quoted(names)}, which has only {length}. Number"
                    " groups from 0, by subtracting 1 if they start at 1, and make the plate as long as their number."
                )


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
            f"Some rows of site {site.name!r} have a negative group, which counts from the end. pandas codes a missing"
            " category as -1: drop or mask those rows, or give them a code of their own.",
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
        operand, indices = node.inputs
        parts = indices.inputs if indices.kind == "concatenate" else (indices,)
        lengths = [operand.shape[axis] for axis in node.params["dimension_numbers"].start_index_map]
        if len(parts) != len(lengths):
            lengths = [0] * len(parts)
        for part, length in zip(parts, lengths, strict=True):
            yield _as_given(part), operand, length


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
