"""Take a NumPyro distribution apart. Everything here runs while the model is being recorded."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from typing_extensions import TypeVar

from ppl_em.backend import Array, Arrays, private, pytree, static
from ppl_em.families import behaves_as, family_of
from ppl_em.families.base import OPAQUE, Family
from ppl_em.families.natural import Member
from ppl_em.graph.nodes import Node
from ppl_em.graph.recording import named_input
from ppl_em.tracing.missing import PartlySeen
from ppl_em.tracing.supports import hides_a_support, is_real, support_of

# A leaf is an array while the model is being recorded, and a node of the graph afterwards.
Leaf = TypeVar("Leaf", default=Node)

MASK = "/mask"  # This ends the name of the input that masks an assignment.


@pytree
class Form(Generic[Leaf]):
    """A log density as `weight * family.log_density(parameters | statistics) + log_base`.

    Every array starts with the site's batch axes. `entries` is the shape of the independent draws from the family:
    the batch, and then any axes that `.to_event` has absorbed. Parameters and statistics start with all those axes.
    """

    family: Family = static()
    entries: tuple[int, ...] = static()
    parameters: dict[str, Leaf]
    statistics: dict[str, Leaf]
    log_base: Leaf | None = None
    weight: Leaf | None = None


@pytree
class Piece(Generic[Leaf]):
    """One summand of the log joint: NumPyro's own `log_prob`, and its form if the family is known."""

    site: str = static()
    label: str = static()
    log_prob: Leaf
    form: Form[Leaf] | None


def unwrapped(distribution: Any) -> Any:
    """The distribution inside any wrappers that expand it, mask it or make an event of its batch."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution | PartlySeen):
        distribution = distribution.base_dist
    return distribution


def is_factor(distribution: Any) -> bool:
    """Whether the distribution is that of a `numpyro.factor`: a log density with an empty value."""
    base = unwrapped(distribution)
    return base.event_shape == (0,) and hasattr(base, "log_factor")


def label_of(distribution: Any) -> str:
    """The distribution's name, as messages give it."""
    if isinstance(unwrapped(distribution), Member):
        return "ExponentialFamily"
    return type(unwrapped(distribution)).__name__.removesuffix("Probs").removesuffix("Logits")


def mask_of(distribution: Any) -> Array | None:
    """Which of the batch's entries count, or None if all do."""
    if isinstance(distribution, dist.ExpandedDistribution):
        return mask_of(distribution.base_dist)
    if isinstance(distribution, dist.Independent):
        inner, ndim = mask_of(distribution.base_dist), distribution.reinterpreted_batch_ndims
        shape = distribution.base_dist.batch_shape
        return None if inner is None else jnp.broadcast_to(inner, shape).all(tuple(range(-ndim, 0)))
    if not isinstance(distribution, dist.MaskedDistribution):
        return None
    inner = mask_of(distribution.base_dist)
    return jnp.asarray(private.MASK.of(distribution)) & (True if inner is None else inner)


def plain_piece(site: str, distribution: Any, value: Array, is_data: bool = False) -> Piece[Array]:
    """The piece for a distribution taken whole, so that a mixture is not split into its components."""
    batch = value.shape[: value.ndim - distribution.event_dim]
    piece = _piece(site, distribution, value, lambda array: array, batch)
    if is_data and any(private.is_traced(bound) for bound in jax.tree.leaves(support_of(distribution))):
        # The support may move with the unknowns, so the data cannot be checked against it in advance.
        return replace(piece, log_prob=jnp.where(_possible(distribution, value), piece.log_prob, -jnp.inf))
    return piece


def total_piece(site: str, distribution: Any, value: Array, batch: tuple[int, ...]) -> Piece[Array] | None:
    """The piece of a user's distribution whose `log_prob` lacks some of the batch's axes, or else None."""
    if not is_users_own(distribution):
        return None
    log_prob = jnp.asarray(distribution.log_prob(value.astype(int) if value.dtype == bool else value), float)
    return Piece(site, label_of(distribution), log_prob, None) if log_prob.size < math.prod(batch) else None


def is_users_own(distribution: Any) -> bool:
    """Whether the distribution's `log_prob` is neither NumPyro's nor this library's."""
    package = type(unwrapped(distribution)).log_prob.__module__.partition(".")[0]
    return package not in ("numpyro", "ppl_em")


def assignment_piece(site: str, distribution: Any, choice: Array, num_choices: int) -> Piece[Array]:
    """The prior of an assignment, which has no statistic but its count."""
    base, mask = unwrapped(distribution), mask_of(distribution)
    by_numpyro = jnp.broadcast_to(base.log_prob(choice), choice.shape)
    by_formula: Array = by_numpyro
    form = _form(base, choice.astype(float))
    if form is not None:
        by_formula = form.family.log_density(form.parameters | form.statistics | {"count": np.ones(())})
        by_formula += 0.0 if form.log_base is None else form.log_base
    if mask is not None:  # A masked row's choices must still sum to one.
        mask = named_input(site + MASK, jnp.broadcast_to(mask, choice.shape))
        by_numpyro, by_formula = (jnp.where(mask, each, -np.log(num_choices)) for each in (by_numpyro, by_formula))
    return Piece(site, label_of(base), by_numpyro, Form(OPAQUE, choice.shape, {"log_prob": by_formula}, {}))


def num_components(distribution: Any) -> int:
    """The number of components of a mixture distribution, or 0 for any other."""
    base = unwrapped(distribution)
    if base.event_dim != distribution.event_dim:
        return 0
    if behaves_as(base, dist.MixtureSameFamily, dist.MixtureGeneral):
        return base.mixture_size
    return 2 if behaves_as(base, *private.zero_inflated_classes()) else 0


def mixture_pieces(site: str, distribution: Any, value: Array, choice: Array) -> tuple[Piece[Array], ...]:
    """Split a mixture into pieces: first the prior of its assignment, `choice`, and then the density given that."""
    base = unwrapped(distribution)
    mask = mask_of(distribution)
    axis = choice.ndim  # The components lie along the axis after the batch.

    def masked(inner: Any, extra_axes: int = 0) -> Any:
        return inner if mask is None else inner.mask(mask.reshape(mask.shape + (1,) * extra_axes))

    if isinstance(base, dist.MixtureSameFamily):
        mixing = _normalized(base.mixing_distribution)

        def select(array: Array) -> Array:
            if array.shape[axis] > 1:
                index = choice.reshape(choice.shape + (1,) * (array.ndim - axis))
                array = jnp.take_along_axis(array, index, axis)
            return array.squeeze(axis)

        piece = _piece(site, base.component_distribution, jnp.expand_dims(value, axis), select, choice.shape)
        if mask is not None:
            log_prob = select(masked(base.component_distribution, 1).log_prob(jnp.expand_dims(value, axis)))
            piece = replace(piece, log_prob=log_prob, form=_masked(piece.form, mask, axis))
        components = [piece]
    else:
        if isinstance(base, dist.MixtureGeneral):
            mixing = _normalized(base.mixing_distribution)
            options = base.component_distributions
        else:
            logits = vars(base).get("gate_logits")
            mixing = dist.Bernoulli(base.gate) if logits is None else dist.Bernoulli(logits=logits)
            options = [base.base_dist, dist.Delta(0.0)]
        components = [_gated(site, masked(each), value, choice == k) for k, each in enumerate(options)]
    return assignment_piece(site, masked(mixing), choice, num_components(distribution)), *components


def on_some_rows(piece: Piece[Array], present: Array) -> Piece[Array]:
    """Leave a piece out of the rows that are not `present`, which broadcasts against the batch."""
    form = _masked(piece.form, present, present.ndim)
    return replace(piece, log_prob=jnp.where(present, piece.log_prob, 0.0), form=form)


def _normalized(mixing: Any) -> Any:
    """Divide the weights by their sum, as a mixture distribution does."""
    if isinstance(mixing, dist.CategoricalLogits):
        return mixing
    return dist.Categorical(mixing.probs / jnp.sum(mixing.probs, -1, keepdims=True))


def _piece(site: str, distribution: Any, value: Array, select: Callable, batch: tuple[int, ...]) -> Piece[Array]:
    """Make a piece. `select` is applied to each of its arrays, to pick a component, and leaves the shape `batch`."""
    base = unwrapped(distribution)
    needs_integers = _indexes_by_value(base)
    log_prob = distribution.log_prob(value.astype(int) if needs_integers or value.dtype == bool else value)
    log_prob = _with_rank(log_prob, value.ndim - distribution.event_dim)
    log_prob = jnp.broadcast_to(select(log_prob), batch)
    # A user's own statistic may index by the value, so for that family the value keeps its type.
    form = _form(distribution, value if isinstance(base, Member) else value.astype(float))
    if form is not None:
        form = jax.tree.map(select, form)
        entries = batch + form.entries[value.ndim - distribution.event_dim :]

        def complete(arrays: Arrays) -> Arrays:
            return {name: jnp.broadcast_to(a, entries + a.shape[len(entries) :]) for name, a in arrays.items()}

        form = replace(form, parameters=complete(form.parameters), statistics=complete(form.statistics))
        form = replace(form, entries=entries)
    return Piece(site, label_of(distribution), log_prob, form)


def _indexes_by_value(distribution: Any) -> bool:
    """Whether `log_prob` uses the value as an index, as a Categorical's does."""
    base = unwrapped(distribution)
    if isinstance(base, dist.MixtureGeneral) and base.support.is_discrete:
        return any(map(_indexes_by_value, base.component_distributions))
    if isinstance(base, dist.MixtureSameFamily):
        return _indexes_by_value(base.component_distribution)
    return isinstance(base, dist.CategoricalProbs | dist.CategoricalLogits)


def _gated(site: str, distribution: Any, value: Array, chosen: Array) -> Piece[Array]:
    """The piece for one component of a mixture. It is 0 unless `chosen`, and then -inf if it is off its support."""
    piece = plain_piece(site, distribution, value)
    log_prob, form = piece.log_prob, piece.form
    log_base = None if form is None else form.log_base
    if not is_real(support_of(distribution)):
        possible = _possible(distribution, value)
        log_prob = jnp.where(possible, log_prob, -jnp.inf)
        form = _masked(form, possible, chosen.ndim)
        log_base = jnp.where(possible, 0.0 if log_base is None else log_base, -jnp.inf)
    if form is not None:
        weight = _with_trailing(chosen, len(form.entries)).astype(float)
        form = replace(form, weight=weight, log_base=None if log_base is None else jnp.where(chosen, log_base, 0.0))
    return replace(piece, log_prob=jnp.where(chosen, log_prob, 0.0), form=form)


def _possible(distribution: Any, value: Array) -> Array:
    """Which of the batch's entries are within the support, or else are masked out."""
    if isinstance(distribution, dist.Independent):
        return jnp.all(_possible(distribution.base_dist, value), range(-distribution.reinterpreted_batch_ndims, 0))
    mask = mask_of(distribution)
    return support_of(distribution)(value) | (False if mask is None else ~mask)


def _form(distribution: Any, value: Array) -> Form[Array] | None:
    """The log density as its family's formula, or None if the family is not known.

    Arrays get their full rank here, but axes of length 1 are left for the caller to broadcast.
    """
    rank = value.ndim - distribution.event_dim
    if (family := family_of(distribution)) is not None:

        def with_full_rank(arrays: Arrays) -> Arrays:
            return {name: _with_rank(array, rank + family.slots[name].ndim) for name, array in arrays.items()}

        raw_parameters = family.parameters(distribution)
        raw_statistics = family.statistics(distribution, value)
        parameters = with_full_rank(raw_parameters)
        statistics = with_full_rank(raw_statistics)
        return Form(family, value.shape[:rank], parameters, statistics, family.log_base(distribution, value))
    if isinstance(distribution, PartlySeen):
        form = _form(distribution.base_dist, jnp.where(distribution.cells, value, 0.0))
        is_missing = jnp.broadcast_to(~distribution.cells, value.shape).astype(float)
        return form and replace(form, statistics=form.statistics | {"missing": is_missing})
    if behaves_as(distribution, dist.MaskedDistribution):
        return _masked(_form(distribution.base_dist, value), jnp.asarray(private.MASK.of(distribution)), rank)
    log_bases: list[Array] = []
    if behaves_as(distribution, dist.TransformedDistribution):
        value, log_bases = _untransformed(distribution, value)
    elif not behaves_as(distribution, dist.ExpandedDistribution, dist.Independent):
        return None
    if (form := _form(distribution.base_dist, value)) is None:
        return None
    if form.log_base is not None:
        log_bases.append(form.log_base)
    totals = [each.sum(tuple(range(rank, each.ndim))) for each in log_bases]
    return replace(form, log_base=sum(totals[1:], totals[0]) if totals else None)


def _untransformed(distribution: Any, value: Array) -> tuple[Array, list[Array]]:
    """Carry a value back to the base distribution, and give the terms that this adds to the log density."""
    log_bases = []
    for transform in reversed(distribution.transforms):
        source = transform.inv(value)
        log_det = transform.log_abs_det_jacobian(source, value)
        log_bases.append(-log_det + jnp.zeros(value.shape[: value.ndim - transform.codomain.event_dim]))
        value = source
    if hides_a_support(distribution):
        support = distribution.base_dist.support
        possible = support(value)
        log_bases.append(jnp.where(possible, 0.0, -jnp.inf))
        value = jnp.where(_with_trailing(possible, value.ndim), value, support.feasible_like(value))
    return value, log_bases


def _masked(form: Form[Array] | None, mask: Array, rank: int) -> Form[Array] | None:
    """Leave the masked entries out of a form. `mask` broadcasts against the first `rank` axes."""
    if form is None:
        return None
    mask = mask.reshape((1,) * (rank - mask.ndim) + mask.shape)
    seen = mask.reshape(mask.shape + (1,) * (len(form.entries) - rank))
    statistics = form.family.masked(form.statistics, seen | jnp.zeros(form.entries, bool))
    log_base = None if form.log_base is None else jnp.where(mask, form.log_base, 0.0)
    return replace(form, statistics=statistics, log_base=log_base)


def _with_trailing(array: Array, rank: int) -> Array:
    """Append axes of length 1 until the array has `rank` axes."""
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def _with_rank(array: Array, rank: int) -> Array:
    """Convert to floats, and prepend axes of length 1 until the array has `rank` axes."""
    array = jnp.asarray(array, float)
    return array.reshape((1,) * (rank - array.ndim) + array.shape)
