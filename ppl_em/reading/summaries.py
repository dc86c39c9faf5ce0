"""Find a site that uses a summary of the data, as in `x - x.mean()`. New rows would bring another summary."""

from collections.abc import Iterator

import jax
import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.graph.nodes import ancestry, are_same, fold, sources_of
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.reading.other_rows import DATA_TOLERANCE, are_close, on_other_rows
from ppl_em.reading.sharing import sites_by_group
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.handler import trace_sites
from ppl_em.tracing.sites import Site, observed_value

_PROBED_ROWS = 1009  # At most so many rows are read again. It is prime, so that they are no balanced design.
_COLUMN_TOLERANCE = 1e-12  # Two readings of one column may differ by this much, relative to their size.


def summarizing_site(fitted: Program) -> str | None:
    """Name a site whose density in a row depends on the other units' rows, or return None."""
    are_plain = all(table.structure.hides_only_assignments for table in fitted.tables)
    return _site_in_main_table(fitted) or (None if are_plain else summarizing_site_in_groups(fitted))


def _site_in_main_table(fitted: Program) -> str | None:
    """Read the model on some of the rows, and compare what the table then holds for them."""
    table = fitted.tables[fitted.main]
    rows = _about_half(table.num_rows)
    try:
        part = on_other_rows(fitted, fitted.call.with_rows({table.num_rows: rows})).tables[fitted.main]
    except (DataError, UnsupportedModel, IndexError):
        return None
    is_alike = len(part.pieces) == len(table.pieces) and part.columns.keys() == table.columns.keys()
    if part.num_rows != len(rows) or not is_alike:
        return None
    for old, new in zip(table.pieces, part.pieces, strict=True):
        if old.label == "mask":  # In a chain, that of the last row depends on whether another follows.
            continue
        names = [name for name in sources_of(old.log_prob) if name in table.columns]
        same = all(are_close(table.columns[name][rows], part.columns[name], _COLUMN_TOLERANCE) for name in names)
        if not same or not are_same(old.log_prob, new.log_prob):
            return old.site
    return None


def summarizing_site_of_joint(fitted: Program, params: HostArrays) -> str | None:
    """As `summarizing_site`, for a program whose rows are all tied together. It compares densities at `params`."""
    whole = fitted.tables[fitted.main].structure.densities_by_row(params)
    lengths = {len(each) for each in whole.values() if each.ndim}
    kept = {length: _about_half(length) for length in lengths}
    try:
        part = on_other_rows(fitted, fitted.call.with_rows(kept))
    except Exception:  # A model need not run on a part of its data, as when it takes a matrix of neighbours.
        return None
    for site, own in part.tables[part.main].structure.densities_by_row(params).items():
        is_cut = site in whole and own.ndim and own.shape[1:] == whole[site].shape[1:] and len(own) < len(whole[site])
        if is_cut and not are_close(whole[site][: len(own)], own, DATA_TOLERANCE):
            return site
    return None


def summarizing_site_in_groups(fitted: Program) -> str | None:
    """Overwrite the later units in the arguments of each length, and name a site that changes in the earlier ones.

    That reaches the rows within groups, and the tables that have a row for each group.
    """
    lengths = _lengths_to_probe(fitted)
    if not lengths:
        return None
    left_alone = {*fitted.unknowns, *(piece.site for piece in fitted.priors)} - fitted.call.integration.sites
    before = _known_values(fitted.call)
    for length in lengths:
        units = _units_of_rows(fitted, length)
        middle = np.median(units)
        last_row = np.flatnonzero(units == units.max())[-1]
        after = _known_values(_on_rows(fitted, np.where(units > middle, last_row, np.arange(length))))
        is_compared = units < middle  # The middle unit is skipped, as a step may look at the next.
        for name, values in before.items():
            if name in left_alone or name not in after or len(values) != len(after[name]):
                continue
            if any(_has_changed(old, new, is_compared) for old, new in zip(values, after[name], strict=True)):
                return name
    return None


def _about_half(length: int) -> np.ndarray:
    """The first rows. Exactly half of a balanced design would have the same mean as the whole."""
    return np.arange(min(length // 2 + 1, max(length - 1, 1), _PROBED_ROWS))


def _lengths_to_probe(fitted: Program) -> list[int]:
    """The numbers of groups, of their rows and of sequences. A square argument ties its rows together by design."""
    lengths = {length for name in sites_by_group(fitted) for length in fitted.sites[name].value.shape[:1]}
    for table in fitted.tables:
        if table.structure.rows_are_units and table.structure.keeps_rows:
            lengths |= {level.num_rows for level in table.levels}
        elif len(table.structure.pointwise_weights) > 1:
            lengths.add(len(table.structure.pointwise_weights))
    shapes = [getattr(each, "shape", ()) for each in jax.tree.leaves(fitted.call.arguments)]
    in_arguments = {length for shape in shapes for length in shape[:2]}
    return sorted(length for length in lengths & in_arguments if (length, length) not in shapes)


def _on_rows(fitted: Program, rows: np.ndarray) -> Call:
    """The fitted call with these rows in each argument of their length. A loop has its sequences on the second axis."""
    call = fitted.call.with_rows({len(rows): rows})
    in_loops = {site.value.shape[:2] for site in fitted.sites.values() if site.scan}
    by_step = {shape for shape in in_loops if shape[1:] == (len(rows),) and shape[0] != len(rows)}
    arrays = {name: each for name, each in call.arguments.items() if isinstance(each, np.ndarray | jax.Array)}
    return call.with_arguments({name: each[:, rows] for name, each in arrays.items() if each.shape[:2] in by_step})


def _units_of_rows(fitted: Program, length: int) -> np.ndarray:
    """The unit of each row in the level of this length. A summary within a unit, such as its mean, is no fault."""
    levels = (each for table in fitted.tables for each in _units_by_level(table, np.arange(table.num_rows)))
    return next((units for units in levels if len(units) == length), np.arange(length))


def _units_by_level(table: Table, units: np.ndarray) -> Iterator[np.ndarray]:
    yield units
    for members in table.members:
        yield from _units_by_level(members, units[members.rows.owner])


def _known_values(call: Call) -> dict[str, list[np.ndarray]]:
    """For each site, the arrays of real numbers that its density takes from the data. None are found on failure."""
    try:
        with np.errstate(all="ignore"):
            return {site.name: _real_inputs(site) for site in trace_sites(call) if site.piece}
    except Exception:  # A model need not run on data that were made up.
        return {}


def _real_inputs(site: Site) -> list[np.ndarray]:
    assert site.piece is not None
    nodes = ancestry([site.piece.log_prob], lambda node: not node.sources)
    known = fold([node for node in nodes if not node.sources and node.dtype.kind == "f"])
    return [*map(np.asarray, known), *([observed_value(site)] if site.is_data else [])]


def _has_changed(old: np.ndarray, new: np.ndarray, is_compared: np.ndarray) -> bool:
    """Whether an array has changed where only a summary could change it.

    If one of its axes runs over the probed rows, that is in a row that `is_compared`. Otherwise it is everywhere.
    """
    length = len(is_compared)
    if old.shape != new.shape or old.size < 2 or old.shape.count(length) > 1:
        return False
    is_changed = ~np.isclose(old, new, rtol=DATA_TOLERANCE, atol=0, equal_nan=True)
    if length in old.shape:
        return bool(is_changed.compress(is_compared, old.shape.index(length)).any())
    return bool(is_changed.all())
