"""Find a model's effects: continuous sites that should be integrated out, and not maximized.

They are random effects, whose spread is itself fitted or which have a value for every few rows, and the cells that
the model imputes. The parameters of a mixture's components are not effects, whatever hyperprior they have.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from ppl_em.graph.degrees import degree
from ppl_em.graph.nodes import Node, ancestry, sources_of
from ppl_em.graph.summands import log_terms
from ppl_em.graph.walks import ancestry_through, holds_data, without_views
from ppl_em.program.program import Program
from ppl_em.program.spreads import fitted_spreads, spread_arguments
from ppl_em.program.tables import Table
from ppl_em.tracing.sites import Kind, Site
from ppl_em.tracing.supports import base_constraint, is_real

# People write out matrices of up to 4 x 4 from parameters and constants, and those are not data with gaps.
_MOST_CELLS_WRITTEN_OUT = 4 * 4
_FEWEST_IN_A_LOOP = 3  # So many scalar sites must share a spread to count as effects.
_FILLS = ("concatenate", "dynamic_update_slice", "scatter", "scatter-add", "select_n")  # These put cells among others.


class Effects(NamedTuple):
    """The effects among the sites that a program would fit as parameters, in the model's order."""

    random: dict[str, frozenset[str]]  # For each random effect, the unknowns that set its spread.
    imputed: list[str]  # The sites that fill missing cells.

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.random, *self.imputed]))


def effects_of(program: Program) -> Effects:
    """Find the effects of a program, which must have all its priors."""
    sites = [program.sites[name] for name in program.latents]
    spreads = {site.name: fitted_spreads(program, site) for site in sites if _has_several_values(site)}
    random = {name: each for name, each in spreads.items() if each or _is_local(program, program.sites[name])}
    random |= _scalars_that_share_a_spread(program, sites) | _first_states(program, sites)
    random = {site.name: random[site.name] for site in sites if site.name in random}
    random = {name: each for name, each in random.items() if not _is_of_components(program, name)}
    # A scale for each entry, as under a horseshoe prior, belongs to the spread of the effects.
    scales = {name for effect, each in random.items() for name in each if not _is_a_loading(program, name, effect)}
    random = {name: each for name, each in random.items() if name not in scales}
    return Effects(random, [site.name for site in sites if _fills_cells(program, site.name)])


def doubtful_effects(program: Program) -> list[str]:
    """The sites of several values whose prior has unknowns, but which are neither effects nor a mixture's."""
    effects = effects_of(program)
    known = {*effects.names, *(name for spreads in effects.random.values() for name in spreads)}
    found = []
    for name in program.latents:
        site = program.sites[name]
        has_hyperprior = site.piece and not site.piece.log_prob.sources <= {name}
        if has_hyperprior and name not in known and _has_several_values(site) and not _is_of_components(program, name):
            found.append(name)
    return found


def _first_states(program: Program, sites: list[Site]) -> dict[str, frozenset[str]]:
    """The sites that a `scan` begins with and whose spread is fitted, as that of a stationary start is."""
    others = [each.piece.log_prob for each in program.sites.values() if each.piece]
    states = [each.name for each in program.sites.values() if each.scan and each.kind is Kind.INTEGRATED]
    found = {}
    for site in sites:
        spreads = sources_of(spread_arguments(program, site)).intersection(program.unknowns)
        if spreads and any(_begins(node, site.name, states) for node in ancestry_through(site.name, others)):
            found[site.name] = spreads
    return found


def _begins(node: Node, name: str, states: list[str]) -> bool:
    """Whether a node gives each step the state before it, and gives the first step this site in its place."""
    if node.kind != "select_n":
        return False
    cases = [without_views(each) for each in node.inputs[1:]]
    return any(each.name == name for each in cases) and any(not each.sources.isdisjoint(states) for each in cases)


def _scalars_that_share_a_spread(program: Program, sites: list[Site]) -> dict[str, frozenset[str]]:
    """The sites of one value that a Python loop over groups or steps has made, with the spread of each."""
    scalars = [site for site in sites if site.size == 1 and is_real(site.support)]
    if len(scalars) < _FEWEST_IN_A_LOOP:
        return {}
    spreads = {site.name: fitted_spreads(program, site, len(scalars)) for site in scalars}
    counts = Counter(name for each in spreads.values() for name in each)
    return {name: each for name, each in spreads.items() if any(counts[own] >= _FEWEST_IN_A_LOOP for own in each)}


def _is_local(program: Program, site: Site) -> bool:
    """Whether a site lies along the observed values, and has more entries than observations per entry.

    Such entries are too poorly known to be maximized over without biasing the other sites (Neyman and Scott, 1948).
    """
    if _drives_a_loop(program, site):
        return True
    if len(program.likelihood_sites) < 2 or not is_real(site.support):
        return False
    plates = {name for _, name in site.plates}
    observed = [program.sites[name] for name in program.observed]
    children = [each for each in observed if each.piece and site.name in each.piece.log_prob.sources]
    if not children or sum(each.size for each in children) >= site.size**2:
        return False
    shares_plates = any(plates and plates <= {name for _, name in each.plates} for each in children)
    return shares_plates or _has_loadings(program, site, children)


def _has_loadings(program: Program, site: Site, children: list[Site]) -> bool:
    """Whether rows look the site up by a code and multiply it by a shorter one, as abilities are by items' slopes."""
    shorter = {name for name, other in program.unknowns.items() if 1 < other.size < site.size}
    for node in ancestry_through(site.name, [each.piece.log_prob for each in children if each.piece]):
        if node.kind == "mul" and site.name in node.sources:
            own, factor = sorted(node.inputs, key=lambda each: site.name not in each.sources)
            has_loading = site.name not in factor.sources and _is_looked_up(shorter, factor)
            if has_loading and degree(own, [site.name]) == 1 and _is_looked_up({site.name}, own):
                return True
    return False


def _is_looked_up(names: set[str], node: Node) -> bool:
    """Whether known codes take entries of one of these sites on the way to the node."""
    gathers = [each for each in ancestry([node], lambda each: names.isdisjoint(each.sources)) if each.kind == "gather"]
    return any(not names.isdisjoint(each.inputs[0].sources) and not each.inputs[1].sources for each in gathers)


def _drives_a_loop(program: Program, site: Site) -> bool:
    """Whether a real site gives a recurrence one shock for each step. Any scale on those is hidden inside the loop."""
    others = [each.piece.log_prob for each in program.sites.values() if each.piece and each is not site]
    loops = [node for node in ancestry_through(site.name, others) if node.kind == "scan" and site.name in node.sources]
    return is_real(site.support) and any(node.params["length"] in site.value.shape[:1] for node in loops)


def _is_a_loading(program: Program, name: str, effect: str) -> bool:
    """Whether rows look up a scale of an effect by a code of its own, as they do an item's slope."""
    is_shorter = 1 < program.sites[name].size < program.sites[effect].size
    levels = (level for table in program.tables for level in table.structure.plain_tables)
    return is_shorter and any(is_indexed_by_codes(name, level) for level in levels)


def _is_of_components(program: Program, name: str) -> bool:
    """Whether a site's entries belong to a mixture's components, and not to groups of rows."""
    levels = [level for table in program.tables for level in table.structure.plain_tables]
    if any(is_indexed_by_codes(name, level) for level in levels):
        return False
    if not is_real(program.sites[name].support) and any(level.choices for level in levels):
        return True  # It may be a covariance that all the components share.
    return any(_is_chosen(name, level) or _is_summed_by_hand(program.sites[name], level) for level in levels)


def is_indexed_by_codes(name: str, table: Table) -> bool:
    """Whether each row of a plain table takes an entry of the site by a code of its own."""
    columns = set(table.columns) - set(table.data.values())
    nodes = ancestry_through(name, [piece.log_prob for piece in table.pieces])
    gathers = [node for node in nodes if node.kind == "gather" and name in node.inputs[0].sources]
    return any(node.inputs[1].sources and node.inputs[1].sources <= columns for node in gathers)


def is_picked_by_indicators(name: str, table: Table) -> bool:
    """Whether each row of a plain table takes one entry of the site by a row of indicators, as in `Z @ u`."""
    for node in ancestry_through(name, [piece.log_prob for piece in table.pieces]):
        is_product = node.kind == "dot_general" and name in node.sources
        if is_product and any(_is_one_hot(factor, table) for factor in node.inputs):
            return True
    return False


def _is_one_hot(factor: Node, table: Table) -> bool:
    """Whether a node comes from one column, whose typical rows each hold a single 1 among zeros."""
    if len(factor.sources) != 1 or not factor.sources <= table.columns.keys():
        return False
    (column,) = factor.sources
    cells = table.columns[column][table.typical_rows]
    is_binary = cells.ndim == 2 and cells.shape[1] > 1 and np.isin(cells, (0, 1)).all()
    return bool(is_binary and (cells.sum(1) == 1).all())


def _is_chosen(name: str, table: Table) -> bool:
    """Whether an assignment chooses among the site's entries, or the site gives its weights."""
    known = {*table.choices, *table.columns}
    for node in ancestry_through(name, [piece.log_prob for piece in table.pieces]):
        chooses = [not each.sources.isdisjoint(table.choices) and each.sources <= known for each in node.inputs]
        if name in node.sources and any(chooses):
            return True
    return False


def _is_summed_by_hand(site: Site, table: Table) -> bool:
    """Whether the site has an entry for each component of a mixture that the model sums itself, as by `logsumexp`.

    It may have one fewer, as sticks do, and as logits do beside a reference class.
    """
    rows = [piece.log_prob for piece in table.pieces if site.name in piece.log_prob.sources]
    unmasked = [case for node in rows for case in _cases(node)]
    counts = {log_terms(node).shape[0] for node in unmasked if math.prod(node.shape) == 1}
    lengths = {length for count in counts for length in (count, count - 1) if length > 1}
    return not lengths.isdisjoint(site.value.shape)


def _cases(node: Node) -> list[Node]:
    """The node, and each value that a mask or a `where` may give it."""
    inner = without_views(node)
    if inner.kind != "select_n":
        return [node]
    return [node, *(case for each in inner.inputs[1:] if each.sources for case in _cases(each))]


def _fills_cells(program: Program, name: str) -> bool:
    """Whether the site's entries are put among known real values, as by `x.at[missing].set(imputed)`."""
    lengths = [table.num_rows for table in program.tables if table.num_rows > 1]
    least_cells = min([_MOST_CELLS_WRITTEN_OUT + 1, *lengths])
    densities = [site.piece.log_prob for site in program.sites.values() if site.piece and site.name != name]
    for node in ancestry_through(name, densities):
        if node.kind in _FILLS and node.sources == {name} and math.prod(node.shape) >= least_cells:
            parts = [without_views(each) for each in node.inputs if each.dtype.kind == "f"]
            is_linear = all(degree(part, [name]) <= 1 for part in parts)
            if is_linear and any(map(holds_data, parts)):
                return True
    return False


def _has_several_values(site: Site) -> bool:
    """Whether a site has enough values to have a spread. A covariance matrix counts as one value."""
    is_matrix = base_constraint(site.support).event_dim == 2
    batch_shape = site.value.shape[:-2] if is_matrix else site.value.shape
    return math.prod(batch_shape) > 1
