"""The log prior as a function of one unconstrained vector."""

from collections.abc import Collection
from dataclasses import field

import jax
import jax.numpy as jnp

from ppl_em.backend import Array, Arrays, HostArrays, pytree, static
from ppl_em.graph.nodes import Function
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.density import total
from ppl_em.program.program import Program
from ppl_em.program.units import centred_coordinates
from ppl_em.updates.domains import Domain, domain_of

_EMPTY = 1e-300  # The weight that an emptied component is given.
_PINNING_COUNT = 1e4  # The pseudo-count that pins down the coordinates of emptied weights.


@pytree
class Prior:
    """The log prior of the free sites' unconstrained coordinates, and their values."""

    terms: Function
    coordinates: Coordinates
    fixed: Arrays
    with_jacobian: tuple[str, ...] = static()  # The sites whose log Jacobian is added.
    # Which weights are held at zero. A probability's last axis is (p, 1 - p).
    emptied: Arrays = field(default_factory=dict)

    @classmethod
    def of(cls, program: Program, params: HostArrays, free: Collection[str]) -> "Prior":
        coordinates = centred_coordinates(program, free)
        fixed: Arrays = {name: value for name, value in params.items() if name not in free}
        # A probability with no prior gets a uniform one, or a mode at 0 or 1 would have no spread to measure.
        bounded = [name for name in free if domain_of(program.sites[name]) in (Domain.SIMPLEX, Domain.UNIT)]
        with_jacobian = tuple(dict.fromkeys([piece.site for piece in program.priors if piece.site in free] + bounded))
        terms = Function.of([piece.log_prob for piece in program.priors])
        return jax.device_put(cls(terms, coordinates, fixed, with_jacobian))

    def __call__(self, free: Array) -> tuple[Array, Arrays]:
        values, log_jacobians = self.coordinates.constrain(free, self.fixed)
        terms = [*self.terms(self.fixed | values), *(log_jacobians[name] for name in self.with_jacobian)]
        for name, is_empty in self.emptied.items():
            # The emptied weights, and the total of the rest, are pinned down, or they would swamp the others' draws.
            shares = _shares(values[name], is_empty)
            rest = jnp.where(is_empty, 0.0, shares).sum(-1, keepdims=True)
            terms.append(_PINNING_COUNT * jnp.log(jnp.where(is_empty, shares * rest, 1.0)))
        return total(terms), self.left_empty(values)

    def left_empty(self, values: Arrays) -> Arrays:
        """Return one draw's `values` with the emptied weights put back at nearly zero."""
        held = {}
        for name, is_empty in self.emptied.items():
            shares = jnp.where(is_empty, _EMPTY, _shares(values[name], is_empty))
            shares /= shares.sum(-1, keepdims=True)
            if is_empty.ndim == values[name].ndim:
                held[name] = shares
            else:
                held[name] = jnp.minimum(shares[..., 0], 1 - 2**-53)  # This is the largest float64 below 1.
        return values | held


def _shares(value: Array, is_empty: Array) -> Array:
    """Return weights as they are, and a probability p as (p, 1 - p), to match the flags in `is_empty`."""
    return value if is_empty.ndim == value.ndim else jnp.stack([value, 1 - value], -1)
