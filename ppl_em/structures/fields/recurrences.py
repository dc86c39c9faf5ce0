"""Make a state that accumulates shocks a variable of its own, tied to them by a constraint.

After a `cumsum`, or in a loop that adds noise to its carry, each step depends on every earlier shock, so the Hessian is
dense. With the states as variables, and a Lagrange multiplier for each step's equation, it is banded again. That
larger matrix has the same determinant, and its inverse has the same entries for the shocks. This holds for any linear
recurrence, also where the noise is singular.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ppl_em.backend import Array
from ppl_em.graph.degrees import degree
from ppl_em.graph.derivatives import for_higher_derivatives
from ppl_em.graph.loop_bodies import LoopBody
from ppl_em.graph.nodes import Node, rewritten
from ppl_em.graph.recording import apply
from ppl_em.structures.fields.dependence import MOST_IN_A_CELL


class State(NamedTuple):
    """An array that has become a named input.

    Attributes:
        variable: That input.
        value: The array as the model computes it from the effects.
        residual: What is zero when the variable has that value. Each cell of it depends on few variables.
    """

    variable: Node
    value: Node
    residual: Node


def with_states(densities: list[Node], effects: Collection[str]) -> tuple[list[Node], list[State]]:
    """Rewrite log densities as functions of the effects and of states, and list those states."""
    rewriter = _Rewriter(effects)
    found = rewritten(densities, rewriter.changed, lambda node: node.sources.isdisjoint(effects))
    return found, rewriter.states


class _Rewriter:
    def __init__(self, effects: Collection[str]) -> None:
        self._effects = frozenset(effects)
        self._loops: dict[tuple[Any, ...], list[Node] | None] = {}
        self.states: list[State] = []

    def changed(self, old: Node, new: Node) -> Node:
        if old.sources.isdisjoint(self._effects):
            return new
        if old.kind == "cumsum":
            return self._cumulative_sum(old, new)
        if old.kind == "scan":
            key = id(old.params["jaxpr"]), old.inputs  # Each of a loop's results is a node of its own.
            if key not in self._loops:
                self._loops[key] = self._loop(old, new)
            if results := self._loops[key]:
                return results[old.result]
        return new

    def _cumulative_sum(self, old: Node, new: Node) -> Node:
        axis, is_reversed = old.params["axis"], old.params["reverse"]
        if old.shape[axis] <= MOST_IN_A_CELL:
            return new

        def residual(total: Array, terms: Array) -> Array:
            zero = jnp.zeros_like(jax.lax.slice_in_dim(total, 0, 1, axis=axis))
            if is_reversed:
                return jnp.diff(total, axis=axis, append=zero) + terms
            return jnp.diff(total, axis=axis, prepend=zero) - terms

        (variable,) = self._variables([old])
        return variable if self._added([State(variable, old, apply(residual, variable, *new.inputs))]) else new

    def _loop(self, old: Node, new: Node) -> list[Node] | None:
        """The results of a loop whose carries are states, or None if it is not linear."""
        body = LoopBody.of(old)
        values = for_higher_derivatives(apply(body.carries, *old.inputs))
        real = [each for each in values if each.dtype.kind == "f"]
        variables = dict(zip(real, self._variables(real), strict=True))
        carries = [variables.get(each, each) for each in values]
        following, results = for_higher_derivatives(apply(body.all_steps, carries, list(new.inputs)))
        states = [
            State(carry, value, apply(jnp.subtract, carry, computed))
            for value, carry, computed in zip(values, carries, following, strict=True)
            if value in variables
        ]
        return results if self._added(states) else None

    def _variables(self, values: list[Node]) -> list[Node]:
        numbered = enumerate(values, len(self.states))
        return [Node(value.shape, value.dtype, name=f"#state{number}") for number, value in numbered]

    def _added(self, states: list[State]) -> bool:
        """Add the states if their equations are linear. The multipliers then have no part in the Hessian."""
        names = {*self._effects, *(str(state.variable.name) for state in [*self.states, *states])}
        is_linear = all(degree(state.residual, names) <= 1 for state in states)
        if is_linear:
            self.states += states
        return is_linear
