"""Tie a chain's exported arrays to its data: the dimensions that they share, and the index of the user's frame."""

import math

import numpy as np

from ppl_em.program import names
from ppl_em.program.names import columns_of, dims_of, is_reordered, unused
from ppl_em.program.program import Program
from ppl_em.program.structure import Dimensions
from ppl_em.program.tables import Table
from ppl_em.structures.chains.steps import Steps
from ppl_em.tracing.sites import Site, observed_value

_PROBED_VALUES = 64  # So many places are compared at every offset, before the one offset that is left is checked whole.


def row_dims(program: Program, steps: Steps, of_plates: tuple[str, ...], count: int, other: str) -> Dimensions:
    """The dimensions of an array of `count` entries, one for each sequence or one for each step of each sequence.

    `of_plates` names the chain's plates, with time first. `other` is "unit" if the entries are units.
    """
    table = steps.table
    time, *of_sequences = of_plates
    sizes = table.sizes[1:]
    if sizes and count == math.prod(sizes):
        return tuple(of_sequences), sizes
    if other == "unit" and steps.description.num_sequences > 1:
        name = other if "sequence" in of_plates else "sequence"
        return (unused(program, name),), (count,)
    # With its heads, the array is longer than the loop, and so cannot share the loop's dimension.
    length = count // math.prod(sizes)
    is_as_long = any(site.scan == table.plates[0] and site.value.shape[0] == length for site in program.sites.values())
    time_dim = time if is_as_long else f"all_{time}"
    return (time_dim, *of_sequences), (length, *sizes)


def unit_dims(program: Program, steps: Steps, plain: Dimensions) -> Dimensions:
    """The dimensions of the chain's data, if the units have their shape, and otherwise the `plain` ones."""
    table = steps.table
    dims, shape = plain
    # The units are the steps of the only sequence, or else the sequences.
    axes_of_units = slice(None) if steps.description.num_sequences == 1 else slice(1, None)
    for site in _sites_along(program, table):
        axes = table.axes[site.name][axes_of_units]
        if shape == tuple(site.value.shape[axis] for axis in axes):
            return tuple(dims_of(program, site)[axis] for axis in axes), shape
    return dims, shape


def labels(program: Program, table: Table) -> dict[str, np.ndarray]:
    """For the dimensions that run over a chain's steps or sequences, the index of the frame that the data are from."""
    found: dict[str, np.ndarray] = {}
    for site in _sites_along(program, table):
        if source := _source_frame(program, table, site):
            found = _labels_by(program, table, site, *source) | found
    return found


def _sites_along(program: Program, table: Table) -> list[Site]:
    """The observed sites that have an axis for each of the chain's, and take its rows in their order."""
    found = []
    for name in table.observed:
        own_rows = table.own_rows(name)
        is_in_order = (np.diff(own_rows[own_rows >= 0]) == 1).all()
        if is_in_order and len(table.axes[name]) == len(table.sizes):
            found.append(program.sites[name])
    return found


def _source_frame(program: Program, table: Table, site: Site) -> tuple[int, np.ndarray, int] | None:
    """Find the frame that a site's data are from, if there is one.

    It gives the chain's axis that runs over the frame's rows, the frame's index, and the row at which the site begins.
    """
    indexes = program.call.indexes
    if not indexes:
        return None
    columns = {name: columns_of(program.call.arguments[name]) for name in indexes}
    lines = [_line(site, axis) for axis in table.axes[site.name]]
    for axis, line in enumerate(lines):
        for name, index in indexes.items():
            offsets = {_offset(line, column) for column in columns[name]} - {None}
            if len(offsets) == 1 and (offset := offsets.pop()) is not None:
                return axis, index, offset
    # The model has transformed the data, so only their length is left to go by.
    for axis, line in enumerate(lines):
        as_long = [name for name, index in indexes.items() if len(index) == len(line)]
        are_alike = all(np.array_equal(indexes[name], indexes[as_long[0]]) for name in as_long)
        if as_long and are_alike and not any(is_reordered(line, columns[name]) for name in as_long):
            return axis, indexes[as_long[0]], 0
    return None


def _line(site: Site, axis: int) -> np.ndarray:
    """The site's values along an axis, at the first place of every other axis. They are NaN if it holds no data."""
    length = site.value.shape[axis]
    if not site.is_data:
        return np.full(length, np.nan)
    return np.moveaxis(observed_value(site), axis, 0).reshape(length, -1)[:, 0]


def _offset(line: np.ndarray, column: np.ndarray) -> int | None:
    """Where the line lies in the column, if it does so in exactly one place."""
    known = np.flatnonzero(~np.isnan(line))
    if not known.size:
        return None
    offsets = np.arange(len(column) - len(line) + 1)
    for place in known[:: math.ceil(known.size / _PROBED_VALUES)]:
        offsets = offsets[column[offsets + place] == line[place]]
    is_found = len(offsets) == 1 and np.array_equal(column[offsets[0] + known], line[known])
    return int(offsets[0]) if is_found else None


def _labels_by(
    program: Program, table: Table, site: Site, axis: int, index: np.ndarray, offset: int
) -> dict[str, np.ndarray]:
    """The labels of the site's own dimension, and of the chain's dimensions that run beside it."""
    site_axis = table.axes[site.name][axis]
    own = {dims_of(program, site)[site_axis]: index[offset : offset + site.value.shape[site_axis]]}
    position = program.tables.index(table)
    width = math.prod(table.sizes[1:])
    all_dims, _ = names.row_dims(program, [position], table.num_rows, "")
    if axis > 0:
        (own_labels,) = own.values()
        return dict.fromkeys([all_dims[axis], *own], own_labels)
    steps_before = int(np.argmax(table.own_rows(site.name) >= 0)) // width
    frame_rows = np.arange(table.sizes[0]) - steps_before + offset
    found = {all_dims[0]: _picked(index, frame_rows)}
    states = [each for each in program.sites.values() if each.scan and each.name in table.choices]
    for state in states:
        found[dims_of(program, state)[0]] = _picked(index, frame_rows[-state.value.shape[0] :])
    return found | own


def _picked(index: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The index at these rows. A row outside the frame, such as a first state's, gets NaT, NaN or empty text."""
    is_inside = (rows >= 0) & (rows < len(index))
    if is_inside.all():
        return index[rows]
    return np.where(is_inside, index[rows.clip(0, len(index) - 1)], _missing_label(index.dtype))


def _missing_label(dtype: np.dtype) -> np.ndarray | str | float:
    if dtype.kind in "Mm":
        return np.array("NaT", dtype)
    return "" if dtype.kind == "U" else np.nan
