"""Learn the sites that set the priors of the blends and of the topics, such as their concentrations.

Given the expected counts, the blends and the topics can be integrated out. Each step climbs a simple function that has
the gradient of what is left. That is many times quicker than a step that holds their factors fixed.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from ppl_em.backend import Array, Arrays, HostArrays, on_host
from ppl_em.fitting.blends.factors import Pull
from ppl_em.graph.nodes import Function
from ppl_em.program.blending import Blending, Side
from ppl_em.program.coordinates import Coordinates, typical
from ppl_em.program.density import total
from ppl_em.program.program import Program

Pulls = dict[str, dict[str, Pull]]  # By site, and then by the argument of its prior.

_ITERATIONS = 5  # The pulls change with each step, so their function is not climbed to its top.
_WIDEST = 30.0  # This bounds each coordinate, so that a concentration that runs off to 0 or to infinity stays finite.
_DIFFERENCE = 1e-4  # The step of the differences that give the curvature.
_MOST_APART = 200  # A site with up to so many coordinates has a difference taken for each.


class Surrogate(NamedTuple):
    value: float
    gradient: np.ndarray
    log_prior: float  # The part of `value` that the hyperparameters' own priors give, with any Jacobian.


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """The unknowns other than the blends and the topics, as one unconstrained position.

    Attributes:
        sides: Those whose prior is learned.
        fixed: The values of any hyperparameters that are held.
        with_jacobian: The sites whose density is taken in their unconstrained coordinates, as a posterior's is.
    """

    program: Program
    names: tuple[str, ...]
    sides: tuple[Side, ...]
    fixed: HostArrays
    with_jacobian: frozenset[str]

    @classmethod
    def of(
        cls, program: Program, blending: Blending, with_jacobian: Collection[str], fixed: HostArrays | None = None
    ) -> "Hyperparameters":
        fixed = fixed or {}
        others = {*fixed, *(side.name for side in blending.sides)}
        names = tuple(name for name in program.unknowns if name not in others)
        sides = [side for side in blending.sides if side.name not in program.left_out]
        learned = tuple(side for side in sides if not side.hyperparameters.isdisjoint(names))
        return cls(program, names, learned, fixed, frozenset(with_jacobian).intersection(names))

    @functools.cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of([self.program.sites[name] for name in self.names])

    def first_position(self, given: HostArrays) -> np.ndarray:
        """The position of the `given` values, and for the other sites that of their priors' means or initial values."""
        if not self.names:
            return np.zeros(0)
        centre, _ = typical([self.program.sites[name] for name in self.names], self.fixed)
        if given.keys().isdisjoint(self.names):
            return centre
        values = self.values_at(centre) | given
        return self.coordinates.position_of({name: values[name] for name in self.names})

    def values_at(self, position: np.ndarray) -> HostArrays:
        return self.fixed | (self.coordinates.values_at(position, self.fixed) if self.names else {})

    def surrogate(self, position: np.ndarray, pulls: Pulls) -> Surrogate:
        is_counted = {name: float(name in self.with_jacobian) for name in self.names}
        found = _surrogate(self.coordinates, *self._functions, self.fixed, is_counted, position, pulls)
        (value, log_prior), gradient = found
        return Surrogate(float(value), gradient, float(log_prior))

    def log_prior(self, position: np.ndarray) -> float:
        """The log density of the hyperparameters, with that of any other site which the documents do not touch."""
        return self.surrogate(position, self.no_pulls).log_prior if self._priors else 0.0

    @functools.cached_property
    def no_pulls(self) -> Pulls:
        return {side.name: {name: _blank(node.shape) for name, node in side.prior.items()} for side in self.sides}

    def improved(self, position: np.ndarray, pulls: Pulls) -> np.ndarray:
        size = 1 + sum(pull.up.sum() for own in pulls.values() for pull in own.values())

        def loss(trial: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = self.surrogate(trial, pulls)
            return (-value / size, -gradient / size) if np.isfinite(value) else (np.inf, np.zeros(len(trial)))

        options = {"maxiter": _ITERATIONS, "gtol": 0.0, "ftol": 1e-14}
        widest = np.maximum(np.abs(position), _WIDEST)
        bounds = np.column_stack([-widest, widest])
        return np.asarray(minimize(loss, position, method="L-BFGS-B", jac=True, bounds=bounds, options=options).x)

    def spreads(self, position: np.ndarray, pulls: Pulls) -> np.ndarray:
        """Each coordinate's standard deviation given the others, from the surrogate's curvature."""
        here = self.surrogate(position, pulls).gradient
        curvatures = np.empty(len(position))
        for own in self.coordinates.split(np.arange(len(position))).values():
            # The entries of a large site, such as a scale for each document, are taken not to interact.
            for moving in own.reshape(-1, 1) if own.size <= _MOST_APART else [own.ravel()]:
                moved = position.copy()
                moved[moving] += _DIFFERENCE
                curvatures[moving] = (here - self.surrogate(moved, pulls).gradient)[moving] / _DIFFERENCE
        return np.maximum(curvatures, _WIDEST**-2) ** -0.5

    @functools.cached_property
    def _priors(self) -> list[Any]:
        """The log densities of all the sites but the two sides."""
        own = {*self.names, *self.fixed}
        return [piece.log_prob for piece in self.program.priors if piece.log_prob.sources <= own]

    @functools.cached_property
    def _functions(self) -> tuple[Function, Function]:
        return Function.of({side.name: side.prior for side in self.sides}), Function.of(self._priors)


def on_arguments(side: Side, pulls: dict[str, Pull], weights: np.ndarray | None) -> dict[str, Pull]:
    """Sum the pulls on a side's arranged entries to the shapes of its arguments, with these weights for its rows."""

    def summed(by_entry: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        by_entry = by_entry if weights is None else weights[:, None] * by_entry
        if len(by_entry) != side.length:  # The model was read on an excerpt, and all the documents have one prior.
            by_entry = np.tile(by_entry.sum(0) / side.length, (side.length, 1))
        whole = side.as_concentration(by_entry)
        padded = (1,) * (whole.ndim - len(shape)) + shape
        return whole.sum(tuple(axis for axis, length in enumerate(padded) if length == 1)).reshape(shape)

    return {name: Pull(*(summed(each, side.prior[name].shape) for each in pull)) for name, pull in pulls.items()}


def _blank(shape: tuple[int, ...]) -> Pull:
    return Pull(np.zeros(shape), np.zeros(shape))


@functools.partial(on_host, num_calls=500)
def _surrogate(
    coordinates: Coordinates,
    arguments: Function,
    priors: Function,
    fixed: Arrays,
    is_counted: Arrays,
    position: Array,
    pulls: Pulls,
) -> Any:
    def at(position: Array) -> tuple[Array, Array]:
        values, log_jacobians = coordinates.constrain(position, fixed)
        log_prior = total(priors(fixed | values)) + total([is_counted[name] * log_jacobians[name] for name in values])
        found = log_prior
        for site, own in arguments(fixed | values).items():
            for name, argument in own.items():
                up, down = pulls[site][name]
                found += jnp.sum(up * jnp.log(argument) - down * argument)
        return found, log_prior

    return jax.value_and_grad(at, has_aux=True)(position)
