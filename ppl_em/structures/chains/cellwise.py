"""Keep the strata few where each cell of a row picks its own parameter, as in `probs[state, last_row, features]`.

Nearly every row would be a stratum of its own. Instead each cell gets an entry for each level of its index, and an
entry counts only in the rows where the cell has that level.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays
from ppl_em.graph.evaluating import on_rows
from ppl_em.graph.nodes import Node, constant, inputs_of, substitute
from ppl_em.graph.recording import apply
from ppl_em.program.tables import Table
from ppl_em.tracing.pieces import Form, Piece
from ppl_em.updates.reduction import PROBED_ROWS, agree

_LEAST_CELLS = 6  # A piece with fewer cells in a row keeps its strata.
_MOST_LEVELS = 16  # A piece whose cells have more joint levels than this keeps its strata too.


def by_cell(piece: Piece, table: Table, values: HostArrays) -> Piece:
    """The piece with an entry for each level of each cell, or unchanged if its parameters at `values` forbid that."""
    form = piece.form
    if form is None or form.weight is not None or "missing" in form.statistics:
        return piece
    cells = math.prod(form.entries)
    columns = {name: node for name, node in inputs_of(form.parameters).items() if name in table.columns}
    wide = {name: node for name, node in columns.items() if node.dtype.kind != "f" and math.prod(node.shape) == cells}
    if cells < _LEAST_CELLS or not wide or any(table.columns[name].min() < 0 for name in wide):
        return piece
    rng = np.random.default_rng(0)
    rows = {name: table.columns[name][rng.integers(table.num_rows, size=PROBED_ROWS)] for name in columns}
    sizes = {name: _num_levels(form, name, table.choices, rows, values) for name in wide}
    if math.prod(sizes.values()) > _MOST_LEVELS or any(table.columns[name].max() >= sizes[name] for name in wide):
        return piece
    levels = [dict(zip(wide, each, strict=True)) for each in np.ndindex(*sizes.values())]
    expanded, rebuilt = _with_levels(form, wide, levels)
    # At random levels, any cell that looks at another shows it, however seldom the data would.
    rows |= {name: rng.integers(size, size=rows[name].shape).astype(rows[name].dtype) for name, size in sizes.items()}
    # A level that a cell never has still needs finite parameters.
    pairs = [(rebuilt[name], apply(jnp.nan_to_num, original)) for name, original in form.parameters.items()]
    return replace(piece, form=expanded) if agree(pairs, table.choices, rows, values) else piece


def _num_levels(form: Form, column: str, choices: HostArrays, rows: HostArrays, values: HostArrays) -> int:
    """The number of levels that the model has for a column, as later rows may show more or fewer than these.

    It is found by trying each level. Past its end, an index gives the last entry again, or NaN.
    """
    if rows[column].dtype == bool:
        return 2
    num_tried = _MOST_LEVELS + 1
    trial_rows = {name: own[:1].repeat(num_tried, 0) for name, own in rows.items()}
    trial_rows[column].T[...] = np.arange(num_tried)
    parameters = on_rows(form.parameters, values, choices, trial_rows, num_tried).values()
    by_level = np.hstack([np.swapaxes(each, 0, 1).reshape(num_tried, -1) for each in parameters])
    is_new = (by_level[1:] != by_level[:-1]).any(1) & ~np.isnan(by_level[1:]).any(1)
    # `is_new[i]` is about level i + 1, and the levels count from 0.
    return 2 + int(np.flatnonzero(is_new).max(initial=0))


def _with_levels(form: Form, wide: dict[str, Node], levels: list[dict[str, int]]) -> tuple[Form, dict[str, Node]]:
    """The form with the levels as a first axis of its entries, and its parameters at each cell's own level.

    `wide` has the integer columns with a value for each cell, and `levels` has all their joint values.
    """
    entries = len(levels), *form.entries

    def at(level: dict[str, int]) -> dict[str, Node]:
        filled = {name: constant(np.full(node.shape, level[name], node.dtype)) for name, node in wide.items()}
        return substitute(form.parameters, filled)

    def rewrite(by_level: list[Arrays], statistics: Arrays, columns: Arrays) -> tuple[Arrays, Arrays, Arrays]:
        def has(level: dict[str, int]) -> Array:
            return jnp.stack([column.reshape(form.entries) == level[name] for name, column in columns.items()]).all(0)

        def at_own_level(array: Array) -> Array:
            mask_shape = entries + (1,) * (array.ndim - len(entries))
            return jnp.where(is_own_level.reshape(mask_shape), array, 0.0).sum(0)

        is_own_level = jnp.stack(list(map(has, levels)))
        parameters: Arrays = {name: jnp.stack([each[name] for each in by_level]) for name in form.parameters}
        repeated: Arrays = {
            name: jnp.broadcast_to(array, (len(levels), *array.shape)) for name, array in statistics.items()
        }
        masked = form.family.masked(repeated, is_own_level)
        return parameters, masked, {name: at_own_level(array) for name, array in parameters.items()}

    parameters, statistics, rebuilt = apply(rewrite, list(map(at, levels)), form.statistics, wide)
    return replace(form, entries=entries, parameters=parameters, statistics=statistics), rebuilt
