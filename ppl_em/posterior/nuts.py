"""NumPyro's No-U-Turn sampler on the summed-out density, one chain to a core."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer.hmc import hmc

from ppl_em.backend import Array, Arrays, HostArrays, jit_cold, jit_hot, memory, on_all_cores
from ppl_em.errors import FitError
from ppl_em.posterior.laplace import Peak
from ppl_em.posterior.target import Target

_MAX_WHITENED_SIZE = 500
_CHUNK_CELLS = 250_000  # Of a pass, times the iterations that run between looks for Ctrl-C.


@dataclass(frozen=True)
class Chains:
    draws: HostArrays  # (chains * samples, ...)
    diagnostics: HostArrays  # (chains, samples), under ArviZ's names.
    was_interrupted: bool = False

    @property
    def num_chains(self) -> int:
        return len(next(iter(self.diagnostics.values())))

    @property
    def num_divergences(self) -> int:
        return int(np.sum(self.diagnostics.get("diverging", 0)))


def unmixed(chains: Chains, sites: list[str]) -> list[str]:
    """Those with a split R-hat over 1.05, or too few draws to tell."""
    by_chain = {name: chains.draws[name].reshape(chains.num_chains, -1, chains.draws[name][0].size) for name in sites}
    with np.errstate(all="ignore"):
        return [name for name, each in by_chain.items() if each.shape[1] < 4 or (split_gelman_rubin(each) > 1.05).any()]


def whitening(peak: Peak) -> tuple[Peak, np.ndarray]:
    """Coordinates in which the Laplace approximation is round, so that warm-up is quick."""
    try:
        return peak.gaussian() if len(peak.position) <= _MAX_WHITENED_SIZE else (peak, peak.scale)
    except FitError:
        return peak, peak.scale


def sample(
    peak: Peak,
    root: np.ndarray,
    rng: np.random.Generator,
    num_warmup: int,
    num_samples: int,
    num_chains: int,
    on_iterations: Callable[[int], object],
) -> Chains:
    """The sampler moves an offset from the peak, stretched by `root`: a matrix, or its diagonal."""
    arguments = peak.target, *jax.device_put((peak.position, root))
    cells = sum(shard.weight.size for shard in peak.target.shards)
    length = 25 if 25 * cells < _CHUNK_CELLS else 1
    begin, advance = _kernel(num_warmup, length)
    total, cancelled = num_warmup + num_samples, threading.Event()
    memory.require(3 * total * num_chains * len(peak.position), "Keeping the chains", "Draw fewer samples.")
    chunks: list[list[Any]] = [[] for _ in range(num_chains)]

    def run_chain(index: int) -> None:
        for done in range(0, total, length):
            if not cancelled.is_set():
                states[index], chunk = jax.block_until_ready(advance(states[index], arguments))
                chunks[index].append(chunk)
                on_iterations(min(length, total - done))

    states: list[Any] = []
    for _ in range(num_chains):
        key, offset = jax.random.key(rng.integers(2**31)), rng.normal(size=len(peak.position))
        # Dispersed enough to test convergence, but all with the mode's labels.
        candidates = (begin(key, shrink * offset, arguments) for shrink in (0.5, 0.05, 0.0))
        states.append(next(state for state in candidates if np.isfinite(state.potential_energy)))
    advance(states[0], arguments)  # Compile once, not in every thread.
    was_interrupted = False
    try:
        on_all_cores(run_chain, range(num_chains))
    except KeyboardInterrupt:
        was_interrupted = True
        if max(map(len, chunks)) * length < num_warmup + 4:
            raise
    finally:
        cancelled.set()
    # After Ctrl-C, the chains that came furthest are kept, at one length.
    reached = [min(len(each) * length, total) - num_warmup for each in chunks]
    kept = [index for index, count in enumerate(reached) if 2 * count > max(reached)]
    span = slice(num_warmup, num_warmup + min(reached[index] for index in kept))
    joined = [jax.tree.map(lambda *parts: np.concatenate(parts)[span], *chunks[index]) for index in kept]
    offsets, diagnostics = jax.tree.map(lambda *chains: np.stack(chains), *joined)
    offsets = offsets.reshape(-1, len(peak.position))
    return Chains(peak.values(peak.position + _stretched(offsets, root)), diagnostics, was_interrupted)


def _stretched(offset: Array, root: Array) -> Array:
    return offset @ root.T if root.ndim == 2 else offset * root


def _potential(target: Target, position: Array, root: Array) -> Callable[[Array], Array]:
    @jax.custom_jvp
    def log_density(free: Array) -> Array:
        return target.value_and_gradient(free)[0]

    @log_density.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = target.value_and_gradient(*primals)
        return value, gradient @ tangents[0]

    return lambda offset: -log_density(position + _stretched(offset, root))


@functools.lru_cache(maxsize=8)
def _kernel(num_warmup: int, length: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    initialize, transition = hmc(potential_fn_gen=_potential, algo="NUTS")

    def begin(key: Array, offset: Array, arguments: tuple[Any, ...]) -> Any:
        state = initialize(offset, num_warmup, step_size=0.5, trajectory_length=None, model_args=arguments, rng_key=key)
        return jax.tree.map(lambda a: a.astype(a.dtype) if isinstance(a, jax.Array) else a, state)

    def advance(state: Any, arguments: tuple[Any, ...]) -> tuple[Any, tuple[Array, Arrays]]:
        def iterate(state: Any, _: None) -> tuple[Any, tuple[Array, Arrays]]:
            state = transition(state, arguments)
            diagnostics = {
                "acceptance_rate": state.accept_prob,
                "diverging": state.diverging,
                "energy": state.energy,
                "lp": -state.potential_energy,
                "n_steps": state.num_steps,
                "step_size": state.adapt_state.step_size,
            }
            return state, (state.z, diagnostics)

        return jax.lax.scan(iterate, state, length=length)

    return jit_cold(begin), jit_hot(advance)
