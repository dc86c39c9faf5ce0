"""Work out, once for a table, how to compute and store the Hessian of its log joint."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from ppl_em.backend import Array, memory, pytree
from ppl_em.errors import TooLarge, UnsupportedModel, quoted
from ppl_em.graph.degrees import degree
from ppl_em.graph.nodes import Function, Node, fold_beneath
from ppl_em.graph.recording import apply
from ppl_em.structures.fields.arrangement import Arrangement, arranged
from ppl_em.structures.fields.dependence import Dependence, Pattern
from ppl_em.structures.fields.joint import PENALTY, Joint, Shapes
from ppl_em.structures.fields.precision import Precision, Rows
from ppl_em.structures.fields.recurrences import State, with_states
from ppl_em.structures.fields.sparsity import directions_for
from ppl_em.structures.fields.summands import curved_summands

_MOST_WORK = 3e11  # In multiplications. One factorization then takes about ten seconds, and a fit needs dozens.
_SMALL_CELLS = 2**12  # Up to this many cells times directions, a fit by NumPy ends before the compiler would.
_COPIES = 10  # A fit holds about this many arrays of the size of the matrix.
# One cell's derivative along one direction, and one stored entry, each take as long as this many multiplications.
_WORK_OF_A_CELL = 300
_WORK_OF_THE_CALLS = 2e7  # The calls from Python take as long as this many, however small the field is.
_REMEDY = "Use fewer effects, a basis of splines in place of a process, or NumPyro's SVI."


@pytree
class Assembly:
    """Puts the second derivatives that a `Joint` computes into a matrix."""

    rows: Rows
    cells: Array

    def __call__(self, curvature: Array) -> Precision:
        return Precision.summed(self.rows, self.cells, curvature)

    def without_links(self) -> "Assembly":
        """The assembly of a matrix whose border is stored in full, as compiled code needs."""
        links = self.rows.links
        if links is None:
            return self
        shape = replace(links.shape, num_links=0, num_pairs=0)
        band, _, coupling, _ = map(math.prod, shape.parts)
        rows = links.blocks[:, None] * shape.block + np.arange(shape.block)
        of_links = band + rows * shape.border + links.columns[:, None]
        moved = np.concatenate([np.arange(band), of_links.ravel(), np.arange(band + coupling, shape.num_cells + 1)])
        return Assembly(replace(self.rows, shape=shape, links=None), moved[self.cells])


class Graph(NamedTuple):
    """The log densities as functions of the effects and the states, and which variables the Hessian links."""

    densities: list[Node]
    links: sparse.csr_array
    is_dense: np.ndarray


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that is known of a field's Hessian before any parameter has a value.

    Attributes:
        shares: For each second derivative, how much of the trace of a product it makes up, halved. That is 1 for an
            entry below the diagonal, as it has a mirror image, and 1/2 for one on it.
        is_quadratic: Whether the log joint is a quadratic in the effects, which makes their posterior Gaussian.
        work: About how long one expansion and factorization take, in multiplications.
    """

    joint: Joint
    assembly: Assembly
    graph: Graph
    shares: np.ndarray
    is_quadratic: bool
    work: float

    @classmethod
    def of(cls, densities: list[Node], effects: Shapes) -> "Analysis":
        names = [name for name, _ in effects]
        with_variables, states = with_states(densities, names)
        multipliers = [Node(each.value.shape, each.value.dtype, name=f"{each.variable.name}/λ") for each in states]
        others = tuple((str(node.name), node.shape) for node in [*(each.variable for each in states), *multipliers])
        variables = dict(effects + others)
        summands = [each for density in with_variables for each in curved_summands(density, variables)]
        summands += map(_constraint, states, multipliers)
        if not summands:
            raise UnsupportedModel(f"The log density is flat in {quoted(names)}, so it has no integral over them.")
        fold_beneath([densities, summands])

        patterns, links, is_dense = _patterns(summands, effects + others)
        num_effects = size_of(effects)
        if is_dense[num_effects:].any():
            raise _too_large(names, num_effects, "a long recurrence, whose steps some operation then mixes")
        site_sizes = [math.prod(shape) for _, shape in effects]
        arrangement = arranged(links, is_dense, np.repeat(site_sizes, site_sizes), size_of(others) // 2)
        _check_size(names, num_effects, arrangement)
        directions = directions_for(patterns, links, is_dense, arrangement)

        num_cells = sum(math.prod(each.shape) for each in summands)
        num_derivatives = num_cells * (len(directions.products) + len(directions.pairs))
        joint = Joint(
            densities=Function.of(densities),
            summands=Function.of(summands),
            states=Function.of({each.variable.name: each.value for each in states}),
            products=directions.products,
            pairs=directions.pairs,
            effects=effects,
            others=others,
            num_cells=num_cells,
            is_small=num_derivatives <= _SMALL_CELLS,
        )
        shape = arrangement.shape
        return cls(
            joint=joint if joint.is_small else jax.device_put(joint),
            assembly=Assembly(Rows.of(arrangement), directions.cells),
            graph=Graph(with_variables, links, is_dense),
            shares=_shares(arrangement)[directions.cells],
            is_quadratic=all(degree(each, variables) <= 2 for each in with_variables),
            work=_WORK_OF_THE_CALLS + shape.work + _WORK_OF_A_CELL * (num_derivatives + shape.num_cells),
        )


def size_of(shapes: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in shapes)


def patterns_of_inputs(shapes: Shapes, labels: np.ndarray) -> dict[str, Pattern]:
    """A pattern for each named array, in which each cell depends on the variable that `labels` gives it."""
    whole = sparse.csr_array((np.ones(len(labels), bool), labels, np.arange(len(labels) + 1)))
    stops = np.cumsum([0, *(math.prod(shape) for _, shape in shapes)])
    return {name: whole[start:stop] for (name, _), start, stop in zip(shapes, stops, stops[1:], strict=False)}


def _constraint(state: State, multiplier: Node) -> Node:
    """A state's part of the Lagrangian. The penalty changes neither the determinant nor the effects' covariance."""
    penalty = Node((), multiplier.dtype, name=PENALTY)
    return apply(lambda gap, weight, penalty: gap * (weight - penalty * gap), state.residual, multiplier, penalty)


def _patterns(summands: list[Node], variables: Shapes) -> tuple[list[Pattern], sparse.csr_array, np.ndarray]:
    """Each summand's pattern, the pairs of variables that share a cell, and which variables are dense."""
    dependence = Dependence(patterns_of_inputs(variables, np.arange(size_of(variables))))
    patterns = [dependence.of(each) for each in summands]
    patterns = [dependence.without_dense(each) for each in patterns]
    stacked = sparse.vstack(patterns, format="csr")
    return patterns, sparse.csr_array(stacked.T @ stacked), dependence.is_dense


def _shares(arrangement: Arrangement) -> np.ndarray:
    found = np.append(np.ones(arrangement.shape.num_cells), 0.0)
    variables = np.arange(len(arrangement.rows))
    found[arrangement.cells(variables, variables)] = 0.5
    return found


def _check_size(names: list[str], num_effects: int, arrangement: Arrangement) -> None:
    shape = arrangement.shape
    layout = f"a dense matrix of {shape.border:,} rows"
    if shape.band:
        layout = f"a band of width {shape.block:,}" + (f" beside {layout}" if shape.border else "")
    if shape.work > _MOST_WORK:
        raise _too_large(names, num_effects, f"{layout} to be factored at every step")
    job = f"Integrating out the {num_effects:,} values of {quoted(names)}, with {layout},"
    memory.require(_COPIES * (shape.num_cells + shape.num_pairs), job, _REMEDY)


def _too_large(names: list[str], num_effects: int, need: str) -> TooLarge:
    return TooLarge(
        f"The {num_effects:,} values of {quoted(names)} are too many to integrate out together, as they make {need}."
        f" {_REMEDY}"
    )
