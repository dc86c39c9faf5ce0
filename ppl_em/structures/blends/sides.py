"""Tell whether a site can be one side of the products, and read its prior."""

import jax.numpy as jnp
import numpy as np

from ppl_em.graph.nodes import Node, constant, sources_of
from ppl_em.graph.recording import apply
from ppl_em.program.blending import Side
from ppl_em.structures.blends.indexing import NotAProduct, along
from ppl_em.structures.blends.polynomials import Lookup
from ppl_em.tracing.sites import Kind, Site
from ppl_em.updates.domains import Domain, domain_of

_BY_PRIOR = {"Dirichlet": "Dirichlet", "Beta": "Beta", "Uniform": "Beta", "Gamma": "Gamma", "Exponential": "Gamma"}
_BY_SUPPORT: dict[Domain | None, str] = {Domain.SIMPLEX: "Dirichlet", Domain.UNIT: "Beta", Domain.POSITIVE: "Gamma"}


def family_of(site: Site) -> str | None:
    """The conjugate family of a site that has such a prior or is a `param`, and is a matrix at the least."""
    if len(site.value.shape) < 2 or site.scan or site.seen is not None:
        return None
    if site.kind is Kind.PARAM:
        return _BY_SUPPORT.get(domain_of(site))
    has_a_prior = site.kind in (Kind.LATENT, Kind.INTEGRATED)
    return _BY_PRIOR.get(site.piece.label) if has_a_prior and site.piece else None


def side_of(site: Site, lookup: Lookup, num_topics: int) -> tuple[Side, np.ndarray]:
    """The site as a side, and the row of its arranged value that each cell takes. That array has no axis of topics."""
    family = family_of(site)
    assert family is not None
    shape = site.value.shape
    axis = _axis_of_topics(lookup, shape, num_topics)
    rows = np.zeros((1,) * lookup.indices[0].ndim, int)
    for own, (index, length) in enumerate(zip(lookup.indices, shape, strict=True)):
        if own != axis:
            rows = rows * length + index
    if rows.shape[-1] > 1:
        raise NotAProduct
    return Side(site, axis, family, _prior_of(site)), rows[..., 0] * (2 if family == "Beta" else 1)


def _axis_of_topics(lookup: Lookup, shape: tuple[int, ...], num_topics: int) -> int:
    """The site's axis that the sum runs over. If several could be, as with one topic, it is the last."""
    for axis in reversed(range(len(shape))):
        index = lookup.indices[axis]
        if shape[axis] == num_topics and np.array_equal(index, along(index.ndim - 1, num_topics, index.ndim - 1)):
            return axis
    raise NotAProduct


def _prior_of(site: Site) -> dict[str, Node]:
    if site.piece is None:
        return {}
    given = {name: node for name, (_, node) in (site.arguments or {}).items()}
    one = constant(1.0)
    match site.piece.label:
        case "Dirichlet" if "concentration" in given:
            return {"concentration": given["concentration"]}
        case "Gamma" if given.keys() >= {"concentration", "rate"}:
            return {"concentration": given["concentration"], "rate": given["rate"]}
        case "Exponential" if "rate" in given:
            return {"concentration": one, "rate": given["rate"]}
        case "Beta" if given.keys() >= {"concentration1", "concentration0"}:
            pair = given["concentration1"], given["concentration0"]
            return {"concentration": apply(lambda *both: jnp.stack(jnp.broadcast_arrays(*both), -1) * 1.0, *pair)}
        case "Uniform" if _is_the_unit_interval(site):
            return {"concentration": one}
    raise NotAProduct


def _is_the_unit_interval(site: Site) -> bool:
    return not sources_of(site.support) and domain_of(site) is Domain.UNIT
