"""Work out, once for a table, how to compute and store the Hessian of its log joint."""

import math
from dataclasses import dataclass, replace

import jax
import numpy as np

from ppl_em.backend import Array, memory, pytree
from ppl_em.errors import TooLarge, UnsupportedModel, quoted
from ppl_em.graph.nodes import Function, Node
from ppl_em.structures.fields.arrangement import Arrangement, arranged
from ppl_em.structures.fields.joint import Joint, Shapes, size_of
from ppl_em.structures.fields.lagrangian import Lagrangian
from ppl_em.structures.fields.precision import Precision, Rows
from ppl_em.structures.fields.recurrences import with_states
from ppl_em.structures.fields.sparsity import directions_for

_MOST_WORK = 3e11  # In multiplications. One factorization then takes about ten seconds, and a fit needs dozens.
_SMALL_CELLS = 2**12  # Up to this many cells times directions, a fit by NumPy ends before the compiler would.
_MOST_WITHOUT_STATES = 128  # Up to this many effects, a dense Hessian is quicker than one with states and multipliers.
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
    lagrangian: Lagrangian
    shares: np.ndarray
    is_quadratic: bool
    work: float

    @classmethod
    def of(cls, densities: list[Node], effects: Shapes) -> "Analysis":
        names = [name for name, _ in effects]
        num_effects = size_of(effects)
        of_variables, states = with_states(densities, names)
        lagrangian = Lagrangian.of(of_variables, effects, states)
        if not lagrangian.summands:
            raise UnsupportedModel(f"The log density is flat in {quoted(names)}, so it has no integral over them.")
        used = Lagrangian.of(densities, effects, []) if states and num_effects <= _MOST_WITHOUT_STATES else lagrangian
        if used.is_dense[num_effects:].any():
            raise _too_large(names, num_effects, "a long recurrence, whose steps some operation then mixes")
        site_sizes = [math.prod(shape) for _, shape in effects]
        arrangement = arranged(used.links, used.is_dense, np.repeat(site_sizes, site_sizes), size_of(used.others) // 2)
        _check_size(names, num_effects, arrangement)
        directions = directions_for(used, arrangement)

        num_cells = sum(math.prod(each.shape) for each in used.summands)
        num_derivatives = num_cells * (len(directions.products) + len(directions.pairs))
        joint = Joint(
            densities=Function.of(densities),
            summands=Function.of(used.summands),
            states=Function.of({each.variable.name: each.value for each in used.states}),
            products=directions.products,
            pairs=directions.pairs,
            effects=effects,
            others=used.others,
            num_cells=num_cells,
            is_small=num_derivatives <= _SMALL_CELLS,
        )
        shape = arrangement.shape
        return cls(
            joint=joint if joint.is_small else jax.device_put(joint),
            assembly=Assembly(Rows.of(arrangement), directions.cells),
            lagrangian=lagrangian,
            shares=_shares(arrangement)[directions.cells],
            is_quadratic=lagrangian.is_quadratic,
            work=_WORK_OF_THE_CALLS + shape.work + _WORK_OF_A_CELL * (num_derivatives + shape.num_cells),
        )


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
