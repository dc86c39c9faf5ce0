"""How a graph is differentiated: by JAX's own rules, and by two fallbacks where those fail."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ppl_em.backend import Array
from ppl_em.graph.axes import ELEMENTWISE
from ppl_em.graph.nodes import Node, ancestry, rewritten

T = TypeVar("T")

# These operations pass a zero cotangent back as zero, whatever their inputs are.
_PASS_ZEROS = {"add", "add_any", "convert_element_type", "guided", "held", "neg", "select_n", "sub"}


class Derivatives(IntEnum):
    """The ways to differentiate. Each is tried when the one before has given a gradient that is undefined or wrong."""

    AS_IN_JAX = 0
    CAREFUL = 1  # A branch that is not taken adds nothing, even if its own derivative is NaN.
    WITHOUT_RULES = 2  # Besides that care, everything is differentiated as it is computed, whatever its custom rule.


@dataclass(frozen=True)
class Operation:
    """An elementwise function that stands in a graph as a primitive does."""

    name: str
    bind: Callable[..., Array]
    multiple_results = False


@jax.custom_jvp
def _guided(value: Array, guide: Array) -> Array:
    return value


_guided.defjvp(lambda primals, tangents: (_guided(*primals), tangents[1]))

# A custom rule is tied to the shape of all the rows. As a guide, which is linear in the inputs, it can be cut to one.
GUIDED = Operation("guided", _guided)  # The first input, with the derivative of the second.
HELD = Operation("held", jax.lax.stop_gradient)


def held(node: Node) -> Node:
    """Hold a node fixed under differentiation, as `stop_gradient` does."""
    return Node(node.shape, node.dtype, HELD, inputs=(node,))


def guided(value: Node, guide: Node) -> Node:
    """Give `value` the derivative of `guide`."""
    return Node(value.shape, value.dtype, GUIDED, inputs=(value, guide))


def without_rules(tree: T, where: Callable[[Node], bool] = lambda _: True) -> T:
    """Drop the custom derivatives of the results that `where` picks, and the holds on their arguments."""
    results = [node for node in ancestry(jax.tree.leaves(tree)) if node.op is GUIDED and where(node)]
    holds: set[Node] = set()
    for result in results:
        holds.update(ancestry(result.inputs[:1], lambda node: node.op in (HELD, GUIDED)))
    dropped = {*results, *(node for node in holds if node.op is HELD)}
    return rewritten(tree, lambda old, new: new.inputs[0] if old in dropped else new)


def without_holds(tree: T) -> T:
    """Drop every custom derivative and every `stop_gradient`."""
    return rewritten(without_rules(tree), lambda _, new: new.inputs[0] if new.op is HELD else new)


def for_higher_derivatives(tree: T) -> T:
    """Drop the custom derivatives, which are recorded to first order only, and make whole powers products.

    JAX's third derivative of `x ** 2.0` is NaN at zero.
    """

    def change(_: Node, node: Node) -> Node:
        exponent = node.inputs[1].value if node.kind == "pow" else None
        if exponent is None or exponent.ndim or exponent % 1 or node.inputs[0].shape != node.shape:
            return node
        return replace(node, op=jax.lax.integer_pow_p, params={"y": int(exponent)}, inputs=node.inputs[:1])

    return rewritten(without_rules(tree), change, lambda node: not node.sources)


def with_care(tree: T) -> T:
    """Make a zero cotangent pass back as zero, even where a derivative is NaN. This works only in reverse mode."""

    def change(_: Node, node: Node) -> Node:
        is_at_risk = node.sources and node.kind in ELEMENTWISE - _PASS_ZEROS and node.dtype.kind == "f"
        return replace(node, op=_careful(node.op)) if is_at_risk else node

    return rewritten(tree, change)


@functools.cache
def _careful(op: Any) -> Operation:
    """Wrap an elementwise operation so that its inputs' cotangents are zero wherever its result's is."""

    def bind(*inputs: Array, **params: Any) -> Array:
        def plain(*inputs: Array) -> Array:
            return op.bind(*inputs, **params)

        def backward(inputs: tuple[Array, ...], cotangent: Array) -> tuple[Array | None, ...]:
            _, pull_back = jax.vjp(plain, *inputs)
            found = pull_back(cotangent)
            return tuple(jnp.where(cotangent == 0, 0.0, each) if each.dtype.kind == "f" else None for each in found)

        careful = jax.custom_vjp(plain)
        careful.defvjp(lambda *inputs: (plain(*inputs), inputs), backward)
        return careful(*jnp.broadcast_arrays(*inputs))

    return Operation(f"careful {op.name}", bind)
