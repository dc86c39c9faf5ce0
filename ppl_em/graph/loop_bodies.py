"""The body of a `scan` in a graph, as a JAX function that can be run in other ways."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, private
from ppl_em.graph.nodes import Node
from ppl_em.graph.recording import apply


@dataclass(frozen=True)
class LoopBody:
    """One step of a loop. The loop's inputs are what all steps share, then the first carries, then the series."""

    closed: Any
    length: int
    is_reversed: bool
    num_shared: int
    num_carried: int

    @classmethod
    def of(cls, node: Node) -> "LoopBody":
        closed = node.params["jaxpr"]
        body = getattr(closed, "jaxpr", closed)
        # JAX's releases differ in how they mark what is carried. What has a value for each step has one more axis.
        results = apply(lambda *inputs: node.op.bind(*inputs, **node.params), *node.inputs)
        num_carried = _num_of_same_rank(results, body.outvars)
        num_shared = _num_of_same_rank(node.inputs, body.invars) - num_carried
        return cls(closed, node.params["length"], node.params["reverse"], num_shared, num_carried)

    def split(self, inputs: Sequence[Array]) -> tuple[list[Array], list[Array], list[Array]]:
        """Divide the loop's inputs into their three kinds."""
        first_series = self.num_shared + self.num_carried
        return list(inputs[: self.num_shared]), list(inputs[self.num_shared : first_series]), [*inputs[first_series:]]

    def step(
        self, shared: Sequence[Array], carry: Sequence[Array], xs: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        """Run one step, and return the next carries and what the step emits."""
        body = getattr(self.closed, "jaxpr", self.closed)
        outputs = private.EVAL_JAXPR.get()(body, getattr(self.closed, "consts", []), *shared, *carry, *xs)
        return list(outputs[: self.num_carried]), list(outputs[self.num_carried :])

    def carries(self, *inputs: Array) -> list[Array]:
        """Run the loop, and return each carry after each step."""
        return _carries_of(self)(*inputs)

    def all_steps(self, carries: list[Array], inputs: list[Array]) -> tuple[list[Array], list[Array]]:
        """Run all the steps side by side, given each carry after each step.

        Returns the carries that the steps compute, and the loop's results.
        """
        shared, initial, xs = self.split(inputs)
        pairs = list(zip(initial, carries, strict=True))
        if self.is_reversed:
            before = [jnp.concatenate([after[1:], first[None]]) for first, after in pairs]
        else:
            before = [jnp.concatenate([first[None], after[:-1]]) for first, after in pairs]
        following, emitted = jax.vmap(functools.partial(self.step, shared))(before, xs)
        last = [each[0 if self.is_reversed else -1] for each in carries]
        return following, last + emitted


@functools.lru_cache(maxsize=256)
def _carries_of(body: LoopBody) -> Callable[..., list[Array]]:
    """The result is cached, so that the loop inside it is the same code in a second fit."""

    def carries(*inputs: Array) -> list[Array]:
        shared, initial, xs = body.split(inputs)

        def step(carry: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
            carry, _ = body.step(shared, carry, x)
            return carry, carry

        return jax.lax.scan(step, initial, xs, body.length, body.is_reversed)[1]

    return jax.jit(carries, inline=True)


def _num_of_same_rank(nodes: Sequence[Node], variables: Sequence[Any]) -> int:
    return sum(len(node.shape) == variable.aval.ndim for node, variable in zip(nodes, variables, strict=True))
