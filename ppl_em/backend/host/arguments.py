"""Take a function's arguments apart, into those that are fixed for many calls and those that vary."""

import functools
import weakref
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from ppl_em.backend.arrays import is_record
from ppl_em.backend.host.plan import Plan, Slots

_MOST_SIGNATURES = 2**12  # This bounds the memory of a process that fits ever new models.
_OFF = np.zeros(())
_OFF.setflags(write=False)


def switch(value: float) -> np.ndarray:
    """Mark a number that is mostly zero. A plan for zero leaves out the work that any other value would turn on."""
    return np.array(value, float) if value else _OFF


@dataclass(frozen=True, eq=False)
class Signature:
    """The structure of some arguments, and the shape and type of each leaf. Equal ones are one object."""

    structure: Any
    types: tuple[tuple[Any, Any], ...]

    @staticmethod
    def of(structure: Any, leaves: list[Any]) -> "Signature":
        return _shared_signature(structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))

    def abstract_leaves(self) -> list[Any]:
        return [jax.ShapeDtypeStruct(*each) for each in self.types]


_shared_signature = functools.lru_cache(maxsize=_MOST_SIGNATURES)(Signature)


@dataclass(frozen=True, eq=False)
class Fixed:
    """An argument that cannot change, as it is a frozen record of JAX's arrays. So it is taken apart only once.

    Attributes:
        prepared: For each plan whose last fixed argument this was, the others, and the slots that they all gave.
        time_lost: For each trace whose first argument this was, the microseconds that compiled code would have saved.
    """

    signature: Signature
    leaves: list[jax.Array]
    prepared: dict[Plan, tuple[list["Fixed"], Slots]] = field(default_factory=dict)
    time_lost: dict[object, float] = field(default_factory=dict)


_FIXED: "weakref.WeakKeyDictionary[Any, Fixed | None]" = weakref.WeakKeyDictionary()


def _as_fixed(argument: Any) -> Fixed | None:
    if not is_record(argument):
        return None
    if argument not in _FIXED:
        leaves, structure = jax.tree.flatten(argument)
        is_fixed = all(isinstance(leaf, jax.Array) for leaf in leaves)
        _FIXED.setdefault(argument, Fixed(Signature.of(structure, leaves), leaves) if is_fixed else None)
    return _FIXED[argument]


class Arguments(NamedTuple):
    """The arguments of one call.

    Attributes:
        fixed: For each argument, what is known of it if it is fixed, and otherwise None.
        varying: The signature of the others, with None in the place of each that is fixed.
        leaves: The leaves of those others.
    """

    fixed: list[Fixed | None]
    varying: Signature
    leaves: list[Any]

    @classmethod
    def of(cls, arguments: tuple[Any, ...]) -> "Arguments":
        fixed = list(map(_as_fixed, arguments))
        others = [None if own else argument for own, argument in zip(fixed, arguments, strict=True)]
        leaves, structure = jax.tree.flatten(others)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        return cls(fixed, Signature.of(structure, leaves), leaves)

    @property
    def fixed_signatures(self) -> tuple[Signature | None, ...]:
        return tuple([each.signature if each else None for each in self.fixed])

    @property
    def switches_off(self) -> tuple[int, ...]:
        """The places among the `leaves` of each `switch` that is zero."""
        return tuple([place for place, leaf in enumerate(self.leaves) if leaf is _OFF])

    def prepared(self, plan: Plan) -> Slots:
        """The plan's slots after its first stage. They are kept with the last fixed argument, and go when it does."""
        fixed = [each for each in self.fixed if each]
        if not fixed:
            return plan.prepared([])
        *others, last = fixed
        earlier_others, slots = last.prepared.get(plan, (None, []))
        if earlier_others != others:
            slots = plan.prepared([leaf for each in fixed for leaf in each.leaves])
            last.prepared[plan] = others, slots
        return slots
