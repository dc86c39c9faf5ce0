"""Read a fitted model on other rows."""

import contextlib
from dataclasses import replace

import numpy as np

from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.program.groups import parameters_by_group
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.reading.reader import read
from ppl_em.tracing.arguments import Call

DATA_TOLERANCE = 1e-6  # Two programs' observed values are the same within this much, relative to their size.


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
    program = _read_with_parameters_of(fitted, call).with_priors_of({piece.site for piece in fitted.priors})
    before = {name: site.value.shape for name, site in fitted.unknowns.items()}
    now = {name: site.value.shape for name, site in program.unknowns.items()}
    for name in {**before, **now}:
        if before.get(name) != now.get(name):
            remedy = _remedy_for_shape(name, fitted, call, is_in_both=name in now and name in before)
            raise DataError(
                f"With these arguments site {name!r} has shape {now.get(name)}, but in the fit it has"
                f" {before.get(name)}. {remedy}"
            )
    return replace(program, priors=fitted.priors, sites=program.sites | fitted.unknowns)


def _read_with_parameters_of(fitted: Program, call: Call) -> Program:
    """Read the call, and read it again if a fitted parameter was taken for a value of each row's own."""
    parameters = frozenset(fitted.unknowns)
    with contextlib.suppress(UnsupportedModel):
        program = read(call, check_priors=False)
        # If the entries depend on each other, as after a `cumsum`, all the rows are taken for one.
        is_one_row = program.tables[program.main].num_rows == 1 < fitted.tables[fitted.main].num_rows
        if parameters.isdisjoint(program.call.integration.sites) and not is_one_row:
            return program
    return read(call.integrating(call.integration._replace(parameters=parameters)), check_priors=False)


def _remedy_for_shape(site: str, fitted: Program, call: Call, is_in_both: bool) -> str:
    left_out = [name for name in fitted.call.arguments if name not in call.arguments]
    if left_out and not is_in_both:
        return f"The fit was also given {quoted(left_out)}, so pass that too."
    usual = (
        "Pass data with the fitted columns, and the model's other arguments as they were. If it takes a size from the"
        " data, such as num_categories, pass that too."
    )
    if site in parameters_by_group(fitted):
        return f'{usual} If these rows are of some groups only, use for_groups("fitted") or for_groups("new").'
    return usual


def have_same_rows(first: Program, second: Program) -> bool:
    """Whether two programs were read on the same rows, judged by their observed values at a sample of places."""
    one, other = (program.tables[program.main] for program in (first, second))
    if one.rows.count != other.rows.count:
        return False
    return are_close(_observed(one), _observed(other), DATA_TOLERANCE)


def are_close(first: np.ndarray, second: np.ndarray, tolerance: float) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=tolerance, atol=0, equal_nan=True)


def _observed(table: Table) -> np.ndarray:
    """The observed values of the typical rows of every level, in one flat array."""
    parts = [np.zeros(0)]
    for level in table.levels:
        parts += [level.columns[name][np.unique(level.typical_rows)].ravel() for name in level.data.values()]
    return np.concatenate(parts)
