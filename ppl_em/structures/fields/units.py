"""Find whether a field parts into independent units, as many series in a plate do, and score each one."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ppl_em.backend import to_numpy
from ppl_em.graph.evaluating import evaluate
from ppl_em.graph.nodes import Node
from ppl_em.structures.fields.dependence import Dependence
from ppl_em.structures.fields.gaussian import Gaussian
from ppl_em.structures.fields.joint import by_name
from ppl_em.structures.fields.lagrangian import Lagrangian, patterns_of_inputs


class Units(NamedTuple):
    """The unit of each variable, and that of each cell of some arrays that add up to the log joint."""

    size: int  # The number of units.
    of_variables: np.ndarray
    densities: list[Node]
    of_cells: list[np.ndarray]

    def log_likelihoods(self, gaussian: Gaussian) -> np.ndarray:
        if self.size == 1:
            return np.array([gaussian.log_likelihood])
        lagrangian = gaussian.analysis.lagrangian
        values = gaussian.values | to_numpy(by_name(lagrangian.effects, gaussian.mode))
        values |= evaluate({each.variable.name: each.value for each in lagrangian.states}, values)
        cells = evaluate(self.densities, values)
        log_dets = gaussian.factor.log_dets  # A small matrix has no rows for the states.
        is_effect = np.arange(len(log_dets)) < len(gaussian.mode)
        found = self._totals(self.of_variables[: len(log_dets)], is_effect * math.log(2 * math.pi) - log_dets) / 2
        return found + sum(map(self._totals, self.of_cells, cells))

    def _totals(self, units: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(units, np.ravel(values), self.size)


def units_of(lagrangian: Lagrangian) -> Units:
    """The parts that no cell links, if they are the positions on an axis of the effects. Otherwise all is one unit.

    A crossed design that happens to fall apart is thus still one unit.
    """
    count, labels = csgraph.connected_components(lagrangian.links, directed=False)
    whole = Units(1, np.zeros_like(labels), [], [])
    if lagrangian.is_dense.any() or not all(count in shape for _, shape in lagrangian.effects):
        return whole
    # A masked cell still belongs to the unit whose effects it would have read.
    dependence = Dependence(patterns_of_inputs(lagrangian.effects + lagrangian.others, labels), ignores_masks=True)
    densities = []
    of_cells = []
    for density in lagrangian.densities:
        while density.kind == "reduce_sum" and math.prod(density.shape) < count:
            (density,) = density.inputs
        pattern = dependence.of(density)
        if dependence.is_dense.any() or (np.diff(pattern.indptr) != 1).any():
            return whole
        densities.append(density)
        of_cells.append(pattern.indices)
    return Units(count, labels, densities, of_cells)
