"""Find a missing group code, and name the argument that holds it.

NaN has no integer. NumPy casts it to a wild index, JAX casts it to 0 in silence, and without a cast the codes are
floats, which cannot index at all. `np.unique` takes it for one more group.
"""

from collections.abc import Callable

import jax
import numpy as np

from ppl_em.errors import DataError, UnsupportedModel, warn
from ppl_em.graph.nodes import Node, ancestry, constant, fold, rewritten
from ppl_em.tracing import conversion
from ppl_em.tracing.argument_checks import check_each
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.sites import Site

_FAULT = "is missing, and the model uses it as a code or an index"
_REMEDY = "Drop those rows, or give them a code of their own, and pass the codes as integers."


def blame_missing_codes(call: Call, read: Callable[[Call], object]) -> None:
    """After a failure to `read` the call, raise `DataError` if filling in some missing codes would have mended it."""
    suspects = [name for name, value in call.arguments.items() if _missing_codes(value) is not None]
    attempts = [[name] for name in suspects]
    if len(suspects) > 1:
        attempts.append(suspects)
    for names in attempts:
        try:
            with np.errstate(all="ignore"):
                read(call.with_arguments({name: _filled(call.arguments[name]) for name in names}))
        except (DataError, UnsupportedModel):
            continue
        _refuse(call, names[-1])


def check_casts(call: Call, sites: list[Site]) -> None:
    """Raise `DataError` if JAX casts a NaN to an integer on which some density depends."""
    for site in sites:
        nodes = ancestry([site.piece.log_prob] if site.piece else [])
        for cast in filter(_is_cast_of_data, nodes):
            gaps = np.isnan(fold(cast.inputs[0]))
            if gaps.any():
                gaps = gaps & _counted_entries(gaps.shape, sites)
            if gaps.any() and _matters(cast, gaps, nodes):
                name = _holder(call, fold(cast.inputs[0]))
                if name is not None:
                    _refuse(call, name)
                check_each(f"An index of site {site.name!r}", fold(cast.inputs[0]), ~gaps, _FAULT, (), _REMEDY)


def warn_of_missing_groups(call: Call, sites: list[Site]) -> None:
    """Warn if the rows whose code is missing are fitted as a group of their own."""
    with_gaps = {name: gaps for name, value in call.arguments.items() if (gaps := _missing_codes(value)) is not None}
    if not with_gaps:
        return
    nodes = ancestry([site.piece.log_prob for site in sites if site.piece], lambda node: not node.sources)
    lookups = [node.inputs[1] for node in nodes if node.kind == "gather" and node.sources]
    indices = fold([index for index in lookups if not index.sources])
    for name, gaps in with_gaps.items():
        is_counted = _counted_entries(gaps.shape[:1], sites)
        counted_rows = np.asarray(call.arguments[name]).reshape(len(gaps), -1)[is_counted]
        codes = counted_rows[:, np.ravel(gaps.any(0))]
        groups = [index.reshape(len(gaps), -1)[is_counted] for index in indices if index.shape[:1] == gaps.shape[:1]]
        for column in codes.T:
            if any(_are_the_same_groups(column, group) for each in groups for group in each.T):
                warn(
                    f"The argument {name!r} has no group code in {np.isnan(column).sum():,} of its rows, and the model"
                    " fits those as one more group. Drop them, or give them a code before the call if that is meant.",
                    UserWarning,
                )


def _are_the_same_groups(codes: np.ndarray, groups: np.ndarray) -> bool:
    """Whether `codes` has a NaN and, with NaN as one more code, partitions the rows just as `groups` does.

    A partition into two does not count, since it may be a deliberate indicator of the missing values.
    """
    distinct, own_groups = np.unique(codes, return_inverse=True)
    num_pairs = len(np.unique(np.column_stack([own_groups, groups]), axis=0))
    return bool(np.isnan(codes).any()) and 2 < len(distinct) == num_pairs == len(np.unique(groups))


def _is_cast_of_data(node: Node) -> bool:
    is_cast = node.kind == "convert_element_type" and not node.sources
    return is_cast and node.dtype.kind in "iu" and node.inputs[0].dtype.kind == "f"


def _counted_entries(shape: tuple[int, ...], sites: list[Site]) -> np.ndarray:
    """Which entries of an array of this shape lie in rows that count. A masked or missing row may hold anything."""
    found = np.ones(shape, bool)
    for site in sites:
        if site.cells is not None and not site.cells.sources and site.cells.shape[: len(shape)] == shape:
            found &= fold(site.cells).reshape(*shape, -1).any(-1)
        elif site.is_masked and site.is_data:  # Its rows cannot be matched to the entries.
            found[...] = False
    return found


def _matters(cast: Node, gaps: np.ndarray, nodes: list[Node]) -> bool:
    """Whether other integers in the gaps would change what the density takes from the data. A `where` may hide them."""
    taken: list[Node] = []
    for node in nodes:
        if node.sources:
            taken += [each for each in node.inputs if not each.sources and cast in ancestry([each])]
    other = constant(np.where(gaps, 1, fold(cast)).astype(cast.dtype))
    changed = rewritten(taken, lambda old, new: other if old is cast else new)
    return not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(fold(taken), fold(changed), strict=True))


def _holder(call: Call, codes: np.ndarray) -> str | None:
    """The argument from which these codes are likeliest to have come."""
    alike = []
    for name, value in call.arguments.items():
        gaps = _missing_codes(value)
        if gaps is not None and gaps.sum() == np.isnan(codes).sum():
            alike.append(name)
    same = [name for name in alike if np.array_equal(np.ravel(call.arguments[name]), codes.ravel(), equal_nan=True)]
    return next(iter(same or alike), None)


def _missing_codes(value: object) -> np.ndarray | None:
    """The missing cells of the columns that otherwise hold whole numbers, or None if there are none."""
    if not isinstance(value, np.ndarray | jax.Array) or not isinstance(value.dtype, np.dtype) or not value.ndim:
        return None
    values = np.asarray(value)
    if not conversion.has_missing(values):
        return None
    gaps = np.isnan(values)
    gaps &= (gaps | (values == np.round(values))).all(0)
    return gaps if gaps.any() else None


def _filled(value: np.ndarray) -> np.ndarray:
    """Put 0 for each missing code, and cast the array to integers if all its values are then whole."""
    gaps = _missing_codes(value)
    assert gaps is not None
    values = np.where(gaps, 0.0, np.asarray(value))
    return values.astype(int) if (values == np.round(values)).all() else values


def _refuse(call: Call, name: str) -> None:
    values = np.asarray(call.arguments[name])
    gaps = _missing_codes(values)
    assert gaps is not None
    check_each(f"The argument {name!r}", values, ~gaps, _FAULT, call.names_of(values), _REMEDY)
