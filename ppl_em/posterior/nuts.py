"""NumPyro's No-U-Turn sampler on the summed-out density, with its gradient from the derived pass."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_cold, jit_serial, jit_warm, private
from ppl_em.backend.randomness import quick_key
from ppl_em.errors import FitError, quoted
from ppl_em.fitting.prior import Prior
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.laplace import PosteriorPeak
from ppl_em.posterior.likelihood import DerivedTarget, Likelihood
from ppl_em.posterior.relabelling import Labels
from ppl_em.posterior.running import Runner, Schedule, recorded, round_length
from ppl_em.posterior.solved import Mode, Solved

_MAX_WHITENED_SIZE = 1000  # With more coordinates, each is only rescaled, and no Hessian is taken.
_CAPACITY = 50  # The most draws that a chain makes in one round.
_USUAL_STEPS = 30  # The leapfrog steps that a draw is assumed to take, in choosing the length of a round.
_MAX_TREE_DEPTH = 10  # This is NumPyro's default.
_DRAWS_FOR_WHITENING = 1000  # The draws of a variational posterior from which its covariance is estimated.


class Sampleable(Protocol):
    """A log posterior, as a pytree. `cells` is about how many numbers it computes."""

    @property
    def prior(self) -> Prior: ...

    @property
    def cells(self) -> int: ...

    @property
    def is_small(self) -> bool: ...

    def log_density(self, position: Array, /) -> Array: ...


class Trajectories(NamedTuple):
    """The positions of all the chains, one chain after another, and their diagnostics."""

    positions: np.ndarray
    diagnostics: HostArrays
    was_interrupted: bool


def sample(first: Solved, schedule: Schedule, rng: np.random.Generator, on_draws: Callable[[int], object]) -> Chains:
    """Run NUTS from the fit `first`, whose labels the draws get."""
    program = first.program
    target = DerivedTarget(Prior.of(program, first.params, program.latents), Likelihood.of(first.solution))
    peak, root = _whitening(first, target, rng)
    found = trajectories(target, peak.position, root, schedule, rng, on_draws)
    draws = peak.values(found.positions)
    labels = Labels(program, {name: each[-1] for name, each in draws.items()})
    return Chains(labels.aligned(draws, first.params), found.diagnostics, found.was_interrupted)


def trajectories(
    target: Sampleable,
    centre: np.ndarray,
    root: np.ndarray,
    schedule: Schedule,
    rng: np.random.Generator,
    on_draws: Callable[[int], object],
) -> Trajectories:
    """Run the chains. Each moves a whitened offset: a position is the centre plus `root` times that offset.

    `root` is a root of the posterior's rough covariance, or a vector that stands for a diagonal one.
    """
    arguments = target, *jax.device_put((centre, root))
    begin, advance = _kernel(schedule.num_warmup, target.is_small)
    states = []
    for _ in range(schedule.num_chains):
        key = quick_key(rng)
        offset = rng.normal(size=len(centre))
        # The starts are dispersed enough to test convergence, but all have the mode's labels.
        candidates = (begin(key, shrink * offset, arguments) for shrink in (0.5, 0.05, 0.0))
        state = next((each for each in candidates if np.isfinite(each.potential_energy)), None)
        if state is None:
            raise FitError(
                f"NUTS found no density at the fitted {quoted(list(target.prior.coordinates.names))}, where its"
                " chains begin. Give those sites priors that keep them from the edge of their support, or use Gibbs."
            )
        states.append(state)
    runner = Runner(states, on_draws)
    step = functools.partial(advance, arguments)
    length = round_length(_USUAL_STEPS * target.cells, _CAPACITY)

    def step_unrecorded(state: Any, count: np.ndarray) -> tuple[Any, tuple[()]]:
        state, _ = step(state, count)
        return state, ()

    runner.run(step_unrecorded, schedule.num_warmup, length)
    offsets, diagnostics = runner.run_until_interrupted(step, schedule.num_samples, length)
    positions = centre + _stretched(offsets.reshape(-1, len(centre)), root)
    return Trajectories(positions, diagnostics | _depths(diagnostics["n_steps"]), runner.was_interrupted)


def _depths(num_steps: np.ndarray) -> HostArrays:
    """How often each trajectory was doubled, under ArviZ's names. A tree of depth d has 2^(d-1) to 2^d - 1 steps."""
    depth = np.ceil(np.log2(num_steps + 1)).astype(int)
    return {"tree_depth": depth, "reached_max_treedepth": depth >= _MAX_TREE_DEPTH}


def _whitening(first: Solved, target: DerivedTarget, rng: np.random.Generator) -> tuple[PosteriorPeak, np.ndarray]:
    """Return a centre and a root of the posterior's rough covariance. Whitening by them makes warm-up quick.

    The root is a matrix, or a vector that stands for a diagonal one.
    """
    if not isinstance(first, Mode):
        return PosteriorPeak.amid(target, first.sample(rng, _DRAWS_FOR_WHITENING))
    peak = PosteriorPeak.near(first.program, first.params, target)
    try:
        return peak.gaussian() if len(peak.position) <= _MAX_WHITENED_SIZE else (peak, peak.scale)
    except FitError:
        return peak, peak.scale


def _stretched(offset: Any, root: Array) -> Any:
    return offset @ root.T if root.ndim == 2 else offset * root


def _potential(target: Sampleable, position: Array, root: Array) -> Callable[[Array], Array]:
    return lambda offset: -target.log_density(position + _stretched(offset, root))


@functools.lru_cache(maxsize=8)
def _kernel(num_warmup: int, is_small: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return compiled functions that begin a chain, and that advance it by one round."""
    initialize, transition = private.HMC.get()(potential_fn_gen=_potential, algo="NUTS")

    def begin(key: Array, offset: Array, arguments: tuple[Any, ...]) -> Any:
        options = {"step_size": 0.5, "trajectory_length": None, "max_tree_depth": _MAX_TREE_DEPTH}
        state = initialize(offset, num_warmup, model_args=arguments, rng_key=key, **options)
        # The cast removes weak types, which would have `advance` compiled again for the later rounds.
        return jax.tree.map(lambda a: a.astype(a.dtype) if isinstance(a, jax.Array) else a, state)

    def advance(arguments: tuple[Any, ...], state: Any, count: Array) -> tuple[Any, tuple[Array, Arrays]]:
        def step(state: Any) -> tuple[Any, tuple[Array, Arrays]]:
            state = transition(state, arguments)
            return state, _record(state)

        return recorded(step, state, _record(state), _CAPACITY, count)

    return jit_cold(begin), jit_warm(advance) if is_small else jit_serial(advance)


def _record(state: Any) -> tuple[Array, Arrays]:
    return state.z, {
        "acceptance_rate": state.accept_prob,
        "diverging": state.diverging,
        "energy": state.energy,
        "lp": -state.potential_energy,
        "n_steps": state.num_steps,
        "step_size": state.adapt_state.step_size,
    }
