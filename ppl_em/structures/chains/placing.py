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


class Part(NamedTuple):
    """Some sites on rows of their own."""

    table: Table
    rows: np.ndarray  # For each row of the chain, one of those, or -1.
    names: dict[str, str]  # What the chain calls the hidden values that it has another name for.


def on_chain(part: Part, prefix: str, choices: HostArrays) -> Table:
    """Where it has no row of its own, one of the same sequence stands in and adds nothing."""
    table, rows, names = part
    is_present, width = rows >= 0, max(int((rows < 0).sum()), 1)
    taken = np.where(is_present, rows, np.arange(len(rows)) % min(width, table.num_rows))
    columns = {prefix + name[1:]: each if is_present.all() else each[taken] for name, each in table.columns.items()}
    new = {}
    for name, node in inputs_of([table.pieces, table.means]).items():
        own = names.get(name, name)
        if name in table.columns:
            new[name] = Node(node.shape, node.dtype, name=prefix + name[1:])
        elif (values := choices.get(site_and_lag(own)[0])) is not None:
            value = Node(values.shape[1:], node.dtype, name=own)
            new[name] = value if value.shape == node.shape else apply(lambda x, n=node: x.reshape(n.shape), value)
    pieces, means = substitute((table.pieces, table.means), new)
    site_rows, cells = table.site_rows, table.cells
    if not is_present.all():
        columns[prefix + "present"] = is_present
        pieces = tuple(apply(_only_where, piece, Node((), np.dtype(bool), name=prefix + "present")) for piece in pieces)
        site_rows = {
            s: np.where(is_present, site_rows.get(s, np.arange(table.num_rows))[taken], -1) for s in table.axes
        }
        cells = {name: _seen(table, name)[taken] & is_present[:, None] for name in table.observed}
    return replace(
        table,
        pieces=pieces,
        means=means,
        site_rows=site_rows,
        data={site: prefix + name[1:] for site, name in table.data.items()},
        rows=replace(table.rows, columns=columns, weights=table.weights[taken], cells=cells),
    )


def _seen(table: Table, site: str) -> np.ndarray:
    if site in table.cells:
        return table.cells[site]
    return np.ones((table.num_rows, table.columns[table.data[site]][0].size if site in table.data else 1), bool)


def _only_where(piece: Piece[Array], is_present: Array) -> Piece[Array]:
    is_present = is_present.reshape((1,) * piece.log_prob.ndim)
    if piece.form is None or piece.form.family is not OPAQUE:
        return on_some_rows(piece, is_present)
    # In its parameter, so that it keeps its count as its only statistic.
    form = replace(piece.form, parameters={"log_prob": jnp.where(is_present, piece.form.parameters["log_prob"], 0.0)})
    return replace(piece, log_prob=jnp.where(is_present, piece.log_prob, 0.0), form=form)
