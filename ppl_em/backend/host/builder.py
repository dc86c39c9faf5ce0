"""Collect a plan's steps. No step is made twice, and each goes in the earliest stage at which its inputs are known."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from ppl_em.backend.host.plan import ALL_SLOTS, Slots, Step, Steps

# These are the first stages. The body of a loop or of a branch is one more, for as long as it is being built.
CONSTANT, FIXED, VARYING = range(3)

CALL = 0.6  # NumPy takes about this many microseconds for a call on a few numbers.
CELL = 0.001  # It takes about this many for each number that it adds or copies.
_MOST_COMPARED = 2**10  # Larger constants are not compared with one another.
_DEAREST_FOLDED = 200.0  # A dearer step on constants waits for the first run, as the plan may never be used.


class Builder:
    """The slots and the steps so far.

    Attributes:
        constants: The value of each slot that is known already, and None for the others.
        longest_indexed: The length of the longest axis that the open loop indexes, which is a guess at its turns.
    """

    def __init__(self) -> None:
        self.constants: Slots = [None]
        self.longest_indexed = 0
        self._stage_of = [CONSTANT]
        self._stages: list[list[Step]] = [[], [], []]
        self._known: dict[Hashable, int] = {}
        self._functions: dict[Hashable, Callable[..., Any]] = {}

    def variable(self, stage: int) -> int:
        """A new slot, which is filled at this stage."""
        self.constants.append(None)
        self._stage_of.append(stage)
        return len(self.constants) - 1

    def constant(self, value: Any) -> int:
        """The slot of an array, or of an option such as a shape. Equal ones mostly share a slot."""
        if isinstance(value, np.ndarray) and not value.ndim:
            value = value[()]
        key = _key_of(value)
        if key not in self._known:
            self._known[key] = self.variable(CONSTANT)
            self.constants[-1] = value
        return self._known[key]

    def bound(self, function: Callable[..., Any], *args: Any, **params: Any) -> Callable[..., Any]:
        """The function with these options filled in. Equal options give one object, so that its calls can be shared."""
        key = function, repr(args), repr(params)
        return self._functions.setdefault(key, functools.partial(function, *args, **params))

    def is_constant(self, slot: int) -> bool:
        return self._stage_of[slot] == CONSTANT

    def call(self, function: Callable[..., Any], *inputs: int, cost: float = CALL) -> int:
        """The slot of `function`'s result on these slots."""
        key = function, inputs
        found = self._known.get(key)
        if found is None:
            stage = max(map(self._stage_of.__getitem__, inputs), default=CONSTANT)
            if stage == CONSTANT and cost <= _DEAREST_FOLDED:
                found = self.constant(function(*map(self.constants.__getitem__, inputs)))
            else:
                found = self.variable(max(stage, FIXED))
                self._stages[max(stage, FIXED)].append(Step(function, inputs, found, inputs, cost))
            self._known[key] = found
        return found

    def call_on_all_slots(self, function: Callable[..., Any], reads: Iterable[int], cost: float, num_calls: int) -> int:
        """The slot of the result of a loop or a branch, which takes the list of all the slots."""
        reads = tuple(reads)
        stage = max([FIXED, *map(self._stage_of.__getitem__, reads)])
        result = self.variable(stage)
        self._stages[stage].append(Step(function, (ALL_SLOTS,), result, reads, cost, num_calls))
        return result

    def open_stage(self) -> int:
        self._stages.append([])
        return len(self._stages) - 1

    def closed_stage(self, wanted: Iterable[int]) -> Steps:
        """End the latest stage, and return its steps that lead to the `wanted` slots."""
        return Steps(self._stages.pop(), wanted)


def _key_of(value: Any) -> Hashable:
    """What tells one constant from another. The builder keeps each array alive, so its identity is not reused."""
    if isinstance(value, np.generic | np.ndarray) and value.size <= _MOST_COMPARED:
        return value.dtype, value.shape, value.tobytes()
    if value is None or isinstance(value, int | tuple | slice | np.dtype):
        return repr(value)
    return id(value)
