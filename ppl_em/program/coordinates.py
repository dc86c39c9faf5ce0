"""Map the values of some sites to one unconstrained vector, and back."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to, constraints, transforms

from ppl_em.backend import Array, Arrays, HostArrays, on_host, pytree, static
from ppl_em.errors import UnsupportedModel
from ppl_em.graph.nodes import Function, fold, fold_beneath, sources_of
from ppl_em.tracing.sites import Kind, Site
from ppl_em.tracing.supports import base_constraint, is_circular, is_real


@pytree
class Shift:
    """Adds multiples of some constrained sites' values to real coordinates.

    This lets an intercept move with a positive slope, whose own coordinate is a logarithm.
    """

    sites: tuple[str, ...] = static()
    moved: Array  # The positions of the real coordinates.
    matrix: Array  # The multiples, as (moved coordinates, entries of the sites).


@pytree
class Shear:
    """A linear map of some coordinates, and then a `Shift`. Its determinant is 1, so it changes no density."""

    among: Array  # The positions of those coordinates.
    matrix: Array
    inverse: Array
    shift: Shift | None

    @classmethod
    def of(cls, among: np.ndarray, matrix: np.ndarray, shift: Shift | None = None) -> "Shear":
        """The shear by a matrix that has ones on its diagonal, and is triangular in some order of its rows."""
        # N = I - matrix is nilpotent, so the inverse is the finite product (I + N)(I + N²)(I + N⁴) and so on.
        # Elimination would lose digits, as the entries differ by many powers of ten.
        inverse = np.eye(len(among))
        power = np.eye(len(among)) - matrix
        np.fill_diagonal(power, 0.0)
        while power.any():
            inverse = inverse + inverse @ power
            power = power @ power
        return cls(among, matrix, inverse, shift)


@pytree
class Coordinates:
    """The map between the values of some sites and one unconstrained vector.

    A site's support may depend on earlier sites, so they are mapped in the model's order.
    """

    names: tuple[str, ...] = static()
    shapes: tuple[tuple[int, ...], ...] = static()  # The shape of each site's unconstrained value.
    supports: tuple[Function, ...]
    shear: Shear | None = None  # It centres covariates, by moving an intercept with its slopes.

    @classmethod
    def of(cls, sites: Iterable[Site]) -> "Coordinates":
        sites = list(sites)
        fold_beneath([site.support for site in sites])
        supports = tuple(Function.of(site.support) for site in sites)
        return cls(tuple(site.name for site in sites), tuple(map(free_shape, sites)), supports)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def select(self, names: Collection[str]) -> np.ndarray:
        """A mask of the coordinates that belong to these sites."""
        is_chosen = [name in names for name in self.names]
        sizes = list(map(math.prod, self.shapes))
        return np.repeat(is_chosen, sizes).astype(bool)

    def split(self, free: Array) -> Arrays:
        """Cut the last axis of `free` into an array for each site, in that site's unconstrained shape."""
        stops = np.cumsum([0, *map(math.prod, self.shapes)])
        return {
            name: free[..., start:stop].reshape(free.shape[:-1] + shape)
            for name, shape, start, stop in zip(self.names, self.shapes, stops, stops[1:], strict=False)
        }

    def sites_of(self, flags: np.ndarray) -> list[str]:
        """The sites that have any of the flagged coordinates."""
        return [name for name, own in self.split(flags).items() if own.any()]

    @property
    def shift(self) -> Shift | None:
        return None if self.shear is None else self.shear.shift

    @property
    def shifted_sites(self) -> list[str]:
        """The sites that a `Shift` moves."""
        return self.sites_of(np.isin(np.arange(self.size), self.shift.moved)) if self.shift else []

    @property
    def _slopes(self) -> tuple[str, ...]:
        """The constrained sites by whose values a `Shift` moves others."""
        return self.shift.sites if self.shift else ()

    def without_shift(self) -> "Coordinates":
        """The coordinates with only the linear part of their shear."""
        return replace(self, shear=self.shear and replace(self.shear, shift=None))

    def to_sites_own(self, free: Array) -> Array:
        """Map the last axis from these coordinates to each site's own unconstrained ones, which have no shear."""
        if self.shear is None:
            return free
        return self._shifted(_mapped(free, self.shear.among, self.shear.matrix), sign=1.0)

    def from_sites_own(self, own: Array) -> Array:
        """The inverse of `to_sites_own`."""
        if self.shear is None:
            return own
        return _mapped(self._shifted(own, sign=-1.0), self.shear.among, self.shear.inverse)

    def _shifted(self, own: Array, sign: float) -> Array:
        """Apply the shift if `sign` is 1, and undo it if `sign` is -1."""
        shift = self.shift
        if shift is None:
            return own
        parts = self.split(own)
        supports = dict(zip(self.names, self.supports, strict=True))
        values = [_slope_at(parts[name], supports[name]({})).reshape(*own.shape[:-1], -1) for name in shift.sites]
        offsets = sign * jnp.concatenate(values, -1) @ shift.matrix.T
        return jnp.asarray(own).at[..., shift.moved].add(offsets)

    def constrain(self, free: Array, given: Arrays | None = None) -> tuple[Arrays, Arrays]:
        """Each site's value, and the log Jacobian of the map to it. `given` has any other sites that bound them."""
        values: Arrays = {}
        log_jacobians: Arrays = {}
        by_site = self.split(self.to_sites_own(free))
        for (name, part), support in zip(by_site.items(), self.supports, strict=True):
            constraint = support((given or {}) | values)
            transform = bijection(constraint)
            value = _slope_at(part, constraint) if name in self._slopes else transform(part)
            log_jacobians[name] = transform.log_abs_det_jacobian(part, value).sum()
            values[name] = wrapped(value) if is_circular(constraint) else value
        return values, log_jacobians

    def unconstrain(self, values: Arrays, known: Arrays | None = None) -> Array:
        """The vector that gives these values. `known` has the own coordinates of any sites that need no mapping."""
        known = known or {}
        parts = []
        for name, support in zip(self.names, self.supports, strict=True):
            if name in known:
                parts.append(known[name])
            elif name in self._slopes:
                parts.append(_coordinate_of_slope(values[name], support(values)))
            else:
                parts.append(bijection(support(values)).inv(values[name]))
        return self.from_sites_own(jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)]))

    # The methods above are for compiled code. Those below take and give NumPy arrays.

    def in_sites_own(self, position: Array) -> np.ndarray:
        """The position in each site's own unconstrained coordinates."""
        return np.asarray(position) if self.shear is None else _to_sites_own(self, position)

    def sheared(self, own: np.ndarray) -> np.ndarray:
        """The inverse of `in_sites_own`."""
        return own if self.shear is None else _from_sites_own(self, own)

    def values_at_each(self, positions: Array, given: HostArrays | None = None) -> HostArrays:
        """The sites' values for each row of `positions`. `given` has any other sites that bound their supports."""
        return _values_at_each(self, positions, given or {}) if self.names else {}

    def values_at(self, position: np.ndarray, given: HostArrays | None = None) -> HostArrays:
        """The sites' values at one position."""
        return {name: each[0, ...] for name, each in self.values_at_each(position[None], given).items()}

    def stretches(self, position: np.ndarray) -> np.ndarray:
        """The derivative of each entry's value with respect to its unconstrained coordinate.

        It is given as 1 for a site, such as a simplex, whose entries do not match its coordinates one to one.
        """
        return _stretches(self, position)

    def positions_of(self, draws: Mapping[str, Array]) -> np.ndarray:
        """The coordinates of each draw of the sites, as (draws, coordinates)."""
        return _positions_of(self, dict(draws))

    def position_of(self, values: Mapping[str, Array]) -> np.ndarray:
        """The coordinates of one value of each site."""
        return self.positions_of({name: np.asarray(value)[None] for name, value in values.items()})[0]


def _mapped(vectors: Array, among: Array, matrix: Array) -> Array:
    """The vectors with the matrix applied to the positions `among` of their last axis."""
    return jnp.asarray(vectors).at[..., among].set(vectors[..., among] @ matrix.T)


def _slope_at(free: Array, support: Any) -> Array:
    """NumPyro's map to the support, with more digits near the middle of an interval.

    NumPyro measures from the lower bound. That rounds a small slope between wide bounds, and its covariate may be 1e9.
    """
    value = bijection(support)(free)
    if not _is_interval(support):
        return value
    middle, radius = _middle_and_radius(support)
    return jnp.where(jnp.abs(free) < 1, middle + radius * jnp.tanh(free / 2), value)


def _coordinate_of_slope(value: Array, support: Any) -> Array:
    """The inverse of `_slope_at`."""
    free = bijection(support).inv(value)
    if not _is_interval(support):
        return free
    middle, radius = _middle_and_radius(support)
    return jnp.where(jnp.abs(free) < 1, 2 * jnp.arctanh((value - middle) / radius), free)


def _is_interval(support: Any) -> bool:
    return isinstance(base_constraint(support), constraints.interval)


def _middle_and_radius(support: Any) -> tuple[Array, Array]:
    interval = base_constraint(support)
    return (interval.upper_bound + interval.lower_bound) / 2, (interval.upper_bound - interval.lower_bound) / 2


def bijection(support: Any) -> Any:
    """NumPyro's transform from real numbers to this support, or the identity for an angle."""
    # NumPyro cuts the circle at π, which would trap a mean that lies near there.
    return transforms.IdentityTransform() if is_circular(support) else biject_to(support)


def wrapped(angle: Array) -> Array:
    """The same angle in [-π, π)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def free_shape(site: Site) -> tuple[int, ...]:
    """The shape of the site's unconstrained value."""
    if site.support.is_discrete:
        return site.value.shape
    support = jax.tree.map(lambda node: np.ones(node.shape), site.support)
    try:
        return tuple(bijection(support).inverse_shape(site.value.shape))
    except NotImplementedError:
        raise UnsupportedModel(
            f"Site {site.name!r} has the support {type(base_constraint(support)).__name__}, which NumPyro cannot map"
            " to real numbers. Reparameterize it, for instance with numpyro.handlers.reparam."
        ) from None


def typical(sites: list[Site], given: HostArrays) -> tuple[np.ndarray, np.ndarray]:
    """A centre and a spread for each coordinate, from the prior's moments or a param's initial value, or else 0 and 1.

    `given` has the values of any other sites on which the priors or the supports depend.
    """
    hints: list[Any] = []
    for position, site in enumerate(sites):
        if site.kind is Kind.PARAM and site.value.stands_for is not None:
            hints.append((site.value.stands_for, None))
        else:
            earlier = {*given, *(each.name for each in sites[:position])}
            hints.append(site.moments if sources_of(site.moments) <= earlier else None)
    fold_beneath(hints)
    return _typical(Coordinates.of(sites), [Function.of(hint) for hint in hints], given)


@on_host
def _typical(coordinates: Coordinates, hints: list[Function], given: Arrays) -> tuple[Any, Any]:
    values = dict(given)
    centres, spreads = [], []
    sites = zip(coordinates.names, coordinates.shapes, coordinates.supports, hints, strict=True)
    for name, shape, support, hint in sites:
        transform = bijection(support(values))
        mean, variance = hint(values) or (None, None)
        centre = jnp.zeros(shape) if mean is None else jnp.nan_to_num(transform.inv(mean), posinf=0, neginf=0)
        spread = jnp.ones(shape)
        if is_real(support(values)) and mean is not None:
            # A param has no variance, so the size of its initial value stands for its spread.
            spread = jnp.where(centre == 0, 1.0, jnp.abs(centre)) if variance is None else jnp.sqrt(variance)
        values[name] = transform(centre)
        centres.append(centre.ravel())
        spreads.append(jnp.where(jnp.isfinite(spread), spread, 1.0).ravel())
    return jnp.concatenate(centres), jnp.concatenate(spreads)


@on_host
def _values_at_each(coordinates: Coordinates, positions: Array, given: Arrays) -> Any:
    return jax.vmap(lambda position: coordinates.constrain(position, given)[0])(positions)


@on_host
def _stretches(coordinates: Coordinates, position: Array) -> Any:
    _, slopes = jax.jvp(lambda free: coordinates.constrain(free)[0], [position], [jnp.ones_like(position)])
    shapes = zip(coordinates.names, coordinates.shapes, strict=True)
    parts = [slopes[name] if slopes[name].shape == shape else jnp.ones(shape) for name, shape in shapes]
    return jnp.concatenate([part.ravel() for part in parts])


@on_host
def _positions_of(coordinates: Coordinates, draws: Arrays) -> Any:
    return jax.vmap(coordinates.unconstrain)(draws)


_to_sites_own: Callable[..., Any] = on_host(Coordinates.to_sites_own)
_from_sites_own: Callable[..., Any] = on_host(Coordinates.from_sites_own)


def fixed_support(site: Site) -> Any:
    """The site's elementary constraint with its bounds as numbers, or None if they are unknown."""
    return None if sources_of(site.support) else base_constraint(fold(site.support))
