"""What to call the axes and entries of a site."""

import numpy as np

from ppl_em.program.reading import Program
from ppl_em.program.tracing import Site


def dims_of(program: Program, site: Site) -> tuple[str, ...]:
    ndim = len(site.value.shape)
    named = dict(zip(range(ndim - len(site.event_names), ndim), site.event_names, strict=True)) | dict(site.plates)
    return tuple(unused(program, named.get(axis, f"{site.name}_dim_{axis}")) for axis in range(ndim))


def unused(program: Program, name: str) -> str:
    """xarray takes a variable that shares a dimension's name for that dimension's labels."""
    return f"{name}_dim" if name in program.sites or name in ("chain", "draw", "responsibilities") else name


def feature_names(program: Program, site: Site, count: int) -> list[str]:
    """For the `count` values that an observed site has in a row."""
    return [f"{site.name}[{index}]" for index in range(count)] if count > 1 else [site.name]


def entry_name(program: Program, site: Site, position: int) -> str:
    """Such as `means[0, 1]`, for a position in the flattened site."""
    index = np.unravel_index(position, site.value.shape)
    return f"{site.name}[{', '.join(map(str, index))}]" if index else site.name
