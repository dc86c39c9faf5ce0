"""The exact posterior of a hierarchy, as a function of whitened parameters and of the noise that gives the effects."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_warm, on_all_cores, pytree, static, to_numpy
from ppl_em.fitting.marginal.search import Top
from ppl_em.fitting.prior import Prior
from ppl_em.program.marginal import Transport, marginal_of
from ppl_em.program.program import Program

_WORK_OF_A_BATCH = 2e9  # A batch cannot be interrupted, so it is kept to a fraction of a second.
_MOST_IN_A_BATCH = 100  # With so many draws, the cost of the call no longer shows.
_WORK_OF_A_CELL = 30  # A sampler's rounds are measured in cells of a pass, each as slow as this many multiplications.


@pytree
class CollapsedTarget:
    """The parameters are at `centre + root @ offset`, in the prior's coordinates. Params stay at their estimates."""

    prior: Prior
    transport: Transport
    centre: Array
    root: Array
    batch: int = static()  # How many draws `weighed` takes at once.
    cells: int = static()  # About how long one evaluation takes, in cells of a pass.
    is_small: bool = static(default=True)

    @classmethod
    def around(cls, program: Program, top: Top) -> "CollapsedTarget":
        """The target that is whitened by the curvature at the posterior's peak."""
        marginal, climb = marginal_of(program), top.climb
        assert climb is not None
        conditional = top.here.payload.conditional
        prior = Prior.of(program, conditional.values, program.unknowns)
        prior = replace(prior, with_jacobian=tuple(program.latents))
        root = climb.curvature.root_among(prior.coordinates.select(program.latents))
        batch = int(np.clip(_WORK_OF_A_BATCH / marginal.work, 1, _MOST_IN_A_BATCH))
        cells = 2 ** int(np.log2(marginal.work / _WORK_OF_A_CELL))
        return jax.device_put(cls(prior, marginal.transport(conditional), top.here.position, root, batch, cells))

    @property
    def size(self) -> int:
        return self.root.shape[1]

    @property
    def log_det(self) -> float:
        """The log Jacobian of the whitening."""
        root = np.asarray(self.root)
        return float(np.linalg.slogdet(root[root.any(1)])[1])

    def at(self, offset: Array) -> tuple[Array, Any]:
        """The log prior, and the transport's map, at these whitened parameters."""
        log_prior, values = self.prior(self.centre + self.root @ offset)
        return log_prior, self.transport.given(values)

    def log_density(self, state: Array) -> Array:
        """The log posterior of an offset, which is followed by the noise unless the transport is exact."""
        offset, noise = state[: self.size], state[self.size :]
        if self.transport.is_exact:
            log_prior, values = self.prior(self.centre + self.root @ offset)
            return log_prior + self.transport.log_likelihood(values)
        log_prior, given = self.at(offset)
        log_weight, _ = self.transport.weighed(given, noise)
        return log_prior + log_weight - noise @ noise / 2

    def weighed(self, offsets: np.ndarray, noise: np.ndarray) -> tuple[HostArrays, np.ndarray]:
        """For each offset and its noise, the values of all the sites, and the log prior plus the log weight."""

        def of_batch(start: int) -> tuple[HostArrays, np.ndarray]:
            chosen = np.arange(start, start + self.batch) % len(offsets)
            return to_numpy(_weighed(self, offsets[chosen], noise[chosen]))

        first, *rest = range(0, len(offsets), self.batch)
        batches = [of_batch(first), *on_all_cores(of_batch, rest)]  # The first compiles the code for the others.
        values, log_weights = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(offsets)], *batches)
        return values, np.where(np.isfinite(log_weights), log_weights, -np.inf)


@jit_warm
def _weighed(target: CollapsedTarget, offsets: Array, noise: Array) -> tuple[Arrays, Array]:
    def of_one(draw: tuple[Array, Array]) -> tuple[Arrays, Array]:
        log_prior, values = target.prior(target.centre + target.root @ draw[0])
        log_weight, effects = target.transport.weighed(target.transport.given(values), draw[1])
        return values | effects, log_prior + log_weight

    return jax.lax.map(of_one, (jnp.asarray(offsets), jnp.asarray(noise)))
