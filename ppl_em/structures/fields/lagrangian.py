"""A field's log joint as a function of all its variables, and which of those its Hessian links."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ppl_em.graph.degrees import degree
from ppl_em.graph.nodes import Node, fold_beneath
from ppl_em.graph.recording import apply
from ppl_em.structures.fields.dependence import Dependence, Pattern
from ppl_em.structures.fields.joint import PENALTY, Shapes, size_of
from ppl_em.structures.fields.recurrences import State
from ppl_em.structures.fields.summands import curved_summands


class Lagrangian(NamedTuple):
    """The log joint, plus a multiplier times the residual of each state.

    Attributes:
        densities: The log joint's pieces, as functions of the effects and the states.
        others: The name and the shape of each state, and then of each multiplier.
        summands: Arrays that add up to its curved part.
        patterns: For each of those, the variables that each cell reads, less the dense ones.
        links: Which pairs of variables share a cell.
        is_dense: Which variables may share one with any other.
    """

    densities: list[Node]
    effects: Shapes
    states: list[State]
    others: Shapes
    summands: list[Node]
    patterns: list[Pattern]
    links: sparse.csr_array
    is_dense: np.ndarray

    @classmethod
    def of(cls, densities: list[Node], effects: Shapes, states: list[State]) -> "Lagrangian":
        multipliers = [Node(each.value.shape, each.value.dtype, name=f"{each.variable.name}/λ") for each in states]
        others = tuple((str(node.name), node.shape) for node in [*(each.variable for each in states), *multipliers])
        variables = effects + others
        summands = [each for density in densities for each in curved_summands(density, dict(variables))]
        summands += map(_constraint, states, multipliers)
        fold_beneath([densities, summands])
        size = size_of(variables)
        dependence = Dependence(patterns_of_inputs(variables, np.arange(size)))
        # A later summand may make a variable dense, so all are followed before any is pruned.
        patterns = list(map(dependence.without_dense, [dependence.of(each) for each in summands]))
        stacked = sparse.vstack([sparse.csr_array((0, size), dtype=bool), *patterns], format="csr")
        links = sparse.csr_array(stacked.T @ stacked)
        return cls(densities, effects, states, others, summands, patterns, links, dependence.is_dense)

    @property
    def is_quadratic(self) -> bool:
        return all(degree(each, dict(self.effects + self.others)) <= 2 for each in self.densities)


def patterns_of_inputs(shapes: Shapes, labels: np.ndarray) -> dict[str, Pattern]:
    """A pattern for each named array, in which each cell depends on the variable that `labels` gives it."""
    whole = sparse.csr_array((np.ones(len(labels), bool), labels, np.arange(len(labels) + 1)))
    stops = np.cumsum([0, *(size_of((each,)) for each in shapes)])
    return {name: whole[start:stop] for (name, _), start, stop in zip(shapes, stops, stops[1:], strict=False)}


def _constraint(state: State, multiplier: Node) -> Node:
    """A state's part of the Lagrangian. The penalty changes neither the determinant nor the effects' covariance."""
    penalty = Node((), multiplier.dtype, name=PENALTY)
    return apply(lambda gap, weight, penalty: gap * (weight - penalty * gap), state.residual, multiplier, penalty)
