"""Rewrite a computation on all rows as the computation on one row.

Working back from a result, each operation says where the rows lie in its inputs. Success proves that
rows are independent given the parameters. What is computed from the data alone becomes a column.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ppl_em.program.axes import input_axes, is_known, resized
from ppl_em.program.graph import Node, fold
from ppl_em.program.recording import apply

# For each dimension of the rows, the axis of an array that runs along it. Most models have one dimension.
Spec = tuple[int | None, ...]
_Request = tuple[Node, Spec]
_VIEWS = {"broadcast_in_dim", "reshape", "squeeze"}


class Entangled(Exception):
    """The rows do not separate: a `site` or an `operation` ties them together."""

    def __init__(self, site: str | None = None, operation: str | None = None) -> None:
        self.site, self.operation = site, operation


class RowSlicer:
    """Cuts the nodes of one table down to a row, with a length of 1 left on each axis of rows."""

    def __init__(self, sizes: tuple[int, ...], assignments: Collection[str], observed: Collection[str]) -> None:
        self.sizes, self.assignments, self.observed = sizes, assignments, observed
        self.columns: dict[str, _Request] = {}
        self.data: dict[str, str] = {}  # For each observed site, its column.
        self._done: dict[_Request, Node] = {}
        self._column_nodes: dict[_Request, Node] = {}

    def __call__(self, node: Node, spec: Spec) -> Node:
        first = _request(node, spec)
        stack: list[tuple[_Request, list[_Request] | None]] = [(first, None)]
        while stack:
            request, needs = stack.pop()
            if request in self._done:
                continue
            if needs is not None:
                self._done[request] = self._rebuild(*request, needs)
            elif isinstance(answer := self._resolve(*request), Node):
                self._done[request] = answer
            else:
                stack += [(request, answer), *((need, None) for need in answer)]
        return self._done[first]

    def column(self, name: str) -> np.ndarray:
        """A column's values as (rows, *shape of one row), a view wherever the layout allows."""
        node, spec = self.columns[name]
        split: list[int] = []
        positions = {}
        for axis, length in enumerate(node.shape):
            if axis in spec:
                positions[spec.index(axis)] = len(split)
                split.append(self.sizes[spec.index(axis)])
            split.append(length // split[-1] if axis in spec else length)
        one_row = self._one_row(node, spec)
        values = np.moveaxis(
            fold(node).reshape(split), [positions[d] for d in sorted(positions)], range(len(positions))
        )
        present = tuple(size if axis is not None else 1 for size, axis in zip(self.sizes, spec, strict=True))
        values = np.broadcast_to(values.reshape(present + one_row), self.sizes + one_row)
        return values.reshape(math.prod(self.sizes), *one_row)

    def _resolve(self, node: Node, spec: Spec) -> Node | list[_Request]:
        """The answer if it is immediate, or else what is needed of the inputs."""
        whole = all(axis is None for axis in spec)
        if node.name in self.assignments:
            if None in spec or math.prod(self._one_row(node, spec)) != 1:
                raise Entangled(site=node.name)
            return Node(self._one_row(node, spec), node.dtype, name=node.name)
        if node.name in self.observed and node.stands_for is not None:
            column = self._column(replace(node.stands_for), spec)  # Apart from any other use of those values.
            self.data[str(node.name)] = column.name or ""
            return column
        if whole and node.sources.isdisjoint(self.assignments) and node.sources.isdisjoint(self.observed):
            return node
        if node.name is not None:
            raise Entangled(site=node.name)
        per_dimension: list[list[Any]] = []
        for axis, size in zip(spec, self.sizes, strict=True):
            axes = [None] * len(node.inputs) if axis is None else input_axes(node, axis, size)
            if axes is None and node.sources:
                mixed = sorted(n for n in node.sources if n in self.assignments and is_known(node))
                raise Entangled(mixed[0] if mixed else None, node.kind)
            if axes is None:
                return self._column(node, spec)
            per_dimension.append(axes)
        inputs = _index_by_row(node, per_dimension, self.sizes) if node.kind == "gather" else node.inputs
        return [_request(parent, tuple(axes[i] for axes in per_dimension)) for i, parent in enumerate(inputs)]

    def _rebuild(self, node: Node, spec: Spec, needs: list[_Request]) -> Node:
        inputs = [self._done[need] for need in needs]
        if self._is_column(node, inputs):
            return self._column(node, spec)
        shape = self._one_row(node, spec)
        params = resized(node, shape, inputs)
        return replace(node, shape=shape, params=params, inputs=tuple(inputs), value=None)

    def _is_column(self, node: Node, inputs: list[Node]) -> bool:
        """Whether it is computed from the data alone, and so is best computed once."""
        return not node.sources and node.kind not in _VIEWS and any(parent.sources for parent in inputs)

    def _column(self, node: Node, spec: Spec) -> Node:
        if (node, spec) not in self._column_nodes:
            name = f"#{len(self.columns)}"
            self.columns[name] = node, spec
            self._column_nodes[node, spec] = Node(self._one_row(node, spec), node.dtype, name=name)
        return self._column_nodes[node, spec]

    def _one_row(self, node: Node, spec: Spec) -> tuple[int, ...]:
        divisor = dict(zip(spec, self.sizes, strict=True))
        return tuple(length // divisor.get(axis, 1) for axis, length in enumerate(node.shape))


def _request(node: Node, spec: Spec) -> _Request:
    """An axis of length 1 is broadcast, so it holds no rows."""
    return node, tuple(None if axis is None or node.shape[axis] == 1 else axis for axis in spec)


def _index_by_row(node: Node, per_dimension: list[list[int | None]], sizes: tuple[int, ...]) -> tuple[Node, Node]:
    """In `table[arange(rows), z]` the table has rows too. Note so in `per_dimension`, and index its one row."""
    operand, indices = node.inputs
    joined = indices.kind == "concatenate" and indices.params["dimension"] == len(indices.shape) - 1
    parts = list(indices.inputs) if joined else [indices]
    indexed = node.params["dimension_numbers"].start_index_map
    if not node.sources or len(parts) != len(indexed):
        return operand, indices
    for axes, size in zip(per_dimension, sizes, strict=True):
        for i, (part, axis) in enumerate(zip(parts, indexed, strict=True)):
            if axes[0] is not None or axes[1] is None or part.sources or operand.shape[axis] != size:
                continue
            if (np.moveaxis(fold(part), axes[1], -1) == np.arange(size)).all():
                axes[0], parts[i] = axis, apply(jnp.zeros_like, part)
                indices = apply(lambda each: jnp.concatenate(each, -1), parts)
    return operand, indices
