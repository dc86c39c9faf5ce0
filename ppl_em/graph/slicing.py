"""Rewrite a computation on all rows as the computation on one row.

Working back from a result, each operation says where the rows lie in its inputs. Success proves that
rows are independent given the parameters. What is computed from the data alone becomes a column.
"""

import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.graph.axes import VIEWS, indexed_axes, input_axes, is_known, resized
from ppl_em.graph.nodes import Node, ancestry, constant, fold
from ppl_em.graph.recording import apply
from ppl_em.graph.reordering import as_lookup, as_takes
from ppl_em.graph.unflattening import unflattened

# For each dimension of the rows, the axis of an array that runs along it. Most models have one dimension.
Spec = tuple[int | None, ...]


@dataclass(frozen=True, eq=False)
class Order:
    """Which of an array's `length` rows each row of the table uses. -1 means that any will do."""

    rows: np.ndarray
    length: int

    @property
    def is_own(self) -> bool:
        """Whether the array has the table's rows in the table's order, apart from those where any will do."""
        return self.length == len(self.rows) and bool(((self.rows == np.arange(self.length)) | (self.rows < 0)).all())


class _Request(NamedTuple):
    """A node to be cut to one row, with the axis and the order of its rows in each of their dimensions."""

    node: Node
    spec: Spec
    orders: tuple[Order | None, ...]  # An order of None is the table's own.


class Entangled(Exception):
    """The rows do not separate: a `site` or an `operation` ties them together.

    If the only fault is that an assignment's rows were used in another order, `order` gives that order.
    """

    def __init__(self, site: str | None = None, operation: str | None = None, order: Order | None = None) -> None:
        self.site, self.operation, self.order = site, operation, order


class RowSlicer:
    """Cuts the nodes of one table down to a row, with a length of 1 left on each axis of rows."""

    def __init__(
        self,
        sizes: tuple[int, ...],
        assignments: Collection[str],
        observed: Collection[str],
        latents: Collection[str] = (),
        above: Sequence["RowSlicer"] = (),
    ) -> None:
        """Start a slicer that has no columns yet.

        Args:
            sizes: The number of rows in each of their dimensions.
            assignments: The names of all the hidden sites, including the continuous ones.
            observed: The names of the inputs that stand for data.
            latents: The names of the continuous hidden sites.
            above: The slicers of the tables that own these rows, the outermost first.
        """
        self.sizes = sizes
        self.assignments = assignments
        self.observed = observed
        self.latents = latents
        self.above = above
        self.lengths_above = {size for outer in above for size in outer.sizes}
        self.owners: dict[int, np.ndarray] = {}  # By the depth of a table above, each row's owner in it, or -1.
        self.columns: dict[str, tuple[Node, Spec]] = {}
        self.data: dict[str, str] = {}  # For each observed site, its column.
        self.placed: dict[str, Spec] = {}  # Where an assignment's rows lie. Any other use of it takes another row's.
        # An assignment that lasts for a whole sequence has only the last dimensions of the rows. This counts them.
        self.lasting: dict[str, int] = {}
        self._done: dict[_Request, Node] = {}
        self._column_nodes: dict[_Request, Node] = {}
        self._orders: dict[tuple[int, bytes], Order] = {}
        self._rewritten: set[_Request] = set()
        self._takes: set[Node] = set()

    def __call__(self, node: Node, spec: Spec, order: Order | None = None) -> Node:
        """Cut a node down to one row. `order` is for the first dimension of the rows."""
        orders = tuple(order if dimension == 0 else None for dimension in range(len(spec)))
        first = _request(node, spec, orders)
        stack: list[tuple[_Request, list[_Request] | None]] = [(first, None)]
        while stack:
            request, needs = stack.pop()
            if request in self._done:
                continue
            if needs is not None:
                self._done[request] = self._rebuild(request, [self._done[need] for need in needs])
                continue
            answer = self._resolve(request)
            if isinstance(answer, Node):
                self._done[request] = answer
                is_in_given_order = not request.orders or request.orders[0] is order
                if request.node.name in self.observed and is_in_given_order:
                    self.data[str(request.node.name)] = answer.name or ""
            else:
                stack += [(request, answer), *((need, None) for need in answer)]
        return self._done[first]

    def column(self, name: str) -> np.ndarray:
        """Return a column's values as (rows, *shape of one row), a view wherever the layout allows."""
        node, spec = self.columns[name]
        split: list[int] = []
        positions = {}
        for axis, length in enumerate(node.shape):
            if axis in spec:
                dimension = spec.index(axis)
                positions[dimension] = len(split)
                split += [self.sizes[dimension], length // self.sizes[dimension]]
            else:
                split.append(length)
        one_row = self._one_row(_Request(node, spec, (None,) * len(spec)))
        of_rows = [positions[dimension] for dimension in sorted(positions)]
        values = np.moveaxis(fold(node).reshape(split), of_rows, range(len(of_rows)))
        present = tuple(size if axis is not None else 1 for size, axis in zip(self.sizes, spec, strict=True))
        values = np.broadcast_to(values.reshape(present + one_row), self.sizes + one_row)
        return values.reshape(math.prod(self.sizes), *one_row)

    def _resolve(self, request: _Request) -> Node | list[_Request]:
        """Return the answer if it is immediate, or else what is needed of the inputs."""
        node, spec = request.node, request.spec
        if node.name in self.assignments:
            return self._assignment(request)
        if node.name in self.observed and node.stands_for is not None:
            # The copy keeps this column apart from any other use of the same data.
            return self._column(request._replace(node=replace(node.stands_for)))
        if all(axis is None for axis in spec) and not self._is_of_rows(node):
            return node
        if node.name is not None:
            return self._unknown(request)
        if spec == (0,) and self._is_of_rows(node) and (same := as_lookup(node, self.lengths_above)) is not None:
            return self._rewrite(request, same)
        if node.kind == "reshape" and node.sources and (same := self._unflattened(request)) is not None:
            self._rewritten.add(request)
            return [request._replace(node=same)]
        return self._follow_axes(request)

    def _follow_axes(self, request: _Request) -> Node | list[_Request]:
        """Ask the operation's rule where the rows lie in its inputs."""
        node, spec, orders = request.node, request.spec, request.orders
        per_dimension: list[list[Any]] = []
        for axis, length in zip(spec, self._lengths(request), strict=True):
            axes = [None] * len(node.inputs) if axis is None else input_axes(node, axis, length)
            if axes is None:
                assert axis is not None
                return self._moved(request, axis, length) if node.sources else self._column(request)
            per_dimension.append(axes)
        needs = [_request(each, tuple(axes[i] for axes in per_dimension), orders) for i, each in enumerate(node.inputs)]
        is_indexing = node.sources and (node.kind == "gather" or node.kind.startswith("scatter"))
        return self._indexed_by_row(request, needs) if is_indexing else needs

    def _unflattened(self, request: _Request) -> Node | None:
        """Move back a reshape that splits the rows off a flat axis, unless they can be followed as they are."""
        node = request.node
        for axis, length in zip(request.spec, self._lengths(request), strict=True):
            if axis is None:
                continue
            is_followed = input_axes(node, axis, length) is not None and not self._looks_up_hidden(node)
            if not is_followed and (same := unflattened(node, axis)) is not None:
                return same
        return None

    def _looks_up_hidden(self, reshape: Node) -> bool:
        """Whether a reshape changes the first axis of a value that comes from a lookup such as `z[unit]`.

        Such a lookup needs an index with one entry for each row.
        """
        if reshape.shape[:1] == reshape.inputs[0].shape[:1] or reshape.sources.isdisjoint(self.assignments):
            return False
        nodes = ancestry([reshape], lambda node: node.sources.isdisjoint(self.assignments))
        return any(node.kind == "gather" and node.inputs[0].sources.intersection(self.assignments) for node in nodes)

    def _assignment(self, request: _Request) -> Node:
        """Cut a hidden site to one row. Raise `Entangled` unless each row uses its own value, or its owner's."""
        node, spec = request.node, request.spec
        name = str(node.name)
        for depth, outer in enumerate(self.above):
            if name in outer.placed:
                self.note_owners(depth, self._owners(request, outer.placed[name]), name)
                return Node(self._one_row(request), node.dtype, name=name)
        is_several = math.prod(self._one_row(request)) != 1 and name not in self.latents
        num_dimensions = self.lasting.get(name, len(spec))
        own_axes = spec[len(spec) - num_dimensions :]
        if None in own_axes or is_several or self.placed.get(name, spec) != spec:
            raise Entangled(name)
        for order in request.orders:
            if order is not None and not order.is_own:
                raise Entangled(name, order=order)
        return Node(self._one_row(request), node.dtype, name=name)

    def _owners(self, request: _Request, axes: Spec) -> np.ndarray:
        """Find which row of a hidden site each of these rows uses, or -1. The site's rows lie along `axes`."""
        node, spec = request.node, request.spec
        one_row = self._one_row(request)
        owners = np.zeros(self.sizes, int)
        if set(spec) - {None} != set(axes) or any(one_row[axis] != 1 for axis in axes if axis is not None):
            raise Entangled(node.name)
        for axis in (axis for axis in axes if axis is not None):
            dimension = spec.index(axis)
            order = request.orders[dimension]
            rows = np.arange(self.sizes[dimension]) if order is None else order.rows
            rows = rows.reshape(-1, *[1] * (len(spec) - dimension - 1))
            owners = np.where((rows < 0) | (owners < 0), -1, owners * node.shape[axis] + rows)
        return owners.ravel()

    def note_owners(self, depth: int, owners: np.ndarray, site: str) -> None:
        """Record each row's owner in the table at this `depth`. A row may belong to only one row of each table."""
        known = self.owners.get(depth, owners)
        if ((known != owners) & (known >= 0) & (owners >= 0)).any():
            raise Entangled(site)
        self.owners[depth] = np.maximum(known, owners)

    def _unknown(self, request: _Request) -> Node:
        """Look up one row's entry of an unknown that runs along some dimensions of the rows, but not all.

        If each cell of a matrix is a row, for example, a site with a value for each column is still a parameter.
        """
        node, spec, orders = request
        if any(orders):
            raise Entangled(operation="indexing")
        if None not in spec:
            raise Entangled(node.name)
        for axis in (axis for axis in spec if axis is not None):
            along = tuple(0 if each == axis else None for each in spec)
            positions = self._column(_Request(_positions(node.shape[axis]), along, orders))
            node = apply(functools.partial(jnp.take, axis=axis, mode="clip"), node, positions)
        return node

    def _moved(self, request: _Request, axis: int, length: int) -> list[_Request]:
        """Rewrite an operation that moves the rows as `take`, or raise `Entangled` if it mixes them."""
        node = request.node
        if node.shape[axis] != length or (same := as_takes(node, axis)) is None:
            mixed = sorted(name for name in node.sources if name in self.assignments and is_known(node))
            raise Entangled(mixed[0] if mixed else None, node.kind)
        return self._rewrite(request, same)

    def _rewrite(self, request: _Request, same: Node) -> list[_Request]:
        """Ask for `same`, which has the node's value, in its place. Note the nodes that this adds in `_takes`."""
        self._rewritten.add(request)
        before = set(ancestry(request.node.inputs, lambda node: not node.sources))
        self._takes.update(set(ancestry([same], before.__contains__)) - before)
        return [request._replace(node=same)]

    def _indexed_by_row(self, request: _Request, needs: list[_Request]) -> list[_Request]:
        """Amend what a gather or a scatter needs of its inputs, where a part of its index picks out rows.

        In `array[arange(rows), z]`, for example, the array has rows too. It is cut to one, which is indexed by 0.
        """
        node = request.node
        operand, indices, *updates = needs
        joined = indices.node.kind == "concatenate" and indices.node.params["dimension"] == len(indices.node.shape) - 1
        parts = list(indices.node.inputs) if joined else [indices.node]
        indexed = indexed_axes(node)
        for dimension, length in enumerate(self._lengths(request)):
            along, own = indices.spec[dimension], operand.spec[dimension]
            if length == 1 and self.above and indices.node.shape[:1] == (1,):  # A lone row has no axis to follow.
                along = 0
            is_settled = (own not in indexed) if updates else (own is not None)
            if along is None or is_settled:
                continue
            options: dict[int, Order] = {}
            if len(parts) == len(indexed):
                for part, axis in zip(parts, indexed, strict=True):
                    may_hold_rows = (axis == own) if updates else (axis not in operand.spec)
                    if may_hold_rows and (order := self._order_of(node, part, axis, along, length)):
                        options[axis] = order
            if updates and not options:  # The updates land in other rows.
                assert own is not None
                return self._moved(request, own, length)
            if options:
                axis = max(options, key=lambda axis: (options[axis].is_own, options[axis].length))
                order = self._composed(request.orders[dimension], options[axis])
                spec = _put(operand.spec, dimension, axis)
                operand = _request(operand.node, spec, _put(operand.orders, dimension, order))
                position = indexed.index(axis)
                parts[position] = apply(jnp.zeros_like, parts[position])
                indices = indices._replace(node=apply(lambda each: jnp.concatenate(each, -1), parts))
        return [operand, indices, *updates]

    def _order_of(self, node: Node, index: Node, axis: int, along: int, length: int) -> Order | None:
        """Return the order in which this part of an index picks the array's rows, or None if it picks no rows.

        An array that depends only on parameters is indexed whole, unless it is picked in the table's own order.
        """
        if index.sources or index.shape[along] != length:
            return None
        values = np.moveaxis(fold(index), along, 0).reshape(length, -1)
        order = Order(values[:, 0].astype(np.int64), node.inputs[0].shape[axis])
        if node in self._takes:
            return order
        if (values != values[:, :1]).any() or values.min() < 0 or values.max() >= order.length:
            return None
        return order if order.is_own or (node.kind == "gather" and self._is_of_rows(node.inputs[0])) else None

    def _composed(self, outer: Order | None, inner: Order) -> Order | None:
        """Compose two orders. Equal results are one object, so that equal requests are answered once."""
        rows = inner.rows if outer is None else np.where(outer.rows < 0, -1, inner.rows[outer.rows])
        order = self._orders.setdefault((inner.length, rows.tobytes()), Order(rows, inner.length))
        return None if order.is_own and rows.min() >= 0 else order

    def _rebuild(self, request: _Request, inputs: list[Node]) -> Node:
        """Make the node for one row, from inputs that are already cut to one row."""
        node = request.node
        if request in self._rewritten:
            return inputs[0]
        if self._is_column(node, inputs):
            return self._column(request)
        shape = self._one_row(request)
        params = resized(node, shape, inputs)
        return replace(node, shape=shape, params=params, inputs=tuple(inputs), value=None)

    def _is_of_rows(self, node: Node) -> bool:
        """Whether a node depends on a hidden or an observed site."""
        return not (node.sources.isdisjoint(self.assignments) and node.sources.isdisjoint(self.observed))

    def _is_column(self, node: Node, inputs: list[Node]) -> bool:
        """Whether a node is computed from the data alone, and so is best computed once."""
        return not node.sources and node.kind not in VIEWS and any(parent.sources for parent in inputs)

    def _column(self, request: _Request) -> Node:
        """Make a known array a column, in the table's order, and return the named input for one row of it."""
        if request not in self._column_nodes and request.node.dtype.kind == "c":  # The rows hold real numbers only.
            parts = apply(lambda each: (each.real, each.imag), request.node)
            columns = [self._column(request._replace(node=part)) for part in parts]
            self._column_nodes[request] = apply(jax.lax.complex, *columns)
        if request not in self._column_nodes:
            name = f"#{len(self.columns)}"
            node, spec = request.node, request.spec
            for axis, order in zip(spec, request.orders, strict=True):
                if axis is not None and order is not None:
                    runs = np.arange(node.shape[axis]).reshape(order.length, -1)
                    node = constant(fold(node).take(runs[order.rows].ravel(), axis))
            self.columns[name] = node, spec
            self._column_nodes[request] = Node(self._one_row(request), node.dtype, name=name)
        return self._column_nodes[request]

    def _lengths(self, request: _Request) -> list[int]:
        """Count the array's rows in each dimension."""
        return [order.length if order else size for order, size in zip(request.orders, self.sizes, strict=True)]

    def _one_row(self, request: _Request) -> tuple[int, ...]:
        """Return the shape of one row of the array."""
        divisor = dict(zip(request.spec, self._lengths(request), strict=True))
        return tuple(length // divisor.get(axis, 1) for axis, length in enumerate(request.node.shape))


def _request(node: Node, spec: Spec, orders: tuple[Order | None, ...]) -> _Request:
    """Make a request, leaving out any axis of length 1. Such an axis is broadcast, so it holds no rows."""
    spec = tuple(None if axis is None or node.shape[axis] == 1 else axis for axis in spec)
    return _Request(node, spec, tuple(None if axis is None else o for axis, o in zip(spec, orders, strict=True)))


def _put(items: tuple[Any, ...], position: int, item: Any) -> tuple[Any, ...]:
    return (*items[:position], item, *items[position + 1 :])


@functools.lru_cache(maxsize=64)
def _positions(length: int) -> Node:
    return constant(np.arange(length))
