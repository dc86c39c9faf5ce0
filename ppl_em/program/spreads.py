"""Tell a spread that is fitted from one that the rows determine, as under a conjugate prior on coefficients."""

import numpy as np

from ppl_em.graph.evaluating import evaluate
from ppl_em.graph.nodes import Node, ancestry, sources_of
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.program import Program

_MOST_COORDINATES = 16  # A vector of variance components is short. Longer sites are covariances, which rows determine.
_STEP = 1e-5  # That of the central differences, which are then right to about ten digits.
_LEAST_FREEDOM = 1e-5  # A smaller part of a derivative is the error of those differences.


def free_of_the_rows(program: Program, spreads: list[Node]) -> frozenset[str]:
    """The unknowns that set these spreads, if the spreads can change while all that the rows use stays as it is.

    They can if one vector holds the scales of the effects and of the noise, or if a share splits a total variance.
    """
    names = sources_of(spreads).intersection(program.unknowns)
    if own := names.intersection(program.hyperparameters):
        return own
    sites = [site for name, site in program.unknowns.items() if name in names]
    if not sites or not sources_of([site.support for site in sites]) <= names:
        return frozenset()
    coordinates = Coordinates.of(sites)
    if not 1 < coordinates.size <= _MOST_COORDINATES:
        return frozenset()
    densities = [piece.log_prob for table in program.tables for piece in table.all_pieces]
    used = last_functions_of(names, densities)
    if len(sites) == 1 and any(node.shape == sites[0].value.shape for node in used):
        return frozenset()  # The rows use every entry, as a mixture's do, so no derivative is needed.
    of_rows = _jacobian(used, coordinates)
    of_spreads = _jacobian(last_functions_of(names, spreads), coordinates)
    if not (np.isfinite(of_rows).all() and np.isfinite(of_spreads).all()):
        return frozenset()
    determined = of_spreads @ np.linalg.pinv(of_rows, _LEAST_FREEDOM) @ of_rows
    is_free = np.abs(of_spreads - determined).max() > _LEAST_FREEDOM * np.abs(of_spreads).max()
    return names if is_free else frozenset()


def last_functions_of(names: frozenset[str], outputs: list[Node]) -> list[Node]:
    """The last nodes on the way to the outputs that depend on these inputs and on no others."""
    mixed = [node for node in ancestry(outputs, lambda node: node.sources <= names) if not node.sources <= names]
    reached = [*outputs, *(each for node in mixed for each in node.inputs)]
    return [node for node in dict.fromkeys(reached) if node.sources and node.sources <= names]


def _jacobian(nodes: list[Node], coordinates: Coordinates) -> np.ndarray:
    """The derivatives of all the nodes' cells, at a point that has no symmetry."""
    point = np.sin(np.arange(1, coordinates.size + 1)) / 2

    def cells(position: np.ndarray) -> np.ndarray:
        return np.concatenate([[0.0], *map(np.ravel, evaluate(nodes, coordinates.values_at(position)))])

    steps = _STEP * np.eye(coordinates.size)
    return np.column_stack([cells(point + step) - cells(point - step) for step in steps]) / (2 * _STEP)
