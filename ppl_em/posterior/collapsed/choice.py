"""Decide which sites VBEM and the samplers integrate out, so that a hierarchy has no ridge and no funnel."""

from ppl_em.errors import FitError, UnsupportedModel
from ppl_em.graph.degrees import degree, degrees
from ppl_em.graph.nodes import Node, ancestry
from ppl_em.program.effects import effects_of
from ppl_em.program.groups import parameters_by_group
from ppl_em.program.marginal import has_marginal, marginal_of
from ppl_em.program.program import Program
from ppl_em.program.spreads import fitted_spreads
from ppl_em.reading.latent_sites import read_jointly
from ppl_em.tracing.supports import is_real
from ppl_em.updates.derivation import derive

# With more coordinates left, as under a horseshoe prior, the marginal posterior is no easier than the joint one.
_MOST_COORDINATES = 50


def collapsed_reading(program: Program, with_own_latents: bool = False) -> Program | None:
    """The program with its effects and its fixed effects integrated out together, or None if it is best as it is.

    `with_own_latents` also counts those that it integrates out unit by unit, if their spread is fitted. A factor for
    such a spread, apart from the latents, would be several times too narrow.
    """
    has_assignments = any(level.choices for _, _, level in program.levels)
    if has_assignments or program.discrete_params or not program.is_in_memory:
        return None
    own = sorted(program.call.integration.sites)
    effects = effects_of(program).names
    has_own_effects = with_own_latents and any(fitted_spreads(program, program.sites[name]) for name in own)
    as_it_is = program if has_marginal(program) else None
    is_needed = as_it_is or has_own_effects
    if not is_needed and (not effects or program.allowed_error or _is_a_conjugate_regression(program, effects)):
        return None
    if _are_multiplied(program, effects, [*own, *effects]):
        return as_it_is
    fixed = [name for name in program.latents if name not in effects and _is_fixed_effect(program, name, own + effects)]
    for names in (effects + fixed, effects):
        found = read_jointly(program, names) if names or as_it_is is None else None
        if found is None or not (found.latents or with_own_latents):  # A sampler needs some site to move.
            continue
        if found.num_coordinates <= _MOST_COORDINATES and _can_be_factored(found):
            return found
    return as_it_is


def _is_a_conjugate_regression(program: Program, effects: list[str]) -> bool:
    """Whether the effects are coefficients of all the rows, and every site has a closed form, as in the textbooks."""
    if not set(effects).isdisjoint(parameters_by_group(program)):
        return False
    return set(derive(program, program.latents).updates.values()) == {"closed_form"}


def _are_multiplied(program: Program, some: list[str], all_effects: list[str]) -> bool:
    """Whether a product of two effects enters some distribution. Their posterior is then far from any one Gaussian."""
    arguments = [value for site in program.sites.values() for _, value in (site.arguments or {}).values()]
    nodes = ancestry(arguments, lambda node: node.sources.isdisjoint(some))
    products = [node for node in nodes if node.kind in ("mul", "dot_general") and not node.sources.isdisjoint(some)]
    return any(all(degree(factor, all_effects) == 1 for factor in node.inputs) for node in products)


def _is_fixed_effect(program: Program, name: str, effects: list[str]) -> bool:
    """Whether a site has a Normal or flat prior, and the model uses it only in sums with the effects."""
    site = program.sites[name]
    assert site.piece is not None
    if not is_real(site.support) or degree(site.piece.log_prob, [name]) > 2:
        return False
    others = [each.piece.log_prob for each in program.sites.values() if each.piece and each is not site]
    users = [density for density in others if name in density.sources]
    return bool(users) and all(_is_only_added(density, name, effects) for density in users)


def _is_only_added(density: Node, name: str, effects: list[str]) -> bool:
    """Whether every last node that is linear in the site and the effects depends on some effect too."""
    degree_of = degrees(density, [name, *effects])
    curved = [node for node in degree_of if degree_of[node] > 1]
    last_linear = [each for node in curved for each in node.inputs if degree_of[each] == 1 and name in each.sources]
    return all(not node.sources.isdisjoint(effects) for node in last_linear)


def _can_be_factored(program: Program) -> bool:
    try:
        return marginal_of(program).work > 0
    except (FitError, UnsupportedModel):
        return False
