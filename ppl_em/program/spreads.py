"""Find the unknowns that set how far a site's entries spread.

A spread that the rows determine, as under a conjugate prior on coefficients, does not count.
"""

import numpy as np

from ppl_em.graph.degrees import degree
from ppl_em.graph.evaluating import evaluate
from ppl_em.graph.nodes import Node, ancestry, fold, sources_of
from ppl_em.graph.walks import ancestry_through, holds_data, without_views
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.program import Program
from ppl_em.tracing.sites import Kind, Site
from ppl_em.tracing.supports import is_real

_LOCATIONS = ("loc", "mean")  # A distribution's other arguments are taken to set its spread.
_MAKE_POSITIVE = ("exp", "abs", "square", "cholesky", "log1p", "sqrt", "rsqrt")  # These turn a real site into a scale.
_MOST_COORDINATES = 16  # A vector of variance components is short. Longer sites are covariances, which rows determine.
_STEP = 1e-5  # That of the central differences, which are then right to about ten digits.
_LEAST_FREEDOM = 1e-5  # A smaller part of a derivative is the error of those differences.


def fitted_spreads(program: Program, site: Site, num_values: int = 0) -> frozenset[str]:
    """The unknowns that set how far a site's entries spread: in its prior, or by scaling it afterwards.

    `num_values` counts the values that may share a spread, if other sites hold some of them.
    """
    arguments = spread_arguments(program, site)
    if site.kind is Kind.INTEGRATED:
        centred = sources_of(arguments).intersection(program.unknowns)
    else:
        centred = _free_of_the_rows(program, arguments)
    return centred | _in_a_penalty(program, site) | _multipliers(program, site, num_values or site.size)


def spread_arguments(program: Program, site: Site) -> list[Node]:
    """The prior's arguments other than its location, and any scale that it does not declare, as a transform's."""
    declared = {name: value for name, (_, value) in (site.arguments or {}).items()}
    found = [value for name, value in declared.items() if name not in _LOCATIONS]
    if site.piece is None:
        return found
    undeclared = site.piece.log_prob.sources - sources_of([declared, site.support]) - {site.name}
    others = _last_functions_of(undeclared, [site.piece.log_prob]) if undeclared else []
    return found + [node for node in others if all(_is_scale(program, node, name) for name in node.sources)]


def _in_a_penalty(program: Program, site: Site) -> frozenset[str]:
    """The hyperparameters of any `factor` that stands in for a site's flat prior, as that of an ICAR field does."""
    if not site.has_a_flat_prior:
        return frozenset()
    penalties = [piece.log_prob for piece in program.priors if site.name in piece.log_prob.sources]
    return sources_of(penalties).intersection(program.hyperparameters) - {site.name}


def _multipliers(program: Program, site: Site, num_values: int) -> frozenset[str]:
    """The scales that multiply a site in a non-centred parameterization, as `tau` does in `tau * raw`."""
    if not is_real(site.support):
        return frozenset()
    others = [each.piece.log_prob for each in program.sites.values() if each.piece and each is not site]
    found: set[str] = set()
    for product in ancestry_through(site.name, others):
        if product.kind not in ("mul", "div", "dot_general") or site.name not in product.sources:
            continue
        # The input that depends on the site sorts first.
        own, factor = sorted(product.inputs, key=lambda node: site.name not in node.sources)
        if site.name in factor.sources or not factor.sources or not factor.sources <= program.unknowns.keys():
            continue
        own = _without_zero_term(own)
        is_only_scaled = all(_is_scale(program, own, name) for name in own.sources - {site.name})
        is_linear = degree(own, [site.name]) == 1 and not _is_residual(own, site.name)
        if is_only_scaled and is_linear and all(_is_scale(program, factor, name) for name in factor.sources):
            found |= factor.sources
    # Entries that each have a factor of their own, as items have a discrimination, share no spread.
    is_shared = any(program.sites[name].size < num_values for name in found)
    return frozenset(found) if is_shared else frozenset()


def _without_zero_term(node: Node) -> Node:
    """Drop a last term that is multiplied by zero, as `LocScaleReparam` leaves the location when it fully decentres."""
    if node.kind != "sub":
        return node
    term = without_views(node.inputs[1])
    is_zero = term.kind == "mul" and any(not each.sources and not fold(each).any() for each in term.inputs)
    return node.inputs[0] if is_zero else node


def _is_residual(node: Node, name: str) -> bool:
    """Whether data are added to the site on the way to the node, as in a `factor` that standardizes `y - x @ b`."""
    sums = [each for each in ancestry_through(name, [node]) if each.kind in ("add", "sub") and name in each.sources]
    return any(holds_data(part) for each in sums for part in each.inputs)


def _is_scale(program: Program, node: Node, name: str) -> bool:
    """Whether a node depends on this input as on a scale: it is a constrained unknown, or is made positive."""
    if name not in program.unknowns:
        return False
    if not is_real(program.sites[name].support):
        return True
    on_the_way = ancestry_through(name, [node])
    return any(each.kind in _MAKE_POSITIVE and name in each.sources for each in on_the_way)


def _free_of_the_rows(program: Program, spreads: list[Node]) -> frozenset[str]:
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
    used = _last_functions_of(names, densities)
    if len(sites) == 1 and any(node.shape == sites[0].value.shape for node in used):
        return frozenset()  # The rows use every entry, as a mixture's do, so no derivative is needed.
    of_rows = _jacobian(used, coordinates)
    of_spreads = _jacobian(_last_functions_of(names, spreads), coordinates)
    if not (np.isfinite(of_rows).all() and np.isfinite(of_spreads).all()):
        return frozenset()
    determined = of_spreads @ np.linalg.pinv(of_rows, _LEAST_FREEDOM) @ of_rows
    is_free = np.abs(of_spreads - determined).max() > _LEAST_FREEDOM * np.abs(of_spreads).max()
    return names if is_free else frozenset()


def _last_functions_of(names: frozenset[str], outputs: list[Node]) -> list[Node]:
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
