"""What to call the axes and entries of a site."""

import numpy as np
from numpyro.distributions import constraints

from ppl_em.program.reading import Program
from ppl_em.program.sites import Site, observed_value
from ppl_em.program.supports import base_constraint


def dims_of(program: Program, site: Site) -> tuple[str, ...]:
    ndim = len(site.value.shape)
    named = dict(zip(range(ndim - len(site.event_names), ndim), site.event_names, strict=True)) | dict(site.plates)
    return tuple(unused(program, named.get(axis, f"{site.name}_dim_{axis}")) for axis in range(ndim))


def unused(program: Program, name: str) -> str:
    """xarray takes a variable that shares a dimension's name for that dimension's labels."""
    return f"{name}_dim" if name in program.sites or name in ("chain", "draw", "responsibilities") else name


def coordinates_of(program: Program) -> dict[str, list[str]]:
    """The dimensions that run over a frame's columns, with those columns' names.

    That is any of the right length, unless it is named as something else or could be the components.
    """
    frames = [names for names in program.call.columns.values() if names]
    counts = {len(np.unique(values)) for table in program.tables for values in table.choices.values()}
    of_rows = {plate for table in program.tables for plate in table.plates}
    sites = [site for site in program.sites.values() if site.is_unknown or site.is_data]
    found = {}
    for site in sorted(sites, key=lambda site: not site.is_data):
        shape, own = site.value.shape, program.call.names_of(observed_value(site)) if site.is_data else []
        for axis, (dim, size) in enumerate(zip(dims_of(program, site), shape, strict=True)):
            fitting = [own] if len(own) == size else [names for names in frames if len(names) == size]
            if dim in found or dim in of_rows or not fitting or any(names != fitting[0] for names in fitting):
                continue
            is_unnamed = dim == f"{site.name}_dim_{axis}"
            if site.is_data:
                is_columns = bool(own) and 0 < axis == len(shape) - 1
            else:
                is_simplex = axis == len(shape) - 1 and isinstance(
                    base_constraint(site.support), type(constraints.simplex)
                )
                is_columns = is_unnamed and size > 1 and not is_simplex and (size not in counts or size in shape[:axis])
            if is_columns or dim in ("feature", "other_feature"):
                found[dim] = fitting[0]
    return found


def feature_names(program: Program, site: Site, count: int) -> list[str]:
    """For the `count` values that an observed site has in a row."""
    if len(names := program.call.names_of(observed_value(site))) == count:
        return names
    return [f"{site.name}[{index}]" for index in range(count)] if count > 1 else [site.name]


def entry_name(program: Program, site: Site, position: int) -> str:
    """Such as `means[0, height]`, for a position in the flattened site."""
    named, index = coordinates_of(program), np.unravel_index(position, site.value.shape)
    parts = [named[dim][i] if dim in named else str(i) for dim, i in zip(dims_of(program, site), index, strict=True)]
    return f"{site.name}[{', '.join(parts)}]" if parts else site.name
