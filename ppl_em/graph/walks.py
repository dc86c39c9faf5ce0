"""Short walks back through a graph, and tests of what they reach."""

import numpy as np

from ppl_em.graph.axes import VIEWS
from ppl_em.graph.nodes import Node, ancestry, fold


def ancestry_through(name: str, outputs: list[Node]) -> list[Node]:
    """The ancestry of the outputs, followed back only through nodes that depend on the named input."""
    return ancestry(outputs, lambda node: name not in node.sources)


def without_views(node: Node) -> Node:
    """The node from which this one is made by changes of shape alone."""
    while node.kind in VIEWS:
        (node,) = node.inputs
    return node


def holds_data(node: Node) -> bool:
    """Whether a node is known and has several distinct values, unlike the zeros that pad a vector of coefficients."""
    if node.sources:
        return False
    values = fold(node)
    return len(np.unique(values[np.isfinite(values)])) > 1
