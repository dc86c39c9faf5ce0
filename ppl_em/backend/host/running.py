"""Choose between NumPy and the compiler for a function, and call it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from ppl_em.backend.arrays import to_numpy
from ppl_em.backend.compiling import Jit, jit_cold, traced_once
from ppl_em.backend.host.arguments import Arguments, Signature
from ppl_em.backend.host.plan import Plan
from ppl_em.backend.host.translation import planned

T = TypeVar("T")

# XLA takes about this many microseconds to compile anything, and this many more for each call in a plan.
_COMPILING = 30_000.0
_COMPILING_A_CALL = 600.0
_CALLING_COMPILED_CODE = 100.0  # A call of compiled code takes about this many, however little it does.
_MOST_TRACES = 256  # This bounds the memory of a process that fits ever new models.


def on_host(
    function: Callable[..., T], num_calls: int = 1, otherwise: Jit = jit_cold, may_go_on: bool = False
) -> Callable[..., T]:
    """Make a JAX function return NumPy arrays. It is compiled only if about `num_calls` calls would repay that.

    The choice depends on the arguments' shapes, so the same arguments give the same digits. With `may_go_on`, as in a
    search, the function is also compiled once the calls on one first argument have lost as long as that takes. They
    are counted and not timed, and each search has a first argument of its own, so a search still repeats exactly.
    """
    traced = traced_once(function)
    compiled = otherwise(function)

    @functools.lru_cache(maxsize=_MOST_TRACES)
    def trace_for(fixed: tuple[Signature | None, ...], varying: Signature, has_float64: bool) -> _Trace | None:
        # The trace depends on JAX's precision, so `has_float64` is part of the cache's key.
        trace = _Trace(traced, fixed, varying)
        return trace if trace.is_quicker_for(num_calls) else None

    @functools.wraps(function)
    def run(*arguments: Any) -> T:
        given = Arguments.of(arguments)
        trace = trace_for(given.fixed_signatures, given.varying, jax.config.read("jax_enable_x64"))
        if trace is None or (may_go_on and trace.has_lost_too_long(given)):
            return to_numpy(compiled(*arguments))
        return trace.run(given)

    return run


class _Trace:
    """A function that is traced for one kind of arguments, with a plan for each setting of its switches."""

    def __init__(self, function: Callable[..., Any], fixed: tuple[Signature | None, ...], varying: Signature) -> None:
        def on_leaves(of_fixed: list[list[Any]], of_varying: list[Any]) -> Any:
            parts = zip(fixed, of_fixed, varying.structure.unflatten(of_varying), strict=True)
            return function(*[own.structure.unflatten(leaves) if own else other for own, leaves, other in parts])

        of_fixed = [each.abstract_leaves() if each else [] for each in fixed]
        self._closed, shapes = jax.make_jaxpr(on_leaves, return_shape=True)(of_fixed, varying.abstract_leaves())
        self._result_structure = jax.tree.structure(shapes)
        self._num_fixed = sum(map(len, of_fixed))
        self._plans: dict[tuple[int, ...], Plan] = {}

    def is_quicker_for(self, num_calls: int) -> bool:
        """Whether NumPy would make so many calls before the compiler was done."""
        plan = self._plan(())
        if not plan.is_possible:
            return False
        return plan.preparation.cost + num_calls * plan.work.cost <= self._compiling

    def has_lost_too_long(self, given: Arguments) -> bool:
        """Count one more call, and say whether compiled code would have repaid its compiling by now."""
        first = given.fixed[0]
        if first is None:
            return False
        lost = max(self._plan(given.switches_off).work.cost - _CALLING_COMPILED_CODE, 0.0)
        first.time_lost[self] = first.time_lost.get(self, 0.0) + lost
        return first.time_lost[self] > self._compiling

    def run(self, given: Arguments) -> Any:
        plan = self._plan(given.switches_off)
        return jax.tree.unflatten(self._result_structure, plan.run(given.prepared(plan), given.leaves))

    @functools.cached_property
    def _compiling(self) -> float:
        plan = self._plan(())
        return _COMPILING + _COMPILING_A_CALL * (plan.preparation.num_calls + plan.work.num_calls)

    def _plan(self, switches_off: tuple[int, ...]) -> Plan:
        if switches_off not in self._plans:
            zeros = [self._num_fixed + place for place in switches_off]
            self._plans[switches_off] = planned(self._closed, self._num_fixed, zeros)
        return self._plans[switches_off]
