"""What the entries of a jointly integrated site belong to, which decides whether new rows share them."""

import math
from enum import Enum

import numpy as np

from ppl_em.graph.nodes import Node, ancestry, fold
from ppl_em.program.program import Program
from ppl_em.tracing.sites import Site


class Role(Enum):
    SHARED = "coefficients of all the rows, such as fixed effects or those of a spline"
    CODED = "a value for each group, which a row picks by its code or by its indicators"
    LAID_OUT = "a value for each position on an axis of a table of data"
    OWN = "a value for each row or step"


def role_of(program: Program, name: str) -> Role:
    site = program.sites[name]
    observed = [program.sites[each] for each in program.observed]
    size = math.prod(site.value.shape)
    if site.scan or (size == 1 and all(math.prod(each.value.shape) == 1 for each in observed)):
        return Role.OWN
    if site.piece is not None and name not in site.piece.log_prob.sources:  # A flat prior makes it a fixed effect.
        return Role.SHARED
    if codes_of(program, name):
        return Role.CODED
    lengths = {length for each in observed for length in each.value.shape if length > 1}
    # A walk may have one value more than the data, or one shock fewer.
    if not any(abs(own - length) <= 1 < own for own in site.value.shape for length in lengths) or _is_summed(
        site, observed
    ):
        return Role.SHARED
    has_fewer_axes = all(_num_axes(site) < _num_axes(each) for each in observed)
    return Role.LAID_OUT if has_fewer_axes else Role.OWN


def codes_of(program: Program, name: str) -> list[np.ndarray]:
    """For each place where the model looks the site up by known codes, the code of each row."""
    densities = [site.piece.log_prob for site in program.sites.values() if site.piece and site.name != name]
    found = []
    for node in ancestry(densities, lambda node: name not in node.sources):
        known = [each for each in node.inputs if not each.sources]
        if name not in node.sources or not known:
            continue
        if node.kind == "gather" and math.prod(known[0].shape[:-1]) > 1:
            found += list(fold(known[0]).reshape(-1, known[0].shape[-1]).T)
        elif node.kind == "dot_general" and _is_one_hot(known[0]):
            found.append(fold(known[0]).argmax(1))
    return [codes for codes in found if np.ptp(codes)] or found


def _is_one_hot(node: Node) -> bool:
    if len(node.shape) != 2 or node.shape[1] < 2:
        return False
    cells = fold(node)
    return bool(np.isin(cells, (0, 1)).all() and (cells.sum(1) == 1).all())


def _is_summed(site: Site, observed: list[Site]) -> bool:
    """Whether the site is multiplied by a known design matrix."""
    nodes = ancestry(
        [each.piece.log_prob for each in observed if each.piece], lambda node: site.name not in node.sources
    )
    products = [node for node in nodes if node.kind == "dot_general" and site.name in node.sources]
    return any(not factor.sources for node in products for factor in node.inputs)


def _num_axes(site: Site) -> int:
    return sum(length > 1 for length in site.value.shape)
