"""Reduce a table's piece to sufficient statistics, where its parameters vary by row in a way that allows it.

Integer and boolean columns sort the rows into strata. Real columns may enter a location linearly, as
regressors, or multiply a rate or precision, as an exposure.
"""

import functools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays
from ppl_em.families.base import Role
from ppl_em.graph.degrees import may_saturate, multiplying
from ppl_em.graph.derivatives import without_rules
from ppl_em.graph.evaluating import on_rows
from ppl_em.graph.nodes import Function, Node, constant, inputs_of, sources_of, substitute
from ppl_em.graph.recording import apply, transform
from ppl_em.program.tables import Table
from ppl_em.rows.subsets import distinct_rows
from ppl_em.tracing.pieces import Form, Piece

_MAX_REGRESSION_FEATURES = 300_000  # A term keeps at most this many products of two regressors, over all its entries.
_MAX_WHITENED = 12  # The most dimensions of a known covariance that is whitened. D dimensions make D² regressors.
PROBED_ROWS = 128  # A rewritten parameter is compared with the original on this many rows.
_PROBED_CELLS = 16  # Those rows include the extremes of this many cells of each real column, as far as there is room.
_NOT_SEPARABLE = "has a parameter that is neither linear in the covariates nor a known multiple for each row"


class NotReducible(Exception):
    """A piece has no sufficient statistics. The message says why, worded to follow the name of the piece's site."""


@dataclass(frozen=True, eq=False)
class Reduced:
    """A form whose parameters depend on the row only through its stratum."""

    form: Form
    strata: dict[str, np.ndarray]  # Each stratum's values of the columns that define it.
    stratum_of_row: np.ndarray | None
    centres: HostArrays  # Of the real columns.
    has_scores: bool = False  # Whether its first regressors are latents, and no other depends on those.

    def with_layout(self, strata: list[np.ndarray], centres: list[np.ndarray]) -> "Reduced":
        """Return a copy with these strata and centres, which are matched to its own names by position."""
        other = replace(self, strata=dict(zip(self.strata, strata, strict=True)))
        return replace(other, centres=dict(zip(self.centres, centres, strict=True)))


def reduce(
    piece: Piece, table: Table, probes: list[HostArrays], earlier: Reduced | None = None, keyed_by: Collection[str] = ()
) -> Reduced:
    """Rewrite a piece so that its rows can be summed, or raise `NotReducible`.

    With `earlier`, from other rows, the statistics are laid out as there, with any new strata at the end.
    The columns in `keyed_by` divide the strata, whether or not the piece uses them. `probes` are two trial values of
    the sites: the rewriting uses the first, and is tested at the second.
    """
    form = _reducible_form(piece, table)
    if _has_known_covariances(form, table):
        form = _whitened(form)
    real = _real_columns(form.parameters, table)
    means = earlier.centres.values() if earlier else [_centre(table, name) for name in real]
    centres = dict(zip(real, means, strict=True))
    has_scores = _has_scores(form, table, real)
    if real:
        form = _separate(form, table, probes, centres)
    keys = sorted({*keyed_by, *sources_of(form.parameters)} & set(table.columns), key=_column_number)
    if not keys:
        return Reduced(form, {}, None, centres, has_scores)
    strata, stratum_of_row = _stratify(table, keys, earlier)
    return Reduced(form, strata, stratum_of_row, centres, has_scores)


def _reducible_form(piece: Piece, table: Table) -> Form:
    """Return the piece's form, or raise `NotReducible` if no rewriting could give it statistics."""
    form = piece.form
    if form is None:
        raise NotReducible(f"({piece.label}) has no sufficient statistics that this library knows")
    if not sources_of(form.statistics) <= set(table.columns):
        raise NotReducible("has statistics that depend on unknown values")
    if not sources_of(form.log_base) <= {*table.columns, *table.choices}:
        raise NotReducible("is transformed by unknown values")
    if not piece.log_prob.sources.isdisjoint(table.latents):
        if "missing" in form.statistics:
            raise NotReducible("has missing cells in a multivariate value that depends on a latent")
        if piece.site not in table.latents and piece.log_prob.sources <= {*table.columns, *table.choices}:
            raise NotReducible("has no parameter")
    return form


def _centre(table: Table, name: str) -> np.ndarray:
    """Return a real column's mean over the typical rows. A latent is centred at zero."""
    mean = _finite_mean(table.columns[name][table.typical_rows])
    return mean * 0.0 if name in table.latents else mean


def _has_scores(form: Form, table: Table, real: list[str]) -> bool:
    """Whether the location depends on latents, and no covariate multiplies them."""
    location = form.parameters.get("location")
    latents = set(table.latents)
    if not location or location.sources.isdisjoint(latents):
        return False
    return (multiplying(location, latents) & set(real)) <= latents


def _stratify(table: Table, keys: list[str], earlier: Reduced | None) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each stratum's values of the `keys`, in order of first appearance, and the stratum of each row."""
    columns = {name: table.columns[name] for name in keys}
    if earlier:  # They are matched by position, as missing cells bring columns of their own and so change the names.
        columns = {n: np.concatenate([old, columns[n]]) for n, old in zip(keys, earlier.strata.values(), strict=True)}
    first_row, kind = distinct_rows(list(columns.values()))
    order = np.argsort(first_row)
    stratum_of_kind = np.argsort(order).astype(np.int32)
    stratum_of_row = stratum_of_kind[kind[-table.num_rows :]]
    strata = {name: column[first_row[order]] for name, column in columns.items()}
    return strata, stratum_of_row


def _column_number(name: str) -> tuple[int, str]:
    """Return a key that sorts the numbered columns, such as "#3", by number. Latents and other names come first."""
    return (int(name[1:]), "") if name.startswith("#") and name[1:].isdigit() else (-1, name)


def _real_columns(nodes: object, table: Table) -> list[str]:
    return [name for name in inputs_of(nodes) if name in table.columns and table.columns[name].dtype.kind == "f"]


def _has_known_covariances(form: Form, table: Table) -> bool:
    """Whether each row has a known covariance of its own, about a location that no covariate moves."""
    precision = form.parameters.get("precision")
    if precision is None or not 1 < precision.shape[-1] <= _MAX_WHITENED or math.prod(form.entries) > 1:
        return False
    is_known = precision.sources <= set(table.columns) and _real_columns(precision, table)
    return bool(is_known) and "missing" not in form.statistics and not _real_columns(form.parameters["location"], table)


def _whitened(form: Form) -> Form:
    """Rewrite a Gaussian whose rows have known covariances as a regression with unit covariance.

    With Λ = L Lᵀ, the value Lᵀ y has unit covariance and the location Lᵀ μ, so the regressors are the entries of L.
    """

    def rewrite(parameters: Arrays, statistics: Arrays, log_base: Array, weight: Array) -> tuple[Arrays, Arrays, Array]:
        root = jnp.linalg.cholesky(parameters["precision"]).mT
        size = parameters["precision"].shape[-1]
        slopes = (jnp.eye(size)[..., None] * parameters["location"].mT[..., None, :]).reshape(*form.entries, size, -1)
        new: Arrays = {
            "location": jnp.concatenate([jnp.zeros((*form.entries, size, 1)), slopes], -1),
            "precision": jnp.broadcast_to(jnp.eye(size), root.shape),
            "log_det": jnp.zeros(form.entries),
        }
        changed = {"value": (root @ statistics["value"][..., None])[..., 0], "regressors": root.ravel()}
        log_det = statistics.get("count", 1.0) * parameters["log_det"]
        return new, statistics | changed, _added_to_base(log_base, log_det / 2, weight)

    parameters, statistics, log_base = apply(rewrite, form.parameters, form.statistics, form.log_base, form.weight)
    return replace(form, parameters=parameters, statistics=statistics, log_base=log_base)


def _added_to_base(log_base: Array | None, extra: Array, weight: Array | None) -> Array:
    """Add the weighted total of `extra` to a base, which may be absent."""
    base = jnp.sum(0.0 if log_base is None else log_base)
    weighted = extra if weight is None else extra * weight
    return base + jnp.sum(weighted)


def _separate(form: Form, table: Table, probes: list[HostArrays], centres: HostArrays) -> Form:
    """Move the real columns out of the parameters and into the statistics, as regressors or as an exposure."""
    real = _real_columns(form.parameters, table)
    varying = {form.family.slots[n].role: n for n, node in form.parameters.items() if _real_columns(node, table)}
    if Role.OTHER in varying or Role.NATURAL in varying or (Role.LOG in varying and Role.LINEAR not in varying):
        raise NotReducible("has a probability or shape that varies with a covariate")
    if any(node.kinked.intersection(real) for node in form.parameters.values()):
        raise NotReducible("has a parameter that is piecewise in a covariate")
    if any(may_saturate(node, real, probes[0]) for node in form.parameters.values()):
        raise NotReducible(_NOT_SEPARABLE)  # In odd units a link is flat at the probes, and would pass for linear.
    centre = {name: constant(centres[name]) for name in real}
    at_centre = replace(form, parameters=substitute(form.parameters, centre))
    comparisons = []
    if Role.LOCATION in varying:
        at_centre, rebuilt = _with_regressors(at_centre, form.parameters["location"], centre, table.latents)
        comparisons.append((rebuilt, form.parameters["location"]))
    if Role.LINEAR in varying:
        slot = varying[Role.LINEAR]
        first = {name: constant(value) for name, value in probes[0].items()}
        first |= {name: constant(values[0]) for name, values in table.choices.items()}
        at_centre, rebuilt = _with_exposure(at_centre, slot, form.parameters[slot], first)
        comparisons.append((rebuilt, form.parameters[slot]))
    rows = _test_rows(table, real, inputs_of(comparisons))
    if not agree(comparisons, table.choices, rows, probes[1]):
        raise NotReducible(_NOT_SEPARABLE)
    return at_centre


def _with_regressors(
    form: Form, location: Node, centre: dict[str, Node], latents: Collection[str]
) -> tuple[Form, Node]:
    """Rewrite the location as a linear regression. Return the new form, and the location as rebuilt from it.

    The coefficients are the location's value and slopes at the centre of the columns.
    A latent counts as a column, and so does its product with any column that it multiplies, as a random slope does.
    """
    columns = {name: node for name, node in inputs_of(location).items() if name in centre}
    names = sorted(columns, key=_column_number)
    hidden = [name for name in names if name in latents]
    partners = [name for name in names if name not in hidden and name in multiplying(location, hidden)]

    def size_of(chosen: list[str]) -> int:
        return sum(math.prod(columns[name].shape) for name in chosen)

    num_regressors = size_of(names) + size_of(hidden) * size_of(partners)
    if np.prod(form.entries) * num_regressors**2 / 2 > _MAX_REGRESSION_FEATURES:
        raise NotReducible("has too many covariates to keep their products")

    def coefficients(evaluate: Function, feed: Arrays) -> Array:
        def slopes(function: Callable[[Arrays], Array], of: list[str], at: Arrays) -> Array:
            found = jax.jacfwd(lambda u: function(at | u))({name: at[name] for name in of})
            flattened = []
            for name in of:
                output_ndim = found[name].ndim - at[name].ndim
                flattened.append(found[name].reshape(*found[name].shape[:output_ndim], -1))
            return jnp.concatenate(flattened, -1)

        def located(at: Arrays) -> Array:
            return evaluate(at)[..., 0]

        parts = [evaluate(feed), slopes(located, names, feed)]
        if partners:
            slopes_in_latents = functools.partial(slopes, located, hidden)
            mixed = slopes(slopes_in_latents, partners, feed)
            parts.append(mixed.reshape(*location.shape[:-1], -1))
        return jnp.concatenate(parts, -1)

    def centred(given: Arrays, means: Arrays) -> Array:
        def joined(of: list[str]) -> jax.Array:
            return jnp.concatenate([(given[name] - means[name]).ravel() for name in of])

        if not partners:
            return joined(names)
        return jnp.concatenate([joined(names), jnp.outer(joined(hidden), joined(partners)).ravel()])

    # A custom rule gives first derivatives only, and these slopes are differentiated again.
    location = without_rules(location, lambda node: not node.sources.isdisjoint(columns))
    matrix = substitute(transform(coefficients, location), centre)
    regressors = apply(centred, columns, centre)
    rebuilt = apply(lambda w, u: (w[..., 0] + w[..., 1:] @ u)[..., None], matrix, regressors)
    parameters = form.parameters | {"location": matrix}
    statistics = form.statistics | {"regressors": regressors}
    return replace(form, parameters=parameters, statistics=statistics), rebuilt


def _with_exposure(form: Form, slot: str, original: Node, anywhere: dict[str, Node]) -> tuple[Form, Node]:
    """Move a rate's or precision's factor for each row into the statistics. Return the form, and the rebuilt slot.

    That factor, the exposure, is the slot's ratio to its value at the centre of the columns. It must be the same at
    every value of the unknowns, so it is taken at the one in `anywhere`.
    """
    family = form.family
    ndim = family.slots[slot].ndim
    reference = form.parameters[slot]
    corner = (..., *(0,) * ndim)
    exposure = apply(lambda a, b: a[corner] / b[corner], *substitute((original, reference), anywhere))
    exposed = apply(family.exposed, form.statistics, exposure)
    if exposed is None:
        raise NotReducible("has a scale that varies with a covariate")
    statistics, extra = exposed
    log_base = apply(_added_to_base, form.log_base, extra, form.weight)
    rebuilt = apply(lambda c, value: c.reshape(c.shape + (1,) * ndim) * value, exposure, reference)
    return replace(form, statistics=statistics, log_base=log_base), rebuilt


def _test_rows(table: Table, real: list[str], names: Collection[str]) -> HostArrays:
    """Pick rows to test on: half are at the extremes of the real columns, and half are evenly spaced."""
    flat = np.concatenate([table.columns[name].reshape(table.num_rows, -1)[:, :_PROBED_CELLS] for name in real], 1)
    extremes = np.resize(np.concatenate([flat.argmin(0), flat.argmax(0)]), PROBED_ROWS // 2)
    spaced = np.linspace(0, table.num_rows - 1, PROBED_ROWS // 2).astype(int)
    rows = np.concatenate([extremes, spaced])
    return {name: table.columns[name][rows] for name in names if name in table.columns}


def agree(pairs: list[tuple[Node, Node]], choices: HostArrays, rows: HostArrays, values: HostArrays) -> bool:
    """Whether each rebuilt node equals its original, for every component on these rows."""
    for rebuilt, original in on_rows(pairs, values, choices, rows, PROBED_ROWS):
        known = np.isfinite(original)
        scale = np.abs(original, where=known, out=np.zeros(original.shape)).max(1, keepdims=True)
        gap = np.abs(np.where(known, rebuilt, 0) - np.where(known, original, 0))
        if not known.any() or not (gap <= 1e-10 * scale).all():
            return False
    return True


def _finite_mean(column: np.ndarray) -> np.ndarray:
    finite = np.isfinite(column)
    return np.sum(column, 0, where=finite) / np.maximum(finite.sum(0), 1)
