"""Turn NumPyro's message for a site into a `Site`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ppl_em.backend import Array
from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.families.natural import ConjugatePrior, Member, interior_point
from ppl_em.graph.recording import named_input
from ppl_em.tracing import missing, numpyro_validation, pieces
from ppl_em.tracing.admission import Message
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import Kind, Site
from ppl_em.tracing.supports import hides_a_support, support_of

_INTERIOR_VARIANCE = 0.1  # This stands in for the prior variance of each entry, in a user's own exponential family.


def describe(message: Message) -> Site[Array]:
    """Make the `Site` for a message whose `kind` has been settled. This runs while the model is being recorded."""
    if message["kind"] is Kind.DETERMINISTIC:
        return _describe_deterministic(message)
    if message["kind"] is Kind.PARAM:
        return _describe_param(message)
    return _describe_sample(message)


def _describe_deterministic(message: Message) -> Site[Array]:
    value = message["value"]
    shape = value.shape if isinstance(value, jax.Array | np.ndarray) else ()
    depth = max((-frame.dim for frame in message["cond_indep_stack"]), default=0)
    if not shape and not isinstance(value, jax.Array):
        value = np.zeros(())
    return Site(message["name"], Kind.DETERMINISTIC, _plates(message, shape[:depth]), (), value)


def _describe_param(message: Message) -> Site[Array]:
    value = message["value"]
    support = message["kwargs"].get("constraint", constraints.real)
    batch = value.shape[: value.ndim - support.event_dim]
    return Site(message["name"], Kind.PARAM, _plates(message, batch), (), value, support)


def _describe_sample(message: Message) -> Site[Array]:
    name, kind, value = message["name"], message["kind"], message["value"]
    distribution = message["fn"]
    base = pieces.unwrapped(distribution)
    if kind is Kind.INTEGRATED:
        distribution = _unmasked(distribution, value.shape)
    interior = _interior_point(name, base)
    cells = mean = None
    if kind in (Kind.OBSERVED, Kind.FIXED):
        distribution, value, cells, mean = _with_given_value(message)
    batch = jnp.broadcast_shapes(value.shape[: value.ndim - distribution.event_dim], distribution.batch_shape)
    event_names = tuple(message["infer"].get("event_dims", ()))
    labels = tuple(message["infer"].get("ppl_em_labels", {}).items())
    site = Site(name, kind, _plates(message, batch), event_names, value, labels=labels, scale=message["scale"])
    if kind is Kind.FACTOR:
        return _as_factor(site, distribution, batch)

    site = replace(
        site,
        support=support_of(distribution),
        is_narrowed=isinstance(base, dist.TransformedDistribution) and hides_a_support(base),
        seen=pieces.mask_of(message["fn"] if kind is Kind.INTEGRATED else distribution),
        cells=cells,
        mean=mean,
        is_masked=missing.unmasked_cells(message["fn"]) is not None,
        arguments=numpyro_validation.constrained_arguments(base),
    )
    if kind is Kind.ASSIGNMENT:
        has_more_choices = "lowest" in message
        choices = message["lowest"] if has_more_choices else base.enumerate_support(False).reshape(-1)
        piece = pieces.assignment_piece(name, distribution, value, len(choices))
        return replace(site, choices=choices, has_more_choices=has_more_choices, piece=piece)

    total = pieces.total_piece(name, distribution, value, batch)
    if kind is Kind.LATENT:
        piece = total or pieces.plain_piece(name, distribution, value)
        if interior is not None:  # Its prior's moments are unknown, and zero may be outside its domain.
            moments = jnp.broadcast_to(interior, value.shape), jnp.full(value.shape, _INTERIOR_VARIANCE)
            return replace(site, piece=piece, moments=moments)
        return replace(site, piece=piece, moments=_moments(base, value.shape))
    if total is not None:
        if kind is Kind.INTEGRATED:
            raise UnsupportedModel(
                f"The `log_prob` of site {name!r} is a total, and the site has a value for each row, which is"
                " integrated out row by row. Return one log density for each value, and leave the sum out."
            )
        return replace(site, piece=total, is_total=True)

    site = replace(site, piece=pieces.plain_piece(name, distribution, value, is_data=kind is not Kind.INTEGRATED))
    if kind is Kind.INTEGRATED:
        prior_moments = _moments(base, value.shape)
        site = replace(site, free=message["free"], jacobian=_jacobian(message, batch), moments=prior_moments)
    return _with_components(site, distribution, batch)


def _interior_point(name: str, base: Any) -> Array | None:
    """A point inside the domain of a user's own exponential family, or None for any other distribution."""
    component = getattr(base, "component_distribution", base)
    if not isinstance(component, Member | ConjugatePrior):
        return None
    vector = component.theta if isinstance(component, Member) else component.phi
    return interior_point(component.definition, vector.shape[-1], name)


def _with_given_value(message: Message) -> tuple[Any, Array, Array | None, Array | None]:
    """Read an observed or a fixed site.

    Returns:
        Its distribution with any missing cells integrated out, its value as a named input, which cells are seen, and
        each cell's mean given those. The last two are None if nothing is missing or masked.
    """
    name, distribution, given = message["name"], message["fn"], message["value"]
    shape = jnp.broadcast_shapes(given.shape, distribution.shape())
    value = jnp.broadcast_to(named_input(name, given), shape)
    cells = missing.unmasked_cells(distribution)
    if message["is_incomplete"]:
        present = jnp.broadcast_to(~jnp.isnan(given), shape)
        cells = present if cells is None else present & cells
    mean = None
    if cells is not None:
        cells = jnp.broadcast_to(cells, shape)
        mean = jnp.broadcast_to(missing.conditional_mean(distribution, value, cells), shape)
    if message["is_incomplete"]:
        _check_not_total(name, distribution, value)
        distribution = missing.restricted(name, distribution, present, message.get("known"))
    return distribution, value, cells, mean


def _as_factor(site: Site[Array], distribution: Any, batch: tuple[int, ...]) -> Site[Array]:
    mask = pieces.mask_of(distribution)
    cells = None if mask is None else jnp.broadcast_to(mask, batch)
    piece = Piece(site.name, "factor", distribution.log_prob(site.value), None)
    return replace(site, piece=piece, cells=cells, is_masked=mask is not None)


def _with_components(site: Site[Array], distribution: Any, batch: tuple[int, ...]) -> Site[Array]:
    """If the distribution is a mixture, give the site its hidden assignment and its density given that."""
    num_components = pieces.num_components(distribution)
    if not num_components:
        return site
    hidden_name = f"{site.name}/component"
    choice = named_input(hidden_name, jnp.zeros(batch, int))
    choices = np.arange(num_components)
    hidden: Site[Array] = Site(hidden_name, Kind.ASSIGNMENT, site.plates, (), choice, choices=choices)
    components = pieces.mixture_pieces(site.name, distribution, site.value, choice)
    return replace(site, hidden=hidden, components=components)


def _check_not_total(name: str, distribution: Any, value: Array) -> None:
    """Refuse missing values at a site whose `log_prob` has already summed over its batch."""
    base = pieces.unwrapped(distribution)
    if pieces.total_piece(name, base, value, value.shape[: value.ndim - base.event_dim]) is not None:
        raise DataError(
            f"Site {name!r} has missing values, and its `log_prob` is a total, from which they cannot be taken out."
            " Return one log density for each value, or remove those rows."
        )


def _unmasked(distribution: Any, shape: tuple[int, ...]) -> Any:
    """Strip the masks from an integrated site's distribution, and expand it to the value's `shape`.

    A masked entry then keeps its prior, which integrates to one. If the distribution has no batch axes, `.to_event`
    has absorbed the rows, so it is not applied again.
    """
    base = pieces.unwrapped(distribution)
    expanded = base.expand(shape[: len(shape) - base.event_dim])
    return expanded.to_event(distribution.event_dim - base.event_dim) if distribution.batch_shape else expanded


def _jacobian(message: Message, batch: tuple[int, ...]) -> Piece[Array] | None:
    """The log Jacobian of the map from an integrated site's unconstrained input to its value, if there is a map."""
    if (transform := message["transform"]) is None:
        return None
    log_det = transform.log_abs_det_jacobian(message["free"], message["value"])
    return Piece(message["name"], "Jacobian", log_det.sum(tuple(range(len(batch), log_det.ndim))), None)


def _plates(message: Message, batch: tuple[int, ...]) -> tuple[tuple[int, str], ...]:
    """The axis and the name of each plate along which the batch lies, in the order of the axes."""
    frames = [f for f in message["cond_indep_stack"] if -f.dim <= len(batch) and batch[f.dim] == f.size]
    return tuple(sorted((len(batch) + frame.dim, frame.name) for frame in frames))


def _moments(distribution: Any, shape: tuple[int, ...]) -> tuple[Array, Array] | None:
    """The mean and variance, or None. They only hint at where to start, so a distribution without them is no fault."""
    if distribution.event_dim > 1:
        return None
    try:
        with np.errstate(all="ignore"):
            mean, variance = (jnp.asarray(m, float) for m in (distribution.mean, distribution.variance))
        return jnp.broadcast_to(mean, shape), jnp.broadcast_to(variance, shape)
    except (NotImplementedError, ArithmeticError, TypeError, ValueError):
        return None
