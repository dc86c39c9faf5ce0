"""Rewrite the computation of one step of a loop as that of all its steps, on a new first axis."""

import functools
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, Arrays
from ppl_em.graph.derivatives import GUIDED, HELD
from ppl_em.graph.nodes import Function, Node, ancestry, constant, inputs_of
from ppl_em.graph.recording import apply


class Lifter:
    """Rewrites the nodes of one step as those of `length` steps.

    `varying` names the inputs that differ from step to step. Given the node of one, `of_input` returns a node with its
    values in all the steps, along the first axis.
    """

    def __init__(self, length: int, varying: Collection[str], of_input: Callable[[Node], Node]) -> None:
        self.length = length
        self.varying = varying
        self._of_input = of_input
        self._done: dict[Node, Node] = {}

    def varies(self, node: Node) -> bool:
        return not node.sources.isdisjoint(self.varying)

    def __call__(self, node: Node) -> Node:
        """Lift a node. The result has the new axis, even if it is the same in every step."""
        for each in ancestry([node], lambda each: each in self._done or not self.varies(each)):
            if each not in self._done and self.varies(each):
                self._done[each] = self._of_input(each) if each.name else self._operation(each)
        if node not in self._done:
            self._done[node] = apply(lambda each: jnp.broadcast_to(each, (self.length, *node.shape)), node)
        return self._done[node]

    def _operation(self, node: Node) -> Node:
        if node.op in (GUIDED, HELD):
            return replace(node, shape=(self.length, *node.shape), inputs=tuple(map(self, node.inputs)))
        is_lifted = [self.varies(each) or _would_merge_steps(node) for each in node.inputs]
        axes = tuple(0 if each else None for each in is_lifted)
        inputs = [self(each) if lifted else each for each, lifted in zip(node.inputs, is_lifted, strict=True)]
        found = apply(_mapped(node.op, tuple(node.params.items()), axes, node.result), *inputs)
        return replace(found, piecewise=True) if node.piecewise else found


def _would_merge_steps(node: Node) -> bool:
    """Whether `vmap` would put the steps on one axis with something else, unless every input has them.

    Given one matrix for all the steps, it joins their right-hand sides, and the slicer cannot part them again.
    """
    return node.kind == "triangular_solve" and node.shape[-1 if node.params["left_side"] else -2] > 1


@functools.lru_cache(maxsize=1024)
def _mapped(op: Any, params: tuple[tuple[str, Any], ...], axes: tuple[int | None, ...], result: int) -> Any:
    """Vectorize an operation. The result is cached, so that a loop inside it is the same code in a second fit."""

    def bind(*inputs: Array) -> Array:
        found = op.bind(*inputs, **dict(params))
        return found[result] if op.multiple_results else found

    return jax.jit(jax.vmap(bind, axes), inline=True)


def recurrence(
    carried: dict[str, Node], initial: dict[str, Node], xs: dict[str, Node]
) -> tuple[dict[str, Node], dict[str, Node]]:
    """Run a loop, and return the last value of each carried input and its value before each step.

    `carried` computes the next values in one step, and `initial` gives those before the first. The `xs` have all the
    steps, on their first axis. All three are keyed by the name of an input.
    """
    step = Function.of(carried)
    shared = {name: node for name, node in inputs_of(carried).items() if name not in {*carried, *xs}}
    found = apply(_scanned, jax.tree.map(constant, step), shared, initial, xs)
    return jax.tree.map(lambda node: replace(node, piecewise=True), found)  # A probe cannot see into a loop.


@jax.jit
def _scanned(step: Function, shared: Arrays, initial: Arrays, xs: Arrays) -> tuple[Arrays, Arrays]:
    return jax.lax.scan(lambda carry, x: (step(shared | carry | x), carry), initial, xs)
