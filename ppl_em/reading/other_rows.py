"""Read a fitted model on other rows."""

from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.nodes import are_same, sources_of
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.reading.reader import read
from ppl_em.tracing.arguments import Call

_PROBED_ROWS = 1000  # At most so many rows are read again, to see whether they depend on the rest.
_COLUMN_TOLERANCE = 1e-12  # Two readings of one column may differ by this much, relative to their size.
_DATA_TOLERANCE = 1e-6  # Two programs' observed values are the same within this much, relative to their size.


def on_other_rows(fitted: Program, call: Call) -> Program:
    """Read a fitted model on another call, with the priors as they were fitted.

    What the new rows would make of the priors is not used, and need not be valid.
    """
    try:
        return _on_other_rows(fitted, call)
    except (DataError, UnsupportedModel):
        _check_shapes(fitted, call)
        raise


def _check_shapes(fitted: Program, call: Call) -> None:
    """Look for an argument whose shape would explain why the new rows could not be read."""
    for name, value in call.arguments.items():
        before = fitted.call.arguments.get(name)
        were_sequences = isinstance(before, list) and all(np.ndim(each) == 1 for each in before)
        if were_sequences and getattr(value, "ndim", 0) == 2:
            raise DataError(
                f"{name!r} was a list of sequences in the fit, but a list of equally long flat ones is a matrix."
                " Give each sequence the shape (steps, 1)."
            ) from None
        shape = getattr(before, "shape", ())
        if shape[1:] > (1,) and getattr(value, "shape", None) == shape[1:]:
            raise DataError(
                f"{name!r} has shape {shape[1:]}, which is that of one fitted row. Make it a row of a table, as"
                f" with {name}[None], or frame.iloc[[i]] for a frame."
            ) from None


def _on_other_rows(fitted: Program, call: Call) -> Program:
    program = read(call, check_priors=False).with_priors_of({piece.site for piece in fitted.priors})
    before = {name: site.value.shape for name, site in fitted.unknowns.items()}
    now = {name: site.value.shape for name, site in program.unknowns.items()}
    for name in {**before, **now}:
        if before.get(name) != now.get(name):
            raise DataError(
                f"With these arguments site {name!r} has shape {now.get(name)}, but in the fit it has"
                f" {before.get(name)}. {_remedy_for_shapes(fitted.call, call)}"
            )
    return replace(program, priors=fitted.priors, sites=program.sites | fitted.unknowns)


def _remedy_for_shapes(fitted: Call, call: Call) -> str:
    if left_out := [name for name in fitted.arguments if name not in call.arguments]:
        return f"The fit was also given {quoted(left_out)}, so pass that too."
    return (
        "Pass data with the fitted columns, and the model's other arguments as they were. If it takes a size from the"
        " data, such as num_categories, pass that too."
    )


def summarizing_site(fitted: Program) -> str | None:
    """Name a site whose density in a row depends on the other rows, as after `x - x.mean()`, or return None."""
    table = fitted.tables[fitted.main]
    rows = np.arange(min(max(table.num_rows // 2, 2), _PROBED_ROWS))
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
        same = all(_are_close(table.columns[name][rows], part.columns[name], _COLUMN_TOLERANCE) for name in names)
        if not same or not are_same(old.log_prob, new.log_prob):
            return old.site
    return None


def summarizing_site_of_joint(fitted: Program, params: HostArrays) -> str | None:
    """As `summarizing_site`, for a program whose rows are all tied together. It compares densities at `params`."""
    whole = fitted.tables[fitted.main].structure.densities_by_row(params)
    lengths = {len(each) for each in whole.values() if each.ndim}
    kept = {length: np.arange(min(max(length // 2, 1), _PROBED_ROWS)) for length in lengths}
    try:
        part = on_other_rows(fitted, fitted.call.with_rows(kept))
    except Exception:  # A model need not run on a part of its data, as when it takes a matrix of neighbours.
        return None
    for site, own in part.tables[part.main].structure.densities_by_row(params).items():
        is_cut = site in whole and own.ndim and own.shape[1:] == whole[site].shape[1:] and len(own) < len(whole[site])
        if is_cut and not _are_close(whole[site][: len(own)], own, _DATA_TOLERANCE):
            return site
    return None


def have_same_rows(first: Program, second: Program) -> bool:
    """Whether two programs were read on the same rows, judged by their observed values at a sample of places."""
    one, other = (program.tables[program.main] for program in (first, second))
    if one.rows.count != other.rows.count:
        return False
    return _are_close(_observed(one), _observed(other), _DATA_TOLERANCE)


def _are_close(first: np.ndarray, second: np.ndarray, tolerance: float) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=tolerance, atol=0, equal_nan=True)


def _observed(table: Table) -> np.ndarray:
    """The observed values of the typical rows of every level, in one flat array."""
    parts = [np.zeros(0)]
    for level in table.levels:
        parts += [level.columns[name][np.unique(level.typical_rows)].ravel() for name in level.data.values()]
    return np.concatenate(parts)
