"""Advance several chains side by side, in rounds short enough for Ctrl-C and a progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, blas, memory, on_all_cores, progress
from ppl_em.errors import differentiating
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.solved import Solved

State = TypeVar("State")
# From a chain's state and a count, its next state and arrays whose first `count` entries are its records.
Advance = Callable[[State, np.ndarray], tuple[State, Any]]

_ROUND_CELLS = 3e8  # The work of one chain in one round, in cells of a pass.
_FEWEST_DRAWS = 4  # Interrupted chains are kept only if each has this many draws.


class Schedule(NamedTuple):
    """The number of chains, and the draws that each makes during warm-up and after it."""

    num_warmup: int
    num_samples: int
    num_chains: int

    @property
    def total(self) -> int:
        return (self.num_warmup + self.num_samples) * self.num_chains


Sample = Callable[[Solved, Schedule, np.random.Generator, Callable[[int], object]], Chains]


@blas.single_threaded()
def run_chains(name: str, sample: Sample, first: Solved, schedule: Schedule, rng: np.random.Generator) -> Chains:
    """Run chains from the fit `first`, whose labels they get. Raise `KeyboardInterrupt` if stopped before any draws."""
    size = sum(value.size for value in first.params.values())
    memory.require(5 * schedule.total * size, "Keeping the chains", "Draw fewer samples.")
    bar = progress(name, "draws", schedule.total, first.settings.progress_bar)
    with bar as on_draws, differentiating(first.program.latents):
        return sample(first, schedule, rng, on_draws)


class Runner(Generic[State]):
    """Holds the state of each chain, and reports the number of new draws to `on_draws` after each round."""

    def __init__(self, states: list[State], on_draws: Callable[[int], object]) -> None:
        self.states = states
        self.on_draws = on_draws
        self.was_interrupted = False

    def run(self, advance: Advance[State], count: int, length: int, rounds: list[Any] | None = None) -> Any:
        """Make `count` draws in each chain, and return their records, with shape (chains, count, ...).

        They do not depend on the `length` of a round. Each round's records are appended to `rounds`, if that is given.
        """
        rounds = [] if rounds is None else rounds
        for done in range(0, count, length):
            rounds.append(self._round(advance, min(length, count - done)))
        return _joined(rounds)

    def run_until_interrupted(self, advance: Advance[State], count: int, length: int) -> Any:
        """Run the chains. After Ctrl-C, return the records so far if there are enough."""
        rounds: list[Any] = []
        try:
            return self.run(advance, count, length, rounds)
        except KeyboardInterrupt:
            if len(rounds) * length < _FEWEST_DRAWS:
                raise
        self.was_interrupted = True
        return _joined(rounds)

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        """Keep the draws that are made in this context off the progress bar."""
        on_draws = self.on_draws
        self.on_draws = lambda _: None
        yield
        self.on_draws = on_draws

    def _round(self, advance: Advance[State], count: int) -> Any:
        results = on_all_cores(lambda state: advance(state, np.array(count)), self.states)
        states, records = zip(*results, strict=True)
        self.states = list(states)
        self.on_draws(count * len(states))
        return jax.tree.map(lambda *chains: np.stack([np.asarray(each)[:count] for each in chains]), *records)


def recorded(
    step: Callable[[State], tuple[State, Any]], state: State, blank: Any, capacity: int, count: Array, thinning: Any = 1
) -> tuple[State, Any]:
    """A round of one chain, inside compiled code: its last state, and arrays whose first `count` entries are filled.

    `step` gives the next state and a record in the shapes of `blank`. Of each `thinning` records, the last is kept.
    """

    def iterate(index: Array, carried: tuple[State, Any]) -> tuple[State, Any]:
        state, records = carried
        state, record = step(state)
        return state, jax.tree.map(lambda kept, new: kept.at[index // thinning].set(new), records, record)

    records = jax.tree.map(lambda each: jnp.zeros((capacity, *each.shape), each.dtype), blank)
    return jax.lax.fori_loop(0, count * thinning, iterate, (state, records))


def round_length(cells: float, capacity: int) -> int:
    """Return the number of draws in a round, if each costs a pass over so many `cells`."""
    return int(np.clip(_ROUND_CELLS / (cells + 1), 1, capacity))


def _joined(rounds: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *rounds) if rounds else None
