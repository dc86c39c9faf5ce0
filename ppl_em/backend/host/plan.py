"""A list of NumPy's calls, and the loop that makes them. Every array lives in a numbered slot."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Slots = list[Any]

ALL_SLOTS = 0  # This slot holds the list of slots itself, which a loop needs in order to run its body.


class Step(NamedTuple):
    """One call, of a function of some slots.

    Attributes:
        reads: The slots that it needs. A loop reads more than its `inputs`.
        cost: An estimate of its time, in microseconds. It is infinite if NumPy cannot do the work.
        num_calls: The calls that it stands for. A loop counts those of its body, once.
    """

    function: Callable[..., Any]
    inputs: tuple[int, ...]
    result: int
    reads: tuple[int, ...]
    cost: float
    num_calls: int = 1


class Steps:
    """The steps that lead to the `wanted` slots. Any others are dropped.

    Attributes:
        reads: The slots that must be filled before they run.
    """

    def __init__(self, steps: Sequence[Step], wanted: Iterable[int]) -> None:
        self.reads = set(wanted)
        kept: list[Step] = []
        for step in reversed(steps):
            if step.result in self.reads:
                self.reads.remove(step.result)
                self.reads.update(step.reads)
                kept.append(step)
        self.cost = sum(step.cost for step in kept)
        self.num_calls = sum(step.num_calls for step in kept)
        self._calls = [(step.function, step.result, len(step.inputs), step.inputs) for step in reversed(kept)]

    def run(self, slots: Slots) -> None:
        # On small arrays, building a list of arguments would take as long as the call.
        for function, result, num_inputs, inputs in self._calls:
            if num_inputs == 2:
                first, second = inputs
                slots[result] = function(slots[first], slots[second])
            elif num_inputs == 1:
                slots[result] = function(slots[inputs[0]])
            else:
                slots[result] = function(*[slots[each] for each in inputs])


class Port(NamedTuple):
    """The slot of one of a plan's inputs, and the type that it must have. An input that is not read has none."""

    slot: int
    dtype: np.dtype


@dataclass(frozen=True, eq=False)
class Plan:
    """A traced function in two stages, so that what depends on the fixed inputs alone is computed only once."""

    constants: Slots
    fixed_inputs: list[Port | None]
    preparation: Steps
    varying_inputs: list[Port | None]
    work: Steps
    results: list[int]

    @property
    def is_possible(self) -> bool:
        """Whether NumPy has every operation and type that it needs."""
        return math.isfinite(self.preparation.cost + self.work.cost)

    def prepared(self, fixed: Sequence[Any]) -> Slots:
        """The slots after the first stage."""
        return _after(self.preparation, self.constants, self.fixed_inputs, fixed)

    def run(self, prepared: Slots, varying: Sequence[Any]) -> list[np.ndarray]:
        slots = _after(self.work, prepared, self.varying_inputs, varying)
        # A result may be a view of an input, so it is copied.
        return [np.array(slots[result], order="C") for result in self.results]


@np.errstate(all="ignore")
def _after(steps: Steps, before: Slots, ports: list[Port | None], inputs: Sequence[Any]) -> Slots:
    """A copy of the slots, after the inputs have been put in and the steps have run."""
    slots = before.copy()
    for port, value in zip(ports, inputs, strict=True):
        if port is not None:
            slots[port.slot] = np.asarray(value, port.dtype)
    slots[ALL_SLOTS] = slots
    steps.run(slots)
    slots[ALL_SLOTS] = None  # A list that held itself would stay until Python looked for cycles.
    return slots
