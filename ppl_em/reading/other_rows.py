"""Read a fitted model on other rows."""

from dataclasses import replace

import numpy as np

from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.graph.nodes import are_same, sources_of
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.reading.reader import read
from ppl_em.tracing.arguments import Call

_PROBED_ROWS = 1000


def on_other_rows(fitted: Program, call: Call) -> Program:
    """With the priors as they were fitted. What these rows would make of them is not used, and need not be valid."""
    try:
        return _on_other_rows(fitted, call)
    except (DataError, UnsupportedModel):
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
        raise


def _on_other_rows(fitted: Program, call: Call) -> Program:
    program = read(call, check_priors=False).with_priors_of({piece.site for piece in fitted.priors})
    before, now = ({name: site.value.shape for name, site in p.unknowns.items()} for p in (fitted, program))
    for name in {**before, **now}:
        if before.get(name) != now.get(name):
            raise DataError(
                f"With these arguments site {name!r} has shape {now.get(name)}, but in the fit it has"
                f" {before.get(name)}. Pass data with the fitted columns, and the model's other arguments as they were."
                " If it takes a size from the data, such as num_categories, pass that too."
            )
    return replace(program, priors=fitted.priors, sites=program.sites | fitted.unknowns)


def summarizing_site(fitted: Program) -> str | None:
    """A site whose density in a row depends on which other rows come with it, as after `x - x.mean()`."""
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
        columns = [(table.columns[n][rows], part.columns[n]) for n in sources_of(old.log_prob) if n in table.columns]
        same = all(a.shape == b.shape and np.allclose(a, b, 1e-12, 0, equal_nan=True) for a, b in columns)
        if not same or not are_same(old.log_prob, new.log_prob):
            return old.site
    return None


def have_same_rows(first: Program, second: Program) -> bool:
    """Judged by their observed values, at a sample of places."""
    one, other = (program.tables[program.main] for program in (first, second))
    if one.rows.count != other.rows.count:
        return False
    a, b = _observed(one), _observed(other)
    return a.shape == b.shape and np.allclose(a, b, 1e-6, 0, equal_nan=True)


def _observed(table: Table) -> np.ndarray:
    return np.concatenate(
        [[], *(t.columns[name][t.typical_rows].ravel() for t in table.levels for name in t.data.values())]
    )
