"""The log prior plus the marginal log likelihood, as a function of the parameters' unconstrained coordinates."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, on_host, to_numpy
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.fitting.prior import Prior
from ppl_em.program.coordinates import Coordinates
from ppl_em.program.marginal import Conditional, Marginal, marginal_of
from ppl_em.program.program import Program
from ppl_em.updates.line_search import Evaluation
from ppl_em.updates.positions import bounded_among, position_of


class Parts(NamedTuple):
    """The payload of a finite evaluation."""

    conditional: Conditional
    prior_gradient: np.ndarray


@dataclass(frozen=True, eq=False)
class Surface:
    """The function to climb. `is_bounded` marks the coordinates that stand for a constrained value."""

    program: Program
    marginal: Marginal
    prior: Prior
    is_bounded: np.ndarray

    @classmethod
    def of(cls, program: Program, jacobian_of: Collection[str] = ()) -> "Surface":
        """The surface over all the program's unknowns. The sites in `jacobian_of` get their log Jacobian added."""
        if not program.unknowns:
            raise UnsupportedModel(
                f"The model has no site or param to fit beside {quoted(program.shared_latents)}, which are integrated"
                " out. Give a prior to one of its constants, such as a scale."
            )
        prior = to_numpy(Prior.of(program, {}, program.unknowns))
        surface = cls(program, marginal_of(program), prior, bounded_among(program, prior.coordinates))
        return surface.with_jacobian_of(jacobian_of)

    def with_jacobian_of(self, sites: Collection[str]) -> "Surface":
        return replace(self, prior=replace(self.prior, with_jacobian=tuple(sites)))

    @property
    def coordinates(self) -> Coordinates:
        return self.prior.coordinates

    def position_of(self, params: HostArrays) -> np.ndarray:
        return position_of(self.program, {name: params[name] for name in self.coordinates.names}, self.coordinates)

    def values_at(self, position: np.ndarray) -> HostArrays:
        return self.coordinates.values_at(position)

    def at(self, position: np.ndarray, near: Evaluation | None = None, is_rough: bool = False) -> Evaluation:
        """Evaluate the function and its gradient. The search for the effects' mode begins at that of `near`."""
        start = near.payload.conditional if near and near.payload else None
        conditional = self.marginal.given(self.values_at(position), start, is_rough)
        if conditional is None:
            return Evaluation(position, -np.inf, np.full(len(position), np.nan))
        log_prior, of_prior, of_likelihood = _pulled_back(self.prior, position, conditional.gradient)
        value = float(log_prior + conditional.log_likelihood)
        return Evaluation(position, value, of_prior + of_likelihood, Parts(conditional, of_prior))

    def pulled_back(self, position: np.ndarray, slopes: HostArrays) -> np.ndarray:
        """The gradient of the log prior plus that of a function with these slopes in the sites' values."""
        _, of_prior, of_function = _pulled_back(self.prior, position, slopes)
        return np.asarray(of_prior + of_function)


@on_host
def _pulled_back(prior: Prior, position: Array, slopes: Arrays) -> tuple[Any, Any, Any]:
    """The log prior, its gradient, and the gradient of a function that has these slopes in the sites' values."""
    (log_prior, values), pull_back = jax.vjp(prior, position)
    (of_prior,) = pull_back((jnp.ones(()), jax.tree.map(jnp.zeros_like, values)))
    (of_function,) = pull_back((jnp.zeros(()), slopes))
    return log_prior, of_prior, of_function
