"""Evaluate a jaxpr with NumPy and SciPy, in float64.

Compiling the model a second time would add a third to a small fit, and again for each new number of rows. So the
common operations are done by NumPy, and only the rest by JAX.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ppl_em.backend import jit_cold, private
from ppl_em.checks.interpreter_operations import ELEMENTWISE, WITH_PARAMETERS, widened

_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call"}
_BLOCK_CELLS = 2**18  # A loop takes as many steps at once as keep each array to this size, which fits in a cache.
_MOST_BLOCKS = 256  # A loop with more blocks takes longer with NumPy than compiling it would.
_LONGEST_MEMORY = 8  # A carry that remembers more steps than any usual lag is a count or a filter, and is compiled.
_interpreters: weakref.WeakKeyDictionary[Any, "Interpreter"] = weakref.WeakKeyDictionary()


def _needed(jaxpr: Any, outputs: Sequence[Any]) -> list[Any]:
    """The equations that the outputs depend on, in order."""
    wanted = set(_variables(outputs))
    kept = []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(equation.outvars):
            kept.append(equation)
            wanted.update(_variables(equation.invars))
    return kept[::-1]


class _Instruction(NamedTuple):
    """One equation, ready to be evaluated."""

    operation: Callable[..., Sequence[Any]]
    readers: list[Callable[[dict[Any, Any]], Any]]  # Each takes one input from the values so far.
    results: Sequence[Any]  # The variables that it sets.
    spent: set[Any]  # The variables that no later equation needs.


class Interpreter:
    """A jaxpr, or its first `num_outputs` results, as a function of NumPy arrays.

    What each equation needs is worked out once, as a fit calls the same jaxpr several times.
    """

    def __init__(self, jaxpr: Any, num_outputs: int | None = None) -> None:
        outputs = jaxpr.outvars[:num_outputs]
        equations = _needed(jaxpr, outputs)
        last_use = {variable: equation for equation in equations for variable in _variables(equation.invars)}
        last_use |= dict.fromkeys(_variables(outputs))  # The outputs are never spent.
        self._inputs = [*jaxpr.constvars, *jaxpr.invars]
        self._outputs = list(map(_reader, outputs))
        self._instructions: list[_Instruction] = []
        for equation in equations:
            operation = _operation(equation)
            readers = list(map(_reader, equation.invars))
            spent = {variable for variable in _variables(equation.invars) if last_use[variable] is equation}
            self._instructions.append(_Instruction(operation, readers, equation.outvars, spent))

    @np.errstate(all="ignore")
    def __call__(self, *arguments: Any) -> list[Any]:
        """Evaluate the jaxpr. The `arguments` begin with its constants."""
        values = dict(zip(self._inputs, arguments, strict=True))
        for instruction in self._instructions:
            found = instruction.operation(*[read(values) for read in instruction.readers])
            values.update(zip(instruction.results, found, strict=True))
            for variable in instruction.spent:
                del values[variable]
        return [read(values) for read in self._outputs]


def _reader(atom: Any) -> Callable[[dict[Any, Any]], Any]:
    """A function that takes a variable's or a literal's value from the values so far, with floats as float64."""
    dtype = widened(atom.aval.dtype) if _is_plain(atom) else None
    if private.is_literal(atom):
        return lambda _: atom.val if dtype is None else np.asarray(atom.val, dtype)
    if dtype is None:
        return operator.itemgetter(atom)
    return lambda values: np.asarray(values[atom], dtype)


def _operation(equation: Any) -> Callable[..., Sequence[Any]]:
    """A function from an equation's inputs to its results, by NumPy where it can be and otherwise by JAX."""
    kind = equation.primitive.name
    params = equation.params
    if kind in _CALLS:
        return _called(params.get("jaxpr") or params["call_jaxpr"])
    if kind == "cond":
        return lambda index, *inputs: _called(params["branches"][index])(*inputs)
    is_plain = all(map(_is_plain, [*equation.invars, *equation.outvars]))
    if is_plain and kind in ELEMENTWISE:
        return lambda *inputs: [ELEMENTWISE[kind](*inputs)]

    loop = _Scan(equation) if is_plain and kind == "scan" and params["length"] else None

    def results(*inputs: Any) -> Sequence[Any]:
        if loop is not None and (found := loop(inputs)) is not None:
            return found
        if is_plain and kind in WITH_PARAMETERS:
            found = WITH_PARAMETERS[kind](params, *inputs)
            if found is not None:
                return [found]
        # JAX needs the inputs in the types that it traced.
        pairs = zip(inputs, equation.invars, strict=True)
        typed = [value.astype(atom.aval.dtype) if _is_plain(atom) else value for value, atom in pairs]
        found = _compiled(equation.primitive, tuple(params.items()))(*typed)
        return found if equation.primitive.multiple_results else [found]

    return results


class _Scan:
    """A `scan` whose carry soon forgets, as a chain's does once its states are given, taken many steps at a time.

    All the steps of a block are run from guessed carries, and each passes its result to the next. When that changes no
    carry, they are those of the loop itself.
    """

    def __init__(self, equation: Any) -> None:
        closed = equation.params["jaxpr"]
        body = getattr(closed, "jaxpr", closed)
        self._length = equation.params["length"]
        self._direction = -1 if equation.params["reverse"] else 1
        # The inputs are constants, carries and series, and the results are carries and series. A series gains an axis.
        self._num_carries = _num_of_same_shape(equation.outvars, body.outvars)
        self._num_constants = _num_of_same_shape(equation.invars, body.invars) - self._num_carries
        # Only what differs between steps gains an axis. A constant may be as long as the whole series.
        varying = _depending_on(body.invars[self._num_constants :], body)
        largest = max((math.prod(variable.aval.shape) for variable in varying), default=1)
        steps_that_fit = max(_BLOCK_CELLS // max(largest, 1), 1)
        self._block = min(steps_that_fit, self._length)

        constants = [variable.aval for variable in body.invars[: self._num_constants]]
        by_step = [
            jax.ShapeDtypeStruct((self._block, *variable.aval.shape), variable.aval.dtype)
            for variable in body.invars[self._num_constants :]
        ]

        def steps(constants: list[Any], by_step: list[Any]) -> list[Any]:
            step = functools.partial(private.EVAL_JAXPR.get(), body, getattr(closed, "consts", []), *constants)
            return jax.vmap(step, axis_size=self._block)(*by_step)

        traced = jax.make_jaxpr(steps)(constants, by_step)
        self._results = functools.partial(Interpreter(traced.jaxpr), *traced.consts)
        self._next_carries = functools.partial(Interpreter(traced.jaxpr, self._num_carries), *traced.consts)

    def __call__(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray] | None:
        """The loop's results, or None if it has too many blocks or a carry remembers too many steps."""
        if self._length > _MOST_BLOCKS * self._block:
            return None
        first_series = self._num_constants + self._num_carries
        constants, carries = inputs[: self._num_constants], inputs[self._num_constants : first_series]
        series = [each[:: self._direction] for each in inputs[first_series:]]
        emitted = []
        for start in range(0, self._length, self._block):
            # The last block is filled with copies of the last step, whose results are dropped.
            steps = np.arange(start, start + self._block).clip(max=self._length - 1)
            count = min(self._block, self._length - start)
            block = [each[steps] for each in series]
            before = self._settled_carries(constants, carries, block)
            if before is None:
                return None
            results = self._results(*constants, *before, *block)
            carries = [each[count - 1] for each in results[: self._num_carries]]
            emitted.append([each[:count] for each in results[self._num_carries :]])
        return [*carries, *(np.concatenate(blocks)[:: self._direction] for blocks in zip(*emitted, strict=True))]

    def _settled_carries(
        self, constants: Sequence[np.ndarray], first: Sequence[np.ndarray], block: list[np.ndarray]
    ) -> list[np.ndarray] | None:
        """The carries that go into each step of a block, given those of its `first` step, or None if unsettled."""
        guesses = [np.broadcast_to(each, (self._block, *each.shape)) for each in first]
        for _ in range(_LONGEST_MEMORY):
            after = self._next_carries(*constants, *guesses, *block)
            passed_on = [np.concatenate([own[None], each[:-1]]) for own, each in zip(first, after, strict=True)]
            if all(np.array_equal(new, old, equal_nan=True) for new, old in zip(passed_on, guesses, strict=True)):
                return passed_on
            guesses = passed_on
        return None


def _depending_on(inputs: Sequence[Any], jaxpr: Any) -> set[Any]:
    """These inputs of a jaxpr, and all its variables that depend on them."""
    found = set(inputs)
    for equation in jaxpr.eqns:
        if not found.isdisjoint(_variables(equation.invars)):
            found.update(equation.outvars)
    return found


def _num_of_same_shape(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(one.aval.shape == other.aval.shape for one, other in zip(outer, inner, strict=True))


def _called(closed: Any) -> Callable[..., Sequence[Any]]:
    """An inner jaxpr as a function. Its interpreter is cached, as JAX reuses the jaxprs of its own functions."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = getattr(closed, "consts", [])
    if jaxpr not in _interpreters:
        _interpreters[jaxpr] = Interpreter(jaxpr)
    return functools.partial(_interpreters[jaxpr], *constants)


@functools.lru_cache(maxsize=256)
def _compiled(primitive: Any, params: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    return jit_cold(lambda *inputs: primitive.bind(*inputs, **dict(params)))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not private.is_literal(atom)]


def _is_plain(atom: Any) -> bool:
    """Whether NumPy handles this atom. Random keys and complex numbers are left to JAX."""
    dtype = getattr(atom.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind != "c"
