"""Evaluate nodes at given inputs, outside any pass. The results are NumPy arrays."""

from typing import Any

import jax
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, on_host
from ppl_em.graph.nodes import Function


def evaluate(nodes: Any, values: HostArrays) -> Any:
    """Evaluate a tree of nodes that depend on these values alone."""
    return Function.of(nodes).on_host(values)


def on_rows(nodes: Any, values: HostArrays, choices: HostArrays, columns: HostArrays, num_rows: int) -> Any:
    """Evaluate a tree of nodes for each component and row. Those are the first two axes of each result.

    Args:
        nodes: A tree of nodes, whose named inputs are given by the next three arguments.
        values: The inputs that all components and rows share.
        choices: The inputs that have an entry for each component. Without any, there is one component.
        columns: The inputs that have an entry for each row.
        num_rows: The number of rows. It is needed because `columns` may be empty.
    """
    return _on_rows(Function.of(nodes), values, choices, columns, np.zeros(num_rows, bool))


@on_host
def _on_rows(function: Function, values: Arrays, choices: Arrays, columns: Arrays, rows: Array) -> Any:
    def under(choice: Arrays) -> Any:
        return jax.vmap(lambda row: function(values | choice | row), axis_size=len(rows))(columns)

    return jax.vmap(under, axis_size=None if choices else 1)(choices)
