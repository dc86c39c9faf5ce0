"""The Gaussian at the effects' mode as a differentiable JAX function of the parameters, for the samplers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, Arrays, pytree, static
from ppl_em.graph.nodes import Function
from ppl_em.structures.fields.analysis import Assembly
from ppl_em.structures.fields.gaussian import drawn, log_volume, without_multipliers
from ppl_em.structures.fields.joint import Joint, by_name
from ppl_em.structures.fields.precision import Factor, Precision

_MOST_STEPS = 50  # Newton's method starts near the mode, so this only bounds a draw that is far out.
_LEAST_GAIN = 1e-3  # One more step follows, which squares the error. Any error costs only efficiency.


class _Climb(NamedTuple):
    """The state of Newton's method: the best effects so far, and the step to try from them."""

    effects: Array
    value: Array
    curvature: Array
    step: Array
    gain: Array
    num_steps: Array


class _Given(NamedTuple):
    """The Gaussian at some values. Its draws need a second factor, `root`, only if it has multipliers."""

    values: Arrays
    mode: Array
    factor: Factor
    root: Factor | None


@pytree
class FieldTransport:
    """This is a `Transport`. Its search for the mode always begins at `start`, so it is a function of the values."""

    joint: Joint
    assembly: Assembly
    sites: Function  # It gives the effects' constrained values.
    start: Array
    penalty: Array
    noise_size: int = static()
    is_exact: bool = static()

    def log_likelihood(self, values: Arrays) -> Array:
        mode, _, factor = self._gaussian(values)
        return self.joint.log_density(values, mode) + log_volume(factor, len(mode))

    def given(self, values: Arrays) -> _Given:
        mode, precision, factor = self._gaussian(values)
        if precision.rows.shape.is_definite:
            return _Given(values, mode, factor, None)
        return _Given(values, mode, factor, without_multipliers(precision, self.noise_size).factor())

    def weighed(self, given: _Given, noise: Array) -> tuple[Array, Arrays]:
        values, mode, factor, root = given
        offsets, distances = drawn(factor, root or factor, noise[:, None])
        effects = mode + offsets[: len(mode), 0]
        log_weight = self.joint.log_density(values, effects) + log_volume(factor, len(mode)) + distances[0] / 2
        return log_weight, self.sites(values | by_name(self.joint.effects, effects))

    def _gaussian(self, values: Arrays) -> tuple[Array, Precision, Factor]:
        """The mode, and the precision there with its factor."""
        if self.is_exact:
            _, gradient, curvature = self.joint.expansion(values, self.start, self.penalty)
            precision = self.assembly(curvature)
            factor = precision.factor()
            return self.start + _solved(factor, gradient), precision, factor
        top = self._climbed(jax.lax.stop_gradient(values))
        # The derivative of one step from the mode is that of the mode itself, by the implicit function theorem.
        gradient = jax.grad(self.joint.log_density, 1)(values, top.effects)
        mode = top.effects + _solved(self.assembly(top.curvature).factor(), gradient)
        precision = self.assembly(self.joint.curvature(values, mode, self.penalty))
        return mode, precision, precision.factor()

    def _climbed(self, values: Arrays) -> _Climb:
        def stepped(climb: _Climb) -> _Climb:
            effects = climb.effects + climb.step
            value, gradient, curvature = self.joint.expansion(values, effects)
            precision = self.assembly(curvature)
            step = _solved(precision.factor(), gradient)
            # Where the density is not concave, each effect moves by its own curvature.
            step = jnp.where(gradient @ step >= 0, step, gradient / jnp.abs(precision.main_diagonal[: len(step)]))
            taken = _Climb(effects, value, curvature, step, gradient @ step / 2, climb.num_steps + 1)
            shortened = climb._replace(step=climb.step / 4, num_steps=climb.num_steps + 1)
            return jax.tree.map(lambda new, old: jnp.where(value > climb.value, new, old), taken, shortened)

        def goes_on(climb: _Climb) -> Array:
            return (climb.gain > _LEAST_GAIN) & (climb.num_steps < _MOST_STEPS)

        first = _Climb(
            effects=self.start,
            value=jnp.array(-jnp.inf),
            curvature=jnp.zeros(len(self.assembly.cells)),
            step=jnp.zeros_like(self.start),
            gain=jnp.array(jnp.inf),
            num_steps=jnp.array(0),
        )
        return jax.lax.while_loop(goes_on, stepped, first)


def _solved(factor: Factor, gradient: Array) -> Array:
    return factor.solve(gradient[:, None])[: len(gradient), 0]
