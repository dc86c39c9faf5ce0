"""Normal and multivariate Normal, with a location that may be linear in regressors.

    y ~ N(W [1, u], (c Λ)⁻¹)

for regressors u and a known weight c, both optional. The statistic is the upper triangle of c v vᵀ for
v = [1, u, y - origin [1, u]]. Raw moments cancel, so the origin is kept close to W.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays
from ppl_em.families.base import EPSILON, TINY, Family, Role, Shapes, Slot
from ppl_em.families.completion import complete
from ppl_em.families.matrices import invert_cholesky, log_det_from_cholesky

_FEW_ENTRIES = 8  # Up to this many entries, `product` builds each one's v. Beyond it, they share their regressors.
_RESOLVED_ROUNDINGS = 30  # A standard deviation under this many rounding errors of the location is no spread at all.


class Gaussian(Family):
    """A Normal of D dimensions. A Gaussian block may add the slot `spread`, the location's posterior covariance."""

    slots: ClassVar = {
        "location": Slot(Role.LOCATION, 2),  # (D, 1 + regressors)
        "precision": Slot(Role.LINEAR, 2),
        "log_det": Slot(Role.LOG),
        "value": Slot(Role.LOCATION, 1),
    }

    def parameters(self, distribution: Any) -> Arrays:
        factor = distribution.scale_tril
        given = vars(distribution).get("precision_matrix")
        return {
            "location": (distribution.loc + jnp.zeros(distribution.event_shape))[..., None],
            "precision": invert_cholesky(factor) if given is None else given,
            "log_det": -log_det_from_cholesky(factor),
        }

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"value": value}

    def log_density(self, s: Arrays) -> Array:
        normalizer = s["log_det"] - s["precision"].shape[-1] * np.log(2 * np.pi)
        return (s["count"] * normalizer - _squared_distance(s)) / 2

    def cancellation(self, s: Arrays) -> Array:
        """Measure how many times larger the raw moments are than what is left of them in the density."""
        size = s["precision"].shape[-1]
        precision = jnp.diagonal(s["precision"], 0, -2, -1)
        count = jnp.maximum(s["count"], 1.0)
        raw = (precision * jnp.diagonal(s["moments"], 0, -2, -1)[..., -size:]).sum(-1)
        resolution = _RESOLVED_ROUNDINGS * EPSILON * s["location"][..., 0]
        is_too_narrow = (precision * resolution**2 > 1).any(-1)
        unresolved = is_too_narrow & (s["count"] > 0.5)  # A component with no rows has nothing to resolve.
        return jnp.where(unresolved, jnp.inf, jnp.abs(raw) / (jnp.abs(_squared_distance(s)) + count))

    def recentred(self, s: Arrays) -> tuple[Array, Array]:
        """Return the least-squares origin of each entry, and the share of its raw moments that would remain."""
        uu, yu, yy = _blocks(s["moments"], s["origin"].shape[-1])
        norms = jnp.sqrt(jnp.maximum(jnp.diagonal(uu, 0, -2, -1), TINY))[..., None]
        # The regressors are scaled to unit norm, so that the pseudo-inverse's cutoff does not depend on their units.
        shift = (yu / norms.mT) @ jnp.linalg.pinv(uu / norms / norms.mT, hermitian=True) / norms.mT
        raw = jnp.diagonal(yy, 0, -2, -1)
        origin = s["origin"] + shift
        remaining_share = jnp.where(raw > 0, 1 - (shift * yu).sum(-1) / raw, 1.0)
        return origin, remaining_share.min(-1)

    def as_prior(self, parameters: Arrays, statistics: Arrays) -> Arrays:
        """Subtract the unknown value from the location, so that one slot holds all that enters quadratically."""
        return parameters | {"location": parameters["location"] - statistics["value"][..., None]}

    def exposed(self, statistics: Arrays, exposure: Array) -> tuple[Arrays, Array]:
        weight = statistics.get("weight", 1.0)
        log_base = weight * statistics["value"].shape[-1] / 2 * jnp.log(exposure)
        return statistics | {"weight": weight * exposure}, log_base

    def masked(self, statistics: Arrays, seen: Array) -> Arrays:
        return super().masked({"weight": jnp.ones(seen.shape)} | statistics, seen)

    def features(self, statistics: Arrays, origin: Array | None) -> Array:
        """Return each entry's upper triangle of c v vᵀ, and then any counts, as (features, rows)."""
        if statistics["value"].shape[-2] == 1 and "regressors" not in statistics:
            assert origin is not None
            # The powers of one value are one elementwise loop. Gathering or joining them is three times slower.
            centred = (statistics["value"] - origin[..., 0, :]).reshape(-1, 1, statistics["value"].shape[-1])
            powers = np.arange(0 if "weight" in statistics else 1, 3)[:, None]
            monomials = jnp.where(powers > 0, centred, 1.0) * jnp.where(powers > 1, centred, 1.0)
            return _flattened(monomials, statistics)
        vector = _vector(statistics, origin)
        first, second = _triangle_indices(vector.shape[1], "weight" in statistics)
        if len(vector) == 1:  # XLA gathers whole rows fastest from a matrix.
            return _flattened((vector[0][first] * vector[0][second])[None], statistics)
        return _flattened(vector[:, first] * vector[:, second], statistics)

    def product(self, statistics: Arrays, origin: Array, slopes: Array) -> Array:
        """Compute `slopes @ features` for each row, without building the features.

        The entries share their regressors, so a wide design costs little.
        """
        size, width = origin.shape[-2:]
        rows = statistics["value"].shape[-1]
        origin = origin.reshape(-1, size, width)
        quadratic = _quadratic(slopes[:, None], len(origin), size + width, "weight" in statistics)[..., 0]
        weight = statistics["weight"].reshape(-1, rows) if "weight" in statistics else np.ones((1, 1))
        counted = slopes[-len(origin) :] @ statistics["count"].reshape(-1, rows) if "count" in statistics else 0.0
        if len(origin) <= _FEW_ENTRIES:
            vector = _vector(statistics, origin.reshape(*statistics["value"].shape[:-1], width, 1))
            return counted + (weight * (vector * (quadratic @ vector)).sum(1)).sum(0)
        # The origin's slopes go into the quadratic, so that the values meet the regressors only once summed.
        shear = jnp.eye(size + width) - jnp.pad(origin[..., 1:], [(0, 0), (width, 0), (1, size)])
        uu, yu, yy = _blocks(shear.mT @ quadratic @ shear, width)
        design = _design(statistics)
        centred = statistics["value"].reshape(-1, size, rows) - origin[..., :1]
        weighted = centred * weight[:, None]
        if "weight" in statistics:
            of_design = (jnp.einsum("eij,er->ijr", uu, weight) * design).sum(1)
        else:
            of_design = uu.sum(0) @ design
        of_design += 2 * jnp.einsum("eij,eir->jr", yu, weighted)
        with_design = counted + (design * of_design).sum(0)
        values_alone = (weighted * (yy[..., None] * centred[:, None]).sum(2)).sum((0, 1))
        return with_design + values_alone

    def completed_features(
        self, statistics: Arrays, key: Array | None, origin: Array, slopes: Array
    ) -> tuple[Array, Array]:
        """Return the features with the missing cells integrated out, and the entropy of those cells.

        `slopes` are the natural parameters. With a `key`, the cells are drawn instead.
        """
        vector = _vector(statistics, origin)
        is_weighted = "weight" in statistics
        entries, size, rows = vector.shape
        missing = statistics["missing"].reshape(entries, -1, rows) > 0
        missing = jnp.pad(missing, [(0, 0), (size - missing.shape[1], 0), (0, 0)])
        first, second = _triangle_indices(size, is_weighted)
        quadratic = _quadratic(slopes, entries, size, is_weighted)
        quadratic *= statistics["weight"].reshape(entries, 1, 1, rows) if is_weighted else 1.0
        mean, covariance, entropy = complete(quadratic, jnp.where(missing, 0.0, vector), missing, key)
        second_moments = mean[:, first] * mean[:, second] + covariance[:, first, second]
        return _flattened(second_moments, statistics), entropy

    def with_design_changed(self, s: Arrays, change: Array, shapes: Shapes) -> Array:
        """Return the features' sums as they would be, had the first entries of [1, u] been multiplied by `change`."""
        size, width = s["origin"].shape[-2:]
        num_changed = change.shape[-1]
        padding = [(0, 0)] * (change.ndim - 2) + [(0, width - num_changed), (0, size + width - num_changed)]
        shift = jnp.pad(change - np.eye(num_changed), padding)
        of_values = -s["origin"] @ shift
        of_design = jnp.broadcast_to(shift, (*of_values.shape[:-2], *shift.shape[-2:]))
        whole = np.eye(size + width) + jnp.concatenate([of_design, of_values], -2)
        given = dict(shapes)
        moments = whole @ s["moments"] @ whole.mT
        first, second = _triangle_indices(size + width, "weight" in given)
        parts: list[Array] = [moments[..., first, second]]
        if "count" in given:
            parts.append(s["count"])
        return jnp.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], -1)

    def from_features(self, count: Array, sums: Array, shapes: Shapes, origin: Array | None) -> Arrays:
        """Unpack the sums into each entry's count and its `moments`, the symmetric matrix Σ c v vᵀ."""
        assert origin is not None
        given = dict(shapes)
        entries = given["value"][:-1]
        size = sum(origin.shape[-2:])
        leading = sums.shape[:-1] + entries
        if "count" in given:
            split = sums.shape[-1] - int(np.prod(entries))
            sums, count = sums[..., :split], sums[..., split:].reshape(leading)
        triangle = sums.reshape(*leading, -1)
        if "weight" not in given:
            triangle = jnp.concatenate([jnp.broadcast_to(count, leading)[..., None], triangle], -1)
        return {"count": count, "moments": triangle[..., _positions(size)], "origin": origin}


class Normal(Gaussian):
    """The case D = 1."""

    def parameters(self, distribution: Any) -> Arrays:
        scale = jnp.asarray(distribution.scale, float)
        return {
            "location": jnp.asarray(distribution.loc, float)[..., None, None],
            "precision": (scale**-2)[..., None, None],
            "log_det": -2 * jnp.log(scale),
        }

    def statistics(self, distribution: Any, value: Array) -> Arrays:
        return {"value": value[..., None]}


def _vector(statistics: Arrays, origin: Array | None) -> Array:
    """Build v = [1, u, y - origin [1, u]], as (entries, size, rows)."""
    assert origin is not None
    value, design = statistics["value"], _design(statistics)
    entries = value.shape[:-2]
    centred = value - (origin * design).sum(-2)
    vector = jnp.concatenate([jnp.broadcast_to(design, entries + design.shape), centred], -2)
    return vector.reshape(-1, *vector.shape[-2:])


def _design(statistics: Arrays) -> Array:
    """Build [1, u], as (size, rows)."""
    ones = jnp.ones((1, statistics["value"].shape[-1]))
    return jnp.concatenate([ones, statistics["regressors"]]) if "regressors" in statistics else ones


def _quadratic(slopes: Array, entries: int, size: int, is_weighted: bool) -> Array:
    """Build Q, as (entries, size, size, rows or 1), such that vᵀ Q v is the slopes' product with the features."""
    count = len(_triangle_indices(size, is_weighted)[0])
    triangle = slopes[: entries * count].reshape(entries, count, -1)
    triangle = jnp.pad(triangle, [(0, 0), (0 if is_weighted else 1, 0), (0, 0)])
    return triangle[:, _positions(size)] * ((1 + np.eye(size)) / 2)[..., None]


def _flattened(products: Array, statistics: Arrays) -> Array:
    """Weight products of shape (entries, pairs, rows), and lay them out as (features, rows), with any counts last."""
    rows = products.shape[-1]
    if "weight" in statistics:
        products *= statistics["weight"].reshape(-1, 1, rows)
    products = products.reshape(-1, rows)
    return jnp.concatenate([products, statistics["count"].reshape(-1, rows)]) if "count" in statistics else products


def _positions(size: int) -> np.ndarray:
    """Find where each cell of a symmetric matrix lies in its upper triangle."""
    position = np.zeros((size, size), int)
    first, second = _triangle_indices(size, weighted=True)
    position[first, second] = position[second, first] = np.arange(len(first))
    return position


def _triangle_indices(size: int, weighted: bool) -> tuple[np.ndarray, np.ndarray]:
    """Index the upper triangle. Without weights its first cell is left out: it is the count, which all terms share."""
    first, second = np.triu_indices(size)
    return (first, second) if weighted else (first[1:], second[1:])


def _blocks(moments: Array, split: int) -> tuple[Array, Array, Array]:
    """Split a matrix over v into its blocks uu, yu and yy, where u is the first `split` entries."""
    return moments[..., :split, :split], moments[..., split:, :split], moments[..., split:, split:]


def _squared_distance(s: Arrays) -> Array:
    """Sum the expectation of c (y - W [1, u])ᵀ Λ (y - W [1, u]) over the rows.

    A prior has no moments, since its location is the difference itself.
    """
    location = s["location"]
    if "moments" in s:
        location = location - s["origin"]
        uu, yu, yy = _blocks(s["moments"], location.shape[-1])
        cross = location @ yu.mT
        scatter = yy - cross - cross.mT + location @ uu @ location.mT
    else:
        uu, scatter = jnp.ones((1, 1)), location * location.mT
    if "spread" in s:
        scatter += (s["spread"] * uu[..., None, :, None, :]).sum((-3, -1))
    return (s["precision"] * scatter).sum((-2, -1))
