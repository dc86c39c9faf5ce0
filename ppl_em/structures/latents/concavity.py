"""Prove from the graph that each unit's integrand is log-concave in its latents, and so has a single peak.

That covers most mixed models and item-response models, which then need not pay for a scan.
"""

from collections.abc import Callable, Collection

from ppl_em.graph.axes import VIEWS
from ppl_em.graph.degrees import degree
from ppl_em.graph.nodes import Node
from ppl_em.program.program import Program
from ppl_em.tracing.sites import Kind, Site

Link = Callable[[Node, Collection[str]], bool]


def _is_affine(node: Node, latents: Collection[str]) -> bool:
    return degree(node, latents) <= 1


def _is_log_affine(node: Node, latents: Collection[str]) -> bool:
    if node.sources.isdisjoint(latents):
        return True
    if node.kind == "exp":
        return _is_affine(node.inputs[0], latents)
    return node.kind in {*VIEWS, "div", "gather", "mul"} and all(_is_log_affine(each, latents) for each in node.inputs)


def _is_logit_affine(node: Node, latents: Collection[str]) -> bool:
    while node.kind in VIEWS:
        (node,) = node.inputs
    return node.kind == "logistic" and _is_affine(node.inputs[0], latents)


# For each distribution, the parameters in which it is log-concave, and under which link.
_PARAMETERS: dict[str, dict[str, Link]] = {
    "Bernoulli": {"logits": _is_affine, "probs": _is_logit_affine},
    "Binomial": {"logits": _is_affine, "probs": _is_logit_affine},
    "Categorical": {"logits": _is_affine},
    "Multinomial": {"logits": _is_affine},
    "Normal": {"loc": _is_affine},
    "MultivariateNormal": {"loc": _is_affine},
    "LogNormal": {"loc": _is_affine},
    "Poisson": {"rate": _is_log_affine},
    "Exponential": {"rate": _is_log_affine},
    "Gamma": {"rate": _is_log_affine},
}
# The priors that are log-concave in the unconstrained coordinates of their own site.
_PRIORS = {"Exponential", "Gamma", "HalfNormal", "LogNormal", "MultivariateNormal", "Normal"}


def has_one_peak(program: Program) -> bool:
    """Whether each unit's integrand is proved to have one peak. False does not mean that there are several."""
    for table in program.tables:
        # A sum over an assignment below a latent is not log-concave, even if each of its terms is.
        has_latents = any(level.latents for level in table.levels)
        if has_latents and any(level.choices for level in table.levels[1:]):
            return False
    latents = program.call.integration.sites
    sites = program.sites.values()
    dependent = [site for site in sites if site.piece and not site.piece.log_prob.sources.isdisjoint(latents)]
    return all(_is_log_concave(site, latents) for site in dependent)


def _is_log_concave(site: Site, latents: Collection[str]) -> bool:
    assert site.piece is not None
    label = site.piece.label
    is_latent = site.kind is Kind.INTEGRATED
    is_eligible = label in _PRIORS if is_latent else site.is_data
    if not is_eligible:
        return False
    links = _PARAMETERS.get(label, {})
    arguments = site.arguments or {}
    moving = {name: value for name, (_, value) in arguments.items() if value.sources & set(latents)}
    if not (moving or is_latent):  # The latents reach its density other than through its arguments.
        return False
    return all(name in links and links[name](value, latents) for name, value in moving.items())
