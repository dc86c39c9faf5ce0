"""A flat graph of array operations, which can be cut, rewritten and evaluated.

A jaxpr can only be run whole. As a graph, the part that depends on the parameters can be compiled
alone, with everything computed from the data passed to it as an argument.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from ppl_em.backend import Array, Arrays, HostArrays, on_host, pytree, static

T = TypeVar("T")

_MAX_LITERAL = 8  # Multiples of a half, up to this size, are compiled in as literals.


@dataclass(eq=False, repr=False)
class Node:
    """One array: a named input, a constant, or one result of an operation."""

    shape: tuple[int, ...]
    dtype: Any
    op: Any = None  # A primitive of JAX, or something that binds as one does.
    params: Mapping[str, Any] = field(default_factory=dict)
    inputs: tuple["Node", ...] = ()
    result: int = 0  # Which of the operation's results this is, if it has several.
    piecewise: bool = False  # A branch or kink in the user's code, which a probe could miss.
    name: str | None = None
    stands_for: "Node | None" = None  # For a named input: the data, or the initial value.
    value: np.ndarray | None = None  # It is given for a constant, and cached here by `fold`.

    def __post_init__(self) -> None:
        own = frozenset() if self.name is None else frozenset([self.name])
        self.sources: frozenset[str] = own.union(*(node.sources for node in self.inputs))
        value_inputs = self.inputs[:1] if self.kind == "guided" else self.inputs  # A guide gives only the derivative.
        inherited = frozenset().union(*(node.kinked for node in value_inputs))
        # These are the sources that pass through a piecewise operation on the way here.
        self.kinked: frozenset[str] = self.sources if self.piecewise else inherited

    @property
    def kind(self) -> str:
        """The name of the operation, or "" for an input or a constant."""
        return "" if self.op is None else self.op.name


def constant(value: ArrayLike) -> Node:
    value = np.asarray(value)
    return Node(value.shape, value.dtype, value=value)


def sources_of(tree: Any) -> frozenset[str]:
    """Name the inputs on which any node of the tree depends."""
    return frozenset().union(*(node.sources for node in jax.tree.leaves(tree)))


def ancestry(outputs: Iterable[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """List every node that the outputs need, inputs first, without looking beneath those where it should `stop`.

    This is not recursive, as Python loops make deep graphs.
    """
    ordered: dict[Node, None] = {}
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if node in ordered:
            continue
        if ready or stop(node):
            ordered[node] = None
        else:
            stack += [(node, True), *((parent, False) for parent in reversed(node.inputs))]
    return list(ordered)


def inputs_of(tree: Any) -> dict[str, Node]:
    """Find the node of each named input on which the tree depends."""
    nodes = ancestry(jax.tree.leaves(tree), _is_constant)
    return {node.name: node for node in nodes if node.name is not None}


def rewritten(tree: T, change: Callable[[Node, Node], Node], stop: Callable[[Node], bool] = lambda _: False) -> T:
    """Rewrite a tree from its inputs up, without looking beneath the nodes where it should `stop`.

    Each node is replaced by `change(old, new)`, where `new` is the `old` node with its inputs already rewritten.
    """
    new: dict[Node, Node] = {}
    for node in ancestry(jax.tree.leaves(tree), stop):
        inputs = tuple(new.get(parent, parent) for parent in node.inputs)
        rebuilt = node if inputs == node.inputs else replace(node, inputs=inputs, value=None)
        new[node] = change(node, rebuilt)
    return jax.tree.map(new.__getitem__, tree)


def substitute(tree: T, replacements: Mapping[str, Node]) -> T:
    """Return the same computation with some named inputs replaced."""
    names = frozenset(replacements)

    def change(old: Node, new: Node) -> Node:
        return replacements.get(old.name or "", new)

    return rewritten(tree, change, stop=lambda node: names.isdisjoint(node.sources))


def fold(tree: Any) -> Any:
    """Compute the values of nodes that have no named inputs, together and only once."""
    nodes = [node for node in dict.fromkeys(jax.tree.leaves(tree)) if node.value is None]
    if nodes:
        values = _assemble(nodes, lambda node: node.value is not None).on_host({})
        for node, value in zip(nodes, values, strict=True):
            node.value = value
    return jax.tree.map(lambda node: node.value, tree)


def fold_beneath(tree: Any) -> None:
    """Fold the constants that these nodes use. One call for many shares their common steps."""
    fold([node for node in ancestry(jax.tree.leaves(tree), _is_constant) if _is_constant(node)])


class _Step(NamedTuple):
    """One instruction of a `Function`. Its `inputs` are the positions of earlier steps."""

    kind: Any  # A primitive, or "input", "constant" or "literal".
    detail: Any  # A primitive's parameters, an input's name, a constant's position, or a literal's bytes and type.
    inputs: tuple[int, ...] = ()
    result: int = 0


@dataclass(frozen=True, eq=False)
class _Code:
    """The steps of a `Function`, the positions of those that are its outputs, and the outputs' tree structure."""

    steps: tuple[_Step, ...]
    outputs: tuple[int, ...]
    structure: Any


# Equal code is one object, so JAX's cache compares it by identity and a second fit compiles nothing.
_interned = functools.lru_cache(maxsize=4096)(_Code)


@pytree
class Function(Generic[T]):
    """Nodes as a JAX function of their named inputs. Constants are arguments, not code."""

    code: _Code = static()
    constants: list[Array]

    @classmethod
    def of(cls, tree: Any) -> "Function":
        fold_beneath(tree)
        return _assemble(tree, _is_constant)

    def __call__(self, feed: Arrays) -> T:
        found: list[Array] = []
        for step in self.code.steps:
            if not isinstance(step.kind, str):
                value = step.kind.bind(*(found[i] for i in step.inputs), **dict(step.detail))
                found.append(value[step.result] if step.kind.multiple_results else value)
            elif step.kind == "literal":
                data, dtype = step.detail
                found.append(np.frombuffer(data, dtype)[0])
            elif step.kind == "input":
                found.append(jax.numpy.asarray(feed[step.detail]))
            else:
                found.append(jax.numpy.asarray(self.constants[step.detail]))
        return jax.tree.unflatten(self.code.structure, [found[i] for i in self.code.outputs])

    def on_host(self, feed: HostArrays) -> T:
        """Call the function from outside compiled code."""
        return _called(self, feed)


def are_same(first: Any, second: Any) -> bool:
    """Whether two trees of nodes run the same operations on the same named inputs and constants."""
    one, other = Function.of(first), Function.of(second)
    constants = zip(one.constants, other.constants, strict=True)
    return one.code is other.code and all(np.array_equal(a, b, equal_nan=True) for a, b in constants)


@on_host
def _called(function: Function, feed: Arrays) -> Any:
    return function(feed)


def _is_constant(node: Node) -> bool:
    # A random key cannot be held in NumPy, so it stays an operation.
    return not node.sources and isinstance(node.dtype, np.dtype)


def _assemble(tree: Any, is_leaf: Callable[[Node], bool]) -> Function:
    """Turn nodes into steps. Nodes that do the same thing share one step."""
    outputs, structure = jax.tree.flatten(tree)
    steps: dict[_Step, int] = {}
    position: dict[Node, int] = {}
    constants: list[Any] = []
    for node in ancestry(outputs, is_leaf):
        if node.name is not None:
            step = _Step("input", node.name)
        elif not is_leaf(node):
            step = _Step(node.op, tuple(node.params.items()), tuple(position[n] for n in node.inputs), node.result)
        elif node.value is not None and _is_round(node.value):
            step = _Step("literal", (node.value.tobytes(), node.value.dtype))
        else:
            step = _Step("constant", len(constants))
            constants.append(node.value)
        position[node] = steps.setdefault(step, len(steps))
    return Function(_interned(tuple(steps), tuple(position[n] for n in outputs), structure), constants)


def _is_round(value: np.ndarray) -> bool:
    """Whether this is a number like 0, -0.5 or inf, which is likely to be written in the model.

    Any other may come from the data, so it stays an argument and new data reuse the compiled code.
    """
    if value.ndim or value.dtype.kind not in "biuf":
        return False
    number = float(value)
    return not np.isfinite(number) or (abs(number) <= _MAX_LITERAL and (2 * number).is_integer())
