"""A field's log joint and its derivatives, as JAX functions of the parameters' values and of one vector of effects."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, jit_either, jit_warm, on_host, pytree, static, to_numpy
from ppl_em.graph.nodes import Function
from ppl_em.program.density import total

PENALTY = "#penalty"  # The name of the input that weighs the squares of the states' residuals.
_MOST_CELLS_AT_ONCE = 2**24  # Directions are taken in batches that keep each array to about this size.

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


@pytree
class Joint:
    """The log density of the data and the effects, and what it takes to find its Hessian.

    Attributes:
        densities: The log density of each piece, as the model computes it.
        summands: Arrays that add up to the curved part of the Lagrangian. Without states, that is the log joint's.
        states: The states' values, by name.
        products, pairs: The directions of the second derivatives, as in `Directions`.
        effects: The name and the unconstrained shape of each effect, in the order of the vector.
        others: The same for the states, and then for their multipliers. They follow the effects among the variables.
        num_cells: The number of cells in all the summands.
        is_small: Whether NumPy would finish sooner than the compiler.
    """

    densities: Function
    summands: Function
    states: Function
    products: Array
    pairs: Array
    effects: Shapes = static()
    others: Shapes = static()
    num_cells: int = static()
    is_small: bool = static()

    def log_density(self, values: Arrays, effects: Array) -> Array:
        return total(self.densities(values | by_name(self.effects, effects)))

    def curvature(self, values: Arrays, effects: Array, penalty: Any = 0.0) -> Array:
        """Minus the second derivatives, in the order of `Directions.cells`."""
        states = self.states(values | by_name(self.effects, effects))
        others = [
            states[name].ravel() if name in states else jnp.zeros(math.prod(shape)) for name, shape in self.others
        ]
        point = jnp.concatenate([effects, *others])

        def summands(variables: Array) -> list[Array]:
            return self.summands(values | by_name(self.effects + self.others, variables) | {PENALTY: penalty})

        def product(direction: Array) -> Array:
            return _slope(jax.grad(lambda variables: total(summands(variables))), direction)(point)

        def second_derivatives(pair: Array) -> list[Array]:
            return _slope(_slope(summands, pair[0]), pair[1])(point)

        found = []
        if len(self.products):
            found.append(self._for_each(product, self.products))
        if len(self.pairs):
            found += self._for_each(second_derivatives, self.pairs)
        return -jnp.concatenate([each.ravel() for each in found])

    def expansion(self, values: Arrays, effects: Array, penalty: Any = 0.0) -> tuple[Array, Array, Array]:
        """The log joint, its gradient in the effects, and its `curvature`."""
        value, gradient = jax.value_and_grad(self.log_density, 1)(values, effects)
        return value, gradient, self.curvature(values, effects, penalty)

    def _for_each(self, function: Callable[[Array], Any], directions: Array) -> Any:
        batch = max(_MOST_CELLS_AT_ONCE // self.num_cells, 1)
        if len(directions) <= batch:
            return jax.vmap(function)(directions.astype(float))
        return jax.lax.map(jax.checkpoint(lambda each: function(each.astype(float))), directions, batch_size=batch)


def size_of(shapes: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in shapes)


def by_name(shapes: Shapes, vector: Array) -> Arrays:
    """Cut the last axis into an array of each of these shapes."""
    stops = np.cumsum([0, *(math.prod(shape) for _, shape in shapes)])
    parts = zip(shapes, stops, stops[1:], strict=False)
    return {name: vector[..., start:stop].reshape(vector.shape[:-1] + shape) for (name, shape), start, stop in parts}


def _slope(function: Callable[[Array], Any], direction: Array) -> Callable[[Array], Any]:
    return lambda point: jax.jvp(function, (point,), (direction,))[1]


def _compiled_to_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled = jit_warm(function)
    return functools.wraps(function)(lambda *arguments: to_numpy(compiled(*arguments)))


# The functions below take and give NumPy's arrays.
by_size = jit_either(on_host, _compiled_to_numpy)
expansion = by_size(Joint.expansion)


@by_size
def sensitivities(joint: Joint, values: Arrays, effects: Array, weights: Array) -> tuple[Any, Any]:
    """The gradients, in the values and in the effects, of the log joint less a weighted sum of the curvature."""

    def penalized(values: Arrays, effects: Array) -> Array:
        return joint.log_density(values, effects) - jnp.sum(weights * joint.curvature(values, effects))

    return jax.grad(penalized, (0, 1))(values, effects)


@by_size
def mixed_derivative(joint: Joint, values: Arrays, effects: Array, direction: Array) -> Arrays:
    """The gradient in the values of the log joint's slope along a direction of the effects."""
    return _slope(functools.partial(jax.grad(joint.log_density), values), direction)(effects)


@by_size
def log_densities(joint: Joint, draws: Arrays, effects: Array) -> Array:
    """The log joint for each of a batch of values and effects."""
    return jax.vmap(joint.log_density)(draws, effects)


@by_size
def gradients(joint: Joint, draws: Arrays, effects: Array) -> Array:
    """The log joint's gradient in the effects, for each of a batch of values and effects."""
    return jax.vmap(jax.grad(joint.log_density, 1))(draws, effects)


@by_size
def evaluated(joint: Joint, function: Function, draws: Arrays, effects: Array) -> Any:
    """Any function of the values and the effects, for each of a batch of them."""
    return jax.vmap(function)(draws | by_name(joint.effects, effects))
