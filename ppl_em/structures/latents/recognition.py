"""Choose how a table's continuous latents are integrated out."""

import math

import numpy as np

from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.families.gaussian import Gaussian
from ppl_em.graph.degrees import degree
from ppl_em.graph.nodes import Node, fold, sources_of
from ppl_em.program.tables import Table
from ppl_em.structures.groups.integrals import Integral
from ppl_em.structures.latents.gaussian import GaussianIntegral
from ppl_em.structures.latents.grid import SharedGrid, has_only_items
from ppl_em.structures.latents.quadrature import NODES, Quadrature, ScanningQuadrature
from ppl_em.tracing.integration import Rule
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import Site

_MEAN, _VARIANCE = 0, 1  # These are the indices into `Site.moments`.


def integral_of(table: Table, latents: list[Site], shapes: list[tuple[int, ...]], rule: Rule) -> Integral:
    """An exact integral if the log density is quadratic in the latents, and otherwise a quadrature.

    `shapes` are those of the sites' unconstrained values in one row.
    """
    names = [site.name for site in latents]
    size = sum(map(math.prod, shapes))
    layout = tuple(zip(names, shapes, strict=True))
    obstacle = _first_not_quadratic(table, names, is_summed=False)
    if obstacle is None:
        means = [_known_moment(site, _MEAN, shape) for site, shape in zip(latents, shapes, strict=True)]
        variances = [_known_moment(site, _VARIANCE, shape) for site, shape in zip(latents, shapes, strict=True)]
        return GaussianIntegral(layout, np.concatenate(means), np.sqrt(np.concatenate(variances)))
    if size not in NODES:
        raise UnsupportedModel(
            f"The continuous latents {quoted(names)} have {size} dimensions in a unit, and site {obstacle!r} is not"
            f" Gaussian in them. Quadrature is limited to {max(NODES)}. Use fewer, or NumPyro's NUTS or SVI."
        )
    known_prior = _known_prior(table, latents[0], shapes[0]) if size == 1 else None
    return with_rule(Quadrature(layout, rule.grade, known_prior), rule)


def with_rule(other: Quadrature, rule: Rule) -> Quadrature:
    """The quadrature that follows this rule, over the same latents as the `other`."""
    kind = ScanningQuadrature if rule.scans else Quadrature
    if rule.is_shared and other.known_prior:
        kind = SharedGrid
    return kind(other.shapes, rule.grade, other.known_prior)


def _known_prior(table: Table, site: Site, shape: tuple[int, ...]) -> tuple[float, float] | None:
    """The mean and standard deviation of a latent's prior, if it is one known Normal for rows that hold only items."""
    priors = [piece for piece in table.pieces if piece.site == site.name]
    is_known = all(piece.label == "Normal" and piece.log_prob.sources == {site.name} for piece in priors)
    if not (priors and is_known and has_only_items(table, site.name)):
        return None
    (mean,), (variance,) = (_known_moment(site, moment, shape) for moment in (_MEAN, _VARIANCE))
    return (float(mean), math.sqrt(variance)) if np.isfinite(mean + variance) else None


def _first_not_quadratic(table: Table, names: list[str], is_summed: bool) -> str | None:
    """The first site whose log density is not quadratic in these latents, or None.

    `is_summed` says that an inner assignment is summed over, which spoils any density that depends on them.
    """
    if not sources_of(table.all_pieces).intersection(names):
        return None
    names = [*names, *table.latents]  # Inner latents leave a quadratic only if it is one in all of them together.
    for piece in table.pieces:
        if _degree(piece, names) > (0 if is_summed else 2):
            return piece.site
    found = (_first_not_quadratic(member, names, is_summed or bool(member.choices)) for member in table.members)
    return next(filter(None, found), None)


def _degree(piece: Piece, names: list[str]) -> float:
    """The polynomial degree of a piece in the latents. A form tells more than `log_prob`, which may test a value."""
    form = piece.form
    if form is None or not isinstance(form.family, Gaussian):
        return degree(piece.log_prob, names)
    slots: dict[str, Node | None] = {**form.parameters, **form.statistics, "base": form.log_base, "scale": form.weight}
    degrees = {name: degree(node, names) for name, node in slots.items() if node is not None}
    degree_of_residual = max(degrees.pop("location"), degrees.pop("value"))
    if any(degrees.values()):
        return degree(piece.log_prob, names)
    return 2 * degree_of_residual


def _known_moment(site: Site, moment: int, shape: tuple[int, ...]) -> np.ndarray:
    """The prior's mean or variance in a typical row. It is NaN unless it is known and the site is unconstrained."""
    if site.moments is None or site.moments[moment].sources or site.jacobian is not None:
        return np.full(math.prod(shape), np.nan)
    values = fold(site.moments[moment])
    return values.mean(tuple(axis for axis, length in enumerate(shape) if length == 1)).ravel()
