"""What to call the axes and entries of a site."""

from typing import Any

import numpy as np
from numpyro.distributions import constraints

from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.tracing import conversion
from ppl_em.tracing.sites import Site, observed_value
from ppl_em.tracing.supports import base_constraint


def dims_of(program: Program, site: Site) -> tuple[str, ...]:
    """The name of each axis of a site: its plate's, its event's, or else one made from the site's name."""
    ndim = len(site.value.shape)
    event_axes = range(ndim - len(site.event_names), ndim)
    named = dict(zip(event_axes, site.event_names, strict=True)) | dict(site.plates)
    return tuple(unused(program, named.get(axis, f"{site.name}_dim_{axis}")) for axis in range(ndim))


def unused(program: Program, name: str) -> str:
    """A dimension's name, changed if a variable has it, as xarray would take that variable for the labels."""
    return f"{name}_dim" if name in program.sites or name in ("chain", "draw", "responsibilities") else name


def coordinates_of(program: Program) -> dict[str, list[str]]:
    """The dimensions that run over a frame's columns, with those columns' names.

    A dimension counts if it is as long as the list of columns, unless it is named as something else or could be the
    components. The result also has any dimension for which a site has labels.
    """
    frames = _lists_of_columns(program)
    component_counts = {len(np.unique(values)) for table in program.tables for values in table.choices.values()}
    row_plates = {plate for table in program.tables for plate in table.plates}
    sites = [site for site in program.sites.values() if site.is_unknown or site.is_data]
    found = {}
    # The observed sites go first, as they may know their own columns.
    for site in sorted(sites, key=lambda site: not site.is_data):
        own = program.call.names_of(observed_value(site)) if site.is_data else []
        for axis, (dim, size) in enumerate(zip(dims_of(program, site), site.value.shape, strict=True)):
            candidates = [own] if len(own) == size else [names for names in frames if len(names) == size]
            if dim in found or dim in row_plates or not candidates:
                continue
            is_ambiguous = any(names != candidates[0] for names in candidates)
            if is_ambiguous:
                continue
            if site.is_data:
                is_last = axis == len(site.value.shape) - 1
                is_columns = bool(own) and axis > 0 and is_last
            else:
                is_columns = _may_be_columns(site, axis, dim, component_counts)
            if is_columns or dim in ("feature", "other_feature"):
                found[dim] = candidates[0]
    for site in sites:
        found |= {dim: list(labels) for dim, labels in site.labels if labels and dim != "category"}
        levels = levels_of(site)
        if levels is not None and (levels == levels[0]).all():
            found["category"] = levels[0].tolist()
    return found


def _lists_of_columns(program: Program) -> list[list[str]]:
    """The names of each frame's columns. A series counts as a frame only if no true one has a single column."""
    series, frames = [], []
    for argument, names in program.call.columns.items():
        is_series = len(getattr(program.call.arguments.get(argument), "shape", ())) == 1
        if names and is_series:
            series.append(names)
        elif names:
            frames.append(names)
    return frames if any(len(names) == 1 for names in frames) else frames + series


def _may_be_columns(site: Site, axis: int, dim: str, component_counts: set[int]) -> bool:
    """Whether an axis of an unknown, which is called `dim`, has no other meaning than a frame's columns."""
    shape = site.value.shape
    size = shape[axis]
    is_unnamed = dim == f"{site.name}_dim_{axis}"
    support = base_constraint(site.support)
    is_simplex = axis == len(shape) - 1 and isinstance(support, type(constraints.simplex))
    may_be_components = size in component_counts and size not in shape[:axis]
    return is_unnamed and size > 1 and not is_simplex and not may_be_components


def feature_names(program: Program, site: Site, count: int) -> list[str]:
    """A name for each of the `count` values that an observed site has in a row."""
    names = dict(site.labels).get("feature") or program.call.names_of(observed_value(site))
    if len(names) == count:
        return list(names)
    return [f"{site.name}[{index}]" for index in range(count)] if count > 1 else [site.name]


def entry_names(program: Program, site: Site) -> list[str]:
    """A name such as `means[0, height]` for each position in the flattened site."""
    named = coordinates_of(program) | row_labels(program)
    dims = dims_of(program, site)
    axes = [named.get(dim, range(size)) for dim, size in zip(dims, site.value.shape, strict=True)]
    levels = levels_of(site)
    found = []
    for index in np.ndindex(site.value.shape):
        parts = [str(axis[i]) for axis, i in zip(axes, index, strict=True)]
        if levels is not None:
            parts[-1] = str(levels[index[-2:]])
        found.append(f"{site.name}[{', '.join(parts)}]" if parts else site.name)
    return found


def levels_of(site: Site) -> np.ndarray | None:
    """The labels as (items, categories), if the site's last axis runs over labelled levels.

    An item that has fewer levels is padded with empty strings.
    """
    if "category" not in site.event_names:
        return None
    levels = dict(site.labels).get("category")
    if not levels:
        return None
    num_categories = site.value.shape[-1]
    return np.array([list(labels) + [""] * (num_categories - len(labels)) for labels in levels])


def row_dims(program: Program, tables: list[int], count: int, other: str) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The names and lengths of the dimensions of an array with `count` rows or units of these tables.

    If the table's own dimensions do not fit that count, there is one dimension, which is called `other`.
    """
    first = program.tables[tables[0]]
    if len(tables) > 1 or not first.sizes:
        return ("all_rows",), (count,)
    site = first.observed[0] if first.observed else "row"
    dims = tuple(unused(program, plate or f"{site}_dim_{i}") for i, plate in enumerate(first.plates))
    return first.structure.row_dims(program, dims, count, other)


def unit_dims(program: Program, count: int) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The names and lengths of the dimensions of all `count` units."""
    plain = row_dims(program, list(range(len(program.tables))), count, "unit")
    return program.tables[0].structure.unit_dims(program, plain) if len(program.tables) == 1 else plain


def row_labels(program: Program) -> dict[str, np.ndarray]:
    """The dimensions that run over a frame's rows, with its index."""
    return {dim: index for table in program.tables for dim, index in table_labels(program, table).items()}


def table_labels(program: Program, table: Table) -> dict[str, np.ndarray]:
    """Map the name of a table's first dimension to the index of the data frames that have the same length.

    The result is empty if those frames' indexes differ, or if the model has reordered their rows.
    """
    dims, lengths = row_dims(program, [program.tables.index(table)], table.num_rows, "")
    return frame_labels(program, dims[0], lengths[0], [table.columns[name] for name in table.data.values()])


def frame_labels(program: Program, dim: str, length: int, observed: list[np.ndarray]) -> dict[str, np.ndarray]:
    """As `table_labels`, for a dimension that is the first of the `observed` arrays."""
    indexes = {name: index for name, index in program.call.indexes.items() if len(index) == length}
    first = next(iter(indexes.values()), None)
    if first is None or not all(np.array_equal(first, index) for index in indexes.values()):
        return {}
    frames = [columns_of(program.call.arguments[name]) for name in indexes]
    if observed and any(is_reordered(observed[0].reshape(len(observed[0]), -1)[:, 0], columns) for columns in frames):
        return {}
    return {dim: first}


def columns_of(frame: Any) -> list[np.ndarray]:
    """The columns of a frame, a series or their array, less any that do not hold numbers."""
    columns = np.atleast_2d(np.asarray(frame).T)
    converted = [conversion.from_list(each.tolist()) if each.dtype == object else each for each in columns]
    return [each for each in converted if each is not None and each.dtype.kind in "biuf"]


def is_reordered(values: np.ndarray, columns: list[np.ndarray]) -> bool:
    """Whether the values are those of one of the columns, in another order."""
    alike = [column for column in columns if np.array_equal(np.sort(column), np.sort(values), equal_nan=True)]
    return bool(alike) and not any(np.array_equal(column, values, equal_nan=True) for column in alike)
