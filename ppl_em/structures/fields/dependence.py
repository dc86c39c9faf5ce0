"""Follow through a graph which variables each cell of an array depends on. The answer is never too small.

A *pattern* is a sparse boolean matrix with a row for each cell and a column for each variable.
"""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ppl_em.backend.host.operations import OPERATIONS
from ppl_em.graph.axes import ELEMENTWISE, VIEWS, Axes, input_axes
from ppl_em.graph.derivatives import HELD
from ppl_em.graph.nodes import Node, ancestry, fold

Pattern: TypeAlias = sparse.csr_array

# These only move cells about, once their indices are known.
_MOVES = {*VIEWS, "concatenate", "dynamic_slice", "dynamic_update_slice", "gather", "pad", "rev", "scatter"}
_MOVES |= {"select_n", "slice", "split", "stack", "tile", "transpose", "unstack"}
MOST_IN_A_CELL = 64  # Variables that meet in larger numbers are cheaper to treat as dense.


class Dependence:
    """The patterns of nodes, given those of the named inputs.

    Attributes:
        is_dense: The variables that some operation has mixed with many others. Patterns may leave these out, as the
            Hessian is taken to have a full row for each.
    """

    def __init__(self, inputs: Mapping[str, Pattern], ignores_masks: bool = False) -> None:
        """With `ignores_masks`, a cell of a `where` depends on both its cases, even if it is known which it takes."""
        self._inputs = inputs
        self._moves = _MOVES - {"select_n"} if ignores_masks else _MOVES
        self._num_variables = next(iter(inputs.values())).shape[1]
        self._found: dict[Node, Pattern] = {}
        self.is_dense = np.zeros(self._num_variables, bool)

    def of(self, output: Node) -> Pattern:
        for node in ancestry([output], lambda node: node in self._found or not self._may_vary(node)):
            if node not in self._found and self._may_vary(node):
                self._found[node] = self._inputs[node.name] if node.name else self._of_operation(node)
        return self._found[output] if output in self._found else self._empty(_size(output))

    def _may_vary(self, node: Node) -> bool:
        """Whether the node may have a derivative in the variables."""
        return np.dtype(node.dtype).kind in "fc" and node.op is not HELD and not node.sources.isdisjoint(self._inputs)

    def _of_operation(self, node: Node) -> Pattern:
        has_known_indices = not any(each.sources for each in node.inputs if each.dtype.kind in "biu")
        if node.kind in self._moves and has_known_indices:
            return self._moved(node, node.kind)
        if node.kind in ELEMENTWISE:
            return self._union(node, [self._broadcast(each, node.shape) for each in self._varying_inputs(node)])
        if node.kind == "scatter-add" and has_known_indices and _adds_once_to_each(node):
            return self._union(node, [self.of(node.inputs[0]), self._moved(node, "scatter")])
        if node.kind == "dot_general" and (found := self._of_sparse_product(node)) is not None:
            return found
        if node.kind in _MOVES or node.kind.startswith("scatter"):
            rules: list[Axes] = [None] * len(node.shape)
        else:
            rules = [input_axes(node, axis, length) for axis, length in enumerate(node.shape)]
        mixed = [self._mixed(node, rules, index) for index, each in enumerate(node.inputs) if each in self._found]
        return self._union(node, mixed)

    def _varying_inputs(self, node: Node) -> list[Node]:
        return [each for each in node.inputs if each in self._found]

    def _moved(self, node: Node, kind: str) -> Pattern:
        """Run the operation on the numbers of its inputs' cells, to see where each one goes."""
        patterns = [self._empty(1)]
        arguments = []
        count = 1
        for each in node.inputs:
            if each.dtype.kind in "biu":
                arguments.append(fold(each))
            elif each in self._found:
                arguments.append(count + np.arange(_size(each), dtype=float).reshape(each.shape))
                patterns.append(self._found[each])
                count += _size(each)
            else:
                arguments.append(np.zeros(each.shape))
        params = {**node.params, "fill_value": 0.0}
        moved = OPERATIONS[kind](*arguments, **params)
        moved = moved[node.result] if node.op.multiple_results else moved
        return sparse.vstack(patterns, format="csr")[np.broadcast_to(moved, node.shape).astype(int).ravel()]

    def _broadcast(self, node: Node, shape: tuple[int, ...]) -> Pattern:
        if _size(node) == math.prod(shape):
            return self._found[node]
        return self._found[node][np.broadcast_to(np.arange(_size(node)).reshape(node.shape), shape).ravel()]

    def _mixed(self, node: Node, rules: list[Axes], index: int) -> Pattern:
        """What the node's cells get from one input, if they may use all of it that lies on their own kept axes."""
        source = node.inputs[index]
        kept = [(axis, rule[index]) for axis, rule in enumerate(rules) if rule]
        pairs = [
            (own, other) for own, other in kept if other is not None and node.shape[own] == source.shape[other] > 1
        ]
        of_result = _numbered_along([own for own, _ in pairs], node.shape)
        of_source = _numbered_along([other for _, other in pairs], source.shape)
        members = sparse.csr_array((np.ones(len(of_source), bool), (of_source, np.arange(len(of_source)))))
        return self._narrowed(members @ self._found[source], is_shared=not pairs)[of_result]

    def _of_sparse_product(self, node: Node) -> Pattern | None:
        """The pattern of a product with a known matrix that is mostly zeros, or None for any other product."""
        summed, (batch, _) = node.params["dimension_numbers"]
        known_side = 1 if node.inputs[0].sources else 0
        known, varying = node.inputs[known_side], node.inputs[1 - known_side]
        if known.sources or batch or len(summed[0]) != 1 or varying not in self._found:
            return None
        length = known.shape[summed[known_side][0]]
        is_used = np.moveaxis(fold(known) != 0, summed[known_side][0], -1).reshape(-1, length)
        if 2 * is_used.sum() > is_used.size:
            return None
        cells = np.arange(_size(varying)).reshape(varying.shape)
        cells = np.moveaxis(cells, summed[1 - known_side][0], 0 if known_side == 0 else -1)
        factors = [sparse.csr_array(is_used), sparse.eye_array(cells.size // length, dtype=bool)]
        members = sparse.kron(*(factors if known_side == 0 else factors[::-1]), format="csr").astype(bool)
        members.eliminate_zeros()
        return self._narrowed(members @ self._found[varying][cells.ravel()], is_shared=False)

    def _narrowed(self, pattern: Pattern, is_shared: bool) -> Pattern:
        """Mark as dense the variables of any wide row, and of a row of several that all the cells share."""
        counts = np.diff(pattern.indptr)
        is_wide = counts > (1 if is_shared else MOST_IN_A_CELL)
        if not is_wide.any():
            return pattern
        self.is_dense[pattern.indices[np.repeat(is_wide, counts)]] = True
        return self.without_dense(pattern)

    def without_dense(self, pattern: Pattern) -> Pattern:
        found = pattern.copy()
        found.data &= ~self.is_dense[found.indices]
        found.eliminate_zeros()
        return found

    def _union(self, node: Node, patterns: list[Pattern]) -> Pattern:
        distinct = list({id(each): each for each in patterns}.values())
        return sum(distinct[1:], distinct[0]) if distinct else self._empty(_size(node))

    def _empty(self, num_cells: int) -> Pattern:
        return sparse.csr_array((num_cells, self._num_variables), dtype=bool)


def _size(node: Node) -> int:
    return math.prod(node.shape)


def _numbered_along(axes: list[int], shape: tuple[int, ...]) -> np.ndarray:
    """Number the cells of an array by their positions on these axes alone."""
    positions = np.indices(shape, sparse=True)
    numbers = np.zeros(shape, int)
    for axis in axes:
        numbers = numbers * shape[axis] + positions[axis]
    return numbers.ravel()


def _adds_once_to_each(node: Node) -> bool:
    """Whether a `scatter-add` adds at most one update to any cell."""
    operand, indices, updates = node.inputs
    counts = OPERATIONS["scatter-add"](np.zeros(operand.shape), fold(indices), np.ones(updates.shape), **node.params)
    return bool(counts.max() <= 1)
