"""Put sites that were read on rows of their own, such as those before a loop, on the rows of their chain."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, HostArrays
from ppl_em.families.base import OPAQUE
from ppl_em.graph.nodes import Node, inputs_of, substitute
from ppl_em.graph.recording import apply
from ppl_em.program.tables import Table
from ppl_em.tracing.pieces import Piece, on_some_rows
from ppl_em.tracing.sites import site_and_lag


class Subtable(NamedTuple):
    """Some of a chain's sites, which were read together on rows of their own."""

    table: Table
    rows: np.ndarray  # For each row of the chain, its row in `table`, or -1.
    names: dict[str, str]  # The chain's name for each hidden value that `table` calls something else.


def on_chain(subtable: Subtable, prefix: str, choices: HostArrays) -> Table:
    """The subtable with one row for each of the chain's, and with `prefix` on the names of its columns.

    Where the subtable has no row of its own, one of the same sequence stands in and adds nothing.
    """
    table = subtable.table
    is_present = subtable.rows >= 0
    num_absent = max(int((subtable.rows < 0).sum()), 1)
    # Either one row of each sequence is absent or just one is present, so the lesser count is the number of sequences.
    stand_ins = np.arange(len(subtable.rows)) % min(num_absent, table.num_rows)
    taken = np.where(is_present, subtable.rows, stand_ins)
    columns = {prefix + name[1:]: each if is_present.all() else each[taken] for name, each in table.columns.items()}
    pieces, means = substitute((table.pieces, table.means), _renamed_inputs(subtable, prefix, choices))
    site_rows = table.site_rows
    cells = table.cells
    if not is_present.all():
        columns[prefix + "present"] = is_present
        pieces = tuple(apply(_only_where, piece, Node((), np.dtype(bool), name=prefix + "present")) for piece in pieces)
        all_rows = np.arange(table.num_rows)
        site_rows = {site: np.where(is_present, table.site_rows.get(site, all_rows)[taken], -1) for site in table.axes}
        cells = {name: _seen(table, name)[taken] & is_present[:, None] for name in table.observed}
    return replace(
        table,
        pieces=pieces,
        means=means,
        site_rows=site_rows,
        data={site: prefix + name[1:] for site, name in table.data.items()},
        rows=replace(table.rows, columns=columns, weights=table.weights[taken], cells=cells),
    )


def _renamed_inputs(subtable: Subtable, prefix: str, choices: HostArrays) -> dict[str, Node]:
    """The node that replaces each of the subtable's columns and assignments in the chain's table."""
    table = subtable.table
    new = {}
    for name, node in inputs_of([table.pieces, table.means]).items():
        own = subtable.names.get(name, name)
        if name in table.columns:
            new[name] = Node(node.shape, node.dtype, name=prefix + name[1:])
            continue
        site, _ = site_and_lag(own)
        if site in choices:
            value = Node(choices[site].shape[1:], node.dtype, name=own)
            new[name] = value if value.shape == node.shape else apply(lambda x, n=node: x.reshape(n.shape), value)
    return new


def _seen(table: Table, site: str) -> np.ndarray:
    """Which of an observed site's cells are seen, as (rows, cells)."""
    if site in table.cells:
        return table.cells[site]
    num_cells = table.columns[table.data[site]][0].size if site in table.data else 1
    return np.ones((table.num_rows, num_cells), bool)


def _only_where(piece: Piece[Array], is_present: Array) -> Piece[Array]:
    """The piece with a log density of 0 in a row that is not present."""
    is_present = is_present.reshape((1,) * piece.log_prob.ndim)
    if piece.form is None or piece.form.family is not OPAQUE:
        return on_some_rows(piece, is_present)
    # The mask goes into the parameter, so that the form keeps its count as its only statistic.
    form = replace(piece.form, parameters={"log_prob": jnp.where(is_present, piece.form.parameters["log_prob"], 0.0)})
    return replace(piece, log_prob=jnp.where(is_present, piece.log_prob, 0.0), form=form)
