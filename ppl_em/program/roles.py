"""What the entries of a jointly integrated site belong to, which decides whether new rows share them."""

import math
from collections.abc import Collection
from enum import Enum

import numpy as np

from ppl_em.graph.nodes import Node, ancestry, fold
from ppl_em.program.program import Program
from ppl_em.program.spreads import fitted_spreads
from ppl_em.tracing.sites import Kind, Site

_SLACK = 2  # A series of second order has this many fewer shocks than steps.
_TYING = {
    "CAR",
    "CirculantNormal",
    "GaussianRandomWalk",
    "GaussianStateSpace",
    "LowRankMultivariateNormal",
    "MultivariateNormal",
    "MultivariateStudentT",
}


class Role(Enum):
    """What a site holds."""

    SHARED = "coefficients of all the rows, such as fixed effects or those of a spline"
    CODED = "a value for each group, which a row picks by its code or by its indicators"
    LAID_OUT = "a value for each group, which the layout of the data or of a design gives"
    OWN = "a value for each row or step"


def sites_with(program: Program, *roles: Role) -> list[str]:
    """Those of the program's shared latents that have one of these roles."""
    return [name for name in program.shared_latents if role_of(program, name) in roles]


def role_of(program: Program, name: str) -> Role:
    site = program.sites[name]
    observed = [program.sites[each] for each in program.observed]
    size = math.prod(site.value.shape)
    if site.scan or (size == 1 and all(math.prod(each.value.shape) == 1 for each in observed)):
        return Role.OWN
    if site.has_a_flat_prior and not _has_a_penalty(program, name):  # That makes it a fixed effect.
        return Role.SHARED
    if any(len(codes) > 1 for codes in codes_of(program, name)):
        return Role.CODED
    lengths = {length for each in observed for length in each.value.shape}
    longest = max(lengths, default=1)
    if any(own > _SLACK and (own in lengths or abs(own - longest) <= _SLACK) for own in site.value.shape):
        has_fewer_axes = all(_num_axes(site) < _num_axes(each) for each in observed)
        return Role.LAID_OUT if has_fewer_axes else Role.OWN
    if designs := _designs(site, observed):
        return Role.LAID_OUT if all(map(_holds_indicators, designs)) else Role.SHARED
    has_fitted_spread = fitted_spreads(program, site, num_values=max(size, len(program.call.integration.sites)))
    return Role.LAID_OUT if has_fitted_spread else Role.SHARED


def codes_of(program: Program, name: str) -> list[np.ndarray]:
    """For each place where the model looks the site up by known codes, the code of each row."""
    found = []
    for node in _uses(program, name):
        known = [each for each in node.inputs if not each.sources]
        if known and node.kind == "gather" and len(known[0].shape) > 1:
            found += list(fold(known[0]).reshape(-1, known[0].shape[-1]).T)
        elif known and node.kind == "dot_general" and _is_one_hot(known[0]):
            found.append(fold(known[0]).argmax(1))
    return found


def ties_its_groups(program: Program, name: str) -> bool:
    """Whether a group's effect depends on how many groups there are, as when the effects must sum to zero."""
    site = program.sites[name]
    if site.free is not None and site.free.shape != site.value.shape:
        return True
    looked_up = [node.inputs[0] for node in _uses(program, name) if node.kind == "gather"]
    sums = [node for node in ancestry(looked_up) if node.kind == "reduce_sum" and name in node.sources]
    return any(max(site.value.shape) not in node.shape for node in sums)


def ties_its_rows(program: Program, name: str) -> bool:
    """Whether a row's value of the site tells of other rows', as in a series or a Gaussian process."""
    site = program.sites[name]
    is_multivariate = site.piece is not None and site.piece.label in _TYING
    is_mixed = any(node.kind in ("cumsum", "dot_general", "scan") for node in _uses(program, name))
    return bool(site.scan) or is_multivariate or is_mixed or _has_a_penalty(program, name)


def penalties_among(sites: Collection[Site]) -> dict[str, str]:
    """The sites that stand in for the flat prior of an effect, as in an ICAR field, each with that effect's name.

    They are factors, or constraints with one observed value, that read no other effect and are in no plate.
    """
    effects = {site.name: site for site in sites if site.kind is Kind.INTEGRATED}
    found = {}
    for site in sites:
        is_constraint = site.kind is Kind.OBSERVED and not site.value.shape
        if site.piece is None or site.plates or not (site.kind is Kind.FACTOR or is_constraint):
            continue
        used = [effects[name] for name in site.piece.log_prob.sources if name in effects]
        if len(used) == 1 and used[0].has_a_flat_prior:
            found[site.name] = used[0].name
    has_other_data = any(site.kind is Kind.OBSERVED and site.value.shape for site in sites)
    return found if has_other_data else {}


def _has_a_penalty(program: Program, name: str) -> bool:
    return name in penalties_among(program.sites.values()).values()


def _uses(program: Program, name: str) -> list[Node]:
    """The operations that lead from a site to the densities of the others."""
    densities = [site.piece.log_prob for site in program.sites.values() if site.piece and site.name != name]
    return [node for node in ancestry(densities, lambda node: name not in node.sources) if name in node.sources]


def _designs(site: Site, observed: list[Site]) -> list[np.ndarray]:
    """The known matrices that multiply the site on its way to the data."""
    nodes = ancestry(
        [each.piece.log_prob for each in observed if each.piece], lambda node: site.name not in node.sources
    )
    products = [node for node in nodes if node.kind in ("dot_general", "mul") and site.name in node.sources]
    factors = [factor for node in products for factor in node.inputs if not factor.sources and len(factor.shape) > 1]
    return [fold(factor) for factor in factors if not set(site.value.shape).isdisjoint(factor.shape)]


def _is_one_hot(node: Node) -> bool:
    if len(node.shape) != 2 or node.shape[1] < 2:
        return False
    cells = fold(node)
    return bool(np.isin(cells, (0, 1)).all() and (cells.sum(1) == 1).all())


def _holds_indicators(design: np.ndarray) -> bool:
    """Whether a design is mostly zeros and each row picks some groups, as with two factors or two teams."""
    return bool(2 * np.count_nonzero(design) < design.size and (np.abs(design) == 1).any(-1).all())


def _num_axes(site: Site) -> int:
    return sum(length > 1 for length in site.value.shape)
